//! Counters. A shard writes them, and any thread may read them.

use std::num::NonZeroU64;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64, Ordering::Relaxed};

use std::time::Duration;

use crate::types::meter::LoadMeter;
use crate::types::spec::Media;

macro_rules! drop_reasons {
    ($($(#[$doc:meta])* $name:ident = $label:literal,)*) => {
        /// Why a packet was not forwarded, or a copy not sent.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum DropReason {
            $($(#[$doc])* $name,)*
        }

        impl DropReason {
            /// Every reason.
            pub const ALL: &[Self] = &[$(Self::$name,)*];

            /// A fixed name for metrics.
            #[must_use]
            pub fn label(self) -> &'static str {
                match self {
                    $(Self::$name => $label,)*
                }
            }
        }
    };
}

drop_reasons! {
    /// A datagram longer than [`Config::max_packet_bytes`](crate::Config::max_packet_bytes).
    Truncated = "truncated",
    /// Neither RTP nor RTCP, on an RTP port.
    MalformedRtp = "malformed_rtp",
    /// Not RTCP, though its port or its packet type says so.
    MalformedRtcp = "malformed_rtcp",
    /// Well-formed RTCP that called for nothing, such as a report on a stream that has ended.
    Rtcp = "rtcp",
    /// RTCP beyond one of its limits.
    RtcpLimited = "rtcp_limited",
    /// An empty datagram, STUN, or RTP without a payload or of payload type 20.
    KeepAlive = "keep_alive",
    /// Media or RTCP from an address that no endpoint has.
    UnknownSource = "unknown_source",
    /// Media that could belong to more than one endpoint or stream.
    Ambiguous = "ambiguous",
    /// Media from an endpoint with no open stream.
    NoStream = "no_stream",
    /// Media on a path that may not send.
    WrongDirection = "wrong_direction",
    /// Media of a stream that nobody receives.
    NoReceivers = "no_receivers",
    /// Media sent ahead of a grant that did not fit, or whose grant never came.
    HeldBack = "held_back",
    /// Media shed by an overloaded shard.
    Overload = "overload",
    /// A copy for the address that the packet came from.
    Loop = "loop",
    /// A copy for an address with no route, or in a family that is not bound.
    Unreachable = "unreachable",
    /// A copy for which the send buffer had no room in time.
    SendBufferFull = "send_buffer_full",
    /// A copy that the kernel refused for another reason, such as a firewall rule.
    SendFailed = "send_failed",
    /// A copy that went to AF_XDP, and so counts as sent, but that the device did not take.
    Device = "device",
    /// A packet from a new address for a latched endpoint that is still heard at its old one.
    Impostor = "impostor",
    /// A packet of a `*` or `#` that works the floor.
    FloorKey = "floor_key",
    /// A copy of a telephone-event or of comfort noise, for a receiver that has not agreed to it.
    NotAgreed = "not_agreed",
    /// A copy for a spliced receiver that is getting another stream, or has got past the packet.
    SplicedOut = "spliced_out",
    /// A copy for a receiver whose earlier packets do not leave the host.
    Stalled = "stalled",
    /// A packet from an endpoint's address that may be of somebody who has left it.
    Departed = "departed",
    /// A packet that a link has sent back, of a stream that it was sent.
    Echo = "echo",
}

/// A counter with one writer, which therefore needs no locked instruction.
#[derive(Debug, Default)]
pub(crate) struct Counter(AtomicU64);

impl Counter {
    pub(crate) fn add(&self, amount: usize) {
        self.0.store(self.get().wrapping_add(amount as u64), Relaxed);
    }

    fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// How well a stream arrives, as a receiver's report has it (RFC 3550 6.4.1). The greater is the worse.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Quality(NonZeroU64);

impl Quality {
    /// From the report's word for losses, and its word for jitter. The lowest bit is always set.
    pub(crate) fn new(losses: u32, jitter: u32) -> Self {
        Self(NonZeroU64::MIN | u64::from(losses) << 32 | u64::from(jitter.saturating_mul(2)))
    }

    /// The share of packets lost since the report before, from 0 to 1.
    #[must_use]
    pub fn fraction_lost(self) -> f64 {
        f64::from((self.0.get() >> 56) as u8) / 256.0
    }

    /// Packets lost since the reception began. Duplicates can make it negative.
    #[must_use]
    pub fn packets_lost(self) -> i32 {
        ((self.0.get() >> 24) as u32).cast_signed() >> 8
    }

    /// Interarrival jitter, in ticks of the RTP clock.
    #[must_use]
    pub fn jitter(self) -> u32 {
        self.0.get() as u32 >> 1
    }
}

/// One endpoint's running totals.
#[derive(Debug, Default)]
// In this order, so that the two which each copy touches share a cache line.
#[repr(C)]
pub struct EndpointCounters {
    pub(crate) sent: Counter,
    /// A bit for each [`Obstacle`].
    obstacles: AtomicU8,
    pub(crate) received: Counter,
    pub(crate) dropped: Counter,
    /// By [`Media`].
    quality: [AtomicU64; 2],
    /// Every datagram that was taken as its own.
    pub(crate) heard: Counter,
}

/// Why an endpoint's copies do not leave.
#[derive(Clone, Copy)]
pub(crate) enum Obstacle {
    Stall(Media),
    /// The kernel refused the last.
    Refusal(Media),
}

impl Obstacle {
    fn bit(self) -> u8 {
        match self {
            Self::Stall(media) => 1 << media as u8,
            Self::Refusal(media) => 4 << media as u8,
        }
    }
}

impl EndpointCounters {
    /// Its latest report on the audio that it receives, and on the video. Of a report on several
    /// streams, this is the worst.
    #[must_use]
    pub fn quality(&self) -> [Option<Quality>; 2] {
        self.quality.each_ref().map(|bits| NonZeroU64::new(bits.load(Relaxed)).map(Quality))
    }

    pub(crate) fn set_quality(&self, media: Media, quality: Quality) {
        self.quality[media as usize].store(quality.0.get(), Relaxed);
    }

    /// Whether its copies are being dropped because they do not leave the host: its neighbour does not
    /// answer, its queue is too slow, or its route refuses them. This is as of the last copy.
    #[must_use]
    pub fn is_stalled(&self) -> bool {
        self.obstacles.load(Relaxed) != 0
    }

    pub(crate) fn has(&self, obstacle: Obstacle) -> bool {
        self.obstacles.load(Relaxed) & obstacle.bit() != 0
    }

    #[inline]
    pub(crate) fn set_obstacle(&self, obstacle: Obstacle, is_there: bool) {
        let bit = obstacle.bit();
        let others = self.obstacles.load(Relaxed) & !bit;
        self.obstacles.store(if is_there { others | bit } else { others }, Relaxed);
    }

    /// Datagrams from it of any kind: media, RTCP and keep-alives. While this grows, it is there.
    #[must_use]
    pub fn signs_of_life(&self) -> u64 {
        self.heard.get()
    }

    /// Media packets from it, forwarded or not.
    #[must_use]
    pub fn packets_received(&self) -> u64 {
        self.received.get()
    }

    /// Copies for it that the kernel took.
    #[must_use]
    pub fn copies_sent(&self) -> u64 {
        self.sent.get()
    }

    /// Media packets from it that were not forwarded, and copies for it that were not sent.
    #[must_use]
    pub fn packets_dropped(&self) -> u64 {
        self.dropped.get()
    }
}

#[derive(Debug, Default)]
#[repr(align(128))] // No cache line is shared with another shard.
pub(crate) struct ShardCounters {
    pub(crate) packets_received: Counter,
    pub(crate) bytes_received: Counter,
    copies_by_sockets: Counter,
    copies_by_xdp: Counter,
    pub(crate) bytes_sent: Counter,
    pub(crate) copies_segmented: Counter,
    pub(crate) rtcp_sent: Counter,
    pub(crate) key_frame_requests: Counter,
    pub(crate) retransmissions: Counter,
    pub(crate) send_waits: Counter,
    pub(crate) buffer_exhaustions: Counter,
    pub(crate) busy_nanoseconds: Counter,
    pub(crate) load: LoadMeter,
    pub(crate) gso: AtomicBool,
    drops: [Counter; DropReason::ALL.len()],
    /// The last reading, which outlives the sockets.
    kernel_drops: AtomicU64,
}

impl ShardCounters {
    /// With the latest reading of the sockets' drops.
    pub(crate) fn snapshot(&self, kernel_drops: u64) -> Snapshot {
        let copies_by_sockets = self.copies_by_sockets.get();
        let copies_by_xdp = self.copies_by_xdp.get();
        Snapshot {
            packets_received: self.packets_received.get(),
            bytes_received: self.bytes_received.get(),
            copies_sent: copies_by_sockets + copies_by_xdp,
            bytes_sent: self.bytes_sent.get(),
            copies_segmented: self.copies_segmented.get(),
            copies_by_sockets,
            copies_by_xdp,
            rtcp_sent: self.rtcp_sent.get(),
            key_frame_requests: self.key_frame_requests.get(),
            retransmissions: self.retransmissions.get(),
            send_waits: self.send_waits.get(),
            kernel_drops: self.kernel_drops.fetch_max(kernel_drops, Relaxed).max(kernel_drops),
            buffer_exhaustions: self.buffer_exhaustions.get(),
            gso: self.gso.load(Relaxed),
            busy: Duration::from_nanos(self.busy_nanoseconds.get()),
            drops: self.drops.each_ref().map(Counter::get),
        }
    }

    /// Counts drops that no endpoint answers for.
    pub(crate) fn dropped(&self, reason: DropReason, count: usize) {
        self.drops[reason as usize].add(count);
    }

    /// Counts packets from `endpoint`, or copies for it, as dropped.
    pub(crate) fn lost(&self, endpoint: &EndpointCounters, reason: DropReason, count: usize) {
        endpoint.dropped.add(count);
        self.dropped(reason, count);
    }

    /// Counts copies for `endpoint` that a socket took.
    pub(crate) fn sent(&self, endpoint: &EndpointCounters, copies: usize, bytes: usize) {
        endpoint.sent.add(copies);
        self.bytes_sent.add(bytes);
        self.copies_by_sockets.add(copies);
    }

    /// Counts a copy for `endpoint` that AF_XDP took.
    pub(crate) fn sent_by_xdp(&self, endpoint: &EndpointCounters, bytes: usize) {
        endpoint.sent.add(1);
        self.bytes_sent.add(bytes);
        self.copies_by_xdp.add(1);
    }
}

/// One shard's totals.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Snapshot {
    /// Datagrams read, of any kind.
    pub packets_received: u64,
    /// Their UDP payload.
    pub bytes_received: u64,
    /// Copies that the kernel took.
    pub copies_sent: u64,
    /// Their UDP payload.
    pub bytes_sent: u64,
    /// Those of the copies that went in GSO batches.
    pub copies_segmented: u64,
    /// Those of the copies that went through sockets.
    pub copies_by_sockets: u64,
    /// Those of the copies that went through AF_XDP.
    pub copies_by_xdp: u64,
    /// Datagrams of RTCP that the kernel took. They do not count as copies.
    pub rtcp_sent: u64,
    /// Times that a sender was asked for a key frame.
    pub key_frame_requests: u64,
    /// Packets sent again from the cache. They do not count as copies.
    pub retransmissions: u64,
    /// Times that the shard waited for room in a send buffer.
    pub send_waits: u64,
    /// Datagrams that the kernel dropped at the shard's sockets, mostly for want of room.
    pub kernel_drops: u64,
    /// Times that every buffer was in use. Packets then wait in the socket.
    pub buffer_exhaustions: u64,
    /// Whether GSO is in use, for the receivers whose routes take it.
    pub gso: bool,
    /// CPU time spent working, which leaves out busy polling.
    pub busy: Duration,
    drops: [u64; DropReason::ALL.len()],
}

impl Snapshot {
    /// How many packets or copies were dropped for `reason`.
    #[must_use]
    pub fn drops(&self, reason: DropReason) -> u64 {
        self.drops[reason as usize]
    }
}
