//! One call: its machines, its members and its place in the data plane.

pub(super) mod effects;
mod formats;
pub(super) mod keypad;
mod members;
pub(super) mod record;
mod silence;
mod streams;

use std::time::Instant;

use mcdist_protocol::sdp::{Agreement, CallTerms, Codecs};
use mcdist_protocol::wire::AppPacket;
use mcdist_protocol::{
    CallControl, CallSettings, Discard, Effect, Event, EventKind, ImplicitOutcome, ImplicitRequest,
    MediaReport, MemberId, Order, Reason, start_call,
};

use self::effects::{Backlog, Step};
use self::formats::{Formats, standing};
use self::members::Members;
use self::record::Moves;
use self::silence::SilenceWatch;
use self::streams::Streams;
use super::call_key::CallKey;
use super::context::Context;
use super::draws::Draws;
use super::member::{Member, Signalled};
use super::offer_answer::Terms;
use super::peers::Peer;
use super::srtcp::Protection;
use super::timers::Timer;
use crate::model::{ClientBehind, Error, Id, MemberOptions, Subject};

/// How far a call is through its release.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Stage {
    Running,
    /// After step 1.
    Releasing,
    /// After step 2, though its last effects may be waiting for the shard.
    Deleted,
}

/// How a member's SDP and options compare with those that it had in force.
#[derive(Clone, Copy)]
pub(super) enum Novelty {
    First,
    Changed,
    Repeated,
}

pub(crate) struct Call {
    id: Id,
    key: CallKey,
    shard: usize,
    /// Its shard is that of the sessions that join it, here and wherever it moves.
    is_placed: bool,
    settings: CallSettings,
    /// How often its type has become more urgent.
    upgrades: u32,
    stage: Stage,
    /// It is leaving this node's memory, and not ending, so nobody is told.
    is_evicted: bool,
    machines: Box<dyn CallControl>,
    /// Of its entry in the timer queue.
    deadline: Option<Instant>,
    members: Members,
    formats: Formats,
    moves: Moves,
    backlog: Backlog,
    streams: Streams,
    /// Present while the call has a `member_silence`.
    silence: Option<Box<SilenceWatch>>,
}

impl Call {
    pub(super) fn new(
        now: Instant,
        id: Id,
        key: CallKey,
        shard: usize,
        settings: CallSettings,
    ) -> Self {
        let mut formats = Formats::default();
        formats.settle(settings.codecs());
        Self {
            id,
            key,
            shard,
            machines: start_call(now, settings.clone()),
            is_placed: false,
            settings,
            deadline: None,
            members: Members::default(),
            formats,
            upgrades: 0,
            moves: Moves::default(),
            is_evicted: false,
            stage: Stage::Running,
            backlog: Backlog::default(),
            streams: Streams::default(),
            silence: None,
        }
    }

    pub(super) fn id(&self) -> &Id {
        &self.id
    }

    pub(super) fn key(&self) -> CallKey {
        self.key
    }

    pub(super) fn shard(&self) -> usize {
        self.shard
    }

    pub(super) fn settings(&self) -> &CallSettings {
        &self.settings
    }

    pub(super) fn upgrades(&self) -> u32 {
        self.upgrades
    }

    pub(super) fn machines(&self) -> &dyn CallControl {
        &*self.machines
    }

    pub(super) fn members(&self) -> &Members {
        &self.members
    }

    pub(super) fn formats(&self) -> &Formats {
        &self.formats
    }

    pub(super) fn stage(&self) -> Stage {
        self.stage
    }

    pub(super) fn check_running(&self) -> Result<(), Error> {
        if self.stage == Stage::Running {
            return Ok(());
        }
        Err(Error::conflict(format!("call {} is being released; delete it first", self.id)))
    }

    pub(super) fn has_streams(&self) -> bool {
        self.streams.len() > 0
    }

    pub(super) fn is_silent(&self, member: MemberId) -> bool {
        self.silence.as_ref().is_some_and(|watch| watch.is_silent(member))
    }

    pub(super) fn peer(&self, member: MemberId) -> Peer {
        Peer::new(self.key, member)
    }

    pub(super) fn member(&self, id: &Id) -> Result<(MemberId, &Member), Error> {
        let number = self.members.number_of(id).ok_or_else(|| Error::no_member(&self.id, id))?;
        Ok((number, &self.members[number]))
    }

    /// For a change to what the member's record holds.
    pub(super) fn edit_member(&mut self, number: MemberId) -> Option<&mut Member> {
        self.members.edit(number)
    }

    /// For any other change.
    pub(super) fn member_mut(&mut self, number: MemberId) -> Option<&mut Member> {
        self.members.get_mut(number)
    }

    /// Calls `change` with each member's key. It tells whether that member's record has changed.
    pub(super) fn change_keys(
        &mut self,
        cx: &mut Context<'_>,
        change: impl Fn(&mut Protection, &Context<'_>) -> bool,
    ) {
        for member in self.members.all_mut() {
            if change(member.protection_mut(), cx) {
                let subject = Subject::Call(self.id.clone());
                cx.shared.unsaved.note(cx.now, &subject, [member.id().clone()]);
            }
        }
    }

    /// The node's offers that have no answer yet.
    fn offers(&self) -> impl Iterator<Item = (Id, String)> {
        let members = self.members.iter().filter(|(_, member)| !member.is_released());
        members.filter_map(|(_, it)| Some((it.id().clone(), it.sdp().open_offer()?.to_owned())))
    }

    /// The codecs that it would have with these settings, if it can have them.
    fn check_settings(&self, settings: &CallSettings) -> Result<Codecs, Error> {
        self.check_running()?;
        if *settings == self.settings {
            return Ok(self.formats.codecs().clone());
        }
        if settings.service != self.settings.service {
            return Err(Error::conflict("a call cannot change its service").in_field("service"));
        }
        if self.members.len() == 0 {
            Ok(settings.codecs())
        } else {
            self.formats.codecs_under(settings)
        }
    }

    pub(super) fn configure(&mut self, now: Instant, settings: CallSettings) -> Result<(), Error> {
        let codecs = self.check_settings(&settings)?;
        if settings == self.settings {
            return Ok(());
        }
        self.formats.settle(codecs);
        if settings.call_type.is_more_urgent_than(self.settings.call_type) {
            self.upgrades = self.upgrades.wrapping_add(1);
        }
        self.then_report(Event::of_call(EventKind::CallUpdated));
        self.machines.configure(now, settings.clone());
        self.settings = settings;
        Ok(())
    }

    /// The codecs that `member` must agree to in this SDP. Alone in the call it has only the settings
    /// to obey, but SDP that is already in force keeps its codecs.
    pub(super) fn codecs_binding(&self, member: &Id, sdp: &str) -> Codecs {
        let is_in_force = || self.member(member).is_ok_and(|(_, it)| it.sdp().has_settled(sdp));
        if self.members.ids().all(|other| other == member) && !is_in_force() {
            self.settings.codecs()
        } else {
            self.formats.codecs().clone()
        }
    }

    /// What the call asks of the SDP of a member with these options. Its settings have the `named` codecs.
    pub(super) fn terms_for<'a>(
        &'a self,
        member: &Id,
        options: &MemberOptions,
        named: &'a Codecs,
    ) -> CallTerms<'a> {
        let terms = self.formats.terms(named, self.members.number_of(member));
        terms.for_one(standing(options)).needing_keys(options.dtmf_floor)
    }

    /// Writes the node's next offer to a member, of these codecs on the call's terms. Each of the
    /// `moves` since its last may have used a version.
    pub(super) fn write_offer(&self, id: &Id, member: &mut Signalled, codecs: &Codecs, moves: u64) {
        let named = self.settings.codecs();
        let terms = self.formats.terms(&named, self.members.number_of(id)).using(codecs);
        let terms = terms.for_one(standing(&member.options));
        member.sdp.offer(self.settings.service, &terms, &member.options.policy(), moves);
    }

    /// For when a member has been promised these.
    pub(super) fn settle_codecs(&mut self, codecs: Codecs) {
        self.formats.settle(codecs);
    }

    pub(super) fn note_declined(&mut self, number: MemberId, agreement: &Agreement) {
        let fault = agreement.video_declined.as_ref().map(|fault| fault.to_string().into());
        self.formats.note_declined(number, fault);
    }

    /// Adds a member if it is new, and gives it what signalling has settled.
    pub(super) fn enrol(
        &mut self,
        id: &Id,
        signalled: Signalled,
        draws: &mut Draws,
        cx: &mut Context<'_>,
    ) -> MemberId {
        let number = if let Some(number) = self.members.number_of(id) {
            self.members.revise(number, signalled);
            number
        } else {
            let number = draws.number(|| self.members.take_number());
            draws.part_with_link_ports();
            cx.shared.admission.add_member(self.shard);
            self.members.add(number, Member::new(cx.now, id.clone(), signalled));
            number
        };
        self.members.edit(number);
        number
    }

    /// Puts a member's terms into force in the data plane, on the control port and in the machines.
    pub(super) fn put_in_force(
        &mut self,
        number: MemberId,
        Terms { agreement, own, .. }: &Terms,
        binding: Codecs,
        novelty: Novelty,
        implicit: ImplicitRequest,
        cx: &mut Context<'_>,
    ) -> ImplicitOutcome {
        let peer = self.peer(number);
        let member = &mut self.members[number];
        let has_new_terms = self.formats.agree(number, agreement, member.options(), binding);
        let news = match novelty {
            Novelty::First => Some(EventKind::MemberJoined),
            Novelty::Repeated if !has_new_terms => None,
            Novelty::Repeated | Novelty::Changed => Some(EventKind::MemberUpdated),
        };
        member.connect(peer, self.shard, agreement, own.source, cx);
        let profile = member.profile(agreement);
        if let Some(kind) = news {
            member.enter_selection(peer, self.shard, agreement, cx);
            self.then_report(Event::of_member(kind, number));
        } else if implicit == ImplicitRequest::None {
            return ImplicitOutcome::NotTaken;
        }
        self.machines.join(cx.now, number, profile, implicit)
    }

    /// Every member's SDP names the shard's ports, so only a call without members can move.
    pub(super) fn check_move(&self, shard: usize) -> Result<(), Error> {
        if shard != self.shard && self.members.iter().next().is_some() {
            return Err(Error::conflict(format!(
                "call {0} has members on shard {1} and cannot move to shard {shard}; \
                 PUT /v1/calls/{0}/shard before its first member",
                self.id, self.shard
            )));
        }
        Ok(())
    }

    pub(super) fn move_to(&mut self, shard: usize, cx: &mut Context<'_>) -> Result<(), Error> {
        self.check_move(shard)?;
        cx.shared.admission.move_call(self.shard, shard);
        self.shard = shard;
        self.is_placed = true;
        Ok(())
    }

    /// Queues a step behind every effect so far.
    pub(super) fn then(&mut self, step: Step) {
        self.collect_effects();
        self.backlog.push(step);
    }

    pub(super) fn then_report(&mut self, event: Event) {
        self.then(Step::Effect(Effect::Event(event)));
    }

    /// Moves the machines' effects to the backlog, and tells how many there were.
    fn collect_effects(&mut self) -> usize {
        let mut count = 0;
        while let Some(effect) = self.machines.poll_effect() {
            self.backlog.push(Step::Effect(effect));
            count += 1;
        }
        count
    }

    /// The shard has closed the stream that was waited for.
    pub(super) fn resume_effects(&mut self) {
        self.backlog.resume();
    }

    /// To be called after each change, once its effects have been carried out: the journal hears of
    /// it, and the timer is set. Tells whether the call is over, and is to be dropped.
    pub(super) fn finish_change(&mut self, cx: &mut Context<'_>) -> bool {
        cx.shared.unsaved.after_change(cx.now, &self.id, self.members.take_touched());
        let is_over = self.stage == Stage::Deleted && self.backlog.is_empty();
        let deadline = if is_over { None } else { self.next_timeout(cx.now) };
        cx.shared.timers.reset(Timer::Call(self.key), self.deadline, deadline);
        self.deadline = deadline;
        if is_over {
            cx.shared.admission.remove_call(self.shard);
            // An evicted call may be about to come back.
            if !self.is_evicted {
                cx.shared.admission.finish_draining(cx.io);
            }
        }
        is_over
    }

    /// When its machines or its silence watch next need the time.
    fn next_timeout(&mut self, now: Instant) -> Option<Instant> {
        if self.settings.timers.member_silence.0.is_zero() || self.stage != Stage::Running {
            self.silence = None;
        } else if self.silence.is_none() {
            self.silence = Some(Box::new(SilenceWatch::new(now)));
        }
        self.silence.iter().map(|watch| watch.due()).chain(self.machines.poll_timeout()).min()
    }

    pub(super) fn handle_timeout(&mut self, now: Instant) {
        self.machines.handle_timeout(now);
        let Some(watch) = self.silence.as_mut().filter(|watch| watch.due() <= now) else { return };
        // A link to a node of ours has a timer of its own.
        let is_watched = |it: &MemberOptions| it.link.is_none() || it.dialect.standard_link;
        let members =
            self.members.iter().filter(|(_, it)| !it.is_released() && is_watched(it.options()));
        let members = members.filter_map(|(number, it)| Some((number, it.signs_of_life()?)));
        for event in watch.look(members, self.settings.timers.member_silence.0, now) {
            self.then_report(event);
        }
    }

    /// Also tells how many effects the message had.
    pub(super) fn handle_packet(
        &mut self,
        now: Instant,
        from: MemberId,
        packet: AppPacket<'_>,
    ) -> (Result<(), Discard>, usize) {
        (self.machines.handle_packet(now, from, packet), self.collect_effects())
    }

    pub(super) fn handle_media(&mut self, now: Instant, report: MediaReport) {
        self.machines.handle_media(now, report);
    }

    pub(super) fn order(
        &mut self,
        now: Instant,
        member: MemberId,
        order: Order,
    ) -> Result<(), Error> {
        self.machines.handle_order(now, member, order).map_err(rejection)
    }

    pub(super) fn request_behind(
        &mut self,
        now: Instant,
        link: MemberId,
        client: &ClientBehind,
    ) -> Result<(), Error> {
        let ClientBehind { references, priority, upgrade } = client;
        self.machines.request_behind(now, link, references, *priority, *upgrade).map_err(rejection)
    }

    pub(super) fn merge(&mut self, now: Instant) -> Result<(), Error> {
        self.check_running()?;
        self.machines.merge(now).map_err(|reason| {
            Error::conflict(format!("{reason}, with its offer and answer complete"))
        })
    }

    pub(super) fn split(&mut self, now: Instant) {
        self.machines.split(now);
    }

    /// Step 1 for one member.
    pub(super) fn release_member(&mut self, now: Instant, number: MemberId) {
        if !self.members.get_mut(number).is_some_and(Member::release) {
            return;
        }
        self.formats.leave(number);
        // Otherwise the call's own record says it of all its members.
        if self.stage == Stage::Running {
            self.members.edit(number);
        }
        self.machines.leave(now, number);
        self.then(Step::Disconnect(number));
    }

    /// Both steps for one member.
    pub(super) fn delete_member(&mut self, now: Instant, id: &Id) {
        let Some(number) = self.members.take_id(id) else { return };
        self.release_member(now, number);
        self.then_report(Event::of_member(EventKind::MemberLeft, number));
        self.then(Step::Forget(number));
        if self.members.len() == 0 {
            self.formats.settle(self.settings.codecs());
        }
    }

    fn forget_member(&mut self, number: MemberId, cx: &mut Context<'_>) {
        let Some(member) = self.members.remove(number) else { return };
        if self.is_evicted
            && let Some(ports) = &member.signalled().own_ports
        {
            cx.io.keep_for_return(ports);
        }
        cx.shared.admission.remove_member(self.shard);
        member.free(self.shard, cx);
    }

    /// Step 1.
    pub(super) fn release(&mut self, now: Instant) {
        self.stage = Stage::Releasing;
        self.machines.release(now);
        for number in self.members.numbers() {
            self.release_member(now, number);
        }
    }

    /// Both steps.
    pub(super) fn delete(&mut self, now: Instant) {
        self.release(now);
        self.stage = Stage::Deleted;
        for number in self.members.take_ids() {
            self.then(Step::Forget(number));
        }
        self.then_report(Event::of_call(EventKind::CallReleased));
    }

    /// Frees all that it holds, and tells nobody.
    pub(super) fn evict(&mut self, cx: &mut Context<'_>) {
        // Its streams end with their senders' endpoints.
        cx.shared.admission.census().transmitters.subtract(self.streams.len());
        self.streams = Streams::default();
        self.is_evicted = true;
        self.resume_effects();
        self.delete(cx.now);
    }
}

fn rejection(reason: Reason) -> Error {
    Error::conflict(format!("rejected: {reason}"))
}
