//! U, transmission control towards one participant (TS 24.581 6.3.5).

use std::time::{Duration, Instant};

use super::arbitration::Delivery;
use super::notices::Unacknowledged;
use super::{Server, Timer};
use crate::mcvideo::{Fields, Kind, Message, cause};
use crate::queue::{Rank, Request, Urgency};
use crate::wire::QueueInfo;
use crate::{
    CallType, Event, EventKind, ImplicitOutcome, ImplicitRequest, MemberId, MemberProfile, Reason,
};

/// Media and control take different paths, so a transmission's last packets can arrive after its
/// end. For this long they are dropped without a reproach.
const MEDIA_IN_FLIGHT: Duration = Duration::from_millis(500);

#[derive(Debug)]
pub(super) struct Participant {
    pub profile: MemberProfile,
    /// From its latest request, for the notification that follows a grant.
    pub functional_alias: Option<String>,
    /// When its last transmission ended.
    pub stopped_at: Option<Instant>,
    pub unacknowledged: Unacknowledged,
    stray: Stray,
}

/// What signalling has been told about a participant's media without permission. It is told each
/// thing once, however long that goes on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Stray {
    None,
    Reported,
    Unresponsive,
}

impl Server {
    /// 6.3.5.2.2, and the same for a participant whose SDP has changed.
    pub(super) fn admit(
        &mut self,
        member: MemberId,
        profile: MemberProfile,
        implicit: ImplicitRequest,
    ) -> ImplicitOutcome {
        // Until signalling names the initiator, it is the first who could transmit.
        if profile.initiator
            || (self.initiator.is_none() && profile.sends && profile.control.is_some())
        {
            self.initiator = Some(member);
        }
        let auto_transmit = profile.auto_transmit && profile.control.is_none();
        let is_new = !self.participants.contains_key(&member);
        let needs_streams = self.store_profile(member, profile);
        self.enforce_rights();
        if needs_streams {
            self.offer_live_streams(member);
        }
        let outcome = self.on_implicit_request(member, implicit);
        if auto_transmit {
            self.transmit_automatically(member);
        }
        if is_new && self.transmissions.is_empty() {
            self.send_idle(&[member]);
        }
        outcome
    }

    /// Tells whether the member has yet to be offered the live streams: it is new, is back from
    /// hold, or has gained or lost its control line.
    fn store_profile(&mut self, member: MemberId, profile: MemberProfile) -> bool {
        let Some(participant) = self.participants.get_mut(&member) else {
            let participant = Participant {
                profile,
                functional_alias: None,
                stopped_at: None,
                unacknowledged: Unacknowledged::default(),
                stray: Stray::None,
            };
            self.participants.insert(member, participant);
            return true;
        };
        let before = std::mem::replace(&mut participant.profile, profile);
        let now = &participant.profile;
        let changed_kind = now.control.is_some() != before.control.is_some();
        let resumed = now.receives && !before.receives;
        if changed_kind {
            self.forget_receptions(member);
        }
        changed_kind || resumed
    }

    /// 6.3.5.8.2, 6.3.4.4.11. The participant is sent nothing more.
    pub(super) fn dismiss(&mut self, member: MemberId) {
        if self.participants.remove(&member).is_none() {
            return;
        }
        self.stop_revoking(member);
        self.timers.stop(Timer::Notices(member));
        self.forget_receptions(member);
        self.cancel_request(member, Reason::Left);
        self.end_transmission(member, Reason::Left, None);
        self.arbitrate();
    }

    /// An INVITE is a request when it starts the call (6.3.4.2.2), but not when it joins one that
    /// is under way (14.3.5), unless it comes with an emergency or an imminent peril
    /// (6.3.4.3.6, 6.3.4.4.12).
    fn on_implicit_request(
        &mut self,
        member: MemberId,
        implicit: ImplicitRequest,
    ) -> ImplicitOutcome {
        let delivery = match implicit {
            ImplicitRequest::None => return ImplicitOutcome::NotTaken,
            ImplicitRequest::AnswerByMessage => Delivery::Reply,
            ImplicitRequest::GrantInAnswer => Delivery::InAnswer,
        };
        let starts_call = self.grants == 0;
        let rank = match Urgency::from(self.settings.call_type) {
            Urgency::Normal if starts_call => Rank::default(),
            Urgency::Normal => return ImplicitOutcome::NotTaken,
            urgency => Rank { urgency, priority: self.effective_priority(member, u8::MAX) },
        };
        // Whoever starts a call is alone in it until the others have answered.
        let result = if !starts_call && self.participants.len() == 1 {
            Err(Reason::Alone)
        } else {
            self.request(Request { member, rank }, delivery)
        };
        if let Err(reason) = result {
            self.reject(member, reason);
        }
        let holds = self.transmission_of(member).is_some_and(|held| held.revoking.is_none());
        if holds && delivery == Delivery::InAnswer {
            ImplicitOutcome::Granted
        } else {
            ImplicitOutcome::Taken
        }
    }

    /// 6.3.5.3.4, 6.3.5.4.4. Also taken while the participant is thought to send stray media,
    /// where the standard has no procedure: late packets must not cost it its next request.
    pub(super) fn on_request(&mut self, member: MemberId, message: &Message) {
        let priority = self.effective_priority(member, message.fields.priority.unwrap_or(0));
        let rank = match self.queue.find(member) {
            // T100 repeats an implicit request as an explicit one, which says nothing of urgency.
            Some((_, queued)) if queued.rank.urgency != Urgency::Normal => queued.rank,
            _ => Rank::normal(priority),
        };
        if let Some(participant) = self.participants.get_mut(&member) {
            participant.functional_alias.clone_from(&message.fields.functional_alias);
        }
        let is_alone = self.participants.len() == 1 && self.transmission_of(member).is_none();
        let result = if is_alone {
            Err(Reason::Alone)
        } else {
            self.request(Request { member, rank }, Delivery::Reply)
        };
        if let Err(reason) = result {
            self.reject(member, reason);
        }
    }

    /// Signalling knows who else will come, so being alone is no reason to refuse.
    pub(super) fn request_on_behalf(
        &mut self,
        member: MemberId,
        priority: u8,
    ) -> Result<(), Reason> {
        let rank = Rank::normal(self.effective_priority(member, priority));
        self.request(Request { member, rank }, Delivery::Repeated)
    }

    fn transmit_automatically(&mut self, member: MemberId) {
        if self.queue.find(member).is_none() {
            // After a refusal, its next packets ask again.
            let _ = self.request_on_behalf(member, 0);
        }
    }

    fn request(&mut self, request: Request, delivery: Delivery) -> Result<(), Reason> {
        let Request { member, rank } = request;
        let Some(stream) = self.transmission_of(member).map(|held| held.stream) else {
            if !self.may_transmit(member) {
                return Err(Reason::ReceiveOnly);
            }
            return self.submit(request, delivery);
        };
        // 6.3.4.4.8. One that is pending revoke has its answer from T3.
        if let Some(held) = self.transmission_mut(stream).filter(|held| held.revoking.is_none()) {
            if rank.urgency > held.rank.urgency {
                held.rank = rank;
            }
            if delivery != Delivery::InAnswer {
                self.send_granted(member);
            }
        }
        Ok(())
    }

    fn effective_priority(&self, member: MemberId, wanted: u8) -> u8 {
        self.participants.get(&member).map_or(0, |member| wanted.min(member.profile.max_priority))
    }

    pub(super) fn may_transmit(&self, member: MemberId) -> bool {
        let is_listener =
            self.settings.call_type == CallType::Broadcast && self.initiator != Some(member);
        !is_listener && self.participants.get(&member).is_some_and(|member| member.profile.sends)
    }

    pub(super) fn may_queue(&self, member: MemberId) -> bool {
        let control = self.participants.get(&member).and_then(|member| member.profile.control);
        control.is_none_or(|control| control.queueing)
    }

    pub(super) fn reject(&mut self, member: MemberId, reason: Reason) {
        let cause = match reason {
            Reason::LimitReached => cause::rejected::LIMIT_REACHED,
            Reason::Alone => cause::rejected::ONLY_PARTICIPANT,
            Reason::ReceiveOnly => cause::rejected::RECEIVE_ONLY,
            Reason::QueueFull => cause::rejected::NO_RESOURCES,
            _ => cause::OTHER,
        };
        let fields = Fields { reject_cause: Some(cause.into()), ..Fields::default() };
        self.send(member, Kind::TransmissionRejected, fields);
        self.report(Event::of_member(EventKind::RequestRejected, member).because(reason));
    }

    /// 6.3.5.4.7.
    pub(super) fn send_queue_position(&mut self, member: MemberId) {
        // It has missed its grant, and a position would leave it waiting.
        if self.transmission_of(member).is_some_and(|held| held.revoking.is_none()) {
            return self.send_granted(member);
        }
        let queue_info = match self.queue.find(member) {
            Some((ahead, request)) => QueueInfo::behind(ahead, request.rank.priority),
            None => QueueInfo { position: QueueInfo::NOT_QUEUED, priority: 0 },
        };
        let fields = Fields { queue_info: Some(queue_info), ..Fields::default() };
        self.send(member, Kind::QueuePositionInfo, fields);
    }

    /// 6.3.5.5.3 and 6.3.5.6.5 from a transmitter; otherwise 6.3.5.3.7, 6.3.5.4.5 and 6.3.5.7.4.
    /// Those three send no End Response, but the client waits for one (6.2.4.6), so we do.
    pub(super) fn on_end_request(&mut self, member: MemberId, _: &Message) {
        let response = self.own_stream_fields(member);
        if self.transmission_of(member).is_some() {
            let last_word = (Kind::TransmissionEndResponse, response);
            self.end_transmission(member, Reason::Released, Some(last_word));
        } else {
            self.forgive_stray_media(member);
            self.cancel_request(member, Reason::Released);
            self.send(member, Kind::TransmissionEndResponse, response);
            if self.transmissions.is_empty() {
                self.send_idle(&[member]);
            }
            self.notify_live_streams(member);
        }
        self.arbitrate();
    }

    /// 6.3.5.6.8.
    pub(super) fn on_end_response(&mut self, member: MemberId, _: &Message) {
        if let Some(reason) = self.transmission_of(member).and_then(|held| held.revoking) {
            self.end_transmission(member, reason, None);
            self.arbitrate();
        }
    }

    fn own_stream_fields(&self, member: MemberId) -> Fields {
        let profile = self.participants.get(&member).map(|member| &member.profile);
        Fields {
            transmitting_user: profile.map(|profile| profile.user.clone()),
            audio_ssrc: profile.map(|profile| profile.ssrcs.audio),
            video_ssrc: profile.map(|profile| profile.ssrcs.video),
            ..Fields::default()
        }
    }

    fn cancel_request(&mut self, member: MemberId, reason: Reason) -> bool {
        let was_queued = self.queue.remove(member).is_some();
        if was_queued {
            self.report(Event::of_member(EventKind::RequestCancelled, member).because(reason));
        }
        was_queued
    }

    /// Takes a member's place or its wait from it. Follow it with [`Self::arbitrate`].
    pub(super) fn withdraw(&mut self, member: MemberId, reason: Reason) {
        if self.cancel_request(member, reason) {
            // A queued client heeds no Rejected (6.2.4.9.6).
            self.send(member, Kind::CancelRequestNotify, Fields::default());
        }
        self.revoke(member, reason);
    }

    /// Applies changed settings or profiles to those who already transmit or wait.
    pub(super) fn enforce_rights(&mut self) {
        let waiting = self.queue.waiting().iter().map(|request| request.member);
        let holding = self.transmissions.iter().map(|transmission| transmission.sender);
        let barred: Vec<MemberId> =
            waiting.chain(holding).filter(|&member| !self.may_transmit(member)).collect();
        for member in barred {
            self.withdraw(member, Reason::ReceiveOnly);
        }
        self.arbitrate();
    }

    /// 6.3.5.6.2, 6.3.5.7.2.
    pub(super) fn start_revoking(&mut self, member: MemberId) {
        self.send_revoked(member);
        let timers = &self.settings.timers;
        let (interval, grace) = (timers.revoke_repeat.0, timers.revoke_grace.0);
        self.timers.repeat(Timer::Revoke(member), self.now, interval, u32::MAX);
        // Even without a grace, stray media gets one answer in a while and not one per report.
        let grace = if grace.is_zero() { MEDIA_IN_FLIGHT } else { grace };
        self.timers.start(Timer::RevokeGrace(member), self.now, grace);
    }

    pub(super) fn stop_revoking(&mut self, member: MemberId) {
        self.timers.stop(Timer::Revoke(member));
        self.timers.stop(Timer::RevokeGrace(member));
    }

    /// 6.3.5.5.5, 6.3.5.6.3, 6.3.5.7.3.
    pub(super) fn send_revoked(&mut self, member: MemberId) {
        let revoking = self.transmission_of(member).and_then(|held| held.revoking);
        let (kind, fields) = self.stop_order(member, revoking.unwrap_or(Reason::ReceiveOnly));
        self.send(member, kind, fields);
    }

    /// The message that tells a member to stop: Revoked where it gives way or is at fault, and End
    /// Request where its transmission has no more purpose.
    pub(super) fn stop_order(&self, member: MemberId, reason: Reason) -> (Kind, Fields) {
        use cause::revoked;
        let (kind, cause) = match reason {
            Reason::Preempted => (Kind::TransmissionRevoked, revoked::PREEMPTED),
            Reason::TooLong => (Kind::TransmissionRevoked, revoked::TOO_LONG),
            Reason::LimitReached => (Kind::TransmissionRevoked, revoked::NO_RESOURCES),
            Reason::ReceiveOnly => (Kind::TransmissionRevoked, revoked::NO_PERMISSION),
            Reason::Unwatched => (Kind::TransmissionEndRequest, revoked::NO_RECEIVER),
            _ => (Kind::TransmissionEndRequest, revoked::TERMINATE),
        };
        let stream = (kind == Kind::TransmissionEndRequest).then(|| self.own_stream_fields(member));
        (kind, Fields { reject_cause: Some(cause.into()), ..stream.unwrap_or_default() })
    }

    /// The notes to 6.3.5.6.3 and 6.3.5.7.3 advise disconnecting the client, which is signalling's
    /// to do. Ours is to see that the others are not kept waiting.
    pub(super) fn give_up_revoking(&mut self, member: MemberId) {
        self.stop_revoking(member);
        self.report_stray(member, Stray::Unresponsive, EventKind::MemberUnresponsive);
        if let Some(reason) = self.transmission_of(member).and_then(|held| held.revoking) {
            self.end_transmission(member, reason, None);
            self.arbitrate();
        }
    }

    /// 6.3.5.3.8, 6.3.5.4.6.
    pub(super) fn on_stray_media(&mut self, member: MemberId) {
        let Some(participant) = self.participants.get(&member) else { return };
        // The report may be older than a grant.
        if self.transmission_of(member).is_some() {
            return;
        }
        if participant.profile.control.is_none() {
            if participant.profile.auto_transmit {
                self.transmit_automatically(member);
            }
            return;
        }
        let deserves_an_answer = match participant.stopped_at {
            Some(stopped_at) => self.now.saturating_duration_since(stopped_at) >= MEDIA_IN_FLIGHT,
            None => !self.transmissions.is_empty(),
        };
        if deserves_an_answer && !self.timers.is_running(Timer::RevokeGrace(member)) {
            self.start_revoking(member);
            self.report_stray(member, Stray::Reported, EventKind::StrayMedia);
        }
    }

    fn report_stray(&mut self, member: MemberId, stage: Stray, kind: EventKind) {
        if let Some(participant) = self.participants.get_mut(&member)
            && participant.stray < stage
        {
            participant.stray = stage;
            self.report(Event::of_member(kind, member));
        }
    }

    /// Leaves "not permitted but sends media".
    pub(super) fn forgive_stray_media(&mut self, member: MemberId) {
        self.stop_revoking(member);
        if let Some(participant) = self.participants.get_mut(&member)
            && std::mem::replace(&mut participant.stray, Stray::None) != Stray::None
        {
            participant.stopped_at = Some(self.now);
        }
    }
}
