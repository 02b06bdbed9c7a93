#!/bin/sh
# The package's postinst, prerm and postrm. Installing starts nothing, and upgrading restarts
# nothing: when calls may be interrupted is for the operator to say.
set -e

if_booted() {
    if [ -z "${DPKG_ROOT:-}" ] && [ -d /run/systemd/system ]; then systemctl "$@" || true; fi
}

case "$DPKG_MAINTSCRIPT_NAME $1" in
"postinst configure")
    systemd-sysusers ${DPKG_ROOT:+--root="$DPKG_ROOT"} mcdist.conf
    if_booted daemon-reload
    ;;
"prerm remove") if_booted disable --now mcdist.service ;;
"postrm remove") if_booted daemon-reload ;;
"postrm purge") rm -rf "${DPKG_ROOT:-}/var/lib/mcdist" ;;
esac
