//! What a node promised or refused while it could store nothing reaches the node that has the call.

use super::store_faults::{call, put_session, transmit};
use super::*;
use crate::engine::STALL;
use crate::model::{ClientBehind, Handed};

fn cut_off(mut node: Node, changes: impl IntoIterator<Item = Request>) -> Node {
    node.hear(News::Unreachable("no answer".to_owned()));
    changes.into_iter().for_each(|change| node.ask_unstored(change));
    node
}

/// Its next write finds the subject to be another's.
fn lose(loser: &mut Node, subject: &Subject) {
    loser.advance(Duration::from_millis(250));
    loser.io.batch.take().unwrap();
    loser.hear(News::Written { lost: vec![subject.clone()] });
    loser.settle();
}

fn take_in(subject: &Subject, text: &Arc<str>, is_from_predecessor: bool) -> Request {
    Request::TakeIn(subject.clone(), Handed { text: Arc::clone(text), is_from_predecessor })
}

fn hand_over(loser: &mut Node, winner: &mut Node) {
    lose(loser, &fire());
    assert_eq!(loser.io.endpoints(), []);
    winner.io.events.clear();
    // Twice, as after an answer that was lost.
    for text in loser.handed_over.iter().chain(&loser.handed_over) {
        winner.ask(take_in(&fire(), text, true)).unwrap();
    }
    winner.settle();
}

/// The latest to each member.
fn offers(node: &Node) -> BTreeMap<Id, String> {
    node.io.events.iter().filter_map(|event| event.offers.as_deref().cloned()).flatten().collect()
}

fn heir_of(node: &Node) -> Node {
    let mut heir = node.restart(ELSEWHERE, Occasion::Adoption).unwrap();
    heir.settle();
    heir
}

#[test]
fn of_two_calls_that_were_made_meanwhile_one_remains_with_all_members_who_get_new_offers() {
    let mut winner = cut_off(Node::at(ELSEWHERE), [put_emergency(), ALICE.put(json!({}))]);
    winner.settle();
    let transmit = CAROL.request(MemberAction::StartTransmission { priority: 9 });
    let crowd = (0..100).map(|number| Handset::numbered(number).put(json!({})));
    let changes = [put_emergency(), BOB.put(key()), CAROL.put_plain(), transmit];
    let mut loser = cut_off(Node::at(HERE), changes.into_iter().chain(crowd));
    let before = loser.view(BOB).unwrap().answer.unwrap();

    hand_over(&mut loser, &mut winner);
    let offers = offers(&winner);
    assert_eq!((offers.len(), winner.stored_members().len()), (103, 103));
    assert!(offers.values().all(|offer| offer.contains("c=IN IP4 192.0.2.2")));
    let origin = |sdp: &str| Vec::from_iter(sdp.split(' ').skip(1).take(2).map(str::to_owned));
    assert_eq!(origin(&offers[&id(BOB.id)]), [&*origin(&before)[0], "2"]);
    assert!(winner.view(BOB).unwrap().protected && winner.has_floor(CAROL));
    assert_eq!(winner.io.routes().len(), 102);
    let restarted = winner.restart(ELSEWHERE, Occasion::Restart).unwrap();
    assert_eq!(restarted.io.routes(), winner.io.routes());
    assert!(restarted.has_published(EventKind::CallRestored));
}

#[test]
fn a_member_with_another_codec_is_offered_that_of_the_call_that_remains() {
    let mut winner = cut_off(Node::at(ELSEWHERE), [put_emergency(), ALICE.put(json!({}))]);
    winner.settle();
    let opus = BOB.put_with(json!({}), |sdp| sdp.replace("AMR-WB/16000", "opus/48000/2"));
    hand_over(&mut cut_off(Node::at(HERE), [put_emergency(), opus]), &mut winner);
    let offer = &offers(&winner)[&id(BOB.id)];
    assert!(offer.contains("AMR-WB") && !offer.contains("opus"), "{offer}");
    assert_eq!(winner.io.endpoints(), [ALICE.audio()]);
}

#[test]
fn an_upgrade_a_join_and_a_removal_follow_a_call_that_was_adopted_meanwhile() {
    let node = Node::with_talker();
    let mut heir = heir_of(&node);
    let changes = [put_emergency(), CAROL.put(json!({})), BOB.request(MemberAction::Delete)];
    hand_over(&mut cut_off(node, changes), &mut heir);
    assert_eq!(heir.io.routes(), [(ALICE.audio(), CAROL.audio())]);
    assert!(heir.store[&fire()]["call"].contains("emergency"));
    assert!(offers(&heir).contains_key(&id(CAROL.id)));
}

#[test]
fn so_does_its_deletion_which_spares_whoever_has_joined_it_there() {
    for has_newcomer in [false, true] {
        let node = Node::with_talker();
        let mut heir = heir_of(&node);
        if has_newcomer {
            heir.ask(BOB.request(MemberAction::Delete)).unwrap();
            heir.ask(BOB.put(json!({}))).unwrap();
        }
        hand_over(&mut cut_off(node, [Request::Call(id("fire"), CallAction::Delete)]), &mut heir);
        assert_eq!(heir.store.contains_key(&fire()), has_newcomer);
        assert_eq!(heir.stored_members(), if has_newcomer { &["bob"][..] } else { &[] });
    }
}

#[test]
fn what_has_been_stored_since_is_not_handed_over() {
    let mut node = cut_off(Node::with_talker(), [put_emergency(), CAROL.put(json!({}))]);
    node.settle();
    node.hear(News::Lost(fire()));
    node.settle();
    assert!(node.handed_over.is_empty());
}

/// An emergency call of Alice and of Carol, who is a plain endpoint.
fn emergency() -> Node {
    let mut node = Node::at(HERE);
    for request in [put_emergency(), ALICE.put(json!({})), CAROL.put_plain()] {
        node.ask(request).unwrap();
    }
    node.settle();
    node
}

/// A node that is cut off, and one that has adopted its call or has made its own.
fn rivals() -> [(Node, Node); 2] {
    let node = emergency();
    let heir = heir_of(&node);
    let twin = cut_off(Node::at(ELSEWHERE), [put_emergency()]);
    [(cut_off(node, []), heir), (twin, emergency())]
}

#[test]
fn of_a_join_on_one_node_and_a_removal_on_the_other_the_later_stands() {
    let (join, leave) = (|| BOB.put(json!({})), || BOB.request(MemberAction::Delete));
    for (joins_at_owner, joins_last) in [(false, false), (false, true), (true, false), (true, true)]
    {
        for (mut loser, mut owner) in rivals() {
            for is_join in [!joins_last, joins_last] {
                let request = if is_join { join() } else { leave() };
                if is_join == joins_at_owner {
                    owner.ask(request).unwrap();
                } else {
                    loser.ask_unstored(request);
                }
            }
            hand_over(&mut loser, &mut owner);
            let found = [
                owner.stored_members().contains(&"bob"),
                owner.io.endpoints().contains(&BOB.audio()),
            ];
            assert_eq!(found, [joins_last; 2], "joins at the owner: {joins_at_owner}");
        }
    }
}

#[test]
fn a_late_handover_does_not_replace_a_member_that_has_left_and_joined_again() {
    for (mut loser, mut owner) in rivals() {
        let moved = Handset { port: 9000, ..BOB };
        loser.ask_unstored(BOB.put(json!({})));
        owner.ask(BOB.request(MemberAction::Delete)).unwrap();
        owner.ask(moved.put(json!({}))).unwrap();
        hand_over(&mut loser, &mut owner);
        assert_eq!(owner.io.endpoints(), [ALICE.audio(), CAROL.audio(), moved.audio()]);
    }
}

#[test]
fn a_late_handover_does_not_start_a_transmission_that_has_been_ended() {
    let [(mut loser, mut heir), _] = rivals();
    loser.ask_unstored(transmit(CAROL));
    heir.ask(CAROL.request(MemberAction::EndTransmission)).unwrap();
    hand_over(&mut loser, &mut heir);
    assert!(!heir.has_floor(CAROL));
}

#[test]
fn a_late_handover_brings_nothing_of_a_deleted_call_into_the_next_of_its_name() {
    for change in [BOB.put(json!({})), put_emergency(), call(CallAction::Delete)] {
        let [(mut loser, mut heir), _] = rivals();
        loser.ask_unstored(change);
        heir.ask(call(CallAction::Delete)).unwrap();
        heir.ask(put_call()).unwrap();
        let stored = heir.store.clone();
        hand_over(&mut loser, &mut heir);
        assert_eq!(heir.store, stored);
    }
}

#[test]
fn a_handover_that_is_tried_again_only_waits_for_the_store() {
    let [(mut loser, heir), _] = rivals();
    loser.ask_unstored(BOB.put(json!({})));
    loser.ask_unstored(CAROL.request(MemberAction::EndTransmission));
    lose(&mut loser, &fire());
    let again = || take_in(&fire(), &loser.handed_over[0], true);
    let changes = [again(), BOB.request(MemberAction::Delete), transmit(CAROL), again()];
    let mut heir = cut_off(heir, changes);
    heir.settle();
    assert!(matches!(heir.ask(again()), Ok(Reply::Done)));
    assert_eq!(heir.io.routes(), [(CAROL.audio(), ALICE.audio())]);
}

#[test]
fn a_handover_that_was_not_stored_is_taken_in_again_when_the_call_comes_back() {
    let [(mut loser, heir), _] = rivals();
    loser.ask_unstored(BOB.put(json!({})));
    lose(&mut loser, &fire());
    let again = || take_in(&fire(), &loser.handed_over[0], false);
    let mut heir = cut_off(heir, [again()]);
    heir.hear(News::Adopted(fire(), heir.store[&fire()].clone()));
    heir.settle();
    heir.ask(again()).unwrap();
    assert_eq!(heir.stored_members(), ["alice", "bob", "carol"]);
}

/// The change gets 503 though its write gets through. Returns the node that then adopts everything,
/// and the texts that it is handed.
fn refuse_in_vain(mut node: Node, change: Request, is_late: bool) -> (Node, Vec<Arc<str>>) {
    let subject = change.subject().unwrap();
    let ticket = node.submit(change);
    let heir;
    if is_late {
        node.advance(STALL);
        node.write_batch();
        heir = heir_of(&node);
        node.hear(News::Written { lost: Vec::new() });
    } else {
        node.fail();
        heir = heir_of(&node);
    }
    assert_eq!(node.refusal(ticket), ErrorKind::Unavailable);
    lose(&mut node, &subject);
    (heir, node.handed_over)
}

#[test]
fn a_refused_change_that_was_adopted_is_taken_back_unless_it_may_have_been_asked_for_again() {
    type Case = (fn() -> Request, fn(&mut Node) -> bool);
    fn broadcast(name: &str) -> Request {
        let settings = json!({ "service": "mcptt", "type": "broadcast" });
        Request::Call(id(name), CallAction::Put(serde_json::from_value(settings).unwrap()))
    }
    const MOVED: Handset = Handset { port: 9000, ..BOB };
    const NEWCOMER: Handset = Handset { id: "dave", port: 9100 };
    let cases: [Case; 6] = [
        (|| NEWCOMER.put(json!({})), |node| node.view(NEWCOMER).is_some()),
        (|| MOVED.put(json!({})), |node| !node.io.endpoints().contains(&BOB.audio())),
        (|| transmit(CAROL), |node| node.view(CAROL).unwrap().transmission != Permission::None),
        (|| broadcast("fire"), |node| node.store[&fire()]["call"].contains("broadcast")),
        (|| broadcast("flood"), |node| node.store.len() == 2),
        (|| put_session("radio", NEWCOMER), |node| node.store.len() == 2),
    ];
    for (number, (change, is_in_force)) in cases.into_iter().enumerate() {
        for (is_late, is_asked_again, is_direct) in
            [(false, false, true), (true, false, true), (false, true, true), (false, false, false)]
        {
            let mut node = Node::with_call(&json!({}));
            node.ask(CAROL.put_plain()).unwrap();
            node.settle();
            let (mut heir, texts) = refuse_in_vain(node, change(), is_late);
            assert!(is_in_force(&mut heir), "case {number}");
            if is_asked_again {
                heir.ask(change()).unwrap();
            }
            for text in &texts {
                heir.ask(take_in(&change().subject().unwrap(), text, is_direct)).unwrap();
            }
            heir.settle();
            assert_eq!(is_in_force(&mut heir), is_asked_again || !is_direct, "case {number}");
        }
    }
}

#[test]
fn taking_back_what_never_reached_the_store_changes_nothing() {
    let mut node = Node::with_talker();
    let mut heir = heir_of(&node);
    node.submit(ALICE.put(json!({ "receive_only": true })));
    node.refuse();
    let stored = heir.store.clone();
    hand_over(&mut node, &mut heir);
    assert!(!node.handed_over.is_empty() && heir.io.events.is_empty());
    assert_eq!(heir.store, stored);
}

#[test]
fn a_request_for_a_client_behind_a_link_is_handed_over_and_only_an_end_stops_the_others() {
    let link = Handset { id: "region", port: 9000 };
    let behind = |reference| {
        let client = ClientBehind { references: vec![reference], priority: 0, upgrade: false };
        link.request(MemberAction::StartBehind(Box::new(client)))
    };
    let end = || link.request(MemberAction::EndTransmission);
    let cases = [(vec![behind(2)], 2), (vec![behind(2), end()], 0), (vec![end(), behind(2)], 1)];
    for (changes, claims) in cases {
        let mut node = emergency();
        let options = json!({ "link": "downstream", "dialect": { "standard_link": true } });
        node.ask(link.put(options)).unwrap();
        node.ask(behind(1)).unwrap();
        node.settle();
        let mut heir = heir_of(&node);
        hand_over(&mut cut_off(node, changes), &mut heir);
        let status = heir.engine.calls.get(&id("fire")).unwrap().machines().status();
        let granted = status.transmitters.iter().filter(|it| it.revoking.is_none());
        assert_eq!(granted.count() + status.queue.len(), claims);
    }
}
