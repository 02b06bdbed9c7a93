//! Making a participant stop: pending revoke (6.3.4.5, 6.3.5.6), and media without permission
//! (6.3.5.7). T8 and T3 serve both.

use super::{Notice, Server, Timer};
use crate::stray::{self, Stray};
use crate::{Discard, Event, EventKind, MemberId, Reason};

impl Server {
    /// Tells a talker to stop (6.3.4.5.2). Follow it with [`Self::arbitrate`].
    pub(super) fn revoke(&mut self, member: MemberId, reason: Reason) {
        let is_revoked = self.call.floor.talker(member).is_none_or(|it| it.revoking.is_some());
        if is_revoked || self.stop_waiting(member) {
            return;
        }
        let has_grace = self.call.control(member).is_some()
            && (self.rules.has_grace)(reason)
            && !self.call.settings.timers.revoke_grace.0.is_zero();
        if has_grace {
            self.mark_revoked(member, reason);
            self.start_revoking(member);
        } else {
            self.revoke_at_once(member, reason);
        }
    }

    /// The same with a T3 of zero: the talker is told after the fact.
    pub(super) fn revoke_at_once(&mut self, member: MemberId, reason: Reason) {
        self.mark_revoked(member, reason);
        self.end_burst(member, reason, Some(Notice::Revoke(Some(reason))));
    }

    fn mark_revoked(&mut self, member: MemberId, reason: Reason) {
        if let Some(talker) = self.call.floor.talker_mut(member)
            && talker.revoking.is_none()
        {
            talker.revoking = Some(reason);
            self.timers.stop(Timer::Granted(member));
            self.report(Event::of_member(EventKind::TransmissionRevoked, member).because(reason));
        }
    }

    /// A moderator takes the floor from a user. The message has no answer of its own.
    pub(super) fn on_revoke_request(&mut self, asker: MemberId, user: &str) -> Result<(), Discard> {
        self.call.profile(asker).filter(|it| it.moderator).ok_or(Discard::NoProcedure)?;
        for member in self.call.floor.claimants() {
            if self.call.profile(member).is_some_and(|profile| profile.user == user) {
                self.revoke(member, Reason::Moderated);
            }
        }
        self.arbitrate();
        Ok(())
    }

    /// 6.3.5.6.2, 6.3.5.7.2.
    fn start_revoking(&mut self, member: MemberId) {
        self.send_revoke(member);
        let (timers, now) = (&self.call.settings.timers, self.call.now);
        self.timers.repeat(Timer::Revoke(member), now, timers.revoke_repeat.0, u32::MAX);
        self.timers.start(Timer::RevokeGrace(member), now, stray::revoking_time(timers));
    }

    fn stop_revoking(&mut self, member: MemberId) {
        self.timers.stop(Timer::Revoke(member));
        self.timers.stop(Timer::RevokeGrace(member));
    }

    /// 6.3.5.6.3, 6.3.5.7.3.
    pub(super) fn send_revoke(&mut self, member: MemberId) {
        let reason = self.call.floor.talker(member).and_then(|talker| talker.revoking);
        self.send(member, Notice::Revoke(reason));
    }

    /// 6.3.4.5.5. Removing the client from the call is signalling's to do. Ours is to see that the
    /// others are not kept waiting.
    pub(super) fn give_up_revoking(&mut self, member: MemberId) {
        self.stop_revoking(member);
        if self.stop_waiting(member) {
            return self.arbitrate();
        }
        self.report_once(member, Stray::note_unresponsive, EventKind::MemberUnresponsive);
        if let Some(reason) = self.call.floor.talker(member).and_then(|talker| talker.revoking) {
            self.end_burst(member, reason, None);
            self.arbitrate();
        }
    }

    /// T9, for a talker that went on too long.
    pub(super) fn start_retry_after(&mut self, member: MemberId) {
        let set = self.call.settings.timers.retry_after;
        let after = set.map_or(self.rules.retry_after, |span| span.0);
        if let Some(participant) = self.call.participants.get_mut(&member) {
            participant.must_wait = !after.is_zero();
            self.timers.start(Timer::RetryAfter(member), self.call.now, after);
        }
    }

    pub(super) fn end_retry_after(&mut self, member: MemberId) {
        if let Some(participant) = self.call.participants.get_mut(&member) {
            participant.must_wait = false;
        }
        self.announce_state(member);
    }

    /// 6.3.5.3.8, 6.3.5.4.6.
    pub(super) fn on_stray_media(&mut self, member: MemberId) {
        // The report may be older than a grant.
        let talks = self.call.floor.talker(member).is_some();
        let Some(participant) = self.call.participants.get(&member).filter(|_| !talks) else {
            return;
        };
        // A gateway may send all the time, and is not at fault for it.
        if participant.profile.control.is_none() {
            return self.talk_automatically(member);
        }
        let is_at_fault = self.rules.is_poc || !self.call.floor.is_idle();
        if participant.stray.deserves_an_answer(self.call.now, is_at_fault)
            && !self.timers.is_running(Timer::RevokeGrace(member))
        {
            self.start_revoking(member);
            self.report_once(member, Stray::note_media, EventKind::StrayMedia);
        }
    }

    fn report_once(&mut self, member: MemberId, is_news: fn(&mut Stray) -> bool, kind: EventKind) {
        if let Some(participant) = self.call.participants.get_mut(&member)
            && is_news(&mut participant.stray)
        {
            self.report(Event::of_member(kind, member));
        }
    }

    /// From now on the member's media is stray, once what is in flight has arrived.
    pub(super) fn note_end_of_media(&mut self, member: MemberId) {
        self.stop_revoking(member);
        if let Some(participant) = self.call.participants.get_mut(&member) {
            participant.stray.note_end_of_media(self.call.now);
        }
    }

    /// Leaves "not permitted but sends media".
    pub(super) fn forgive_stray_media(&mut self, member: MemberId) {
        self.stop_revoking(member);
        self.call.participants.entry(member).and_modify(|it| it.stray.forgive(self.call.now));
    }
}
