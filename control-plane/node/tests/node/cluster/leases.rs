//! Nodes that lose their leases, and live.

use mcdist_testkit::{Namespace, need_namespaces, need_tools};
use nix::sys::signal::Signal;
use serde_json::json;

use super::{
    Etcd, Events, LONG_LEASE, SHORT_LEASE, assert_no_call_has_moved, await_roster, calls_on,
    is_ready, put_on, serve,
};
use crate::harness::{Node, eventually};

const LAPSE: &str = "the lease has run out, so other nodes may have adopted our calls";

/// Before 3.4.31 and 3.5.13, that is what a leader does when it wakes from a stall.
#[test]
fn no_call_moves_when_etcd_ends_every_lease() {
    let Some(etcd) = Etcd::start().filter(|_| need_tools(&["etcdctl"])) else { return };
    let nodes = etcd.nodes::<3>(LONG_LEASE);
    for (number, node) in nodes.iter().enumerate() {
        assert_eq!(put_on(node, &number.to_string(), &json!({ "service": "mcptt" })), 201);
    }
    for lease in etcd.control("lease list").lines().skip(1) {
        etcd.control(&format!("lease revoke {lease}"));
    }
    for node in &nodes {
        eventually("it has noticed", || !node.logged(LAPSE).is_empty());
        node.put_call("0", json!({ "service": "mcptt", "max_transmitters": 2 }));
    }
    await_roster(&nodes.each_ref());
    assert_no_call_has_moved(&nodes);
    assert_eq!(nodes.each_ref().map(calls_on), [1; 3]);
}

/// Makes a network in which one of etcd's two ports can be cut off.
pub(super) fn with_a_cut(test: impl FnOnce(&Etcd, &dyn Fn(bool)) + Send) {
    with_a_cut_of(&["dport", "sport"], test);
}

/// It drops what has that port as its `dport`, as its `sport`, or as either.
pub(super) fn with_a_cut_of(ends: &[&str], test: impl FnOnce(&Etcd, &dyn Fn(bool)) + Send) {
    if !need_namespaces() || !need_tools(&["nft"]) {
        return;
    }
    let network = Namespace::create();
    network.enter(|| {
        let Some(etcd) = Etcd::start() else { return };
        let port = etcd.ports.first + 2;
        let rules = ends.iter().map(|end| format!("add rule ip cut in tcp {end} {port} drop"));
        let cut = format!(
            "nft 'add table ip cut; add chain ip cut in {{ type filter hook input priority 0; }}; \
             {}'",
            Vec::from_iter(rules).join("; ")
        );
        test(&etcd, &|is_cut| {
            _ = network.run(if is_cut { &cut } else { "nft delete table ip cut" })
        });
    });
}

#[test]
fn only_its_owner_speaks_for_a_call() {
    with_a_cut(|etcd, cut| {
        let island = Node::start_command(&mut serve(&etcd.urls[1], SHORT_LEASE));
        let mut own_events = Events::follow(&island, None);
        let idle = json!({ "timers": { "inactivity": "1s" } });
        island.put_call("fire", idle);
        let heir = etcd.node(LONG_LEASE, &[]);
        await_roster(&[&island, &heir]);
        let mut live = Events::follow(&heir, None);

        cut(true);
        let (moved_at, _) = live.find_by(|_| calls_on(&heir) == 1);
        // The owner's call is never idle for long enough, and the island's copy is every second.
        heir.put_call("fire", json!({ "timers": { "inactivity": "1h" } }));
        let since = humantime::format_rfc3339_millis(std::time::SystemTime::now()).to_string();
        let is_stale = |event: &serde_json::Value| {
            event["type"] == "inactivity" && event["time"].as_str().unwrap() > since.as_str()
        };
        own_events.find_by(is_stale);

        cut(false);
        eventually("it gives the call up", || calls_on(&island) == 0 && is_ready(&island));
        await_roster(&[&island, &heir]);
        assert_eq!(put_on(&island, "flood", &json!({ "service": "mcptt" })), 201);
        let resumed = [&heir, &island].map(|node| Events::follow(node, Some(&moved_at)));
        for mut events in resumed.into_iter().chain([live]) {
            let (_, first) = events.find_by(|event| is_stale(event) || event["call"] == "flood");
            assert_eq!(first["type"], "call_created");
        }
    });
}

#[test]
fn a_node_that_was_frozen_past_its_lease_stores_nothing_for_the_calls_that_it_has_lost() {
    let Some(etcd) = Etcd::start() else { return };
    let sleeper = etcd.node(SHORT_LEASE, &[]);
    sleeper.put_call("fire", json!({}));
    sleeper.put_call("flood", json!({}));
    let heir = etcd.node(LONG_LEASE, &[]);
    await_roster(&[&sleeper, &heir]);
    sleeper.signal(Signal::SIGSTOP);
    eventually("they are adopted", || calls_on(&heir) == 2);
    heir.delete("/v1/calls/flood");

    sleeper.signal(Signal::SIGCONT);
    eventually("it gives them up", || calls_on(&sleeper) == 0);
    await_roster(&[&sleeper, &heir]);
    assert_eq!(sleeper.request("GET", "/v1/calls/flood", "").status, 404);
    assert_eq!(calls_on(&heir), 1);
}
