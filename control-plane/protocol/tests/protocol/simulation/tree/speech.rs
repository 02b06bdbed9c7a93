//! Stories of linked push-to-talk calls.

use std::num::NonZeroU8;

use mcdist_protocol::{CallType, EventKind, MemberId, Reason, Span};

use super::forest::Forest;
use super::scenarios::{LEAF, MIDDLE, ROOT, chain_of, three_calls_of};
use crate::simulation::clock::ms;
use crate::simulation::mcptt::McPtt;
use crate::simulation::poc::Poc;
use crate::simulation::ranking::overrides;
use crate::simulation::service::{Belief, Service, Wish};

impl<S: Service> Forest<S> {
    /// Whom a handset takes to be talking.
    fn talkers_known_to(&self, member: MemberId) -> Vec<MemberId> {
        let mut talkers: Vec<_> =
            self.handsets[&member].client.streams().iter().map(|it| it.0).collect();
        talkers.sort();
        talkers
    }
}

fn queue_and_preempt<S: Service>(is_standard: bool) {
    let (mut forest, [[top, ..], [middle, ..], [first, second, urgent]]) =
        chain_of::<S>(is_standard);
    for (member, priority) in [(first, 0), (top, 4), (second, 8), (middle, 4), (urgent, 200)] {
        forest.ask(member, priority);
    }
    assert_eq!(forest.belief(first), Belief::NoPermission);
    assert_eq!(forest.reasons(LEAF, EventKind::TransmissionEnded), [Some(Reason::Preempted)]);
    assert_eq!(forest.follow_packet(urgent).receivers.len(), 8);
    forest.expect_turns(LEAF, &[urgent, second, top, middle]);
}

#[test]
fn talkers_queue_and_preempt_across_the_tree() {
    queue_and_preempt::<McPtt>(false);
    queue_and_preempt::<McPtt>(true);
    queue_and_preempt::<Poc>(false);
}

#[test]
fn an_emergency_at_a_leaf_takes_the_floor_from_the_highest_priority() {
    let (mut forest, [[top, ..], _, [caller, ..]]) = chain_of::<McPtt>(false);
    forest.ask(top, 255);
    for call in [ROOT, LEAF] {
        forest.configure(call, |settings| settings.call_type = CallType::Emergency);
    }
    forest.ask_implicitly(caller);
    forest.pass(ms(200));
    assert_eq!(forest.belief(caller), Belief::Permitted);
    assert!(forest.calls.iter().all(|call| call.distributor.streams[0].urgent));
    forest.expect_turns(MIDDLE, &[caller]);
}

#[test]
fn several_talk_at_once_and_every_handset_knows_who() {
    for is_standard in [false, true] {
        let (mut forest, [[top, ..], [_, listener, _], [first, second, _]]) =
            chain_of::<McPtt>(is_standard);
        forest.configure(ROOT, |settings| settings.max_transmitters = NonZeroU8::new(2).unwrap());
        [top, first, second].into_iter().for_each(|member| forest.ask(member, 0));
        assert_eq!(forest.belief(second), Belief::Queued);
        assert_eq!(forest.talkers_known_to(listener), [top, first]);
        assert_eq!(forest.talkers_known_to(first), [top]);
        forest.act(top, Wish::Release);
        assert_eq!(forest.talkers_known_to(listener), [first, second]);
        assert_eq!(forest.talkers_known_to(top), [first, second]);
        forest.pass(ms(100));
        forest.check_agreement();
    }
}

#[test]
fn an_override_holds_on_every_node_and_outlives_the_overridden() {
    for is_standard in [false, true] {
        let (mut forest, [[top, ..], [listener, ..], [chief, ..]]) = chain_of::<McPtt>(is_standard);
        forest.configure(ROOT, |settings| settings.override_priority = Some(100));
        forest.ask(top, 0);
        forest.ask(chief, 100);
        let overriders = |forest: &Forest<McPtt>| {
            let statuses = forest.calls.iter().map(|call| call.machines.status());
            statuses.flat_map(|it| it.transmitters).filter(overrides).count()
        };
        assert_eq!((forest.talkers_known_to(listener), overriders(&forest)), (vec![top, chief], 3));
        forest.act(top, Wish::Release);
        assert_eq!((forest.talkers_known_to(listener), overriders(&forest)), (vec![chief], 0));
        forest.expect_turns(MIDDLE, &[chief]);
    }
}

fn merge_and_split<S: Service>(is_standard: bool) {
    let (mut forest, [[top, ..], _, [talker, first, second]]) = three_calls_of::<S>();
    [talker, first, second].into_iter().for_each(|member| forest.ask(member, 0));
    let stream = forest.follow_packet(talker).streams[0];
    forest.merge_by(LEAF, ROOT, is_standard);
    forest.pass(ms(200));
    assert_eq!(forest.follow_packet(talker).receivers.len(), 5);
    forest.ask(top, 0);
    forest.check_agreement();
    forest.split(LEAF);
    if is_standard {
        // It is sent nothing, and learns of the split by the end of the leg.
        forest.unlink(LEAF);
        forest.pass(ms(200));
    }
    assert_eq!(forest.follow_packet(talker).streams, [stream]);
    forest.expect_turns(ROOT, &[top]);
    forest.expect_turns(LEAF, &[talker, first, second]);
}

#[test]
fn the_talker_and_the_queue_survive_a_merge_and_a_split() {
    merge_and_split::<McPtt>(false);
    merge_and_split::<McPtt>(true);
    merge_and_split::<Poc>(false);
}

#[test]
fn of_two_talkers_that_a_merge_brings_together_the_stronger_goes_on_unbroken() {
    for (above, below, leaf_wins) in [(0, 0, false), (0, 200, true), (200, 200, false)] {
        let (mut forest, [[top, ..], _, [talker, ..]]) = three_calls_of::<McPtt>();
        forest.ask(top, above);
        forest.ask(talker, below);
        forest.merge(LEAF, ROOT);
        forest.pass(ms(5000));
        forest.check_agreement();
        let winner = if leaf_wins { talker } else { top };
        let own_ends = forest.calls[forest.handsets[&winner].call].events.iter();
        assert_eq!(own_ends.filter(|it| it.member == Some(winner)).count(), 1, "only its grant");
        forest.expect_turns(LEAF, &[winner]);
    }
}

#[test]
fn a_moderator_at_a_leaf_clears_the_roots_queue_and_revokes_its_talker() {
    let (mut forest, [[top, waiter, _], _, [.., moderator]]) = chain_of::<McPtt>(false);
    [top, waiter].into_iter().for_each(|member| forest.ask(member, 0));
    forest.act(moderator, Wish::AskPosition);
    assert_eq!(forest.reasons(ROOT, EventKind::RequestCancelled), [Some(Reason::Moderated)]);
    forest.act(moderator, Wish::StopReceiving { transmitter: top });
    assert_eq!(forest.reasons(ROOT, EventKind::TransmissionEnded), [Some(Reason::Moderated)]);
}

#[test]
fn the_roots_limit_on_a_poc_burst_holds_at_a_leaf() {
    let (mut forest, [.., [talker, ..]]) = chain_of::<Poc>(false);
    forest.configure(ROOT, |settings| settings.timers.max_duration = Some(Span(ms(2000))));
    forest.ask(talker, 0);
    forest.pass(ms(3500));
    assert_eq!(forest.reasons(LEAF, EventKind::TransmissionEnded), [Some(Reason::TooLong)]);
}
