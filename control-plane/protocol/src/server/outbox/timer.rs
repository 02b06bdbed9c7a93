//! The server's timers. Those that are due at the same instant run in the order that they have here.
//!
//! The silence timer is not among them: it runs in the media distributor, which reports its expiry.

use crate::server::state::PartyId;
use crate::{MemberId, StreamId};

/// Each with its number in MCPTT, and then in MCVideo.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Timer {
    /// T2 or, for an overriding talker, T12; the Duration of a grant.
    StopTalking(PartyId),
    /// T3; left open. It also ends the Revokes to a sender of stray media.
    RevokeGrace(PartyId),
    /// T4; T1.
    Inactivity,
    /// T7; T2.
    Idle,
    /// T8; T3.
    Revoke(PartyId),
    /// T9; none.
    RetryAfter(PartyId),
    /// T20; T4.
    Granted(PartyId),
    /// None; T11.
    Unwatched(StreamId),
    Reception(ReceptionTimer),
    /// Tells the members of a restored call how things stand.
    Restate,
    /// PoC's silence timer, for MSRP content.
    ContentSilence(PartyId),
    Link(LinkTimer),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum ReceptionTimer {
    /// MCVideo's T5.
    Inactivity,
    /// MCVideo's T6.
    Granted(MemberId, StreamId),
    /// Repeats an order to stop receiving.
    Revoke(MemberId, StreamId),
    /// Repeats the news of streams that a member has not acknowledged.
    News(MemberId),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum LinkTimer {
    Heartbeat(MemberId),
    Silence(MemberId),
    /// Repeats what upstream has not answered.
    Unanswered,
    /// Repeats an announcement to the links that its grant waits for.
    Announcement(StreamId),
    /// Runs from upstream's last mention of a stream.
    Lease(StreamId),
    /// Runs while a merge has had no answer.
    Probe,
    /// Runs from a merge under a standard server, whose news may cross the requests that hand over.
    HandOver,
    /// Runs while a talker goes on through a merge, in the hope that a place is being freed for it.
    Overstay(StreamId),
    /// Runs while media from upstream waits for the message that announces it.
    Unannounced,
}

impl From<ReceptionTimer> for Timer {
    fn from(timer: ReceptionTimer) -> Self {
        Self::Reception(timer)
    }
}

impl From<LinkTimer> for Timer {
    fn from(timer: LinkTimer) -> Self {
        Self::Link(timer)
    }
}
