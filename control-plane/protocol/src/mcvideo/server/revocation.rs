//! Making a participant stop: pending revoke (TS 24.581 6.3.4.5, 6.3.5.6), and media without
//! permission (6.3.5.7). T3 serves both.

use super::{Server, Timer};
use crate::mcvideo::{Fields, Kind, Message, cause};
use crate::stray::{self, Stray};
use crate::{Event, EventKind, MemberId, Reason, StreamId};

impl Server {
    /// Tells a transmitter to stop (6.3.4.5.2). Follow it with [`Self::arbitrate`].
    pub(super) fn revoke(&mut self, member: MemberId, reason: Reason) {
        // A stream from upstream is not ours to end.
        if self.is_mirror(member) {
            return;
        }
        let mut staying = self.transmissions.iter_mut().filter(|held| held.revoking.is_none());
        let Some(held) = staying.find(|held| held.sender == member) else { return };
        held.revoking = Some(reason);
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
        let order = self.stop_order(member, Some(reason));
        self.end_transmission(member, reason, Some(order));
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

    /// 6.3.5.6.2, 6.3.5.7.2.
    fn start_revoking(&mut self, member: MemberId) {
        self.send_revoked(member);
        let timers = &self.settings.timers;
        self.timers.repeat(Timer::Revoke(member), self.now, timers.revoke_repeat.0, u32::MAX);
        self.timers.start(Timer::RevokeGrace(member), self.now, stray::revoking_time(timers));
    }

    pub(super) fn stop_revoking(&mut self, member: MemberId) {
        self.timers.stop(Timer::Revoke(member));
        self.timers.stop(Timer::RevokeGrace(member));
    }

    /// 6.3.5.5.5, 6.3.5.6.3, 6.3.5.7.3.
    pub(super) fn send_revoked(&mut self, member: MemberId) {
        let revoking = self.transmission_of(member).and_then(|held| held.revoking);
        let (kind, fields) = self.stop_order(member, revoking);
        self.send(member, kind, fields);
    }

    /// The message that tells a member to stop: Revoked where it gives way or is at fault, and End
    /// Request where its transmission has no more purpose. Stray media has no `reason`.
    fn stop_order(&self, member: MemberId, reason: Option<Reason>) -> (Kind, Fields) {
        use Kind::{TransmissionEndRequest as EndRequest, TransmissionRevoked as Revoked};
        use cause::revoked;
        let cause = reason.map_or(revoked::NO_PERMISSION, revoked::of);
        let kind = if matches!(cause, revoked::NO_RECEIVER | revoked::TERMINATE) {
            EndRequest
        } else {
            Revoked
        };
        let stream = (kind == EndRequest).then(|| self.own_stream_fields(member));
        (kind, Fields { reject_cause: Some(cause.into()), ..stream.unwrap_or_default() })
    }

    /// 6.3.5.6.8.
    pub(super) fn on_end_response(&mut self, member: MemberId, _: &Message) {
        self.finish_revoking(member);
    }

    /// The notes to 6.3.5.6.3 and 6.3.5.7.3 advise disconnecting the client, which is signalling's
    /// to do. Ours is to see that the others are not kept waiting.
    pub(super) fn give_up_revoking(&mut self, member: MemberId) {
        self.stop_revoking(member);
        // Of one behind a leg, its own node reports that.
        if !self.is_proxy(member) {
            self.report_once(member, Stray::note_unresponsive, EventKind::MemberUnresponsive);
        }
        self.finish_revoking(member);
    }

    fn finish_revoking(&mut self, member: MemberId) {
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
        // A fixed camera sends all the time, and is not at fault for it.
        if !self.is_handset(member) {
            return self.transmit_automatically(member);
        }
        // 6.5.5.3.9 makes no exception for an idle call.
        let is_at_fault = !self.transmissions.is_empty() || !self.is_controlling();
        if participant.stray.deserves_an_answer(self.now, is_at_fault)
            && !self.timers.is_running(Timer::RevokeGrace(member))
        {
            self.start_revoking(member);
            let is_news = |stray: &mut Stray| !stray.is_unresponsive() && stray.note_media();
            self.report_once(member, is_news, EventKind::StrayMedia);
        }
    }

    fn report_once(&mut self, member: MemberId, is_news: fn(&mut Stray) -> bool, kind: EventKind) {
        if self.participants.get_mut(&member).is_some_and(|it| is_news(&mut it.stray)) {
            self.report(Event::of_member(kind, member));
        }
    }

    pub(super) fn forgive_stray_media(&mut self, member: MemberId) {
        self.stop_revoking(member);
        self.participants.entry(member).and_modify(|it| it.stray.forgive(self.now));
    }
}
