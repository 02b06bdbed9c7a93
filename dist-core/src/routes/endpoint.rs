//! What a shard keeps of one endpoint.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use smallvec::SmallVec;

use super::departed::Sending;
use super::latch::{Claimant, Sign, Verdict};
use super::link::LinkState;
use super::rtcp_state::RtcpState;
use super::{Keypad, Latch, OwnStream, Slot};
use crate::io::{BlockIndex, Destination, Outlet, Queue, Sockets};
use crate::types::reporter::Reporter;
use crate::types::rtp::{FIXED_HEADER_BYTES, Header};
use crate::types::spec::Media;
use crate::{
    Channel, DropReason, EndpointCounters, EndpointId, EndpointSpec, Format, Path, PrivatePort,
    Report, RtcpPath,
};

use crate::xdp::Lane;

const TONE_BYTES: usize = FIXED_HEADER_BYTES + 4;

/// The NAL units that a decoder needs before the endpoint's video, in order.
pub(crate) type ParameterSets = Arc<Vec<Box<[u8]>>>;

// In this order, with what each copy reads first: a fan-out finds few of these in the cache.
#[repr(C)]
pub(crate) struct Endpoint {
    pub(crate) counters: Arc<EndpointCounters>,
    /// By [`Channel`]. With these it uses no port of its block.
    pub(crate) private_ports: Option<Box<[Option<PrivatePort>; 4]>>,
    pub(super) group: u32,
    pub(crate) block: BlockIndex,
    pub(super) has_had_stream: bool,
    /// These six by [`Media`].
    is_spliced: [bool; 2],
    pub(crate) passages: [Passage; 2],
    pub(super) paths: [Option<Path>; 2],
    pub(crate) lanes: [Lane; 2],
    /// Kept once it has been needed, so that a hold or a new offer does not set it back.
    own_streams: [Option<Box<OwnStream>>; 2],
    pub(super) sending: [Sending; 2],
    pub(crate) id: EndpointId,
    pub(crate) tag: u64,
    /// Only for a link to another node.
    pub(crate) link: Option<Box<LinkState>>,
    pub(crate) latch: Option<Box<Latch>>,
    pub(crate) keypad: Option<Box<Keypad>>,
    pub(crate) parameter_sets: Option<ParameterSets>,
    pub(crate) rtcp: Box<RtcpState>,
    /// When media without a stream was last reported.
    pub(crate) last_stray: Option<Instant>,
    /// Only if it may send before it has a stream.
    pub(crate) lead_in: Option<Box<LeadIn>>,
    /// The earliest of its alarms that is set.
    pub(crate) alarm: Option<Instant>,
    /// The streams that it sends.
    pub(crate) streams: SmallVec<[Slot; 2]>,
    pub(super) receptions: SmallVec<[Reception; 1]>,
}

/// Where an endpoint stands in a stream's receivers, so that it can leave without a search.
pub(super) struct Reception {
    pub(super) stream: Slot,
    pub(super) position: u32,
    /// By [`Media`]: how far the stream had got when it began, or came off hold.
    pub(super) since: [u64; 2],
}

/// What is known of how one of an endpoint's media leaves.
#[derive(Clone, Copy, Default)]
pub(crate) struct Passage {
    pub(crate) watch: Option<WatchIndex>,
    /// The last examination that it has had.
    pub(crate) examined: u8,
    /// Its route takes no GSO batches.
    pub(crate) refuses_batches: bool,
}

/// One more than a place in the shard's list of watched receivers.
pub(crate) type WatchIndex = std::num::NonZeroU16;

/// What an endpoint has begun to send before it has a stream.
#[derive(Default)]
pub(crate) struct LeadIn {
    pub(crate) packets: Queue,
    /// Until when they are kept.
    pub(crate) ends: Option<Instant>,
    /// When it last sent without a stream.
    pub(crate) last_packet: Option<Instant>,
}

impl Endpoint {
    pub(crate) fn new(id: EndpointId, spec: &EndpointSpec, block: BlockIndex) -> Self {
        let mut endpoint = Self {
            id,
            tag: spec.tag,
            paths: [None; 2],
            group: spec.group,
            lanes: Default::default(),
            passages: Default::default(),
            sending: Default::default(),
            own_streams: Default::default(),
            is_spliced: [false; 2],
            block,
            private_ports: None,
            link: None,
            latch: None,
            keypad: None,
            parameter_sets: None,
            rtcp: Box::default(),
            counters: Arc::default(),
            last_stray: None,
            lead_in: None,
            alarm: None,
            has_had_stream: false,
            streams: SmallVec::new(),
            receptions: SmallVec::new(),
        };
        endpoint.follow(spec, block);
        endpoint
    }

    /// The caller keeps the indexes, and has emptied a lead-in that is to go.
    pub(super) fn follow(&mut self, spec: &EndpointSpec, block: BlockIndex) {
        self.tag = spec.tag;
        (self.group, self.block) = (spec.group, block);
        self.rtcp.follow(spec);
        self.link = spec.own_ports.map(|_| self.link.take().unwrap_or_default());
        self.link.iter_mut().for_each(|link| link.follow(spec));
        self.keypad = spec.floor_keys.then(|| self.keypad.take().unwrap_or_default());
        let sends_ahead = spec.asks_by_sending || spec.sends_unannounced;
        self.lead_in = sends_ahead.then(|| self.lead_in.take().unwrap_or_default());
        let addresses = |path: Option<Path>| path.map(|path| (path.remote, path.local));
        for (media, path) in Media::ALL.into_iter().zip(spec.canonical_paths()) {
            let before = std::mem::replace(&mut self.paths[media as usize], path);
            if addresses(before) != addresses(path) {
                self.lanes[media as usize].unresolve();
            }
            self.follow_splicing(spec, media, before);
        }
    }

    fn follow_splicing(&mut self, spec: &EndpointSpec, media: Media, before: Option<Path>) {
        let clock_rate = self.format(media).filter(|it| !it.secure).map(|it| it.clock_rate);
        let was_spliced = self.is_spliced(media);
        self.is_spliced[media as usize] = spec.splice && clock_rate.is_some();
        let has_tones = spec.floor_keys && media == Media::Audio;
        let (path, own) = (self.paths[media as usize], &mut self.own_streams[media as usize]);
        if let (Some(path), Some(clock_rate), true) = (path, clock_rate, spec.splice || has_tones) {
            let ssrc = path.shard_ssrc();
            let new = || Box::new(OwnStream::new(ssrc, clock_rate, Instant::now()));
            own.get_or_insert_with(new).follow(ssrc, clock_rate);
        }
        // After a hold, or at a new address, it needs what a new receiver does.
        let screen = |path: Option<Path>| path.filter(|it| it.receives).map(|it| it.remote);
        if let Some(own) = own
            && (screen(before) != screen(path) || was_spliced != self.is_spliced[media as usize])
        {
            own.carry(None);
        }
    }

    pub(crate) fn path(&self, media: Media) -> Option<&Path> {
        self.paths[media as usize].as_ref()
    }

    pub(crate) fn format(&self, media: Media) -> Option<&Format> {
        self.path(media)?.format.as_ref()
    }

    pub(crate) fn private_port(&self, channel: Channel) -> Option<&PrivatePort> {
        self.private_ports.as_ref()?[channel as usize].as_ref()
    }

    pub(crate) fn is_spliced(&self, media: Media) -> bool {
        self.is_spliced[media as usize]
    }

    /// The stream of the shard's own that it gets: spliced media, or tones alone.
    pub(crate) fn own_stream(&self, media: Media) -> Option<&OwnStream> {
        self.own_streams[media as usize].as_deref()
    }

    pub(crate) fn own_stream_mut(&mut self, media: Media) -> Option<&mut OwnStream> {
        self.own_streams[media as usize].as_deref_mut()
    }

    /// The streams that it is entitled to.
    pub(crate) fn receptions(&self) -> impl Iterator<Item = Slot> {
        self.receptions.iter().map(|reception| reception.stream)
    }

    pub(crate) fn streams_received(&self, media: Media) -> impl Iterator<Item = Slot> {
        self.receptions().filter(move |_| self.receives(media))
    }

    pub(crate) fn receives_since(&self, stream: Slot, media: Media) -> Option<u64> {
        Some(self.receptions[self.reception_of(stream)?].since[media as usize])
    }

    pub(super) fn reception_of(&self, stream: Slot) -> Option<usize> {
        self.receptions.iter().position(|reception| reception.stream == stream)
    }

    /// Tells the control thread how far its own stream has got, if that is due.
    pub(crate) fn report_splice(&mut self, media: Media, now: Instant, reporter: &mut Reporter) {
        if let Some(position) = self.own_stream_mut(media).and_then(|it| it.position_to_report(now))
        {
            let channel = Channel::rtp(media);
            reporter.report(Report::Spliced { endpoint: self.tag, channel, position });
        }
    }

    /// The packet of a tone that is due. One that it cannot take is passed over.
    pub(crate) fn next_tone_packet(&mut self, now: Instant) -> Option<[u8; TONE_BYTES]> {
        let format =
            self.format(Media::Audio).filter(|it| !it.secure && self.receives(Media::Audio));
        let payload_type = format.and_then(|format| format.receives.telephone_event);
        let is_narrow = format.is_some_and(|format| format.events_at_8_khz);
        let keypad = self.keypad.as_mut()?;
        let (Some(payload_type), Some(own)) =
            (payload_type, &mut self.own_streams[Media::Audio as usize])
        else {
            keypad.fall_silent();
            return None;
        };
        let clock_rate = if is_narrow { 8000 } else { own.splicer().clock_rate() };
        let step = keypad.next_step(own.timestamp_at(now), clock_rate, now)?;
        let (timestamp, marker) = (step.timestamp, step.is_first);
        let header = Header { ssrc: 0, timestamp, sequence: 0, payload_type, marker };
        let mut packet = [0; TONE_BYTES];
        packet[..FIXED_HEADER_BYTES].copy_from_slice(&own.insert(header, TONE_BYTES).to_bytes());
        packet[FIXED_HEADER_BYTES..].copy_from_slice(&step.payload);
        Some(packet)
    }

    /// When it next needs attention without a packet.
    pub(crate) fn deadline(&self) -> Option<Instant> {
        let of_latch = self.latch.as_ref().and_then(|latch| latch.deadline());
        let of_keypad = self.keypad.as_ref().and_then(|keypad| keypad.deadline());
        let of_lead_in = self.lead_in.as_ref().and_then(|lead_in| lead_in.ends);
        [of_latch, of_keypad, of_lead_in].into_iter().flatten().min()
    }

    pub(crate) fn is_link(&self) -> bool {
        self.link.is_some()
    }

    pub(crate) fn receives(&self, media: Media) -> bool {
        self.path(media).is_some_and(|path| path.receives)
    }

    pub(crate) fn rtcp_path(&self, media: Media) -> Option<&RtcpPath> {
        self.rtcp.paths[media as usize].as_ref()
    }

    /// Whether its RTCP is where RFC 3550 11 puts it.
    pub(super) fn has_rtcp_above(&self, media: Media) -> bool {
        self.path(media).zip(self.rtcp_path(media)).is_some_and(|(rtp, rtcp)| {
            rtcp.remote == SocketAddr::new(rtp.remote.ip(), rtp.remote.port().wrapping_add(1))
        })
    }

    /// The shard's port that its RTCP uses.
    pub(crate) fn rtcp_channel(&self, media: Media) -> Option<Channel> {
        let is_multiplexed = self.rtcp_path(media)?.multiplexed;
        Some(if is_multiplexed { Channel::rtp(media) } else { Channel::rtcp(media) })
    }

    /// A link carries the RTCP of many, in both kinds.
    pub(crate) fn takes_plain_rtcp(&self, media: Media, now: Instant) -> bool {
        self.rtcp_path(media).is_some_and(|path| !path.secure)
            && (self.is_link() || !self.rtcp.heard[media as usize].is_sealed(now))
    }

    /// No feedback is sent to a port that the endpoint has given no sign of reading.
    pub(crate) fn takes_feedback(&self, media: Media, now: Instant) -> bool {
        let has_agreed = self.rtcp_path(media).is_some_and(|it| it.nack || it.pli || it.fir);
        self.takes_plain_rtcp(media, now)
            && (has_agreed || self.rtcp.heard[media as usize].is_plain())
    }

    /// Where it is sent a channel.
    pub(crate) fn address(&self, channel: Channel) -> Option<SocketAddr> {
        let media = channel.media();
        let path = self.path(media)?;
        Some(if channel.is_rtcp() { self.rtcp_path(media)?.remote } else { path.remote })
    }

    /// Whether what it is sent at `remote` would go back to a sender that is at `from`.
    pub(crate) fn is_at(&self, remote: SocketAddr, from: SocketAddr) -> bool {
        remote.port() == from.port()
            && remote.ip() == from.ip()
            && self.private_ports.is_none()
            && !self.hears_itself()
    }

    pub(super) fn hears_itself(&self) -> bool {
        self.link.as_ref().is_some_and(|link| link.hears_itself())
    }

    #[inline]
    pub(crate) fn destination(&self, channel: Channel, sockets: &Sockets) -> Option<Destination> {
        let (media, remote) = (channel.media(), self.address(channel)?);
        // Linux would deliver a packet for the unspecified address to this host.
        if remote.ip().is_unspecified() || remote.port() == 0 {
            return None;
        }
        let port = if channel.is_rtcp() { self.rtcp_channel(media)? } else { channel };
        let (outlet, bound) = match &self.private_ports {
            None => {
                let (socket, bound) = sockets.toward(self.block, port, remote)?;
                (Outlet::Block(socket), bound)
            }
            Some(ports) => {
                let port = ports[port as usize].as_ref()?;
                (Outlet::Private(port.clone()), port.address().ip())
            }
        };
        let local = self.path(media)?.local;
        let source = (bound.is_unspecified() && !local.is_unspecified()).then_some(local);
        (bound.is_ipv4() == remote.is_ipv4()).then_some(Destination { outlet, source, remote })
    }

    /// Whether a datagram that points to this endpoint is really its own.
    pub(crate) fn judge(&mut self, sign: Sign, now: Instant) -> Verdict {
        let is_private = self.private_ports.is_some();
        let taken = Verdict::Taken { refuted: Queue::default() };
        // At a block's port, an endpoint that cannot move has been found by its address.
        if self.latch.is_none() && !is_private {
            return taken;
        }
        let (path, home) = (&self.paths[sign.channel.media() as usize], self.address(sign.channel));
        match (path, home, &mut self.latch) {
            (Some(path), Some(home), Some(latch)) => {
                latch.judge(sign, Claimant { path, home, is_private }, now)
            }
            _ if home == Some(sign.from) => taken,
            _ => Verdict::Refused(DropReason::UnknownSource),
        }
    }

    pub(crate) fn report_latch(&mut self, channel: Channel, now: Instant, reporter: &mut Reporter) {
        if self.latch.is_some()
            && let Some(home) = self.address(channel)
            && let Some(latch) = &mut self.latch
        {
            latch.report((self.tag, channel), home, now, reporter);
        }
    }
}
