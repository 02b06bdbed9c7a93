#!/bin/sh
# Compares mcdist with other relays: see docs/performance.md, or pass --help.
# Installs what is missing, builds, and runs as root.
set -eu
cd "$(dirname "$0")/.."

as_root=
[ "$(id -u)" = 0 ] || as_root=sudo

install_missing() {
    missing=
    for package in ethtool iproute2 nftables gstreamer1.0-tools gstreamer1.0-plugins-good rtpengine-daemon; do
        dpkg-query -W -f '${Status}' "$package" 2>/dev/null | grep -q 'ok installed' ||
            missing="$missing $package"
    done
    [ -n "$missing" ] || return 0
    echo "Installing$missing" >&2
    # Debian starts what it installs, unless this file forbids it. An existing one is the
    # administrator's, and stays.
    policy=/usr/sbin/policy-rc.d
    if [ ! -e $policy ]; then
        trap '$as_root rm -f $policy' EXIT
        trap 'exit 130' INT TERM
        printf '#!/bin/sh\nexit 101\n' | $as_root tee $policy >/dev/null
        $as_root chmod +x $policy
    fi
    $as_root apt-get update -qq
    # shellcheck disable=SC2086 # A list of words.
    $as_root env DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends $missing
    case $missing in *rtpengine-daemon*)
        if [ -d /run/systemd/system ]; then
            $as_root systemctl disable --now rtpengine-daemon
        else
            $as_root update-rc.d rtpengine-daemon disable
        fi
    esac
}

# Elsewhere, mcdist-perf names the programs that it lacks.
case " $* " in
    *" --help "* | *" -h "*) as_root= ;;
    *) if command -v apt-get >/dev/null; then (install_missing); fi ;;
esac
cargo build --release -p mcdist -p mcdist-perf --features mcdist-perf/compare
exec $as_root "${CARGO_TARGET_DIR:-target}/release/mcdist-perf" "$@"
