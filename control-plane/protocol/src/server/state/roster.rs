//! Who is in a call: its own members, its links, and those behind them who transmit or wait.
//!
//! A standard downstream link counts as a member, and not among the links. To the controlling
//! function it is one more client, whose messages happen to have Track Info (TS 24.581 4.2.4).

use std::collections::BTreeMap;

use super::initiator::Initiator;
use super::party::{Party, PartyId};
use crate::types::{ANONYMOUS, OwnType, Urgency};
use crate::wire::TrackInfo;
use crate::{ControlProfile, Link, MemberId, MemberProfile, Ssrcs};

#[derive(Debug, Default)]
pub(crate) struct Roster {
    members: BTreeMap<MemberId, Party>,
    links: BTreeMap<MemberId, MemberProfile>,
    remote: BTreeMap<PartyId, Remote>,
    remote_so_far: u32,
    /// The one member that may transmit while the call is a broadcast.
    initiator: Initiator,
}

#[derive(Debug)]
struct Remote {
    party: Party,
    /// The way to it. There is none to a party above.
    track: Option<TrackInfo>,
}

impl Roster {
    /// Adds a member, or gives it a new profile. Returns the one that it had.
    pub(crate) fn admit(&mut self, id: MemberId, profile: MemberProfile) -> Option<MemberProfile> {
        self.pass_on_rights(id, &profile);
        if let Some(member) = self.members.get_mut(&id) {
            return Some(std::mem::replace(&mut member.profile, profile));
        }
        self.members.insert(id, Party::new(profile));
        None
    }

    /// The same for a link.
    pub(crate) fn admit_link(&mut self, link: MemberId, profile: MemberProfile) {
        self.pass_on_rights(link, &profile);
        self.links.insert(link, profile);
    }

    /// A member's right to send is also that of all behind it, and so is its name if it is no link.
    fn pass_on_rights(&mut self, host: MemberId, of_host: &MemberProfile) {
        for (_, remote) in self.remote.iter_mut().filter(|(id, _)| id.member() == host) {
            let profile = &mut remote.party.profile;
            profile.sends = of_host.sends;
            if of_host.link.is_none() {
                profile.user.clone_from(&of_host.user);
                profile.privacy = of_host.privacy;
            }
        }
    }

    /// Describes somebody behind `host`. Those behind a member that is no link are known as it is.
    pub(crate) fn profile_behind(
        &self,
        host: MemberId,
        track: Option<&TrackInfo>,
        user: Option<String>,
        ssrcs: Ssrcs,
    ) -> Option<MemberProfile> {
        let of_host = self.host(host)?;
        let is_link = of_host.link.is_some();
        let control = track.zip(of_host.control).map(|(track, control)| ControlProfile {
            queueing: track.queueing && (is_link || control.queueing),
            ..control
        });
        let named = if is_link { MemberProfile::behind_link(user, ssrcs) } else { of_host.clone() };
        let &MemberProfile { max_priority, sends, moderator, .. } = of_host;
        Some(MemberProfile { max_priority, sends, moderator, control, ..named })
    }

    /// Adds a party behind a link: below it if there is a `track` to it, or else above.
    pub(crate) fn admit_remote(
        &mut self,
        link: MemberId,
        track: Option<TrackInfo>,
        profile: MemberProfile,
    ) -> PartyId {
        self.remote_so_far = self.remote_so_far.wrapping_add(1);
        let number = self.remote_so_far;
        let id = match track {
            Some(_) => PartyId::Below { number, link },
            None => PartyId::Above { number, link },
        };
        self.remote.insert(id, Remote { party: Party::new(profile), track });
        id
    }

    pub(crate) fn remove(&mut self, party: PartyId) {
        match party {
            PartyId::Local(member) => _ = self.members.remove(&member),
            _ => _ = self.remote.remove(&party),
        }
    }

    pub(crate) fn remove_link(&mut self, link: MemberId) {
        self.links.remove(&link);
    }

    pub(crate) fn remove_members(&mut self) {
        self.members.clear();
    }

    pub(crate) fn remove_links(&mut self) {
        self.links.clear();
        self.remote.clear();
    }

    pub(crate) fn initiator(&self) -> Initiator {
        self.initiator
    }

    pub(crate) fn initiator_mut(&mut self) -> &mut Initiator {
        &mut self.initiator
    }

    pub(crate) fn party(&self, id: PartyId) -> Option<&Party> {
        match id {
            PartyId::Local(member) => self.members.get(&member),
            _ => Some(&self.remote.get(&id)?.party),
        }
    }

    fn party_mut(&mut self, id: PartyId) -> Option<&mut Party> {
        match id {
            PartyId::Local(member) => self.members.get_mut(&member),
            _ => Some(&mut self.remote.get_mut(&id)?.party),
        }
    }

    pub(crate) fn profile(&self, party: impl Into<PartyId>) -> Option<&MemberProfile> {
        Some(&self.party(party.into())?.profile)
    }

    /// `None` for a plain RTP endpoint.
    pub(crate) fn control(&self, party: impl Into<PartyId>) -> Option<ControlProfile> {
        self.profile(party)?.control
    }

    pub(crate) fn is_handset(&self, party: impl Into<PartyId>) -> bool {
        self.control(party).is_some()
    }

    /// The terms of messages to a party. A party above is sent none.
    pub(crate) fn control_towards(&self, party: PartyId) -> Option<ControlProfile> {
        let own = self.control(party)?;
        match party {
            PartyId::Local(_) => Some(own),
            _ => Some(ControlProfile {
                queueing: own.queueing,
                ..self.host(party.member())?.control?
            }),
        }
    }

    /// It is below a link to another of our nodes, which speaks for it and tells it the news.
    pub(crate) fn is_behind_node(&self, party: PartyId) -> bool {
        matches!(party, PartyId::Below { link, .. } if self.links.contains_key(&link))
    }

    /// It reads and writes the standard's messages, and repeats its own until they are answered.
    pub(crate) fn is_standard_client(&self, party: PartyId) -> bool {
        self.is_handset(party) && !self.is_behind_node(party)
    }

    /// Whether a party asks for itself, as no plain RTP endpoint does, here or behind a link.
    pub(crate) fn speaks_for_itself(&self, party: PartyId) -> bool {
        self.is_handset(party)
            && self.track(party).is_none_or(|track| !OwnType::Endpoint.is(&track.participant_type))
    }

    pub(crate) fn may_queue(&self, party: PartyId) -> bool {
        self.control(party).is_none_or(|control| control.queueing)
    }

    pub(crate) fn must_wait(&self, party: PartyId) -> bool {
        self.party(party).is_some_and(|party| party.must_wait)
    }

    pub(crate) fn set_must_wait(&mut self, party: PartyId, must_wait: bool) {
        if let Some(party) = self.party_mut(party) {
            party.must_wait = must_wait;
        }
    }

    /// Only a request need have all of its Track Info (TS 24.581 6.5.4.3).
    pub(crate) fn describe(&mut self, party: PartyId, track: TrackInfo, profile: MemberProfile) {
        if let Some(remote) = self.remote.get_mut(&party) {
            (remote.track, remote.party.profile) = (Some(track), profile);
        }
    }

    /// A member or a link that is leaving gets neither messages nor media. Its name is still needed, to tell
    /// the others that it has stopped.
    pub(crate) fn disconnect(&mut self, member: MemberId) {
        let own = self.members.get_mut(&member).map(|party| &mut party.profile);
        if let Some(profile) = own.or(self.links.get_mut(&member)) {
            profile.control = None;
            profile.receives = false;
        }
    }

    pub(crate) fn declare(&mut self, party: PartyId, urgency: Urgency) {
        if let Some(party) = self.party_mut(party) {
            party.declared = urgency;
        }
    }

    pub(crate) fn cap_declarations(&mut self, ceiling: Urgency) {
        let remote = self.remote.values_mut().map(|remote| &mut remote.party);
        for party in self.members.values_mut().chain(remote) {
            party.declared = party.declared.min(ceiling);
        }
    }

    /// Its URI, unless it asked for privacy.
    pub(crate) fn public_name(&self, party: PartyId) -> Option<&str> {
        let profile = self.profile(party)?;
        if profile.privacy { None } else { Some(&profile.user) }
    }

    /// For a message that cannot leave the URI out.
    pub(crate) fn name_or_anonymous(&self, party: PartyId) -> String {
        self.public_name(party).unwrap_or(ANONYMOUS).to_owned()
    }

    /// The public name of a party behind a link, which signalling knows in no other way.
    pub(crate) fn user_behind(&self, party: PartyId) -> Option<String> {
        let is_behind_link = !party.is_local() && self.host(party.member())?.link.is_some();
        if is_behind_link { self.public_name(party).map(str::to_owned) } else { None }
    }

    /// The call's own members. Those behind a link hear the news from their own node.
    pub(crate) fn members(&self) -> impl ExactSizeIterator<Item = MemberId> {
        self.members.keys().copied()
    }

    pub(crate) fn profiles(&self) -> impl Iterator<Item = (MemberId, &MemberProfile)> {
        self.members.iter().map(|(&member, party)| (member, &party.profile))
    }

    /// Whether a member has anybody to transmit to.
    pub(crate) fn has_company(&self) -> bool {
        self.members.len() > 1 || !self.links.is_empty()
    }

    pub(crate) fn link(&self, link: MemberId) -> Option<&MemberProfile> {
        self.links.get(&link)
    }

    /// The link or the member that others may be behind.
    pub(crate) fn host(&self, member: MemberId) -> Option<&MemberProfile> {
        self.link(member).or_else(|| self.profile(member))
    }

    pub(crate) fn has_standard_upstream(&self) -> bool {
        self.links.values().any(|it| it.link == Some(Link::Upstream) && it.is_standard_link())
    }

    pub(crate) fn links(&self) -> impl Iterator<Item = MemberId> {
        self.links.keys().copied()
    }

    /// The reference that Track Info knows each member and link by.
    pub(crate) fn references(&self) -> impl Iterator<Item = (u32, MemberId)> {
        let links = self.links.iter().map(|(&link, profile)| (link, profile));
        links.chain(self.profiles()).map(|(member, profile)| (profile.temporary_id, member))
    }

    pub(crate) fn remote_parties(&self) -> impl ExactSizeIterator<Item = PartyId> {
        self.remote.keys().copied()
    }

    pub(crate) fn parties_behind(&self, host: MemberId) -> Vec<PartyId> {
        self.remote_parties().filter(|party| party.member() == host).collect()
    }

    pub(crate) fn track(&self, party: PartyId) -> Option<&TrackInfo> {
        self.remote.get(&party)?.track.as_ref()
    }

    pub(crate) fn party_on_track(&self, link: MemberId, track: &TrackInfo) -> Option<PartyId> {
        let (&party, _) = self.remote.iter().find(|(party, remote)| {
            let references = remote.track.as_ref().map(|known| &known.references);
            party.member() == link && references == Some(&track.references)
        })?;
        Some(party)
    }
}
