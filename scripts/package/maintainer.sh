#!/bin/sh
# The package's postinst, prerm and postrm. Installing starts nothing, and upgrading restarts
# nothing: when that happens is for the operator to say. An upgrade must never stop the unit, or
# systemd would close the sockets that it keeps for the next run.
set -e

is_booted() { [ -z "${DPKG_ROOT:-}" ] && [ -d /run/systemd/system ]; }

if_booted() {
    if is_booted; then systemctl "$@" || true; fi
}

# As the next boot would, unless it is high enough already.
raise_buffer_limit() {
    wanted=$(sed -n 's/^net.core.rmem_max = //p' /usr/lib/sysctl.d/30-mcdist.conf)
    if [ "$(cat /proc/sys/net/core/rmem_max 2>/dev/null || echo "$wanted")" -lt "$wanted" ]; then
        /lib/systemd/systemd-sysctl --prefix=/net/core/rmem_max || true
    fi
}

case "$DPKG_MAINTSCRIPT_NAME $1" in
"postinst configure")
    systemd-sysusers ${DPKG_ROOT:+--root="$DPKG_ROOT"} mcdist.conf
    if is_booted; then raise_buffer_limit; fi
    if_booted daemon-reload
    ;;
"prerm remove") if_booted disable --now mcdist.service ;;
"postrm remove") if_booted daemon-reload ;;
"postrm purge") rm -rf "${DPKG_ROOT:-}/var/lib/mcdist" ;;
esac
