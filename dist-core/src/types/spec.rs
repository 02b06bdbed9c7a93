//! The values that the control thread and a shard exchange.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, SystemTime};

use ipnet::IpNet;

use crate::Format;

/// A shard's RTP ports. The RTCP port of each is the next one up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ports {
    /// For audio.
    pub audio: u16,
    /// For video.
    pub video: u16,
}

impl Ports {
    pub(crate) fn of(self, media: Media) -> u16 {
        match media {
            Media::Audio => self.audio,
            Media::Video => self.video,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Media {
    Audio,
    Video,
}

impl Media {
    pub(crate) const ALL: [Self; 2] = [Self::Audio, Self::Video];
}

/// One of a shard's four ports, and what an endpoint exchanges with it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Channel {
    /// The RTP of audio.
    Audio,
    /// Its RTCP.
    AudioRtcp,
    /// The RTP of video.
    Video,
    /// Its RTCP.
    VideoRtcp,
}

impl Channel {
    /// In the order of their ports.
    pub(crate) const ALL: [Self; 4] = [Self::Audio, Self::AudioRtcp, Self::Video, Self::VideoRtcp];

    pub(crate) fn rtp(media: Media) -> Self {
        Self::ALL[2 * media as usize]
    }

    pub(crate) fn rtcp(media: Media) -> Self {
        Self::ALL[2 * media as usize + 1]
    }

    pub(crate) fn media(self) -> Media {
        Media::ALL[self as usize / 2]
    }

    pub(crate) fn is_rtcp(self) -> bool {
        matches!(self, Self::AudioRtcp | Self::VideoRtcp)
    }
}

/// A number that this process never gives out again, so that a stale id, or one from another
/// shard, names nothing.
fn next_serial() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(0);
    NEXT.fetch_add(1, Ordering::Relaxed)
}

/// Names an endpoint. It is harmless to use after the endpoint is gone.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct EndpointId(u64);

impl EndpointId {
    pub(crate) const LEAST: Self = Self(0);

    pub(crate) fn fresh() -> Self {
        Self(next_serial())
    }
}

/// Names a stream. It is harmless to use after the stream is gone.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct StreamId {
    pub(crate) serial: u64,
    pub(crate) tag: u64,
    pub(crate) sender: EndpointId,
}

impl StreamId {
    pub(crate) fn fresh(spec: &StreamSpec) -> Self {
        Self { serial: next_serial(), tag: spec.tag, sender: spec.sender }
    }
}

/// A party that sends or receives media: a handset, a recorder, a link to another node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct EndpointSpec {
    /// The caller's name for it in reports.
    pub tag: u64,
    /// Its audio, if it has any.
    pub audio: Option<Path>,
    /// Its video, if it has any.
    pub video: Option<Path>,
    /// The RTCP of its audio. Without one it is sent none, and its own is dropped.
    pub audio_rtcp: Option<RtcpPath>,
    /// The same for its video.
    pub video_rtcp: Option<RtcpPath>,
    /// Keep the names in its RTCP from its receivers.
    pub anonymous: bool,
    /// Makes it a link to another node, on ports from [`Shard::reserve_ports`](crate::Shard::reserve_ports).
    /// Several links between two shards would otherwise have the same addresses.
    pub own_ports: Option<Ports>,
    /// Of each medium that has a clear [`Format`], send it one stream of its own, which carries the
    /// strongest of those that it receives. Its SSRC is the complement of the path's.
    pub splice: bool,
    /// Its `*` and `#` are [`Report::FloorKey`]s and go to nobody, and it can be sent a [`Tone`].
    pub floor_keys: bool,
    /// It asks for a stream by sending media. What it begins with is kept for half a second, and
    /// goes to a stream that opens in that time.
    pub asks_by_sending: bool,
    /// For a link whose far end never says which SSRCs a sender really uses.
    pub is_unidentified: bool,
    /// For a link whose far end starts a stream without waiting for ours to open. Media that fits
    /// none is kept likewise, and reported as [`Report::Unannounced`].
    pub sends_unannounced: bool,
    /// For a link: it may be a receiver of its own streams.
    pub hears_itself: bool,
    /// Its call. Once endpoints of two groups have shared an address, only its own SSRC makes a packet
    /// from there an endpoint's, also after the other has gone.
    pub group: u32,
}

impl EndpointSpec {
    /// An endpoint with no media.
    #[must_use]
    pub fn new(tag: u64) -> Self {
        Self {
            tag,
            audio: None,
            video: None,
            audio_rtcp: None,
            video_rtcp: None,
            anonymous: false,
            own_ports: None,
            splice: false,
            floor_keys: false,
            asks_by_sending: false,
            is_unidentified: false,
            sends_unannounced: false,
            hears_itself: false,
            group: 0,
        }
    }

    /// By [`Media`].
    pub(crate) fn canonical_paths(&self) -> [Option<Path>; 2] {
        [self.audio, self.video].map(|path| path.map(Path::canonical))
    }
}

/// How one kind of media travels between a shard and an endpoint.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Path {
    /// Where it receives, and sends from.
    pub remote: SocketAddr,
    /// The address to send from on a wildcard bind. If unspecified, the kernel chooses.
    pub local: IpAddr,
    /// The SSRC that it is expected to use. This tells apart endpoints that share an address.
    pub ssrc: u32,
    /// It chose that SSRC itself, and was not given it.
    pub names_ssrc: bool,
    /// Whether its packets may be forwarded.
    pub sends: bool,
    /// Whether it is sent copies.
    pub receives: bool,
    /// Without one, its packets and its copies pass as they are.
    pub format: Option<Format>,
}

impl Path {
    /// A path that sends and receives, with SSRC 0 and the kernel's choice of source address.
    #[must_use]
    pub fn new(remote: SocketAddr) -> Self {
        let local = unspecified_like(remote.ip());
        Self {
            remote,
            local,
            ssrc: 0,
            names_ssrc: false,
            sends: true,
            receives: true,
            format: None,
        }
    }

    /// The SSRC of what the shard itself writes to it, which is thus the same after a restart.
    pub(crate) fn shard_ssrc(&self) -> u32 {
        !self.ssrc
    }

    /// The same path with IPv4-mapped addresses as IPv4, and `local` in the family of `remote`.
    fn canonical(mut self) -> Self {
        self.remote.set_ip(self.remote.ip().to_canonical());
        self.local = self.local.to_canonical();
        if self.local.is_ipv4() != self.remote.is_ipv4() {
            self.local = unspecified_like(self.remote.ip());
        }
        self
    }
}

/// How the RTCP of one [`Path`] travels, and what the endpoint has agreed to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct RtcpPath {
    /// Where it receives, and sends from.
    pub remote: SocketAddr,
    /// It uses the shard's RTP port (RFC 5761).
    pub multiplexed: bool,
    /// It is SRTCP, so the shard neither reads it nor writes any.
    pub secure: bool,
    /// It sends and takes generic NACKs (RFC 4585 6.2.1).
    pub nack: bool,
    /// It takes PLI (RFC 4585 6.3.1).
    pub pli: bool,
    /// It takes FIR (RFC 5104 4.3.1).
    pub fir: bool,
    /// The shard sends it a report of its own every five seconds (RFC 3550 6.2).
    pub reports: bool,
}

impl RtcpPath {
    /// Plain RTCP on a port of its own, with no feedback agreed.
    #[must_use]
    pub fn new(remote: SocketAddr) -> Self {
        Self {
            remote,
            multiplexed: false,
            secure: false,
            nack: false,
            pli: false,
            fir: false,
            reports: false,
        }
    }
}

/// Where else than at its addresses an endpoint may be, behind a NAT.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Latching {
    /// Where its packets may come from.
    pub ranges: Vec<IpNet>,
    /// They may also come from any port of its own host, and where they do is not reported.
    pub asymmetric: bool,
    /// What [`Report::Latched`] has said of it so far, by [`Channel`].
    pub ssrcs: [Option<u32>; 4],
}

/// How far a spliced stream had got.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SplicePosition {
    /// Its last sequence number.
    pub sequence: u16,
    /// Its last timestamp.
    pub timestamp: u32,
    /// When that was.
    pub time: SystemTime,
}

impl SplicePosition {
    /// From its parts.
    #[must_use]
    pub fn new(sequence: u16, timestamp: u32, time: SystemTime) -> Self {
        Self { sequence, timestamp, time }
    }
}

/// A key of a phone's keypad (RFC 4733 3.2).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum FloorKey {
    /// `*`.
    Star,
    /// `#`.
    Hash,
}

/// Telephone-events for a phone to sound.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Tone {
    /// The event's code (RFC 4733 3.2).
    pub event: u8,
    /// How many times.
    pub times: u8,
}

impl Tone {
    /// From its parts.
    #[must_use]
    pub const fn new(event: u8, times: u8) -> Self {
        Self { event, times }
    }
}

fn unspecified_like(ip: IpAddr) -> IpAddr {
    match ip {
        IpAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
        IpAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
    }
}

/// One endpoint's permission to transmit audio and video.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct StreamSpec {
    /// The caller's name for it in reports.
    pub tag: u64,
    /// Who transmits.
    pub sender: EndpointId,
    /// The SSRC given to its audio. It decides only where the source address does not.
    pub audio_ssrc: u32,
    /// The same for its video.
    pub video_ssrc: u32,
    /// Report [`Report::Silent`] after this long without media.
    pub silence: Option<Duration>,
    /// Report [`Report::Ssrcs`].
    pub report_ssrcs: bool,
    /// Send it first and shed it last.
    pub urgent: bool,
    /// Unless zero: forward nothing until [`Shard::play_out`](crate::Shard::play_out), and keep the
    /// first this many packets for then.
    pub hold: usize,
    /// Of several streams, a spliced receiver gets the one in which this is greatest.
    pub strength: u32,
}

impl StreamSpec {
    /// A stream that is not urgent and never reported silent, with SSRCs of 0.
    #[must_use]
    pub fn new(tag: u64, sender: EndpointId) -> Self {
        Self {
            tag,
            sender,
            audio_ssrc: 0,
            video_ssrc: 0,
            silence: None,
            report_ssrcs: false,
            urgent: false,
            hold: 0,
            strength: 0,
        }
    }

    pub(crate) fn ssrc(&self, media: Media) -> u32 {
        match media {
            Media::Audio => self.audio_ssrc,
            Media::Video => self.video_ssrc,
        }
    }
}

/// What a shard tells the control thread. Only `Stray`, `Unannounced` and `Sighted` can be lost.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Report {
    /// The first packet of speech or pictures since the stream opened or fell silent.
    Active {
        /// The stream's tag.
        stream: u64,
    },
    /// No such packet for [`StreamSpec::silence`].
    Silent {
        /// The stream's tag.
        stream: u64,
    },
    /// A stream uses another SSRC than it was given, or than was last reported. At most a few a second.
    Ssrcs {
        /// The stream's tag.
        stream: u64,
        /// That of its audio, if this is news.
        audio: Option<u32>,
        /// The same for its video.
        video: Option<u32>,
    },
    /// The answer to [`Shard::watch_sequence`](crate::Shard::watch_sequence).
    Reached {
        /// The stream's tag.
        stream: u64,
    },
    /// The answer to [`Shard::close_stream`](crate::Shard::close_stream).
    Closed {
        /// The stream's tag.
        stream: u64,
    },
    /// Media from an endpoint that has no open stream. At most one in 250 ms for each endpoint.
    Stray {
        /// The endpoint's tag.
        endpoint: u64,
    },
    /// The same from a link that [`sends_unannounced`](EndpointSpec::sends_unannounced), if it fits
    /// none of its streams.
    Unannounced {
        /// The endpoint's tag.
        endpoint: u64,
        /// The SSRC of the media.
        ssrc: u32,
    },
    /// A valid packet of a [latching](crate::Shard::set_latching) endpoint came from another address
    /// than it has. This is repeated, within limits, until the endpoint is updated.
    Sighted {
        /// The endpoint's tag.
        endpoint: u64,
        /// Which of its addresses the packet should have come from.
        channel: Channel,
        /// Where it did come from.
        from: SocketAddr,
    },
    /// At a private port, a latching endpoint uses this SSRC, and must have it to move.
    #[non_exhaustive]
    Latched {
        /// The endpoint's tag.
        endpoint: u64,
        /// In RTP, or in RTCP on either port.
        channel: Channel,
        /// The SSRC.
        ssrc: u32,
    },
    /// An endpoint of another [group](EndpointSpec::group) has had the same address. Keep this for
    /// [`Shard::resume_sharing`](crate::Shard::resume_sharing) while the address stays.
    #[non_exhaustive]
    SharesAddress {
        /// The endpoint's tag.
        endpoint: u64,
        /// Its audio or its video.
        channel: Channel,
        /// The address.
        address: SocketAddr,
        /// The SSRC that it uses there, if that is not the expected one.
        ssrc: Option<u32>,
    },
    /// An endpoint with [`EndpointSpec::floor_keys`] has pressed one.
    #[non_exhaustive]
    FloorKey {
        /// The endpoint's tag.
        endpoint: u64,
        /// Which.
        key: FloorKey,
    },
    /// What to keep for [`Shard::resume_splice`](crate::Shard::resume_splice). It comes every few
    /// hundred packets.
    #[non_exhaustive]
    Spliced {
        /// The receiver's tag.
        endpoint: u64,
        /// Its audio or its video.
        channel: Channel,
        /// How far that has got.
        position: SplicePosition,
    },
}
