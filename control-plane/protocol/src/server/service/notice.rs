//! What a handset is told, in any service. Details are read off the call, which is already up to date.

use crate::server::state::Transmission;
use crate::types::StreamName;
use crate::wire::{AppPacket, QueueInfo};
use crate::{Reason, Ssrcs};

#[derive(Clone, Copy, Debug)]
pub(crate) enum Notice<'a> {
    /// It may transmit.
    Granted,
    /// The same, which its SDP answer says too.
    GrantedInAnswer,
    /// Its request is refused.
    Deny(Reason),
    /// Its request is taken off the queue.
    Dequeued(Reason),
    /// Its place in the queue, or that it has none.
    Position,
    /// Its place in the queue of a call upstream.
    PositionUpstream(QueueInfo),
    /// It must stop sending with these SSRCs. Stray media has no reason.
    Revoke(Option<Reason>, Ssrcs),
    /// It must stop, and waits in the queue.
    Requeued,
    /// Its release has been carried out.
    Released(Ssrcs),
    /// So has its [`Input::Cancel`](super::Input::Cancel).
    CancelConfirmed,
    /// What came of its [`Input::CancelRequests`](super::Input::CancelRequests).
    Cancelled(Cancellation),
    /// Nobody transmits.
    Idle,
    /// Somebody has the floor, and it may or may not ask for that itself.
    Taken {
        talker: &'a Transmission,
        may_request: bool,
    },
    /// One of several talkers has stopped.
    TalkerStopped(&'a Transmission),
    /// The overriding talker has stopped, and the overridden one goes on.
    OverrideEnded,
    Reception(ReceptionNotice<'a>),
    /// The acknowledgement that this message of its own asked for.
    Ack(AppPacket<'a>),
    /// What upstream has said, where it changes nothing here.
    Relayed(AppPacket<'a>),
}

/// What reception control says.
#[derive(Clone, Copy, Debug)]
pub(crate) enum ReceptionNotice<'a> {
    StreamBegan {
        held: &'a Transmission,
        is_receiving: bool,
    },
    StreamEnded(&'a StreamName),
    Granted(&'a StreamName),
    /// Its own stream has a new receiver: this user, unless it asked for privacy.
    Watched(Option<&'a str>),
    Refused(&'a StreamName, ReceptionRefusal),
    /// It must stop receiving.
    Revoke(&'a StreamName),
    /// It has lost a stream to a member that wanted the `winner`, at a higher priority.
    Overridden {
        lost: &'a StreamName,
        winner: &'a StreamName,
    },
    /// Its release has been carried out.
    Released(&'a StreamName),
}

/// Why a member does not get a stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ReceptionRefusal {
    NoSuchStream,
    SendOnly,
    /// It receives as many as it may.
    StreamLimit,
    /// The stream or the call has as many receivers as it allows.
    NoRoom,
}

/// The outcome of cancelling queued requests (TS 24.380 6.3.4.4.13).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Cancellation {
    Done,
    PartlyDone,
    NotQueued,
    QueueEmpty,
    NotAuthorized,
}
