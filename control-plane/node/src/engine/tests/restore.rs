//! A node that starts on what an earlier run stored.

use super::*;

#[test]
fn a_call_goes_on_with_its_talker_and_its_sdp() {
    let mut before = Node::with_talker();
    let mut node = before.restart(HERE, Occasion::Restart).unwrap();
    assert_eq!(node.io.routes(), [(ALICE.audio(), BOB.audio())]);
    assert_eq!(node.view(BOB).unwrap().answer, before.view(BOB).unwrap().answer);
    let events: Vec<_> = node.io.events.iter().map(|event| event.kind).collect();
    assert_eq!(events, [EventKind::CallRestored]);
    node.send(ALICE, FLOOR_RELEASE);
    node.report_closes();
    assert!(node.sent(BOB.control(), FLOOR_IDLE).is_some());
}

#[test]
fn a_grant_does_not_wait_for_the_store_and_is_written_after_50_ms() {
    let mut node = Node::with_call(&json!({}));
    node.send(ALICE, FLOOR_REQUEST);
    assert!(node.sent(ALICE.control(), FLOOR_GRANTED).is_some());
    node.advance(Duration::from_millis(49));
    assert!(node.io.batch.is_none());
    node.advance(Duration::from_millis(1));
    node.commit();
    assert!(node.restart(HERE, Occasion::Restart).unwrap().has_floor(ALICE));
}

#[test]
fn a_reply_waits_also_for_what_handsets_had_changed_in_its_call() {
    let mut node = Node::with_call(&json!({ "learn_from": ["203.0.113.0/24"] }));
    let outside = SocketAddr::from(([203, 0, 113, 9], 40_000));
    node.send_from(outside, ALICE, FLOOR_REQUEST);
    node.ask(put_call()).unwrap();
    let mut node = node.restart(HERE, Occasion::Restart).unwrap();
    assert!(node.has_floor(ALICE));
    assert_eq!(node.view(ALICE).unwrap().learned.len(), 1);
}

#[test]
fn those_who_transmit_or_wait_are_stored_first_in_a_burst_that_fills_a_batch() {
    let mut node = Node::with_call(&json!({}));
    let crowd: Vec<Handset> = (0..100).map(Handset::numbered).collect();
    for handset in &crowd {
        node.ask(handset.put(json!({ "learn_from": ["203.0.113.0/24"] }))).unwrap();
    }
    for &handset in crowd.iter().rev() {
        let kind = if handset.port >= crowd[98].port { FLOOR_REQUEST } else { FLOOR_RELEASE };
        node.send_from(([203, 0, 113, 9], handset.port).into(), handset, kind);
    }
    node.advance(Duration::from_millis(50));
    node.write_batch();
    let mut node = node.restart(HERE, Occasion::Restart).unwrap();
    let learned = [97, 98, 99].map(|it| node.view(crowd[it]).unwrap().learned.len());
    assert_eq!(learned, [0, 1, 1]);
}

#[test]
fn a_node_at_another_address_refuses_the_call_unless_it_is_to_move() {
    let before = Node::with_talker();
    let refusal = before.restart(ELSEWHERE, Occasion::Restart).err().unwrap();
    assert!(refusal.to_string().contains("--move-calls"), "{refusal}");
    let mut node = before.restart(ELSEWHERE, Occasion::Move).unwrap();
    assert!(node.view(BOB).unwrap().offer.unwrap().contains("c=IN IP4 192.0.2.2"));
}

/// Of the SRTCP that Bob has been sent.
fn indexes(node: &Node) -> Vec<u32> {
    let index = |act: &Act| match act {
        Act::Sent(to, datagram) if *to == BOB.control() => datagram.last_chunk().copied(),
        _ => None,
    };
    node.io.acts.iter().filter_map(index).map(u32::from_be_bytes).collect()
}

#[test]
fn a_key_that_is_restored_in_an_uncounted_run_sends_nothing_until_its_new_bound_is_stored() {
    let mut before = Node::with_call(&json!({}));
    before.ask(BOB.put(key())).unwrap();
    before.send(ALICE, FLOOR_REQUEST);
    let used = indexes(&before).into_iter().max().unwrap();

    let mut node = before.restart(HERE, Occasion::Restart).unwrap();
    node.send(ALICE, FLOOR_REQUEST);
    assert_eq!(indexes(&node), [0; 0]);
    assert!(node.metrics.control_drops()["index_not_stored"] > 0);
    node.settle();
    node.send(ALICE, FLOOR_RELEASE);
    node.report_closes();
    assert!(indexes(&node).into_iter().min().unwrap() > used);
}

#[test]
fn runs_that_can_store_nothing_serve_a_key_and_repeat_no_index() {
    let run = |number| Node::with(HERE, 10, Some(Run { number, is_counted: true }));
    let mut first = run(1);
    for request in [put_call(), ALICE.put(json!({})), BOB.put(key())] {
        first.ask(request).unwrap();
    }
    let mut used = indexes(&first);
    for number in 2..10 {
        let mut node = first.restart_as(run(number), Occasion::Restart).unwrap();
        node.hear(News::Unreachable("the disk is full".to_owned()));
        node.send(ALICE, FLOOR_REQUEST);
        assert_eq!(indexes(&node).len(), 1);
        used.extend(indexes(&node));
    }
    // The first run may have used up to its bound, and each later one as many again.
    assert!(used.is_sorted_by(|earlier, later| later - earlier == 1 << 18), "{used:?}");
}

#[test]
fn a_member_without_a_route_keeps_its_sdp_and_its_place_through_a_restart() {
    let mut before = Node::with_talker();
    for occasion in [Occasion::Restart, Occasion::Move] {
        let mut node = Node::at(HERE);
        node.io.unroutable = Some(BOB.audio().ip());
        let mut node = before.restart_as(node, occasion).unwrap();
        assert_eq!(node.io.routes(), [(ALICE.audio(), BOB.audio())]);
        assert_eq!(node.view(BOB).unwrap().answer, before.view(BOB).unwrap().answer);
        assert_eq!(node.ask(CAROL.put(json!({}))).err().unwrap().kind, ErrorKind::Conflict);
    }
}
