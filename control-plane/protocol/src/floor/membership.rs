//! Participants come, change and go (6.3.5.2, 6.3.5.8), and with them their rights and their media.

use super::state::Participant;
use super::{Server, Timer};
use crate::queue::Urgency;
use crate::stray::Stray;
use crate::{
    Effect, Event, EventKind, ImplicitOutcome, ImplicitRequest, MemberId, MemberProfile, Reason,
    Route,
};

impl Server {
    /// 6.3.5.2.2, and the same for a participant whose SDP has changed.
    pub(super) fn admit(
        &mut self,
        member: MemberId,
        profile: MemberProfile,
        implicit: ImplicitRequest,
    ) -> ImplicitOutcome {
        let is_handset = profile.control.is_some();
        let was_here = self.call.participants.contains_key(&member);
        let was_named = self.call.profile(member).is_some_and(|before| before.initiator);
        // What a handset held means nothing to a plain RTP endpoint, nor the other way round. It
        // stays in the call, so nobody is left alone.
        if was_here && self.call.control(member).is_some() != is_handset {
            self.remove_participant(member);
            self.arbitrate();
        }
        self.call.initiator.follow(member, was_named, &profile);
        let invites = self.rules.is_poc && is_handset && profile.initiator;
        let is_new = self.store_profile(member, profile);
        let implicit = match implicit {
            ImplicitRequest::None if invites && !was_here => ImplicitRequest::AnswerByMessage,
            _ => implicit,
        };
        // First, as the loss of its rights may pass the floor on, with routes to all who listen.
        let resumes = self.update_listening(member);
        self.enforce_rights();
        let outcome = self.on_implicit_request(member, implicit, is_new);
        self.talk_automatically(member);
        if is_new || (resumes && !self.call.floor.is_idle()) {
            self.announce_state(member);
        }
        self.play_out_segment();
        outcome
    }

    /// Tells whether the member is new.
    pub(super) fn store_profile(&mut self, member: MemberId, profile: MemberProfile) -> bool {
        if let Some(participant) = self.call.participants.get_mut(&member) {
            participant.profile = profile;
            return false;
        }
        let participant = Participant {
            profile,
            declared: Urgency::Normal,
            asked_at: None,
            is_paused: false,
            must_wait: false,
            stray: Stray::default(),
        };
        self.call.participants.insert(member, participant);
        true
    }

    /// 6.3.5.8.2, 6.3.4.4.11. The participant is sent nothing more.
    pub(super) fn dismiss(&mut self, member: MemberId) {
        if !self.remove_participant(member) {
            return;
        }
        // A plain RTP endpoint is signalling's to stop, which knows who else will come.
        if self.call.participants.len() == 1
            && let [last] = self.call.everyone()[..]
            && self.call.control(last).is_some()
        {
            self.withdraw(last, Reason::Alone);
        }
        self.arbitrate();
    }

    /// Tells whether it was in the call. Follow it with [`Self::arbitrate`].
    fn remove_participant(&mut self, member: MemberId) -> bool {
        let Some(participant) = self.call.participants.get_mut(&member) else { return false };
        // Its name is still needed to tell the others that it has stopped.
        participant.profile.control = None;
        participant.profile.receives = false;
        self.update_listening(member);
        self.cancel_request(member, Reason::Left);
        self.end_burst(member, Reason::Left, None);
        self.call.participants.remove(&member);
        self.protocol.forget(member);
        for timer in [Timer::Revoke, Timer::RevokeGrace, Timer::RetryAfter, Timer::Taken] {
            self.timers.stop(timer(member));
        }
        true
    }

    /// Applies changed settings or profiles to those who already talk or wait.
    pub(super) fn enforce_rights(&mut self) {
        for member in self.call.floor.claimants() {
            if !self.call.may_talk(member) {
                self.withdraw(member, Reason::ReceiveOnly);
            }
        }
        self.arbitrate();
    }

    /// Unicast media flow control: the member hears the call some other way, or not at all.
    pub(super) fn on_flow_control(&mut self, member: MemberId, wants_media: bool) {
        if let Some(participant) = self.call.participants.get_mut(&member) {
            participant.is_paused = !wants_media;
        }
        self.update_listening(member);
    }

    /// Makes the routes to a member follow its wishes. Tells whether it has begun to listen.
    pub(super) fn update_listening(&mut self, member: MemberId) -> bool {
        let participant = self.call.participants.get(&member);
        let listens = participant.is_some_and(|it| it.profile.receives && !it.is_paused);
        let listeners = &mut self.call.listeners;
        let changed = if listens { listeners.insert(member) } else { listeners.remove(&member) };
        if changed {
            let change = if listens { Route::AddReceiver } else { Route::RemoveReceiver };
            let talkers = self.call.floor.all();
            let heard = talkers.filter(|it| it.member != member && !it.muted_for.contains(&member));
            self.effects.extend(heard.map(|talker| Effect::Route(change(talker.stream, member))));
        }
        changed && listens
    }

    /// Keeps the rest of one burst from a member.
    pub(super) fn mute_burst(&mut self, member: MemberId, talker: MemberId) {
        let is_heard = self.call.floor.talker(talker).is_some_and(|it| self.call.hears(member, it));
        let Some(burst) = self.call.floor.talker_mut(talker).filter(|_| is_heard) else { return };
        burst.muted_for.insert(member);
        let stream = burst.stream;
        self.route(Route::RemoveReceiver(stream, member));
        let event = Event::of_member(EventKind::ReceptionEnded, member);
        self.report(event.about_stream_of(talker).because(Reason::Ordered));
    }
}
