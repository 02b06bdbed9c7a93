//! What goes into a [`Client`](super::Client), and what comes out.

use std::time::Duration;

use crate::codec::poc::{Acceptance, Connect, Granted, Request, Taken};
use crate::sdp::Agreement;
use crate::types::Retry;
use crate::types::priority;
use crate::{Dialect, Ssrc};

/// What a client is set up with.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ClientSettings {
    /// Its own SSRC, which must not be all ones (6.2.4).
    pub ssrc: Ssrc,
    /// The codes that stand in for the items of version 2.
    pub dialect: Dialect,
    /// The Media Lifetime of its bursts, in seconds.
    pub media_lifetime: Option<u32>,
    /// It is a pre-established session (6.2.9), and answers each Connect like this.
    pub pre_established: Option<Acceptance>,
    /// T10: Release.
    pub release: Retry,
    /// T11: Request.
    pub request: Retry,
    /// T21: the wait for Granted after a limited segment.
    pub limited_segment: Retry,
    /// T13: the silence after which another's burst counts as over.
    pub end_of_media: Duration,
    /// How often to ask for the position while queued, which also finds a request that the server
    /// no longer has. Zero is never.
    pub queue_refresh: Duration,
    /// How many RTP packets may wait for the floor.
    pub buffer_packets: usize,
}

impl ClientSettings {
    /// For an on-demand session, with every request sent up to four times a second apart.
    pub fn new(ssrc: Ssrc) -> Self {
        let retry = Retry { interval: Duration::from_secs(1), sends: 4 };
        Self {
            ssrc,
            dialect: Dialect::default(),
            media_lifetime: None,
            pre_established: None,
            release: retry,
            request: retry,
            limited_segment: retry,
            end_of_media: Duration::from_secs(4),
            queue_refresh: Duration::from_secs(10),
            buffer_packets: 500,
        }
    }
}

/// What offer and answer settled for a floor control entity.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Terms {
    /// The queuing machine runs (6.2.12), and not the basic one (6.2.8).
    pub queueing: bool,
    /// Requests carry their time.
    pub timestamps: bool,
    /// The highest [`priority`] of a request.
    pub max_priority: u8,
    /// The floor has RTP media. Without, the machine is that for MSRP (6.2.13).
    pub has_rtp: bool,
}

impl Terms {
    /// As the server's SDP has them. `None` if it has no floor control entity.
    pub fn agreed(agreement: &Agreement) -> Option<Self> {
        let parameters = agreement.control.as_ref()?.parameters;
        Some(Self {
            queueing: parameters.queueing,
            timestamps: parameters.timestamps,
            max_priority: parameters.priority,
            has_rtp: agreement.audio.is_some(),
        })
    }
}

/// The basic machine, at normal priority.
impl Default for Terms {
    fn default() -> Self {
        Self { queueing: false, timestamps: false, max_priority: priority::NORMAL, has_rtp: true }
    }
}

/// What the user does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Action {
    /// Ask for the floor. What the terms do not allow is lowered or left out.
    Request(Request),
    /// Give up the floor, or the request.
    Release,
    /// Ask for the place in the queue.
    AskPosition,
    /// Set the Media Lifetime of this burst and later ones, in seconds.
    SetLifetime(Option<u32>),
    /// A REFER starts a session over the pre-established one (6.2.9.2.3).
    Refer {
        /// It is also a request for the floor: the session is no chat, and not being rejoined.
        requests: bool,
    },
    /// A REFER with BYE ends that session (6.2.9.3.4).
    Leave,
    /// Answer each Connect of a pre-established session like this from now on (6.2.9.2.1).
    SetAcceptance(Acceptance),
}

/// Why an [`Action`] did nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Refusal {
    /// The action needs another state.
    #[error("{0}")]
    State(State),
    /// The negotiated priority is none (6.2.12.2.1).
    #[error("this member may only listen")]
    ListenOnly,
    /// T12 is running.
    #[error("the retry-after time has not passed")]
    RetryAfter,
}

/// What a client asks of its owner, to be done in order.
pub type Output = crate::Output<Notice>;

/// What the user is told. A repeated message brings no second notice.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Notice {
    /// Media may be sent from now on.
    Granted(Granted),
    /// The request was refused.
    Denied {
        /// One of [`deny`](crate::poc::deny).
        reason: u8,
        /// The server's explanation, or nothing.
        phrase: String,
    },
    /// The request waits, at this position if that is told.
    Queued(Option<u16>),
    /// The server never answered the request, or no longer has it.
    RequestLost,
    /// T17: the burst will be revoked in this many seconds.
    Alert(u16),
    /// The burst must end.
    Revoked {
        /// One of [`revoke`](crate::poc::revoke).
        reason: u16,
        /// Seconds until the next request, or 0.
        retry_after: u16,
    },
    /// Our burst or request is over.
    Released,
    /// Another has the floor.
    Taken(Taken),
    /// Nobody has the floor.
    Idle,
    /// A session has begun over the pre-established one. If media or Taken came ahead of its
    /// Connect, this is empty, and is told again when that comes.
    Connected(Connect),
    /// The server has ended the session.
    Disconnected,
}

/// The states of 6.2.8, 6.2.12 and 6.2.13, which differ only in their names, and those around them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum State {
    /// 'Start-stop': no floor control entity is agreed.
    #[error("the session has no floor")]
    NoFloor,
    /// 'U: Pre-established Session_Not_in_use'. In use is any of the states below.
    #[error("the pre-established session is not in use")]
    NotInUse,
    /// 'has no permission'.
    #[error("neither talking nor waiting to")]
    NoPermission,
    /// 'pending MB_Request'.
    #[error("waiting for the answer to a request")]
    PendingRequest,
    /// 'U: Permission to send limited segment'.
    #[error("sending the first segment, and waiting for the floor")]
    LimitedSegment,
    /// 'U: queued'.
    #[error("waiting in the queue")]
    Queued,
    /// 'has permission'.
    #[error("holding the floor")]
    Permitted,
    /// 'U: pending MB_Revoke'.
    #[error("sending the last of a revoked burst")]
    PendingRevoke,
    /// 'pending MB_Release'.
    #[error("waiting for the answer to a release")]
    PendingRelease,
    /// 'Releasing'.
    #[error("the session is over")]
    Releasing,
}
