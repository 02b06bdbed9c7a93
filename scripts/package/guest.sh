#!/usr/bin/env bash
# What check-systemd.sh runs in its guest, as a service. Takes the number of calls to carry.
set -euo pipefail
shopt -s inherit_errexit
calls=$1

fail() {
    echo "error: $*"
    journalctl --no-pager -n 30 -u mcdist
    api GET /metrics | grep -E '^mcdist_media_dropped_total.* [1-9]' || true
    exit 1
}

await() {
    local deadline=$((SECONDS + 300))
    until "$@"; do
        ((SECONDS < deadline)) || fail "never happened: $*"
        sleep 0.2
    done
}

# Takes a method, a path and a body, and prints the reply.
api() {
    local body=${3:-}
    exec 3<>/dev/tcp/127.0.0.1/8080
    printf '%s %s HTTP/1.0\r\nHost: localhost\r\nContent-Length: %d\r\n\r\n%s' "$1" "$2" "${#body}" "$body" >&3
    cat <&3
    exec 3<&-
}

property() { systemctl show --value -p "$1" mcdist; }
is_other_than() { [ "$(property MainPID)" != "$1" ] && [ "$(property SubState)" = running ]; }
has_forwarded() { api GET /metrics | grep -E '^mcdist_copies_sent_total.* [0-9]{4,}' >/dev/null; }
# The inodes of the UDP sockets at the node's ports. The generator's are below 20000.
sockets() { while read -r _ local _ _ _ _ _ _ _ inode _; do
    ((16#${local#*:} < 20000)) || echo "$inode"
done < <(tail -n +2 /proc/net/udp) | sort; }

restart() { systemctl restart mcdist; }
kill_9() { kill -9 "$(property MainPID)"; }
upgrade() {
    local before
    before=$(property MainPID)
    dpkg --install /mcdist.deb >/dev/null
    [[ $(readlink "/proc/$before/exe") == *deleted* ]] || fail "the upgrade has not left the node running"
    # As an upgrade of systemd itself would.
    systemctl daemon-reexec
    systemctl restart mcdist
}

# Starts the generator unless it is running, and tells whether its media flows. On a busy host the
# emulated disk can stall, and the node then refuses the generator's calls.
generator=''
generate() {
    if ! kill -0 "$generator" 2>/dev/null; then
        mcdist-bench --api 127.0.0.1:8080 --profile voice --calls "$calls" --receivers 2 --duration 10m \
            --linger 5s --json --quiet >/report.json &
        generator=$!
    fi
    has_forwarded
}

# Runs one of those three in the middle of the generator's media.
try() {
    local before pid figures
    restart
    before=$(sockets) pid=$(property MainPID)
    await generate
    "$1"
    await is_other_than "$pid"
    await has_forwarded
    kill -TERM "$generator"
    wait "$generator" || true
    figures=$(tr -d ' \n"' </report.json)
    [[ $figures =~ copies_expected:([0-9]+),copies_delivered:([0-9]+).*delay_since_sent_ms:[^}]*max:([0-9]+) ]] ||
        fail "$1: no report: $figures"
    echo "$1: ${BASH_REMATCH[2]} of ${BASH_REMATCH[1]} copies came, the latest after ${BASH_REMATCH[3]} ms"
    [ "${BASH_REMATCH[1]}" = "${BASH_REMATCH[2]}" ] || fail "$1 lost packets: $figures"
    [[ $figures == *reordered:0,duplicated:0,corrupt:0,misdelivered:0,* ]] || fail "$1: $figures"
    [ "$(sockets)" = "$before" ] || fail "$1: the sockets are not the same"
}

echo "Linux $(uname -r), $(systemctl --version | head -n 1)"
# In a container /proc/sys is the host's, but another mount of it reaches our network namespace.
mkdir /run/proc && mount -t proc proc /run/proc
echo 10000 19999 >/run/proc/sys/net/ipv4/ip_local_port_range
umount /run/proc
dpkg --install /mcdist.deb >/dev/null
echo MCDIST_STATE_DIR=/var/lib/mcdist >>/etc/default/mcdist
# Under emulation a restart takes seconds, and so does sending what has piled up.
echo MCDIST_SHED_AFTER=5m >>/etc/default/mcdist
systemctl start mcdist || fail "the node does not start"
echo "$(property StatusText); net.core.rmem_max is $(cat /proc/sys/net/core/rmem_max 2>/dev/null || echo unknown)"

shared=$(sockets | wc -l)
api PUT /v1/calls/fire '{"service":"mcptt"}' >/dev/null
api PUT /v1/calls/fire/members/phone '{"user":"sip:phone@fire.example","own_ports":true,"offer":
    "v=0\r\no=- 1 1 IN IP4 127.0.0.1\r\ns=-\r\nc=IN IP4 127.0.0.1\r\nt=0 0\r\nm=audio 9000 RTP/AVP 0\r\n"}' >/dev/null
(($(sockets | wc -l) > shared)) || fail "the member has no ports of its own"

try restart
try kill_9
try upgrade
echo "systemd holds $(property NFileDescriptorStore) descriptors"

# A node that cannot start is tried about once a second, and its sockets wait for it.
before=$(sockets)
echo MCDIST_BUFFERS=7 >>/etc/default/mcdist
began=$SECONDS
! systemctl restart mcdist 2>/dev/null || fail "a bad setting was taken"
sleep 3
(($(property NRestarts) <= SECONDS - began + 2)) || fail "$(property NRestarts) attempts to start"
sed -i /MCDIST_BUFFERS/d /etc/default/mcdist
await is_other_than 0
[ "$(sockets)" = "$before" ] || fail "the sockets did not outlast the failures"

has_no_sockets() { [ -z "$(sockets)" ]; }
systemctl stop mcdist
await has_no_sockets
[ "$(property Result)" = success ] || fail "the stop was not clean"
echo "All is well."
