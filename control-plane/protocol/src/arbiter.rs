//! Who gets a place, who waits and who gives way. Every service decides this alike.

use crate::queue::{Rank, Request, RequestQueue};
use crate::{CallSettings, ImplicitRequest, MemberId, Reason};

/// A member that has one of the call's places to transmit.
pub(crate) trait Holder {
    fn member(&self) -> MemberId;
    fn rank(&self) -> Rank;
    /// It has been told to stop, so its place is as good as free.
    fn is_giving_way(&self) -> bool;
}

/// What a call must do next to come to rest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Move {
    /// Take this request, the first, off the queue and grant it.
    Grant(Request),
    /// Tell this holder to stop.
    Revoke(MemberId, Reason),
    /// Take this member off the queue and reject it. It cannot queue, and waited only for a place
    /// that was being freed for it, which a stronger request has now taken.
    Reject(MemberId),
    /// Take this member off the queue, which has no more room for it, and tell it so. A stronger
    /// request took the place that it waited for, or the limit was lowered.
    Cancel(MemberId),
}

/// How a member learns of its grant.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Delivery {
    /// In a message that answers its request. If that is lost, it asks again.
    Reply,
    /// In a message that it is not asking for, so a timer repeats it.
    Repeated,
    /// In the SDP answer.
    InAnswer,
}

impl Delivery {
    /// `None` if the INVITE is no request.
    pub(crate) fn of(implicit: ImplicitRequest) -> Option<Self> {
        match implicit {
            ImplicitRequest::None => None,
            ImplicitRequest::AnswerByMessage => Some(Self::Reply),
            ImplicitRequest::GrantInAnswer => Some(Self::InAnswer),
        }
    }
}

/// A look at a call's places and queue. It decides, and leaves the doing to the service's machine.
pub(crate) struct Arbiter<'a, H> {
    /// Oldest first.
    pub holders: &'a [H],
    pub queue: &'a RequestQueue,
    pub settings: &'a CallSettings,
}

impl<H: Holder> Arbiter<'_, H> {
    pub(crate) fn has_free_place(&self) -> bool {
        self.holders.len() < self.places()
    }

    /// Whether a request that finds no free place may join the queue.
    pub(crate) fn check_it_may_wait(
        &self,
        request: Request,
        may_queue: bool,
    ) -> Result<(), Reason> {
        let others = || self.queue.waiting().iter().filter(|other| other.member != request.member);
        let ahead = others().filter(|other| other.rank >= request.rank).count();
        let staying = self.staying().filter(|holder| !self.preempts(request.rank, holder));
        let limit = usize::from(self.settings.limits.queue);
        let room = limit + self.places().saturating_sub(self.staying().count());
        if staying.count() + ahead < self.places() {
            // Enough holders are giving way, or can be made to, for it and all those ahead of it.
            Ok(())
        } else if !may_queue || limit == 0 {
            Err(Reason::LimitReached)
        } else if self.queue.find(request.member).is_none() && others().count() >= room {
            Err(Reason::QueueFull)
        } else {
            Ok(())
        }
    }

    /// Ask after any change, and again after each move, until there is none.
    pub(crate) fn next_move(&self, may_queue: impl Fn(MemberId) -> bool) -> Option<Move> {
        let waiting = self.queue.waiting();
        if let Some(&first) = waiting.first().filter(|_| self.has_free_place()) {
            return Some(Move::Grant(first));
        }
        // Among equals, the newest gives way.
        let weakest = self.staying().rev().min_by_key(|holder| holder.rank());
        let Some(places_coming) = self.places().checked_sub(self.staying().count()) else {
            return Some(Move::Revoke(weakest?.member(), Reason::LimitReached));
        };
        let unplaced = waiting.get(places_coming..)?;
        if let (Some(first), Some(weakest)) = (unplaced.first(), weakest)
            && self.preempts(first.rank, weakest)
        {
            return Some(Move::Revoke(weakest.member(), Reason::Preempted));
        }
        let members = || unplaced.iter().map(|request| request.member);
        let cannot_queue = members().find(|&member| !may_queue(member)).map(Move::Reject);
        cannot_queue.or_else(|| members().nth(self.settings.limits.queue.into()).map(Move::Cancel))
    }

    fn preempts(&self, rank: Rank, holder: &H) -> bool {
        rank.preempts(holder.rank(), self.settings.preempt_threshold())
    }

    fn staying(&self) -> impl DoubleEndedIterator<Item = &H> {
        self.holders.iter().filter(|holder| !holder.is_giving_way())
    }

    fn places(&self) -> usize {
        self.settings.max_transmitters.get().into()
    }
}
