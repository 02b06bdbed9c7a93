//! An address that moves between two hosts.

use mcdist_testkit::{Namespace, need_namespaces};
use nix::sys::signal::Signal;

use super::{Etcd, Events, LONG_LEASE, SHORT_LEASE, await_roster, calls_on, serve};
use crate::harness::{Folder, Node};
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

    /// To be called in the hub.
    pub(super) fn etcd() -> Option<Etcd> {
        Etcd::start_at(&format!("http://{HUB}"), Folder::new(), &[])
    }

    pub(super) fn node(&self, host: usize, etcd: &Etcd, lease: &str) -> Node {
        let mut command = serve(&etcd.urls[0], lease);
        command.args(["--floating", "--bind", "0.0.0.0", "--advertise", "10.9.0.1"]);
        command.args(["--base-port", "20000", "--api-no-token", "--api"]);
        self.hosts[host - 1].enter(|| Node::start_command(command.arg(format!("10.0.{host}.2:80"))))
    }
}

#[test]
fn a_standby_with_the_floating_address_takes_over_without_signalling() {
    if !need_namespaces() {
        return;
    }
    let pair = Pair::new();
    pair.hub.enter(|| {
        let Some(etcd) = Pair::etcd() else { return };
        let (active, standby) = (pair.node(1, &etcd, SHORT_LEASE), pair.node(2, &etcd, LONG_LEASE));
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
        incident.assert_media_flows(1);
        incident.assert_queue_moves_on();
    });
}
