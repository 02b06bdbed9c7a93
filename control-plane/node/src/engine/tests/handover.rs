//! What a node promised while it could store nothing reaches the node that has the call.

use super::*;

fn cut_off(mut node: Node, changes: impl IntoIterator<Item = Request>) -> Node {
    node.hear(News::Unreachable("no answer".to_owned()));
    changes.into_iter().for_each(|change| node.ask_unstored(change));
    node
}

/// Its next write finds the call to be the winner's.
fn hand_over(loser: &mut Node, winner: &mut Node) {
    loser.advance(Duration::from_millis(250));
    loser.io.batch.take().unwrap();
    loser.hear(News::Written { lost: vec![fire()] });
    loser.settle();
    assert_eq!(loser.io.endpoints(), []);
    winner.io.events.clear();
    // Twice, as after an answer that was lost.
    for text in loser.handed_over.iter().chain(&loser.handed_over) {
        let _ = winner.ask(Request::TakeIn(fire(), Arc::clone(text)));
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
