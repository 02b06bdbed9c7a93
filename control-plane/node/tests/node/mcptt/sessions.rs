//! Pre-established sessions.

use std::net::{SocketAddr, UdpSocket};

use mcdist_protocol::mcptt::{self, mcpc};
use mcdist_protocol::wire::AppPackets;
use mcdist_protocol::{Dialect, Ssrc};
use serde_json::{Value, json};

use super::{port_in, put_call};
use crate::harness::{Client, Folder, Member, Node, eventually, rtp};

pub(crate) const SESSION: &str = "/v1/sessions/radio";
pub(crate) const MEMBER: &str = "/v1/calls/talk/members/engine-7";

/// A handset that does only what its test tells it to.
pub(crate) struct Radio {
    pub handset: Member,
    pub body: Value,
    pub node: SocketAddr,
}

impl Radio {
    pub(crate) fn establish(node: &Node, mut body: Value) -> Self {
        let handset = Member::handset();
        body["service"] = "mcptt".into();
        body["user"] = "sip:engine-7@fire.example".into();
        body["offer"] = handset.sdp().replace("MCVideo", "MCPTT").into();
        let port = port_in(&node.ok("PUT", SESSION, &body)["answer"], "application");
        Self { handset, body, node: ([127, 0, 0, 1], port).into() }
    }

    fn socket(&self) -> &UdpSocket {
        self.handset.control.as_ref().unwrap()
    }

    pub(crate) fn read(&self) -> Vec<u8> {
        let mut buffer = [0; 2048];
        let length = self.socket().recv(&mut buffer).unwrap();
        buffer[..length].to_vec()
    }

    #[track_caller]
    pub(crate) fn expect(&self, kind: mcpc::Kind) -> mcpc::Fields {
        let message =
            mcpc::Message::decode(AppPackets::parse(&self.read()).unwrap().next().unwrap());
        let message = message.unwrap();
        assert_eq!((message.kind, message.wants_ack), (kind, true));
        message.fields
    }

    pub(crate) fn acknowledge(&self, reason_code: u16) {
        let mut message = mcpc::Message::new(mcpc::Kind::Acknowledge, mcpc::Fields::default());
        message.fields.reason_code = Some(reason_code);
        self.socket().send_to(&message.encode(Ssrc(1), Dialect::default()), self.node).unwrap();
    }
}

#[test]
fn one_protected_session_serves_call_after_call() {
    let node = Node::start(&[]);
    let folder = Folder::new();
    let key = format!("{} {}", "0f".repeat(16), "a5".repeat(12));
    std::fs::write(folder.path().join("key"), key).unwrap();
    let mut command =
        Client::command(&node, "radio --pre-established --camera 0 --srtcp-key-file key");
    let mut radio = Client::join_command(command.current_dir(folder.path()));
    let microphone: SocketAddr = radio.expect("camera: send audio to rtp://").parse().unwrap();
    radio.type_in("request").expect("cannot do that: the session is in no call");

    for call in ["first", "second"] {
        put_call(&node, call, json!({}));
        let member = format!("/v1/calls/{call}/members/engine-7");
        node.ok("PUT", &member, &json!({"session": "radio"}));
        radio.expect(&format!("connected to sip:{call}@"));
        radio.expect("nobody transmits");
        assert_eq!(node.get(&member)["protected"], true);
        let mut dispatch = Client::join(&node, &format!("{call} dispatch"));
        radio.type_in("request").expect("granted");
        UdpSocket::bind("127.0.0.1:0").unwrap().send_to(&rtp(7, 1), microphone).unwrap();
        radio.type_in("release").expect("released");
        dispatch.expect("radio has stopped");
        assert!(dispatch.quit().contains(&"received 0 video and 1 audio packets".to_owned()));
        node.delete(&format!("/v1/calls/{call}"));
        radio.expect("disconnected");
    }
    eventually("the session is free", || node.get(SESSION)["state"] == "not_in_use");
    radio.quit();
    assert_eq!(node.request("GET", SESSION, "").status, 404);
}

#[test]
fn the_caller_is_connected_and_then_granted() {
    let node = Node::start(&[]);
    let radio = Radio::establish(&node, json!({"repeat": "1m"}));
    put_call(&node, "talk", json!({}));
    let connect = json!({"uri": "sip:s1@fire.example", "type": "chat", "group": "sip:g", "implicit_request": true});
    let body = json!({"session": "radio", "connect": connect});
    assert_eq!(node.ok("PUT", MEMBER, &body)["state"], "connecting");
    assert_eq!(node.request("PUT", MEMBER, &body.to_string()).status, 200);
    assert_eq!(node.request("PUT", MEMBER, r#"{"privacy": true}"#).status, 409);

    let fields = radio.expect(mcpc::Kind::Connect);
    let identity = mcpc::SessionIdentity { session_type: 4, uri: "sip:s1@fire.example".into() };
    assert_eq!((fields.session, fields.group), (Some(identity), Some("sip:g".into())));
    assert_eq!(fields.media_streams, Some(mcpc::MediaStreams { audio: 1, control: 3 }));
    radio.acknowledge(mcpc::reason_code::ACCEPTED);
    let granted = mcptt::Message::decode(AppPackets::parse(&radio.read()).unwrap().next().unwrap());
    assert_eq!(granted.unwrap().kind, mcptt::Kind::Granted);
    assert_eq!(node.ok("PUT", SESSION, &radio.body)["state"], "in_use");

    node.delete(SESSION);
    assert_eq!(node.get("/v1/calls/talk")["members"], json!([]));
}

#[test]
fn a_refusal_frees_the_member() {
    let node = Node::start(&[]);
    let mut events = node.events(None);
    let radio = Radio::establish(&node, json!({"repeat": "1m"}));
    put_call(&node, "talk", json!({}));
    node.ok("PUT", MEMBER, &json!({"session": "radio"}));
    radio.expect(mcpc::Kind::Connect);
    radio.acknowledge(mcpc::reason_code::BUSY);
    assert_eq!(events.find_type("connect_failed")["reason"], "busy");
    radio.expect(mcpc::Kind::Disconnect);
    assert_eq!(node.request("GET", MEMBER, "").status, 404);
}

#[test]
fn a_silent_handset_gets_each_message_three_times() {
    let node = Node::start(&[]);
    let mut events = node.events(None);
    let radio = Radio::establish(&node, json!({"repeat": "20ms"}));
    put_call(&node, "talk", json!({}));
    node.ok("PUT", MEMBER, &json!({"session": "radio"}));
    for kind in [[mcpc::Kind::Connect; 3], [mcpc::Kind::Disconnect; 3]].concat() {
        radio.expect(kind);
    }
    assert_eq!(events.find_type("connect_failed")["reason"], "unanswered");
    eventually("the session is free", || node.get(SESSION)["state"] == "not_in_use");
}

#[test]
fn what_does_not_fit_is_refused_and_changes_nothing() {
    let node = Node::start(&[]);
    let radio = Radio::establish(&node, json!({"repeat": "1m"}));
    let refusal = |path: &str, body: Value| {
        let reply = node.request("PUT", path, &body.to_string());
        format!("{} {}", reply.status, reply.json["field"].as_str().unwrap_or_default())
    };
    let join = |call: &str| refusal(&MEMBER.replace("talk", call), json!({"session": "radio"}));
    let changed = |field: &str, value: Value| {
        let mut body = radio.body.clone();
        body[field] = value;
        body
    };
    assert_eq!(refusal("/v1/sessions/new", changed("service", "mcvideo".into())), "409 offer");
    assert_eq!(refusal(SESSION, changed("shard", 4096.into())), "422 shard");
    assert_eq!(refusal(SESSION, changed("repeat", "0s".into())), "422 repeat");

    node.put_call("video", json!({}));
    put_call(&node, "opus", json!({"audio": {"payload_type": 96, "rtpmap": "opus/48000/2"}}));
    put_call(&node, "talk", json!({}));
    put_call(&node, "other", json!({}));
    assert_eq!([join("video"), join("opus")], ["409 session"; 2]);
    assert_eq!(refusal(MEMBER, json!({"session": "nobody"})), "404 session");
    let long = json!({"session": "radio", "connect": {"group": "g".repeat(255)}});
    assert_eq!(refusal(MEMBER, long), "422 connect.group");
    assert_eq!(node.get(SESSION)["state"], "not_in_use");
    assert_eq!([join("talk"), join("other")], ["201 ", "409 session"]);
    assert_eq!(refusal(SESSION, changed("max_priority", 3.into())), "409 ");
}

#[test]
fn only_a_call_without_members_moves_to_its_sessions_shard() {
    let allowed = nix::sched::sched_getaffinity(nix::unistd::Pid::this()).unwrap();
    let cores = (0..nix::sched::CpuSet::count()).filter(|&core| allowed.is_set(core) == Ok(true));
    let cores: Vec<String> = cores.take(2).map(|core| core.to_string()).collect();
    if !mcdist_testkit::need("two cores", cores.len() == 2) {
        return;
    }
    let node = Node::start(&["--cpus", &cores.join(",")]);
    let radio = Radio::establish(&node, json!({"shard": 1, "repeat": "1m"}));
    put_call(&node, "talk", json!({}));
    node.ok("PUT", "/v1/calls/talk/shard", &json!({"shard": 0}));
    node.ok("PUT", "/v1/calls/talk/members/dispatch", &json!({"user": "sip:dispatch"}));
    let refused = node.request("PUT", MEMBER, r#"{"session": "radio"}"#);
    assert!(refused.status == 409 && refused.text.contains("on shard 0"), "{refused:?}");
    node.delete("/v1/calls/talk/members/dispatch");
    node.ok("PUT", MEMBER, &json!({"session": "radio"}));
    radio.expect(mcpc::Kind::Connect);
    assert_eq!(node.get("/v1/calls/talk")["shard"], 1);
}
