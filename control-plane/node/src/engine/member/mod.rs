//! One member, and its ties to the data plane, the control port and the MSRP thread.

mod connection;
mod endpoint;
pub(super) mod record;
mod resumption;
mod traffic;

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Instant;

use dist_core::Ports;
use mcdist_protocol::sdp::{Agreement, Codec, Codecs, Direction, Local};
use mcdist_protocol::srtcp::{MasterKey, Side};
use mcdist_protocol::{EventKind, Link, MemberProfile, Ssrc};

use self::connection::{Connection, ControlPath};
use self::endpoint::endpoint_spec;
use self::resumption::Resumption;
use self::traffic::Traffic;
use super::context::Context;
use super::io::{Command, Destination, EndpointHandle};
use super::latching::{Holder, Latch};
use super::messages::{Order, msrp_leg};
use super::offer_answer::OfferAnswer;
use super::own_ports::OwnPorts;
use super::peers::{HeaderSsrcs, Peer};
use super::sessions::Sessions;
use super::srtcp::Protection;
use crate::model::record::Booking;
use crate::model::{Channel, Counters, Id, MemberOptions, QualityView, ReportView};

pub(crate) struct Member {
    id: Id,
    signalled: Signalled,
    is_released: bool,
    is_handset: bool,
    protection: Protection,
    latch: Latch,
    resumption: Resumption,
    traffic: Traffic,
    connection: Option<Connection>,
}

// The allocator's next size is 640, which would be 13 MB more for 100,000 members. Unit tests have
// larger handles, and no release build should fail for this.
#[cfg(all(debug_assertions, not(test)))]
const _: () = assert!(size_of::<Member>() <= 512);

/// What signalling has settled about a member. It is replaced as a whole.
#[derive(Clone)]
pub(crate) struct Signalled {
    pub options: MemberOptions,
    pub sdp: OfferAnswer,
    pub own_ports: Option<Arc<OwnPorts>>,
    /// The pre-established session that it came by.
    pub booking: Option<Box<Booking>>,
}

impl Signalled {
    /// Of the two nodes on a link, the lower takes a handset's side in SRTCP. Another vendor's
    /// server counts from 0 at either end, as a handset does.
    pub(super) fn side(&self) -> Side {
        let MemberOptions { link, dialect, .. } = &self.options;
        let is_lower_node = *link == Some(Link::Upstream) && !dialect.standard_link;
        if is_lower_node { Side::Client } else { Side::Server }
    }

    pub(super) fn link_ports(&self) -> Option<Ports> {
        self.options.link?;
        Some(Ports { audio: self.sdp.local().audio_port, video: self.sdp.local().video_port })
    }
}

impl Member {
    pub(super) fn new(now: Instant, id: Id, signalled: Signalled) -> Self {
        Self {
            id,
            signalled,
            is_released: false,
            is_handset: false,
            protection: Protection::default(),
            latch: Latch::default(),
            resumption: Resumption::default(),
            traffic: Traffic::new(now),
            connection: None,
        }
    }

    pub(super) fn id(&self) -> &Id {
        &self.id
    }

    pub(super) fn signalled(&self) -> &Signalled {
        &self.signalled
    }

    pub(super) fn options(&self) -> &MemberOptions {
        &self.signalled.options
    }

    pub(super) fn sdp(&self) -> &OfferAnswer {
        &self.signalled.sdp
    }

    pub(super) fn local(&self) -> &Local {
        self.sdp().local()
    }

    pub(super) fn booking(&self) -> Option<&Booking> {
        self.signalled.booking.as_deref()
    }

    pub(super) fn has_own_ports(&self) -> bool {
        self.signalled.own_ports.is_some()
    }

    pub(super) fn is_released(&self) -> bool {
        self.is_released
    }

    /// Whether its SDP has an `m=application` line.
    pub(super) fn is_handset(&self) -> bool {
        self.is_handset
    }

    pub(super) fn protection(&self) -> &Protection {
        &self.protection
    }

    /// For [`Keys`](super::srtcp::Keys), which alone can change it.
    pub(super) fn protection_mut(&mut self) -> &mut Protection {
        &mut self.protection
    }

    pub(super) fn latch(&self) -> &Latch {
        &self.latch
    }

    pub(super) fn resumption_mut(&mut self) -> &mut Resumption {
        &mut self.resumption
    }

    pub(super) fn traffic_mut(&mut self) -> &mut Traffic {
        &mut self.traffic
    }

    pub(super) fn endpoint(&self) -> Option<EndpointHandle> {
        self.connection.as_ref().map(Connection::endpoint)
    }

    /// Where it is told to send its control messages.
    pub(super) fn control_port(&self) -> SocketAddr {
        SocketAddr::new(self.local().address, self.local().control_port)
    }

    /// For a member with a control port of its own.
    pub(super) fn sends_control_from(&self, source: SocketAddr) -> bool {
        let Some(address) = self.connection.as_ref().and_then(Connection::control_address) else {
            return false;
        };
        address == source || (self.options().asymmetric && address.ip() == source.ip())
    }

    /// Whether it is to be noted, as what the member must show when its control address moves.
    pub(super) fn is_new_control_ssrc(&self, ssrc: Ssrc) -> bool {
        self.has_own_ports()
            && self.latch.is_on()
            && self.latch.ssrcs().get(&Channel::Control) != Some(&ssrc.0)
    }

    /// What the machines are to know of it.
    pub(super) fn profile(&self, agreement: &Agreement) -> MemberProfile {
        let options = self.options();
        let mut profile = agreement.profile(options.user.as_str(), self.local(), &options.policy());
        profile.privacy = options.privacy;
        profile.initiator = options.initiator;
        profile.link = options.link;
        profile.participant_type.clone_from(&options.participant_type);
        profile.moderator = options.moderator;
        profile.auto_transmit = options.auto_transmit;
        if let Some(control) = &mut profile.control {
            control.dialect = options.dialect;
        }
        profile
    }

    /// A count that grows while anything comes from it. `None` unless it is in the call.
    pub(super) fn signs_of_life(&self) -> Option<u64> {
        Some(self.traffic.signs_of_life(self.connection.as_ref()?.counters()))
    }

    /// Whether its copies are being dropped because they do not leave the host.
    pub(super) fn is_stalled(&self) -> bool {
        self.connection.as_ref().is_some_and(|connection| connection.counters().is_stalled())
    }

    pub(super) fn counters(&self) -> Counters {
        self.traffic.counters(self.connection.as_ref().map(Connection::counters))
    }

    pub(super) fn quality(&self, codecs: &Codecs) -> QualityView {
        let reports = self.connection.as_ref().map(|connection| connection.counters().quality());
        let [audio, video] = reports.unwrap_or_default();
        let view = |report, codec: &Option<Codec>| {
            Some(ReportView::new(report, codec.as_ref()?.clock_rate()?))
        };
        QualityView {
            audio: audio.and_then(|report| view(report, &codecs.audio)),
            video: video.and_then(|report| view(report, &codecs.video)),
        }
    }

    /// It takes effect with the next [`Self::connect`].
    pub(super) fn revise(&mut self, signalled: Signalled) {
        self.signalled = signalled;
    }

    /// Tells whether that is news.
    pub(super) fn release(&mut self) -> bool {
        !std::mem::replace(&mut self.is_released, true)
    }

    pub(super) fn set_key(
        &mut self,
        master: &MasterKey,
        sessions: &mut Sessions,
        cx: &mut Context<'_>,
    ) {
        cx.shared.keys.set(&mut self.protection, master, self.signalled.side());
        if !self.is_released
            && let Some(booking) = self.booking()
        {
            sessions.follow_members_key(&booking.session, master, cx);
        }
    }

    /// Keeps the SSRC that it uses at one of its own ports.
    pub(super) fn note_ssrc(&mut self, channel: Channel, ssrc: u32) {
        self.latch.note_ssrc(channel, ssrc);
    }

    /// Notes where it is now, if it may move. Returns the event that this is. Follow it with
    /// [`Self::relocate`].
    pub(super) fn learn(
        &mut self,
        now: Instant,
        channel: Channel,
        address: SocketAddr,
    ) -> Option<EventKind> {
        if self.options().asymmetric { None } else { self.latch.learn(now, channel, address) }
    }

    /// Tells whether that address had been learned. Follow it with [`Self::relocate`].
    pub(super) fn unlearn(&mut self, channel: Channel) -> bool {
        self.latch.forget(channel)
    }

    /// Puts a change in what has been learned into effect. Tells whether it is connected.
    pub(super) fn relocate(&mut self, peer: Peer, shard: usize, cx: &mut Context<'_>) -> bool {
        let Some((signalled, source)) = self.latch.signalled() else { return false };
        self.attach(peer, shard, &signalled, source, cx);
        true
    }

    /// Makes the member known at the addresses of `agreement`, and no longer at any others.
    pub(super) fn connect(
        &mut self,
        peer: Peer,
        shard: usize,
        agreement: &Agreement,
        source: IpAddr,
        cx: &mut Context<'_>,
    ) {
        self.set_messages(peer, Some(agreement), cx);
        self.latch.forget_ssrcs_unless_under(agreement);
        self.attach(peer, shard, agreement, source, cx);
        let Some(connection) = &mut self.connection else { return };
        let Signalled { options, own_ports, .. } = &self.signalled;
        let sets = agreement.video.as_ref().map_or(&[][..], |line| &line.parameter_sets);
        let has_latching = self.latch.is_on() || own_ports.is_some();
        let latching = has_latching.then(|| self.latch.for_shard(options));
        connection.set_extras(shard, sets, latching, own_ports.as_deref(), cx.io);
        self.resumption.resume_splices(options, agreement, shard, connection.endpoint(), cx.io);
    }

    /// Starts, changes or ends its MSRP session, as `agreement` has it.
    fn set_messages(&self, peer: Peer, agreement: Option<&Agreement>, cx: &mut Context<'_>) {
        let Some(own) = self.local().message else { return };
        cx.io.order_msrp(match agreement.and_then(|agreement| agreement.message.as_ref()) {
            Some(theirs) => Order::Join {
                leg: msrp_leg(peer),
                own_uri: own.path(self.local().address).uris,
                peer: theirs.path.clone(),
                direction: Direction::new(theirs.sends, theirs.receives),
            },
            None => Order::Leave(msrp_leg(peer)),
        });
    }

    /// The part of connecting that is about UDP, where learned addresses stand in for signalled ones.
    fn attach(
        &mut self,
        peer: Peer,
        shard: usize,
        signalled: &Agreement,
        source: IpAddr,
        cx: &mut Context<'_>,
    ) {
        let (options, local) = (&self.signalled.options, self.signalled.sdp.local());
        let holder = Holder { peer, options, local, has_own_ports: self.has_own_ports(), source };
        let agreement = &self.latch.locate(cx.now, holder, signalled, &mut cx.shared.directory);
        let mut spec = endpoint_spec(peer, agreement, options, local.ssrcs, source);
        spec.own_ports = self.signalled.link_ports();
        self.resumption.follow(&spec);

        self.is_handset = agreement.control.is_some();
        let own_ports = self.signalled.own_ports.clone();
        let own_control = own_ports.filter(|it| it.needs.control && self.is_handset);
        let control = self.control_path(agreement, source);
        if let Some(endpoint) = self.endpoint() {
            cx.io.command(shard, Command::UpdateEndpoint(endpoint, &spec));
        }
        let connection = self.connection.get_or_insert_with(|| {
            let connection = Connection::open(peer, shard, spec, cx.io);
            self.resumption.resume_sharing(shard, connection.endpoint(), cx.io);
            connection
        });
        connection.set_control(control, own_control, cx);
    }

    fn control_path(&self, agreement: &Agreement, source: IpAddr) -> Option<ControlPath> {
        let line = agreement.control.as_ref()?;
        let destination = Destination { remote: line.remote?, source };
        let assigned = self.local().header_ssrc;
        let (ssrcs, is_strict) = if let Some(ssrcs) = self.latch.required_header_ssrcs() {
            // A NAT may give its port to someone else.
            (ssrcs, true)
        } else if self.options().link.is_some() && line.header_ssrc.is_some() {
            // All the links to one node share its address, and outlive each other.
            (HeaderSsrcs::new(assigned, None), true)
        } else {
            (HeaderSsrcs::new(assigned, agreement.header_ssrc()), false)
        };
        Some(ControlPath { destination, ssrcs, is_strict })
    }

    /// Ranks its call among those of its user, if its service hears one call at a time.
    pub(super) fn enter_selection(
        &self,
        peer: Peer,
        shard: usize,
        agreement: &Agreement,
        cx: &mut Context<'_>,
    ) {
        // A link is no user, and carries its call whatever else it shares a name with.
        let line = agreement.control.as_ref().filter(|_| self.options().link.is_none());
        let preference = line.and_then(|line| line.preference);
        match (preference, self.endpoint()) {
            (Some(preference), Some(endpoint)) => {
                cx.selection().join(
                    peer,
                    self.options().user.as_str(),
                    shard,
                    endpoint,
                    preference,
                );
            }
            _ => cx.selection().leave(peer),
        }
    }

    pub(super) fn disconnect(
        &mut self,
        peer: Peer,
        shard: usize,
        sessions: &mut Sessions,
        cx: &mut Context<'_>,
    ) {
        self.set_messages(peer, None, cx);
        cx.selection().leave(peer);
        if let Some(mut connection) = self.connection.take() {
            connection.set_control(None, None, cx);
            self.traffic.keep(connection.counters());
            cx.io.command(shard, Command::RemoveEndpoint(connection.endpoint()));
        }
        if let Some(booking) = self.booking()
            && sessions.vacate(&booking.session, peer)
        {
            sessions.disconnect_if_vacant(&booking.session, cx);
        }
        self.latch.unlist(peer, &mut cx.shared.directory);
    }

    /// Gives back its key and a link's ports.
    pub(super) fn free(self, shard: usize, cx: &mut Context<'_>) {
        if let Some(ports) = self.signalled.link_ports() {
            cx.io.command(shard, Command::ReleasePorts(ports));
        }
        cx.shared.keys.free(self.protection);
    }

    pub(super) fn send(&mut self, datagram: Vec<u8>, cx: &mut Context<'_>) {
        if let Some(connection) = &self.connection
            && connection.send(datagram, &self.protection, self.control_port(), cx)
        {
            self.traffic.count_sent();
        }
    }
}
