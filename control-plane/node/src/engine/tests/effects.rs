//! The order of effects and replies, timers, and limits.

use super::*;
use crate::engine::context::Context;
use crate::engine::metrics::Fault;

#[test]
fn the_route_comes_before_the_grant() {
    let mut node = Node::with_call(&json!({}));
    node.send(ALICE, FLOOR_REQUEST);
    let grant = node.sent(ALICE.control(), FLOOR_GRANTED).unwrap();
    assert!(node.io.acts[..grant].contains(&Act::Opened));
    assert_eq!(node.io.routes(), [(ALICE.audio(), BOB.audio())]);
}

#[test]
fn neither_idle_nor_a_reply_leaves_before_the_shard_has_closed_the_stream() {
    let mut node = Node::with_talker();
    node.send(ALICE, FLOOR_RELEASE);
    let ticket = node.submit(BOB.request(MemberAction::Get));
    assert_eq!(node.io.acts, [Act::Closed]);
    node.report_closes();
    assert!(node.sent(BOB.control(), FLOOR_IDLE).is_some());
    assert_eq!(node.io.acts.last(), Some(&Act::Replied(ticket)));
}

#[test]
fn no_grant_follows_a_route_that_failed_and_the_floor_is_free_again() {
    let mut node = Node::with_call(&json!({}));
    node.ask(CAROL.put(json!({}))).unwrap();
    // No input can do this: Alice leaves the data plane, and the machines are not told.
    let Engine { calls, shared, .. } = &mut node.engine;
    let cx = &mut Context { now: node.now, io: &mut node.io, shared };
    let broken = calls.try_change(&id("fire"), cx, |call, sessions, cx| {
        let (number, _) = call.member(&id(ALICE.id))?;
        let peer = call.peer(number);
        call.member_mut(number).unwrap().disconnect(peer, 0, sessions, cx);
        Ok(call.order(cx.now, number, mcdist_protocol::Order::Request))
    });
    broken.unwrap().unwrap();
    assert!(node.metrics.faults[Fault::RouteFailed as usize].get() > 0);
    assert!(!node.has_published(EventKind::TransmissionGranted));
    node.send(BOB, FLOOR_REQUEST);
    assert!(node.sent(BOB.control(), FLOOR_GRANTED).is_some());
}

#[test]
fn a_talker_keeps_the_floor_until_its_time_is_up() {
    let mut node = Node::with_call(&json!({}));
    node.send(ALICE, FLOOR_REQUEST);
    node.report(Report::Active { stream: node.io.stream_tags()[0] });
    node.advance(Duration::from_secs(29));
    assert!(node.has_floor(ALICE));
    node.advance(Duration::from_secs(20));
    assert_eq!(node.io.routes(), []);
}

#[test]
fn a_member_that_leaves_makes_room_for_another() {
    let mut node = Node::with(HERE, 2, None);
    let dave = Handset { id: "dave", port: 9000 };
    for request in [put_call(), BOB.put(json!({})), CAROL.put(json!({}))] {
        node.ask(request).unwrap();
    }
    assert_eq!(node.ask(dave.put(json!({}))).err().unwrap().kind, ErrorKind::Unavailable);
    node.ask(BOB.request(MemberAction::Delete)).unwrap();
    node.ask(dave.put(json!({}))).unwrap();
}
