//! Every way in which the floor server behaves differently for one service.

use std::time::Duration;

use super::LinkCodec;
use crate::Reason;

#[derive(Debug)]
pub(crate) struct Rules {
    /// How long a transmitter may send no media, unless the call's settings say.
    pub silence: Duration,
    /// Likewise how long it may transmit. Zero is without limit.
    pub max_duration: Duration,
    /// Likewise how long it must then wait to ask again.
    pub retry_after: Duration,
    /// The priority of a request that names none.
    pub default_priority: u8,
    /// `max_duration` is counted from the grant, and not from the first media.
    pub time_runs_from_grant: bool,
    /// A transmitter that is cut off for its silence is told so.
    pub tells_of_silence: bool,
    /// Whether a transmitter that is revoked for this reason is still forwarded during the grace.
    pub has_grace: fn(Reason) -> bool,
    /// `retry_after` is only for one that had to be cut off, and not for one that obeyed its Revoke.
    pub forgives_release: bool,
    /// A handset that cannot queue still waits for a place that is being freed for it.
    pub preempts_without_queueing: bool,
    /// The initiator's INVITE is a request without saying so.
    pub initiator_asks_by_inviting: bool,
    /// An INVITE that joins a call under way can be a request, even with no emergency.
    pub late_invite_is_request: bool,
    /// A handset that is left alone in the call loses the floor.
    pub revokes_last_member: bool,
    /// Media from one that has never transmitted is revoked on an idle floor too.
    pub revokes_stray_media_when_idle: bool,
    /// Stray media is reported even of a member that has been reported as unresponsive.
    pub reports_stray_media_of_unresponsive: bool,
    /// Members ask for streams, or are given them within limits. Otherwise everybody hears everything.
    pub has_reception_control: bool,
    /// A refusal or an Idle ends the wait of a queued handset. Otherwise it heeds neither.
    pub waiter_heeds_refusal: bool,
    /// A transmitter can be sent back into the queue.
    pub can_requeue: bool,
    /// Its handsets' messages have a place for Track Info.
    pub has_track_info: bool,
    /// A transmission may be of MSRP messages, which do not cross links.
    pub has_messages: bool,
    pub links: &'static dyn LinkCodec,
}
