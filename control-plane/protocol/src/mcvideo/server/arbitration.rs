//! G, general transmission control (TS 24.581 6.3.4): who transmits, who waits, who gives way.

use std::time::{Duration, Instant};

use super::linking::Spread;
use super::reception::Audience;
use super::{Server, Timer};
use crate::arbiter::{Arbiter, Delivery, Holder, Move};
use crate::mcvideo::{Fields, Kind, StreamName};
use crate::queue::{Rank, Request, Urgency};
use crate::{
    Event, EventKind, MemberId, Reason, Reception, Route, Ssrc, Ssrcs, SsrcsInUse, StreamId,
};

/// The standard lets a silent transmitter keep its place for ever. This is long enough for a camera
/// to start, and for one that sends a still scene at a frame every few seconds.
const DEFAULT_SILENCE: Duration = Duration::from_secs(10);
/// Takes a colliding SSRC far from any that clients would pick side by side.
const SSRC_STRIDE: u32 = 0x9e37_79b9;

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
    pub spread: Spread,
    /// When its Duration runs out.
    pub ends_at: Option<Instant>,
    /// Set while it is pending revoke (6.3.4.5). Its media is still forwarded.
    pub revoking: Option<Reason>,
}

impl Transmission {
    pub(super) fn set_ssrcs(&mut self, ssrcs: Ssrcs) {
        self.ssrcs = ssrcs;
        (self.name.audio_ssrc, self.name.video_ssrc) = (Some(ssrcs.audio), Some(ssrcs.video));
    }

    /// Whether anybody receives it, here or behind a leg.
    pub(super) fn is_watched(&self) -> bool {
        self.audience.len() > 0 || self.spread.is_watched()
    }

    /// The fields of its Media Transmission Notification (9.2.13).
    pub(super) fn notification(&self, mode: Reception, may_request: bool) -> Fields {
        Fields {
            reception_mode: Some(mode),
            may_request: Some(may_request),
            functional_alias: self.functional_alias.clone(),
            ..self.name.clone().into()
        }
    }
}

impl Holder for Transmission {
    fn member(&self) -> MemberId {
        self.sender
    }

    fn rank(&self) -> Rank {
        self.rank
    }

    fn is_giving_way(&self) -> bool {
        self.revoking.is_some()
    }
}

impl Server {
    /// Grants a request or queues it (6.3.4.3.3, 6.3.4.4.7, 6.3.4.4.7A, 6.3.5.4.4). The member is
    /// entitled to ask, and is not transmitting.
    pub(super) fn submit(&mut self, request: Request, delivery: Delivery) -> Result<(), Reason> {
        if !self.is_controlling() {
            return self.relay_request(request);
        }
        if self.arbiter().has_free_place() {
            self.grant(request, delivery);
            return Ok(());
        }
        let Request { member, rank } = request;
        let before = self.queue.find(member).map(|(_, queued)| queued);
        if before != Some(request) {
            self.arbiter().check_it_may_wait(request, self.may_queue(member))?;
            self.queue.insert(request);
            self.report(
                Event::of_member(EventKind::RequestQueued, member).at_priority(rank.priority),
            );
            self.arbitrate();
        }
        if self.queue.find(member).is_some() && self.is_told_its_position(member) {
            self.send_queue_position(member);
        }
        Ok(())
    }

    /// Brings the call to rest after any change: fills free places from the queue (6.3.4.3.2,
    /// 6.3.4.5.4), and revokes for each waiting request that may pre-empt (6.3.4.4.7).
    pub(super) fn arbitrate(&mut self) {
        while self.is_controlling()
            && let Some(next) = self.arbiter().next_move(|member| self.may_queue(member))
        {
            match next {
                Move::Grant(request) => {
                    self.queue.remove(request.member);
                    self.grant(request, Delivery::Repeated);
                }
                Move::Revoke(holder, reason) => self.revoke(holder, reason),
                Move::Reject(member) => self.reject(member, Reason::LimitReached),
                Move::Cancel(member) => self.withdraw(member, Reason::QueueFull),
            }
        }
        self.reconcile_claims();
        if self.transmissions.is_empty() && std::mem::take(&mut self.idle_is_news) {
            self.enter_idle();
        }
    }

    fn arbiter(&self) -> Arbiter<'_, Transmission> {
        Arbiter { holders: &self.transmissions, queue: &self.queue, settings: &self.settings }
    }

    /// 6.3.4.4.2.
    fn grant(&mut self, Request { member, rank }: Request, delivery: Delivery) {
        let Some(mut transmission) = self.new_transmission(member, rank) else { return };
        // Members of different nodes may have chosen the same SSRCs.
        let mut ssrcs = transmission.ssrcs;
        for ssrc in [&mut ssrcs.audio, &mut ssrcs.video] {
            while self.transmissions.iter().any(|held| held.ssrcs.contains(*ssrc)) {
                *ssrc = Ssrc(ssrc.0.wrapping_add(SSRC_STRIDE));
            }
        }
        transmission.set_ssrcs(ssrcs);
        self.start_transmission(transmission, delivery);
    }

    /// Every route is in place before the sender hears of its grant.
    pub(super) fn start_transmission(&mut self, transmission: Transmission, delivery: Delivery) {
        let Transmission { stream, sender: member, rank, .. } = transmission;
        self.open_transmission(transmission);
        self.forgive_stray_media(member);
        if delivery == Delivery::Repeated || self.settings.request_acks {
            let timers = &self.settings.timers;
            let (interval, sends) = (timers.granted_repeat.0, timers.granted_sends.get());
            self.timers.repeat(Timer::Granted(member), self.now, interval, sends.into());
        }
        let others = self.everyone_but(member);
        self.add_automatic_receivers(stream, &others);
        self.spread(stream, member);
        self.confirm_grant(member, delivery);
        for other in others {
            self.notify_stream(other, stream);
        }
        self.report(
            Event::of_member(EventKind::TransmissionGranted, member).at_priority(rank.priority),
        );
    }

    /// Puts a transmission on the list and opens its route, as yet to nobody.
    pub(super) fn open_transmission(&mut self, transmission: Transmission) {
        let Transmission { stream, sender, ssrcs, .. } = transmission;
        self.transmissions.push(transmission);
        self.timers.stop(Timer::Inactivity);
        self.timers.stop(Timer::Idle);
        self.watch_duration(stream);

        let timers = &self.settings.timers;
        let silence = if self.is_mirror(sender) {
            timers.link_silence.0
        } else {
            timers.silence.map_or(DEFAULT_SILENCE, |span| span.0)
        };
        let (silence, urgent) = ((!silence.is_zero()).then_some(silence), self.is_urgent());
        self.route(Route::Open {
            stream,
            sender: self.origin(sender),
            ssrcs,
            silence,
            urgent,
            hold: 0,
        });
        self.identify(sender);
    }

    /// Only the call that arbitrates enforces the Duration.
    pub(super) fn watch_duration(&mut self, stream: StreamId) {
        let Some(held) = self.transmission(stream) else { return };
        let timer = Timer::Duration(held.sender);
        match held.ends_at.filter(|_| self.is_controlling()) {
            Some(ends_at) => self.timers.start_at(timer, ends_at),
            None => _ = self.timers.stop(timer),
        }
    }

    pub(super) fn new_transmission(
        &mut self,
        sender: MemberId,
        rank: Rank,
    ) -> Option<Transmission> {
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
            spread: Spread::default(),
            ends_at: max_duration.and_then(|span| self.now.checked_add(span.0)),
            revoking: None,
        })
    }

    /// Answers a request from a member that now holds a place.
    pub(super) fn confirm_grant(&mut self, member: MemberId, delivery: Delivery) {
        if let Some(participant) = self.participants.get_mut(&member) {
            participant.declared = Urgency::Normal;
        }
        if delivery != Delivery::InAnswer {
            self.send_granted(member);
        }
    }

    /// 6.3.4.4.2, 6.3.4.4.8, 6.3.4.4.9.
    pub(super) fn send_granted(&mut self, member: MemberId) {
        // Not before the linked calls are ready for its media.
        let Some(transmission) =
            self.transmission_of(member).filter(|held| !held.spread.is_awaited())
        else {
            return;
        };
        let seconds_left = transmission.ends_at.map(|end| {
            let left = end.saturating_duration_since(self.now);
            u16::try_from(left.as_millis().div_ceil(1000)).unwrap_or(u16::MAX)
        });
        let fields = Fields {
            duration: seconds_left,
            priority: Some(transmission.rank.priority),
            audio_ssrc: Some(transmission.ssrcs.audio),
            video_ssrc: Some(transmission.ssrcs.video),
            // A leg announces its own transmitters, so it needs their mode.
            reception_mode: self.is_proxy(member).then_some(transmission.mode),
            ..Fields::default()
        };
        self.send(member, Kind::TransmissionGranted, fields);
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
            participant.stray.note_end_of_media(self.now);
            participant.ssrcs_in_use = SsrcsInUse::default();
        }
        self.route(Route::Close(transmission.stream));
        let has_asked = matches!(last_word, Some((Kind::TransmissionEndResponse, _)));
        if let Some((kind, fields)) = last_word {
            self.send(member, kind, fields);
        }
        // The transmitter's own node may allow it a longer grace than we did.
        if self.is_proxy(member) && !has_asked {
            self.send(member, Kind::TransmissionEndNotify, transmission.name.clone().into());
        }
        self.notify_legs_of_end(&transmission);
        self.end_all_receptions(&transmission);
        let reason = transmission.revoking.unwrap_or(reason);
        self.report(Event::of_member(EventKind::TransmissionEnded, member).because(reason));
    }

    /// 6.3.4.3.2.
    fn enter_idle(&mut self) {
        self.send_idle(&self.everyone());
        self.restate_streams_to_all();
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
        if self.transmissions.is_empty() && self.is_controlling() {
            self.timers.start(Timer::Inactivity, self.now, self.settings.timers.inactivity.0);
        }
    }

    pub(super) fn send_idle(&mut self, members: &[MemberId]) {
        self.send_numbered(members, Kind::TransmissionIdle, &Fields::default());
    }

    /// Sends an Idle or an Arbitration Taken under the next sequence number.
    pub(super) fn send_numbered(&mut self, members: &[MemberId], kind: Kind, fields: &Fields) {
        self.sequence = self.sequence.wrapping_add(1);
        let fields = Fields { sequence: Some(self.sequence), track_info: None, ..fields.clone() };
        for &member in members {
            self.send(member, kind, fields.clone());
        }
    }

    /// 6.3.4.4.5: media shows that the grant arrived.
    pub(super) fn on_first_media(&mut self, stream: StreamId) {
        if let Some(transmission) = self.transmission(stream) {
            self.timers.stop(Timer::Granted(transmission.sender));
        }
    }

    /// Carries a change of call type over to the streams that are already flowing.
    pub(super) fn apply_call_type_to_streams(&mut self, was_urgent: bool) {
        let urgent = self.is_urgent();
        for stream in self.streams() {
            if urgent != was_urgent {
                self.route(Route::SetUrgent(stream, urgent));
            }
            // Whether upstream still wants it automatic, its next heartbeat tells.
            if self.is_controlling() || self.settings.reception_mode() == Reception::Automatic {
                self.update_mode(stream, false);
            }
        }
    }

    /// Once an emergency is over, those who declared it rank like everybody else.
    pub(super) fn cap_urgencies(&mut self) {
        let ceiling = self.highest_urgency();
        for participant in self.participants.values_mut() {
            participant.declared = participant.declared.min(ceiling);
        }
        for transmission in &mut self.transmissions {
            transmission.rank = transmission.rank.capped(ceiling);
        }
        self.queue.cap_urgencies(ceiling);
    }

    /// A non-controlling function leaves that judgement to the root.
    pub(super) fn highest_urgency(&self) -> Urgency {
        if self.is_controlling() { self.call_type().into() } else { Urgency::Emergency }
    }

    pub(super) fn is_urgent(&self) -> bool {
        Urgency::from(self.call_type()) != Urgency::Normal
    }
}
