#!/usr/bin/env bash
# Builds the Debian package and prints its path. Needs dpkg-dev, but not root.
set -euo pipefail
shopt -s inherit_errexit
umask 022

usage() {
    echo "Usage: $0 [--binaries DIR] [--output DIR]"
    echo "  --binaries DIR  Take mcdist and mcdist-bench from here [default: build them]"
    echo "  --output DIR    Where the package goes [default: target/debian]"
}

here=$(dirname "$(realpath "$0")")
checkout=$(realpath "$here/../..")
target=${CARGO_TARGET_DIR:-$checkout/target}
binaries='' output=$target/debian
while (($#)); do
    case "$1 $#" in
    --help\ * | -h\ *) usage && exit ;;
    *\ 1) usage >&2 && exit 2 ;;
    --binaries\ *) binaries=$2 ;;
    --output\ *) output=$2 ;;
    *) usage >&2 && exit 2 ;;
    esac
    shift 2
done
command -v dpkg-shlibdeps >/dev/null || { echo "error: install dpkg-dev first" >&2 && exit 1; }

if [ -z "$binaries" ]; then
    cargo build --release --locked --manifest-path "$checkout/Cargo.toml" --target-dir "$target" \
        -p mcdist -p mcdist-bench
    binaries=$target/release
fi

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
root=$work/debian/mcdist
mcdist=$root/usr/bin/mcdist

# Puts standard input at a path in the package.
put() { install -D -m "${2:-644}" /dev/stdin "$root/$1"; }

install -D --strip -t "$root/usr/bin" "$binaries/mcdist" "$binaries/mcdist-bench"
put lib/systemd/system/mcdist.service <"$here/mcdist.service"
put etc/default/mcdist <"$here/mcdist.default"
put usr/share/mcdist/xdp.conf <"$here/xdp.conf"
put usr/share/mcdist/kamailio.cfg <"$checkout/scripts/kamailio/kamailio.cfg"
put usr/lib/sysctl.d/30-mcdist.conf <"$here/sysctl.conf"
put usr/lib/sysusers.d/mcdist.conf <<<'u mcdist - "mcdist media node" /var/lib/mcdist'
"$mcdist" completions bash | put usr/share/bash-completion/completions/mcdist
"$mcdist" completions zsh | put usr/share/zsh/vendor-completions/_mcdist
"$mcdist" completions fish | put usr/share/fish/vendor_completions.d/mcdist.fish
"$mcdist" man "$root/usr/share/man/man1"
gzip -9n "$root"/usr/share/man/man1/*
install -d "$root/etc/mcdist" "$root/DEBIAN"
install -D -m 644 -t "$root/usr/share/doc/mcdist" "$checkout"/docs/*.{md,toml}

version=$("$mcdist" --version | cut -d ' ' -f 2)
architecture=$(dpkg --print-architecture)
touch "$work/debian/control"
libraries=$(cd "$work" && dpkg-shlibdeps -O "$root"/usr/bin/*)
size=$(du -sk "$root" | cut -f 1)
sums=$(cd "$root" && find lib usr -type f -print0 | sort -z | xargs -0 md5sum)
for script in postinst prerm postrm; do put "DEBIAN/$script" 755 <"$here/maintainer.sh"; done
put DEBIAN/md5sums <<<"$sums"
put DEBIAN/conffiles <<<"/etc/default/mcdist"
put DEBIAN/control <<END
Package: mcdist
Version: $version
Architecture: $architecture
Maintainer: ${DEBFULLNAME:-mcdist} <${DEBEMAIL:-root@localhost}>
Installed-Size: $size
Depends: ${libraries#shlibs:Depends=}, systemd | systemd-sysusers
Section: net
Priority: optional
Description: media node for mission-critical group calls
 mcdist decides who may transmit in a group call, and copies each RTP packet
 to everyone entitled to it. A SIP application server drives it over HTTP.
END

mkdir -p "$output"
package=$output/mcdist_${version}_$architecture.deb
dpkg-deb --root-owner-group --build "$root" "$package" >/dev/null
echo "$package"
