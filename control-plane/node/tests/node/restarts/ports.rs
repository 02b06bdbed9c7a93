//! The ports of members and links, which come and go.

use std::net::UdpSocket;

use super::*;
use crate::links::{link, merge};

/// Plain members, which join side by side so that they share commits.
pub(super) fn join_all(
    node: &Node,
    members: Vec<Member>,
    options: &serde_json::Value,
) -> Vec<Member> {
    let mut shares: [Vec<_>; 16] = Default::default();
    members.into_iter().enumerate().for_each(|member| shares[member.0 % 16].push(member));
    let join = |(index, member): (usize, Member)| {
        member.join_with(node, "fire", &format!("wall-{index}"), options.clone())
    };
    std::thread::scope(|scope| {
        let threads =
            shares.map(|share| scope.spawn(move || Vec::from_iter(share.into_iter().map(join))));
        threads.into_iter().flat_map(|thread| thread.join().unwrap()).collect()
    })
}

#[test]
fn members_own_ports_stay_open_until_they_leave_and_take_little_of_the_store() {
    let unit = Unit::new();
    let mut node = unit.start("");
    let at_first = unit.store.names().len();
    node.put_call("fire", patient(json!({})));
    let own_ports = json!({ "own_ports": true });
    let mut walls = join_all(&node, (0..70).map(|_| Member::plain()).collect(), &own_ports);
    // Its ports are in the second bundle.
    let talker = Member::handset().join_with(&node, "fire", "engine-7", own_ports);
    let ssrc = talker.transmit();
    for signal in ENDINGS {
        let leaver = walls.pop().unwrap();
        node.delete(&leaver.path);
        eventually("its port is closed", || UdpSocket::bind(leaver.node_address("video")).is_ok());
        end(node, signal);
        send(&talker, ssrc, 0..20);
        node = unit.start("");
        walls.iter().for_each(|wall| assert_gets(wall, ssrc, 0..20));
        leaver.assert_no_video();
        assert_eq!(unit.store.names().len(), at_first + 2);
    }
    end(node, Signal::SIGKILL);
    talker.send(Kind::TransmissionEndRequest, Fields::default());
    let node = unit.start("");
    talker.expect(Kind::TransmissionEndResponse);
    node.delete("/v1/calls/fire");
    for wall in walls {
        eventually("its port is closed", || UdpSocket::bind(wall.node_address("video")).is_ok());
    }
}

#[test]
fn what_comes_over_a_link_meanwhile_is_forwarded() {
    let (unit, region) = (Unit::new(), Node::start(&[]));
    let mut station = unit.start("");
    for node in [&region, &station] {
        node.put_call("fire", patient(json!({})));
    }
    link((&station, "fire"), (&region, "fire"));
    merge(&station, "fire");
    let wall = Member::plain().join(&station, "fire", "wall");
    let talker = Member::handset().join(&region, "fire", "dispatch");
    let ssrc = talker.transmit();
    for (signal, first) in ENDINGS.into_iter().zip([0, 20]) {
        send(&talker, ssrc, first..first + 1);
        assert_gets(&wall, ssrc, first..first + 1);
        // This waits for the floor to be stored.
        station.put_call("fire", patient(json!({})));
        end(station, signal);
        send(&talker, ssrc, first + 1..first + 20);
        station = unit.start("");
        assert_gets(&wall, ssrc, first + 1..first + 20);
    }
}
