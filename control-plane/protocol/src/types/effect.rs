//! What a machine asks of whoever runs it.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{MemberId, Ssrcs, SsrcsInUse, StreamId};

/// One step for the owner of a handset's machine to take, in order.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Output<Notice> {
    /// Send this datagram to the server's control port or, off the network, to the whole group.
    Send(Vec<u8>),
    /// Tell the user.
    Notice(Notice),
}

/// One step for the node to take.
///
/// The order of a call's effects carries the guarantees: a route opens before the message that
/// grants it, and closes before the message that confirms its end. So each effect must have taken
/// hold before the next one is carried out.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Effect {
    /// Send a datagram to a member's control address.
    Send {
        /// The member.
        to: MemberId,
        /// The encoded message.
        datagram: Vec<u8>,
    },
    /// Change what is forwarded.
    Route(Route),
    /// Tell signalling.
    Event(Event),
}

/// A change to the forwarding of media.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Route {
    /// Accept a member's media, as yet for nobody.
    #[non_exhaustive]
    Open {
        /// The new stream.
        stream: StreamId,
        /// Whose media it is.
        sender: MemberId,
        /// The SSRCs that the sender was told to use.
        ssrcs: Ssrcs,
        /// Report [`MediaReport::Silent`](crate::MediaReport::Silent) after this long without media.
        silence: Option<Duration>,
        /// Under overload, shed other streams first.
        urgent: bool,
        /// Unless this is 0, forward nothing before [`Route::PlayOut`], and keep this many packets.
        hold: u16,
    },
    /// Know a stream that comes over a link by these SSRCs too.
    Identify(StreamId, SsrcsInUse),
    /// Forward what has been held of a stream, and then go live.
    PlayOut(StreamId),
    /// Report [`MediaReport::Reached`](crate::MediaReport::Reached) once the stream's audio has had
    /// this sequence number, or a later one.
    WatchSequence(StreamId, u16),
    /// Report [`MediaReport::MessagesDone`](crate::MediaReport::MessagesDone) once the stream's
    /// sender has no MSRP message under way.
    WatchMessages(StreamId),
    /// Say anew whether a stream is urgent.
    SetUrgent(StreamId, bool),
    /// Start copying a stream to a member.
    AddReceiver(StreamId, MemberId),
    /// Stop copying a stream to a member.
    RemoveReceiver(StreamId, MemberId),
    /// Forward what has already arrived of a stream, then nothing more.
    Close(StreamId),
}

/// Something that signalling may want to act on.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Event {
    /// What happened.
    pub kind: EventKind,
    /// To whom, unless it concerns the whole call.
    pub member: Option<MemberId>,
    /// If `member` is a link to another call: who behind it, unless it asked for privacy.
    pub user: Option<String>,
    /// Whose stream, in the events about reception.
    pub transmitter: Option<MemberId>,
    /// The effective priority of a request.
    pub priority: Option<u8>,
    /// Why, where there can be several reasons.
    pub reason: Option<Reason>,
    /// At the end of a PoC burst: how many seconds its talker wants it stored.
    pub media_lifetime: Option<u32>,
}

impl Event {
    /// An event about the whole call.
    pub fn of_call(kind: EventKind) -> Self {
        Self {
            kind,
            member: None,
            user: None,
            transmitter: None,
            priority: None,
            reason: None,
            media_lifetime: None,
        }
    }

    /// An event about one member.
    pub fn of_member(kind: EventKind, member: MemberId) -> Self {
        Self { member: Some(member), ..Self::of_call(kind) }
    }

    pub(crate) fn because(self, reason: Reason) -> Self {
        Self { reason: Some(reason), ..self }
    }

    pub(crate) fn at_priority(self, priority: u8) -> Self {
        Self { priority: Some(priority), ..self }
    }

    pub(crate) fn about_stream_of(self, transmitter: MemberId) -> Self {
        Self { transmitter: Some(transmitter), ..self }
    }
}

/// The kinds of [`Event`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum EventKind {
    /// The call was set up.
    CallCreated,
    /// The call's settings changed.
    CallUpdated,
    /// The call was freed.
    CallReleased,
    /// The call was taken up from the store, and its members need no new SDP.
    CallRestored,
    /// The call was taken up from the store at another address or other ports.
    CallMoved,
    /// So was a pre-established session that is between calls.
    SessionMoved,
    /// A member's offer and answer are complete.
    MemberJoined,
    /// A member's SDP or options changed.
    MemberUpdated,
    /// One of a member's addresses was found to differ from its SDP, as it does behind a NAT.
    AddressLearned,
    /// An address that was learned has changed.
    AddressChanged,
    /// A member was freed.
    MemberLeft,
    /// A pre-established session's handset did not take the call. Its member is freed.
    ConnectFailed,
    /// A member may transmit.
    TransmissionGranted,
    /// A transmitter was told to stop.
    TransmissionRevoked,
    /// A member's media is no longer forwarded.
    TransmissionEnded,
    /// A request waits for a free place.
    RequestQueued,
    /// A request was refused.
    RequestRejected,
    /// A request left the queue without a grant.
    RequestCancelled,
    /// A member asked for a stream and got it.
    ReceptionStarted,
    /// A member stopped receiving a stream that goes on.
    ReceptionEnded,
    /// Nobody has transmitted for the `inactivity` time.
    Inactivity,
    /// Nobody has received for the `reception_inactivity` time.
    ReceptionInactivity,
    /// A member sends media without permission.
    StrayMedia,
    /// A member ignored being told to stop. The standard advises removing it from the call.
    MemberUnresponsive,
    /// The call has become a non-controlling function.
    CallMerged,
    /// The call is its own controlling function again.
    CallSplit,
    /// Nothing has come over a link for the `link_silence` time.
    LinkSilent,
    /// A silent link is heard again.
    LinkRestored,
    /// A member will not get one or more MSRP messages.
    MessageMissed,
    /// Nothing has come from a member for the `member_silence` time.
    MemberSilent,
    /// A member that was silent is heard again.
    MemberHeard,
    /// A merge has had no answer for the `link_silence` time. A server that is not mcdist gives
    /// none, and its link needs `standard_link`.
    MergeUnanswered,
}

/// Why a request was refused, or a transmission or reception ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema, thiserror::Error)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Reason {
    /// The member itself ended it.
    #[error("the member ended it")]
    Released,
    /// The member left, or the call was released.
    #[error("the member has left the call")]
    Left,
    /// Signalling ended it.
    #[error("signalling ended it")]
    Ordered,
    /// A stronger request took its place.
    #[error("a stronger request took its place")]
    Preempted,
    /// No media came for the `silence` time.
    #[error("no media arrived")]
    Silence,
    /// It lasted the `max_duration` time.
    #[error("it lasted too long")]
    TooLong,
    /// Nobody received the stream for the `unwatched` time.
    #[error("nobody receives it")]
    Unwatched,
    /// The call has as many transmitters as it allows.
    #[error("the call has as many transmitters as it allows")]
    LimitReached,
    /// The handset answered a Connect with "busy".
    #[error("the handset is busy")]
    Busy,
    /// The handset refused a Connect for another reason.
    #[error("the handset declined")]
    Declined,
    /// The handset acknowledged no Connect.
    #[error("the handset did not answer")]
    Unanswered,
    /// The queue is full.
    #[error("the queue is full")]
    QueueFull,
    /// Nobody else is in the call.
    #[error("nobody else is in the call")]
    Alone,
    /// The member may only receive.
    #[error("the member may only receive")]
    ReceiveOnly,
    /// The member's `retry_after` time is still running, or its revoked transmission has yet to end.
    #[error("the member must wait before it asks again")]
    TooSoon,
    /// A member asked for it to be ended: a moderator, or the requester itself by name.
    #[error("a moderator ended it")]
    Moderated,
    /// The link to the controlling function is silent.
    #[error("the link to the controlling call is silent")]
    LinkSilent,
    /// The links formed a loop.
    #[error("the links would form a loop")]
    Loop,
    /// The call has no upstream link.
    #[error("the call has no member that is its upstream link")]
    NoUpstream,
}

/// Why a control message changed nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Discard {
    /// The datagram is not RTCP, or a length in it is wrong.
    #[error("malformed RTCP")]
    Malformed,
    /// The name or subtype is not one of this service's (TS 24.581 9.1.4).
    #[error("unknown message")]
    UnknownMessage,
    /// The machine has no procedure for it in its present state (TS 24.581 6.3.5.1).
    #[error("no procedure for the message in this state")]
    NoProcedure,
}
