//! Pre-established sessions, and the members that came by them.

use mcdist_protocol::mcptt::{self, mcpc};
use mcdist_protocol::wire::AppPackets;
use serde_json::json;

use super::{Site, describe};
use crate::harness::{Member, Node, eventually, rtp};
use crate::mcptt::put_call;
use crate::mcptt::sessions::{MEMBER, Radio, SESSION};

impl Radio {
    /// Acknowledges each Disconnect and Connect up to the next of this kind.
    #[track_caller]
    pub(crate) fn acknowledge_until(&self, kind: mcpc::Kind) {
        loop {
            let datagram = self.read();
            let packet = AppPackets::parse(&datagram).unwrap().next().unwrap();
            if let Ok(message) = mcpc::Message::decode(packet) {
                self.acknowledge(mcpc::reason_code::ACCEPTED);
                if message.kind == kind {
                    return;
                }
            }
        }
    }

    /// Starts the call `talk` over a new session, and has the floor in it. All of that is stored.
    pub(crate) fn talk(node: &Node) -> Self {
        let radio = Self::establish(node, json!({ "repeat": "1m" }));
        Self::call(node);
        radio.accept_and_talk(node);
        radio
    }

    fn call(node: &Node) {
        put_call(node, "talk", json!({}));
        let connect = json!({ "uri": "sip:talk@fire.example", "implicit_request": true });
        node.ok("PUT", MEMBER, &json!({ "session": "radio", "connect": connect }));
    }

    fn accept_and_talk(&self, node: &Node) {
        self.acknowledge_until(mcpc::Kind::Connect);
        let datagram = self.read();
        let granted = mcptt::Message::decode(AppPackets::parse(&datagram).unwrap().next().unwrap());
        assert_eq!(granted.unwrap().kind, mcptt::Kind::Granted);
        // A change is stored together with what came before it in other calls.
        node.ok("PUT", SESSION, &self.body);
    }

    /// A recorder that joins now hears it.
    #[track_caller]
    pub(crate) fn assert_is_heard(&mut self, node: &Node) {
        let recorder = Member::plain().join(node, "talk", "recorder");
        self.handset.node_sdp = node.get(SESSION)["answer"].as_str().unwrap().to_owned();
        self.handset.audio.send_to(&rtp(7, 1), self.handset.node_address("audio")).unwrap();
        assert_eq!(recorder.next_audio(), rtp(7, 1));
    }
}

#[test]
fn a_session_outlives_a_kill_in_each_of_its_states() {
    let site = Site::new();
    let node = site.start();
    let mut radio = Radio::establish(&node, json!({ "repeat": "1m", "max_priority": 7 }));
    let restart = |node: Node, radio: &Radio| {
        drop(node);
        radio.handset.skip_unread();
        site.start()
    };
    let before = node.get(SESSION);
    let node = restart(node, &radio);
    assert_eq!(node.get(SESSION), before);

    Radio::call(&node);
    let node = restart(node, &radio);
    assert_eq!(node.get(MEMBER)["state"], "connecting");
    radio.accept_and_talk(&node);

    let before = (node.get(SESSION), describe(&node, "talk"));
    let node = restart(node, &radio);
    assert_eq!((node.get(SESSION), describe(&node, "talk")), before);
    assert_eq!(node.get(MEMBER)["max_priority"], 7);
    radio.assert_is_heard(&node);

    node.delete(MEMBER);
    let node = restart(node, &radio);
    let call = radio.expect(mcpc::Kind::Disconnect).session.unwrap();
    assert_eq!(call.uri, "sip:talk@fire.example");
    radio.acknowledge(mcpc::reason_code::ACCEPTED);
    eventually("the session is free", || node.get(SESSION)["state"] == "not_in_use");

    node.ok("PUT", MEMBER, &json!({ "session": "radio" }));
    node.delete(SESSION);
    let node = restart(node, &radio);
    assert_eq!([SESSION, MEMBER].map(|path| node.request("GET", path, "").status), [404; 2]);
}

#[test]
fn no_srtcp_index_of_a_session_is_used_twice() {
    let site = Site::new();
    let mut node = site.start();
    let key = json!({ "key": "0a".repeat(16), "salt": "0b".repeat(12) });
    let radio = Radio::establish(&node, json!({ "repeat": "50ms", "sends": 255, "srtcp": key }));
    Radio::call(&node);
    let indexes = [(); 8].map(|()| {
        let index = u32::from_be_bytes(*radio.read().last_chunk().unwrap());
        node.signal(nix::sys::signal::Signal::SIGKILL);
        node.wait();
        radio.handset.skip_unread();
        node = site.start();
        index
    });
    assert!(indexes.is_sorted_by(|earlier, later| earlier < later), "{indexes:?}");
}

#[test]
fn a_session_on_other_ports_is_refused_unless_it_is_to_move() {
    let site = Site::new();
    let _radio = Radio::establish(&site.start(), json!({}));
    let refusal = site.refusal(&["--base-port", "0"]);
    assert!(refusal.contains("session radio") && refusal.contains("--move-calls"), "{refusal}");

    let node = Node::start_command(site.command().arg("--move-calls"));
    let moved = node.events(Some(0)).find_type("session_moved");
    let offer = moved["offers"]["radio"].as_str().unwrap();
    let port = &node.logged("ready")[0]["control_port"];
    assert!(offer.contains(&format!("m=application {port} ")), "{offer}");
    assert_eq!((offer.split(' ').nth(2), &moved["session"]), (Some("2"), &json!("radio")));
    assert_eq!(node.get(SESSION)["answer"], offer);
}
