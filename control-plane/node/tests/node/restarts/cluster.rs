//! A node of a cluster that comes back under its own name.

use super::*;
use crate::cluster::{Etcd, await_roster, calls_on};

#[test]
fn it_keeps_its_calls_and_loses_nothing_but_a_stop_for_good_hands_them_on() {
    let Some(etcd) = Etcd::start() else { return };
    let (unit, flags) = (Unit::new(), format!("--etcd {} --lease 60s", etcd.urls[0]));
    let mut node = unit.start(&flags);
    let Incident { talker, viewer, ssrc, .. } = Incident::begin(&node, "fire");
    let wall = Member::plain().join_with(&node, "fire", "wall", json!({ "own_ports": true }));
    let other = etcd.node("60s", &[]);
    await_roster(&[&node, &other]);
    for signal in ENDINGS {
        end(node, signal);
        send(&talker, ssrc, 0..50);
        assert!(etcd.control("get --prefix --keys-only /mcdist/nodes/").contains(&unit.api()));
        node = unit.start(&flags);
        [&viewer, &wall].into_iter().for_each(|member| assert_gets(member, ssrc, 0..50));
        assert_eq!([&node, &other].map(calls_on), [1, 0]);
    }
    end(node, Signal::SIGINT);
    eventually("the other has the call", || calls_on(&other) == 1);
}

#[test]
fn with_no_store_of_descriptors_sigterm_hands_them_on_too() {
    let Some(etcd) = Etcd::start() else { return };
    let unit = Unit::with_store_of(0);
    let node = unit.start(&format!("--etcd {} --lease 60s", etcd.urls[0]));
    node.put_call("fire", json!({}));
    let other = etcd.node("60s", &[]);
    await_roster(&[&node, &other]);
    end(node, Signal::SIGTERM);
    eventually("the other has the call", || calls_on(&other) == 1);
}
