//! Requests about a call that no node has at the moment, or whose node is not heard.

use mcdist_testkit::{need, need_tools};
use nix::sys::signal::Signal;
use serde_json::json;

use super::leases::with_a_cut;
use super::outages::{emergency, members};
use super::tap::Tap;
use super::{Etcd, LONG_LEASE, SHORT_LEASE, await_roster, calls_on, is_ready, put_on, serve};
use crate::harness::{Folder, Member, Node, PlayerPorts, eventually};
use crate::recovery::Incident;

fn status(node: &Node, method: &str, path: &str) -> u16 {
    node.request(method, path, "").status
}

fn put_emergency(node: &Node, call: &str) -> u16 {
    node.request("PUT", &format!("/v1/calls/{call}"), &emergency().to_string()).status
}

fn listed(node: &Node) -> usize {
    node.get("/v1/cluster")["nodes"].as_array().unwrap().len()
}

#[test]
fn without_etcd_no_deletion_is_confirmed_for_a_call_that_is_between_nodes() {
    if !need("IPv6", std::net::UdpSocket::bind("[::1]:0").is_ok()) {
        return;
    }
    let Some(mut etcd) = Etcd::start() else { return };
    let mut first = etcd.node(LONG_LEASE, &[]);
    let incident = Incident::begin_at("::1", &first, "fire");
    first.signal(Signal::SIGTERM);
    first.wait();
    let unable = etcd.node(LONG_LEASE, &["--bind", "127.0.0.1"]);
    eventually("it has tried", || unable.whole_log().contains("the node has no IPv6 address"));

    etcd.kill();
    for path in [&incident.viewer.path, "/v1/calls/fire"] {
        let reply = unable.request("DELETE", path, "");
        assert!(reply.status == 503 && !reply.text.contains("unknown"), "{reply:?}");
    }
    assert_eq!(put_emergency(&unable, "mayday"), 202);

    etcd.resume();
    let able = etcd.node(LONG_LEASE, &[]);
    eventually("it is adopted", || calls_on(&able) == 1);
    assert_eq!(status(&able, "GET", &incident.viewer.path), 200);
}

#[test]
fn a_node_that_has_yet_to_store_a_deletion_answers_for_the_id() {
    with_a_cut(|etcd, cut| {
        let island = Node::start_command(&mut serve(&etcd.urls[1], LONG_LEASE));
        for call in ["fire", "drill"] {
            island.put_call(call, json!({}));
            Member::plain().join(&island, call, "leaver");
        }
        let other = etcd.node(LONG_LEASE, &[]);
        await_roster(&[&island, &other]);

        cut(true);
        for (node, call) in [(&other, "fire"), (&island, "drill")] {
            let path = format!("/v1/calls/{call}");
            assert_eq!(status(&island, "DELETE", &path), 202);
            assert_eq!(status(node, "DELETE", &path), 202);
            assert_eq!(status(node, "DELETE", &format!("{path}/members/leaver")), 202);
            assert_eq!(status(&other, "GET", &path), 404);
            assert_eq!(put_emergency(node, call), 202);
            Member::plain().join(&other, call, "medic");
        }

        cut(false);
        let stored = ["calls/drill/members/medic", "calls/fire/members/medic"];
        eventually("only the new calls are stored", || {
            etcd.keys("calls/").iter().filter(|key| key.contains("/members/")).eq(stored)
        });
        assert_eq!([&island, &other].map(calls_on), [2, 0]);
    });
}

#[test]
fn over_the_quota_a_dead_nodes_calls_can_be_deleted_or_made_again_as_emergencies() {
    let quota = ["--quota-backend-bytes=1500000"];
    let etcd = Etcd::start_at("http://127.0.0.1", Folder::in_memory(), &quota);
    let Some(etcd) = etcd.filter(|_| need_tools(&["etcdctl"])) else { return };
    let victim = etcd.node(SHORT_LEASE, &[]);
    let nodes = [(); 2].map(|()| etcd.node(LONG_LEASE, &[]));
    await_roster(&[&victim, &nodes[0], &nodes[1]]);
    for call in ["drill", "fire", "hoax"] {
        assert_eq!(put_on(&victim, call, &json!({ "service": "mcvideo" })), 201);
        Member::plain().join(&victim, call, "camera");
    }
    let leaver = Member::plain().join(&victim, "fire", "leaver");
    eventually("etcd is full", || !etcd.put("ballast", &"x".repeat(200_000)));
    drop(victim);
    await_roster(&nodes.each_ref());

    let refusal = nodes[0].request("DELETE", "/v1/calls/drill/members/camera", "");
    assert!(refusal.status == 503 && refusal.text.contains("quota"), "{refusal:?}");
    assert_eq!(status(&nodes[0], "DELETE", "/v1/calls/drill"), 204);
    assert_eq!(etcd.keys("calls/drill/"), [""; 0]);
    for call in ["fire", "hoax"] {
        assert_eq!(put_on(&nodes[0], call, &emergency()), 202);
        assert_eq!(put_emergency(&nodes[1], call), 202);
        Member::plain().join(&nodes[1], call, "medic");
    }
    assert_eq!(nodes.each_ref().map(calls_on), [2, 0]);
    assert_eq!(status(&nodes[1], "DELETE", &leaver.path), 202);
    assert_eq!(status(&nodes[0], "DELETE", "/v1/calls/hoax"), 202);
    eventually("the dead node's goes too", || etcd.keys("owners/") == ["owners/fire"]);
    assert_eq!(etcd.keys("held/").len(), 1);

    etcd.make_room();
    eventually("they are ready", || nodes.iter().all(is_ready));
    eventually("the two are one", || members(&nodes[1], "fire") == json!(["camera", "medic"]));
    assert_eq!(nodes[1].get("/v1/calls/fire")["type"], "emergency");
    assert_eq!(nodes.iter().map(calls_on).sum::<u64>(), 1);
}

#[test]
fn a_refusal_says_so_if_the_owner_may_have_made_the_change() {
    let Some(etcd) = Etcd::start() else { return };
    let ports = PlayerPorts::reserve();
    let api = format!("127.0.0.1:{}", ports.first + 7);
    let tap = Tap::before_url(&api);
    let owner = etcd.node(LONG_LEASE, &["--api", &api, "--node-url", &tap.url]);
    owner.put_call("fire", json!({}));
    let other = etcd.node(LONG_LEASE, &[]);
    eventually("it knows the owner", || listed(&other) == 2);

    tap.silence("PUT /v1/calls/fire");
    let settings = json!({ "service": "mcvideo", "max_transmitters": 3 }).to_string();
    let reply = other.request("PUT", "/v1/calls/fire", &settings);
    assert_eq!((reply.status, reply.retry_after), (503, Some(1)), "{reply:?}");
    assert!(reply.text.contains("the outcome is unknown"), "{reply:?}");
    assert!(etcd.control("get /mcdist/calls/fire/call").contains(r#""max_transmitters":3"#));
    tap.mend();
    assert_eq!(other.request("PUT", "/v1/calls/fire", &settings).status, 200);
}
