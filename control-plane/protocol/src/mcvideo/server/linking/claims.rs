//! What a non-controlling function asks of upstream (TS 24.581 6.5.4.2 to 6.5.4.5).
//!
//! Everybody who transmits or waits here should have a *claim* upstream, and nobody else. After any
//! change we compare the two and send the difference. That one rule covers a new request, an end, a
//! member that left or was cut off, and the hand-over in a merge (6.5.2.3.3).

use super::{LinkTimer, Server};
use crate::mcvideo::{Fields, Kind, Message};
use crate::queue::{Rank, Request};
use crate::wire::{QueueInfo, TrackInfo};
use crate::{MemberId, Reason, StreamId};

/// The Participant Type of a handset, for want of a group document (6.5.4.2).
const UNKNOWN: &str = "unknown";
/// The Participant Type of a plain RTP endpoint, which T11 does not apply to.
const RTP_ENDPOINT: &str = "rtp-endpoint";
/// The Participant Type of what a call asks on its own account.
pub(super) const LINK: &str = "link";

/// A request that upstream has been sent.
#[derive(Debug)]
pub(super) struct Claim {
    /// With our own reference on top.
    pub track: TrackInfo,
    pub rank: Rank,
    /// The user that it named, unless the participant asked for privacy.
    user: Option<String>,
    pub answer: Answer,
    /// It only renames a claim that upstream has queued, so the participant expects no reply.
    pub is_renaming: bool,
    /// The participant has asked for its position, and waits to be told.
    pub wants_position: bool,
}

impl Claim {
    /// The participant has yet to hear what became of its request.
    pub(super) fn is_unanswered(&self) -> bool {
        self.answer == Answer::Awaited && !self.is_renaming
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Answer {
    Awaited,
    Position(QueueInfo),
    Granted,
    /// Granted, but then given a position, which may only have been overtaken by the grant.
    Doubted,
}

impl Server {
    /// 6.5.4.2. The call's queue is now the passive one.
    pub(in crate::mcvideo::server) fn relay_request(
        &mut self,
        request: Request,
    ) -> Result<(), Reason> {
        if self.is_upstream_silent() {
            return Err(Reason::LinkSilent);
        }
        self.queue.insert(request);
        self.reconcile_claims();
        if let Some(Claim { answer: Answer::Position(position), .. }) = self.claim(request.member) {
            self.relay_position(request.member, *position);
        }
        Ok(())
    }

    /// 6.5.4.4. Tells whether upstream's answer is to be waited for.
    pub(in crate::mcvideo::server) fn relay_position_request(&mut self, member: MemberId) -> bool {
        if self.is_controlling() || self.queue.find(member).is_none() {
            return false;
        }
        if let Some(claim) = self.claim_mut(member).filter(|claim| claim.answer != Answer::Awaited)
        {
            claim.wants_position = true;
            self.ask_position(member);
        } else {
            // It was queued here before a merge, and its turn to be handed over has not come.
            self.relay_position(member, QueueInfo { position: QueueInfo::UNKNOWN, priority: 0 });
        }
        true
    }

    /// 6.5.4.5, 6.5.5.5.2.
    pub(in crate::mcvideo::server) fn relay_ack(&mut self, member: MemberId, ack: &Message) {
        let participant = self.participants.get_mut(&member);
        let owed =
            participant.and_then(|it| it.ack_for_upstream.take_if(|owed| ack.acknowledges(owed.0)));
        if let Some(owed) = owed {
            self.send_upstream(Kind::Ack, owed.1, ack.fields.clone());
        }
    }

    /// Sends on a message that is none of our business, unless there is nowhere to send it.
    pub(super) fn pass_upstream(&mut self, leg: MemberId, message: &Message) -> bool {
        let (Some(upstream), Some(mut track)) =
            (self.upstream_leg(), message.fields.track_info.clone())
        else {
            return false;
        };
        // Only a root may answer a probe, but a leg's other End Requests should not wait for one.
        let is_hopeless = self.is_upstream_silent() && track.participant_type != LINK;
        if !self.expects_word_from(upstream) || is_hopeless {
            return false;
        }
        track.references.extend(self.links.legs.get(&leg).map(|leg| leg.profile.temporary_id));
        let fields = Fields { track_info: Some(track), ..message.fields.clone() };
        self.send_on_leg(upstream, &Message { fields, ..*message });
        true
    }

    /// Who should have a claim: the transmitters, and then the queue.
    fn claimants(&self) -> Vec<Request> {
        if self.is_controlling() {
            return Vec::new();
        }
        let holders = self.transmissions.iter().filter(|held| !self.is_mirror(held.sender));
        let holders = holders.map(|held| Request { member: held.sender, rank: held.rank });
        holders.chain(self.queue.waiting().iter().copied()).collect()
    }

    pub(in crate::mcvideo::server) fn reconcile_claims(&mut self) {
        let claimants = self.claimants();
        let Some(upstream) = &mut self.links.upstream else { return };
        // 6.5.4.3.
        let is_over =
            |member: &MemberId, _: &mut Claim| claimants.iter().all(|it| it.member != *member);
        let over: Vec<TrackInfo> =
            upstream.claims.extract_if(.., is_over).map(|(_, claim)| claim.track).collect();
        upstream.endings.extend(over.iter().cloned());
        for track in over {
            self.send_upstream(Kind::TransmissionEndRequest, track, Fields::default());
        }
        // One at a time, so that a lost datagram cannot change the order of the queue.
        for request in claimants {
            match self.claim(request.member).filter(|claim| self.is_up_to_date(claim, request)) {
                Some(claim) if claim.answer != Answer::Awaited => continue,
                Some(_) => {}
                None => self.make_claim(request),
            }
            break;
        }
        self.watch_unanswered();
    }

    /// As in one call, a stream keeps the name that it was granted under.
    fn is_up_to_date(&self, claim: &Claim, Request { member, rank }: Request) -> bool {
        claim.rank == rank
            && (self.is_granted_by_upstream(member)
                || claim.user.as_ref() == self.public_user(member))
    }

    fn public_user(&self, member: MemberId) -> Option<&String> {
        self.profile(member).filter(|profile| !profile.privacy).map(|profile| &profile.user)
    }

    fn make_claim(&mut self, Request { member, rank }: Request) {
        let user = self.public_user(member).cloned();
        let is_renaming =
            self.claim(member).is_some_and(|it| it.rank == rank && !it.is_unanswered());
        // A leg that passed the new name on to us does wait for a reply.
        let wants_position = is_renaming && self.is_proxy(member);
        let (Some(track), Some(upstream)) = (self.track_of(member), &mut self.links.upstream)
        else {
            return;
        };
        // Its last End Request must not overtake this.
        if upstream.endings.iter().all(|ending| ending.references != track.references) {
            let claim =
                Claim { track, rank, user, answer: Answer::Awaited, is_renaming, wants_position };
            upstream.claims.insert(member, claim);
            self.send_request(member);
        }
    }

    fn track_of(&self, member: MemberId) -> Option<TrackInfo> {
        if let Some(proxy) = self.links.proxies.get(&member) {
            let mut track = proxy.track.clone()?;
            track.references.push(self.links.legs.get(&proxy.leg)?.profile.temporary_id);
            return Some(track);
        }
        Some(TrackInfo {
            queueing: self.may_queue(member),
            participant_type: if self.is_handset(member) { UNKNOWN } else { RTP_ENDPOINT }
                .to_owned(),
            references: vec![self.profile(member)?.temporary_id],
        })
    }

    /// Whether a participant asks for itself, be it here or behind a leg.
    pub(in crate::mcvideo::server) fn speaks_for_itself(&self, member: MemberId) -> bool {
        let track = self.links.proxies.get(&member).and_then(|proxy| proxy.track.as_ref());
        self.is_handset(member) && track.is_none_or(|track| track.participant_type != RTP_ENDPOINT)
    }

    pub(super) fn send_request(&mut self, member: MemberId) {
        let (Some(claim), Some(participant)) = (self.claim(member), self.participants.get(&member))
        else {
            return;
        };
        let (profile, held) = (&participant.profile, self.transmission_of(member));
        let ssrcs = held.map_or(profile.ssrcs, |held| held.ssrcs);
        let alias = held.map_or(&participant.functional_alias, |held| &held.functional_alias);
        let fields = Fields {
            priority: Some(claim.rank.priority),
            // Only signalling can declare an emergency, so the client's own indicator stays here.
            indicator: claim.rank.urgency.call_type().map(Into::into),
            user: claim.user.clone(),
            functional_alias: alias.clone().filter(|_| !profile.privacy),
            audio_ssrc: Some(ssrcs.audio),
            video_ssrc: Some(ssrcs.video),
            ..Fields::default()
        };
        let fields = self.with_ssrcs_in_use(member, fields);
        self.send_upstream(Kind::TransmissionRequest, claim.track.clone(), fields);
    }

    pub(super) fn ask_position(&mut self, member: MemberId) {
        if let Some(claim) = self.claim(member) {
            let fields = self.with_ssrcs_in_use(member, Fields::default());
            self.send_upstream(Kind::QueuePositionRequest, claim.track.clone(), fields);
        }
    }

    pub(super) fn send_upstream(&mut self, kind: Kind, track: TrackInfo, fields: Fields) {
        if let Some(leg) = self.upstream_leg() {
            self.send_tracked(leg, kind, track, fields);
        }
    }

    pub(super) fn watch_unanswered(&mut self) {
        let Some(upstream) = &self.links.upstream else { return };
        let is_waiting = upstream.awaits_root()
            || !upstream.endings.is_empty()
            || upstream.claims.values().any(|claim| claim.answer == Answer::Awaited);
        // A silent leg is left to the heartbeat.
        let repeats = is_waiting && !self.is_upstream_silent();
        self.timers.run_while(
            repeats,
            LinkTimer::Unanswered.into(),
            self.now,
            self.settings.timers.link_repeat.0,
        );
    }

    pub(super) fn repeat_unanswered(&mut self) {
        let Some(upstream) = &self.links.upstream else { return };
        let (awaits_root, endings) = (upstream.awaits_root(), upstream.endings.clone());
        if awaits_root {
            self.probe();
        }
        for track in endings {
            self.send_upstream(Kind::TransmissionEndRequest, track, Fields::default());
        }
        for member in self.claimants_with(|answer| answer == Answer::Awaited) {
            self.send_request(member);
        }
        self.watch_unanswered();
    }

    /// The heartbeat towards upstream. Asking for a position changes nothing there, and shows us any
    /// claim that it sees otherwise.
    pub(super) fn restate_claims(&mut self) {
        self.repeat_unanswered();
        if self.links.upstream.as_ref().is_some_and(|upstream| upstream.reaches_root) {
            self.probe();
        }
        self.check_claims();
        for stream in self.streams() {
            self.tell_upstream_of_audience(stream, true);
        }
    }

    pub(super) fn check_claims(&mut self) {
        for member in self.claimants_with(|answer| answer != Answer::Awaited) {
            self.ask_position(member);
        }
    }

    /// We ask for a stream once, under our own reference, for all who watch it here or below.
    pub(in crate::mcvideo::server) fn tell_upstream_of_audience(
        &mut self,
        stream: StreamId,
        again: bool,
    ) {
        let Some(held) = self.transmission(stream).filter(|_| !self.is_controlling()) else {
            return;
        };
        // After a merge, upstream does not know our own streams until it has granted them.
        let is_known = self.is_mirror(held.sender) || self.is_granted_by_upstream(held.sender);
        if is_known && (again || held.spread.told_watched != held.is_watched()) {
            self.send_watch(stream, held.is_watched());
        }
    }

    /// Upstream's streams go on after a split, and are not to count our viewers.
    pub(super) fn withdraw_audiences(&mut self) {
        for stream in self.streams() {
            if self.transmission(stream).is_some_and(|held| held.spread.told_watched) {
                self.send_watch(stream, false);
            }
        }
    }

    fn send_watch(&mut self, stream: StreamId, is_watched: bool) {
        let (Some(track), Some(held)) = (self.own_track(), self.transmission_mut(stream)) else {
            return;
        };
        held.spread.told_watched = is_watched;
        let kind = if is_watched { Kind::ReceiveMediaRequest } else { Kind::ReceptionEndRequest };
        let fields = held.name.clone().into();
        self.send_upstream(kind, track, fields);
    }

    fn claimants_with(&self, wanted: impl Fn(Answer) -> bool) -> Vec<MemberId> {
        let claims = self.links.upstream.iter().flat_map(|upstream| &upstream.claims);
        claims.filter(|(_, claim)| wanted(claim.answer)).map(|(&member, _)| member).collect()
    }

    /// Upstream has yet to say what became of the member's request.
    pub(in crate::mcvideo::server) fn awaits_upstream(&self, member: MemberId) -> bool {
        !self.is_controlling() && self.claim(member).is_none_or(Claim::is_unanswered)
    }

    pub(super) fn claim(&self, member: MemberId) -> Option<&Claim> {
        self.links.upstream.as_ref()?.claims.get(&member)
    }

    pub(super) fn claim_mut(&mut self, member: MemberId) -> Option<&mut Claim> {
        self.links.upstream.as_mut()?.claims.get_mut(&member)
    }

    pub(super) fn is_granted_by_upstream(&self, member: MemberId) -> bool {
        self.claim(member)
            .is_some_and(|claim| matches!(claim.answer, Answer::Granted | Answer::Doubted))
    }
}
