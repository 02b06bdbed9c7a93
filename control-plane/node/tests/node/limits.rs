//! What a member, a stranger or a caller cannot make the node do.

use std::io::Read;
use std::net::UdpSocket;

use mcdist_protocol::mcvideo::{Fields, Kind};
use serde_json::json;

use crate::access::connect;
use crate::harness::{Member, Node, Reply, eventually, rtp};

/// Queue Position Request.
const QUESTION: &[u8] = b"\x83\xcc\x00\x02\0\0\0\x01MCV0";

fn offer(node: &Node, path: &str, sdp: &str) -> Reply {
    let body = json!({ "user": "sip:engine-7@fire.example", "offer": sdp });
    node.request("PUT", &format!("/v1/calls/{path}"), &body.to_string())
}

#[test]
fn no_address_of_a_member_may_be_a_port_of_the_node() {
    let cases: [(&[&str], &[&str]); 4] = [
        (&["--bind", "127.0.0.1"], &["IP4 127.0.0.1", "IP6 ::ffff:127.0.0.1", "IP6 ::ffff:7f00:1"]),
        (&["--bind", "0.0.0.0"], &["IP4 127.0.0.1", "IP4 127.9.9.9", "IP6 ::ffff:127.0.0.2"]),
        (&["--bind", "127.0.0.1", "--advertise", "127.0.0.9"], &["IP4 127.0.0.9", "IP4 127.0.0.1"]),
        (&["--bind", "127.0.0.1,::"], &["IP6 ::1"]),
    ];
    for (flags, hosts) in cases {
        let node = Node::start(flags);
        node.put_call("fire", json!({}));
        let member = Member::handset().join(&node, "fire", "engine-7");
        let [audio, video, control] =
            ["audio", "video", "application"].map(|media| member.node_address(media).port());
        for host in hosts {
            for port in [audio, audio + 1, video, video + 1, control] {
                let places = [
                    format!("m=audio {port} RTP/AVP 96\na=rtpmap:96 AMR-WB/16000"),
                    format!(
                        "m=audio 9 RTP/AVP 96\na=rtpmap:96 AMR-WB/16000\na=rtcp:{port} IN {host}"
                    ),
                    format!(
                        "m=audio 9 RTP/AVP 96\na=rtpmap:96 AMR-WB/16000\nm=application {port} udp MCVideo"
                    ),
                ];
                for place in places {
                    let sdp = format!("v=0\nc=IN {host}\n{place}\n");
                    for path in ["fire/members/engine-7", "fire/members/new"] {
                        let reply = offer(&node, path, &sdp);
                        let is_refused = reply.status == 409 && reply.text.contains("own ports");
                        assert!(is_refused, "{flags:?} {sdp} {reply:?}");
                    }
                }
            }
        }
        assert_eq!(node.get("/v1/calls/fire")["members"], json!(["engine-7"]));
    }
}

#[test]
fn the_same_port_elsewhere_is_fine_and_an_answer_is_checked_like_an_offer() {
    let node = Node::start(&["--bind", "127.0.0.1"]);
    node.put_call("fire", json!({}));
    let path = "/v1/calls/fire/members/mirror";
    let ours = node.ok("PUT", path, &json!({ "user": "sip:mirror@fire.example" }))["offer"].clone();
    let reply = node.request("PUT", path, &json!({ "answer": ours }).to_string());
    assert_eq!((reply.status, &reply.json["field"]), (409, &json!("answer")));
    let elsewhere = ours.as_str().unwrap().replace("127.0.0.1", "127.0.0.2");
    node.ok("PUT", path, &json!({ "answer": elsewhere }));
}

#[test]
fn a_stranger_gets_no_reply_on_any_port() {
    let node = Node::start(&[]);
    node.put_call("fire", json!({}));
    let [talker, viewer] = ["a", "b"].map(|id| Member::handset().join(&node, "fire", id));
    let ssrc = talker.transmit();
    let stranger = UdpSocket::bind("127.0.0.1:0").unwrap();
    let [audio, video, control] =
        ["audio", "video", "application"].map(|it| talker.node_address(it));
    let ports = [audio.port(), audio.port() + 1, video.port(), video.port() + 1, control.port()];
    let datagrams = [QUESTION, &rtp(ssrc, 1), b"\x80\xc9\x00\x01\0\0\0\x01", b"hello", b""];
    for port in ports {
        for datagram in datagrams {
            stranger.send_to(datagram, (control.ip(), port)).unwrap();
        }
    }
    eventually("all are dropped", || {
        let drops =
            ["media", "control"].map(|it| node.metric(&format!("mcdist_{it}_dropped_total"), ""));
        drops == [20, 5]
    });
    viewer.accept();
    talker.send_video(&rtp(ssrc, 2));
    assert_eq!(viewer.next_video(), rtp(ssrc, 2));
    stranger.set_nonblocking(true).unwrap();
    assert_eq!(stranger.recv(&mut [0; 64]).ok(), None);
}

#[test]
fn calls_and_members_are_bounded_and_those_that_exist_can_still_change() {
    let node = Node::start(&["--max-calls", "2", "--max-members", "3", "--max-call-members", "2"]);
    let member = Member::plain();
    let join = |path: &str| offer(&node, path, &member.sdp());
    let assert_refused = |reply: Reply, status: u16, flag: &str| {
        assert!(reply.status == status && reply.text.contains(flag), "{reply:?}");
    };
    for call in ["a", "b", "a"] {
        node.put_call(call, json!({}));
    }
    let third = || node.request("PUT", "/v1/calls/c", r#"{"service": "mcvideo"}"#);
    assert_refused(third(), 503, "--max-calls");
    assert_eq!(["a/members/1", "a/members/2"].map(|path| join(path).status), [201; 2]);
    assert_refused(join("a/members/3"), 409, "--max-call-members");
    assert_eq!(join("b/members/1").status, 201);
    assert_refused(join("b/members/2"), 503, "--max-members");
    assert_eq!(join("a/members/2").status, 200);
    assert_refused(offer(&node, "a/members/2", &"\n".repeat(32 * 1024 + 1)), 422, "32768");
    node.delete("/v1/calls/a");
    assert_eq!([third().status, join("b/members/2").status], [201; 2]);
}

#[test]
fn a_datagram_full_of_messages_is_dropped_whole() {
    let node = Node::start(&[]);
    node.put_call("fire", json!({}));
    let member = Member::handset().join(&node, "fire", "engine-7");
    for datagram in [QUESTION.repeat(9), [QUESTION, &[0; 8192]].concat(), QUESTION.repeat(8)] {
        member.send_datagram(&datagram);
    }
    eventually("the last is read", || node.metric("mcdist_control_received_total", "") == 8);
    assert_eq!(node.control_drops("oversized"), 2);
}

#[test]
fn a_flooding_member_spends_only_its_own_allowance() {
    let node = Node::start(&["--max-message-rate", "4"]);
    node.put_call("fire", json!({}));
    let [flooder, talker] = ["a", "b"].map(|id| Member::handset().join(&node, "fire", id));
    for _ in 0..100 {
        flooder.send_datagram(&QUESTION.repeat(8));
    }
    talker.transmit();
    let heard = node.get(&flooder.path)["counters"]["messages_received"].as_u64().unwrap();
    assert!((2..200).contains(&heard), "{heard}");
    assert_eq!(node.control_drops("rate_limited"), 800 - heard);
    eventually("it is heard again", || {
        flooder.send(Kind::QueuePositionRequest, Fields::default());
        node.get(&flooder.path)["counters"]["messages_received"] != heard
    });
}

#[test]
fn a_stalled_event_reader_holds_up_nobody_and_is_told_what_it_missed() {
    let node = Node::start(&["--event-backlog", "16", "--api-timeout", "1h"]);
    let call = "c".repeat(128);
    node.put_call(&call, json!({}));
    let [talker, _] = ["a", "b"].map(|id| Member::handset().join(&node, &call, &id.repeat(128)));
    let mut stalled = connect(&node, "GET /v1/events HTTP/1.1\r\n\r\n");
    stalled.read_exact(&mut [0; 12]).unwrap();
    // Over 700 octets a round: several times what the buffers between us hold.
    for _ in 0..1000 {
        talker.transmit();
        talker.end();
    }
    let mut prompt = node.events(None);
    node.delete(&format!("/v1/calls/{call}"));
    prompt.find_type("call_released");

    let (mut read, mut buffer) = (String::new(), vec![0; 1 << 20]);
    while !read.contains("call_released") {
        let length = stalled.read(&mut buffer).unwrap();
        assert_ne!(length, 0, "the stream ended");
        read += &String::from_utf8_lossy(&buffer[..length]);
    }
    assert!(read.contains("events_lost"));
}

#[test]
fn a_users_text_cannot_forge_a_line_or_steer_a_terminal() {
    let node = Node::start(&["--log", "trace"]);
    let text = "x\r\nevent: forged\u{1b}[2J\u{9b}";
    let path = "/v1/calls/fire/members/a";
    node.put_call("fire", json!({}));
    let requests = [
        ("/v1/calls/x%0D%0Aevent:%20forged%1B", json!({ "service": "mcvideo" })),
        ("/v1/calls/b", json!({ "service": text })),
        (
            "/v1/calls/b",
            json!({ "service": "mcvideo", "audio": { "payload_type": 96, "rtpmap": format!("{text}/8000") } }),
        ),
        (path, json!({ "user": format!("sip:{text}") })),
        (path, json!({ "user": "sip:a@b", "offer": "v=0\nc=IN IP4 forged\u{1b}[2J" })),
        (path, json!({ text: 1 })),
    ];
    for (path, body) in requests {
        let reply = node.request("PUT", path, &body.to_string());
        assert_eq!(reply.status, 422, "{reply:?}");
        assert!(!reply.text.contains(char::is_control), "{reply:?}");
    }
    node.delete("/v1/calls/fire");
    eventually("the log has caught up", || !node.logged("call_released").is_empty());
    assert!(!(node.whole_log() + &node.request("GET", "/metrics", "").text).contains("forged"));
}
