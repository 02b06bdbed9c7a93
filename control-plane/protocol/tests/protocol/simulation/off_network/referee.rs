//! What must hold whenever the link is sound. It judges by what handsets send and tell.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use mcdist_protocol::mcptt::off_network::{Action, Ending, Notice, Output, State};
use mcdist_protocol::mcptt::{Kind, Message};
use mcdist_protocol::wire::AppPackets;

use super::group::Handset;
use super::urgency::Urgencies;
use crate::simulation::clock::ms;

pub(super) const PACKET_TIME: Duration = ms(20);
/// The longest that a sound link takes.
const DELAY: Duration = ms(10);

/// T208 may run out on a count of 50, and the next count takes 51 packets. The last of them, the
/// probe and its answer each cross the link.
const CONFLICT_TIME: Duration =
    PACKET_TIME.saturating_mul(101).saturating_add(DELAY.saturating_mul(3));

/// A listener that missed the handover follows the winner only after T203.
pub(super) const SETTLING_TIME: Duration = CONFLICT_TIME.saturating_add(ms(4100));

/// T203: after this the group takes a silent holder to be gone, so it must have let go.
const LONGEST_SILENCE: Duration = ms(4000);

#[derive(Default)]
pub(super) struct Referee {
    is_link_sound: bool,
    /// Since when each pair has been talking within reach of each other.
    conflicts: BTreeMap<(usize, usize), Instant>,
    /// Who has lost a conflict, and is about to name the winner.
    loser: Option<usize>,
    /// Whom each handset takes for the talker.
    follows: BTreeMap<usize, usize>,
    /// Those who wait behind a loser, and when they must have asked again.
    orphans: BTreeMap<usize, Instant>,
    /// When each last got the floor or spoke.
    active_at: BTreeMap<usize, Instant>,
    urgencies: Urgencies,
    happened: BTreeSet<&'static str>,
}

impl Referee {
    pub(super) fn start_afresh(&mut self, is_link_sound: bool) {
        self.is_link_sound = is_link_sound;
        self.conflicts.clear();
        self.orphans.clear();
        self.urgencies.forget_waits();
    }

    pub(super) fn see_speech(&mut self, now: Instant, talker: usize) {
        self.active_at.insert(talker, now);
    }

    pub(super) fn see_action(&mut self, now: Instant, handsets: &[Handset], by: usize, it: Action) {
        let state = handsets[by].machine.state();
        if self.urgencies.see_action(now, by, state, it) {
            // What its rivals have been told no longer holds, so they need another count.
            self.conflicts.retain(|&(one, other), _| one != by && other != by);
        }
        self.happened.extend(match (it, state) {
            (Action::Declare { .. }, State::Permitted) => {
                Some("an emergency was declared while talking")
            }
            (Action::Declare { .. }, State::PendingGranted) => {
                Some("an emergency was declared in a handover")
            }
            _ => None,
        });
    }

    pub(super) fn watch(&mut self, now: Instant, handsets: &[Handset]) {
        let mut talkers = talkers(handsets);
        for holder in &talkers {
            let silence = now - self.active_at[holder];
            assert!(silence < LONGEST_SILENCE, "{holder} holds the floor in silence");
        }
        if !self.is_link_sound {
            return;
        }
        self.urgencies.watch(now, handsets);
        // Nobody can count the packets of one that sends none.
        talkers.retain(|&it| !handsets[it].is_mute);
        let mut conflicts = BTreeMap::new();
        for &one in &talkers {
            let is_rival =
                |&&other: &&usize| other > one && handsets[other].side == handsets[one].side;
            for (rivals, &other) in talkers.iter().filter(is_rival).enumerate() {
                let since = self.conflicts.get(&(one, other)).copied().unwrap_or(now);
                assert!(now - since <= CONFLICT_TIME, "{one} and {other} both go on talking");
                conflicts.insert((one, other), since);
                self.happened.insert(["two talkers met", "three talkers met"][rivals.min(1)]);
            }
        }
        self.conflicts = conflicts;
        for (orphan, &deadline) in &self.orphans {
            assert!(now <= deadline, "{orphan} waits in a queue that is gone");
        }
    }

    pub(super) fn see(&mut self, now: Instant, handsets: &[Handset], from: usize, output: &Output) {
        let owner = |ssrc| handsets.iter().position(|it| it.machine.settings().ssrc == ssrc);
        if let Output::Notice(notice) = output {
            self.urgencies.see_notice(from, notice);
            if *notice == Notice::Ended(Ending::Silence) {
                self.happened.insert("a silent holder lost the floor");
            }
        }
        match output {
            Output::Send(datagram) => {
                let packet = AppPackets::parse(datagram).unwrap().next().unwrap();
                let Message { kind, fields, .. } = Message::decode(packet).unwrap();
                trace!("    {from} sends {kind:?} {:?} {:?}", fields.user, fields.queued_user);
                if kind == Kind::Granted && self.loser.take().is_some() {
                    self.see_handover(now, handsets, from, fields.ssrc.and_then(owner).unwrap());
                } else if kind == Kind::Request && self.orphans.remove(&from).is_some() {
                    self.happened.insert("a loser's queued user asked again");
                }
            }
            Output::Notice(Notice::Ended(Ending::ConflictLost)) => self.loser = Some(from),
            Output::Notice(Notice::Ended(Ending::Preempted)) => {
                self.happened.insert("a talker was pre-empted");
            }
            Output::Notice(Notice::Talker { ssrc, .. }) => {
                self.follows.insert(from, owner(*ssrc).unwrap());
            }
            Output::Notice(Notice::GrantOffered) => {
                self.follows.insert(from, from);
                self.orphans.remove(&from);
            }
            Output::Notice(Notice::Granted) => {
                self.active_at.insert(from, now);
                if self.follows.remove(&from) == Some(from) {
                    self.happened.insert("a queued grant was taken up");
                }
            }
            Output::Notice(Notice::Ended(_) | Notice::Idle) => {
                self.follows.remove(&from);
                self.orphans.remove(&from);
            }
            Output::Notice(_) => {}
            other => panic!("{other:?}"),
        }
    }

    fn see_handover(&mut self, now: Instant, handsets: &[Handset], loser: usize, winner: usize) {
        // Between urgent talkers of one kind, priorities do not count.
        let strength = |it: usize, gravity| {
            let priority = if gravity == 0 { handsets[it].priority } else { 0 };
            (gravity, priority, handsets[it].machine.settings().ssrc)
        };
        let lost = strength(loser, self.urgencies.of(loser));
        let won = strength(winner, self.urgencies.lately_of(now, winner));
        assert!(lost < won, "{loser} gave way to the weaker {winner}");
        self.happened.insert(if lost.0 < won.0 {
            "an urgent talker won a conflict"
        } else if lost.1 < won.1 {
            "a conflict was lost on priority"
        } else {
            "a conflict was lost on SSRC"
        });
        for (index, handset) in handsets.iter().enumerate() {
            let waits_behind_loser = handset.machine.state() == State::Queued
                && self.follows.get(&index) == Some(&loser);
            if waits_behind_loser && handset.side == handsets[loser].side && self.is_link_sound {
                self.orphans.insert(index, now + DELAY);
            }
        }
    }

    /// After [`SETTLING_TIME`] one talks, and all the others hear it.
    pub(super) fn finish(self, handsets: &[Handset], had_talker: bool) -> BTreeSet<String> {
        match talkers(handsets)[..] {
            [] => assert!(!had_talker, "every talker gave way"),
            [talker] => {
                for (index, handset) in handsets.iter().enumerate() {
                    assert!(index == talker || handset.hears == Some(talker), "{index} is deaf");
                }
            }
            ref several => panic!("{several:?} all talk"),
        }
        self.happened.into_iter().map(str::to_owned).collect()
    }
}

fn talkers(handsets: &[Handset]) -> Vec<usize> {
    (0..handsets.len()).filter(|&it| handsets[it].machine.state() == State::Permitted).collect()
}
