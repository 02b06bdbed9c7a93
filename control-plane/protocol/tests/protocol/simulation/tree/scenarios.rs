//! Particular stories, on a sound network and under the same checks.

use std::num::NonZeroU8;

use fastrand::Rng;
use mcdist_protocol::{
    CallSettings, CallType, ControlProfile, EventKind, MemberId, Reason, Role, Span,
};

use super::forest::Forest;
use crate::simulation::clock::ms;
use crate::simulation::link::Link;
use crate::simulation::mcvideo::McVideo;
use crate::simulation::script::handset_profile;
use crate::simulation::service::{Belief, Service, Wish};
use crate::simulation::world::Conduct;

pub(super) const ROOT: usize = 0;
pub(super) const MIDDLE: usize = 1;
pub(super) const LEAF: usize = 2;

/// Three calls that are not linked yet, with three handsets each.
pub(super) fn three_calls_of<S: Service>() -> (Forest<S>, [[MemberId; 3]; 3]) {
    let mut forest = Forest::new(Rng::with_seed(0), Link::SOUND);
    let handsets = [(); 3].map(|()| {
        let call = forest.add_call(CallSettings::new(S::KIND));
        [(); 3].map(|()| forest.add_handset(call, true))
    });
    (forest, handsets)
}

fn three_calls() -> (Forest<McVideo>, [[MemberId; 3]; 3]) {
    three_calls_of()
}

fn chain() -> (Forest<McVideo>, [[MemberId; 3]; 3]) {
    chain_of(false)
}

pub(super) fn chain_of<S: Service>(is_standard: bool) -> (Forest<S>, [[MemberId; 3]; 3]) {
    let (mut forest, handsets) = three_calls_of();
    forest.merge_by(MIDDLE, ROOT, is_standard);
    forest.merge_by(LEAF, MIDDLE, is_standard);
    forest.pass(ms(200));
    forest.is_settled = true;
    (forest, handsets)
}

impl<S: Service> Forest<S> {
    pub(super) fn act(&mut self, member: MemberId, wish: Wish) {
        self.wish(member, wish);
        self.pass(ms(200));
    }

    pub(super) fn ask(&mut self, member: MemberId, priority: u8) {
        self.act(member, Wish::Transmit { priority });
    }

    fn watch(&mut self, member: MemberId, transmitter: MemberId) {
        self.act(member, Wish::Receive { transmitter, priority: 0 });
    }

    pub(super) fn belief(&self, member: MemberId) -> Belief {
        self.handsets[&member].client.belief()
    }

    pub(super) fn split(&mut self, call: usize) {
        self.at_call(call, |machines, now| machines.split(now));
        self.pass(ms(200));
    }

    pub(super) fn reasons(&self, call: usize, kind: EventKind) -> Vec<Option<Reason>> {
        self.calls[call]
            .events
            .iter()
            .filter(|event| event.kind == kind)
            .map(|event| event.reason)
            .collect()
    }

    /// Each in turn must be the one transmitter of `call`, and then lets go.
    #[track_caller]
    pub(super) fn expect_turns(&mut self, call: usize, turns: &[MemberId]) {
        for &member in turns {
            assert_eq!(self.transmitters(call), [member].into());
            self.act(member, Wish::Release);
        }
        assert_eq!(self.transmitters(call), [].into());
    }
}

#[test]
fn a_leaf_transmits_to_those_who_accept_on_every_node() {
    let (mut forest, [[top, ..], [middle, ..], [talker, neighbour, _]]) = chain();
    forest.ask(talker, 0);
    for viewer in [top, middle, neighbour] {
        forest.watch(viewer, talker);
    }
    assert_eq!(forest.follow_packet(talker).receivers, [top, middle, neighbour].into());
    let at_root = forest.calls[ROOT].machines.status().transmitters.remove(0);
    assert_eq!(Some(at_root.member), forest.calls[MIDDLE].upstream);
    assert_eq!(at_root.user, Some(format!("sip:unit-{}@test", talker.0)));

    forest.act(middle, Wish::StopReceiving { transmitter: talker });
    assert_eq!(forest.follow_packet(talker).receivers, [top, neighbour].into());
}

#[test]
fn those_behind_one_leg_queue_and_preempt_each_on_their_own() {
    let (mut forest, [[top, ..], [middle, ..], [first, second, urgent]]) = chain();
    for (member, priority) in [(first, 0), (top, 1), (second, 5), (middle, 1), (urgent, 200)] {
        forest.ask(member, priority);
    }
    assert_eq!(forest.belief(first), Belief::NoPermission);
    assert_eq!(forest.reasons(LEAF, EventKind::TransmissionEnded), [Some(Reason::Preempted)]);
    forest.expect_turns(LEAF, &[urgent, second, top, middle]);
}

#[test]
fn several_transmit_at_once_from_behind_one_leg() {
    let (mut forest, [[top, ..], _, [first, second, third]]) = chain();
    forest.configure(ROOT, |settings| settings.max_transmitters = NonZeroU8::new(2).unwrap());
    [first, second, third].into_iter().for_each(|member| forest.ask(member, 0));
    assert_eq!(forest.belief(third), Belief::Queued);
    forest.watch(top, second);
    assert_eq!(forest.follow_packet(first).receivers, [].into());
    assert_eq!(forest.follow_packet(second).receivers, [top].into());
}

#[test]
fn the_transmitter_its_viewers_and_the_queue_survive_a_merge_and_a_split() {
    let (mut forest, [[top, ..], _, [talker, first, second]]) = three_calls();
    [talker, first, second].into_iter().for_each(|member| forest.ask(member, 0));
    forest.watch(first, talker);
    let stream = forest.follow_packet(talker).streams[0];

    forest.merge(LEAF, ROOT);
    forest.pass(ms(200));
    assert_eq!(forest.calls[LEAF].machines.role(), Role::NonControlling);
    forest.watch(top, talker);
    assert_eq!(forest.follow_packet(talker).receivers, [top, first].into());
    forest.ask(top, 0);
    forest.check_agreement();

    forest.split(LEAF);
    let journey = forest.follow_packet(talker);
    assert_eq!((journey.streams, journey.receivers), (vec![stream], [first].into()));
    forest.expect_turns(ROOT, &[top]);
    forest.expect_turns(LEAF, &[talker, first, second]);
}

#[test]
fn a_merge_over_the_limit_is_settled_by_priority() {
    for (priority, wins) in [(0, false), (200, true)] {
        let (mut forest, [[top, ..], _, [talker, ..]]) = three_calls();
        forest.ask(top, 0);
        forest.ask(talker, priority);
        forest.merge(LEAF, ROOT);
        forest.pass(ms(500));
        forest.check_agreement();
        forest.expect_turns(LEAF, &[top, talker][usize::from(wins)..]);
    }
}

#[test]
fn a_silent_upstream_is_reported_and_a_split_lets_the_group_carry_on() {
    let (mut forest, [[top, ..], [waiting, refused, _], _]) = chain();
    forest.ask(top, 0);
    forest.ask(waiting, 0);
    forest.is_settled = false;
    forest.legs.get_mut(&forest.calls[MIDDLE].upstream.unwrap()).unwrap().is_cut = true;
    forest.pass(ms(4000));
    assert_eq!(forest.reasons(MIDDLE, EventKind::LinkSilent).len(), 1);
    assert_eq!(forest.reasons(LEAF, EventKind::LinkSilent).len(), 0);
    forest.ask(refused, 0);
    assert_eq!(forest.reasons(MIDDLE, EventKind::RequestRejected), [Some(Reason::LinkSilent)]);

    forest.split(MIDDLE);
    forest.expect_turns(LEAF, &[waiting]);
}

#[test]
fn a_link_that_would_close_a_loop_is_broken_before_it_carries_anything() {
    let (mut forest, [[talker, ..], _, [viewer, ..]]) = chain();
    forest.ask(talker, 0);
    forest.watch(viewer, talker);
    forest.merge(ROOT, LEAF);
    forest.pass(ms(5000));
    assert_eq!(forest.reasons(ROOT, EventKind::CallSplit), [Some(Reason::Loop)]);
    assert_eq!(forest.reasons(ROOT, EventKind::CallMerged), []);
    assert_eq!(forest.root_of(LEAF), Some(ROOT));
    assert_eq!(forest.follow_packet(talker).receivers, [viewer].into());
}

#[test]
fn a_viewer_two_nodes_away_keeps_a_stream_from_ending_unwatched() {
    let (mut forest, [[talker, ..], _, [viewer, ..]]) = chain();
    forest.ask(talker, 0);
    forest.watch(viewer, talker);
    forest.pass(ms(30_000));
    assert_eq!(forest.belief(talker), Belief::Permitted);
    forest.act(viewer, Wish::StopReceiving { transmitter: talker });
    forest.pass(ms(10_500));
    assert_eq!(forest.reasons(ROOT, EventKind::TransmissionEnded), [Some(Reason::Unwatched)]);
}

#[test]
fn the_roots_cut_off_reaches_a_leaf_that_would_wait_longer() {
    let (mut forest, [[urgent, ..], _, [deaf, ..]]) = chain();
    forest.configure(ROOT, |settings| settings.timers.revoke_grace = Span(ms(100)));
    forest.ask(deaf, 0);
    forest.handsets.get_mut(&deaf).unwrap().conduct = Conduct::IgnoresRevoked;
    forest.ask(urgent, 200);
    forest.pass(ms(100));
    assert_eq!(forest.transmitters(LEAF), [urgent].into());
}

#[test]
fn an_emergency_at_the_root_shows_a_leafs_stream_to_everybody() {
    let (mut forest, handsets) = chain();
    let talker = handsets[LEAF][0];
    forest.ask(talker, 0);
    forest.configure(ROOT, |settings| settings.call_type = CallType::Emergency);
    forest.pass(ms(2500));
    assert_eq!(forest.follow_packet(talker).receivers.len(), 8);
    assert!(forest.calls.iter().all(|call| call.distributor.streams[0].urgent));
}

#[test]
fn privacy_asked_for_in_the_queue_reaches_the_root_and_keeps_the_place() {
    let (mut forest, [[top, last, _], _, [shy, ..]]) = chain();
    [top, shy, last].into_iter().for_each(|member| forest.ask(member, 0));
    let mut profile = handset_profile(shy);
    let mut control = ControlProfile::default();
    control.queueing = true;
    (profile.control, profile.privacy) = (Some(control), true);
    forest.join(LEAF, shy, profile);
    forest.pass(ms(200));
    forest.act(top, Wish::Release);
    for call in [ROOT, MIDDLE] {
        assert_eq!(forest.calls[call].machines.status().transmitters[0].user, None);
    }
    forest.expect_turns(ROOT, &[shy, last]);
}

#[test]
fn the_shortest_silence_on_the_way_to_the_root_wins() {
    let (mut forest, [.., [talker, ..]]) = chain();
    forest.configure(MIDDLE, |settings| settings.timers.silence = Some(Span(ms(1000))));
    forest.ask(talker, 0);
    forest.handsets.get_mut(&talker).unwrap().conduct = Conduct::Vanished;
    assert_eq!(forest.transmitters(ROOT), [talker].into());
    forest.pass(ms(2000));
    assert!(forest.calls.iter().all(|call| call.distributor.streams.is_empty()));
}

#[test]
fn the_roots_retry_after_holds_for_one_behind_a_link() {
    let (mut forest, [.., [talker, ..]]) = chain();
    forest.configure(ROOT, |settings| {
        settings.timers.max_duration = Some(Span(ms(1000)));
        settings.timers.retry_after = Some(Span(ms(5000)));
    });
    forest.ask(talker, 0);
    forest.pass(ms(3000));
    forest.ask(talker, 0);
    assert_eq!(forest.reasons(LEAF, EventKind::RequestRejected), [Some(Reason::TooSoon)]);
    forest.pass(ms(3000));
    forest.ask(talker, 0);
    assert_eq!(forest.belief(talker), Belief::Permitted);
}

#[test]
fn the_roots_cut_in_and_dual_floor_hold_for_the_whole_tree() {
    let (mut forest, [[top, ..], [middle, ..], [talker, ..]]) = chain();
    forest.configure(ROOT, |settings| settings.override_priority = Some(100));
    forest.ask(top, 0);
    forest.ask(talker, 100);
    assert_eq!(forest.transmitters(MIDDLE), [top, talker].into());
    forest.configure(ROOT, |settings| settings.cut_in = true);
    forest.ask(middle, 0);
    assert_eq!(forest.transmitters(LEAF), [middle, talker].into());
}
