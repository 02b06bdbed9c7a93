//! General floor control (6.3.4): who transmits, who waits, who gives way.

use std::time::{Duration, Instant};

use super::arbiter::{Arbiter, Move};
use super::revocations::Revocations;
use crate::server::interface::{CallSettings, Span};
use crate::server::link::{self, Answer, Claim, Links, Upstream};
use crate::server::outbox::{Outbox, Timer};
use crate::server::reception::{self, Receivers};
use crate::server::service::{self, Notice, ReceptionNotice, Rules};
use crate::server::state::{CallState, Edges, Introduction, Neighbours, PartyId, Transmission};
use crate::types::{Rank, Request, StreamName, Urgency};
use crate::wire::{AppPacket, QueueInfo, Quote};
use crate::{Event, EventKind, Reason, Reception, Route, Ssrc, SsrcsInUse};

/// Takes a colliding SSRC far from any that clients would pick side by side.
const SSRC_STRIDE: u32 = 0x9e37_79b9;

/// How a party learns of its grant.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Delivery {
    /// In a message that answers its request. If that is lost, it asks again.
    Reply,
    /// In a message that it is not asking for, so a timer repeats it.
    Repeated,
    /// In the SDP answer.
    InAnswer,
}

/// The floor of one call, with the parts that it tells of each grant and end.
///
/// Its methods each take one step, and may leave a place free or a stronger request waiting.
/// [`settle`](Self::settle) then does whatever follows from them.
#[derive(Debug)]
pub(crate) struct FloorServer {
    pub rules: &'static Rules,
    pub call: CallState,
    pub out: Outbox,
    pub receivers: Box<dyn Receivers>,
    pub links: Links,
    pub revocations: Revocations,
    /// A transmission has ended since Idle was last entered.
    idle_is_news: bool,
    /// Its request was queued, and is to be answered with the position that it settles at.
    position_owed: Option<PartyId>,
}

impl FloorServer {
    pub(crate) fn new(now: Instant, settings: CallSettings) -> Self {
        let (codec, rules) = service::of(settings.service);
        let mut server = Self {
            rules,
            call: CallState::new(now, settings),
            out: Outbox::new(codec, rules.links),
            receivers: reception::for_service(rules),
            links: Links::default(),
            revocations: Revocations::default(),
            idle_is_news: false,
            position_owed: None,
        };
        server.restart_controlling_timers();
        server
    }

    pub(crate) fn send(&mut self, to: PartyId, notice: Notice<'_>) {
        self.out.send(&self.call, to, notice);
    }

    /// Brings the call to rest: fills free places from the queue (6.3.4.3.2), and revokes for each
    /// waiting request that may pre-empt (6.3.4.4.7). A non-controlling function asks upstream to.
    pub(crate) fn settle(&mut self) {
        while self.call.is_controlling()
            && let Some(next) = Arbiter(&self.call).next_move()
        {
            match next {
                Move::Promote(party) => self.set_overrides(party, false),
                Move::Grant(request) => self.grant(request, Delivery::Repeated),
                Move::Revoke(party, reason) => self.revoke(party, reason),
                Move::Reject(party) => self.deny(party, Reason::LimitReached),
                Move::Cancel(party) => self.withdraw(party, Reason::QueueFull),
            }
        }
        if let Some(upstream) = self.links.upstream_mut() {
            upstream.reconcile(&self.call, &mut self.out);
        }
        if self.call.is_idle() && self.idle_is_news {
            self.enter_idle();
        }
        if let Some(party) = self.position_owed.take() {
            self.answer_with_position(party);
        }
        self.report_audiences();
    }

    /// All that has to follow a change in who receives.
    pub(crate) fn report_audiences(&mut self) {
        if let (Some(upstream), Some(control)) =
            (self.links.upstream_mut(), self.receivers.control())
        {
            upstream.report_audiences(&self.call, &mut self.out, |held| control.viewers(held));
        }
    }

    // The queue.

    /// Grants a request or queues it (6.3.4.3.3, 6.3.4.4.7, 6.3.5.4.4). The party is entitled to
    /// ask, and is not transmitting.
    pub(super) fn submit(
        &mut self,
        request: Request<PartyId>,
        delivery: Delivery,
    ) -> Result<(), Reason> {
        let Request { party, rank } = request;
        if !self.call.is_controlling() {
            // Only a request can show that a standard server is back.
            if self.is_upstream_silent() && !self.call.obeys_standard_server() {
                return Err(Reason::LinkSilent);
            }
            // The call's queue is now the passive one (TS 24.581 6.5.4.2).
            self.call.floor.enqueue(request);
            self.position_owed = Some(party);
            return Ok(());
        }
        if let Some(oldest) = Arbiter(&self.call).gives_way_at_once(request) {
            self.mark_revoked(oldest, Reason::Preempted);
            self.cut_off(oldest, Reason::Preempted);
        }
        if self.call.has_free_place() || Arbiter(&self.call).overrides(rank) {
            self.grant(request, delivery);
            return Ok(());
        }
        if !self.rules.preempts_without_queueing && !self.call.roster.may_queue(party) {
            return Err(Reason::LimitReached);
        }
        if self.call.floor.queue().rank_of(party) != Some(rank) {
            Arbiter(&self.call).check_it_may_wait(request)?;
            self.call.floor.enqueue(request);
            self.out.report(
                self.call.event(EventKind::RequestQueued, party).at_priority(rank.priority),
            );
        }
        self.position_owed = Some(party);
        Ok(())
    }

    fn is_upstream_silent(&self) -> bool {
        self.links.upstream().is_some_and(Upstream::is_silent)
    }

    pub(crate) fn answer_with_position(&mut self, party: PartyId) {
        if self.call.obeys_standard_server() && self.call.roster.is_standard_client(party) {
            // Its request has gone up, and is answered from there.
        } else if !self.call.is_controlling() {
            if let Some(Answer::Position(info)) = self.links.claim(party).map(Claim::answer) {
                self.relay_position(party, info);
            }
        } else if self.call.floor.queue().contains(party) && self.heeds_position(party) {
            self.send(party, Notice::Position);
        }
    }

    pub(crate) fn relay_position(&mut self, party: PartyId, position: QueueInfo) {
        if self.heeds_position(party) {
            self.send(party, Notice::PositionUpstream(position));
        }
    }

    /// A node of ours always needs an answer, and knows whether to pass it on.
    fn heeds_position(&self, party: PartyId) -> bool {
        self.call.roster.may_queue(party) || self.call.roster.is_behind_node(party)
    }

    /// An earlier request goes too: a party that reads a refusal expects no grant.
    pub(crate) fn deny(&mut self, party: PartyId, reason: Reason) {
        self.call.floor.dequeue(party);
        self.send(party, Notice::Deny(reason));
        self.report(EventKind::RequestRejected, party, reason);
    }

    /// Takes a request off the queue without a word to its party. Tells whether there was one.
    pub(crate) fn cancel_request(&mut self, party: PartyId, reason: Reason) -> bool {
        let was_waiting = self.call.floor.dequeue(party);
        if was_waiting {
            self.report(EventKind::RequestCancelled, party, reason);
        }
        was_waiting
    }

    /// Takes a party's place or its wait from it.
    pub(crate) fn withdraw(&mut self, party: PartyId, reason: Reason) {
        if self.cancel_request(party, reason) {
            // A client that has had no position heeds only a refusal, and would ask again
            // (TS 24.581 6.2.4.4). A queued one heeds none (6.2.4.9.6).
            let has_no_position =
                !self.call.roster.may_queue(party) || self.links.awaits_upstream(&self.call, party);
            if has_no_position && self.call.roster.is_standard_client(party) {
                self.send(party, Notice::Deny(reason));
                self.confirm_refusal(party, reason);
            } else {
                self.send(party, Notice::Dequeued(reason));
            }
        }
        self.revoke(party, reason);
    }

    /// Follows a refusal, for a party that may believe itself queued.
    pub(crate) fn confirm_refusal(&mut self, party: PartyId, reason: Reason) {
        if !self.rules.waiter_heeds_refusal {
            self.send(party, Notice::Dequeued(reason));
        }
    }

    // Grants.

    fn grant(&mut self, request: Request<PartyId>, delivery: Delivery) {
        let mut held = self.new_transmission(request.party, request.rank);
        held.overrides = !self.call.has_free_place();
        // Members of different nodes may have chosen the same SSRCs.
        let mut ssrcs = held.ssrcs;
        for ssrc in [&mut ssrcs.audio, &mut ssrcs.video] {
            while self.call.floor.all().iter().any(|other| other.ssrcs.contains(*ssrc)) {
                *ssrc = Ssrc(ssrc.0.wrapping_add(SSRC_STRIDE));
            }
        }
        held.set_ssrcs(ssrcs);
        self.limit_duration(&mut held);
        self.start(held, delivery);
    }

    /// A transmission on the call's own terms, as yet with no limit to its time.
    pub(crate) fn new_transmission(&mut self, sender: PartyId, rank: Rank) -> Transmission {
        let call = &mut self.call;
        let ssrcs = call.ssrcs_of(sender);
        let user = call.roster.public_name(sender).map(str::to_owned);
        let introduction = call.floor.take_introduction(sender);
        let neighbours = match call.roster.control(sender.member()).filter(|_| !sender.is_local()) {
            Some(host) if host.dialect.wants_media_back() && !sender.is_above() => {
                Neighbours::ServedFromHere
            }
            Some(_) => Neighbours::ServedThere,
            None => Neighbours::Known,
        };
        // PoC: a call's first talker may begin while nobody has answered yet.
        let is_first = !call.roster.has_company() && !call.floor.has_granted();
        let preload = call.roster.control(sender).filter(|_| is_first).map_or(0, |it| it.preload);
        Transmission {
            stream: call.floor.next_stream(),
            sender,
            rank,
            overrides: false,
            ssrcs,
            introduction: if user.is_some() { introduction } else { Introduction::default() },
            name: StreamName::new(user, Some(ssrcs.audio), Some(ssrcs.video)),
            mode: call.settings.reception_mode(),
            neighbours,
            allowance: None,
            ends_at: None,
            revoking: None,
            edges: Edges::holding(preload.min(call.settings.limits.preload)),
            granted_in: None,
            revoked_in: None,
        }
    }

    fn max_duration_of(&self, held: &Transmission) -> Option<Duration> {
        let timers = &self.call.settings.timers;
        let set = if held.overrides { timers.override_max_duration } else { None };
        span_or(set.or(timers.max_duration), self.rules.max_duration)
    }

    pub(crate) fn limit_duration(&self, held: &mut Transmission) {
        let Some(limit) = self.max_duration_of(held) else { return };
        if self.rules.time_runs_from_grant {
            held.ends_at = self.call.now.checked_add(limit);
        } else {
            held.allowance = Some(limit);
        }
    }

    /// For how long a transmission may have no media, if that is limited.
    pub(super) fn silence_of(&self, held: &Transmission) -> Option<Duration> {
        let timers = &self.call.settings.timers;
        let set = match held.sender {
            PartyId::Above { .. } => Some(timers.link_silence),
            _ if held.overrides => timers.override_silence.or(timers.silence),
            _ => timers.silence,
        };
        span_or(set, self.rules.silence)
    }

    /// Enters G: Floor Taken (6.3.4.4.2). Every route is in place before the sender hears of it.
    pub(crate) fn start(&mut self, held: Transmission, delivery: Delivery) {
        let party = held.sender;
        self.connect(held, delivery);
        self.announce(party);
        self.report_grant(party);
    }

    /// For a stream from upstream that has not been announced to everybody.
    pub(crate) fn start_unannounced(&mut self, held: Transmission) {
        let party = held.sender;
        self.connect(held, Delivery::Reply);
        self.report_grant(party);
    }

    fn connect(&mut self, held: Transmission, delivery: Delivery) {
        let party = held.sender;
        self.open(held);
        self.revocations.forgive(&self.call, &mut self.out, party);
        if delivery == Delivery::Repeated || self.call.settings.request_acks {
            let timers = &self.call.settings.timers;
            let (interval, sends) = (timers.granted_repeat.0, timers.granted_sends.get());
            self.out.timers.repeat(Timer::Granted(party), self.call.now, interval, sends.into());
        }
        if let Some(held) = self.call.floor.of(party) {
            self.receivers.route_stream(&self.call, &mut self.out, held);
            self.links.on_grant(&self.call, &mut self.out, held);
        }
        self.confirm_grant(party, delivery);
    }

    /// Tells the other members of a party's transmission.
    pub(crate) fn announce(&mut self, party: PartyId) {
        if let Some(held) = self.call.floor.of(party) {
            self.receivers.announce_stream(&self.call, &mut self.out, held);
        }
    }

    fn report_grant(&mut self, party: PartyId) {
        if let Some(held) = self.call.floor.of(party) {
            let event = self.call.event(EventKind::TransmissionGranted, party);
            self.out.report(event.at_priority(held.rank.priority));
        }
    }

    /// Puts a transmission on the floor and opens its route, as yet to nobody.
    pub(crate) fn open(&mut self, held: Transmission) {
        self.out.route(Route::Open {
            stream: held.stream,
            sender: held.sender.member(),
            ssrcs: held.ssrcs,
            silence: self.silence_of(&held),
            urgent: self.call.is_urgent(),
            hold: held.edges.held(),
        });
        link::identify(&self.call, &mut self.out, &held);
        self.out.timers.stop(Timer::Inactivity);
        self.out.timers.stop(Timer::Idle);
        let sender = held.sender;
        self.call.floor.add(held);
        self.watch_duration(sender);
    }

    /// Answers a request from a party that now transmits.
    pub(super) fn confirm_grant(&mut self, party: PartyId, delivery: Delivery) {
        self.call.roster.declare(party, Urgency::Normal);
        match delivery {
            Delivery::InAnswer => self.send(party, Notice::GrantedInAnswer),
            Delivery::Reply | Delivery::Repeated => self.send_granted(party),
        }
    }

    /// Not before the linked calls are ready for its media.
    pub(crate) fn send_granted(&mut self, party: PartyId) {
        if self.is_ready(party) {
            self.send(party, Notice::Granted);
        }
    }

    pub(super) fn is_ready(&self, party: PartyId) -> bool {
        self.call.floor.of(party).is_some_and(|held| !self.links.is_awaited(held.stream))
    }

    /// Everybody is told if that changes anything.
    pub(crate) fn set_overrides(&mut self, party: PartyId, overrides: bool) {
        if self.call.floor.of(party).is_none_or(|held| held.overrides == overrides) {
            return;
        }
        self.call.floor.set_overrides(party, overrides);
        if let Some(held) = self.call.floor.of(party) {
            self.receivers.on_promotion(&self.call, &mut self.out, held);
        }
        self.links.restate_streams(&self.call, &mut self.out);
    }

    /// Only the call that arbitrates enforces a limit to the time.
    pub(super) fn watch_duration(&mut self, party: PartyId) {
        match self.call.floor.of(party).and_then(|held| held.ends_at) {
            Some(end) if self.call.is_controlling() => {
                self.out.timers.start_at(Timer::StopTalking(party), end);
            }
            _ => _ = self.out.timers.stop(Timer::StopTalking(party)),
        }
    }

    // Revocation and the end.

    /// Tells a transmitter to stop (6.3.4.5.2). A stream from upstream is not ours to end.
    pub(crate) fn revoke(&mut self, party: PartyId, reason: Reason) {
        let is_staying = self.call.floor.of(party).is_some_and(|held| held.revoking.is_none());
        if !is_staying || party.is_above() || self.finish_release(party) {
            return;
        }
        self.mark_revoked(party, reason);
        let has_grace = self.call.roster.is_handset(party)
            && (self.rules.has_grace)(reason)
            && !self.call.settings.timers.revoke_grace.0.is_zero();
        if has_grace {
            self.revocations.start(&self.call, &mut self.out, party);
        } else {
            self.cut_off(party, reason);
        }
    }

    /// The same on upstream's `order`, which the transmitter gets as it came (TS 24.581 6.5.4.10).
    /// We still cut it off if it does not listen.
    pub(crate) fn revoke_in_words(&mut self, party: PartyId, reason: Reason, order: AppPacket<'_>) {
        let Some(held) = self.call.floor.of_mut(party) else { return };
        let is_repeat = held.revoking.is_some();
        held.revoked_in = Some(Quote::of(order));
        self.revoke(party, reason);
        // A standard server does its own repeating.
        if self.call.obeys_standard_server() {
            self.out.timers.stop(Timer::Revoke(party));
            if is_repeat {
                self.revocations.repeat(&self.call, &mut self.out, party);
            }
        }
    }

    fn mark_revoked(&mut self, party: PartyId, reason: Reason) {
        if let Some(held) = self.call.floor.of_mut(party)
            && held.revoking.is_none()
        {
            held.revoking = Some(reason);
            self.out.timers.stop(Timer::Granted(party));
            self.report(EventKind::TransmissionRevoked, party, reason);
        }
    }

    /// Ends a transmission without waiting for its sender, who is told after the fact.
    pub(crate) fn cut_off(&mut self, party: PartyId, reason: Reason) {
        self.end(party, reason, Some(Notice::Revoke(Some(reason), self.call.ssrcs_of(party))));
    }

    /// Ends a transmission that is pending revoke.
    pub(crate) fn finish_revoke(&mut self, party: PartyId) {
        if let Some(reason) = self.call.floor.of(party).and_then(|held| held.revoking) {
            self.end(party, reason, None);
        }
    }

    /// Ends a PoC burst that is pending release, without waiting any longer. Tells whether it was.
    pub(super) fn finish_release(&mut self, party: PartyId) -> bool {
        let is_pending = self.call.floor.of(party).is_some_and(|it| it.edges.ending().is_some());
        if is_pending {
            self.end(party, Reason::Released, None);
        }
        is_pending
    }

    /// Stops forwarding, and only then sends `last_word` to the sender and tells the others
    /// (6.3.4.4.6, 6.3.4.5.4).
    pub(crate) fn end(&mut self, party: PartyId, reason: Reason, last_word: Option<Notice<'_>>) {
        let Some(ended) = self.call.floor.remove(party) else { return };
        self.idle_is_news = true;
        self.await_news_of_idle();
        for timer in [Timer::Granted, Timer::StopTalking, Timer::ContentSilence] {
            self.out.timers.stop(timer(party));
        }
        self.revocations.stop(&mut self.out, party);
        self.revocations.note_end_of_media(&self.call, party.member());
        let ending = ended.edges.ending();
        let reason = if ending.is_some() { Reason::Released } else { reason };
        let is_forgiven = reason == Reason::Released && self.rules.forgives_release;
        if ended.revoking == Some(Reason::TooLong) && !is_forgiven {
            self.start_retry_after(party);
        }

        self.out.route(Route::Close(ended.stream));
        if let Some(notice) = last_word {
            self.out.send_last_word(&self.call, &ended, notice);
        }
        // The node of a transmitter behind a link may allow it a longer grace than we did.
        if self.call.roster.is_behind_node(party) && !matches!(last_word, Some(Notice::Released(_)))
        {
            self.send(party, Notice::Reception(ReceptionNotice::StreamEnded(&ended.name)));
        }
        self.links.on_end(&self.call, &mut self.out, &ended);
        self.receivers.on_end(&self.call, &mut self.out, &ended);
        // A merge can bring two streams with one SSRC, and word of this end fits the other too.
        if party.is_above()
            && let Some(twin) =
                self.call.floor.all().iter().find(|it| it.ssrcs.audio == ended.ssrcs.audio)
        {
            self.announce(twin.sender);
        }
        let event = self.call.event(EventKind::TransmissionEnded, party);
        let media_lifetime = ending.and_then(|ending| ending.media_lifetime);
        self.out
            .report(Event { media_lifetime, ..event.because(ended.revoking.unwrap_or(reason)) });
    }

    /// For a transmitter that went on too long.
    fn start_retry_after(&mut self, party: PartyId) {
        if let Some(wait) = span_or(self.call.settings.timers.retry_after, self.rules.retry_after) {
            self.call.roster.set_must_wait(party, true);
            self.out.timers.start(Timer::RetryAfter(party), self.call.now, wait);
        }
    }

    /// Drops all that is kept of a party that neither transmits nor waits.
    pub(crate) fn forget(&mut self, party: PartyId) {
        self.call.roster.remove(party);
        self.call.floor.forget(party);
        self.revocations.forget(&mut self.out, party);
        self.out.codec.forget(party);
        self.out.timers.stop(Timer::RetryAfter(party));
    }

    fn report(&mut self, kind: EventKind, party: PartyId, reason: Reason) {
        self.out.report(self.call.event(kind, party).because(reason));
    }

    // The call as a whole.

    /// Enters G: Floor Idle (6.3.4.3.2).
    fn enter_idle(&mut self) {
        self.idle_is_news = false;
        self.receivers.on_idle(&self.call, &mut self.out);
        self.send_idle();
        self.links.restate_streams(&self.call, &mut self.out);
        let timers = &self.call.settings.timers;
        let (interval, sends) = (timers.idle_repeat.0, timers.idle_sends.get());
        self.out.timers.repeat(Timer::Idle, self.call.now, interval, sends.into());
        self.start_inactivity();
    }

    /// Between two talkers, a non-controlling function's floor is empty. An Idle then would make
    /// queued handsets give up, so it is upstream's to say, unless upstream is gone and none waits.
    pub(crate) fn await_news_of_idle(&mut self) {
        let call = &self.call;
        let is_upstreams = self.rules.waiter_heeds_refusal || call.obeys_standard_server();
        let is_alone = self.is_upstream_silent() && call.floor.queue().waiting().is_empty();
        self.call.above.may_be_busy = !call.is_controlling() && is_upstreams && !is_alone;
    }

    /// Passes on a standard server's Idle (TS 24.581 6.5.4.8), which it repeats itself.
    pub(crate) fn relay_idle(&mut self, idle: AppPacket<'_>) {
        self.idle_is_news = false;
        self.call.above.may_be_busy = false;
        self.out.timers.stop(Timer::Idle);
        self.receivers.on_idle(&self.call, &mut self.out);
        self.out.announce(&self.call, self.call.roster.members(), Notice::Relayed(idle));
        self.links.restate_streams(&self.call, &mut self.out);
    }

    /// Tells the members how things stand, in messages that change nothing for one that knows.
    pub(crate) fn restate(&mut self) {
        if self.call.is_idle() {
            return self.send_idle();
        }
        for member in self.call.roster.members() {
            self.receivers.restate(&self.call, &mut self.out, member);
        }
    }

    /// After a split, the call's own limit holds where upstream had set none, and push-to-talk
    /// members get Idle or Taken (TS 24.380 6.3.2.3).
    pub(crate) fn take_control(&mut self) {
        for sender in self.call.floor.senders() {
            let limit = self.call.floor.of(sender).and_then(|held| self.max_duration_of(held));
            let Some(held) = self.call.floor.of_mut(sender) else { continue };
            // Upstream's Granted has its call's type and time, which hold no more.
            held.granted_in = None;
            if held.ends_at.is_none() && held.allowance.is_none() {
                held.ends_at = limit.and_then(|limit| self.call.now.checked_add(limit));
            }
        }
        self.restart_controlling_timers();
        if self.rules.has_reception_control {
            return;
        }
        if self.call.floor.is_idle() {
            self.idle_is_news = true;
        } else {
            self.restate();
        }
    }

    pub(crate) fn send_idle(&mut self) {
        self.out.announce(&self.call, self.call.roster.members(), Notice::Idle);
    }

    pub(crate) fn start_inactivity(&mut self) {
        if self.call.floor.is_idle() && self.call.is_controlling() {
            let after = self.call.settings.timers.inactivity.0;
            self.out.timers.start(Timer::Inactivity, self.call.now, after);
        }
    }

    /// The timers that end a transmission or a call run only where it is arbitrated.
    pub(crate) fn restart_controlling_timers(&mut self) {
        self.out.timers.stop(Timer::Inactivity);
        self.start_inactivity();
        self.receivers.run_timers(&self.call, &mut self.out);
        for sender in self.call.floor.senders() {
            self.watch_duration(sender);
        }
    }

    /// Applies changed settings or profiles to those who already transmit or wait.
    pub(crate) fn enforce_rights(&mut self) {
        for party in self.call.floor.claimants() {
            if !self.call.may_transmit(party) {
                self.withdraw(party, Reason::ReceiveOnly);
            }
        }
    }

    /// Once an emergency is over, those who declared it rank like everybody else.
    pub(crate) fn cap_urgencies(&mut self) {
        let ceiling = self.call.highest_urgency();
        self.call.roster.cap_declarations(ceiling);
        self.call.floor.cap_urgencies(ceiling);
    }

    /// Carries a change of call type over to the streams that are already flowing.
    pub(crate) fn apply_call_type(&mut self, was_urgent: bool) {
        let is_urgent = self.call.is_urgent();
        // Whether upstream still wants a stream to be automatic, its next heartbeat tells.
        let knows_mode = self.call.is_controlling()
            || self.call.settings.reception_mode() == Reception::Automatic;
        for sender in self.call.floor.senders() {
            if let Some(held) = self.call.floor.of(sender)
                && is_urgent != was_urgent
            {
                self.out.route(Route::SetUrgent(held.stream, is_urgent));
            }
            if knows_mode {
                self.update_mode(sender, Reception::Manual);
            }
        }
    }

    /// A live stream is automatic for as long as the call's settings or upstream want that. When it
    /// ceases to be, its audience stays, and those who come later ask.
    pub(crate) fn update_mode(&mut self, sender: PartyId, upstream_wants: Reception) {
        let mode = self.call.mode_given(upstream_wants);
        match self.call.floor.of_mut(sender) {
            Some(held) if held.mode != mode => held.mode = mode,
            _ => return,
        }
        // When a call becomes urgent, nobody should have to ask for what is already being shown.
        if let Some(held) = self.call.floor.of(sender)
            && mode == Reception::Automatic
        {
            self.receivers.route_stream(&self.call, &mut self.out, held);
            self.receivers.announce_stream(&self.call, &mut self.out, held);
        }
        self.links.restate_streams(&self.call, &mut self.out);
    }

    /// A sender uses other SSRCs than those of its grant, which only links need to know.
    pub(crate) fn learn_ssrcs(&mut self, sender: PartyId, ssrcs: SsrcsInUse) {
        if self.call.floor.note_ssrcs_in_use(sender, ssrcs) {
            self.links.on_new_ssrcs(&self.call, &mut self.out, sender);
        }
    }
}

/// A time from the settings, or else the service's. `None` if that is zero, which means off.
fn span_or(set: Option<Span>, default: Duration) -> Option<Duration> {
    let time = set.map_or(default, |span| span.0);
    if time.is_zero() { None } else { Some(time) }
}
