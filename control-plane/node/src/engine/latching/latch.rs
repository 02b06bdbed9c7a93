//! Where one member has been found, and its entries in the directory.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroU32;
use std::time::Instant;

use dist_core::Latching;
use mcdist_protocol::sdp::{Agreement, Local, MediaLeg};
use mcdist_protocol::{EventKind, Ssrc};

use super::directory::{Directory, Entry, Place};
use crate::engine::limits::Allowance;
use crate::engine::peers::{HeaderSsrcs, Peer};
use crate::model::{Channel, Learned, MemberOptions};

/// For one member. Each is an event and a write to the store.
const MOVES_PER_SECOND: NonZeroU32 = NonZeroU32::new(40).unwrap();

#[derive(Default)]
pub(crate) struct Latch {
    /// Most members are where their SDP says, and should not each keep room for this.
    found: Option<Box<Found>>,
    entries: Box<[Entry]>,
    /// Present while it is connected, and may be elsewhere than its SDP says.
    terms: Option<Box<Terms>>,
}

#[derive(Default)]
struct Found {
    /// Takes effect when the member connects.
    learned: BTreeMap<Channel, Learned>,
    /// The SSRCs that it has been seen to use at its own ports.
    ssrcs: BTreeMap<Channel, u32>,
}

static NOTHING_FOUND: Found = Found { learned: BTreeMap::new(), ssrcs: BTreeMap::new() };

/// What it takes to connect a member again at another address.
struct Terms {
    signalled: Agreement,
    source: IpAddr,
    header_ssrcs: HeaderSsrcs,
    moves: Allowance,
}

/// What a latch needs to know of its member.
#[derive(Clone, Copy)]
pub(crate) struct Holder<'a> {
    pub peer: Peer,
    pub options: &'a MemberOptions,
    pub local: &'a Local,
    pub has_own_ports: bool,
    /// The address that it is sent from.
    pub source: IpAddr,
}

impl Latch {
    pub(crate) fn restored(
        learned: BTreeMap<Channel, Learned>,
        ssrcs: BTreeMap<Channel, u32>,
    ) -> Self {
        let is_empty = learned.is_empty() && ssrcs.is_empty();
        let found = if is_empty { None } else { Some(Box::new(Found { learned, ssrcs })) };
        Self { found, ..Self::default() }
    }

    fn found(&self) -> &Found {
        self.found.as_deref().unwrap_or(&NOTHING_FOUND)
    }

    pub(crate) fn learned(&self) -> &BTreeMap<Channel, Learned> {
        &self.found().learned
    }

    pub(crate) fn ssrcs(&self) -> &BTreeMap<Channel, u32> {
        &self.found().ssrcs
    }

    /// Whether its packets may come from other addresses than its SDP's.
    pub(crate) fn is_on(&self) -> bool {
        self.terms.is_some()
    }

    /// Keeps the SSRC that it uses at one of its own ports.
    pub(crate) fn note_ssrc(&mut self, channel: Channel, ssrc: u32) {
        self.found.get_or_insert_default().ssrcs.insert(channel, ssrc);
    }

    /// A phone that makes a new offer may start afresh, with new SSRCs behind new mappings.
    pub(crate) fn forget_ssrcs_unless_under(&mut self, signalled: &Agreement) {
        if let Some(terms) = &self.terms
            && terms.signalled != *signalled
            && let Some(found) = &mut self.found
        {
            found.ssrcs.clear();
        }
    }

    /// Whether a datagram with this SSRC, at its own control port and from a new address, may be its.
    pub(crate) fn knows_control_ssrc(&self, ssrc: Option<Ssrc>) -> bool {
        let Some(&latched) = self.ssrcs().get(&Channel::Control) else { return true };
        let told = self.terms.iter().flat_map(|terms| terms.header_ssrcs.both());
        told.chain([Ssrc(latched)]).any(|known| Some(known) == ssrc)
    }

    /// The header SSRCs that it must use at a control address that was learned, if that was.
    pub(crate) fn required_header_ssrcs(&self) -> Option<HeaderSsrcs> {
        self.learned().get(&Channel::Control)?;
        Some(self.terms.as_ref()?.header_ssrcs)
    }

    /// What its shard is to know of where it may be.
    pub(crate) fn for_shard(&self, options: &MemberOptions) -> Latching {
        let mut latching = Latching::default();
        latching.ranges = options.learn_from.0.to_vec();
        latching.asymmetric = options.asymmetric;
        latching.ssrcs = [Channel::Audio, Channel::AudioRtcp, Channel::Video, Channel::VideoRtcp]
            .map(|channel| self.ssrcs().get(&channel).copied());
        latching
    }

    /// Its terms with the addresses that have been learned and still hold, at which it is listed.
    pub(crate) fn locate(
        &mut self,
        now: Instant,
        holder: Holder<'_>,
        signalled: &Agreement,
        directory: &mut Directory,
    ) -> Agreement {
        let Holder { peer, options, local, has_own_ports, source } = holder;
        let moves = self.terms.as_ref().map_or(Allowance::new(now), |terms| terms.moves);
        self.unlist(peer, directory);
        let mut actual = signalled.clone();
        if let Some(found) = &mut self.found {
            found.learned.retain(|&channel, learned| {
                let Some(address) = address_in(&mut actual, channel) else { return false };
                let holds = *address == learned.signalled
                    && options.learn_from.contains(learned.actual.ip())
                    && !options.asymmetric;
                if holds {
                    *address = learned.actual;
                }
                holds
            });
        }
        let places = Channel::ALL.map(|channel| {
            let address = *address_in(&mut actual, channel)?;
            Some(self.learned_place(channel, local).unwrap_or(Place::signalled(address)))
        });
        self.entries =
            places.into_iter().flatten().map(|it| directory.add_place(it, peer)).collect();
        if !options.learn_from.is_empty() || options.asymmetric {
            let header_ssrcs = HeaderSsrcs::new(local.header_ssrc, signalled.header_ssrc());
            if !has_own_ports {
                directory.add_latching(header_ssrcs, peer);
            }
            let signalled = signalled.clone();
            self.terms = Some(Box::new(Terms { signalled, source, header_ssrcs, moves }));
        }
        actual
    }

    /// Takes it out of the directory. What has been learned stays.
    pub(crate) fn unlist(&mut self, peer: Peer, directory: &mut Directory) {
        for entry in std::mem::take(&mut self.entries) {
            directory.remove_place(entry, peer);
        }
        if let Some(terms) = self.terms.take() {
            directory.remove_latching(terms.header_ssrcs, peer);
        }
    }

    /// Its terms as its SDP has them, and the address that it is sent from.
    pub(crate) fn signalled(&self) -> Option<(Agreement, IpAddr)> {
        let terms = self.terms.as_ref()?;
        Some((terms.signalled.clone(), terms.source))
    }

    pub(super) fn learned_place(&self, channel: Channel, local: &Local) -> Option<Place> {
        let port = match channel {
            Channel::Control => local.control_port,
            Channel::Audio => local.audio_port,
            Channel::AudioRtcp => local.audio_port + 1,
            Channel::Video => local.video_port,
            Channel::VideoRtcp => local.video_port + 1,
        };
        Some(Place { address: self.learned().get(&channel)?.actual, learned_at: Some(port) })
    }

    /// Notes where it is now, if it is allowed to move again yet. Returns the event that this is.
    pub(crate) fn learn(
        &mut self,
        now: Instant,
        channel: Channel,
        actual: SocketAddr,
    ) -> Option<EventKind> {
        let before = self.learned().get(&channel).map(|learned| learned.actual);
        let terms = self.terms.as_mut()?;
        let signalled = *address_in(&mut terms.signalled, channel)?;
        let is_news = before.unwrap_or(signalled) != actual;
        let is_reachable = actual.is_ipv4() == signalled.is_ipv4() && actual.port() != 0;
        if !is_news || !is_reachable || !terms.moves.covers_a_message(now) {
            return None;
        }
        terms.moves.charge(0, MOVES_PER_SECOND);
        self.found.get_or_insert_default().learned.insert(channel, Learned { signalled, actual });
        Some(if before.is_some() { EventKind::AddressChanged } else { EventKind::AddressLearned })
    }

    /// Tells whether that address had been learned.
    pub(crate) fn forget(&mut self, channel: Channel) -> bool {
        self.found.as_mut().is_some_and(|found| found.learned.remove(&channel).is_some())
    }
}

/// `None` also for RTCP that shares the address of its RTP.
fn address_in(agreement: &mut Agreement, channel: Channel) -> Option<&mut SocketAddr> {
    fn rtcp(line: &mut MediaLeg) -> Option<&mut SocketAddr> {
        if line.rtcp_mux { None } else { line.rtcp.as_mut() }
    }
    match channel {
        Channel::Control => agreement.control.as_mut()?.remote.as_mut(),
        Channel::Audio => agreement.audio.as_mut()?.remote.as_mut(),
        Channel::Video => agreement.video.as_mut()?.remote.as_mut(),
        Channel::AudioRtcp => rtcp(agreement.audio.as_mut()?),
        Channel::VideoRtcp => rtcp(agreement.video.as_mut()?),
    }
}
