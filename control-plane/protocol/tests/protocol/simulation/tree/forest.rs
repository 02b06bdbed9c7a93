//! Several calls, each on a node of its own, with their handsets and the legs between them.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use fastrand::Rng;
use mcdist_protocol::{
    CallControl, CallSettings, ControlProfile, Effect, Event, ImplicitRequest, Link as Direction,
    MediaReport, MemberId, MemberProfile, Role, start_call,
};

use super::checks::{check_standard, own_ssrcs};
use crate::simulation::clock::{Clock, ms};
use crate::simulation::distributor::{Audiences, Distributor};
use crate::simulation::link::Link;
use crate::simulation::mcptt::McPtt;
use crate::simulation::mcvideo::{McVideo, packet};
use crate::simulation::script::handset_profile;
use crate::simulation::service::{Belief, Meaning, Service, Wish};
use crate::simulation::world::{Conduct, reset};

const MEDIA_INTERVAL: Duration = ms(500);
/// The standard repeats nothing on a link, so it is taken to lose nothing, and to keep the order.
const STANDARD_LEG_DELAY: Duration = ms(3);

pub(super) struct Call {
    pub machines: Box<dyn CallControl>,
    pub settings: CallSettings,
    pub distributor: Distributor,
    pub upstream: Option<MemberId>,
    pub events: Vec<Event>,
    /// The transmitters whose streams upstream has said that nobody need ask for.
    pub automatic: BTreeSet<MemberId>,
    /// The same from a standard server, which says it once, perhaps before the merge.
    pub overheard: BTreeSet<MemberId>,
    /// While it is being restored: the routes that it had.
    pub saved_routes: Option<Audiences>,
    members: BTreeMap<MemberId, MemberProfile>,
    alarm: Option<Instant>,
}

pub(super) struct Handset<S> {
    pub call: usize,
    pub client: S,
    pub conduct: Conduct,
    alarm: Option<Instant>,
}

/// One link. Both of its calls know it by the same member number.
pub(super) struct Leg {
    pub above: usize,
    pub below: usize,
    /// Nothing crosses it.
    pub is_cut: bool,
    /// Each of its calls takes the other for a standard server.
    pub is_standard: bool,
    /// What comes up it is also sent back down (TS 24.581 6.5.4.12).
    pub returns_media: bool,
}

impl Leg {
    pub(super) fn beyond(&self, call: usize) -> usize {
        if call == self.above { self.below } else { self.above }
    }
}

enum Appointment {
    ToCall(usize, MemberId, Vec<u8>),
    ToHandset(MemberId, Vec<u8>),
    Report(usize, MediaReport),
    CallAlarm(usize),
    HandsetAlarm(MemberId),
    Media,
}

pub(super) struct Forest<S> {
    pub rng: Rng,
    pub link: Link,
    pub calls: Vec<Call>,
    pub handsets: BTreeMap<MemberId, Handset<S>>,
    pub legs: BTreeMap<MemberId, Leg>,
    /// No datagram is lost or late, and the trees are at rest: a grant must find every route live.
    pub is_settled: bool,
    pub happened: BTreeSet<String>,
    /// The receiver and transmitter of the request being handled.
    pub asking_to_receive: Option<(MemberId, MemberId)>,
    /// Such requests as a standard server has yet to answer.
    pub asked_upstream: BTreeSet<(MemberId, MemberId)>,
    clock: Clock<Appointment>,
    members_so_far: u32,
}

impl<S: Service> Forest<S> {
    pub(super) fn new(rng: Rng, link: Link) -> Self {
        let mut clock = Clock::new();
        clock.after(MEDIA_INTERVAL, Appointment::Media);
        Self {
            rng,
            link,
            calls: Vec::new(),
            handsets: BTreeMap::new(),
            legs: BTreeMap::new(),
            is_settled: false,
            happened: BTreeSet::new(),
            asking_to_receive: None,
            asked_upstream: BTreeSet::new(),
            clock,
            members_so_far: 0,
        }
    }

    pub(super) fn add_call(&mut self, settings: CallSettings) -> usize {
        let machines = start_call(self.clock.now, settings.clone());
        let distributor = Distributor::default();
        self.calls.push(Call {
            machines,
            settings,
            distributor,
            upstream: None,
            events: Vec::new(),
            automatic: BTreeSet::new(),
            overheard: BTreeSet::new(),
            saved_routes: None,
            members: BTreeMap::new(),
            alarm: None,
        });
        self.calls.len() - 1
    }

    pub(super) fn configure(&mut self, call: usize, change: impl FnOnce(&mut CallSettings)) {
        change(&mut self.calls[call].settings);
        let settings = self.calls[call].settings.clone();
        trace!("  call {call} becomes {settings:?}");
        self.at_call(call, |machines, now| machines.configure(now, settings));
    }

    fn new_profile(&mut self, queueing: bool) -> (MemberId, MemberProfile) {
        self.members_so_far += 1;
        let id = MemberId(self.members_so_far);
        let (mut profile, mut control) = (handset_profile(id), ControlProfile::default());
        (control.queueing, control.timestamps) = (queueing, queueing && id.0 % 4 == 1);
        profile.control = Some(control);
        profile.moderator = id.0.is_multiple_of(3);
        (id, profile)
    }

    pub(super) fn add_handset(&mut self, call: usize, queueing: bool) -> MemberId {
        let (id, profile) = self.new_profile(queueing);
        trace!("  {id:?} joins call {call}, queueing {queueing}");
        let client = S::ordinary(self.clock.now, &profile);
        self.handsets.insert(id, Handset { call, client, conduct: Conduct::Proper, alarm: None });
        self.join(call, id, profile);
        id
    }

    pub(super) fn join(&mut self, call: usize, id: MemberId, profile: MemberProfile) {
        self.calls[call].members.insert(id, profile.clone());
        self.at_call(call, |machines, now| machines.join(now, id, profile, ImplicitRequest::None));
    }

    /// A re-INVITE that is also a request, as an upgrade to an emergency is.
    pub(super) fn ask_implicitly(&mut self, id: MemberId) {
        trace!("  {id:?} asks implicitly");
        let call = self.handsets[&id].call;
        let (profile, implicit) =
            (self.calls[call].members[&id].clone(), ImplicitRequest::AnswerByMessage);
        self.at_handset(id, |client, _| client.handle_offer());
        let outcome = self.at_call(call, |machines, now| machines.join(now, id, profile, implicit));
        self.at_handset(id, |client, now| client.handle_answer(now, outcome));
    }

    fn leave(&mut self, call: usize, id: MemberId) {
        self.calls[call].members.remove(&id);
        self.at_call(call, |machines, now| machines.leave(now, id));
    }

    /// A call's node crashes, and comes back with the same role, transmitters and queue.
    pub(super) fn crash(&mut self, index: usize) {
        let state = |call: &Call| {
            let status = call.machines.status();
            let transmitters = status.transmitters.into_iter();
            let transmitters = transmitters.map(|it| (it.member, it.user, it.ssrcs, it.strength));
            (call.machines.role(), transmitters.collect::<Vec<_>>(), status.queue)
        };
        let call = &mut self.calls[index];
        let (before, stored) = (state(call), serde_json::to_string(&call.machines.save()).unwrap());
        trace!("  call {index} crashes, and restores {stored}");
        call.saved_routes = Some(std::mem::take(&mut call.distributor).audiences());
        call.machines = start_call(self.clock.now, call.settings.clone());
        let (members, saved) = (call.members.clone(), serde_json::from_str(&stored).unwrap());
        self.clock.cancel(|it| matches!(it, Appointment::Report(call, _) if *call == index));
        self.at_call(index, |machines, now| {
            machines.restore(now, members.into_iter().collect(), &saved)
        });
        self.calls[index].saved_routes = None;
        assert_eq!(state(&self.calls[index]), before);
        self.happened.insert(format!("a {:?} call crashed", before.0));
        // What a standard server says to a call that has not merged is not stored, and it cannot be
        // asked again. So signalling ends that leg, as docs/linking.md tells it to.
        if before.0 == Role::Controlling && self.obeys_standard_server(index) {
            self.unlink(index);
        }
    }

    pub(super) fn remove_handset(&mut self, id: MemberId) {
        let call = self.handsets.remove(&id).unwrap().call;
        self.leave(call, id);
    }

    /// Both steps of a merge. Any upstream link that `below` had goes first.
    pub(super) fn merge(&mut self, below: usize, above: usize) -> MemberId {
        self.merge_by(below, above, false)
    }

    pub(super) fn merge_by(&mut self, below: usize, above: usize, is_standard: bool) -> MemberId {
        self.unlink(below);
        let (id, mut profile) = self.new_profile(true);
        trace!("  {id:?} links call {below} to call {above}, standard {is_standard}");
        profile.moderator = true;
        let returns_media = is_standard && id.0 % 2 == 0;
        if let Some(control) = &mut profile.control {
            control.dialect.standard_link = is_standard;
            control.dialect.copies_locally = is_standard && !returns_media;
        }
        self.legs.insert(id, Leg { above, below, is_cut: false, is_standard, returns_media });
        self.calls[below].upstream = Some(id);
        for (call, direction) in [(above, Direction::Downstream), (below, Direction::Upstream)] {
            profile.link = Some(direction);
            profile.temporary_id = self.rng.u32(..);
            self.join(call, id, profile.clone());
        }
        self.at_call(below, |machines, now| machines.merge(now)).unwrap();
        id
    }

    pub(super) fn unlink(&mut self, below: usize) {
        let Some(id) = self.calls[below].upstream.take() else { return };
        trace!("  {id:?} is removed");
        self.calls[below].overheard.clear();
        for call in [below, self.legs[&id].above] {
            self.leave(call, id);
        }
        self.legs.remove(&id);
    }

    /// The call that arbitrates for `call`, unless the links form a loop.
    pub(super) fn root_of(&self, mut call: usize) -> Option<usize> {
        for _ in 0..self.calls.len() {
            if self.calls[call].machines.role() != Role::NonControlling {
                return Some(call);
            }
            call = self.legs[&self.calls[call].upstream?].above;
        }
        None
    }

    pub(super) fn wish(&mut self, id: MemberId, wish: Wish) {
        trace!("  {id:?} wishes {wish:?}");
        self.at_handset(id, |client, now| client.handle_wish(now, wish));
    }

    pub(super) fn pass(&mut self, time: Duration) {
        let limit = self.clock.now + time;
        while let Some(appointment) = self.clock.next_until(limit) {
            trace!("{:?}", self.clock.elapsed());
            self.keep(appointment);
        }
    }

    fn keep(&mut self, appointment: Appointment) {
        match appointment {
            Appointment::ToCall(call, from, datagram) => {
                trace!("  call {call} reads from {from:?}: {}", self.describe(from, &datagram));
                if self.handsets.contains_key(&from)
                    && let Meaning::AsksToReceive(transmitter) = S::meaning(&datagram)
                {
                    self.asking_to_receive = Some((from, transmitter));
                    if self.obeys_standard_server(call) {
                        self.asked_upstream.insert((from, transmitter));
                    }
                }
                if self.calls[call].upstream == Some(from) {
                    self.see_reception_mode(call, &datagram);
                }
                let packet = packet(&datagram);
                let result =
                    self.at_call(call, |machines, now| machines.handle_packet(now, from, packet));
                let is_member = self.handsets.contains_key(&from) || self.legs.contains_key(&from);
                // A standard server may answer somebody who has left, or a call that has split.
                let may_be_late = self.legs.get(&from).is_some_and(|leg| leg.is_standard);
                assert!(result.is_ok() == is_member || may_be_late, "{result:?}");
                self.asking_to_receive = None;
            }
            Appointment::ToHandset(id, datagram) => {
                let is_deaf =
                    self.handsets.get(&id).is_some_and(|it| it.conduct == Conduct::IgnoresRevoked);
                if !(is_deaf && S::meaning(&datagram) == Meaning::Stop) {
                    self.at_handset(id, |client, now| client.handle_datagram(now, &datagram));
                }
            }
            Appointment::Report(call, report) => {
                trace!("  call {call} hears {report:?}");
                self.at_call(call, |machines, now| machines.handle_media(now, report));
            }
            Appointment::CallAlarm(call) if self.calls[call].alarm == Some(self.clock.now) => {
                self.at_call(call, |machines, now| machines.handle_timeout(now));
            }
            Appointment::CallAlarm(_) => {}
            Appointment::HandsetAlarm(id) => self.at_handset(id, S::handle_timeout),
            Appointment::Media => self.send_media(),
        }
    }

    fn send_media(&mut self) {
        let now = self.clock.now;
        let mut reports = Vec::new();
        let sends = |handset: &Handset<S>| match handset.conduct {
            Conduct::AlwaysSends => true,
            Conduct::Vanished => false,
            _ => handset.client.belief() == Belief::Permitted,
        };
        let senders: Vec<MemberId> =
            self.handsets.iter().filter(|(_, it)| sends(it)).map(|(&id, _)| id).collect();
        for sender in senders {
            let journey = self.follow_packet(sender);
            let mut sequence = None;
            self.at_handset(sender, |client, now| sequence = client.send_media(now));
            self.calls[self.handsets[&sender].call].distributor.note_sequence(sender, sequence);
            for &receiver in &journey.receivers {
                self.at_handset(receiver, |client, now| client.handle_media(now, sender));
            }
            if journey.streams.is_empty() {
                reports.push((self.handsets[&sender].call, MediaReport::Stray(sender)));
            }
            if let Some(&(call, id)) = journey.streams.first() {
                let (stream, ssrcs) =
                    (self.calls[call].distributor.stream(id), own_ssrcs::<S>(sender));
                if std::mem::replace(&mut stream.in_use, ssrcs) != ssrcs {
                    reports.push((call, MediaReport::Ssrcs(id, ssrcs)));
                }
            }
            for (call, stream) in journey.streams {
                reports.extend(
                    self.calls[call]
                        .distributor
                        .stream(stream)
                        .hear(now)
                        .map(|report| (call, report)),
                );
            }
        }
        for (index, call) in self.calls.iter_mut().enumerate() {
            reports
                .extend(call.distributor.silences(now).into_iter().map(|report| (index, report)));
        }
        for (call, report) in reports {
            self.clock.after(ms(1), Appointment::Report(call, report));
        }
        self.clock.after(MEDIA_INTERVAL, Appointment::Media);
    }

    /// Gives a call an input, and carries out its effects under the checks.
    pub(super) fn at_call<T>(
        &mut self,
        call: usize,
        input: impl FnOnce(&mut dyn CallControl, Instant) -> T,
    ) -> T {
        let now = self.clock.now;
        let result = input(&mut *self.calls[call].machines, now);
        while let Some(effect) = self.calls[call].machines.poll_effect() {
            match effect {
                Effect::Send { to, datagram } => {
                    trace!("    call {call} to {to:?}: {}", self.describe(to, &datagram));
                    self.send(call, to, &datagram);
                }
                Effect::Route(route) => {
                    trace!("    call {call}: {route:?}");
                    self.check_route(call, route);
                    self.calls[call].distributor.apply(now, route);
                }
                Effect::Event(event) => {
                    trace!("    call {call}: {event:?}");
                    self.note_event(&event);
                    self.calls[call].events.push(event);
                }
                other => panic!("the model does not know {other:?}"),
            }
        }
        self.check_at_rest(call);
        for report in self.calls[call].distributor.reached() {
            self.clock.after(ms(1), Appointment::Report(call, report));
        }
        let Call { alarm, machines, .. } = &mut self.calls[call];
        if let Some(time) = reset(alarm, machines.poll_timeout()) {
            self.clock.at(time.max(now), Appointment::CallAlarm(call));
            *alarm = Some(time.max(now));
        }
        result
    }

    /// PoC's links speak MCPTT.
    fn describe(&self, peer: MemberId, datagram: &[u8]) -> String {
        match &packet(datagram).name {
            b"MCPT" if !self.handsets.contains_key(&peer) => McPtt::describe(datagram),
            b"PoC1" | b"MCPT" => S::describe(datagram),
            _ => McVideo::describe(datagram),
        }
    }

    pub(super) fn obeys_standard_server(&self, call: usize) -> bool {
        self.calls[call].upstream.is_some_and(|leg| self.legs[&leg].is_standard)
    }

    fn send(&mut self, call: usize, to: MemberId, datagram: &[u8]) {
        let Some(leg) = self.legs.get(&to) else {
            self.check_message(call, to, S::meaning(datagram));
            for delay in self.link.delays(&mut self.rng) {
                self.clock.after(delay, Appointment::ToHandset(to, datagram.to_vec()));
            }
            return;
        };
        self.check_reception_mode(call, datagram);
        let delays = if leg.is_standard {
            check_standard(datagram);
            vec![STANDARD_LEG_DELAY]
        } else {
            self.link.delays(&mut self.rng)
        };
        for delay in delays.into_iter().filter(|_| !leg.is_cut) {
            self.clock.after(delay, Appointment::ToCall(leg.beyond(call), to, datagram.to_vec()));
        }
    }

    fn at_handset(&mut self, id: MemberId, input: impl FnOnce(&mut S, Instant)) {
        let Some(handset) = self.handsets.get_mut(&id).filter(|it| it.conduct != Conduct::Vanished)
        else {
            return;
        };
        input(&mut handset.client, self.clock.now);
        while let Some(datagram) = handset.client.poll_datagram() {
            for delay in self.link.delays(&mut self.rng) {
                self.clock.after(delay, Appointment::ToCall(handset.call, id, datagram.clone()));
            }
        }
        if let Some(time) = reset(&mut handset.alarm, handset.client.poll_timeout()) {
            self.clock.at(time, Appointment::HandsetAlarm(id));
        }
    }
}
