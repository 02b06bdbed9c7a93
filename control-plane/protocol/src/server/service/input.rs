//! What a handset's message asks for, in any service.

use crate::Ssrc;
use crate::server::state::{Ending, Introduction};
use crate::types::StreamName;
use crate::wire::TrackInfo;

#[derive(Debug)]
pub(crate) struct Heard {
    pub input: Input,
    pub wants_ack: bool,
    /// It is an acknowledgement that upstream waits for, on this track.
    pub owed_upstream: Option<TrackInfo>,
    /// It shows that its sender's media will have this SSRC, whatever a grant may say.
    pub media_ssrc: Option<Ssrc>,
}

#[derive(Debug)]
pub(crate) enum Input {
    Request {
        priority: Option<u8>,
        /// The NTP time at which its user made it, if that is to order the queue.
        time: Option<u64>,
        introduction: Introduction,
    },
    /// It ends its transmission, or its wait.
    Release,
    /// A release that may have overtaken the end of its media.
    ReleaseAfter(Ending),
    /// A release that has an answer of its own, in MCVideo's Release 15.
    Cancel,
    /// It has stopped, as it was told to.
    Stopped,
    AskPosition,
    GrantAcknowledged,
    /// Take these users' requests off the queue, or all if none is named.
    CancelRequests(Vec<String>),
    /// Take the floor from this user.
    RevokeTalker(String),
    Reception(ReceptionInput),
    /// A proper message that needs nothing done.
    Nothing,
}

/// What concerns the streams of others.
#[derive(Debug)]
pub(crate) enum ReceptionInput {
    /// It has heard that one began or ended.
    NewsAcknowledged,
    /// Stop or resume all media to it.
    WantsMedia(bool),
    Request {
        stream: StreamName,
        priority: u8,
    },
    GrantAcknowledged,
    Release(StreamName),
    /// It has stopped receiving, as it was told to.
    Stopped(StreamName),
}
