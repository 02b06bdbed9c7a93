//! What linked calls say to each other, in any service.
//!
//! A party behind a link also sends [`Input`](super::Input)s and gets [`Notice`](super::Notice)s,
//! like a handset here. These are the same messages as the call at its own end of the link sees
//! them, and those that concern a link as a whole.

use std::fmt::Debug;

use crate::server::state::{CallState, Introduction, Transmission};
use crate::types::{Rank, StreamName, Urgency};
use crate::wire::{AppPacket, Indicator, QueueInfo, Source, TrackInfo};
use crate::{ControlProfile, Discard, Reason, Reception, Ssrc, SsrcsInUse};

/// One service's messages on a link. A writer gives `None` for what the service has no message for.
pub(crate) trait LinkCodec: Debug + Sync {
    fn read_up<'a>(&self, packet: AppPacket<'a>) -> Result<Received<'a, Up>, Discard>;

    fn read_down<'a>(&self, packet: AppPacket<'a>) -> Result<Received<'a, FromUpstream>, Discard>;

    fn write_up(&self, control: ControlProfile, heading: Heading, message: Up) -> Option<Vec<u8>>;

    fn write_down(
        &self,
        call: &CallState,
        control: ControlProfile,
        heading: Heading,
        message: ToDownstream,
    ) -> Option<Vec<u8>>;

    /// The acknowledgement of a message, back along its track.
    fn ack(&self, control: ControlProfile, source: Source, of: AppPacket<'_>) -> Option<Vec<u8>>;

    /// A message as it came, but for its track and its wish for an acknowledgement. It asks for no
    /// more than `max_priority`.
    fn relay(
        &self,
        control: ControlProfile,
        heading: Heading,
        message: AppPacket<'_>,
        max_priority: u8,
    ) -> Option<Vec<u8>>;
}

/// What any message on a link may carry.
#[derive(Clone, Debug, Default)]
pub(crate) struct Heading {
    /// Whom it is from or for. Without one, it is for everybody.
    pub track: Option<TrackInfo>,
    pub wants_ack: bool,
    /// Orders the messages for everybody.
    pub sequence: Option<u16>,
}

impl Heading {
    pub(crate) fn on(track: TrackInfo) -> Self {
        Self { track: Some(track), ..Self::default() }
    }
}

#[derive(Debug)]
pub(crate) struct Received<'a, Body> {
    pub heading: Heading,
    pub indicator: Option<Indicator>,
    /// `None` if it means nothing to a link.
    pub body: Option<Body>,
    pub packet: AppPacket<'a>,
}

/// Towards the controlling function.
#[derive(Debug)]
pub(crate) enum Up {
    Request(Requester),
    AskPosition(SsrcsInUse),
    Release,
    /// The answer to an order to stop. Any other that needs nothing done is read as this too.
    Stopped,
    /// A moderator's wish about others. It is only ever relayed.
    Moderation,
    /// Whether anybody behind the link receives a stream.
    Watch {
        stream: StreamName,
        watches: bool,
    },
    /// The answer to an order to stop receiving.
    Unwatched(StreamName),
    /// The routes behind the link are live for the stream with this SSRC, or else for all.
    Ready(Option<Ssrc>),
}

/// The standard's request says only how strong it is. Ours also brings the user and the SSRCs, so
/// that a stream keeps them through a merge.
#[derive(Debug, Default)]
pub(crate) struct Requester {
    pub priority: Option<u8>,
    pub urgency: Urgency,
    pub introduction: Introduction,
    /// Unless it asked for privacy.
    pub user: Option<String>,
    pub audio_ssrc: Option<Ssrc>,
    pub video_ssrc: Option<Ssrc>,
    pub ssrcs_in_use: SsrcsInUse,
    /// PoC: the NTP time that orders the queue.
    pub time: Option<u64>,
}

/// What a call says down a link, other than to a party that it knows.
#[derive(Debug)]
pub(crate) enum ToDownstream {
    Stream {
        announcement: Announcement,
        may_request: bool,
    },
    StreamEnded(StreamName),
    Idle,
    /// It cannot take one more party's request.
    Overloaded,
    NotQueued,
    Released,
    /// The answer to [`Up::Watch`], if somebody watches.
    Watching {
        stream: StreamName,
        exists: bool,
    },
    /// And if nobody does.
    Unwatched(StreamName),
    /// An order to stop receiving.
    Unwatch(StreamName),
}

#[derive(Debug)]
pub(crate) enum FromUpstream {
    Granted(Grant),
    Rejected(Reason),
    Position(Option<QueueInfo>),
    Dequeued(Reason),
    /// An order to stop, which a release answers.
    Revoked(Reason),
    /// An order to stop, which [`Up::Stopped`] answers.
    Terminated(Reason),
    Requeued,
    Released,
    /// The answer to [`Up::Moderation`].
    Verdict,
    /// One MCVideo stream.
    Stream(Announcement),
    /// The same from before reception control, when everybody received everything.
    Taken(Announcement),
    /// Who has a push-to-talk floor. If `is_all`, nobody else has a place of the same kind.
    Talkers {
        talkers: Vec<Announcement>,
        is_all: bool,
    },
    StreamEnded(StreamName),
    /// The talker that overrode the others has stopped.
    OverrideEnded,
    Idle,
    /// The answer to [`Up::Watch`], if somebody watches.
    Watching {
        stream: StreamName,
        is_granted: bool,
    },
    /// And if nobody does.
    Unwatched,
    /// An order to stop receiving.
    Unwatch(StreamName),
}

impl FromUpstream {
    /// The streams that it tells of.
    pub(crate) fn announcements(&self) -> &[Announcement] {
        match self {
            Self::Stream(one) | Self::Taken(one) => std::slice::from_ref(one),
            Self::Talkers { talkers, .. } => talkers,
            _ => &[],
        }
    }
}

/// How a transmitter stands to the others.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Place {
    /// The call has one place, so whoever had it has stopped.
    Sole,
    /// Others may transmit too.
    Shared,
    /// Dual floor (TS 24.380 6.3.6).
    Overriding,
}

#[derive(Debug)]
pub(crate) struct Grant {
    pub priority: Option<u8>,
    pub seconds: Option<u16>,
    pub audio_ssrc: Option<Ssrc>,
    pub video_ssrc: Option<Ssrc>,
    pub mode: Reception,
    pub place: Place,
}

/// A stream, as a call describes it to those below.
#[derive(Clone, Debug)]
pub(crate) struct Announcement {
    pub name: StreamName,
    pub rank: Rank,
    pub overrides: bool,
    pub mode: Reception,
    pub introduction: Introduction,
    pub ssrcs_in_use: SsrcsInUse,
}

impl Announcement {
    pub(crate) fn of(call: &CallState, held: &Transmission) -> Self {
        Self {
            name: held.name.clone(),
            rank: held.rank,
            overrides: held.overrides,
            mode: held.mode,
            introduction: held.introduction.clone(),
            ssrcs_in_use: call.floor.ssrcs_in_use(held.sender),
        }
    }

    /// Of an automatic stream that nothing else is known of.
    pub(crate) fn bare(name: StreamName) -> Self {
        Self {
            name,
            rank: Rank::default(),
            overrides: false,
            mode: Reception::Automatic,
            introduction: Introduction::default(),
            ssrcs_in_use: SsrcsInUse::default(),
        }
    }
}
