//! An ordinary change is stored or never happens. Any other happens at once, whatever the store does.

use super::*;
use crate::engine::STALL;

const PATIENCE: Duration = Duration::from_millis(400);

pub(super) fn transmit(handset: Handset) -> Request {
    handset.request(MemberAction::StartTransmission { priority: 200 })
}

pub(super) fn call(action: CallAction) -> Request {
    Request::Call(id("fire"), action)
}

pub(super) fn put_session(name: &str, handset: Handset) -> Request {
    let Request::Member { action: MemberAction::Put(member), .. } = handset.put(json!({})) else {
        unreachable!()
    };
    let body =
        json!({ "service": "mcptt", "user": "sip:radio@fire.example", "offer": member.offer });
    let action = crate::model::SessionAction::Put(serde_json::from_value(body).unwrap());
    Request::Session(id(name), action)
}

fn book(session: &str) -> Request {
    let request = serde_json::from_value(json!({ "session": session })).unwrap();
    Handset::numbered(2).request(MemberAction::Put(request))
}

/// Alice talks to Bob and to Carol, who is a plain endpoint. The session `radio` is in no call.
fn busy_node() -> Node {
    let mut node = Node::with_talker();
    node.report(Report::Active { stream: node.io.stream_tags()[0] });
    node.ask(CAROL.put_plain()).unwrap();
    node.ask(put_session("radio", Handset::numbered(2))).unwrap();
    node.settle();
    node.io.acts.clear();
    node
}

fn ordinary_changes() -> Vec<Request> {
    let settings = json!({ "service": "mcptt", "type": "broadcast" });
    let put = || CallAction::Put(serde_json::from_value(settings.clone()).unwrap());
    vec![
        Handset::numbered(0).put(key()),
        Handset::numbered(0).request(MemberAction::Put(
            serde_json::from_value(json!({ "user": "sip:invited@fire.example" })).unwrap(),
        )),
        Handset { port: 9000, ..BOB }.put(json!({})),
        ALICE.put(json!({ "receive_only": true })),
        transmit(CAROL),
        call(put()),
        call(CallAction::Place { shard: 0 }),
        Request::Call(id("flood"), put()),
        put_session("spare", Handset::numbered(1)),
        book("radio"),
    ]
}

/// All that anybody outside could notice, but for replies.
fn traces(node: &Node) -> impl PartialEq + std::fmt::Debug + use<> {
    let acts = node.io.acts.iter().filter(|act| !matches!(act, Act::Replied(_)));
    let census = node.engine.census();
    let counts = [&census.calls, &census.members, &census.transmitters].map(|it| it.get());
    let timer = node.engine.shared.timers.next_deadline();
    (Vec::from_iter(acts.cloned()), node.io.endpoints(), node.io.routes(), counts, timer)
}

#[test]
fn an_ordinary_change_is_stored_before_it_has_any_effect() {
    for change in ordinary_changes() {
        let mut node = busy_node();
        let (before, stored) = (traces(&node), node.store.clone());
        let ticket = node.submit(change);
        node.write_batch();
        assert_eq!(traces(&node), before);
        assert!(node.store != stored && !node.has_replied(ticket));
        node.restart(HERE, Occasion::Restart).unwrap();
        node.hear(News::Written { lost: Vec::new() });
        node.settle();
        assert!(node.io.replies[&ticket.0].is_ok() && !node.is_unstored(ticket));
    }
}

#[test]
fn a_join_takes_one_write_and_is_what_was_written() {
    let mut node = busy_node();
    for number in 3..6 {
        node.submit(Handset::numbered(number).put(key()));
    }
    node.commit();
    node.commit();
    assert!(node.io.batch.is_none());
    assert_eq!(node.io.replies.len(), 3);
    let mut restarted = node.restart(HERE, Occasion::Restart).unwrap();
    for handset in (3..6).map(Handset::numbered) {
        assert_eq!(restarted.view(handset).unwrap().answer, node.view(handset).unwrap().answer);
    }
}

#[test]
fn a_refused_change_leaves_no_trace_here_or_in_the_store_though_its_write_got_through() {
    let lands_late = |node: &mut Node| {
        node.advance(STALL);
        assert_eq!(node.io.replies.len(), 1);
        node.commit();
    };
    for fault in [Node::fail, Node::refuse, lands_late] {
        for change in ordinary_changes() {
            let mut node = busy_node();
            let (before, stored) = (traces(&node), node.store.clone());
            let ticket = node.submit(change);
            fault(&mut node);
            assert_eq!(node.refusal(ticket), ErrorKind::Unavailable);
            assert!(!node.is_ready());
            node.settle();
            assert_eq!(traces(&node), before);
            assert_eq!(node.store, stored);
            assert!(node.is_ready());
        }
    }
}

#[test]
fn an_ordered_transmission_is_in_the_store_before_it_is_granted() {
    let mut node = Node::with_call(&json!({}));
    node.ask(CAROL.put_plain()).unwrap();
    let ticket = node.submit(transmit(CAROL));
    node.commit();
    // The write that has it as granted fails, which takes nothing from the reply.
    node.refuse();
    assert!(node.io.replies[&ticket.0].is_ok() && !node.is_unstored(ticket));
    assert!(node.restart(HERE, Occasion::Restart).unwrap().has_floor(CAROL));
}

#[test]
fn the_floor_goes_on_behind_a_change_that_hangs() {
    let mut node = Node::with_call(&json!({}));
    node.submit(CAROL.put(json!({})));
    node.send(BOB, FLOOR_REQUEST);
    assert!(node.sent(BOB.control(), FLOOR_GRANTED).is_some());
    node.fail();
    assert!(node.has_floor(BOB));
    assert_eq!(node.io.routes(), [(BOB.audio(), ALICE.audio())]);
}

#[test]
fn a_full_store_is_not_taken_to_work_because_it_takes_what_needs_no_room() {
    let mut node = Node::with_call(&json!({}));
    node.send(ALICE, FLOOR_REQUEST);
    node.settle();
    // She has vanished, and a join is tried every second.
    node.report(Report::Silent { stream: node.io.stream_tags()[0] });
    node.report_closes();
    for _ in 0..20 {
        let ticket = node.submit(CAROL.put(json!({})));
        for _ in 0..4 {
            while let Some(batch) = &node.io.batch {
                let adds = |write: &Write| {
                    write.edits().any(|it| it.0.ends_with("carol") && it.1.is_some())
                };
                if batch.is_empty() || batch.values().any(adds) {
                    node.refuse()
                } else {
                    node.commit()
                }
            }
            assert!(!node.is_ready());
            node.advance(Duration::from_millis(250));
        }
        assert_eq!(node.refusal(ticket), ErrorKind::Unavailable);
    }
    assert!(!node.has_floor(ALICE) && !node.has_published(EventKind::CallRestored));
    node.settle();
    node.ask(CAROL.put(json!({}))).unwrap();
}

#[test]
fn an_emergency_is_set_up_joined_and_heard_with_no_store_and_is_stored_later() {
    let mut node = Node::at(HERE);
    node.ask(put_session("radio", Handset::numbered(2))).unwrap();
    node.hear(News::Unreachable("no answer".to_owned()));
    assert_eq!(node.ask(ALICE.put(json!({}))).err().unwrap().kind, ErrorKind::NotFound);
    assert_eq!(node.ask(put_call()).err().unwrap().kind, ErrorKind::Unavailable);
    let place = call(CallAction::Place { shard: 0 });
    for request in
        [put_emergency(), place, BOB.put(key()), CAROL.put_plain(), transmit(CAROL), book("radio")]
    {
        node.ask_unstored(request);
    }
    assert_eq!(node.io.routes(), [(CAROL.audio(), BOB.audio())]);
    assert_eq!(node.metrics.control_drops()["index_not_stored"], 0);
    // More than one batch takes, and the first try gets through unknown to the node.
    (10..200).for_each(|number| node.ask_unstored(Handset::numbered(number).put(json!({}))));
    node.advance(Duration::from_millis(250));
    node.fail();
    node.settle();
    assert_eq!(node.restart(HERE, Occasion::Restart).unwrap().io.routes(), node.io.routes());
    assert_eq!(node.stored_members().len(), 193);
}

#[test]
fn what_need_not_wait_takes_effect_behind_a_write_that_hangs_and_says_so_in_time() {
    let session = crate::model::SessionAction::Delete;
    let changes = [
        put_emergency(),
        call(CallAction::Split),
        call(CallAction::Release),
        call(CallAction::Delete),
        ALICE.request(MemberAction::EndTransmission),
        BOB.request(MemberAction::Release),
        BOB.request(MemberAction::Delete),
        BOB.request(MemberAction::EndReception { transmitter: id(ALICE.id) }),
        Request::Session(id("radio"), session),
    ];
    for change in changes {
        let mut node = busy_node();
        node.submit(put_session("spare", Handset::numbered(1)));
        let ticket = node.submit(change);
        node.report_closes();
        let routes = node.io.routes();
        node.advance(PATIENCE - Duration::from_millis(1));
        assert!(!node.has_replied(ticket));
        node.advance(Duration::from_millis(1));
        assert!(node.is_unstored(ticket));
        node.settle();
        assert_eq!(node.restart(HERE, Occasion::Restart).unwrap().io.routes(), routes);
    }
}

#[test]
fn with_a_store_that_works_a_removal_is_confirmed_once_it_is_durable() {
    let mut node = Node::with_talker();
    let ticket = node.submit(BOB.request(MemberAction::Delete));
    assert!(node.io.routes().is_empty() && !node.has_replied(ticket));
    node.commit();
    assert!(matches!(node.io.replies[&ticket.0], Ok(Reply::Done)));
    assert_eq!(node.stored_members(), ["alice"]);
}

#[test]
fn a_change_that_waits_cannot_undo_a_later_one_that_did_not() {
    let broadcast = json!({ "service": "mcptt", "type": "broadcast" });
    let downgrade = call(CallAction::Put(serde_json::from_value(broadcast).unwrap()));
    let pairs = [
        (downgrade, put_emergency()),
        (Handset::numbered(0).put(json!({})), Handset::numbered(0).request(MemberAction::Delete)),
        (transmit(CAROL), CAROL.request(MemberAction::EndTransmission)),
    ];
    for (earlier, later) in pairs {
        let mut node = busy_node();
        let [earlier, later] = [earlier, later].map(|request| node.submit(request));
        node.settle();
        assert_eq!(node.refusal(earlier), ErrorKind::Conflict);
        assert!(node.io.replies[&later.0].is_ok());
        assert_eq!(node.stored_members(), ["alice", "bob", "carol"]);
        let records = &node.store[&fire()];
        assert!(
            !records["call"].contains("broadcast") && records["floor"].contains(r#""queue":[]"#)
        );
    }
}

#[test]
fn a_join_that_hangs_is_served_if_its_call_becomes_an_emergency() {
    let mut node = Node::with_call(&json!({}));
    let ticket = node.submit(CAROL.put(json!({})));
    node.submit(put_emergency());
    node.advance(STALL);
    assert!(node.is_unstored(ticket) && node.io.endpoints().contains(&CAROL.audio()));
}

#[test]
fn a_call_that_is_deleted_and_set_up_again_has_none_of_its_old_members() {
    let mut node = Node::with_talker();
    node.hear(News::Unreachable("no answer".to_owned()));
    for request in [call(CallAction::Delete), put_emergency(), CAROL.put(json!({}))] {
        node.ask_unstored(request);
    }
    node.settle();
    assert_eq!(node.stored_members(), ["carol"]);
}

#[test]
fn a_store_that_is_over_its_quota_is_given_erasures_on_their_own() {
    let mut node = busy_node();
    node.submit(put_session("spare", Handset::numbered(1)));
    node.refuse();
    node.ask_unstored(call(CallAction::Delete));
    node.advance(Duration::from_millis(250));
    assert!(node.io.batch.as_ref().unwrap().values().all(|write| matches!(write, Write::Erase)));
    node.commit();
    assert!(!node.store.contains_key(&fire()));
}

#[test]
fn a_drain_does_not_end_before_its_last_deletion_is_stored() {
    let mut node = Node::with_call(&json!({}));
    node.ask(Request::Node(NodeAction::SetDraining(true))).unwrap();
    node.submit(CAROL.put(json!({})));
    node.refuse();
    node.ask_unstored(call(CallAction::Delete));
    node.advance(Duration::from_millis(250));
    assert!(!node.io.acts.contains(&Act::Announced(NodeState::Drained)));
    node.settle();
    assert!(!node.store.contains_key(&fire()));
    assert!(node.io.acts.contains(&Act::Announced(NodeState::Drained)));
}

#[test]
fn a_refusal_does_not_end_a_drain_and_a_deletion_does() {
    let mut node = Node::with_call(&json!({}));
    node.ask(Request::Node(NodeAction::SetDraining(true))).unwrap();
    node.submit(CAROL.put(json!({})));
    node.fail();
    node.settle();
    assert!(!node.io.acts.contains(&Act::Announced(NodeState::Drained)));
    node.ask(call(CallAction::Delete)).unwrap();
    assert!(node.io.acts.contains(&Act::Announced(NodeState::Drained)));
}

#[test]
fn a_node_that_stops_tries_a_failed_store_once_more_and_does_not_wait_for_a_stalled_one() {
    for works in [true, false] {
        let mut node = Node::with_talker();
        node.hear(News::Unreachable("no answer".to_owned()));
        node.ask_unstored(BOB.request(MemberAction::Delete));
        while node.engine.write_out(node.now, &mut node.io) {
            if works { node.commit() } else { node.refuse() }
        }
        assert_eq!(node.stored_members().len(), if works { 1 } else { 2 });
    }
    let mut node = Node::with_talker();
    node.submit(CAROL.put(json!({})));
    node.advance(STALL);
    assert!(!node.engine.write_out(node.now, &mut node.io));
}
