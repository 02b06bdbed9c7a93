//! A cluster in good health.

use std::collections::BTreeSet;
use std::io::Read;

use serde_json::json;

use super::{Etcd, Events, LONG_LEASE, await_roster, calls_on};
use crate::access::connect;
use crate::harness::{Node, eventually};
use crate::recovery::churn::Ledger;
use crate::recovery::{Incident, describe, follow_move};

const CALL: &str = r#"{"service": "mcvideo"}"#;

/// The whole reply to a `PUT` with a header of our choice.
fn put_with(node: &Node, call: &str, header: &str) -> String {
    let head = format!("Connection: close\r\nContent-Length: {}\r\n{header}", CALL.len());
    let mut reply = String::new();
    let mut stream =
        connect(node, &format!("PUT /v1/calls/{call} HTTP/1.1\r\n{head}\r\n\r\n{CALL}"));
    stream.read_to_string(&mut reply).unwrap();
    reply
}

#[test]
fn any_node_serves_any_call_and_new_ones_go_to_the_least_loaded() {
    let Some(etcd) = Etcd::start() else { return };
    let busy = etcd.node(LONG_LEASE, &[]);
    let incident = Incident::begin(&busy, "sip:fire@example");
    (1..=8).for_each(|number| _ = busy.put_call(&format!("old-{number}"), json!({})));
    let [one, other] = [(); 2].map(|()| etcd.node(LONG_LEASE, &[]));
    await_roster(&[&busy, &one, &other]);
    eventually("its load is known", || one.get("/v1/cluster").to_string().contains(r#""calls":9"#));
    (1..=6).for_each(|number| _ = one.put_call(&format!("new-{number}"), json!({})));
    assert_eq!(calls_on(&busy), 9);
    assert!(calls_on(&one) >= 2 && calls_on(&other) >= 2);

    assert_eq!(describe(&other, "sip%3Afire%40example"), describe(&busy, "sip:fire@example"));
    other.delete(&format!("{}/transmission", incident.waiter.path));
    assert_eq!(one.get("/v1/calls/sip:fire@example")["queue"], json!([]));
    let status = |method, path, body| other.request(method, path, body).status;
    assert_eq!(status("PUT", "/v1/calls/old-1", CALL), 200);
    assert_eq!(status("PUT", "/v1/calls/old-1/members/nameless", "{}"), 422);
    assert_eq!(status("PUT", "/v1/calls/none/members/nameless", "{}"), 404);
    assert_eq!(
        [status("DELETE", "/v1/calls/old-1", ""), status("GET", "/v1/calls/old-1", "")],
        [204, 404]
    );

    let (mut listed, mut path) = (Vec::new(), Some("/v1/calls?limit=4".to_owned()));
    while let Some(page) = path.map(|path| other.get(&path)) {
        listed.extend(page["calls"].as_array().unwrap().clone());
        path = page["next"].as_str().map(|next| format!("/v1/calls?limit=4&after={next}"));
    }
    assert!(listed.is_sorted_by(|one, next| one["call"].as_str() < next["call"].as_str()));
    assert_eq!(listed.len(), 14);
    assert_eq!(listed.iter().filter(|call| call["node"] == *busy.url).count(), 8);

    let pinned = put_with(&one, "pinned", &format!("Mcdist-Node: {}", busy.url));
    assert!(pinned.contains(" 201 ") && pinned.contains(&format!("mcdist-node: {}", busy.url)));
    assert!(put_with(&one, "lost", "Mcdist-Node: http://127.0.0.1:1").contains(" 409 "));
    // What another node has passed on goes no further.
    assert!(put_with(&one, "pinned", "Mcdist-Forwarded: owner").contains(" 421 "));
}

#[test]
fn a_call_that_is_set_up_on_every_node_at_once_exists_once() {
    let Some(etcd) = Etcd::start() else { return };
    let nodes = etcd.nodes::<3>(LONG_LEASE);
    for call in (0..20).map(|number| format!("call-{number}")) {
        let put = |node: &Node| put_with(node, &call, &format!("Mcdist-Node: {}", node.url));
        let mut statuses = std::thread::scope(|scope| {
            let threads = nodes.each_ref().map(|node| scope.spawn(move || put(node)));
            threads.map(|thread| thread.join().unwrap()[9..12].to_owned())
        });
        statuses.sort();
        assert_eq!(statuses, ["200", "200", "201"]);
    }
    assert_eq!(nodes.iter().map(calls_on).sum::<u64>(), 20);
}

#[test]
fn events_cover_the_cluster_and_resume_at_any_node() {
    let Some(etcd) = Etcd::start() else { return };
    let [first, second] = etcd.nodes(LONG_LEASE);
    first.put_call("before", json!({}));
    let mut events = Events::follow(&first, None);
    let late = etcd.node(LONG_LEASE, &[]);
    let nodes = [&first, &second, &late];
    await_roster(&nodes);
    let mut last_id = None;
    for round in ["heard", "missed"] {
        let wanted: BTreeSet<String> = (0..3).map(|number| format!("{round}-{number}")).collect();
        for (call, node) in wanted.iter().zip(nodes) {
            assert!(
                put_with(&first, call, &format!("Mcdist-Node: {}", node.url)).contains(" 201 ")
            );
        }
        if last_id.is_some() {
            events = Events::follow(&late, last_id.as_deref());
        }
        let read = [(); 3].map(|()| events.find("call_created"));
        assert_eq!(
            BTreeSet::from(read.each_ref().map(|it| it.1["call"].as_str().unwrap().to_owned())),
            wanted
        );
        last_id = Some(read[2].0.clone());
    }
}

#[test]
fn nodes_are_drained_and_replaced_one_by_one_and_no_request_fails() {
    let Some(etcd) = Etcd::start() else { return };
    let first = etcd.node(LONG_LEASE, &[]);
    let mut incident = Incident::begin(&first, "fire");
    let mut nodes = vec![first, etcd.node(LONG_LEASE, &[]), etcd.node(LONG_LEASE, &[])];
    let mut ledger = Ledger::default();
    for round in 0..3 {
        await_roster(&nodes.iter().collect::<Vec<&Node>>());
        let mut old = nodes.remove(0);
        let mut events = Events::follow(&nodes[0], None);
        let has_the_incident =
            old.get("/v1/calls?transmitting=true")["calls"][0]["node"] == *old.url;
        let errors = ledger.churn(&[&nodes[0].url, &nodes[1].url], || {
            old.ok("PUT", "/v1/node/drain", &json!({}));
            assert!(old.wait().success());
        });
        assert_eq!(errors, [""; 0]);
        assert!(has_the_incident || round > 0);
        if has_the_incident {
            let mut moves = std::iter::repeat_with(|| events.find("call_moved").1);
            follow_move(&nodes[1], &moves.find(|it| it["call"] == "fire").unwrap(), &mut incident);
        }
        incident.assert_media_flows(round);
        nodes.push(etcd.node(LONG_LEASE, &[]));
    }
    await_roster(&nodes.iter().collect::<Vec<&Node>>());
    ledger.check(&nodes[2]);
    incident.assert_queue_moves_on();
}
