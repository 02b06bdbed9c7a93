#!/usr/bin/env bash
# Runs the Debian package under a real systemd, and restarts, kills and upgrades it while media flows.
#
#   scripts/package/check-systemd.sh [qemu | container] [PACKAGE]
#
#   qemu        Boots Debian's kernel under emulation. This is the default
#   container   Uses this host's kernel, in namespaces. It is quicker, and its delays mean something
#   PACKAGE     A .deb of ours [default: build one]
#
# It needs root on Debian 12. The guest has no network but its loopback. Its files are fetched once, into
# target/systemd.
set -euo pipefail
shopt -s inherit_errexit

here=$(dirname "$(realpath "$0")")
cache=$(realpath -m "${CARGO_TARGET_DIR:-$here/../../target}")/systemd
machine=qemu package=''

fail() { echo "check-systemd: $*" >&2 && exit 1; }
need() { command -v "$1" >/dev/null || fail "needs $1: install the package $2"; }

for word; do
    case $word in
    qemu | container) machine=$word ;;
    *.deb) package=$word ;;
    *) fail "$word is neither a machine nor a package; the top of $0 lists them" ;;
    esac
done
[ "$EUID" = 0 ] || fail "needs root"
need debootstrap debootstrap
if [ "$machine" = qemu ]; then
    need qemu-system-x86_64 qemu-system-x86
    need mkfs.ext4 e2fsprogs
fi

mkdir -p "$cache"
scratch=$(mktemp -d "$cache/scratch.XXXXXX")
root=$scratch/root group=''
clean_up() {
    [ -z "$group" ] || find "$group" -depth -type d -delete
    rm -rf --one-file-system "$scratch"
}
trap clean_up EXIT

make_root() {
    if [ ! -d "$cache/root" ]; then
        echo "check-systemd: fetching Debian 12"
        debootstrap --variant=minbase --include=systemd bookworm "$scratch/new" >"$scratch/log" ||
            fail "debootstrap failed: $(tail -n 3 "$scratch/log")"
        mv "$scratch/new" "$cache/root"
    fi
    cp -a "$cache/root" "$root"
    cp "$package" "$root/mcdist.deb"
    install "$here/guest.sh" "$root/guest.sh"
    cat >"$root/etc/systemd/system/check.service" <<END
[Unit]
SuccessAction=poweroff-force
FailureAction=poweroff-force

[Service]
Type=oneshot
ExecStart=/guest.sh $1
StandardOutput=$2
END
}

# Debian's kernel for clouds can mount ext4 on NVMe without a module.
boot_qemu() {
    if [ ! -e "$cache/vmlinuz" ]; then
        local kernel
        kernel=$(apt-cache depends linux-image-cloud-amd64 | grep -m1 -o 'linux-image-[0-9].*') ||
            fail "apt knows no linux-image-cloud-amd64: run apt-get update"
        (cd "$scratch" && apt-get download -qq -o APT::Sandbox::User=root "$kernel")
        dpkg-deb --fsys-tarfile "$scratch"/linux-image-*.deb | tar -xO --wildcards './boot/vmlinuz-*' \
            >"$scratch/vmlinuz"
        mv "$scratch/vmlinuz" "$cache/"
    fi
    make_root 4 file:/dev/ttyS0
    mkfs.ext4 -q -d "$root" "$scratch/disk" 1G >/dev/null
    timeout 1800 qemu-system-x86_64 -accel tcg -cpu max -m 1G -nographic -no-reboot -nic none \
        -kernel "$cache/vmlinuz" -drive "file=$scratch/disk,format=raw,if=none,id=disk,cache=unsafe" \
        -device nvme,drive=disk,serial=1 -append "console=ttyS0 quiet panic=-1 root=/dev/nvme0n1 rootwait rw \
            init=/lib/systemd/systemd systemd.unit=check.service" </dev/null | tee "$scratch/output"
}

# systemd gets a cgroup of its own, and cannot write to the host's /sys or /proc/sys.
boot_container() {
    local hierarchy
    hierarchy=$(findmnt -n -f -t cgroup2 -o TARGET) || fail "needs a cgroup2 mount"
    make_root 200 file:/output
    group=$(mktemp -d "$hierarchy$(sed -n 's/^0:://p' /proc/self/cgroup)/mcdist-check.XXXXXX")
    # shellcheck disable=SC2016 # The inner shell expands these.
    local enter='cd "$0"
        mount --bind . . && cd "$0"
        mount -t proc proc proc && mount --bind -o ro proc/sys proc/sys
        mount -t sysfs -o ro sysfs sys && mount -t cgroup2 cgroup2 sys/fs/cgroup
        mount -t tmpfs -o mode=755 tmpfs dev
        cp -a /dev/null /dev/zero /dev/full /dev/random /dev/urandom /dev/tty dev/
        mkdir dev/pts dev/shm && mount -t devpts -o ptmxmode=666 devpts dev/pts && ln -s pts/ptmx dev/ptmx
        pivot_root . mnt && umount -l /mnt && mount --make-rshared /
        exec env -i container=other /lib/systemd/systemd --unit=check.service'
    (
        echo "$BASHPID" >"$group/cgroup.procs"
        exec timeout -s KILL 600 unshare --mount --pid --net --ipc --uts --cgroup --kill-child \
            sh -ec "$enter" "$root" </dev/null
    ) || true
    tee "$scratch/output" <"$root/output"
}

[ -n "$package" ] || package=$("$here/build-deb.sh" --output "$scratch")
"boot_$machine"
grep -q '^All is well' "$scratch/output" || fail "failed"
echo "check-systemd: passed in $SECONDS s"
