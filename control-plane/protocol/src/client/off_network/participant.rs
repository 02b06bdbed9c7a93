//! The state machine of an off-network floor participant (TS 24.380 7.2.3).

use std::time::Instant;

use super::arbitrator::Arbitrator;
use super::conflict::RivalPackets;
use super::standing::Standing;
use super::voice::Voice;
use super::waiting::{Claim, Waiting};
use super::{
    Action, ConflictSettings, Ending, Heard, Notice, Output, Refusal, Settings, State, Timer,
};
use crate::codec::mcptt::cause::deny;
use crate::codec::mcptt::{Feature, Fields, Kind, Message};
use crate::types::{Expiry, Rank, Retry, Timers, Urgency};
use crate::wire::{AppPacket, QueueInfo};
use crate::{CallType, Discard, Ssrc};

/// One floor participant of an off-network call.
///
/// After each `handle_*`, take [`poll_output`](Self::poll_output) until it has nothing, and call
/// [`handle_timeout`](Self::handle_timeout) at [`poll_timeout`](Self::poll_timeout).
#[derive(Clone, Debug)]
pub struct Participant {
    voice: Voice,
    state: State,
    arbitrator: Arbitrator,
    /// Ours to serve as the arbitrator, or to take over with a grant on offer.
    waiting: Waiting,
    /// Whom we have granted the floor, in 'O: pending granted'.
    grantee: Option<Claim>,
    /// Who has granted us the floor, until our first packet shows it that we took it.
    granter: Option<Ssrc>,
    rival_packets: RivalPackets,
    timers: Timers<Timer>,
}

impl Participant {
    /// A participant in 'Start-stop'.
    pub fn new(settings: Settings) -> Self {
        Self {
            voice: Voice::new(settings),
            state: State::StartStop,
            arbitrator: Arbitrator::default(),
            waiting: Waiting::default(),
            grantee: None,
            granter: None,
            rival_packets: RivalPackets::default(),
            timers: Timers::default(),
        }
    }

    /// Does what the user asks.
    pub fn handle_action(&mut self, now: Instant, action: Action) -> Result<(), Refusal> {
        use State::*;
        let is_broadcast = self.voice.settings.call_type == CallType::Broadcast;
        match (action, self.state) {
            (Action::Originate { priority }, StartStop) => self.originate(now, priority),
            (Action::Join, StartStop) => self.join(now),
            (Action::Originate { .. } | Action::Join, _) => return Err(Refusal::AlreadyInCall),
            (Action::Request { .. } | Action::SetCallType(_) | Action::Declare { .. }, _)
                if is_broadcast =>
            {
                return Err(Refusal::Broadcast);
            }
            (Action::Request { priority }, StartStop | Silence | NoPermission) => {
                self.voice.standing = Standing::new(priority);
                self.ask(now);
            }
            (Action::Request { .. }, Queued) if self.is_offered() => self.take_floor(now),
            (Action::Request { .. }, PendingGranted) => return Err(Refusal::HandingOver),
            (Action::Request { .. }, _) => return Err(Refusal::AlreadyRequested),
            (Action::Release, Permitted) => self.end_burst(now, Ending::Released),
            (Action::Release, PendingRequest | Queued) => self.withdraw(now),
            (Action::Release, PendingGranted) if self.voice.standing.is_owed => {
                self.voice.standing = Standing::default();
                self.voice.tell(Notice::Ended(Ending::Released));
            }
            (Action::Release, _) => return Err(Refusal::NothingToRelease),
            (Action::AskPosition, Queued) if !self.is_offered() => self.ask_position(now),
            (Action::AskPosition, _) => return Err(Refusal::NotQueued),
            (Action::SetCallType(call_type), _) => self.set_call_type(now, call_type),
            (Action::Declare { call_type, priority }, _) => self.declare(now, call_type, priority),
            (Action::Leave, _) => self.leave(),
        }
        Ok(())
    }

    /// Takes a message from the group. Most are meant for others, and find no procedure here.
    pub fn handle_packet(&mut self, now: Instant, packet: AppPacket<'_>) -> Result<(), Discard> {
        let Message { kind, fields, .. } = Message::decode(packet)?;
        let heard = Heard { sender: packet.ssrc, kind, fields };
        if heard.sender == self.voice.settings.ssrc {
            return Err(Discard::NoProcedure);
        }
        if self.state == State::Silence {
            // Any message shows that the call is still in use (TS 24.380 11.1.2).
            self.timers.start(Timer::Inactivity, now, self.voice.settings.inactivity);
        }
        let outcome = match self.state {
            State::StartStop | State::Silence | State::NoPermission => self.listen(now, heard),
            State::PendingRequest => self.hear_while_asking(now, heard),
            State::Queued => self.hear_while_queued(now, heard),
            State::Permitted => self.arbitrate(now, heard),
            State::PendingGranted => self.hear_while_granting(now, heard),
        };
        self.ask_if_owed(now);
        outcome.ok_or(Discard::NoProcedure)
    }

    /// Notes an RTP packet from the group, and tells whether to play it. Our own are never played.
    pub fn handle_media(&mut self, now: Instant, source: Ssrc) -> bool {
        let is_played = match self.state {
            _ if source == self.voice.settings.ssrc => false,
            State::Permitted => {
                self.count_rival(now, source);
                false
            }
            State::PendingGranted
                if !self.arbitrator.trusts(source) && self.timers.is_running(Timer::UserAction) =>
            {
                self.abandon_handover(now);
                self.hear_media(now, source)
            }
            _ => self.hear_media(now, source),
        };
        self.ask_if_owed(now);
        is_played
    }

    /// Tells whether an RTP packet may be sent now, and takes it as sent. The first starts T206.
    pub fn handle_own_media(&mut self, now: Instant) -> bool {
        let is_permitted = self.state == State::Permitted;
        let awaits_warning = is_permitted && !self.timers.is_running(Timer::StopTalking);
        self.timers.run_while(awaits_warning, Timer::Warning, now, self.voice.settings.warn_after);
        if is_permitted {
            self.granter = None;
            self.await_own_media(now);
        }
        is_permitted
    }

    /// Acts on every timer that is due.
    pub fn handle_timeout(&mut self, now: Instant) {
        while let Some((timer, expiry)) = self.timers.pop_due(now) {
            match (timer, expiry) {
                (Timer::Request, Expiry::Repeat) => self.voice.send_request(),
                (Timer::Request, Expiry::Final) => self.take_idle_floor(now),
                (Timer::PositionRequest, Expiry::Repeat) => self.voice.send_position_request(),
                (Timer::Grant, Expiry::Repeat) => self.send_grant(),
                (Timer::Grant, Expiry::Final) => self.await_grantee(now),
                (Timer::PositionRequest | Timer::UserAction, _) if self.state == State::Queued => {
                    self.voice.tell(Notice::RequestCancelled);
                    self.fall_silent(now);
                }
                (Timer::UserAction, _) => self.pass_floor_on(now),
                (Timer::EndOfMedia, _) if self.state == State::Permitted => {
                    self.end_burst(now, Ending::Silence);
                }
                (Timer::EndOfMedia, _) => self.lose_arbitrator(now),
                (Timer::Warning, _) => self.warn(now),
                (Timer::StopTalking, _) => self.end_burst(now, Ending::TooLong),
                (Timer::Inactivity, _) => {
                    self.voice.tell(Notice::Inactive);
                    self.leave();
                }
                // An unanswered probe or a passing conflict: the next packet starts a new count.
                (Timer::PositionRequest | Timer::Conflict, _) => {}
                (Timer::SecondAnswer, _) => {}
            }
        }
        self.ask_if_owed(now);
    }

    /// When [`handle_timeout`](Self::handle_timeout) is next due.
    pub fn poll_timeout(&self) -> Option<Instant> {
        self.timers.earliest()
    }

    /// The next thing to send or to tell.
    pub fn poll_output(&mut self) -> Option<Output> {
        self.voice.poll_output()
    }

    /// Its state.
    pub fn state(&self) -> State {
        self.state
    }

    /// Its settings.
    pub fn settings(&self) -> &Settings {
        &self.voice.settings
    }

    /// Changes state, and drops what belonged to the last. Only T203 outlives a state, and only
    /// while somebody else has the floor.
    fn enter(&mut self, state: State) {
        use State::*;
        self.state = state;
        self.grantee = None;
        if matches!(state, NoPermission | PendingRequest | Queued) {
            self.timers.stop_all_but(Timer::EndOfMedia);
        } else {
            self.timers.stop_all();
            self.arbitrator = Arbitrator::default();
        }
        if !matches!(state, Permitted | PendingGranted) {
            self.waiting = Waiting::default();
        }
        if state != Permitted {
            self.granter = None;
        }
    }

    fn leave(&mut self) {
        self.voice.standing = Standing::default();
        self.enter(State::StartStop);
    }

    fn repeat(&mut self, timer: Timer, now: Instant, retry: Retry) {
        self.timers.repeat(timer, now, retry.interval, retry.sends.into());
    }

    // Following whoever has the floor: 'Start-stop', 'O: silence' and 'O: has no permission' (TS
    // 24.380 7.2.3.2 to 7.2.3.4).

    fn join(&mut self, now: Instant) {
        if self.voice.settings.is_private || self.voice.settings.call_type == CallType::Broadcast {
            self.await_media(now);
        } else {
            self.enter(State::Silence);
            self.timers.start(Timer::Inactivity, now, self.voice.settings.inactivity);
        }
    }

    fn listen(&mut self, now: Instant, heard: Heard) -> Option<()> {
        match (heard.kind, self.state) {
            // Also from a stranger: the arbitrator left its requests unanswered, so is likely gone.
            (Kind::Taken, _) => self.follow(now, heard.sender, heard.fields.user),
            // Where groups merge, one may deny a request for which another has stopped talking.
            (Kind::Granted, _)
                if self.voice.is_addressed(&heard)
                    && self.timers.is_running(Timer::SecondAnswer) =>
            {
                self.enter(State::Queued);
                self.take_offer(now, heard);
                return Some(());
            }
            (Kind::Granted, _) => self.follow_grant(now, &heard)?,
            (Kind::Release, State::NoPermission) if self.arbitrator.is_known(heard.sender) => {
                self.fall_silent(now);
                return Some(());
            }
            (Kind::Request, State::Silence) if self.voice.settings.is_private => {
                self.grant(now, heard.claim()?);
                return Some(());
            }
            _ => return None,
        }
        self.enter(State::NoPermission);
        Some(())
    }

    /// In any state but 'O: has permission'. Tells whether to play it.
    fn hear_media(&mut self, now: Instant, source: Ssrc) -> bool {
        if !self.arbitrator.may_talk(source) {
            return false;
        }
        match self.state {
            State::NoPermission => {}
            // The queue that it was handed tells priorities, but not kinds of call.
            State::Queued if self.voice.standing.is_declared => {
                self.voice.standing.is_owed = self.arbitrator.is_successor(source);
            }
            State::Queued => {}
            State::PendingRequest => {
                self.voice.standing.note_media(source);
                self.timers.recount(Timer::Request, self.voice.settings.request.sends.into());
            }
            _ => self.enter(State::NoPermission),
        }
        self.follow(now, source, None);
        true
    }

    fn follow(&mut self, now: Instant, talker: Ssrc, user: Option<String>) {
        if let Some(news) = self.arbitrator.follow(talker, user) {
            self.voice.tell(news);
        }
        self.timers.start(Timer::EndOfMedia, now, self.voice.settings.end_of_media);
    }

    /// Takes note of a trusted Floor Granted to somebody else.
    fn follow_grant(&mut self, now: Instant, heard: &Heard) -> Option<()> {
        if self.voice.is_me(heard.fields.user.as_ref()) || !self.arbitrator.trusts(heard.sender) {
            return None;
        }
        let user = heard.fields.user.clone();
        // NIST's model writes 0 where it names no SSRC.
        match heard.fields.ssrc.filter(|&ssrc| ssrc != Ssrc(0)) {
            Some(grantee) => {
                self.follow(now, grantee, user);
                self.arbitrator.granted_by(heard.sender);
            }
            None if self.arbitrator.is(heard.sender) => {
                self.follow(now, heard.sender, None);
                self.arbitrator.await_unnumbered(user);
            }
            // One that has not talked before starts the call, and names itself.
            None => self.follow(now, heard.sender, user),
        }
        Some(())
    }

    fn await_media(&mut self, now: Instant) {
        self.enter(State::NoPermission);
        self.timers.start(Timer::EndOfMedia, now, self.voice.settings.end_of_media);
    }

    /// T203 has expired.
    fn lose_arbitrator(&mut self, now: Instant) {
        self.arbitrator.lose();
        match self.state {
            State::Queued => self.ask_again(now),
            State::PendingRequest => {}
            _ => self.fall_silent(now),
        }
    }

    fn fall_silent(&mut self, now: Instant) {
        self.enter(State::Silence);
        self.timers.start(Timer::Inactivity, now, self.voice.settings.inactivity);
        self.voice.tell(Notice::Idle);
    }

    // Asking for the floor: 'O: pending request' and 'O: queued' (TS 24.380 7.2.3.6, 7.2.3.8).

    fn ask(&mut self, now: Instant) {
        self.enter(State::PendingRequest);
        self.voice.standing.note_request();
        self.voice.send_request();
        self.repeat(Timer::Request, now, self.voice.settings.request);
    }

    fn ask_if_owed(&mut self, now: Instant) {
        if self.voice.standing.is_owed && self.state != State::PendingGranted {
            self.ask(now);
        }
    }

    fn declare(&mut self, now: Instant, call_type: CallType, priority: u8) {
        use State::*;
        if !matches!(self.state, PendingRequest | Queued | Permitted) {
            self.voice.standing = Standing::new(priority);
        }
        self.voice.settings.call_type = call_type;
        self.voice.standing.is_declared = self.voice.urgency() != Urgency::Normal;
        match self.state {
            Permitted => self.yield_to_queue(now),
            PendingGranted => self.voice.standing.is_owed = true,
            Queued if self.is_offered() => self.take_floor(now),
            _ => self.ask(now),
        }
    }

    /// With the emergency ends the rank that declaring it gave.
    fn set_call_type(&mut self, now: Instant, call_type: CallType) {
        self.voice.settings.call_type = call_type;
        let was_declared = self.voice.standing.is_declared;
        self.voice.standing.is_declared &= self.voice.urgency() != Urgency::Normal;
        match self.state {
            State::Permitted => self.yield_to_queue(now),
            State::Queued if was_declared && !self.is_offered() => self.ask(now),
            _ => {}
        }
    }

    fn ask_again(&mut self, now: Instant) {
        self.voice.tell(Notice::QueueLost);
        self.ask(now);
    }

    fn hear_while_asking(&mut self, now: Instant, heard: Heard) -> Option<()> {
        // Where groups merge, any answer shows that the floor is not there for the taking.
        let is_credible =
            self.arbitrator.trusts(heard.sender) || self.voice.settings.conflict.is_some();
        if is_credible && self.voice.is_addressed(&heard) {
            return self.take_answer(now, heard);
        }
        // Somebody else is ahead of us. We count afresh, so that it finishes first.
        match heard.kind {
            Kind::Granted => self.follow_grant(now, &heard)?,
            Kind::Taken => self.follow(now, heard.sender, heard.fields.user),
            Kind::Request
                if (heard.claim()?.rank, heard.sender)
                    > (self.voice.claim().rank, self.voice.settings.ssrc) => {}
            _ => return None,
        }
        self.repeat(Timer::Request, now, self.voice.settings.request);
        Some(())
    }

    fn take_answer(&mut self, now: Instant, heard: Heard) -> Option<()> {
        match heard.kind {
            Kind::Granted => {
                self.keep_terms(heard);
                self.take_floor(now);
            }
            // "Queue lost" is about the request before this one.
            Kind::Deny if self.voice.is_queue_lost(&heard) => return None,
            Kind::Deny if self.voice.standing.outlasts_denial(heard.sender) => {
                self.timers.recount(Timer::Request, self.voice.settings.request.sends.into());
            }
            Kind::Deny => self.take_denial(now, heard),
            _ => {
                let info = heard.fields.queue_info.filter(is_queued)?;
                self.enter(State::Queued);
                self.follow(now, heard.sender, heard.fields.user);
                self.voice.tell(Notice::Queued(info));
            }
        }
        Some(())
    }

    fn hear_while_queued(&mut self, now: Instant, heard: Heard) -> Option<()> {
        let is_answer = self.arbitrator.trusts(heard.sender) && self.voice.is_addressed(&heard);
        match (heard.kind, is_answer) {
            (Kind::Granted, true) => self.take_offer(now, heard),
            (Kind::Granted, false) => {
                self.follow_grant(now, &heard)?;
                if self.voice.is_left_out(&heard) {
                    self.ask_again(now);
                }
            }
            (Kind::Deny, true) if self.voice.is_queue_lost(&heard) => self.ask_again(now),
            (Kind::Deny, true) if self.voice.standing.is_declared => self.ask(now),
            (Kind::Deny, true) => self.take_denial(now, heard),
            (Kind::QueuePositionInfo, true) if !self.is_offered() => {
                let info = heard.fields.queue_info?;
                self.timers.stop(Timer::PositionRequest);
                if is_queued(&info) {
                    self.voice.tell(Notice::Queued(info))
                } else {
                    self.ask_again(now)
                }
            }
            _ => return None,
        }
        Some(())
    }

    fn take_denial(&mut self, now: Instant, heard: Heard) {
        self.arbitrator.denied_by(heard.sender);
        self.await_media(now);
        if self.voice.settings.conflict.is_some() {
            self.timers.start(Timer::SecondAnswer, now, self.voice.settings.granting_time());
        }
        self.voice.tell(Notice::Denied(heard.fields.reject_cause));
    }

    fn take_offer(&mut self, now: Instant, grant: Heard) {
        self.keep_terms(grant);
        if !self.is_offered() {
            // Nobody talks while the floor waits for us, and there is no position left to ask for.
            self.timers.stop_all();
            self.timers.start(Timer::UserAction, now, self.voice.settings.confirm_within);
            self.voice.tell(Notice::GrantOffered);
        }
    }

    fn keep_terms(&mut self, Heard { sender, fields, .. }: Heard) {
        self.granter = Some(sender);
        self.voice.standing.lower_to(fields.priority.unwrap_or(u8::MAX));
        self.waiting = Waiting::adopt(fields.queue.unwrap_or_default(), self.voice.settings.ssrc);
    }

    /// In 'O: queued': whether a grant waits for the user.
    fn is_offered(&self) -> bool {
        self.timers.is_running(Timer::UserAction)
    }

    fn withdraw(&mut self, now: Instant) {
        self.voice.send(Kind::Release, self.voice.own_fields());
        self.voice.tell(Notice::Ended(Ending::Released));
        if self.state == State::Queued { self.await_media(now) } else { self.fall_silent(now) }
    }

    fn ask_position(&mut self, now: Instant) {
        self.voice.send_position_request();
        self.repeat(Timer::PositionRequest, now, self.voice.settings.position_request);
    }

    // Having the floor and handing it on: 'O: has permission' and 'O: pending granted' (TS 24.380
    // 7.2.3.5, 7.2.3.7).

    fn originate(&mut self, now: Instant, priority: u8) {
        self.voice.standing = Standing::new(priority);
        self.grant_to_self(now);
    }

    fn grant_to_self(&mut self, now: Instant) {
        self.voice.standing.note_request();
        self.voice.send(Kind::Granted, self.voice.grant_fields(&self.voice.claim(), &self.waiting));
        self.take_floor(now);
    }

    /// Nobody has answered our requests, so there is no arbitrator.
    fn take_idle_floor(&mut self, now: Instant) {
        self.voice.send(
            Kind::Taken,
            Fields { ssrc: Some(self.voice.settings.ssrc), ..self.voice.own_fields() },
        );
        self.take_floor(now);
    }

    fn take_floor(&mut self, now: Instant) {
        self.enter(State::Permitted);
        self.await_own_media(now);
        self.voice.tell(Notice::Granted);
    }

    /// T206 starts only with media, so without this a silent holder would keep the floor for ever.
    /// It is a little shorter than the T203 of those who wait, or they would leave the queue first.
    fn await_own_media(&mut self, now: Instant) {
        self.timers.start(Timer::EndOfMedia, now, self.voice.settings.end_of_media / 8 * 7);
    }

    fn arbitrate(&mut self, now: Instant, heard: Heard) -> Option<()> {
        match heard.kind {
            Kind::Request => {
                let may_wait = heard.fields.indicator.is_some_and(|it| it.has(Feature::Queueing));
                self.judge(now, heard.claim()?, may_wait);
            }
            Kind::Release => drop(self.waiting.remove(heard.sender)?),
            Kind::QueuePositionRequest => {
                let entry =
                    self.waiting.find(heard.sender).or_else(|| self.voice.answer_probe(heard))?;
                self.voice.send_position(entry);
            }
            Kind::QueuePositionInfo => self.settle_conflict(now, heard)?,
            // Our granter has heard nothing from us within T233, and has gone on down the queue.
            Kind::Granted
                if self.granter == Some(heard.sender) && !self.voice.is_addressed(&heard) =>
            {
                self.voice.tell(Notice::Ended(Ending::Silence));
                self.enter(State::NoPermission);
                self.follow_grant(now, &heard)?;
            }
            _ => return None,
        }
        Some(())
    }

    fn judge(&mut self, now: Instant, claim: Claim, may_wait: bool) {
        let (ssrc, capacity) = (claim.ssrc, usize::from(self.voice.settings.queue_capacity));
        if claim.rank > self.voice.claim().rank {
            self.waiting.remove(ssrc);
            self.voice.tell(Notice::Ended(Ending::Preempted));
            self.grant(now, claim);
        } else if !may_wait || capacity == 0 {
            self.voice.deny(claim.user, deny::FLOOR_TAKEN);
        } else if self.waiting.len() >= capacity && self.waiting.find(ssrc).is_none() {
            self.voice.deny(claim.user, deny::QUEUE_FULL);
        } else {
            self.waiting.insert(claim);
            if let Some(entry) = self.waiting.find(ssrc) {
                self.voice.send_position(entry);
            }
        }
    }

    /// Once our call is less urgent, a request that had to wait may outrank us.
    fn yield_to_queue(&mut self, now: Instant) {
        if self.waiting.strongest() > Some(self.voice.claim().rank) {
            self.end_burst(now, Ending::Preempted);
        }
    }

    /// T206 has expired.
    fn warn(&mut self, now: Instant) {
        self.timers.start(Timer::StopTalking, now, self.voice.settings.stop_after_warning);
        self.voice.tell(Notice::StopSoon(self.voice.settings.stop_after_warning));
    }

    fn end_burst(&mut self, now: Instant, ending: Ending) {
        self.voice.tell(Notice::Ended(ending));
        self.pass_floor_on(now);
    }

    fn pass_floor_on(&mut self, now: Instant) {
        // The floor is still ours to give, and our user has declared an emergency meanwhile.
        if self.voice.standing.is_owed && self.waiting.strongest() < Some(self.voice.claim().rank) {
            return self.grant_to_self(now);
        }
        if let Some(next) = self.waiting.pop() {
            return self.grant(now, next);
        }
        self.voice.send(Kind::Release, self.voice.own_fields());
        self.fall_silent(now);
    }

    fn grant(&mut self, now: Instant, grantee: Claim) {
        self.enter(State::PendingGranted);
        if let Some(news) = self.arbitrator.follow(grantee.ssrc, Some(grantee.user.clone())) {
            self.voice.tell(news);
        }
        self.grantee = Some(grantee);
        self.send_grant();
        self.repeat(Timer::Grant, now, self.voice.settings.grant);
    }

    fn send_grant(&mut self) {
        if let Some(grantee) = &self.grantee {
            self.voice.send(Kind::Granted, self.voice.grant_fields(grantee, &self.waiting));
        }
    }

    /// The last Floor Granted has brought no media. Only those who still wait need us any longer.
    fn await_grantee(&mut self, now: Instant) {
        if self.waiting.len() == 0 {
            return self.fall_silent(now);
        }
        self.timers.start(Timer::UserAction, now, self.voice.settings.confirm_within);
    }

    fn hear_while_granting(&mut self, now: Instant, heard: Heard) -> Option<()> {
        match heard.kind {
            // To go on granting would have the group listen for a talker that is done.
            Kind::Release if self.arbitrator.is(heard.sender) => self.pass_floor_on(now),
            // The grantee has taken the queue over, and passed the floor on without a word.
            Kind::Granted if self.arbitrator.is(heard.sender) => {
                self.follow_grant(now, &heard)?;
                self.enter(State::NoPermission);
            }
            Kind::Request if !self.arbitrator.is(heard.sender) => {
                self.waiting.remove(heard.sender);
                self.voice.deny(heard.fields.user?, deny::FLOOR_TAKEN);
            }
            Kind::Release => drop(self.waiting.remove(heard.sender)?),
            _ => return None,
        }
        Some(())
    }

    // Meeting another talker.

    /// Somebody else's media, while we talk.
    fn count_rival(&mut self, now: Instant, rival: Ssrc) {
        let Some(conflict) = self.voice.settings.conflict else { return };
        // It may have waited here before it lost us. Its probe must get our priority, not its place.
        self.waiting.remove(rival);
        if self.timers.is_running(Timer::PositionRequest) {
            return;
        }
        if self.rival_packets.count(now, &mut self.timers, conflict) {
            self.voice.tell(Notice::Conflict);
            self.ask_position(now);
        }
    }

    /// The answer to our probe (7.2.3.5.16 of the proposal). Both sides must use the rule as it is
    /// written, so the kind of call counts only through the priority that each tells.
    fn settle_conflict(&mut self, now: Instant, answer: Heard) -> Option<()> {
        let conflict = self.voice.settings.conflict.filter(|_| self.voice.is_addressed(&answer))?;
        // With a position it is a late answer to our request, and the priority is our own.
        let priority = answer.fields.queue_info.filter(|info| !is_queued(info))?.priority;
        let user = answer.fields.user?;
        self.timers.stop(Timer::PositionRequest);
        if (priority, answer.sender) < (self.voice.priority_in_conflict(), self.voice.settings.ssrc)
        {
            return Some(());
        }

        self.voice.tell(Notice::Ended(Ending::ConflictLost));
        self.give_up_queue(conflict);
        let rival = Claim { ssrc: answer.sender, user, rank: Rank::normal(priority) };
        let indicator = answer.fields.indicator;
        self.voice.send(
            Kind::Granted,
            Fields { indicator, ..self.voice.grant_fields(&rival, &self.waiting) },
        );
        self.await_media(now);
        self.follow(now, rival.ssrc, Some(rival.user));
        Some(())
    }

    /// Somebody else talks while our grantee does not. To go on down the queue would only start one
    /// conflict after another.
    fn abandon_handover(&mut self, now: Instant) {
        if let Some(conflict) = self.voice.settings.conflict {
            self.give_up_queue(conflict);
            self.await_media(now);
            self.arbitrator.lose();
        }
    }

    fn give_up_queue(&mut self, conflict: ConflictSettings) {
        while let Some(waiting) = self.waiting.pop() {
            self.voice.deny(waiting.user, conflict.queue_lost_cause);
        }
    }
}

fn is_queued(info: &QueueInfo) -> bool {
    info.position != QueueInfo::NOT_QUEUED
}
