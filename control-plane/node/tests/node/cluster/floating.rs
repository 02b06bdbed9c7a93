//! An address that moves between two hosts.

use mcdist_testkit::{Namespace, need_namespaces};
use nix::sys::signal::Signal;
use serde_json::{Value, json};

use super::{Etcd, Events, LONG_LEASE, await_roster, calls_on, serve};
use crate::harness::{Folder, Node, eventually};
use crate::recovery::churn::Ledger;
use crate::recovery::{Incident, describe};

/// Where etcd and the members are.
pub(super) const HUB: &str = "10.0.1.1";

/// Hosts 1 and 2, routed through a hub. The first has the address at first.
pub(super) struct Pair {
    pub hub: Namespace,
    hosts: [Namespace; 2],
}

impl Pair {
    pub(super) fn new() -> Self {
        let hub = Namespace::create();
        let hosts = [1, 2].map(|number| {
            let host = Namespace::create();
            let (near, far) = (format!("10.0.{number}.1/24"), format!("10.0.{number}.2/24"));
            hub.link(&format!("host{number}"), &[&near], &host, &[&far]);
            host.run(&format!("ip route add default via 10.0.{number}.1"));
            host
        });
        hub.run("echo 1 > /proc/sys/net/ipv4/ip_forward");
        let pair = Self { hub, hosts };
        pair.float_to(1);
        pair
    }

    pub(super) fn float_to(&self, host: usize) {
        self.hosts[host - 1].run("ip address add 10.9.0.1/32 dev lo");
        self.hub.run(&format!("ip route replace 10.9.0.1 via 10.0.{host}.2"));
    }

    fn take_from(&self, host: usize) {
        self.hosts[host - 1].run("ip address delete 10.9.0.1/32 dev lo");
    }

    /// To be called in the hub.
    pub(super) fn etcd() -> Option<Etcd> {
        Etcd::start_at(&format!("http://{HUB}"), Folder::in_memory(), &[])
    }

    pub(super) fn node(&self, host: usize, etcd: &Etcd, lease: &str) -> Node {
        let mut command = serve(&etcd.urls[0], lease);
        command.args(["--floating", "--bind", "0.0.0.0", "--advertise", "10.9.0.1"]);
        command.args(["--base-port", "20000", "--api-no-token", "--api"]);
        self.hosts[host - 1].enter(|| Node::start_command(command.arg(format!("10.0.{host}.2:80"))))
    }
}

fn with_a_pair(test: impl FnOnce(&Pair, &Etcd) + Send) {
    if need_namespaces() {
        let pair = Pair::new();
        pair.hub.enter(|| Pair::etcd().map(|etcd| test(&pair, &etcd)));
    }
}

fn role_of(node: &Node, seen_from: &Node) -> Value {
    let roster = seen_from.get("/v1/cluster");
    let listed = roster["nodes"].as_array().unwrap().iter().find(|it| it["url"] == *node.url);
    listed.unwrap()["role"].clone()
}

#[test]
fn a_standby_that_gains_the_address_waits_for_neither_the_lease_nor_signalling() {
    with_a_pair(|pair, etcd| {
        let (active, standby) = (pair.node(1, etcd, LONG_LEASE), pair.node(2, etcd, LONG_LEASE));
        await_roster(&[&active, &standby]);
        let incident = Incident::begin_at(HUB, &standby, "fire");
        assert_eq!([&active, &standby].map(calls_on), [1, 0]);
        let bystander = etcd.node(LONG_LEASE, &["--bind", HUB]);
        await_roster(&[&active, &standby, &bystander]);
        let before = describe(&bystander, "fire");
        let mut events = Events::follow(&bystander, None);

        active.signal(Signal::SIGKILL);
        pair.float_to(2);
        assert_eq!(events.find("call_restored").1["call"], "fire");
        assert_eq!((describe(&bystander, "fire"), calls_on(&standby)), (before, 1));
        assert_eq!(role_of(&active, &bystander), "standby", "its lease has not ended");
        incident.assert_media_flows(1);
        incident.assert_queue_moves_on();
    });
}

#[test]
fn a_node_that_still_has_the_address_is_fenced_off_until_the_other_loses_it() {
    with_a_pair(|pair, etcd| {
        let (first, second) = (pair.node(1, etcd, LONG_LEASE), pair.node(2, etcd, LONG_LEASE));
        await_roster(&[&first, &second]);
        let incident = Incident::begin_at(HUB, &first, "fire");

        first.signal(Signal::SIGSTOP);
        pair.float_to(2);
        eventually("the second has the call", || calls_on(&second) == 1);
        // It is counted before its routes are live. A reply waits for them.
        describe(&second, "fire");
        incident.assert_media_flows(1);
        first.signal(Signal::SIGCONT);
        eventually("the first gives it up", || calls_on(&first) == 0);
        first.put_call("flood", json!({}));
        assert_eq!([&first, &second].map(calls_on), [0, 2]);
        assert_eq!([role_of(&first, &first), role_of(&second, &first)], ["standby", "serving"]);

        pair.take_from(2);
        pair.hub.run("ip route replace 10.9.0.1 via 10.0.1.2");
        eventually("they are back", || [&first, &second].map(calls_on) == [2, 0]);
        describe(&first, "fire");
        incident.assert_media_flows(2);
        incident.assert_queue_moves_on();
    });
}

#[test]
fn an_address_that_moves_to_and_fro_under_load_fails_no_request_and_loses_nothing() {
    with_a_pair(|pair, etcd| {
        let nodes = [1, 2].map(|host| pair.node(host, etcd, LONG_LEASE));
        await_roster(&nodes.each_ref());
        let mut ledger = Ledger::default();
        for (from, to) in [(1, 2), (2, 1), (1, 2)] {
            let errors = ledger.churn_at(HUB, &[&nodes[0].url, &nodes[1].url], || {
                pair.float_to(to);
                pair.take_from(from);
                eventually("the calls have moved", || calls_on(&nodes[from - 1]) == 0);
            });
            assert_eq!(errors, [""; 0]);
        }
        ledger.check(&nodes[0]);
        eventually("no bar is left", || etcd.keys("bars/").is_empty());
    });
}
