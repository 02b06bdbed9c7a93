//! U, floor control towards one participant (6.3.5): its requests and their ends.

use super::{Cancellation, Notice, Server};
use crate::arbiter::Delivery;
use crate::queue::{Rank, Request, Urgency};
use crate::{Event, EventKind, ImplicitOutcome, ImplicitRequest, MemberId, Reason};

impl Server {
    /// 6.3.5.3.4, 6.3.5.4.4. Also taken while the participant is thought to send stray media,
    /// where the standard has no procedure: late packets must not cost it its next request.
    pub(super) fn on_request(&mut self, member: MemberId, priority: Option<u8>, time: Option<u64>) {
        // Its next burst begins, so the rest of its last one is not coming.
        if self.stop_waiting(member) {
            self.arbitrate();
        }
        self.call.participants.entry(member).and_modify(|it| it.asked_at = time);
        let priority = priority.unwrap_or(self.rules.default_priority);
        let result = self.check_company(member);
        if let Err(reason) = result.and_then(|()| self.request(member, priority, Delivery::Reply)) {
            self.deny(member, reason);
        }
    }

    /// An INVITE is a request when it finds a free place or can wait for one (6.3.4.2.2,
    /// 6.3.5.2.2), and never pre-empts. With an emergency or an imminent peril it always is one,
    /// and so is a re-INVITE (6.3.4.4.12).
    pub(super) fn on_implicit_request(
        &mut self,
        member: MemberId,
        implicit: ImplicitRequest,
        is_new: bool,
    ) -> ImplicitOutcome {
        let Some(delivery) = Delivery::of(implicit) else { return ImplicitOutcome::NotTaken };
        let call = &mut self.call;
        let can_wait = call.may_queue(member) && !call.settings.cut_in;
        if !(call.is_urgent() || is_new && (call.arbiter().has_free_place() || can_wait)) {
            return ImplicitOutcome::NotTaken;
        }
        if let Some(participant) = call.participants.get_mut(&member) {
            participant.declared = call.settings.call_type.into();
        }
        // Whoever starts a call is alone in it until the others have answered.
        let starts_call = is_new && call.floor.grants == 0;
        let result = match call.floor.talker(member).and_then(|talker| talker.revoking) {
            // Its Release would undo a grant. What it declared counts for its next request.
            Some(_) => Err(Reason::TooSoon),
            None if starts_call => Ok(()),
            None => self.check_company(member),
        };
        let priority = self.rules.default_priority;
        if let Err(reason) = result.and_then(|()| self.request(member, priority, delivery)) {
            self.deny(member, reason);
        }
        let held = self.call.floor.talker(member).map_or(0, |talker| talker.edges.held);
        match delivery {
            _ if held > 0 => ImplicitOutcome::Preload(held),
            Delivery::InAnswer if self.call.floor.is_permitted(member) => ImplicitOutcome::Granted,
            _ => ImplicitOutcome::Taken,
        }
    }

    /// For a plain RTP endpoint with `auto_transmit`. It never cuts in, or nobody else could talk.
    pub(super) fn talk_automatically(&mut self, member: MemberId) {
        let call = &self.call;
        if call.profile(member).is_some_and(|it| it.auto_transmit && it.control.is_none())
            && call.floor.queue.find(member).is_none()
            && (!call.settings.cut_in || call.arbiter().has_free_place())
        {
            // After a refusal, its next packets ask again.
            let _ = self.request(member, self.rules.default_priority, Delivery::Repeated);
        }
    }

    /// 6.3.4.3.3.
    fn check_company(&self, member: MemberId) -> Result<(), Reason> {
        let has_company = self.call.participants.len() > 1;
        (has_company || self.call.floor.talker(member).is_some()).then_some(()).ok_or(Reason::Alone)
    }

    /// Takes a request, however it was made. A refusal changes nothing.
    pub(super) fn request(
        &mut self,
        member: MemberId,
        priority: u8,
        delivery: Delivery,
    ) -> Result<(), Reason> {
        let participant = self.call.participants.get(&member).ok_or(Reason::Left)?;
        if !self.call.may_talk(member) {
            return Err(Reason::ReceiveOnly);
        }
        if participant.must_wait && participant.declared == Urgency::Normal {
            return Err(Reason::TooSoon);
        }
        let highest = participant.profile.max_priority;
        let rank = Rank::effective(participant.declared, priority, highest)
            .replacing(self.call.floor.queue.rank_of(member));
        let Some(talker) = self.call.floor.talker_mut(member) else {
            return self.submit(Request { member, rank }, delivery);
        };
        // 6.3.4.4.8. One that is pending revoke has its answer from T8.
        if talker.revoking.is_none() {
            if rank.urgency > talker.rank.urgency {
                talker.rank = rank.replacing(Some(talker.rank));
            }
            self.confirm_grant(member, delivery);
        }
        Ok(())
    }

    /// An earlier request goes too: a member that reads Deny expects no grant.
    pub(super) fn deny(&mut self, member: MemberId, reason: Reason) {
        self.call.floor.queue.remove(member);
        self.send(member, Notice::Deny(reason));
        self.report(Event::of_member(EventKind::RequestRejected, member).because(reason));
    }

    /// 6.3.5.4.7. To a member that has missed its grant, a position would say to wait on.
    pub(super) fn send_position(&mut self, member: MemberId) {
        let is_permitted = self.call.floor.is_permitted(member);
        self.send(member, if is_permitted { Notice::Granted } else { Notice::Position });
    }

    /// 6.3.4.4.6 and 6.3.4.5.4 from a talker; otherwise 6.3.5.4.5 and 6.3.5.7.4. Either way the
    /// answer is Idle or Taken.
    pub(super) fn on_release(&mut self, member: MemberId) {
        if self.call.floor.talker(member).is_some() {
            self.end_burst(member, Reason::Released, None);
        } else {
            self.forgive_stray_media(member);
            self.cancel_request(member, Reason::Released);
            self.announce_state(member);
        }
        self.arbitrate();
    }

    /// 6.3.4.4.13. Only a moderator may name others.
    pub(super) fn on_cancel_requests(&mut self, asker: MemberId, users: &[String]) {
        let Some(profile) = self.call.profile(asker) else { return };
        let is_own = !users.is_empty() && users.iter().all(|user| *user == profile.user);
        let user_of = |request: &Request| self.call.profile(request.member).map(|it| &it.user);
        let waiting = self.call.floor.queue.waiting();
        let is_named = |request: &&Request| {
            users.is_empty() || user_of(request).is_some_and(|user| users.contains(user))
        };
        let is_waiting = |user| waiting.iter().any(|request| user_of(request) == Some(user));
        let mut named: Vec<_> = waiting.iter().filter(is_named).map(|it| it.member).collect();
        let outcome = if !profile.moderator && !is_own {
            named.clear();
            Cancellation::NotAuthorized
        } else if waiting.is_empty() {
            Cancellation::QueueEmpty
        } else if named.is_empty() {
            Cancellation::NotQueued
        } else if users.iter().all(is_waiting) {
            Cancellation::Done
        } else {
            Cancellation::PartlyDone
        };
        for member in named {
            self.withdraw(member, Reason::Moderated);
        }
        self.send(asker, Notice::Cancelled(outcome));
        self.arbitrate();
    }

    /// Tells whether the member was waiting.
    pub(super) fn cancel_request(&mut self, member: MemberId, reason: Reason) -> bool {
        self.call.floor.queue.remove(member).is_some_and(|_| {
            self.report(Event::of_member(EventKind::RequestCancelled, member).because(reason));
            true
        })
    }

    /// Takes the floor or its wait from a member. Follow it with [`Self::arbitrate`].
    pub(super) fn withdraw(&mut self, member: MemberId, reason: Reason) {
        if self.cancel_request(member, reason) {
            // A moderator's cancellation has a message of its own, which only a queued client heeds.
            let needs_deny = reason == Reason::Moderated && !self.call.may_queue(member);
            self.send(member, Notice::Deny(if needs_deny { Reason::Ordered } else { reason }));
        }
        self.revoke(member, reason);
    }
}
