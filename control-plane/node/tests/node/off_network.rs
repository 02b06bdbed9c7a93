//! `mcdist client --off-network`, on hosts in network namespaces that share a bridge.

use std::io::Write;
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::process::{Command, Stdio};
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::time::Duration;

use mcdist_testkit::{Namespace, need_namespaces, need_tools};
use socket2::{Domain, Socket, Type};

use crate::harness::{Client, Folder, PATIENCE, mcdist};

const GROUP: Ipv4Addr = Ipv4Addr::new(239, 255, 7, 1);
const IPV4: &str = "239.255.7.1:5000";
const IPV6: &str = "[ff12::7]:5000";
const WEST: usize = 0;
const EAST: usize = 1;

/// Two hosts, each on its own port of a bridge. They start apart.
struct Field {
    switch: Namespace,
    hosts: [Namespace; 2],
    group: &'static str,
}

impl Field {
    fn new(group: &'static str) -> Self {
        let (switch, hosts) = (Namespace::create(), [(); 2].map(|()| Namespace::create()));
        switch.run("ip link add air type bridge mcast_snooping 0; ip link set air up");
        for (side, host) in hosts.iter().enumerate() {
            let address = format!("10.7.0.{}/24", side + 1);
            switch.link(&format!("radio{side}"), &[], host, &[&address]);
        }
        switch.run("ip link set radio0 master air");
        Self { switch, hosts, group }
    }

    fn heal(&self) {
        self.switch.run("ip link set radio1 master air");
    }

    fn command(&self, side: usize, arguments: &str) -> Command {
        let mut command = mcdist();
        command.args(["client", "--off-network", self.group, "--interface"]);
        command.arg(format!("radio{side}")).args(arguments.split(' '));
        // On a busy host the usual 120 ms may not see an answer.
        command.env("MCDIST_RETRY_AFTER", "700ms");
        command
    }

    fn join(&self, side: usize, arguments: &str) -> Client {
        let mut command = self.command(side, arguments);
        self.hosts[side].enter(|| Client::join_command(&mut command))
    }

    /// A client whose microphone repeats `word` until the sender is dropped.
    fn talker(&self, side: usize, arguments: &str, word: u8) -> (Client, Sender<()>) {
        let mut client = self.join(side, &format!("{arguments} --camera 0 --request"));
        let camera: SocketAddr = client.expect("camera: send audio to rtp://").parse().unwrap();
        let socket = self.bind(side, 0);
        let (microphone, dropped) = mpsc::channel();
        std::thread::spawn(move || {
            for [high, low] in (0..3000).map(u16::to_be_bytes) {
                let _ = socket.send_to(&[0x80, 0, high, low, 0, 0, 0, 0, 0, 0, 0, 1, word], camera);
                if dropped.recv_timeout(Duration::from_millis(20)) != Err(RecvTimeoutError::Timeout)
                {
                    break;
                }
            }
        });
        (client, microphone)
    }

    fn bind(&self, side: usize, port: u16) -> UdpSocket {
        let socket = self.hosts[side].enter(|| UdpSocket::bind(("127.0.0.1", port)).unwrap());
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket
    }

    /// A bare socket that sends to the IPv4 group.
    fn radio(&self, side: usize) -> UdpSocket {
        let socket = self.hosts[side].enter(|| Socket::new(Domain::IPV4, Type::DGRAM, None));
        let socket = socket.unwrap();
        socket.set_multicast_if_v4(&Ipv4Addr::new(10, 7, 0, side as u8 + 1)).unwrap();
        socket.into()
    }

    /// Collects the floor control messages that reach the west, as a hex dump, while `work` runs.
    fn overhear(&self, work: impl FnOnce()) -> String {
        let socket =
            self.hosts[WEST].enter(|| Socket::new(Domain::IPV4, Type::DGRAM, None)).unwrap();
        socket.set_reuse_address(true).unwrap();
        socket.bind(&IPV4.parse::<SocketAddr>().unwrap().into()).unwrap();
        socket.join_multicast_v4(&GROUP, &Ipv4Addr::new(10, 7, 0, 1)).unwrap();
        socket.set_read_timeout(Some(Duration::from_millis(50))).unwrap();
        let (socket, (working, done)) = (UdpSocket::from(socket), mpsc::channel::<()>());
        let listener = std::thread::spawn(move || {
            let (mut dump, mut buffer) = (String::new(), [0; 1500]);
            loop {
                match socket.recv(&mut buffer) {
                    Ok(length) if &buffer[8..12] == b"MCPT" => {
                        let octets = buffer[..length].iter().map(|octet| format!(" {octet:02x}"));
                        dump += &format!("000000{}\n", octets.collect::<String>());
                    }
                    Err(_) if done.try_recv() == Err(mpsc::TryRecvError::Disconnected) => {
                        break dump;
                    }
                    _ => {}
                }
            }
        });
        work();
        drop(working);
        listener.join().unwrap()
    }
}

/// Reads a player's packets up to the first that carries `word`.
fn hear(player: &UdpSocket, word: u8) {
    let mut packet = [0; 13];
    while packet[12] != word {
        player.recv(&mut packet).expect("speech");
    }
}

/// Each side has a talker, and `ladder-2` waits behind the weaker, on the same host.
fn heal_a_partition(field: &Field, flags: &str) {
    let (folder, player) = (Folder::new(), field.bind(WEST, 7002));
    let sdp = folder.path().join("screen.sdp");
    let mut ladder =
        field.join(WEST, &format!("ladder-2 {flags} --screen 7000 --sdp {}", sdp.display()));
    let (mut engine, _microphone) = field.talker(WEST, &format!("engine-7 {flags}"), b'e');
    let (mut chief, _microphone) = field.talker(EAST, &format!("chief {flags} --priority 5"), b'c');
    engine.expect("granted");
    chief.expect("granted");
    ladder.expect("engine-7 transmits");
    hear(&player, b'e');
    ladder.type_in("request").expect("queued at position 1");

    field.heal();
    engine.expect("revoked: a stronger talker came within reach");
    engine.expect("chief transmits");
    ladder.expect("the queue was lost: asking again");
    ladder.expect("queued at position 1");
    hear(&player, b'c');

    let said = chief.quit();
    assert!(!said.iter().any(|line| line.starts_with("revoked")), "{said:#?}");
    assert!(said.contains(&"received 0 video and 0 audio packets".to_owned()), "{said:#?}");
    ladder.expect("granted");
    engine.expect("ladder-2 transmits");
    ladder.quit();
    engine.expect("nobody transmits");
    engine.quit();
}

#[test]
fn one_talker_remains_when_an_ipv6_partition_heals() {
    if need_namespaces() {
        heal_a_partition(&Field::new(IPV6), "--tries 3");
    }
}

#[test]
fn one_talker_remains_when_an_ipv4_partition_heals_and_tshark_reads_the_messages() {
    if !need_namespaces() || !need_tools(&["text2pcap", "tshark"]) {
        return;
    }
    let field = Field::new(IPV4);
    let dump = field.overhear(|| heal_a_partition(&field, "--queue-lost-cause 99"));
    let script = "text2pcap -q -u 5000,5000 - - | tshark -r - -d udp.port==5000,rtcp -T fields \
        -e rtcp.app.subtype -e rtcp.app_data.mcptt.user_id -e rtcp.app_data.mcptt.priority \
        -e rtcp.app_data.mcptt.rej_cause.floor_deny -e rtcp.mcptt.queued_user_id \
        -e rtcp.app_data.mcptt.queue_pos_inf -e rtcp.app_data.mcptt.queue_pri_lev -e _ws.malformed";
    let mut tshark = Command::new("sh");
    let tshark = tshark.args(["-c", script]).stdin(Stdio::piped()).stdout(Stdio::piped());
    let mut tshark = tshark.stderr(Stdio::null()).spawn().unwrap();
    tshark.stdin.take().unwrap().write_all(dump.as_bytes()).unwrap();
    let decoded = String::from_utf8(tshark.wait_with_output().unwrap().stdout).unwrap();
    let decoded = decoded.replace("sip:", "").replace("@mcdist.invalid", "");
    let mut lines = decoded.lines().map(|it| it.split_whitespace().collect::<Vec<_>>().join(" "));
    for expected in [
        "0 engine-7",
        "2 engine-7",
        "0 ladder-2",
        "9 engine-7 ladder-2 1 0",
        "8 engine-7",
        "9 chief engine-7 254 5",
        "3 ladder-2 99",
        "0 ladder-2",
        "9 chief ladder-2 1 0",
        "1 ladder-2 0",
        "4 ladder-2",
    ] {
        assert!(lines.any(|line| line == expected), "no {expected:?} in its place in\n{decoded}");
    }
    assert!(decoded.contains("1\tchief\t5") && !decoded.contains("alformed"), "{decoded}");
}

#[test]
fn a_talker_that_has_declared_an_emergency_outlasts_any_priority() {
    if !need_namespaces() {
        return;
    }
    for (command, priority) in [("emergency", 1), ("peril", 255)] {
        let field = Field::new(IPV4);
        let flags = "--counter C20x=5 --timer T201=1ms,T203=6s";
        let (mut engine, _microphone) = field.talker(WEST, &format!("engine-7 {flags}"), b'e');
        let arguments = format!("chief {flags} --priority {priority}");
        let (mut chief, _microphone) = field.talker(EAST, &arguments, b'c');
        chief.expect("granted");
        engine.expect("granted");
        engine.type_in(command).expect("declared an");
        field.heal();
        chief.expect("revoked: a stronger talker came within reach");
        let said = engine.quit();
        assert!(!said.iter().any(|line| line.starts_with("revoked")), "{said:#?}");
    }
}

#[test]
fn an_emergency_during_its_own_handover_is_asked_for_when_it_can_be() {
    if !need_namespaces() {
        return;
    }
    let field = Field::new(IPV4);
    let mut ladder = field.join(WEST, "ladder-2 --confirm-within 1h --timer T203=2h,T230=3h");
    let mut command = field.command(WEST, "engine-7 --request --timer T201=1ms,T205=1m,T203=5m");
    let mut engine = field.hosts[WEST].enter(|| Client::join_at_terminal(&mut command));
    engine.expect("granted");
    ladder.type_in("request").expect("queued at position 1");
    engine.type_in("release\nemergency").expect("declared an emergency");
    ladder.expect("next in line");
    ladder.type_in("release");
    engine.expect("granted");
}

#[test]
fn a_holder_that_sends_no_speech_passes_the_floor_on() {
    if !need_namespaces() {
        return;
    }
    let field = Field::new(IPV4);
    let mut ladder = field.join(WEST, "ladder-2");
    let mut engine = field.join(WEST, "engine-7 --request --timer T201=1ms");
    engine.expect("granted");
    ladder.type_in("request").expect("granted");
    engine.expect("revoked: no speech was sent");
}

#[test]
fn a_call_is_heard_whose_floor_granted_has_an_ssrc_of_zero() {
    if !need_namespaces() {
        return;
    }
    let (field, folder) = (Field::new(IPV4), Folder::new());
    field.heal();
    let (player, sdp) = (field.bind(WEST, 7002), folder.path().join("screen.sdp"));
    let flags = format!("dispatch --timer T203=6s --screen 7000 --sdp {}", sdp.display());
    let mut dispatch = field.join(WEST, &flags);
    dispatch.expect("screen 1");
    let radio = field.radio(WEST);
    let granted = b"\x81\xcc\0\x05\0\0\0\x09MCPT\x06\x02u9\x0e\x06\0\0\0\0\0\0";
    radio.send_to(granted, IPV4).unwrap();
    dispatch.expect("u9 transmits");
    radio.send_to(&[0x80, 97, 0, 1, 0, 0, 0, 0, 0, 0, 0, 9, b'n'], IPV4).unwrap();
    hear(&player, b'n');
}

#[test]
fn flags_set_the_timers_the_limit_of_priority_and_the_kind_of_call() {
    if !need_namespaces() {
        return;
    }
    let field = Field::new(IPV4);
    let dump = field.overhear(|| {
        let flags = "--imminent-peril --max-priority 7 --counter C201=2 \
                     --timer T201=1ms,T206=10ms,T207=20ms,T230=30ms";
        let (mut engine, _microphone) = field.talker(WEST, flags, b'e');
        engine.expect("20ms left");
        engine.expect("revoked: it went on too long");
        engine.expect("nobody has transmitted for a long time");
    });
    let requests: Vec<&str> = dump.lines().filter(|it| it.starts_with("000000 80")).collect();
    let is_as_set = |it: &&str| it.contains("00 02 07 00") && it.ends_with("0d 02 0c 00");
    assert!(requests.len() == 2 && requests.iter().all(is_as_set), "{dump}");

    let mut command = field.command(WEST, "--timer T203=7s,T208=7s,T233=6s");
    let output = field.hosts[WEST].enter(|| command.output()).unwrap();
    let said = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success() && said.matches("above its maximum").count() == 3, "{said}");
}

#[test]
fn a_broadcast_has_one_talker_and_ends_with_its_burst() {
    if !need_namespaces() {
        return;
    }
    let field = Field::new(IPV4);
    let mut listener = field.join(WEST, "engine-7 --call-kind broadcast");
    listener.type_in("request").expect("cannot do that: this is a broadcast call");
    field.join(WEST, "chief --call-kind broadcast --request --release-after 100ms").finish();
    listener.expect("chief transmits");
    listener.finish();
}

#[test]
fn a_group_that_cannot_be_joined_is_named() {
    if !need_namespaces() {
        return;
    }
    let host = Namespace::create();
    for (flags, why) in [
        ("127.0.0.1:5000", "multicast address"),
        ("239.255.7.1:0", "a port other than 0"),
        ("239.255.7.1:5000", "--interface"),
        ("239.255.7.1:5000 --interface radio9", "No such device"),
        ("239.255.7.1:5000 --queue-lost-cause 1", "8..255"),
        ("239.255.7.1:5000 --timer T100=1s", "it has T201, T203"),
        ("239.255.7.1:5000 --counter C205=256", "at most 255"),
    ] {
        let mut command = mcdist();
        command.args(["client", "--off-network"]).args(flags.split(' '));
        let output = host.enter(|| command.output()).unwrap();
        let said = String::from_utf8_lossy(&output.stderr);
        assert!(!output.status.success() && said.contains(why), "{flags}: {said}");
    }
}
