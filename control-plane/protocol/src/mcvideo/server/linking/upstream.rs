//! What comes down the upstream leg for one participant (TS 24.581 6.5.4.6 to 6.5.4.11).
//!
//! The participant's states of 6.5.5 are those of 6.3.5: it has permission while it is on the list
//! of transmissions. Another user's grant leaves that alone, although 6.5.5.4.6 says otherwise,
//! since several may transmit at once.

use std::time::Duration;

use super::Server;
use super::claims::Answer;
use super::mirror::is_automatic;
use crate::arbiter::Delivery;
use crate::mcvideo::{Fields, Kind, Message, cause};
use crate::queue::{Rank, Request};
use crate::wire::{QueueInfo, TrackInfo};
use crate::{Discard, Event, EventKind, MemberId, Reason, Reception, Ssrcs};

impl Server {
    pub(super) fn on_upstream_message(
        &mut self,
        leg: MemberId,
        message: &Message,
    ) -> Result<(), Discard> {
        let Some(track) = &message.fields.track_info else {
            return self.on_news_from_upstream(leg, message);
        };
        if self.own_track().is_some_and(|own| own.references == track.references) {
            return self.on_answer_to_us(leg, message);
        }
        let mut claims = self.links.upstream.iter().flat_map(|upstream| &upstream.claims);
        match claims.find(|(_, claim)| claim.track.references == track.references) {
            Some((&member, _)) => self.on_answer(leg, member, message)?,
            None => self.on_answer_without_claim(leg, track.clone(), message),
        }
        self.arbitrate();
        Ok(())
    }

    fn on_answer(
        &mut self,
        leg: MemberId,
        member: MemberId,
        message: &Message,
    ) -> Result<(), Discard> {
        let Message { kind, fields, .. } = message;
        let is_granted = self.is_granted_by_upstream(member);
        let cause = fields.reject_cause.as_ref().map_or(cause::OTHER, |reject| reject.cause);
        // 6.5.5.3.5: the participant acknowledges what it is sent. Of the rest we are the reader.
        let is_passed_on = *kind != Kind::QueuePositionInfo
            && !(*kind == Kind::TransmissionGranted && is_granted)
            && self.is_handset(member);
        match self.participants.get_mut(&member).zip(fields.track_info.clone()) {
            Some((participant, track)) if message.wants_ack && is_passed_on => {
                participant.ack_for_upstream = Some(Box::new((*kind, track)));
            }
            _ => self.acknowledge(leg, message),
        }
        match kind {
            Kind::TransmissionGranted => self.on_granted(member, fields),
            Kind::QueuePositionInfo => {
                self.on_position(member, fields.queue_info.ok_or(Discard::NoProcedure)?);
            }
            Kind::TransmissionRejected if !is_granted => self.on_rejected(member, cause, fields),
            Kind::CancelRequestNotify if !is_granted => self.on_claim_lost(member),
            Kind::TransmissionRevoked if cause == cause::revoked::QUEUED => {
                self.requeue(member, QueueInfo { position: QueueInfo::UNKNOWN, priority: 0 });
            }
            // 6.5.4.10. We repeat it, and cut the transmitter off if it does not listen.
            Kind::TransmissionRevoked | Kind::TransmissionEndRequest => {
                self.revoke(member, cause::revoked::reason(cause));
            }
            Kind::TransmissionEndNotify if is_granted => self.on_claim_lost(member),
            // 6.5.4.8, 6.5.4.9.
            Kind::TransmissionIdle | Kind::ArbitrationTaken => {
                self.send_numbered(&[member], *kind, fields)
            }
            // Answers to an earlier claim on the same track.
            _ => {}
        }
        Ok(())
    }

    /// 6.5.4.6, 6.5.5.3.5.
    fn on_granted(&mut self, member: MemberId, granted: &Fields) {
        self.follow_call_type(granted);
        let Some(claim) = self.claim_mut(member) else { return };
        let delivery = if claim.is_unanswered() { Delivery::Reply } else { Delivery::Repeated };
        claim.is_renaming = false;
        let before = std::mem::replace(&mut claim.answer, Answer::Granted);
        let rank = Rank { priority: granted.priority.unwrap_or(claim.rank.priority), ..claim.rank };
        claim.rank = rank;
        let ends_at = granted
            .duration
            .and_then(|seconds| self.now.checked_add(Duration::from_secs(seconds.into())));
        if let Some(held) = self.transmissions.iter_mut().find(|held| held.sender == member) {
            // It has been transmitting since before a merge, or this is a repeat.
            (held.rank, held.ends_at) = (rank, ends_at);
            let (stream, ssrcs) = (held.stream, held.ssrcs);
            self.keep_ssrcs(member, ssrcs, granted);
            if let Some(upstream) = self.upstream_leg() {
                self.copy_to_leg(stream, upstream);
            }
            self.tell_upstream_of_audience(stream, before != Answer::Granted);
            self.update_mode(stream, is_automatic(granted));
            // A leg that has just handed it to us waits for an answer too.
            if self.is_proxy(member) && self.is_permitted(member) && before == Answer::Awaited {
                self.send_granted(member);
            }
            return;
        }
        self.queue.remove(member);
        let Some(mut transmission) = self.new_transmission(member, rank) else { return };
        let Ssrcs { audio, video } = transmission.ssrcs;
        transmission.set_ssrcs(Ssrcs {
            audio: granted.audio_ssrc.unwrap_or(audio),
            video: granted.video_ssrc.unwrap_or(video),
        });
        transmission.ends_at = ends_at;
        if is_automatic(granted) {
            transmission.mode = Reception::Automatic;
        }
        self.start_transmission(transmission, delivery);
    }

    /// 6.5.4.11.
    fn on_position(&mut self, member: MemberId, position: QueueInfo) {
        let Some(claim) = self.claim_mut(member) else { return };
        let before = claim.answer;
        match (before, position.position) {
            (Answer::Granted, _) => {
                claim.answer = Answer::Doubted;
                self.ask_position(member);
            }
            // About an earlier claim: our request is still on its way.
            (Answer::Awaited, QueueInfo::NOT_QUEUED) => {}
            (_, QueueInfo::NOT_QUEUED) => self.on_claim_lost(member),
            _ if self.transmission_of(member).is_some() => self.requeue(member, position),
            _ => self.keep_waiting(member, position),
        }
    }

    fn keep_waiting(&mut self, member: MemberId, position: QueueInfo) {
        let Some(claim) = self.claim_mut(member) else { return };
        let (was_unanswered, was_renaming) =
            (claim.is_unanswered(), std::mem::take(&mut claim.is_renaming));
        let before = std::mem::replace(&mut claim.answer, Answer::Position(position));
        if std::mem::take(&mut claim.wants_position) || was_unanswered {
            self.relay_position(member, position);
        }
        if !matches!(before, Answer::Position(_)) && !was_renaming {
            self.report(
                Event::of_member(EventKind::RequestQueued, member).at_priority(position.priority),
            );
        }
    }

    pub(super) fn relay_position(&mut self, member: MemberId, position: QueueInfo) {
        if self.is_told_its_position(member) {
            let fields = Fields { queue_info: Some(position), ..Fields::default() };
            self.send(member, Kind::QueuePositionInfo, fields);
        }
    }

    /// A merge has brought more transmitters than the call allows, and this one is to wait. One that
    /// cannot queue waits only for a place that is being freed for it, and may go on meanwhile.
    fn requeue(&mut self, member: MemberId, position: QueueInfo) {
        let Some(rank) = self.transmission_of(member).map(|held| held.rank) else { return };
        if self.may_queue(member) && self.is_permitted(member) {
            let revoked =
                Fields { reject_cause: Some(cause::revoked::QUEUED.into()), ..Fields::default() };
            self.end_transmission(
                member,
                Reason::LimitReached,
                Some((Kind::TransmissionRevoked, revoked)),
            );
            self.queue.insert(Request { member, rank });
            self.keep_waiting(member, position);
        } else if let Some(claim) = self.claim_mut(member) {
            claim.answer = Answer::Position(position);
        }
    }

    /// 6.5.4.7.
    fn on_rejected(&mut self, member: MemberId, cause: u16, rejected: &Fields) {
        let reason = cause::rejected::reason(cause);
        if self.transmission_of(member).is_some() {
            return self.cut_off(member, reason);
        }
        self.back_off(member, reason);
        self.queue.remove(member);
        let fields = Fields { reject_cause: rejected.reject_cause.clone(), ..Fields::default() };
        self.send(member, Kind::TransmissionRejected, fields);
        // If it was queued here before a merge, it heeds only this.
        self.send(member, Kind::CancelRequestNotify, Fields::default());
        self.report(Event::of_member(EventKind::RequestRejected, member).because(reason));
    }

    /// Upstream has neither a transmission nor a request of this member.
    fn on_claim_lost(&mut self, member: MemberId) {
        match self.transmission_of(member) {
            Some(held) => self.cut_off(member, held.revoking.unwrap_or(Reason::Ordered)),
            None => self.withdraw(member, Reason::Ordered),
        }
    }

    fn on_answer_without_claim(&mut self, leg: MemberId, mut track: TrackInfo, message: &Message) {
        self.acknowledge(leg, message);
        match message.kind {
            // Upstream takes somebody to transmit or wait who does not.
            Kind::QueuePositionInfo
                if message
                    .fields
                    .queue_info
                    .is_none_or(|it| it.position == QueueInfo::NOT_QUEUED) => {}
            Kind::TransmissionGranted | Kind::TransmissionRevoked | Kind::QueuePositionInfo => {
                self.send_upstream(Kind::TransmissionEndRequest, track, Fields::default());
            }
            Kind::TransmissionEndRequest => {
                self.send_upstream(Kind::TransmissionEndResponse, track, Fields::default());
            }
            // The standard answers an idle End Request with the last two (6.3.5.3.7, 6.3.5.4.5).
            Kind::TransmissionEndResponse
            | Kind::TransmissionIdle
            | Kind::TransmissionNotification => {
                if let Some(upstream) = &mut self.links.upstream {
                    upstream.endings.retain(|ending| ending.references != track.references);
                }
                let reference = track.references.pop();
                let mut legs = self.links.legs.iter();
                let onward = legs.find(|(_, leg)| Some(leg.profile.temporary_id) == reference);
                if let Some((&onward, _)) = onward.filter(|_| !track.references.is_empty()) {
                    self.send_tracked(onward, message.kind, track, message.fields.clone());
                }
            }
            _ => {}
        }
    }
}
