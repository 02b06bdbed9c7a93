#!/usr/bin/env bash
# Shows that `cargo install --git` and the Debian package each give an mcdist that runs the demo
# outside the checkout. It makes one release build, of the last commit, and installs only into a
# temporary root. Needs root for that, dpkg-dev, man and systemd-analyze.
set -euo pipefail

here=$(dirname "$(realpath "$0")")
checkout=$(realpath "$here/../..")
[ "$EUID" = 0 ] || { echo "error: run it as root" >&2 && exit 1; }
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
chmod 755 "$work"
cd "$work"

step() { printf '\n== %s\n' "$*"; }
fail() { echo "error: $*" >&2 && exit 1; }

# As a user that cannot write anywhere, and with none of our variables.
run_demo() {
    env -i "$(command -v setpriv)" --reuid=65534 --regid=65534 --clear-groups "$1" demo >demo.log ||
        { cat demo.log && fail "$1 demo failed"; }
    tail -n 1 demo.log
}

step "cargo install --git"
# Not in the checkout's build directory: there Cargo would take another commit's crates for this one's.
cargo install --quiet --locked --git "file://$checkout" --root "$work/cargo" --target-dir "$work/target" \
    mcdist mcdist-bench
run_demo "$work/cargo/bin/mcdist"

step "The package"
package=$("$here/build-deb.sh" --binaries "$work/cargo/bin" --output "$work")
rm -r "$work/cargo"
root=$work/root
mkdir -p "$root/var/lib/dpkg" "$root/etc"
# The temporary root has no other package, so the host's libraries stand in for the dependencies.
in_root() { dpkg --root="$root" --log=/dev/null --force-script-chrootless --force-depends "$@"; }
in_root --install "$package" >dpkg.log 2>&1 || { cat dpkg.log && fail "dpkg refused the package"; }
grep '^mcdist:' "$root/etc/passwd" || fail "the service's user was not made"
run_demo "$root/usr/bin/mcdist"
MANPATH=$root/usr/share/man man mcdist-serve | grep -c MCDIST_BIND >/dev/null || fail "no man page"

step "The unit, alone and with the drop-in for AF_XDP"
mkdir units
sed "s|=/usr/bin/|=$root/usr/bin/|" "$root/lib/systemd/system/mcdist.service" >units/mcdist.service
check_unit() {
    # It exits with 0 even over a setting that it has had to ignore.
    complaints=$(MANPATH=$root/usr/share/man systemd-analyze verify units/mcdist.service 2>&1) ||
        fail "$complaints"
    [ -z "$complaints" ] || fail "$complaints"
    systemd-analyze security --offline=true --threshold="$1" units/mcdist.service | tail -n 1
}
check_unit 20
install -D -m 644 -t units/mcdist.service.d "$root/usr/share/mcdist/xdp.conf"
check_unit 30

step "Removing the package"
in_root --purge mcdist >dpkg.log 2>&1 || { cat dpkg.log && fail "dpkg could not purge the package"; }
left=$(find "$root" -path '*mcdist*')
[ -z "$left" ] || fail "left behind: $left"
echo "Nothing is left."
