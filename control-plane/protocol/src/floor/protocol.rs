//! What the floor control server asks of a service.

use std::fmt::Debug;
use std::time::Duration;

use super::{Call, Ending};
use crate::wire::AppPacket;
use crate::{ControlProfile, Discard, MemberId, Reason, Ssrc};

/// One service's messages and rules. There is one for each call, so it may keep notes on members.
pub(crate) trait Protocol: Debug + Send {
    fn rules(&self) -> Rules;

    /// What a handset's message means, and the acknowledgement that it asks for.
    fn read(
        &mut self,
        from: MemberId,
        control: ControlProfile,
        packet: AppPacket<'_>,
    ) -> Result<(Input, Option<Vec<u8>>), Discard>;

    /// The datagram that tells a handset this, or `None` if it is not to be told.
    fn word(
        &mut self,
        call: &Call,
        to: MemberId,
        control: ControlProfile,
        notice: Notice,
    ) -> Option<Vec<u8>>;

    /// A member has left.
    fn forget(&mut self, member: MemberId);
}

/// Where the services' machines differ.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Rules {
    /// T1, unless the call's settings give it. Zero is off, as for the next two.
    pub silence: Duration,
    /// T2.
    pub max_duration: Duration,
    /// T9.
    pub retry_after: Duration,
    /// T9 is only for a talker that had to be cut off, and not for one that obeyed its Revoke.
    pub forgives_release: bool,
    /// The priority of a request that names none.
    pub default_priority: u8,
    /// Whether a talker that is revoked for this reason is still forwarded during T3.
    pub has_grace: fn(Reason) -> bool,
    /// Only a handset that negotiated queueing ever waits, since any other drops its request on
    /// hearing the talker. An initiator's INVITE is a request without saying so. Stray media is
    /// revoked on an idle floor too.
    pub is_poc: bool,
}

/// What a handset's message asks for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Input {
    Request {
        priority: Option<u8>,
    },
    /// A request that is queued by the NTP time at which its user made it.
    TimedRequest {
        priority: Option<u8>,
        time: u64,
    },
    Release,
    /// A release that may have overtaken the end of its media.
    ReleaseAfter(Ending),
    AskPosition,
    GrantAcknowledged,
    TakenAcknowledged,
    /// Stop or resume the media sent to it.
    WantsMedia(bool),
    /// Take these users' requests off the queue, or all if none is named.
    CancelRequests(Vec<String>),
    /// Take the floor from this user.
    RevokeTalker(String),
    /// A proper message that needs nothing done.
    Nothing,
}

/// What a handset is told. The details are read off the [`Call`], which is already up to date.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Notice {
    /// It has the floor.
    Granted,
    /// This member has the floor.
    Taken(MemberId),
    /// Nobody has.
    Idle,
    /// One of several talkers has stopped.
    TalkerStopped(MemberId, Ssrc),
    /// The overriding talker has stopped, and the overridden one goes on.
    OverrideEnded,
    /// Its request is refused, or is taken off the queue.
    Deny(Reason),
    /// It must stop sending. Stray media has no reason.
    Revoke(Option<Reason>),
    /// Its place in the queue, or that it has none.
    Position,
    /// What came of its [`Input::CancelRequests`].
    Cancelled(Cancellation),
}

/// The outcome of cancelling queued requests (6.3.4.4.13).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Cancellation {
    Done,
    PartlyDone,
    NotQueued,
    QueueEmpty,
    NotAuthorized,
}
