//! Participants come, change and go (TS 24.581 6.3.5.2, 6.3.5.8), and with them their rights.

use super::notices::Unacknowledged;
use super::{Server, Timer};
use crate::mcvideo::Kind;
use crate::queue::Urgency;
use crate::stray::Stray;
use crate::wire::TrackInfo;
use crate::{
    CallType, ControlProfile, ImplicitOutcome, ImplicitRequest, MemberId, MemberProfile, Reason,
    SsrcsInUse,
};

#[derive(Debug)]
pub(super) struct Participant {
    pub profile: MemberProfile,
    /// From its latest request, for the notification that follows a grant.
    pub functional_alias: Option<String>,
    /// The emergency or imminent peril that it declared, until it gets to transmit. T100 repeats an
    /// implicit request as an explicit one, which would otherwise lose its rank.
    pub declared: Urgency,
    pub unacknowledged: Unacknowledged,
    pub stray: Stray,
    /// Until its transmission ends.
    pub ssrcs_in_use: SsrcsInUse,
    /// A message from upstream whose acknowledgement is to be passed back (6.5.5.5.2).
    pub ack_for_upstream: Option<Box<(Kind, TrackInfo)>>,
}

impl Participant {
    pub(super) fn new(profile: MemberProfile) -> Self {
        Self {
            profile,
            functional_alias: None,
            declared: Urgency::Normal,
            unacknowledged: Unacknowledged::default(),
            stray: Stray::default(),
            ssrcs_in_use: SsrcsInUse::default(),
            ack_for_upstream: None,
        }
    }
}

impl Server {
    /// 6.3.5.2.2, and the same for a participant whose SDP has changed.
    pub(super) fn admit(
        &mut self,
        member: MemberId,
        profile: MemberProfile,
        implicit: ImplicitRequest,
    ) -> ImplicitOutcome {
        let is_handset = profile.control.is_some();
        let was_named = self.profile(member).is_some_and(|before| before.initiator);
        // What a handset held means nothing to a plain RTP endpoint, nor the other way round.
        if self.is_handset(member) != is_handset {
            self.dismiss(member);
        }
        self.initiator.follow(member, was_named, &profile);
        let receives = profile.receives;
        let before = self.store_profile(member, profile);
        let is_new = before.is_none();
        // A handset keeps its permissions through a hold, so that it need not ask again.
        if !receives && !is_handset {
            self.forget_receptions(member);
        }
        self.enforce_rights();
        if before.is_none_or(|before| receives && !before.receives) {
            self.offer_live_streams(member);
        }
        let outcome = self.on_implicit_request(member, implicit, is_new);
        self.transmit_automatically(member);
        if is_new && self.transmissions.is_empty() {
            self.send_idle(&[member]);
        }
        outcome
    }

    /// Returns the profile that it replaces.
    pub(super) fn store_profile(
        &mut self,
        member: MemberId,
        profile: MemberProfile,
    ) -> Option<MemberProfile> {
        if let Some(participant) = self.participants.get_mut(&member) {
            return Some(std::mem::replace(&mut participant.profile, profile));
        }
        self.participants.insert(member, Participant::new(profile));
        None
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

    /// Applies changed settings or profiles to those who already transmit or wait.
    pub(super) fn enforce_rights(&mut self) {
        let waiting = self.queue.waiting().iter().map(|request| request.member);
        let holding = self
            .transmissions
            .iter()
            .map(|transmission| transmission.sender)
            .filter(|&sender| !self.is_mirror(sender));
        let barred: Vec<MemberId> =
            waiting.chain(holding).filter(|&member| !self.may_transmit(member)).collect();
        for member in barred {
            self.withdraw(member, Reason::ReceiveOnly);
        }
        self.arbitrate();
    }

    pub(super) fn profile(&self, member: MemberId) -> Option<&MemberProfile> {
        self.participants.get(&member).map(|participant| &participant.profile)
    }

    pub(super) fn control(&self, member: MemberId) -> Option<ControlProfile> {
        self.profile(member)?.control
    }

    pub(super) fn is_handset(&self, member: MemberId) -> bool {
        self.control(member).is_some()
    }

    pub(super) fn may_transmit(&self, member: MemberId) -> bool {
        let is_listener = self.settings.call_type == CallType::Broadcast
            && !self.initiator.is(self.origin(member));
        !is_listener && self.profile(member).is_some_and(|profile| profile.sends)
    }

    pub(super) fn may_queue(&self, member: MemberId) -> bool {
        self.control(member).is_none_or(|control| control.queueing)
    }

    pub(super) fn is_broadcast(&self) -> bool {
        self.call_type() == CallType::Broadcast
    }

    /// A leg always needs an answer, and knows whether to pass it on.
    pub(super) fn is_told_its_position(&self, member: MemberId) -> bool {
        self.may_queue(member) || self.is_proxy(member)
    }

    pub(super) fn can_receive(&self, member: MemberId) -> bool {
        self.profile(member).is_some_and(|profile| profile.receives)
    }

    /// The participants of this call itself. Those behind a leg hear the news from their own node.
    pub(super) fn everyone(&self) -> Vec<MemberId> {
        self.participants.keys().copied().filter(|&member| !self.is_proxy(member)).collect()
    }

    pub(super) fn everyone_but(&self, member: MemberId) -> Vec<MemberId> {
        let mut others = self.everyone();
        others.retain(|&other| other != member);
        others
    }
}
