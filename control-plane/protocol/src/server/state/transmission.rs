//! One party's permission to transmit.

use std::time::{Duration, Instant};

use super::{Edges, PartyId};
use crate::codec::mcptt::Location;
use crate::types::{Rank, StreamName};
use crate::wire::Quote;
use crate::{MemberId, Reason, Reception, Ssrcs, StreamId};

#[derive(Debug)]
pub(crate) struct Transmission {
    pub stream: StreamId,
    pub sender: PartyId,
    pub rank: Rank,
    /// Dual floor: it talks over the others, and takes none of their places (TS 24.380 6.3.6).
    pub overrides: bool,
    pub ssrcs: Ssrcs,
    /// As the other members know it.
    pub name: StreamName,
    pub introduction: Introduction,
    pub mode: Reception,
    pub neighbours: Neighbours,
    /// How long it may last, if that is counted from its first media.
    pub allowance: Option<Duration>,
    /// When its time runs out, once that has begun.
    pub ends_at: Option<Instant>,
    /// Set while it is pending revoke (6.3.4.5). Its media is still forwarded.
    pub revoking: Option<Reason>,
    pub edges: Edges,
    /// The message in which upstream granted or announced it, if that is to be passed on.
    pub granted_in: Option<Quote>,
    /// Likewise upstream's order to stop.
    pub revoked_in: Option<Quote>,
}

/// What a requester says of itself, for the others to be told once it transmits.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Introduction {
    pub functional_alias: Option<String>,
    pub location: Option<Location>,
}

/// How a stream reaches the others who are behind the member that it comes by.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Neighbours {
    /// There are none, or a node of ours tells us of them.
    Known,
    /// The member sees to that, and tells us nothing.
    ServedThere,
    /// It is sent back to the member.
    ServedFromHere,
}

impl Transmission {
    pub(crate) fn set_ssrcs(&mut self, ssrcs: Ssrcs) {
        self.ssrcs = ssrcs;
        self.name.audio_ssrc = Some(ssrcs.audio);
        self.name.video_ssrc = Some(ssrcs.video);
    }

    /// Whether a member or a link may be sent it.
    pub(crate) fn is_for(&self, member: MemberId) -> bool {
        self.sender.member() != member || self.neighbours == Neighbours::ServedFromHere
    }

    /// It is from here or from below, and a standard server has granted it.
    pub(crate) fn is_granted_by_server(&self) -> bool {
        self.granted_in.is_some() && !self.sender.is_above()
    }

    /// It has neither been told to stop nor said that it has.
    pub(crate) fn is_permitted(&self) -> bool {
        self.revoking.is_none() && self.edges.ending().is_none()
    }

    /// What is left of its time, if that is limited.
    pub(crate) fn seconds_left(&self, now: Instant) -> Option<u16> {
        let left = self.ends_at.map(|end| end.saturating_duration_since(now));
        left.or(self.allowance).map(whole_seconds)
    }
}

/// As a message tells a time: rounded up, in sixteen bits.
pub(crate) fn whole_seconds(time: Duration) -> u16 {
    time.as_millis().div_ceil(1000).try_into().unwrap_or(u16::MAX)
}
