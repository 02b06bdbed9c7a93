//! Emergencies while etcd is out of reach.

use std::time::{Duration, Instant};

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use super::leases::{with_a_cut, with_a_cut_of};
use super::{
    Etcd, Events, LONG_LEASE, SHORT_LEASE, await_roster, calls_on, is_ready, put_on, serve,
};
use crate::harness::{Member, Node, eventually, rtp};
use crate::recovery::patient;

pub(super) fn emergency() -> Value {
    patient(json!({ "service": "mcvideo", "type": "emergency" }))
}

pub(super) fn members(node: &Node, call: &str) -> Value {
    node.request("GET", &format!("/v1/calls/{call}"), "").json["members"].clone()
}

#[track_caller]
fn transmit(node: &Node, camera: &Member) -> u32 {
    let view = node.ok("PUT", &format!("{}/transmission", camera.path), &json!({}));
    view["ssrcs"]["video"].as_u64().unwrap() as u32
}

#[track_caller]
fn assert_sees(viewer: &Member, camera: &Member, ssrc: u32) {
    camera.send_video(&rtp(ssrc, 1));
    assert_eq!(viewer.next_video(), rtp(ssrc, 1));
}

/// Does as signalling would with the offer that a member now has.
fn take_offer(node: &Node, member: &mut Member, moved: &Value) {
    if let Some(offer) = moved["offers"][member.path.rsplit('/').next().unwrap()].as_str() {
        offer.clone_into(&mut member.node_sdp);
        node.ok("PUT", &member.path, &json!({ "answer": member.sdp() }));
    }
}

fn any_node_serves_an_emergency(fail: fn(&mut Etcd), mend: fn(&mut Etcd)) {
    let Some(mut etcd) = Etcd::start() else { return };
    let nodes = etcd.nodes::<3>(LONG_LEASE);
    let [owner, second, third] = &nodes;
    for call in ["fire", "drill"] {
        assert_eq!(put_on(owner, call, &patient(json!({ "service": "mcvideo" }))), 201);
    }
    let [talker, leaver] = ["talker", "leaver"].map(|id| Member::plain().join(owner, "fire", id));
    transmit(owner, &talker);

    fail(&mut etcd);
    let mut times = Vec::new();
    let mut assert_unstored = |node: &Node, method: &str, path: &str, body: Value| {
        let began = Instant::now();
        let reply = node.request(method, path, &body.to_string());
        times.push(began.elapsed());
        assert!(reply.status == 202 && reply.is_unstored, "{method} {path}: {reply:?}");
    };
    assert_unstored(second, "PUT", "/v1/calls/mayday", emergency());
    assert_unstored(third, "PUT", "/v1/calls/mayday", emergency());
    assert_unstored(second, "DELETE", &format!("{}/transmission", talker.path), Value::Null);
    assert_unstored(third, "DELETE", &leaver.path, Value::Null);
    assert_unstored(second, "PUT", "/v1/calls/fire", emergency());
    assert_unstored(third, "DELETE", "/v1/calls/drill", Value::Null);
    assert_unstored(second, "DELETE", "/v1/calls/drill", Value::Null);
    println!("{times:.2?}");
    // A busy host may delay any one of them.
    times.sort();
    assert!(times[times.len() / 2] < Duration::from_secs(1), "{times:?}");
    let camera = Member::plain().join(owner, "mayday", "camera");
    let viewer = Member::plain().join(third, "mayday", "viewer");
    assert_sees(&viewer, &camera, transmit(second, &camera));
    assert_eq!(second.request("PUT", "/v1/calls/chat", r#"{"service": "poc"}"#).status, 503);
    assert_eq!(nodes.iter().map(calls_on).sum::<u64>(), 2);

    mend(&mut etcd);
    for node in &nodes {
        eventually("it has stored everything", || is_ready(node));
    }
    let heir = etcd.node(LONG_LEASE, &[]);
    for mut node in nodes {
        node.signal(Signal::SIGTERM);
        node.wait();
    }
    eventually("they are adopted", || calls_on(&heir) == 2);
    assert_eq!(heir.get("/v1/calls/fire")["type"], "emergency");
    assert_eq!(members(&heir, "fire"), json!(["talker"]));
    assert_eq!(members(&heir, "mayday"), json!(["camera", "viewer"]));
    assert_eq!(heir.request("GET", "/v1/calls/drill", "").status, 404);
}

#[test]
fn any_node_serves_an_emergency_while_etcd_is_down() {
    any_node_serves_an_emergency(Etcd::kill, Etcd::resume);
}

#[test]
fn any_node_serves_an_emergency_while_etcd_hangs() {
    any_node_serves_an_emergency(|etcd| etcd.hang(), |etcd| etcd.thaw());
}

#[test]
fn a_call_that_two_nodes_made_becomes_one_with_all_its_members() {
    let Some(mut etcd) = Etcd::start() else { return };
    let nodes = etcd.nodes::<2>(LONG_LEASE);
    let mut events = Events::follow(&nodes[0], None);
    etcd.kill();
    assert_eq!(put_on(&nodes[0], "mayday", &emergency()), 202);
    let mut camera = Member::plain().join(&nodes[0], "mayday", "camera");
    // So the second cannot find that the first has the call.
    nodes[0].signal(Signal::SIGSTOP);
    assert_eq!(nodes[1].request("PUT", "/v1/calls/mayday", &emergency().to_string()).status, 202);
    let mut viewer = Member::plain().join(&nodes[1], "mayday", "viewer");
    nodes[0].signal(Signal::SIGCONT);
    assert_eq!(nodes.each_ref().map(calls_on), [1, 1]);

    etcd.resume();
    let (_, moved) = events.find("call_moved");
    assert_eq!(nodes.iter().map(calls_on).sum::<u64>(), 1);
    assert_eq!(members(&nodes[0], "mayday"), json!(["camera", "viewer"]));
    [&mut camera, &mut viewer].into_iter().for_each(|it| take_offer(&nodes[1], it, &moved));
    assert_sees(&viewer, &camera, transmit(&nodes[0], &camera));
    eventually("nothing is left waiting", || etcd.keys("missed/").is_empty());
}

#[test]
fn a_removal_on_either_side_of_a_cut_stands() {
    with_a_cut(|etcd, cut| {
        let island = Node::start_command(&mut serve(&etcd.urls[1], SHORT_LEASE));
        for call in ["fire", "flood"] {
            island.put_call(call, emergency());
        }
        let heir = etcd.node(LONG_LEASE, &[]);
        await_roster(&[&island, &heir]);

        cut(true);
        eventually("they are adopted", || calls_on(&heir) == 2);
        heir.delete(&Member::plain().join(&island, "fire", "leaver").path);
        Member::plain().join(&island, "fire", "medic");
        // This changes nothing in the island's copy.
        island.delete(&Member::plain().join(&heir, "flood", "leaver").path);

        cut(false);
        eventually("the owner has it all", || {
            members(&heir, "fire") == json!(["medic"]) && members(&heir, "flood") == json!([])
        });
    });
}

#[test]
fn a_join_that_was_refused_because_etcds_answer_was_lost_is_taken_back() {
    with_a_cut_of(&["sport"], |etcd, cut| {
        let island = Node::start_command(&mut serve(&etcd.urls[1], SHORT_LEASE));
        island.put_call("fire", patient(json!({ "service": "mcvideo" })));
        let heir = etcd.node(LONG_LEASE, &[]);
        await_roster(&[&island, &heir]);

        cut(true);
        let body = json!({ "user": "sip:medic@fire.example", "offer": Member::plain().sdp() });
        let reply = island.request("PUT", "/v1/calls/fire/members/medic", &body.to_string());
        assert_eq!(reply.status, 503);
        eventually("it is adopted", || calls_on(&heir) == 1);
        // The write gets through only on a connection that was idle at the cut, as one mostly is.
        println!("adopted with {}", members(&heir, "fire"));

        cut(false);
        eventually("it is taken back", || members(&heir, "fire") == json!([]));
    });
}

#[test]
fn what_a_node_acknowledged_while_cut_off_reaches_the_calls_new_owner() {
    with_a_cut(|etcd, cut| {
        let island = Node::start_command(&mut serve(&etcd.urls[1], SHORT_LEASE));
        for call in ["fire", "drill"] {
            island.put_call(call, emergency());
        }
        let [_, leaver] = ["camera", "leaver"].map(|id| Member::plain().join(&island, "fire", id));
        let heir = etcd.node(LONG_LEASE, &[]);
        await_roster(&[&island, &heir]);

        cut(true);
        eventually("they are adopted", || calls_on(&heir) == 2);
        Member::plain().join(&island, "fire", "medic");
        island.delete(&leaver.path);
        island.delete("/v1/calls/drill");
        // The others find a call that only the island knows of.
        assert_eq!(put_on(&island, "mayday", &emergency()), 202);
        Member::plain().join(&heir, "mayday", "camera");

        cut(false);
        eventually("the owner has it all", || {
            members(&heir, "fire") == json!(["camera", "medic"]) && calls_on(&heir) == 1
        });
        eventually("it has stored the rest", || is_ready(&island));
        assert_eq!(calls_on(&island), 1);
        assert_eq!(etcd.keys("calls/mayday/members/"), ["calls/mayday/members/camera"]);
    });
}
