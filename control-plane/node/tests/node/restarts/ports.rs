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
fn what_comes_meanwhile_crosses_a_link_either_way_whichever_end_restarts() {
    let units = [Unit::new(), Unit::new()];
    let mut nodes = Vec::from(units.each_ref().map(|unit| unit.start("")));
    for node in &nodes {
        node.put_call("fire", patient(json!({})));
    }
    link((&nodes[1], "fire"), (&nodes[0], "fire"));
    merge(&nodes[1], "fire");
    let walls = [0, 1].map(|end| Member::plain().join(&nodes[end], "fire", "wall"));
    for near in [0, 1] {
        let talker = Member::handset().join(&nodes[near], "fire", "talker");
        let ssrc = talker.transmit();
        for (restarted, signal) in [0, 1].into_iter().zip(ENDINGS) {
            end(nodes.remove(restarted), signal);
            send(&talker, ssrc, 0..20);
            nodes.insert(restarted, units[restarted].start(""));
            walls.iter().for_each(|wall| assert_gets(wall, ssrc, 0..20));
        }
        talker.end();
        eventually("the floor is free", || {
            nodes.iter().all(|node| node.metric("mcdist_transmitters", "") == 0)
        });
    }
}
