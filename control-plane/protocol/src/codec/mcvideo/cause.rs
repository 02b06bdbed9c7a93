//! The numbers of the Reject Cause field. Each message has its own list.

/// In Transmission Rejected (TS 24.581 9.2.6.2).
pub mod rejected {
    use crate::Reason;
    use crate::codec::causes::Causes;

    /// The call has as many transmitters as it allows.
    pub const LIMIT_REACHED: u16 = 1;
    /// The requester is alone in the call.
    pub const ONLY_PARTICIPANT: u16 = 3;
    /// The requester's retry-after time is still running.
    pub const RETRY_AFTER: u16 = 4;
    /// The requester may only receive.
    pub const RECEIVE_ONLY: u16 = 5;
    /// The server lacks the resources.
    pub const NO_RESOURCES: u16 = 6;

    const REASONS: Causes = Causes(&[
        (LIMIT_REACHED, Reason::LimitReached),
        (ONLY_PARTICIPANT, Reason::Alone),
        (RECEIVE_ONLY, Reason::ReceiveOnly),
        (NO_RESOURCES, Reason::QueueFull),
    ]);

    pub(crate) fn of(reason: Reason) -> u16 {
        REASONS.number(reason).unwrap_or(super::OTHER)
    }

    pub(crate) fn reason(cause: u16) -> Reason {
        if cause == RETRY_AFTER { Reason::TooSoon } else { REASONS.reason(cause) }
    }
}

/// In Transmission Revoked and the server's Transmission End Request (TS 24.581 9.2.10.2).
pub mod revoked {
    use crate::Reason;
    use crate::codec::causes::Causes;

    /// The transmission lasted too long.
    pub const TOO_LONG: u16 = 2;
    /// The member has no permission to send.
    pub const NO_PERMISSION: u16 = 3;
    /// A stronger request took its place.
    pub const PREEMPTED: u16 = 4;
    /// The RTP stream is to end.
    pub const TERMINATE: u16 = 5;
    /// The server lacks the resources.
    pub const NO_RESOURCES: u16 = 6;
    /// The transmission goes back into the queue.
    pub const QUEUED: u16 = 7;
    /// Nobody receives the stream.
    pub const NO_RECEIVER: u16 = 8;

    const REASONS: Causes = Causes(&[
        (TOO_LONG, Reason::TooLong),
        (NO_PERMISSION, Reason::ReceiveOnly),
        (PREEMPTED, Reason::Preempted),
        (NO_RESOURCES, Reason::LimitReached),
        (NO_RECEIVER, Reason::Unwatched),
    ]);

    pub(crate) fn of(reason: Reason) -> u16 {
        REASONS.number(reason).unwrap_or(TERMINATE)
    }

    pub(crate) fn reason(cause: u16) -> Reason {
        REASONS.reason(cause)
    }
}

/// In Receive Media Response (TS 24.581 9.2.15.2).
pub mod reception {
    /// The requester can only send.
    pub const SEND_ONLY: u16 = 5;
    /// The stream or the call has as many receivers as it allows.
    pub const NO_RESOURCES: u16 = 6;
    /// The requester receives as many streams as it may.
    pub const STREAM_LIMIT: u16 = 7;
}

/// In every list: a reason without a number of its own.
pub const OTHER: u16 = 255;
