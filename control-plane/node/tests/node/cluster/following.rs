//! How a node follows etcd, and what that costs.

use std::time::{Duration, Instant};

use mcdist_testkit::need_tools;
use nix::sys::signal::Signal;
use serde_json::json;

use super::tap::Tap;
use super::{Etcd, LONG_LEASE, await_roster, calls_on, put_on, serve};
use crate::harness::{Member, Node, eventually};

const WATCH: &str = "/v3/watch";
const CALLS_TO_ETCD: &str = "grpc_server_started_total{grpc_method=";

fn put_calls(node: &Node, name: &str, count: usize) {
    std::thread::scope(|scope| {
        for first in 0..8 {
            let calls = (first..count).step_by(8).map(move |it| format!("{name}-{it}"));
            let put = |call: String| put_on(node, &call, &json!({ "service": "mcptt" }));
            scope.spawn(move || calls.for_each(|call| assert_eq!(put(call), 201)));
        }
    });
}

#[test]
fn an_idle_node_reads_nothing() {
    let Some(etcd) = Etcd::start() else { return };
    let _node = etcd.node(LONG_LEASE, &[]);
    let count = |method: &str| etcd.metric(&format!("{CALLS_TO_ETCD}\"{method}\""));
    let reads = || count("Range") + count("Txn");
    let mut last = (reads(), Instant::now());
    eventually("a second passes without a read", || {
        std::thread::sleep(Duration::from_millis(200));
        let reads = reads();
        if reads != last.0 {
            last = (reads, Instant::now());
        }
        last.1.elapsed() > Duration::from_secs(1)
    });
}

#[test]
fn a_watch_that_falls_silent_is_replaced_even_if_what_it_missed_is_compacted() {
    let Some(etcd) = Etcd::start().filter(|_| need_tools(&["etcdctl"])) else { return };
    let tap = Tap::before(&etcd);
    let mut deaf = Node::start_command(&mut serve(&tap.url, LONG_LEASE));
    put_calls(&deaf, "fire", 3);

    tap.silence(WATCH);
    let heir = etcd.node(LONG_LEASE, &[]);
    tap.await_silence();
    tap.mend();
    deaf.ok("PUT", "/v1/node/drain", &json!({}));
    eventually("its calls are adopted", || calls_on(&heir) == 3);
    etcd.compact();
    // It exits when it has learned that it has no call left.
    assert!(deaf.wait().success());
}

#[test]
fn a_node_that_comes_or_goes_makes_nobody_read_the_others_calls() {
    const CALLS: usize = 400;
    let Some(etcd) = Etcd::start() else { return };
    let busy = etcd.node(LONG_LEASE, &[]);
    put_calls(&busy, "standing", CALLS);
    let sent = || etcd.metric("etcd_network_client_grpc_sent_bytes_total");
    let before = sent();

    let mut visitor = etcd.node(LONG_LEASE, &[]);
    await_roster(&[&busy, &visitor]);
    put_calls(&visitor, "passing", 2);
    visitor.signal(Signal::SIGTERM);
    assert!(visitor.wait().success());
    eventually("its calls are adopted", || calls_on(&busy) == CALLS as u64 + 2);
    // Each owner's record is over 100 octets.
    assert!(sent() - before < (CALLS * 75) as f64, "{}", sent() - before);
}

#[test]
fn other_calls_are_adopted_and_changed_while_a_large_one_is_being_read() {
    let Some(etcd) = Etcd::start() else { return };
    let owner = etcd.node(LONG_LEASE, &[]);
    let body = json!({ "user": "sip:unit@fire.example", "offer": Member::plain().sdp() });
    owner.put_call("crowd", json!({}));
    (0..40).for_each(|it| _ = owner.ok("PUT", &format!("/v1/calls/crowd/members/{it}"), &body));
    put_calls(&owner, "small", 70);
    let tap = Tap::before(&etcd);
    let heir = Node::start_command(&mut serve(&tap.url, LONG_LEASE));
    await_roster(&[&owner, &heir]);

    // Only the rest of a large call is read in pages of this size.
    tap.silence(r#""limit":"1000""#);
    owner.signal(Signal::SIGTERM);
    tap.await_silence();
    eventually("the small ones are adopted", || calls_on(&heir) == 70);
    heir.ok("PUT", "/v1/calls/small-1/members/late", &body);
    assert_eq!(calls_on(&heir), 70);

    tap.mend();
    eventually("it is read after all", || calls_on(&heir) == 71);
    assert_eq!(heir.get("/v1/calls/crowd")["members"].as_array().unwrap().len(), 40);
}
