//! One member, and its ties to the data plane and the control port.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Instant;

use dist_core::{EndpointCounters, EndpointId, EndpointSpec, Path, RtcpPath};
use mcdist_protocol::sdp::{Agreement, Codec, Codecs, Local, MediaLeg};
use mcdist_protocol::srtcp::Key;
use mcdist_protocol::{ImplicitOutcome, MemberProfile, Ssrc};

use super::engine::Resources;
use super::journal::{Reservation, has_index};
use super::limits::Allowance;
use super::nat::Listing;
use super::packed_sdp::PackedSdp;
use super::peers::Peer;
use super::port::Destination;
use crate::metrics::ControlDrop;
use crate::model::{Channel, Counters, Id, Learned, MemberOptions, QualityView, ReportView};
use crate::store::record::Booking;

pub(super) struct Member {
    pub id: Id,
    pub options: MemberOptions,
    /// The node's side of its SDP.
    pub local: Local,
    /// Its latest complete offer and answer.
    pub session: Option<Session>,
    /// An offer of the node's that has no answer yet.
    pub open_offer: Option<Box<str>>,
    /// Its SDP has an `m=application` line.
    pub is_handset: bool,
    pub is_released: bool,
    /// The pre-established session that it came by.
    pub pre_established: Option<Box<Booking>>,
    /// All but what `connection` is still counting.
    pub traffic: Counters,
    /// With one, its control messages are SRTCP in both directions.
    pub key: Option<Key>,
    pub reservation: Option<Box<Reservation>>,
    pub allowance: Allowance,
    /// Takes effect when it connects.
    pub learned: BTreeMap<Channel, Learned>,
    pub listing: Listing,
    connection: Option<Connection>,
}

/// An offer and its answer.
#[derive(Clone)]
pub(super) struct Session {
    theirs: PackedSdp,
    ours: PackedSdp,
    pub our_role: Role,
    /// The call's count of upgrades when the node answered.
    pub upgrades: u32,
}

impl Session {
    pub(super) fn new(theirs: &str, ours: &str, our_role: Role) -> Self {
        Self { theirs: PackedSdp::new(theirs), ours: PackedSdp::new(ours), our_role, upgrades: 0 }
    }

    pub(super) fn after_upgrades(self, upgrades: u32) -> Self {
        Self { upgrades, ..self }
    }

    pub(super) fn theirs(&self) -> String {
        self.theirs.text()
    }

    pub(super) fn ours(&self) -> String {
        self.ours.text()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Role {
    Offerer,
    /// With what the answer said about an implicit request, so that it can be given again.
    Answerer(ImplicitOutcome),
}

struct Connection {
    peer: Peer,
    endpoint: EndpointId,
    counters: Arc<EndpointCounters>,
    /// With the header SSRCs that it is known by. `None` for a plain RTP endpoint, or on hold.
    control: Option<(Destination, [Ssrc; 2])>,
}

impl Member {
    pub(super) fn new(id: Id, options: MemberOptions, local: Local) -> Self {
        Self {
            id,
            options,
            local,
            session: None,
            open_offer: None,
            is_handset: false,
            is_released: false,
            pre_established: None,
            traffic: Counters::default(),
            key: None,
            reservation: None,
            allowance: Allowance::new(Instant::now()),
            learned: BTreeMap::new(),
            listing: Listing::default(),
            connection: None,
        }
    }

    pub(super) fn endpoint(&self) -> Option<EndpointId> {
        self.connection.as_ref().map(|connection| connection.endpoint)
    }

    /// What the machines are to know of it.
    pub(super) fn profile(&self, agreement: &Agreement) -> MemberProfile {
        let options = &self.options;
        let mut profile = agreement.profile(options.user.as_str(), &self.local, &options.policy());
        profile.privacy = options.privacy;
        profile.initiator = options.initiator;
        profile.link = options.link;
        profile.moderator = options.moderator;
        profile.auto_transmit = options.auto_transmit;
        if let Some(control) = &mut profile.control {
            control.dialect = options.dialect;
        }
        profile
    }

    /// Writes the node's next SDP, under a new version if it differs from the last (RFC 3264 8).
    pub(super) fn write_sdp(&mut self, write: impl Fn(&Local) -> String) -> Box<str> {
        let text = write(&self.local);
        if self.own_sdp().is_none_or(|last| last == text) {
            return text.into();
        }
        self.local.version += 1;
        write(&self.local).into()
    }

    pub(super) fn settle(&mut self, session: Session) {
        self.session = Some(session);
        self.open_offer = None;
    }

    /// The node's latest SDP.
    pub(super) fn own_sdp(&self) -> Option<String> {
        let (offer, answer) = self.own_offer_and_answer();
        offer.or(answer)
    }

    /// The node's latest SDP, in the place of the role that it had.
    pub(super) fn own_offer_and_answer(&self) -> (Option<String>, Option<String>) {
        match (&self.open_offer, &self.session) {
            (Some(offer), _) => (Some(offer.to_string()), None),
            (None, Some(it @ Session { our_role: Role::Offerer, .. })) => (Some(it.ours()), None),
            (None, Some(session)) => (None, Some(session.ours())),
            (None, None) => (None, None),
        }
    }

    pub(super) fn counters(&self) -> Counters {
        let media = self.connection.as_ref().map(|Connection { counters, .. }| Counters {
            packets_received: counters.packets_received(),
            packets_dropped: counters.packets_dropped(),
            copies_sent: counters.copies_sent(),
            ..Counters::default()
        });
        self.traffic + media.unwrap_or_default()
    }

    pub(super) fn quality(&self, codecs: &Codecs) -> QualityView {
        let reports = self.connection.as_ref().map(|connection| connection.counters.quality());
        let [audio, video] = reports.unwrap_or_default();
        let view = |report, codec: &Option<Codec>| {
            Some(ReportView::new(report, codec.as_ref()?.clock_rate()?))
        };
        QualityView {
            audio: audio.and_then(|report| view(report, &codecs.audio)),
            video: video.and_then(|report| view(report, &codecs.video)),
        }
    }

    /// Makes the member known at the addresses of `agreement`, and no longer at any others.
    pub(super) fn connect(
        &mut self,
        peer: Peer,
        shard: usize,
        agreement: &Agreement,
        source: IpAddr,
        resources: &mut Resources,
    ) {
        self.set_messages(peer, Some(agreement), &resources.msrp);
        self.attach(peer, shard, agreement, source, resources);
    }

    /// The part of connecting that is about UDP, where learned addresses stand in for signalled ones.
    pub(super) fn attach(
        &mut self,
        peer: Peer,
        shard: usize,
        signalled: &Agreement,
        source: IpAddr,
        resources: &mut Resources,
    ) {
        let has_roamed = self.listing.roams();
        let agreement = &self.locate(peer, signalled, source, &mut resources.directory);
        let path = |leg: &MediaLeg, ssrc: Ssrc| {
            let mut path = Path::new(leg.remote?);
            path.local = source;
            path.ssrc = ssrc.0;
            path.sends = leg.sends;
            path.receives = leg.receives;
            Some(path)
        };
        let (call, number) = peer;
        let mut spec = EndpointSpec::new(call.tag(number.0));
        spec.own_ports = self.own_ports();
        spec.audio = agreement.audio.as_ref().and_then(|leg| path(leg, self.local.ssrcs.audio));
        spec.video = agreement.video.as_ref().and_then(|leg| path(leg, self.local.ssrcs.video));
        spec.audio_rtcp = agreement.audio.as_ref().and_then(|leg| self.rtcp_path(leg));
        spec.video_rtcp = agreement.video.as_ref().and_then(|leg| self.rtcp_path(leg));
        spec.anonymous = self.options.privacy;

        self.is_handset = agreement.control.is_some();
        self.leave_control_port(peer, resources);
        let control = agreement.control.as_ref().and_then(|leg| {
            let remote = leg.remote?;
            // All the links to one node share its address, and outlive each other.
            let is_strict = self.options.link.is_some() && leg.header_ssrc.is_some();
            let theirs = agreement.header_ssrc().filter(|_| !is_strict);
            let ssrcs = [self.local.header_ssrc, theirs.unwrap_or(self.local.header_ssrc)];
            // A NAT may give its port to someone else.
            let (ssrcs, is_strict) =
                self.ssrcs_when_roaming().map_or((ssrcs, is_strict), |it| (it, true));
            resources.peers.insert(remote, ssrcs, peer, is_strict);
            Some((Destination { remote, source }, ssrcs))
        });
        let shard = &mut resources.plane.shards()[shard];
        if let Some(connection) = &mut self.connection {
            shard.update_endpoint(connection.endpoint, spec);
            connection.control = control;
        } else {
            let (endpoint, counters) = shard.add_endpoint(spec);
            self.connection = Some(Connection { peer, endpoint, counters, control });
        }
        if let Some(endpoint) = self.endpoint().filter(|_| has_roamed || self.listing.roams()) {
            shard.set_roaming(endpoint, &self.options.learn_from.0);
        }
    }

    fn rtcp_path(&self, leg: &MediaLeg) -> Option<RtcpPath> {
        let mut path = RtcpPath::new(if leg.rtcp_mux { leg.remote } else { leg.rtcp }?);
        path.multiplexed = leg.rtcp_mux;
        path.secure = leg.secure;
        // A node knows every kind of feedback, whatever its SDP says.
        let is_link = self.options.link.is_some();
        path.nack = leg.feedback.nack || is_link;
        path.pli = leg.feedback.pli || is_link;
        path.fir = leg.feedback.fir || is_link;
        Some(path)
    }

    /// Ranks its call among those of its user, if its service hears one call at a time.
    pub(super) fn take_seat(
        &self,
        peer: Peer,
        shard: usize,
        agreement: &Agreement,
        Resources { selection, plane, .. }: &mut Resources,
    ) {
        match agreement.control.as_ref().and_then(|leg| leg.preference).zip(self.endpoint()) {
            Some((preference, endpoint)) => {
                let user = self.options.user.as_str();
                selection.seat(peer, user, (shard, endpoint), preference, plane);
            }
            None => selection.unseat(peer, plane),
        }
    }

    pub(super) fn disconnect(&mut self, peer: Peer, shard: usize, resources: &mut Resources) {
        self.set_messages(peer, None, &resources.msrp);
        resources.selection.unseat(peer, &mut resources.plane);
        self.leave_control_port(peer, resources);
        if let Some(booking) = &self.pre_established {
            resources.vacate_session(&booking.session, peer);
        }
        self.leave_directory(peer, &mut resources.directory);
        self.traffic = self.counters();
        if let Some(connection) = self.connection.take() {
            resources.plane.shards()[shard].remove_endpoint(connection.endpoint);
        }
    }

    fn leave_control_port(&self, peer: Peer, resources: &mut Resources) {
        if let Some(Connection { control: Some((destination, ssrcs)), .. }) = self.connection {
            resources.peers.remove(destination.remote, ssrcs, peer);
        }
    }

    /// Where it is told to send its control messages.
    pub(super) fn control_port(&self) -> SocketAddr {
        SocketAddr::new(self.local.address, self.local.control_port)
    }

    pub(super) fn send(&mut self, mut datagram: Vec<u8>, resources: &mut Resources) {
        if let Some(Connection { peer, control: Some((destination, _)), .. }) = self.connection {
            let Resources { keyring, raised_bounds, .. } = resources;
            if !has_index(&self.key, &self.reservation, keyring, raised_bounds) {
                return resources.metrics.count_drops(ControlDrop::IndexNotStored, 1);
            }
            if let Some(key) = &self.key
                && let Err(error) = resources.keyring.protect(key, &mut datagram)
            {
                return resources.metrics.count_drops(error.into(), 1);
            }
            resources.captures.record(peer, self.control_port(), destination.remote, &datagram);
            self.traffic.messages_sent += 1;
            resources.port.send(destination, datagram, &resources.metrics);
        }
    }
}
