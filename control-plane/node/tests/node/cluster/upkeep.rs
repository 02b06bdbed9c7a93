//! etcd runs out of room, or is restored from a snapshot.

use mcdist_testkit::need_tools;
use nix::sys::signal::Signal;
use serde_json::json;

use super::outages::{emergency, members};
use super::{Etcd, LONG_LEASE, SHORT_LEASE, await_roster, calls_on, is_ready, put_on};
use crate::harness::{Folder, Member, Node, eventually};
use crate::recovery::Incident;

#[test]
fn over_its_quota_etcd_still_takes_deletions_and_emergencies_are_served() {
    let quota = ["--quota-backend-bytes=1500000"];
    let etcd = Etcd::start_at("http://127.0.0.1", Folder::in_memory(), &quota);
    let Some(etcd) = etcd.filter(|_| need_tools(&["etcdctl"])) else { return };
    let nodes = etcd.nodes::<2>(LONG_LEASE);
    assert_eq!(put_on(&nodes[0], "drill", &json!({ "service": "mcvideo" })), 201);
    Member::plain().join(&nodes[0], "drill", "camera");
    eventually("etcd is full", || !etcd.put("ballast", &"x".repeat(200_000)));

    let refusal = nodes[1].request("PUT", "/v1/calls/chat", r#"{"service": "poc"}"#);
    assert!(refusal.status == 503 && refusal.text.contains("quota"), "{refusal:?}");
    nodes[1].delete("/v1/calls/drill");
    eventually("its records go", || {
        etcd.keys("calls/").is_empty() && etcd.keys("owners/").is_empty()
    });
    // etcd answers that there is no such call, and yet it is made only once.
    assert_eq!(nodes.each_ref().map(|node| put_on(node, "mayday", &emergency())), [202; 2]);
    Member::plain().join(&nodes[1], "mayday", "camera");
    assert_eq!(nodes.each_ref().map(calls_on), [1, 0]);
    assert!(!is_ready(&nodes[0]));

    etcd.make_room();
    eventually("they are ready", || nodes.iter().all(is_ready));
    assert_eq!(etcd.keys("calls/mayday/members/"), ["calls/mayday/members/camera"]);
    nodes[1].put_call("chat", json!({}));
}

/// Stops the nodes, and shows what one that is new then has.
fn succeed(etcd: &Etcd, nodes: Vec<Node>, calls: u64) -> Node {
    for mut node in nodes {
        node.signal(Signal::SIGTERM);
        assert!(node.wait().success());
    }
    let heir = etcd.node(LONG_LEASE, &[]);
    eventually("they are adopted", || calls_on(&heir) == calls);
    heir
}

#[test]
fn when_etcd_is_restored_from_a_snapshot_the_nodes_store_what_came_later() {
    let Some(mut etcd) = Etcd::start().filter(|_| need_tools(&["etcdctl"])) else { return };
    let mut former = etcd.node(SHORT_LEASE, &[]);
    former.put_call("moved", json!({}));
    let old = etcd.node(LONG_LEASE, &[]);
    await_roster(&[&former, &old]);
    for call in ["changed", "ended"] {
        assert_eq!(put_on(&old, call, &json!({ "service": "mcvideo" })), 201);
    }
    let [_, leaver] = ["stayer", "leaver"].map(|id| Member::plain().join(&old, "changed", id));
    etcd.control("snapshot save snapshot");

    former.signal(Signal::SIGTERM);
    former.wait();
    Member::plain().join(&old, "moved", "late");
    Member::plain().join(&old, "changed", "late");
    old.delete(&leaver.path);
    old.delete("/v1/calls/ended");
    let incident = Incident::begin(&old, "fire");
    let young = etcd.node(LONG_LEASE, &[]);
    await_roster(&[&old, &young]);
    // More members than one write holds.
    assert_eq!(put_on(&young, "crowd", &json!({ "service": "mcvideo" })), 201);
    let body = json!({ "user": "sip:unit@fire.example", "offer": leaver.sdp() });
    (0..70).for_each(|it| _ = young.ok("PUT", &format!("/v1/calls/crowd/members/{it}"), &body));
    let stored = |etcd: &Etcd| ["calls/", "owners/", "held/"].map(|start| etcd.keys(start));
    let before = stored(&etcd);

    etcd.kill();
    std::fs::remove_dir_all(etcd.folder.path().join("default.etcd")).unwrap();
    let peer = &etcd.peer_url;
    etcd.control(&format!(
        "snapshot restore snapshot --initial-cluster default={peer} --initial-advertise-peer-urls {peer}"
    ));
    etcd.resume();
    eventually("etcd has it all again", || stored(&etcd) == before);
    await_roster(&[&old, &young]);
    eventually("they are ready", || is_ready(&old) && is_ready(&young));
    assert_eq!([&old, &young].map(calls_on), [3, 1]);
    incident.assert_media_flows(1);

    let heir = succeed(&etcd, vec![old, young], 4);
    assert_eq!(members(&heir, "changed"), json!(["late", "stayer"]));
    assert_eq!(members(&heir, "moved"), json!(["late"]));
    assert_eq!(heir.get(&incident.talker.path)["transmission"], "granted");
}

#[test]
fn an_etcd_that_starts_empty_is_filled_again() {
    let Some(mut etcd) = Etcd::start().filter(|_| need_tools(&["etcdctl"])) else { return };
    let node = etcd.node(LONG_LEASE, &[]);
    let incident = Incident::begin(&node, "fire");
    let before = etcd.keys("");

    etcd.kill();
    std::fs::remove_dir_all(etcd.folder.path().join("default.etcd")).unwrap();
    etcd.resume();
    eventually("etcd has it all again", || etcd.keys("") == before);
    incident.assert_media_flows(1);
    assert_eq!(succeed(&etcd, vec![node], 1).get(&incident.waiter.path)["transmission"], "queued");
}
