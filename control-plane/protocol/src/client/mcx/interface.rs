//! What goes into a [`Client`](super::Client), and what comes out.

use std::num::NonZeroU8;
use std::time::Duration;

use crate::codec::mcpc;
use crate::codec::mcptt::Location;
use crate::types::{Retry, StreamName};
use crate::wire::{QueueInfo, RejectCause};
use crate::{CallType, Dialect, Reception, Service, Ssrc, Ssrcs};

/// What a client knows when its call is set up.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ClientSettings {
    /// MCVideo or MCPTT.
    pub service: Service,
    /// For the header of its messages: the server's `mc_transmission_ssrc`, or else its own SSRC.
    pub header_ssrc: Ssrc,
    /// What it transmits with, unless a grant names others.
    pub ssrcs: Ssrcs,
    /// The kind of call, as it was set up.
    pub call_type: CallType,
    /// How to write messages.
    pub dialect: Dialect,
    /// MCVideo: its user's URI, by which an End Request says whose transmission it ends (9.2.20).
    pub user: Option<String>,
    /// MCVideo: how many streams it may receive at once. If it knows, a stronger stream takes the
    /// place of its weakest reception (4.1.1.2).
    pub max_streams: Option<NonZeroU8>,
    /// MCVideo: weigh a stream only at an [`Action::RankStreams`]. Otherwise its notification ranks
    /// it, which tells the kind of call and not who declared that.
    pub ranks_by_signalling: bool,
    /// The role in which its user asks to transmit.
    pub functional_alias: Option<String>,
    /// MCPTT: where its user is, for the others to be told.
    pub location: Option<Location>,
    /// MCPTT: it serves a pre-established session, and answers each Connect with this
    /// [`reason_code`](mcpc::reason_code).
    pub pre_established: Option<u16>,
    /// MCPTT's T103: how long a talker's media may pause until its reception is over. Zero is for
    /// an owner that does not call [`handle_media`](super::Client::handle_media).
    pub end_of_media: Duration,
    /// Ask the server to acknowledge each request.
    pub request_acks: bool,
    /// How long the user has to confirm a grant that was queued (TS 24.581 6.2.4.9.9). With `None`
    /// it takes effect at once.
    pub confirm_within: Option<Duration>,
    /// How often to ask for the position while queued, which also finds a grant or a cancellation
    /// that was lost. Zero is never.
    pub queue_refresh: Duration,
    /// T100 and C100: Transmission Request. In MCPTT T101 and C101, and for its other requests.
    pub request: Retry,
    /// T101 and C101: Transmission End Request. In MCPTT T100 and C100: Floor Release.
    pub end_request: Retry,
    /// T102 and C102: Queue Position Request. In MCPTT T104 and C104.
    pub position_request: Retry,
    /// T103 and C103: Receive Media Request.
    pub reception_request: Retry,
    /// T104 and C104: Media Reception End Request.
    pub reception_end_request: Retry,
}

impl ClientSettings {
    /// For a normal MCVideo call, with every request sent up to three times a second apart.
    pub fn new(header_ssrc: Ssrc, ssrcs: Ssrcs) -> Self {
        let retry = Retry { interval: Duration::from_secs(1), sends: 3 };
        Self {
            service: Service::McVideo,
            header_ssrc,
            ssrcs,
            call_type: CallType::Normal,
            dialect: Dialect::default(),
            user: None,
            max_streams: None,
            ranks_by_signalling: false,
            functional_alias: None,
            location: None,
            pre_established: None,
            end_of_media: Duration::from_secs(4),
            request_acks: false,
            confirm_within: None,
            queue_refresh: Duration::from_secs(10),
            request: retry,
            end_request: retry,
            position_request: retry,
            reception_request: retry,
            reception_end_request: retry,
        }
    }

    /// Sets T100 to T104 and their counters alike.
    pub fn set_retries(&mut self, retry: Retry) {
        self.request = retry;
        self.end_request = retry;
        self.position_request = retry;
        self.reception_request = retry;
        self.reception_end_request = retry;
    }
}

/// What the user does.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Action {
    /// Ask to transmit, or confirm a [`Notice::GrantOffered`].
    Request {
        /// Higher wins; 0 is the default.
        priority: u8,
    },
    /// End the transmission, or withdraw the request.
    Release,
    /// Ask for the place in the queue.
    AskPosition,
    /// Ask to receive a stream.
    Accept {
        /// Any part of its name will do, and none if it is the only one.
        stream: StreamName,
        /// Reception priority; 0 is the default.
        priority: u8,
    },
    /// Stop receiving a stream, or withdraw the request for it.
    EndReception(StreamName),
    /// MCPTT: have the server stop or resume sending media to us.
    Listen(bool),
    /// MCPTT, for a moderator: cancel the queued requests of these users, or all if none is named.
    CancelQueued(Vec<String>),
    /// MCPTT, for a moderator: have the floor taken from this user.
    Revoke(String),
    /// MCVideo: the [`strength`](crate::TransmitterStatus::strength) of streams, as signalling
    /// knows it. See [`Client::awaits_ranks`](super::Client::awaits_ranks).
    RankStreams(Vec<(StreamName, u32)>),
    /// MCPTT: answer each Connect of a pre-established session with this
    /// [`reason_code`](mcpc::reason_code) from now on.
    AnswerCalls(u16),
}

/// A request that the server is to answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Question {
    /// To transmit.
    Request,
    /// To end a transmission or a wait.
    Release,
    /// For the place in the queue.
    Position,
    /// To receive a stream.
    Receive,
    /// To stop receiving.
    EndReception,
    /// To cancel queued requests.
    CancelQueued,
}

/// Why an [`Action`] did nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Refusal {
    /// A request is under way, queued or granted.
    #[error("already transmitting or waiting to")]
    AlreadyRequested,
    /// There is no request or transmission to end.
    #[error("neither transmitting nor waiting to")]
    NothingToRelease,
    /// Only a queued request has a position.
    #[error("not in the queue")]
    NotQueued,
    /// The name fits no stream, or more than one.
    #[error("no such stream")]
    NoSuchStream,
    /// The stream is received or asked for.
    #[error("already receiving that stream")]
    AlreadyAccepted,
    /// The stream is neither received nor asked for.
    #[error("not receiving that stream")]
    NotReceiving,
    /// The call is being released.
    #[error("the call is over")]
    Released,
    /// The call's service has no message for it.
    #[error("this kind of call has no such thing")]
    OtherService,
    /// The pre-established session is not in use.
    #[error("the session is in no call")]
    NoCall,
    /// The names do not fit in the 255 octets of a field.
    #[error("that does not fit in a message")]
    TooLong,
}

/// What a client asks of its owner, to be done in order.
pub type Output = crate::Output<Notice>;

/// What the user is told. A repeated message brings no second notice.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Notice {
    /// Media may be sent from now on.
    Granted(Grant),
    /// A queued request was granted. Confirm with [`Action::Request`], or the grant is given back.
    GrantOffered(Grant),
    /// The request was refused. Causes are in [`rejected`](crate::mcvideo::cause::rejected) or
    /// [`deny`](crate::mcptt::cause::deny).
    Rejected(Option<RejectCause>),
    /// The request waits: it has entered the queue or moved in it, or the user asked.
    Queued(QueueInfo),
    /// The request is no longer in the queue, or its grant was not confirmed in time.
    RequestCancelled,
    /// Media must stop. Causes are in [`revoked`](crate::mcvideo::cause::revoked) or
    /// [`revoke`](crate::mcptt::cause::revoke).
    Revoked(Option<RejectCause>),
    /// The transmission or the wait is over, whoever ended it.
    Released,
    /// Somebody receives our transmission: this user, if the server says who.
    Watched(Option<String>),
    /// Nobody transmits.
    Idle,
    /// Another member transmits.
    StreamStarted {
        /// Who, and with which SSRCs.
        stream: StreamName,
        /// The role in which it transmits.
        functional_alias: Option<String>,
        /// Whether it takes an [`Action::Accept`] to receive it.
        mode: Reception,
    },
    /// That member has stopped, which ends any reception of its stream.
    StreamEnded(StreamName),
    /// The stream's media is on its way to us.
    ReceptionStarted(StreamName),
    /// The server will not send it. Causes are in
    /// [`cause::reception`](crate::mcvideo::cause::reception).
    ReceptionRefused(StreamName, Option<RejectCause>),
    /// We no longer receive a stream that goes on. It can be accepted again.
    ReceptionEnded(StreamName),
    /// The server never answered this request.
    NoAnswer(Question),
    /// The kind of call has changed, or an End Response says that it is a broadcast.
    CallType(CallType),
    /// The one transmission of a broadcast call is over for us, and signalling is to release the
    /// call (TS 24.581 6.2.4.6.4, 6.2.5.8.1).
    BroadcastOver,
    /// What came of [`Action::CancelQueued`]: one of
    /// [`cancellation`](crate::mcptt::cause::cancellation).
    QueueCancelled(u16),
    /// The pre-established session is now in use for this call.
    Connected(Box<mcpc::Fields>),
    /// That call is over, and with it any transmission and reception.
    Disconnected,
    /// This stream is on offer, but we receive all that we may and none of those is weaker. The
    /// user can end one and accept it.
    StreamLimit(StreamName),
    /// We receive all that we may, and end one reception for a stronger stream.
    GivingWay {
        /// The stream that goes.
        lost: StreamName,
        /// The one that is asked for in its place.
        winner: StreamName,
    },
}

/// The terms of a permission to transmit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Grant {
    /// What the media is to carry.
    pub ssrcs: Ssrcs,
    /// The granted priority. An SDP answer does not tell it.
    pub priority: Option<u8>,
    /// How long it lasts, if there is a limit.
    pub duration: Option<Duration>,
}

/// The states of TS 24.581 6.2.4, which are those of TS 24.380 6.2.4.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum TransmissionState {
    /// 'U: has no permission to transmit'.
    NoPermission,
    /// 'U: pending request to transmit'.
    PendingRequest,
    /// 'U: queued transmission'.
    Queued,
    /// Still 'U: queued transmission': granted, until the user confirms.
    Offered(Grant),
    /// 'U: has permission to transmit'.
    Permitted(Grant),
    /// 'U: pending end of transmission'.
    PendingEnd,
    /// 'Call releasing'.
    Releasing,
}

/// The states of TS 24.581 6.2.5, for one stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ReceptionState {
    /// Announced, and there for the asking.
    Available,
    /// 'U: pending request to receive'.
    PendingRequest,
    /// 'U: has permission to receive'.
    Receiving,
    /// 'U: pending reception release'.
    PendingEnd,
}
