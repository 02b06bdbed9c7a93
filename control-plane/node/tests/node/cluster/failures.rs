//! Nodes, links and etcd itself fail.

use mcdist_testkit::need;
use nix::sys::signal::Signal;
use serde_json::json;

use super::leases::with_a_cut;
use super::{Etcd, Events, LONG_LEASE, SHORT_LEASE, await_roster, calls_on, serve};
use crate::harness::{Member, Node, PlayerPorts, eventually};
use crate::recovery::churn::Ledger;
use crate::recovery::{Incident, describe, follow_move};

#[test]
fn a_node_that_is_killed_mid_transmission_has_each_call_adopted_by_exactly_one() {
    let Some(etcd) = Etcd::start() else { return };
    let victim = etcd.node(SHORT_LEASE, &[]);
    let mut incidents = [0, 1].map(|number| Incident::begin(&victim, &number.to_string()));
    // More members than one request to etcd reads or writes.
    let crowd = Member::plain();
    victim.put_call("crowd", json!({}));
    for number in 0..130 {
        let body = json!({ "user": "sip:unit@fire.example", "offer": crowd.sdp() });
        victim.ok("PUT", &format!("/v1/calls/crowd/members/{number}"), &body);
    }
    (0..97).for_each(|number| _ = victim.put_call(&format!("idle-{number}"), json!({})));
    let heirs = [(); 2].map(|()| etcd.node(LONG_LEASE, &[]));
    await_roster(&[&victim, &heirs[0], &heirs[1]]);
    let mut events = Events::follow(&heirs[0], None);
    incidents[0].assert_media_flows(1);

    drop(victim);
    for _ in 0..3 {
        let (_, moved) = events.find("call_moved");
        match moved["call"].as_str().unwrap().parse::<usize>() {
            Ok(number) => follow_move(&heirs[1], &moved, &mut incidents[number]),
            Err(_) => assert_eq!(moved["offers"].as_object().unwrap().len(), 130),
        }
    }
    for incident in &incidents {
        incident.assert_media_flows(2);
        incident.assert_queue_moves_on();
    }
    eventually("all are adopted", || heirs.iter().map(calls_on).sum::<u64>() == 100);
    let adopted = heirs.each_ref().map(|heir| heir.metric("mcdist_calls_adopted_total", ""));
    assert!(adopted[0] + adopted[1] == 100 && !adopted.contains(&0), "{adopted:?}");
}

#[test]
fn kills_under_load_lose_nothing_that_was_acknowledged() {
    let Some(etcd) = Etcd::start() else { return };
    let mut nodes = Vec::from(etcd.nodes::<3>(SHORT_LEASE));
    let mut ledger = Ledger::default();
    for _ in 0..4 {
        let urls: Vec<&str> = nodes.iter().map(|node| node.url.as_str()).collect();
        ledger.churn(&urls, || nodes[0].signal(Signal::SIGKILL));
        nodes.remove(0);
        nodes.push(etcd.node(SHORT_LEASE, &[]));
        await_roster(&nodes.iter().collect::<Vec<&Node>>());
        ledger.check(&nodes[0]);
    }
}

/// Its first attempt may be under way when etcd goes, and the later ones are refused outright.
#[track_caller]
fn assert_changes_are_refused(node: &Node, incident: &Incident) {
    let before = describe(node, "fire");
    let newcomer = json!({ "user": "sip:medic-4@fire.example" }).to_string();
    let changes = [
        ("PUT", "/v1/calls/fire/members/medic-4", newcomer.as_str()),
        ("PUT", &incident.viewer.path, r#"{"privacy": true}"#),
    ];
    for (method, path, body) in changes {
        let reply = node.request(method, path, body);
        assert_eq!((reply.status, reply.retry_after), (503, Some(1)), "{reply:?}");
        assert!(reply.text.contains("etcd") || reply.text.contains("store"), "{reply:?}");
    }
    assert_eq!(describe(node, "fire"), before);
    assert_eq!(node.request("GET", "/readyz", "").status, 503);
}

#[test]
fn calls_carry_on_through_a_restart_of_etcd_and_none_moves() {
    let Some(mut etcd) = Etcd::start() else { return };
    let owner = etcd.node("10s", &[]);
    let incident = Incident::begin(&owner, "fire");
    let others = [(); 2].map(|()| etcd.node("10s", &[]));
    await_roster(&[&owner, &others[0], &others[1]]);

    etcd.kill();
    assert_changes_are_refused(&owner, &incident);
    assert_eq!(owner.request("PUT", "/v1/calls/flood", r#"{"service": "mcptt"}"#).status, 503);
    assert_eq!(describe(&others[0], "fire"), describe(&owner, "fire"));
    assert_eq!(others[0].request("GET", "/v1/calls/flood", "").status, 503);
    incident.assert_media_flows(1);
    incident.assert_queue_moves_on();

    etcd.resume();
    for node in others.iter().chain([&owner]) {
        eventually("it is ready", || node.request("GET", "/readyz", "").status == 200);
    }
    others[1].put_call("flood", json!({}));
    assert_eq!(owner.metric("mcdist_calls_given_up_total", ""), 0);
    // What happened meanwhile has been stored since.
    owner.signal(Signal::SIGTERM);
    eventually("it is adopted", || others.iter().map(calls_on).sum::<u64>() == 2);
    assert_eq!(others[0].get(&incident.waiter.path)["transmission"], "granted");
}

#[test]
fn a_node_that_is_cut_off_carries_on_and_gives_its_calls_up_when_it_returns() {
    with_a_cut(|etcd, cut| {
        let island = Node::start_command(&mut serve(&etcd.urls[1], SHORT_LEASE));
        let mut incident = Incident::begin(&island, "fire");
        [&incident.talker, &incident.waiter].iter().for_each(|it| it.heed_only_its_node());
        let others = [(); 2].map(|()| etcd.node(LONG_LEASE, &[]));
        await_roster(&[&island, &others[0], &others[1]]);
        let mut events = Events::follow(&others[0], None);

        cut(true);
        assert_changes_are_refused(&island, &incident);
        let (_, moved) = events.find("call_moved");
        incident.assert_media_flows(1);
        incident.assert_queue_moves_on();

        cut(false);
        eventually("it gives the call up", || calls_on(&island) == 0);
        eventually("it is ready", || island.request("GET", "/readyz", "").status == 200);
        await_roster(&[&island, &others[0], &others[1]]);
        // Neither the refused changes nor the island's grant have reached etcd.
        follow_move(&island, &moved, &mut incident);
        assert_eq!(island.get(&incident.talker.path)["transmission"], "granted");
        incident.assert_media_flows(2);
        assert_eq!(others.iter().map(calls_on).sum::<u64>(), 1);
    });
}

#[test]
fn a_node_that_restarts_within_its_lease_has_its_calls_back_where_they_were() {
    let Some(etcd) = Etcd::start() else { return };
    let ports = PlayerPorts::reserve();
    let (base, api) = (ports.first.to_string(), format!("127.0.0.1:{}", ports.first + 7));
    let start = || etcd.node(LONG_LEASE, &["--base-port", &base, "--api", &api]);
    let node = start();
    let incident = Incident::begin(&node, "fire");
    let other = etcd.node(LONG_LEASE, &[]);
    drop(node);
    let node = start();
    eventually("it has the call", || calls_on(&node) == 1);
    assert_eq!(other.get(&incident.talker.path)["answer"], *incident.talker.node_sdp);
    incident.assert_media_flows(1);
}

#[test]
fn a_call_that_no_node_can_carry_waits_whole_for_one_that_can() {
    if !need("IPv6", std::net::UdpSocket::bind("[::1]:0").is_ok()) {
        return;
    }
    let Some(etcd) = Etcd::start() else { return };
    let first = etcd.node(LONG_LEASE, &[]);
    let mut incident = Incident::begin_at("::1", &first, "fire");
    let unable = etcd.node(LONG_LEASE, &["--bind", "127.0.0.1"]);
    first.signal(Signal::SIGTERM);
    eventually("it has tried", || unable.whole_log().contains("the node has no IPv6 address"));
    assert_eq!(calls_on(&unable), 0);

    let mut events = Events::follow(&unable, None);
    let able = etcd.node(LONG_LEASE, &[]);
    follow_move(&able, &events.find("call_moved").1, &mut incident);
    incident.assert_media_flows(1);
}
