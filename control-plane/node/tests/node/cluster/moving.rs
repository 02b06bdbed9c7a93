//! What goes with a call when it moves, and what is left of it when a change is undone.

use std::collections::{BTreeMap, BTreeSet};

use mcdist_protocol::mcptt::mcpc;
use nix::sys::signal::Signal;
use serde_json::json;

use super::{Etcd, Events, LONG_LEASE, await_roster, calls_on};
use crate::harness::{Member, Node, eventually, rtp};
use crate::links::{link, merge};
use crate::mcptt::sessions::{MEMBER, Radio, SESSION};
use crate::recovery::patient;

impl Etcd {
    /// Starts nodes to take over from `owner`, and stops that, which gives its lease back at once.
    fn succeed<const COUNT: usize>(&self, mut owner: Node) -> ([Node; COUNT], Events) {
        let heirs = [(); COUNT].map(|()| self.node(LONG_LEASE, &[]));
        await_roster(&heirs.iter().chain([&owner]).collect::<Vec<&Node>>());
        let events = Events::follow(&heirs[0], None);
        owner.signal(Signal::SIGTERM);
        assert!(owner.wait().success());
        (heirs, events)
    }
}

#[test]
fn sessions_go_to_one_node_with_their_calls_and_any_node_serves_them() {
    let Some(etcd) = Etcd::start() else { return };
    let owner = etcd.node(LONG_LEASE, &[]);
    let mut radio = Radio::talk(&owner);
    let (spare, mut body) = (Member::handset(), radio.body.clone());
    body["offer"] = spare.sdp().replace("MCVideo", "MCPTT").into();
    let former = owner.ok("PUT", "/v1/sessions/spare", &body)["answer"].clone();
    // More than are claimed at once.
    (1..60).for_each(|number| _ = owner.put_call(&format!("idle-{number}"), json!({})));

    let (heirs, mut events) = etcd.succeed::<2>(owner);
    let (_, moved) = events.find("session_moved");
    assert_eq!(moved["session"], "spare");
    assert_ne!(moved["offers"]["spare"], former);
    assert_eq!(BTreeSet::from(heirs.each_ref().map(calls_on)), [0, 60].into());
    let other = heirs.iter().find(|node| calls_on(node) == 0).unwrap();
    assert_eq!(other.get("/v1/sessions/spare")["answer"], moved["offers"]["spare"]);
    assert_eq!(other.get(SESSION)["state"], "in_use");
    radio.assert_is_heard(other);

    radio.node = radio.handset.node_address("application");
    other.delete(MEMBER);
    radio.acknowledge_until(mcpc::Kind::Disconnect);
    eventually("the session is free", || other.get(SESSION)["state"] == "not_in_use");
    assert_eq!(other.ok("PUT", MEMBER, &json!({ "session": "spare" }))["state"], "connecting");
    other.delete(SESSION);
    assert_eq!(heirs.each_ref().map(|node| node.request("GET", SESSION, "").status), [404; 2]);
}

#[test]
fn a_removal_while_etcd_hangs_disconnects_the_handset_and_does_not_end_a_drain() {
    let Some(etcd) = Etcd::start() else { return };
    let node = etcd.node(LONG_LEASE, &[]);
    let radio = Radio::talk(&node);
    node.ok("PUT", "/v1/node/drain", &json!({}));

    etcd.hang();
    assert_eq!(node.request("DELETE", MEMBER, "").status, 202);
    radio.acknowledge_until(mcpc::Kind::Disconnect);
    eventually("the session is free", || node.get(SESSION)["state"] == "not_in_use");
    assert_eq!(node.get("/v1/node")["state"], "draining");
}

#[test]
fn members_whose_records_exceed_one_request_to_etcd_move() {
    let Some(etcd) = Etcd::start() else { return };
    let owner = etcd.node(LONG_LEASE, &[]);
    owner.put_call("fire", json!({}));
    let recorder = Member::plain();
    let offer = recorder.sdp() + &format!("a=label:{}\r\n", "x".repeat(490)).repeat(64);
    for number in 0..56 {
        let body = json!({ "user": "sip:recorder@fire.example", "offer": offer });
        owner.ok("PUT", &format!("/v1/calls/fire/members/{number}"), &body);
    }
    let ([heir], mut events) = etcd.succeed(owner);
    assert_eq!(events.find("call_moved").1["offers"].as_object().unwrap().len(), 56);
    heir.delete("/v1/calls/fire/members/0");
}

#[test]
fn two_nodes_that_adopt_calls_with_one_key_do_not_go_on_from_the_same_index() {
    let Some(etcd) = Etcd::start() else { return };
    let owner = etcd.node(LONG_LEASE, &[]);
    let (handset, key) =
        (Member::handset(), json!({ "key": "0a".repeat(16), "salt": "0b".repeat(12) }));
    for call in (0..24).map(|number| number.to_string()) {
        owner.put_call(&call, json!({}));
        let body =
            json!({ "user": "sip:chief@fire.example", "offer": handset.sdp(), "srtcp": key });
        owner.ok("PUT", &format!("/v1/calls/{call}/members/chief"), &body);
    }
    let _heirs = etcd.succeed::<2>(owner);
    let (mut senders, mut buffer) = (BTreeMap::new(), [0; 2048]);
    while senders.values().collect::<BTreeSet<_>>().len() < 3 {
        let (length, sender) = handset.control.as_ref().unwrap().recv_from(&mut buffer).unwrap();
        let index = u32::from_be_bytes(*buffer[..length].last_chunk().unwrap());
        assert_eq!(senders.insert(index, sender), None, "{sender} repeats index {index}");
    }
}

#[test]
fn a_link_carries_its_stream_again_once_its_other_end_has_the_new_offer() {
    let Some(etcd) = Etcd::start() else { return };
    let (region, station) = (Node::start(&[]), etcd.node(LONG_LEASE, &[]));
    for node in [&region, &station] {
        node.put_call("fire", patient(json!({})));
    }
    link((&station, "fire"), (&region, "fire"));
    merge(&station, "fire");
    let far = Member::handset().join(&region, "fire", "dispatch");
    let mut near = Member::handset().join(&station, "fire", "engine-7");
    let ssrc = near.transmit();
    far.accept();

    let ([heir], mut events) = etcd.succeed(station);
    let offers = &events.find("call_moved").1["offers"];
    let down = json!({ "offer": offers["up"] });
    let answer = &region.ok("PUT", "/v1/calls/fire/members/down-fire", &down)["answer"];
    heir.ok("PUT", "/v1/calls/fire/members/up", &json!({ "answer": answer }));
    near.node_sdp = offers["engine-7"].as_str().unwrap().to_owned();
    eventually("upstream has granted the claim again", || {
        heir.get("/v1/calls/fire")["transmitters"][0]["receivers"] == 1
    });
    near.send_video(&rtp(ssrc, 1));
    assert_eq!(far.next_video(), rtp(ssrc, 1));
    near.skip_unread();
    near.end();
    far.transmit();
}
