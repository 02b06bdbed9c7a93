//! One run: calls merge and split at random, loops and all, while their members come and go and
//! talk over a bad network. Then it heals, and every tree must come to agree.

use std::collections::BTreeSet;
use std::num::NonZeroU8;

use fastrand::Rng;
use mcdist_protocol::{CallSettings, CallStatus, CallType, MemberId, Order, Reception, Span};

use super::forest::Forest;
use crate::simulation::clock::ms;
use crate::simulation::link::Link;
use crate::simulation::mcvideo::McVideo;
use crate::simulation::poc::Poc;
use crate::simulation::service::{Belief, Service, Wish};
use crate::simulation::world::Conduct;

const RANDOM_STEPS: u32 = 30;

/// What must happen, and in at least what percentage of runs.
pub(super) fn must_happen<S: Service>(legs: Legs) -> Vec<(&'static str, u64)> {
    let mut things = vec![
        ("CallMerged across a link", 90),
        ("CallSplit Ordered across a link", 30),
        ("TransmissionGranted across a link", 70),
        ("RequestQueued across a link", 30),
        ("TransmissionEnded Preempted across a link", 5),
        ("TransmissionEnded LimitReached", 10),
        ("a NonControlling call crashed", 10),
        ("a Controlling call crashed", 20),
    ];
    if legs == Legs::Ours {
        things.extend([
            ("CallSplit Loop across a link", 10),
            ("LinkSilent across a link", 20),
            ("a stream is identified", 30),
        ]);
    }
    if S::KIND == McVideo::KIND {
        things.push(("ReceptionStarted", 30));
    }
    things
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Legs {
    Ours,
    /// Most are standard. Those are never cut and close no loop, since the standard cannot mend that.
    Mixed,
}

pub(super) fn run<S: Service>(seed: u64, legs: Legs) -> BTreeSet<String> {
    let mut rng = Rng::with_seed(seed);
    let link = Link::random(&mut rng);
    trace!("{link:?}");
    let mut forest = Forest::<S>::new(rng, link);
    for index in 0..forest.rng.usize(2..=4) {
        let settings = any_settings::<S>(&mut forest.rng);
        forest.add_call(settings);
        for _ in 0..2 {
            let queueing = forest.rng.u8(..4) != 0;
            forest.add_handset(index, queueing);
        }
        if index > 0 && forest.rng.bool() {
            let above = forest.rng.usize(..index);
            forest.merge_somehow(index, above, legs);
        }
    }
    for _ in 0..RANDOM_STEPS {
        forest.do_something(legs);
        if forest.rng.u32(..RANDOM_STEPS) == 0 {
            let call = forest.rng.usize(..forest.calls.len());
            forest.crash(call);
        }
        let pause = forest.rng.u64(..600);
        forest.pass(ms(pause));
    }
    let happened = forest.happened.clone();
    forest.heal();
    forest.fall_silent();
    forest.hold_a_clean_transmission();
    happened
}

fn any_settings<S: Service>(rng: &mut Rng) -> CallSettings {
    let mut settings = CallSettings::new(S::KIND);
    settings.max_transmitters = NonZeroU8::new(rng.choice([1, 1, 2, 3]).unwrap()).unwrap();
    settings.reception = (rng.u8(..10) == 0).then_some(Reception::Automatic);
    settings.request_acks = rng.u8(..4) == 0;
    settings.limits.queue = rng.choice([1, 253, 253]).unwrap();
    settings.cut_in = rng.u8(..10) == 0;
    settings.override_priority = (rng.u8(..5) == 0).then_some(200);
    if S::KIND == Poc::KIND {
        (settings.max_transmitters, settings.override_priority) = (NonZeroU8::MIN, None);
    }
    let timers = &mut settings.timers;
    timers.max_duration = Some(Span(ms(0)));
    timers.silence = Some(Span(ms(3000)));
    timers.revoke_grace = Span(ms(rng.choice([0, 700, 2500]).unwrap()));
    timers.unwatched = Span(ms(0));
    timers.idle_sends = NonZeroU8::MIN;
    timers.link_repeat = Span(ms(300));
    settings
}

impl<S: Service> Forest<S> {
    fn merge_somehow(&mut self, below: usize, above: usize, legs: Legs) {
        if legs == Legs::Ours {
            self.merge(below, above);
            return;
        }
        let next = |&call: &usize| Some(self.legs[&self.calls[call].upstream?].above);
        if std::iter::successors(Some(above), next).all(|call| call != below) {
            let is_standard = self.rng.u8(..4) != 0;
            self.merge_by(below, above, is_standard);
        }
    }

    /// As signalling does it: the type of the root and of the member's call, and then the re-INVITE.
    fn declare_emergency(&mut self, member: MemberId) {
        let call = self.handsets[&member].call;
        for call in [self.root_of(call).unwrap_or(call), call] {
            self.configure(call, |settings| settings.call_type = CallType::Emergency);
        }
        self.ask_implicitly(member);
    }

    fn do_something(&mut self, legs: Legs) {
        let rng = &mut self.rng;
        let (call, other) = (rng.usize(..self.calls.len()), rng.usize(..self.calls.len()));
        let member = *rng.choice(self.handsets.keys()).unwrap();
        let transmitters = self.transmitters(self.handsets[&member].call);
        let rng = &mut self.rng;
        let transmitter =
            rng.choice(transmitters).filter(|it| self.handsets.contains_key(it)).unwrap_or(member);
        let priority = rng.choice([0, 5, 5, 200]).unwrap();
        match rng.u8(..100) {
            0..32 => self.wish(member, Wish::Transmit { priority }),
            32..38 => self.wish(transmitter, Wish::Release),
            38..41 => self.wish(member, Wish::Release),
            41..43 => self.wish(member, Wish::AskPosition),
            43..60 => self.wish(member, Wish::Receive { transmitter, priority: 0 }),
            60..63 => self.wish(member, Wish::StopReceiving { transmitter }),
            63..66 => {
                let conduct = [Conduct::IgnoresRevoked, Conduct::AlwaysSends, Conduct::Vanished];
                let handset = self.handsets.get_mut(&transmitter).unwrap();
                if handset.conduct != Conduct::Vanished {
                    handset.conduct = rng.choice(conduct).unwrap();
                    trace!("  {transmitter:?} is now {:?}", handset.conduct);
                }
            }
            66..70 => {
                self.remove_handset(transmitter);
                self.add_handset(call, true);
            }
            70..82 if call != other => self.merge_somehow(call, other, legs),
            70..84 => self.unlink(call),
            84..90 => self.at_call(call, |machines, now| machines.split(now)),
            90..93 => _ = self.at_call(call, |machines, now| machines.merge(now)),
            93..98 => self.upset_upstream_link(call),
            98 => self.declare_emergency(member),
            _ => self.configure(call, |settings| settings.call_type = CallType::Emergency),
        }
    }

    fn upset_upstream_link(&mut self, call: usize) {
        let Some(id) = self.calls[call].upstream else { return };
        let leg = self.legs.get_mut(&id).unwrap();
        if self.rng.u8(..4) == 0 || leg.is_standard {
            let above = leg.above;
            self.at_call(above, |machines, now| {
                machines.handle_order(now, id, Order::StopTransmitting)
            })
            .unwrap();
        } else {
            leg.is_cut ^= true;
            trace!("  {id:?} is cut: {}", leg.is_cut);
        }
    }

    fn heal(&mut self) {
        trace!("the network heals");
        self.link = Link::SOUND;
        self.legs.values_mut().for_each(|leg| leg.is_cut = false);
        for handset in self.handsets.values_mut().filter(|it| it.conduct != Conduct::Vanished) {
            handset.conduct = Conduct::Proper;
        }
        self.pass(ms(8000));
        // Grants that nobody takes up run out one after another.
        for _ in 0..self.handsets.len() {
            if self.has_unused_grant() {
                self.pass(ms(4000));
            }
        }
        self.check_agreement();
    }

    fn has_unused_grant(&self) -> bool {
        (0..self.calls.len()).flat_map(|call| self.transmitters(call)).any(|id| {
            let handset = self.handsets.get(&id).filter(|it| it.conduct != Conduct::Vanished);
            handset.is_none_or(|it| it.client.belief() != Belief::Permitted)
        })
    }

    fn fall_silent(&mut self) {
        trace!("everybody lets go");
        for id in self.handsets.keys().copied().collect::<Vec<_>>() {
            self.wish(id, Wish::Release);
        }
        self.pass(ms(500));
        for _ in 0..self.handsets.len() {
            if self.has_unused_grant() {
                self.pass(ms(4000));
            }
        }
        for call in &self.calls {
            assert_eq!(call.machines.status(), CallStatus::default(), "the floor is held for ever");
        }
    }

    /// Whatever went before, the next transmission reaches its whole tree, and nobody else.
    fn hold_a_clean_transmission(&mut self) {
        trace!("a clean transmission");
        self.is_settled = true;
        let call = self.rng.usize(..self.calls.len());
        let [transmitter, _] = [(); 2].map(|()| self.add_handset(call, true));
        self.pass(ms(20));
        self.wish(transmitter, Wish::Transmit { priority: 0 });
        self.pass(ms(200));
        let present = self.handsets.iter().filter(|(_, it)| it.conduct != Conduct::Vanished);
        let in_tree = present.filter(|(_, it)| self.root_of(it.call) == self.root_of(call));
        let viewers: BTreeSet<MemberId> =
            in_tree.map(|(&id, _)| id).filter(|&id| id != transmitter).collect();
        for id in self.handsets.keys().copied().collect::<Vec<_>>() {
            self.wish(id, Wish::Receive { transmitter, priority: 0 });
        }
        self.pass(ms(200));
        let mut receivers = self.follow_packet(transmitter).receivers;
        receivers.retain(|id| self.handsets[id].conduct != Conduct::Vanished);
        assert_eq!(receivers, viewers);
        for id in &viewers {
            let known = self.handsets[id].client.streams();
            assert!(known.iter().any(|&(it, _)| it == transmitter), "{id:?} was not told");
        }

        self.wish(transmitter, Wish::Release);
        self.pass(ms(200));
        assert!(self.calls.iter().all(|call| call.distributor.streams.is_empty()));
        for id in viewers.iter().chain([&transmitter]) {
            let client = &self.handsets[id].client;
            assert_eq!(client.belief(), Belief::NoPermission, "{id:?}");
            assert!(
                client.streams().iter().all(|&(it, _)| it != transmitter),
                "{id:?} was not told"
            );
        }
    }
}
