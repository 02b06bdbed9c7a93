//! Handsets, their users, and the air between them.

use std::collections::BTreeSet;
use std::time::Duration;

use fastrand::Rng;
use mcdist_protocol::mcptt::off_network::{Action, Notice, Output, Participant, Settings, State};
use mcdist_protocol::wire::AppPackets;
use mcdist_protocol::{CallType, Ssrc};

use super::referee::{PACKET_TIME, Referee, SETTLING_TIME};
use crate::simulation::clock::Clock;
use crate::simulation::link::Link;

pub(super) struct Handset {
    pub machine: Participant,
    pub priority: u8,
    /// Its microphone gives nothing, whether it has the floor or not.
    pub is_mute: bool,
    /// Only those on the same side hear each other.
    pub side: u8,
    /// Whose packet it played last.
    pub hears: Option<usize>,
    is_offered: bool,
}

enum Happening {
    /// Each user may do something, and each talker sends a packet.
    Tick,
    Arrival {
        from: usize,
        to: usize,
        arrangement: u32,
        message: Option<Vec<u8>>,
    },
}

pub(super) struct Group {
    rng: Rng,
    clock: Clock<Happening>,
    handsets: Vec<Handset>,
    link: Link,
    /// What is in the air when the arrangement changes is lost.
    arrangement: u32,
    /// The users keep their buttons as they are, and only take up grants.
    is_settling: bool,
    referee: Referee,
}

impl Group {
    pub(super) fn new(mut rng: Rng) -> Self {
        let mut clock = Clock::new();
        clock.after(PACKET_TIME, Happening::Tick);
        let count = rng.usize(3..=7);
        let handset = |index| {
            let mut settings = Settings::new(&format!("unit-{index}"), Ssrc(rng.u32(..)));
            // A burst that timed out would pass for a conflict that was settled.
            settings.warn_after = Duration::ZERO;
            let mut machine = Participant::new(settings);
            machine.handle_action(clock.now, Action::Join).unwrap();
            let priority = rng.choice([0, 0, 0, 0, 0, 0, 0, 0, 0, 1, 5, 200, 255]).unwrap();
            Handset { machine, priority, is_mute: false, side: 0, hears: None, is_offered: false }
        };
        let handsets = (0..count).map(handset).collect();
        let referee = Referee::default();
        Self {
            rng,
            clock,
            handsets,
            link: Link::SOUND,
            arrangement: 0,
            is_settling: false,
            referee,
        }
    }

    /// Scatters the handsets over this many sides.
    pub(super) fn arrange(&mut self, sides: u8, is_link_sound: bool) {
        let link = if is_link_sound { Link::SOUND } else { Link::random(&mut self.rng) };
        for handset in &mut self.handsets {
            handset.side = self.rng.u8(..sides);
            handset.is_mute = !self.is_settling && self.rng.u8(..8) == 0;
        }
        trace!("sides {:?}, {link:?}", self.handsets.iter().map(|it| it.side).collect::<Vec<_>>());
        self.link = link;
        self.arrangement += 1;
        self.referee.start_afresh(is_link_sound);
    }

    /// Brings everybody together for good, and tells what happened in the whole run.
    pub(super) fn settle(mut self) -> BTreeSet<String> {
        let talks = |it: &Handset| it.machine.state() == State::Permitted && !it.is_mute;
        let had_talker = self.handsets.iter().any(talks);
        self.is_settling = true;
        self.arrange(1, true);
        self.run_for(SETTLING_TIME);
        self.referee.finish(&self.handsets, had_talker)
    }

    pub(super) fn run_for(&mut self, time: Duration) {
        let end = self.clock.now + time;
        while self.clock.now < end {
            let timeouts = self.handsets.iter().filter_map(|it| it.machine.poll_timeout());
            match self.clock.next_until(timeouts.fold(end, Ord::min)) {
                Some(Happening::Tick) => self.tick(),
                Some(Happening::Arrival { from, to, arrangement, message }) => {
                    if arrangement == self.arrangement {
                        self.deliver(from, to, message);
                    }
                }
                None => (0..self.handsets.len()).for_each(|index| {
                    self.handsets[index].machine.handle_timeout(self.clock.now);
                    self.drain(index);
                }),
            }
        }
    }

    fn tick(&mut self) {
        self.clock.after(PACKET_TIME, Happening::Tick);
        for index in 0..self.handsets.len() {
            if let Some(action) = self.whim(index) {
                trace!("{:?} {index}: {action:?}", self.clock.elapsed());
                self.referee.see_action(self.clock.now, &self.handsets, index, action);
                let _ = self.handsets[index].machine.handle_action(self.clock.now, action);
                self.drain(index);
            }
            let Handset { machine, is_mute, .. } = &mut self.handsets[index];
            if !*is_mute && machine.handle_own_media(self.clock.now) {
                self.referee.see_speech(self.clock.now, index);
                self.multicast(index, None);
            }
        }
        self.referee.watch(self.clock.now, &self.handsets);
    }

    /// What a user does in one packet time.
    fn whim(&mut self, index: usize) -> Option<Action> {
        if let Some(change) = self.change_of_call(index) {
            return Some(change);
        }
        let handset = &self.handsets[index];
        let press = Action::Request { priority: handset.priority };
        let (action, one_in) = match handset.machine.state() {
            State::Queued if handset.is_offered => (press, if self.is_settling { 1 } else { 40 }),
            _ if self.is_settling => return None,
            State::Permitted => (Action::Release, 400),
            State::Queued if self.rng.bool() => (Action::AskPosition, 300),
            State::Queued | State::PendingRequest => (Action::Release, 300),
            _ => (press, 100),
        };
        (self.rng.u32(..one_in) == 0).then_some(action)
    }

    /// A user declares an emergency or an imminent peril, or calls it off.
    fn change_of_call(&mut self, index: usize) -> Option<Action> {
        let Handset { machine, priority, .. } = &self.handsets[index];
        let call_type = self.rng.choice([CallType::Emergency, CallType::ImminentPeril]).unwrap();
        let declare = Action::Declare { call_type, priority: *priority };
        let (action, one_in) = match (machine.settings().call_type, machine.state()) {
            // A handover is short, and would seldom be hit.
            (CallType::Normal, State::PendingGranted) => (declare, 300),
            (CallType::Normal, _) => (declare, 4000),
            _ => (Action::SetCallType(CallType::Normal), 300),
        };
        (!self.is_settling && self.rng.u32(..one_in) == 0).then_some(action)
    }

    fn deliver(&mut self, from: usize, to: usize, message: Option<Vec<u8>>) {
        let (now, source) = (self.clock.now, self.handsets[from].machine.settings().ssrc);
        let handset = &mut self.handsets[to];
        if let Some(datagram) = message {
            let packet = AppPackets::parse(&datagram).unwrap().next().unwrap();
            let _ = handset.machine.handle_packet(now, packet);
        } else if handset.machine.handle_media(now, source) {
            handset.hears = Some(from);
        }
        self.drain(to);
    }

    fn drain(&mut self, index: usize) {
        while let Some(output) = self.handsets[index].machine.poll_output() {
            self.referee.see(self.clock.now, &self.handsets, index, &output);
            match output {
                Output::Send(datagram) => self.multicast(index, Some(datagram)),
                Output::Notice(notice) => {
                    trace!("{:?} {index} is told {notice:?}", self.clock.elapsed());
                    match notice {
                        Notice::GrantOffered => self.handsets[index].is_offered = true,
                        Notice::Queued(_) => self.handsets[index].is_offered = false,
                        _ => {}
                    }
                }
                other => panic!("{other:?}"),
            }
        }
    }

    /// Sends a message, or with none a voice packet. As on a real host, its sender gets it too.
    fn multicast(&mut self, from: usize, message: Option<Vec<u8>>) {
        let (side, arrangement) = (self.handsets[from].side, self.arrangement);
        for to in (0..self.handsets.len()).filter(|&to| self.handsets[to].side == side) {
            for delay in self.link.delays(&mut self.rng) {
                let message = message.clone();
                self.clock.after(delay, Happening::Arrival { from, to, arrangement, message });
            }
        }
    }
}
