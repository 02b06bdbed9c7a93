//! What crossed the sockets of a real session, as tshark reads it.

use std::fmt::Write;
use std::process::Command;

use mcdist_protocol::poc::{Acceptance, NtpTime};

use super::*;

/// One line for each packet, of the `fields` that it has, as `name=value`.
fn dissect(packets: &[Vec<u8>], protocol: &str, prefix: &str, fields: &str) -> Vec<String> {
    let folder = Folder::new();
    let dump = packets.iter().fold(String::new(), |mut dump, packet| {
        dump += "\n000000";
        packet.iter().for_each(|octet| write!(dump, " {octet:02x}").unwrap());
        dump
    });
    std::fs::write(folder.path().join("dump"), dump + "\n").unwrap();
    let run = |line: &str| {
        let words: Vec<&str> = line.split_whitespace().collect();
        let mut command = Command::new(words[0]);
        command.args(&words[1..]).current_dir(folder.path()).env("TZ", "UTC");
        let output = command.output().unwrap();
        assert!(output.status.success(), "{output:?}");
        String::from_utf8(output.stdout).unwrap()
    };
    let (flag, transport) = if protocol == "msrp" { ("-T", "tcp") } else { ("-u", "udp") };
    run(&format!("text2pcap -q {flag} 5000,5001 dump capture"));
    let tshark = format!("tshark -n -r capture -d {transport}.port==5001,{protocol}");
    // A packet that it finds fault with is left out, and so missed.
    let names = fields.split(' ').map(|field| format!(" -e {prefix}{field}")).collect::<String>();
    let table = run(&format!("{tshark} -Y !_ws.malformed&&!_ws.expert -T fields{names}"));
    let row = |row: &str| {
        let cells = fields.split(' ').zip(row.split('\t')).filter(|(_, value)| !value.is_empty());
        let name = |field: &str| field.trim_start_matches("poc1.").to_owned();
        cells.map(|(field, value)| format!("{}={value}", name(field))).collect::<Vec<_>>().join(" ")
    };
    table.lines().map(row).collect()
}

fn dissect_floor(radio: &Radio) -> Vec<String> {
    let fields = "priority request.ts stt participants ssrc.granted sip.uri reason.code \
                  reason.phrase last.pkt.seq.no ignore.seq.no new.time.request ack.subtype \
                  ack.reason.code qsresp.priority qsresp.position conn.session.type \
                  conn.add.ind.mao conn.sdes.a.id conn.sdes.sess.id conn.sdes.grp.id";
    let fields = fields.split(' ').map(|field| format!(" poc1.{field}")).collect::<String>();
    dissect(&radio.tape.borrow(), "rtcp", "rtcp.app.", &format!("subtype{fields}"))
}

#[test]
fn tshark_reads_every_floor_message_as_we_meant_it() {
    if !mcdist_testkit::need_tools(&["tshark", "text2pcap"]) {
        return;
    }
    let node = Node::start(&[]);
    put_call(&node, "ops", json!({"timers": {"max_duration": "2s"}}));
    let first = Radio::join(&node, "ops", "engine-7");
    first.send(&Message::Request(Request::default()));
    first.expect("Deny");
    let second = Radio::join(&node, "ops", "dispatch");
    first.take_floor();
    second.expect("Taken");
    let timestamp = Some(NtpTime(0xed00_3780_8000_0000));
    second.send(&Message::Request(Request::new(Some(2), timestamp)));
    second.expect("QueueStatus");
    second.send(&Message::QueueStatusRequest);
    second.expect("QueueStatus");
    first.speak(4660);
    first.expect("Revoke");
    put_call(&node, "ops", json!({"request_acks": true}));
    first.send(&release(Some(4660)));
    first.expect("Taken");
    first.send(&Message::TakenAck);
    second.expect("Granted");
    second.release_floor();

    let taken = |subtype, talker: &Radio, id| {
        let ssrc = talker.ssrc();
        format!(
            "subtype={subtype} participants=2 ssrc.granted={ssrc} sip.uri=sip:{id}@fire.example"
        )
    };
    let expected = [
        "subtype=0",
        "subtype=5",
        "subtype=3 reason.code=3 reason.phrase=nobody else is in the call",
        "subtype=0",
        "subtype=1 stt=2 participants=2",
        "subtype=6 reason.code=2 new.time.request=5",
        "subtype=4 last.pkt.seq.no=4660 ignore.seq.no=0x0000",
        &taken(18, &second, "dispatch"),
        "subtype=7 ack.subtype=18",
    ];
    assert_eq!(dissect_floor(&first), expected);
    let expected = [
        "subtype=5",
        &taken(2, &first, "engine-7"),
        "subtype=0 priority=2 request.ts=Jan  1, 2026 00:00:00.500000000 UTC",
        "subtype=9 qsresp.priority=2 qsresp.position=1",
        "subtype=8",
        "subtype=9 qsresp.priority=2 qsresp.position=1",
        "subtype=1 stt=3600 participants=2",
        "subtype=4 last.pkt.seq.no=0 ignore.seq.no=0x0001",
        "subtype=5",
    ];
    assert_eq!(dissect_floor(&second), expected);
}

#[test]
fn tshark_reads_connect_and_disconnect_as_we_meant_them() {
    if !mcdist_testkit::need_tools(&["tshark", "text2pcap"]) {
        return;
    }
    let node = node_with_call(&[]);
    let mut events = node.events(None);
    let radio = Radio::stand_by(&node, "engine-7", "1h");
    let connect =
        json!({"type": "chat", "inviter": "sip:a@b", "uri": "sip:s@b", "group": "sip:g@b"});
    let member = json!({"session": "engine-7", "connect": connect});
    node.ok("PUT", "/v1/calls/ops/members/engine-7", &member);
    radio.expect("Connect");
    radio.send(&Message::ConnectAck(Acceptance::Busy));
    assert_eq!(events.find_type("connect_failed")["reason"], "busy");
    radio.expect("Disconnect");
    radio.send(&Message::DisconnectAck);
    let expected = [
        "subtype=15 conn.session.type=4 conn.add.ind.mao=0 conn.sdes.a.id=sip:a@b \
         conn.sdes.sess.id=sip:s@b conn.sdes.grp.id=sip:g@b",
        "subtype=7 ack.subtype=15 ack.reason.code=1",
        "subtype=11",
        "subtype=7 ack.subtype=11",
    ];
    assert_eq!(dissect_floor(&radio), expected);
}

/// tshark reads only the first frame of a segment, so each gets its own.
fn dissect_msrp(stream: &[u8]) -> Vec<String> {
    let mut frames = vec![Vec::new()];
    for line in stream.split_inclusive(|&octet| octet == b'\n') {
        frames.last_mut().unwrap().extend(line);
        frames.extend(line.starts_with(b"-------").then(Vec::new));
    }
    frames.pop();
    dissect(&frames, "msrp", "msrp.", "method status.code byte.range status content.type cnt.flg")
}

#[test]
fn tshark_reads_the_msrp_frames_as_we_meant_them() {
    if !mcdist_testkit::need_tools(&["tshark", "text2pcap"]) {
        return;
    }
    let (node, folder) = (node_with_call(&["--max-message", "20kB"]), Folder::new());
    let radio = Radio::join(&node, "ops", "engine-7");
    let mut line = radio.connect();
    let mut client = Client::join(&node, "ops dispatch");
    assert_eq!(line.send("1-2/2", "no", '$'), 403);
    radio.take_floor();
    assert_eq!(line.send("1-2/20001", "no", '+'), 413);
    assert_eq!(line.send("1-5/5", "hello", '$'), 200);
    radio.release_floor();
    client.expect("ops: text: hello");
    let path = folder.path().join("notes");
    std::fs::write(&path, "x".repeat(16_390)).unwrap();
    client.type_in(&format!("file {}", path.display())).expect("ops: sent");
    (0..3).for_each(|_| _ = line.next());

    let expected = [
        "status.code=200 cnt.flg=$",
        "status.code=403 cnt.flg=$",
        "status.code=413 cnt.flg=$",
        "status.code=200 cnt.flg=$",
        "method=REPORT byte.range=1-5/5 status=000 200 OK cnt.flg=$",
        "method=SEND byte.range=1-*/16390 content.type=application/octet-stream cnt.flg=+",
        "method=SEND byte.range=16385-16390/16390 content.type=application/octet-stream cnt.flg=$",
    ];
    assert_eq!(dissect_msrp(&line.tape), expected);
}
