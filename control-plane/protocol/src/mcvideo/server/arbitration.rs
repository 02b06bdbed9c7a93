//! G, general transmission control (TS 24.581 6.3.4): who transmits, who waits, who gives way.

use std::time::{Duration, Instant};

use super::reception::Audience;
use super::{Server, Timer};
use crate::mcvideo::{Fields, Kind, StreamName};
use crate::queue::{Rank, Request, Urgency};
use crate::{CallSettings, Event, EventKind, MemberId, Reason, Reception, Route, Ssrcs, StreamId};

/// The standard lets a silent transmitter keep its place for ever. This is long enough for a camera
/// to start, and for one that sends a still scene at a frame every few seconds.
const DEFAULT_SILENCE: Duration = Duration::from_secs(10);

/// One member's permission to transmit.
#[derive(Debug)]
pub(super) struct Transmission {
    pub stream: StreamId,
    pub sender: MemberId,
    pub rank: Rank,
    pub ssrcs: Ssrcs,
    /// As the other members know it.
    pub name: StreamName,
    pub functional_alias: Option<String>,
    pub mode: Reception,
    pub audience: Audience,
    /// When its Duration runs out.
    pub ends_at: Option<Instant>,
    /// Set while it is pending revoke (6.3.4.5). Its media is still forwarded.
    pub revoking: Option<Reason>,
}

/// How a member learns of its grant.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Delivery {
    /// In a message that answers its request. If that is lost, it asks again.
    Reply,
    /// In a message that it is not asking for, so T4 repeats it.
    Repeated,
    /// In the SDP answer (14.3.4).
    InAnswer,
}

impl Server {
    /// Grants a request or queues it (6.3.4.3.3, 6.3.4.4.7, 6.3.4.4.7A, 6.3.5.4.4). The member is
    /// entitled to ask, and is not transmitting.
    pub(super) fn submit(&mut self, request: Request, delivery: Delivery) -> Result<(), Reason> {
        if self.has_free_place() {
            self.grant(request, delivery);
            return Ok(());
        }
        let Request { member, rank } = request;
        let before = self.queue.find(member).map(|(_, queued)| queued);
        if before != Some(request) {
            self.check_it_may_wait(request, before.is_some())?;
            self.queue.insert(request);
            self.report(
                Event::of_member(EventKind::RequestQueued, member).at_priority(rank.priority),
            );
            self.arbitrate();
        }
        if self.queue.find(member).is_some() && self.may_queue(member) {
            self.send_queue_position(member);
        }
        Ok(())
    }

    fn check_it_may_wait(&self, request: Request, is_queued: bool) -> Result<(), Reason> {
        let others = self.queue.waiting().iter().filter(|other| other.member != request.member);
        let ahead = others.filter(|other| other.rank >= request.rank).count();
        if self.gets_a_place(request.rank, ahead) {
            return Ok(());
        }
        let limit = usize::from(self.settings.limits.queue);
        if !self.may_queue(request.member) || limit == 0 {
            Err(Reason::LimitReached)
        } else if !is_queued && self.queue.waiting().len() >= limit {
            Err(Reason::QueueFull)
        } else {
            Ok(())
        }
    }

    /// Whether a request is sure of a place once the `ahead` requests before it have theirs: that
    /// is, whether enough transmitters are already giving way or can be made to.
    fn gets_a_place(&self, rank: Rank, ahead: usize) -> bool {
        let threshold = self.settings.preempt_priority;
        let staying = self.staying().filter(|holder| !rank.preempts(holder.rank, threshold));
        staying.count() + ahead < self.max_transmitters()
    }

    /// Brings the call to rest after any change: fills free places from the queue (6.3.4.3.2,
    /// 6.3.4.5.4), and revokes for each waiting request that may pre-empt (6.3.4.4.7).
    pub(super) fn arbitrate(&mut self) {
        loop {
            if self.has_free_place()
                && let Some(request) = self.queue.pop()
            {
                self.grant(request, Delivery::Repeated);
            } else if let Some((holder, reason)) = self.next_to_give_way() {
                self.revoke(holder, reason);
            } else {
                break;
            }
        }
        self.reject_overtaken_requests();
        if self.transmissions.is_empty() && std::mem::take(&mut self.idle_is_news) {
            self.enter_idle();
        }
    }

    /// The weakest transmitter, and among equals the newest, if its place is needed.
    fn next_to_give_way(&self) -> Option<(MemberId, Reason)> {
        let weakest = self.staying().rev().min_by_key(|holder| holder.rank)?;
        let Some(places_coming) = self.max_transmitters().checked_sub(self.staying().count())
        else {
            return Some((weakest.sender, Reason::LimitReached));
        };
        let first_unplaced = self.queue.waiting().get(places_coming)?;
        let preempts = first_unplaced.rank.preempts(weakest.rank, self.settings.preempt_priority);
        preempts.then_some((weakest.sender, Reason::Preempted))
    }

    /// A member that cannot queue waits only for a place that is being freed for it. A stronger
    /// request may have taken that place.
    fn reject_overtaken_requests(&mut self) {
        let places_coming = self.max_transmitters().saturating_sub(self.staying().count());
        let unplaced =
            self.queue.waiting().iter().skip(places_coming).map(|request| request.member);
        let overtaken: Vec<MemberId> = unplaced.filter(|&member| !self.may_queue(member)).collect();
        for member in overtaken {
            self.queue.remove(member);
            self.reject(member, Reason::LimitReached);
        }
    }

    fn staying(&self) -> impl DoubleEndedIterator<Item = &Transmission> {
        self.transmissions.iter().filter(|transmission| transmission.revoking.is_none())
    }

    fn max_transmitters(&self) -> usize {
        self.settings.max_transmitters.get().into()
    }

    fn has_free_place(&self) -> bool {
        self.transmissions.len() < self.max_transmitters()
    }

    /// 6.3.4.4.2. Every route is in place before the sender hears of its grant.
    fn grant(&mut self, Request { member, rank }: Request, delivery: Delivery) {
        let Some(transmission) = self.new_transmission(member, rank) else { return };
        let Transmission { stream, ssrcs, .. } = transmission;
        self.transmissions.push(transmission);
        self.forgive_stray_media(member);
        self.timers.stop(Timer::Inactivity);
        self.timers.stop(Timer::Idle);

        let timers = &self.settings.timers;
        let silence = timers.silence.map_or(DEFAULT_SILENCE, |span| span.0);
        let silence = (!silence.is_zero()).then_some(silence);
        if let Some(max_duration) = timers.max_duration {
            self.timers.start(Timer::Duration(member), self.now, max_duration.0);
        }
        if delivery == Delivery::Repeated || self.settings.request_acks {
            let (interval, sends) = (timers.granted_repeat.0, timers.granted_sends.get());
            self.timers.repeat(Timer::Granted(member), self.now, interval, sends.into());
        }
        let urgent = is_urgent(&self.settings);
        self.route(Route::Open { stream, sender: member, ssrcs, silence, urgent });
        let others = self.everyone_but(member);
        self.add_automatic_receivers(stream, &others);
        if delivery != Delivery::InAnswer {
            self.send_granted(member);
        }
        for other in others {
            self.notify_stream(other, stream);
        }
        self.report(
            Event::of_member(EventKind::TransmissionGranted, member).at_priority(rank.priority),
        );
    }

    fn new_transmission(&mut self, sender: MemberId, rank: Rank) -> Option<Transmission> {
        let participant = self.participants.get_mut(&sender)?;
        let profile = &participant.profile;
        let max_duration = self.settings.timers.max_duration.filter(|span| !span.0.is_zero());
        self.grants = self.grants.wrapping_add(1);
        Some(Transmission {
            stream: StreamId(self.grants),
            sender,
            rank,
            ssrcs: profile.ssrcs,
            name: StreamName {
                user: (!profile.privacy).then(|| profile.user.clone()),
                audio_ssrc: Some(profile.ssrcs.audio),
                video_ssrc: Some(profile.ssrcs.video),
            },
            functional_alias: participant.functional_alias.take().filter(|_| !profile.privacy),
            mode: self.settings.reception_mode(),
            audience: Audience::default(),
            ends_at: max_duration.and_then(|span| self.now.checked_add(span.0)),
            revoking: None,
        })
    }

    /// 6.3.4.4.2, 6.3.4.4.8, 6.3.4.4.9.
    pub(super) fn send_granted(&mut self, member: MemberId) {
        let Some(transmission) = self.transmission_of(member) else { return };
        let seconds_left = transmission.ends_at.map(|end| {
            let left = end.saturating_duration_since(self.now);
            u16::try_from(left.as_millis().div_ceil(1000)).unwrap_or(u16::MAX)
        });
        let fields = Fields {
            duration: seconds_left,
            priority: Some(transmission.rank.priority),
            audio_ssrc: Some(transmission.ssrcs.audio),
            video_ssrc: Some(transmission.ssrcs.video),
            ..Fields::default()
        };
        self.send(member, Kind::TransmissionGranted, fields);
    }

    /// Tells a transmitter to stop (6.3.4.5.2). Follow it with [`Self::arbitrate`].
    pub(super) fn revoke(&mut self, member: MemberId, reason: Reason) {
        let mut transmissions = self.transmissions.iter_mut();
        let Some(transmission) = transmissions.find(|transmission| transmission.sender == member)
        else {
            return;
        };
        if transmission.revoking.is_some() {
            return;
        }
        transmission.revoking = Some(reason);
        self.timers.stop(Timer::Granted(member));
        self.report(Event::of_member(EventKind::TransmissionRevoked, member).because(reason));
        if self.is_handset(member) && !self.settings.timers.revoke_grace.0.is_zero() {
            self.start_revoking(member);
        } else {
            self.cut_off(member, reason);
        }
    }

    /// Ends a transmission without waiting for its sender, who is told after the fact.
    pub(super) fn cut_off(&mut self, member: MemberId, reason: Reason) {
        let order = self.stop_order(member, reason);
        self.end_transmission(member, reason, Some(order));
    }

    /// Stops forwarding, and only then sends `last_word` to the sender and tells the others
    /// (6.3.4.4.6, 6.3.4.5.4). Follow it with [`Self::arbitrate`].
    pub(super) fn end_transmission(
        &mut self,
        member: MemberId,
        reason: Reason,
        last_word: Option<(Kind, Fields)>,
    ) {
        let Some(index) = self.transmissions.iter().position(|held| held.sender == member) else {
            return;
        };
        let transmission = self.transmissions.remove(index);
        self.idle_is_news = true;
        self.timers.stop(Timer::Granted(member));
        self.timers.stop(Timer::Duration(member));
        self.stop_revoking(member);
        if let Some(participant) = self.participants.get_mut(&member) {
            participant.stopped_at = Some(self.now);
        }
        self.route(Route::Close(transmission.stream));
        if let Some((kind, fields)) = last_word {
            self.send(member, kind, fields);
        }
        self.end_all_receptions(&transmission);
        let reason = transmission.revoking.unwrap_or(reason);
        self.report(Event::of_member(EventKind::TransmissionEnded, member).because(reason));
    }

    /// 6.3.4.3.2.
    fn enter_idle(&mut self) {
        self.send_idle(&self.everyone());
        let timers = &self.settings.timers;
        self.timers.repeat(
            Timer::Idle,
            self.now,
            timers.idle_repeat.0,
            timers.idle_sends.get().into(),
        );
        self.start_inactivity();
    }

    pub(super) fn start_inactivity(&mut self) {
        if self.transmissions.is_empty() {
            self.timers.start(Timer::Inactivity, self.now, self.settings.timers.inactivity.0);
        }
    }

    pub(super) fn send_idle(&mut self, members: &[MemberId]) {
        self.sequence = self.sequence.wrapping_add(1);
        for &member in members {
            let fields = Fields { sequence: Some(self.sequence), ..Fields::default() };
            self.send(member, Kind::TransmissionIdle, fields);
        }
    }

    /// 6.3.4.4.5: media shows that the grant arrived.
    pub(super) fn on_first_media(&mut self, stream: StreamId) {
        if let Some(transmission) = self.transmission(stream) {
            self.timers.stop(Timer::Granted(transmission.sender));
        }
    }

    pub(super) fn on_silence(&mut self, stream: StreamId) {
        if let Some(transmission) = self.transmission(stream) {
            self.cut_off(transmission.sender, Reason::Silence);
            self.arbitrate();
        }
    }

    /// 6.3.4.4.13.
    pub(super) fn on_unwatched(&mut self, stream: StreamId) {
        if let Some(transmission) = self.transmission(stream) {
            self.revoke(transmission.sender, Reason::Unwatched);
            self.arbitrate();
        }
    }

    /// Carries a change of call type over to the streams that are already flowing.
    pub(super) fn apply_settings_to_streams(&mut self, before: &CallSettings) {
        let urgent = is_urgent(&self.settings);
        let streams: Vec<StreamId> = self.transmissions.iter().map(|held| held.stream).collect();
        for stream in streams {
            if urgent != is_urgent(before) {
                self.route(Route::SetUrgent(stream, urgent));
            }
            if self.settings.reception_mode() == Reception::Automatic {
                self.make_automatic(stream);
            }
        }
        // Once an emergency is over, those who declared it rank like everybody else.
        let ceiling = Urgency::from(self.settings.call_type);
        let capped = |rank: Rank| Rank { urgency: rank.urgency.min(ceiling), ..rank };
        for transmission in &mut self.transmissions {
            transmission.rank = capped(transmission.rank);
        }
        for request in self.queue.waiting().to_vec() {
            self.queue.insert(Request { rank: capped(request.rank), ..request });
        }
    }
}

fn is_urgent(settings: &CallSettings) -> bool {
    Urgency::from(settings.call_type) != Urgency::Normal
}
