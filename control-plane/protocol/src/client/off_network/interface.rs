//! What goes into a [`Participant`](super::Participant), and what comes out.

use std::time::Duration;

use crate::types::Retry;
use crate::wire::{QueueInfo, RejectCause};
use crate::{CallType, Ssrc};

/// What a participant knows when its call is set up. A timer of zero never runs.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Settings {
    /// Its MCPTT ID, unique in the group and at most 255 octets long.
    pub user: String,
    /// Of its messages and its media alike, unique in the group.
    pub ssrc: Ssrc,
    /// The kind of call, as it was set up.
    pub call_type: CallType,
    /// The call is between two, who grant each other an idle floor.
    pub is_private: bool,
    /// How many may wait while it talks. With zero it neither keeps a queue nor waits in one.
    pub queue_capacity: u8,
    /// The group's `priority-hierarchy`: no request has a higher priority.
    pub max_priority: u8,
    /// T201 and C201: Floor Request. After the last, it takes the floor.
    pub request: Retry,
    /// T203: this long without media, the talker is taken to be gone. Its own burst ends after
    /// seven eighths of it, so that the floor moves on before those who wait give up on it.
    pub end_of_media: Duration,
    /// T204 and C204: Floor Queue Position Request.
    pub position_request: Retry,
    /// T205 and C205: Floor Granted.
    pub grant: Retry,
    /// T206: from its first packet to the warning.
    pub warn_after: Duration,
    /// T207: from the warning to the end of the burst.
    pub stop_after_warning: Duration,
    /// T230: this long in silence, the call is over.
    pub inactivity: Duration,
    /// T233: how long a user has to take up a grant that was queued.
    pub confirm_within: Duration,
    /// The floor conflict procedure. Without it, two talkers who meet both go on.
    pub conflict: Option<ConflictSettings>,
}

impl Settings {
    /// For a normal group call with queueing, the timers of TS 24.380 11.1.2, and the floor
    /// conflict procedure.
    pub fn new(user: &str, ssrc: Ssrc) -> Self {
        let retry = |millis, sends| Retry { interval: Duration::from_millis(millis), sends };
        Self {
            user: user.to_owned(),
            ssrc,
            call_type: CallType::Normal,
            is_private: false,
            queue_capacity: 16,
            max_priority: u8::MAX,
            request: retry(40, 3),
            end_of_media: Duration::from_secs(4),
            position_request: retry(80, 3),
            grant: retry(80, 4),
            warn_after: Duration::from_secs(27),
            stop_after_warning: Duration::from_secs(3),
            inactivity: Duration::from_secs(600),
            confirm_within: Duration::from_secs(3),
            conflict: Some(ConflictSettings::default()),
        }
    }

    /// How long a Floor Granted is repeated.
    pub(super) fn granting_time(&self) -> Duration {
        self.grant.interval.saturating_mul(self.grant.sends.into())
    }

    /// Each limit of TS 24.380 11.1.2 that its timers pass, in words. It runs with them all the same.
    pub fn warnings(&self) -> Vec<&'static str> {
        let seconds = Duration::from_secs;
        let limits = [
            (self.end_of_media > seconds(6), "T203 is above its maximum of 6s"),
            (
                self.conflict.is_some_and(|it| it.window > seconds(6)),
                "T208 is above its maximum of 6s",
            ),
            (self.confirm_within > seconds(5), "T233 is above its maximum of 5s"),
            (
                !self.inactivity.is_zero() && self.inactivity <= self.end_of_media,
                "T230 should be more than T203",
            ),
            (
                self.granting_time().saturating_add(self.confirm_within) >= self.end_of_media,
                "T205 * C205 + T233 should be less than T203",
            ),
        ];
        limits.into_iter().filter(|&(is_passed, _)| is_passed).map(|(_, words)| words).collect()
    }
}

/// How two talkers who meet settle which goes on. It was proposed for TS 24.380, and probably
/// never published.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ConflictSettings {
    /// T208: the time within which a rival's packets are counted.
    pub window: Duration,
    /// C20x: one packet more than this, and the conflict is no passing one.
    pub packets: u16,
    /// The Floor Deny cause "Queue lost", for which the standard has no number.
    pub queue_lost_cause: u16,
}

impl Default for ConflictSettings {
    fn default() -> Self {
        Self { window: Duration::from_secs(4), packets: 50, queue_lost_cause: 8 }
    }
}

/// What the user does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Action {
    /// Start the call, and with it take the floor.
    Originate {
        /// Higher wins; 0 is the default.
        priority: u8,
    },
    /// Join a call that somebody else started.
    Join,
    /// Press the button: ask for the floor, or confirm a [`Notice::GrantOffered`].
    Request {
        /// Higher wins, and pre-empts; 0 is the default.
        priority: u8,
    },
    /// Let go of the button: give up the floor, or withdraw the request.
    Release,
    /// Ask for the place in the queue.
    AskPosition,
    /// Talk and ask as in this kind of call from now on.
    SetCallType(CallType),
    /// Leave the call without a word.
    Leave,
    /// Make it an emergency or an imminent peril, and get the floor as soon as that can be: a
    /// handover, ours or another's, delays the request and does not end it.
    Declare {
        /// The kind of call.
        call_type: CallType,
        /// What a new request is left with if the call becomes a normal one again.
        priority: u8,
    },
}

/// Why an [`Action`] did nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Refusal {
    /// It has started or joined the call already.
    #[error("already in the call")]
    AlreadyInCall,
    /// A request is under way, queued or granted.
    #[error("already transmitting or waiting to")]
    AlreadyRequested,
    /// It has granted the floor to another, who has not been heard yet.
    #[error("still handing the floor over")]
    HandingOver,
    /// Only its originator talks in a broadcast call, and the call stays one.
    #[error("this is a broadcast call")]
    Broadcast,
    /// There is no request or burst to end.
    #[error("neither transmitting nor waiting to")]
    NothingToRelease,
    /// Only a queued request has a position.
    #[error("not in the queue")]
    NotQueued,
}

/// What a participant asks of its owner, to be done in order.
pub type Output = crate::Output<Notice>;

/// What the user is told.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Notice {
    /// Media may be sent from now on.
    Granted,
    /// A queued request was granted. Confirm with [`Action::Request`], or lose the turn.
    GrantOffered,
    /// The request was refused. Causes are in [`cause::deny`](crate::mcptt::cause::deny).
    Denied(Option<RejectCause>),
    /// The request waits.
    Queued(QueueInfo),
    /// The queue that the request waited in is gone, and it is being made again.
    QueueLost,
    /// The request is given up: its grant was not confirmed, or nobody knows its position.
    RequestCancelled,
    /// The burst will be ended in this time.
    StopSoon(Duration),
    /// Somebody else talks as well, and is being asked for its priority.
    Conflict,
    /// The burst or the wait is over.
    Ended(Ending),
    /// Another has the floor. Its media is the only media to play.
    Talker {
        /// What its media carries.
        ssrc: Ssrc,
        /// Who it is, unless only its media was heard.
        user: Option<String>,
    },
    /// Nobody has the floor.
    Idle,
    /// Nobody has had it for so long that call control should release the call.
    Inactive,
}

/// Why a burst or a wait is over.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Ending {
    /// The user let go.
    Released,
    /// T207 ran out.
    TooLong,
    /// A stronger request took the floor.
    Preempted,
    /// A stronger talker came within reach.
    ConflictLost,
    /// It sent no media for so long that the group would take it to be gone.
    Silence,
}

/// The states of TS 24.380 7.2.3.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum State {
    /// 'Start-stop'.
    StartStop,
    /// 'O: silence'.
    Silence,
    /// 'O: has no permission'.
    NoPermission,
    /// 'O: pending request'.
    PendingRequest,
    /// 'O: queued'.
    Queued,
    /// 'O: has permission'.
    Permitted,
    /// 'O: pending granted'.
    PendingGranted,
}
