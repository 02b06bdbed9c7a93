//! The numbers of the Reject Cause and Response State fields. Each message has its own list.

/// In Floor Deny (TS 24.380 8.2.6.2).
pub mod deny {
    use crate::Reason;
    use crate::codec::causes::Causes;

    /// Somebody else has the floor.
    pub const FLOOR_TAKEN: u16 = 1;
    /// The server is at fault.
    pub const SERVER_FAULT: u16 = 2;
    /// The requester is alone in the call.
    pub const ONLY_PARTICIPANT: u16 = 3;
    /// The requester's retry-after time is still running.
    pub const RETRY_AFTER: u16 = 4;
    /// The requester may only listen.
    pub const RECEIVE_ONLY: u16 = 5;
    /// The server lacks the resources.
    pub const NO_RESOURCES: u16 = 6;
    /// The queue is full.
    pub const QUEUE_FULL: u16 = 7;

    pub(crate) const REASONS: Causes = Causes(&[
        (FLOOR_TAKEN, Reason::LimitReached),
        (ONLY_PARTICIPANT, Reason::Alone),
        (RETRY_AFTER, Reason::TooSoon),
        (RECEIVE_ONLY, Reason::ReceiveOnly),
        (QUEUE_FULL, Reason::QueueFull),
    ]);

    pub(crate) fn phrase(cause: u16) -> &'static str {
        match cause {
            FLOOR_TAKEN => "Floor is taken",
            SERVER_FAULT => "Server fault",
            ONLY_PARTICIPANT => "Nobody else in the call",
            RETRY_AFTER => "Try again later",
            RECEIVE_ONLY => "Listen only",
            NO_RESOURCES => "No resources",
            QUEUE_FULL => "Queue is full",
            _ => "Request refused",
        }
    }
}

/// In Floor Revoke (TS 24.380 8.2.10.2).
pub mod revoke {
    use crate::Reason;
    use crate::codec::causes::Causes;

    /// The talker is alone in the call.
    pub const ONLY_PARTICIPANT: u16 = 1;
    /// The burst lasted too long.
    pub const TOO_LONG: u16 = 2;
    /// The member has no permission to send.
    pub const NO_PERMISSION: u16 = 3;
    /// A stronger request took the floor.
    pub const PREEMPTED: u16 = 4;
    /// The server lacks the resources.
    pub const NO_RESOURCES: u16 = 6;
    /// Another member had the floor taken away.
    pub const BY_ANOTHER_USER: u16 = 7;

    pub(crate) const REASONS: Causes = Causes(&[
        (ONLY_PARTICIPANT, Reason::Alone),
        (TOO_LONG, Reason::TooLong),
        (NO_PERMISSION, Reason::ReceiveOnly),
        (PREEMPTED, Reason::Preempted),
        (NO_RESOURCES, Reason::LimitReached),
        (BY_ANOTHER_USER, Reason::Moderated),
    ]);

    pub(crate) fn phrase(cause: u16) -> &'static str {
        match cause {
            ONLY_PARTICIPANT => "Nobody else in the call",
            TOO_LONG => "Talked too long",
            NO_PERMISSION => "No permission to talk",
            PREEMPTED => "Pre-empted",
            NO_RESOURCES => "No resources",
            _ => "Floor taken away",
        }
    }
}

/// In the result of cancelling queued requests.
pub mod cancellation {
    /// Every request named was removed.
    pub const DONE: u16 = 0;
    /// The asker may not cancel the requests of others. This number is our reading.
    pub const NOT_AUTHORIZED: u16 = 1;
    /// Nobody was waiting.
    pub const QUEUE_EMPTY: u16 = 2;
    /// None of the users named was waiting.
    pub const NOT_QUEUED: u16 = 3;
    /// Some of the users named were not waiting.
    pub const PARTLY_DONE: u16 = 5;
}

/// In every list: a reason without a number of its own.
pub const OTHER: u16 = 255;
