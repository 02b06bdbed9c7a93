//! How requests rank, and the queue that they wait in.

use crate::{CallType, MemberId};

/// The kind of call that a request was made to start. It counts before any priority.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Urgency {
    #[default]
    Normal,
    ImminentPeril,
    Emergency,
}

impl From<CallType> for Urgency {
    fn from(call_type: CallType) -> Self {
        match call_type {
            CallType::Emergency => Self::Emergency,
            CallType::ImminentPeril => Self::ImminentPeril,
            CallType::Normal | CallType::Broadcast | CallType::System => Self::Normal,
        }
    }
}

impl Urgency {
    /// The type of call that it declares, if any.
    pub(crate) fn call_type(self) -> Option<CallType> {
        match self {
            Self::Normal => None,
            Self::ImminentPeril => Some(CallType::ImminentPeril),
            Self::Emergency => Some(CallType::Emergency),
        }
    }
}

/// The strength of a request, and of the transmission that it becomes. Greater wins.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Rank {
    pub urgency: Urgency,
    pub priority: u8,
}

impl Rank {
    pub(crate) fn normal(priority: u8) -> Self {
        Self { urgency: Urgency::Normal, priority }
    }

    /// The effective priority of a member that may have `highest`. A declared emergency has that.
    pub(crate) fn effective(declared: Urgency, wanted: u8, highest: u8) -> Self {
        match declared {
            Urgency::Normal => Self::normal(wanted.min(highest)),
            urgency => Self { urgency, priority: highest },
        }
    }

    /// Whether a request of this rank may take the place of `holder`. Priorities at or above
    /// `threshold` are pre-emptive, and do not pre-empt each other (TS 24.581 6.3.4.4.7).
    pub(crate) fn preempts(self, holder: Self, threshold: u8) -> bool {
        let class = |rank: Self| (rank.urgency, rank.priority >= threshold);
        class(self) > class(holder)
    }
}

/// A member's wish to transmit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Request {
    pub member: MemberId,
    pub rank: Rank,
}

/// Waiting requests, at most one for each member, by rank and then by arrival.
#[derive(Clone, Debug, Default)]
pub(crate) struct RequestQueue(Vec<Request>);

impl RequestQueue {
    /// Queues a request behind its equals. Repeating one keeps its place.
    pub(crate) fn insert(&mut self, request: Request) {
        if !self.0.contains(&request) {
            self.remove(request.member);
            let place = self.0.partition_point(|waiting| waiting.rank >= request.rank);
            self.0.insert(place, request);
        }
    }

    /// Moves a request ahead of the first of its rank that `gives_way`, if that is ahead of it.
    pub(crate) fn overtake(&mut self, member: MemberId, gives_way: impl Fn(MemberId) -> bool) {
        let Some((place, request)) = self.find(member) else { return };
        let is_passed = |other: &Request| other.rank == request.rank && gives_way(other.member);
        if let Some(first) = self.0[..place].iter().position(is_passed) {
            self.0[first..=place].rotate_right(1);
        }
    }

    pub(crate) fn remove(&mut self, member: MemberId) -> Option<Request> {
        self.find(member).map(|(place, _)| self.0.remove(place))
    }

    /// A member's request, and how many wait ahead of it.
    pub(crate) fn find(&self, member: MemberId) -> Option<(usize, Request)> {
        self.0.iter().copied().enumerate().find(|(_, request)| request.member == member)
    }

    pub(crate) fn waiting(&self) -> &[Request] {
        &self.0
    }
}
