//! G, general floor control (6.3.4): who talks, who waits, who gives way.

use std::collections::BTreeSet;
use std::time::Duration;

use super::edges::Edges;
use super::{Notice, Server, Talker, Timer};
use crate::arbiter::{Delivery, Move};
use crate::queue::{Rank, Request, Urgency};
use crate::{Effect, Event, EventKind, MemberId, Reason, Route, Span, StreamId};

impl Server {
    /// Grants a request or queues it (6.3.4.3.3, 6.3.4.4.7, 6.3.4.4.7a, 6.3.5.4.4). The member is
    /// entitled to ask, and is not talking.
    pub(super) fn submit(&mut self, request: Request, delivery: Delivery) -> Result<(), Reason> {
        let Request { member, rank } = request;
        if let Some(talker) = self.talker_to_cut_in_on(rank) {
            self.revoke_at_once(talker, Reason::Preempted);
        }
        if self.call.arbiter().has_free_place() || self.overrides(rank) {
            self.grant(request, delivery);
            self.arbitrate();
            return Ok(());
        }
        let may_queue = self.call.may_queue(member);
        if self.rules.is_poc && !may_queue {
            return Err(Reason::LimitReached);
        }
        if self.call.floor.queue.find(member).map(|(_, queued)| queued) != Some(request) {
            self.call.arbiter().check_it_may_wait(request, may_queue)?;
            self.call.floor.queue.insert(request);
            self.call.sort_by_time(member);
            self.report(
                Event::of_member(EventKind::RequestQueued, member).at_priority(rank.priority),
            );
            self.arbitrate();
        }
        if may_queue && self.call.floor.queue.find(member).is_some() {
            self.send(member, Notice::Position);
        }
        Ok(())
    }

    /// With audio cut-in, priority plays no part: the oldest talker gives way. Only an emergency
    /// is safe from an ordinary request.
    fn talker_to_cut_in_on(&self, rank: Rank) -> Option<MemberId> {
        let talkers = &self.call.floor.talkers;
        let is_full = talkers.len() == usize::from(self.call.settings.max_transmitters.get());
        let weakest = talkers.iter().min_by_key(|talker| talker.rank.urgency)?;
        (self.call.settings.cut_in && is_full && weakest.rank.urgency <= rank.urgency)
            .then_some(weakest.member)
    }

    /// Dual floor (6.3.6). An emergency has the floor to itself, so it pre-empts instead.
    fn overrides(&self, rank: Rank) -> bool {
        let Some(threshold) = self.call.settings.override_priority else { return false };
        let floor = &self.call.floor;
        let can_be_overridden = |talker: &Talker| talker.rank < Rank::normal(threshold);
        floor.overrider.is_none()
            && rank.urgency == Urgency::Normal
            && rank.priority >= threshold
            && floor.talkers.iter().all(can_be_overridden)
    }

    /// Brings the call to rest after any change: fills free places from the queue (6.3.4.3.2), and
    /// revokes for each waiting request that may pre-empt (6.3.4.4.7).
    pub(super) fn arbitrate(&mut self) {
        loop {
            self.promote_overrider();
            match self.call.arbiter().next_move(|member| self.call.may_queue(member)) {
                Some(Move::Grant(request)) => self.grant(request, Delivery::Repeated),
                Some(Move::Revoke(talker, reason)) => self.revoke(talker, reason),
                Some(Move::Reject(member)) => self.deny(member, Reason::LimitReached),
                Some(Move::Cancel(member)) => self.withdraw(member, Reason::QueueFull),
                None => break,
            }
        }
        if self.call.floor.is_idle() && std::mem::take(&mut self.idle_is_news) {
            self.enter_idle();
        }
    }

    /// When the overridden talker has stopped, the overriding one is an ordinary talker, and its
    /// timers run on (6.3.6). A place that was freed for a pre-empting request goes to that.
    fn promote_overrider(&mut self) {
        let floor = &mut self.call.floor;
        let threshold = self.call.settings.preempt_priority;
        let next = floor.queue.waiting().first();
        let is_promised = next.is_some_and(|next| next.rank.preempts(Rank::default(), threshold));
        if floor.talkers.is_empty()
            && !is_promised
            && let Some(talker) = floor.overrider.take()
        {
            let member = talker.member;
            floor.talkers.push(talker);
            if floor.is_permitted(member) {
                self.send(member, Notice::Granted);
            }
            self.announce_talker(member);
        }
    }

    /// 6.3.4.4.2. Every route is in place before the talker hears of its grant.
    fn grant(&mut self, request: Request, delivery: Delivery) {
        let Request { member, rank } = request;
        self.call.floor.queue.remove(member);
        if !self.open_burst(request, !self.call.arbiter().has_free_place(), BTreeSet::new()) {
            return;
        }
        self.forgive_stray_media(member);
        if delivery == Delivery::Repeated || self.call.settings.request_acks {
            let timers = &self.call.settings.timers;
            let (interval, sends) = (timers.granted_repeat.0, timers.granted_sends.get());
            self.timers.repeat(Timer::Granted(member), self.call.now, interval, sends.into());
        }
        self.confirm_grant(member, delivery);
        self.announce_talker(member);
        self.report(
            Event::of_member(EventKind::TransmissionGranted, member).at_priority(rank.priority),
        );
    }

    /// Makes a member a talker, with its routes, and tells nobody. False if it is not in the call.
    pub(super) fn open_burst(
        &mut self,
        Request { member, rank }: Request,
        overrides: bool,
        muted_for: BTreeSet<MemberId>,
    ) -> bool {
        let Some(ssrcs) = self.call.profile(member).map(|it| it.ssrcs) else { return false };
        let (silence, max_duration) = self.burst_timers(overrides);
        let hold = self.segment_for(member);
        self.call.floor.grants = self.call.floor.grants.wrapping_add(1);
        let stream = StreamId(self.call.floor.grants);
        let (began_at, revoking, edges) = (None, None, Edges::holding(hold));
        let talker = Talker {
            member,
            stream,
            rank,
            ssrcs,
            max_duration,
            began_at,
            revoking,
            muted_for,
            edges,
        };
        self.timers.stop(Timer::Inactivity);
        self.timers.stop(Timer::Idle);

        let (silence, urgent) = ((!silence.is_zero()).then_some(silence), self.call.is_urgent());
        self.route(Route::Open { stream, sender: member, ssrcs, silence, urgent, hold });
        let is_audience = |&to: &&MemberId| *to != member && !talker.muted_for.contains(to);
        let audience = self.call.listeners.iter().filter(is_audience);
        self.effects.extend(audience.map(|&to| Effect::Route(Route::AddReceiver(stream, to))));
        if overrides {
            self.call.floor.overrider = Some(talker);
        } else {
            self.call.floor.talkers.push(talker);
        }
        true
    }

    /// T1 and T2, or T11 and T12.
    pub(super) fn burst_timers(&self, overrides: bool) -> (Duration, Duration) {
        let timers = &self.call.settings.timers;
        let choose = |overriding: Option<Span>, ordinary: Option<Span>, default| {
            overriding.filter(|_| overrides).or(ordinary).map_or(default, |span| span.0)
        };
        (
            choose(timers.override_silence, timers.silence, self.rules.silence),
            choose(timers.override_max_duration, timers.max_duration, self.rules.max_duration),
        )
    }

    /// Answers a request from a member that now has the floor.
    pub(super) fn confirm_grant(&mut self, member: MemberId, delivery: Delivery) {
        if let Some(participant) = self.call.participants.get_mut(&member) {
            participant.declared = Urgency::Normal;
        }
        // An SDP answer has no place for T2 and the Alert-Margin, from which PoC's T17 is set.
        let reads_margin =
            self.call.control(member).is_some_and(|it| it.dialect.alert_margin_item.is_some());
        if delivery != Delivery::InAnswer || self.rules.is_poc && reads_margin {
            self.send(member, Notice::Granted);
        }
    }

    /// 6.3.4.4.5: media shows that the grant arrived, and starts the talker's time.
    pub(super) fn on_first_media(&mut self, stream: StreamId) {
        let now = self.call.now;
        if let Some(talker) = self.call.floor.all_mut().find(|talker| talker.stream == stream)
            && talker.began_at.is_none()
        {
            talker.began_at = Some(now);
            self.timers.stop(Timer::Granted(talker.member));
            self.timers.start(Timer::StopTalking(talker.member), now, talker.max_duration);
        }
    }

    /// 6.3.4.4.3: T1 ends a burst without a Revoke.
    pub(super) fn on_silence(&mut self, stream: StreamId) {
        let talker = self.call.floor.all().find(|talker| talker.stream == stream);
        if let Some(member) = talker.map(|talker| talker.member) {
            self.end_burst(member, Reason::Silence, None);
            self.arbitrate();
        }
    }

    /// Stops forwarding, and only then sends `last_word` to the talker and tells the others
    /// (6.3.4.4.6, 6.3.4.5.4). Follow it with [`Self::arbitrate`].
    pub(super) fn end_burst(&mut self, member: MemberId, end: Reason, last_word: Option<Notice>) {
        let was_overriding = self.call.floor.is_overrider(member);
        let Some(talker) = self.call.floor.remove_talker(member) else { return };
        self.idle_is_news = true;
        self.timers.stop(Timer::Granted(member));
        self.timers.stop(Timer::StopTalking(member));
        self.timers.stop(Timer::ContentSilence(member));
        self.note_end_of_media(member);
        let end = if talker.edges.ending.is_some() { Reason::Released } else { end };
        let is_forgiven = end == Reason::Released && self.rules.forgives_release;
        if talker.revoking == Some(Reason::TooLong) && !is_forgiven {
            self.start_retry_after(member);
        }
        self.route(Route::Close(talker.stream));
        if let Some(notice) = last_word {
            self.send(member, notice);
        }
        self.announce_end(&talker, was_overriding);
        let reason = talker.revoking.unwrap_or(end);
        let media_lifetime = talker.edges.ending.and_then(|ending| ending.media_lifetime);
        let event = Event::of_member(EventKind::TransmissionEnded, member).because(reason);
        self.report(Event { media_lifetime, ..event });
    }
}
