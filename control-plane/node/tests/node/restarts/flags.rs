//! A next run with other flags.

use std::net::{TcpListener, UdpSocket};

use super::*;

#[track_caller]
fn await_vacancy(ports: Range<u16>) {
    for port in ports {
        eventually("the port is free", || UdpSocket::bind(("127.0.0.1", port)).is_ok());
    }
}

#[test]
fn a_shard_that_goes_takes_its_sockets_out_of_the_store_and_the_others_lose_nothing() {
    let (unit, cpu) = (Unit::new(), &cpus()[0]);
    let (first, two_shards) = (unit.ports.first, format!("--cpus {cpu},{cpu}"));
    let mut node = unit.start("");
    let Incident { talker, viewer, ssrc, .. } = Incident::begin(&node, "fire");
    let for_one_shard = unit.store.names();
    for flags in [&two_shards, "--buffers 8 --max-packet 1KiB"] {
        end(node, Signal::SIGKILL);
        send(&talker, ssrc, 0..20);
        node = unit.start(flags);
        assert_gets(&viewer, ssrc, 0..20);
        let has_second_shard = unit.store.names().contains(&format!("udp-127.0.0.1-{}", first + 6));
        assert_eq!(has_second_shard, flags == two_shards);
    }
    assert_eq!(unit.store.names(), for_one_shard);
    await_vacancy(first + 6..first + 10);
}

#[test]
fn a_start_that_is_refused_leaves_the_packets_for_the_next() {
    let unit = Unit::new();
    let node = unit.start("");
    let Incident { talker, viewer, ssrc, .. } = Incident::begin(&node, "fire");
    end(node, Signal::SIGTERM);
    send(&talker, ssrc, 0..20);
    let slip = format!("--base-port {}", unit.ports.first + 2);
    let refusal = unit.command(&slip).output().unwrap();
    assert!(String::from_utf8_lossy(&refusal.stderr).contains("--move-calls"), "{refusal:?}");
    let _node = unit.start("");
    assert_gets(&viewer, ssrc, 0..20);
}

#[test]
fn other_ports_take_the_place_of_the_old() {
    let unit = Unit::new();
    let (first, node) = (unit.ports.first, unit.start(""));
    let count = unit.store.names().len();
    end(node, Signal::SIGKILL);
    // The control port is now one that a shard had.
    let node = unit.start(&format!("--base-port {} --api 127.0.0.1:{}", first + 2, first + 30));
    Incident::begin(&node, "fire").assert_media_flows(1);
    assert_eq!(unit.store.names().len(), count);
    await_vacancy(first..first + 1);
    for port in [first + 1, first + 31] {
        eventually("the listener is closed", || TcpListener::bind(("127.0.0.1", port)).is_ok());
    }
}

#[test]
fn a_wildcard_and_an_address_make_way_for_each_other() {
    if !mcdist_testkit::need_namespaces() {
        return;
    }
    mcdist_testkit::Namespace::create().enter(|| {
        let unit = Unit::new();
        let mut node = unit.start("");
        let incident = Incident::begin(&node, "fire");
        let wall = Member::plain().join_with(&node, "fire", "wall", json!({ "own_ports": true }));
        let api = format!("--api 0.0.0.0:{} --api-no-token", unit.ports.first + 31);
        for flags in [&format!("--bind 0.0.0.0 --advertise 127.0.0.1 {api}"), ""] {
            end(node, Signal::SIGKILL);
            node = unit.start(flags);
            incident.assert_media_flows(1);
            assert_gets(&wall, incident.ssrc, 1..2);
            let names = unit.store.names();
            assert_eq!(names.iter().any(|name| name.contains("127.0.0.1")), flags.is_empty());
        }
    });
}

#[test]
fn turning_it_off_empties_the_store() {
    let unit = Unit::new();
    let node = unit.start("");
    let incident = Incident::begin(&node, "fire");
    let wall = Member::plain().join_with(&node, "fire", "wall", json!({ "own_ports": true }));
    end(node, Signal::SIGTERM);
    let _node = unit.start("--keep-sockets off");
    incident.assert_media_flows(1);
    assert_gets(&wall, incident.ssrc, 1..2);
    assert_eq!(unit.store.names(), [""; 0]);
}
