//! Calls that come from another node of the cluster, or go to one.

use super::*;

fn adopt(node: &mut Node, records: Records) {
    node.store.insert(fire(), records.clone());
    node.hear(News::Adopted(fire(), records));
}

fn records_of_a_call() -> Records {
    Node::with_talker().store.remove(&fire()).unwrap()
}

#[test]
fn an_adopted_call_runs_at_once_and_its_move_is_announced_when_stored() {
    let mut node = Node::at(ELSEWHERE);
    adopt(&mut node, records_of_a_call());
    assert_eq!(node.io.routes(), [(ALICE.audio(), BOB.audio())]);
    node.advance(Duration::from_millis(50));
    assert!(!node.has_published(EventKind::CallMoved));
    node.commit();
    let moved = node.io.events.iter().find(|event| event.kind == EventKind::CallMoved).unwrap();
    let offers = moved.offers.as_ref().unwrap();
    assert_eq!(offers.len(), 2);
    assert!(offers.values().all(|offer| offer.contains("c=IN IP4 192.0.2.2")));
}

#[test]
fn a_node_with_the_same_address_needs_no_new_sdp() {
    let mut node = Node::at(HERE);
    adopt(&mut node, records_of_a_call());
    node.settle();
    assert!(node.has_published(EventKind::CallRestored));
    assert!(!node.has_published(EventKind::CallMoved));
}

#[test]
fn a_call_that_cannot_be_restored_leaves_nothing_behind_and_is_disowned() {
    let mut records = records_of_a_call();
    // Alice is restored before Bob turns out to have an option of a later release.
    let bob = records["members/bob"].replace("\"privacy\"", "\"telepathy\"");
    records.insert("members/bob".to_owned(), bob.into());
    let mut node = Node::at(HERE);
    adopt(&mut node, records);
    assert_eq!((node.io.endpoints(), node.io.acts.clone()), (vec![], vec![]));
    let census = node.engine.census();
    assert_eq!((census.calls.get(), census.members.get()), (0, 0));
    node.advance(Duration::from_millis(50));
    assert!(matches!(node.io.batch.unwrap()[&fire()], Write::Disown));
}

#[test]
fn a_lost_call_goes_without_a_word_and_is_not_erased() {
    let mut node = Node::with_talker();
    node.hear(News::Lost(fire()));
    node.settle();
    assert_eq!((node.io.endpoints(), node.io.acts.clone()), (vec![], vec![]));
    assert!(node.store.contains_key(&fire()));
    assert_eq!(node.engine.census().transmitters.get(), 0);
    assert_eq!(node.engine.next_deadline(node.now), None);
}

#[test]
fn requests_for_a_call_that_turns_out_to_be_anothers_are_sent_on() {
    let mut node = Node::with_call(&json!({}));
    let written = node.submit(CAROL.put(json!({})));
    let waiting = node.submit(BOB.request(MemberAction::Delete));
    node.io.batch = None;
    node.hear(News::Written { lost: vec![fire()] });
    assert_eq!([written, waiting].map(|it| node.refusal(it)), [ErrorKind::Elsewhere; 2]);

    let later = Submission { ticket: Ticket(0), request: put_call(), must_be_here: true };
    node.engine.handle_request(node.now, &mut node.io, later);
    assert_eq!(node.refusal(Ticket(0)), ErrorKind::Elsewhere);
}

fn records_of_a_crowd(members: u16) -> Records {
    let mut node = Node::with_talker();
    for number in 0..members {
        node.ask(Handset::numbered(number).put(json!({}))).unwrap();
    }
    node.store.remove(&fire()).unwrap()
}

#[test]
fn a_large_call_is_adopted_in_slices_between_which_other_calls_are_served() {
    let mut node = Node::at(ELSEWHERE);
    adopt(&mut node, records_of_a_crowd(400));
    assert!(node.engine.is_adopting() && node.io.endpoints().len() <= 128);
    let refusal = node.ask(BOB.request(MemberAction::Get)).err().unwrap();
    assert_eq!(refusal.kind, ErrorKind::Elsewhere);
    assert_eq!(refusal.absence, Some(crate::model::Absence::Arriving));
    let Request::Call(_, put) = put_call() else { unreachable!() };
    node.ask(Request::Call(id("flood"), put)).unwrap();
    assert!(node.engine.is_adopting());

    node.settle();
    assert_eq!(node.io.routes().len(), 401);
    let moved = node.io.events.iter().find(|event| event.kind == EventKind::CallMoved).unwrap();
    assert_eq!(moved.offers.as_ref().unwrap().len(), 402);
    let mut again = node.restart(ELSEWHERE, Occasion::Restart).unwrap();
    again.settle();
    assert!(!again.has_published(EventKind::CallMoved));
}

#[test]
fn a_call_that_is_lost_half_way_through_its_adoption_leaves_nothing() {
    let mut node = Node::at(ELSEWHERE);
    adopt(&mut node, records_of_a_crowd(400));
    node.hear(News::Lost(fire()));
    node.settle();
    assert_eq!((node.io.endpoints(), node.engine.census().members.get()), (vec![], 0));
    assert_eq!(node.stored_members().len(), 402);
}

#[test]
fn a_store_that_has_gone_back_in_time_is_brought_up_to_date() {
    let mut node = Node::with_talker();
    let snapshot = node.store[&fire()].clone();
    node.ask(BOB.request(MemberAction::Delete)).unwrap();
    for number in 0..100 {
        node.ask(Handset::numbered(number).put(json!({}))).unwrap();
    }
    node.settle();
    let whole = node.store.clone();
    for records in [None, Some(snapshot.clone())] {
        node.store = records.iter().map(|records| (fire(), records.clone())).collect();
        node.hear(News::Holds(fire(), records));
        node.settle();
        assert!(node.store == whole);
    }
    node.ask(Request::Call(id("fire"), CallAction::Delete)).unwrap();
    node.store.insert(fire(), snapshot.clone());
    node.hear(News::Holds(fire(), Some(snapshot)));
    node.settle();
    assert!(node.store.is_empty());
}
