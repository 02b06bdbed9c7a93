//! The arbitrator's queue, which travels with the floor.

use std::collections::BTreeMap;

use super::Heard;
use crate::codec::mcptt::QueuedUser;
use crate::types::{Rank, Request, RequestQueue};
use crate::wire::QueueInfo;
use crate::{CallType, Ssrc};

/// Somebody's request for the floor.
#[derive(Clone, Debug)]
pub(super) struct Claim {
    pub ssrc: Ssrc,
    pub user: String,
    pub rank: Rank,
}

impl Heard {
    /// What a Floor Request asks for. Without a User ID it could not be answered.
    pub(super) fn claim(&self) -> Option<Claim> {
        let is_shown = |&kind: &CallType| self.fields.indicator.is_some_and(|it| it.shows(kind));
        let call_type = [CallType::Emergency, CallType::ImminentPeril].into_iter().find(is_shown);
        let rank = Rank {
            urgency: call_type.unwrap_or_default().into(),
            ..Rank::normal(self.fields.priority.unwrap_or(0))
        };
        Some(Claim { ssrc: self.sender, user: self.fields.user.clone()?, rank })
    }
}

/// With nobody to number the members, each goes by its SSRC.
#[derive(Clone, Debug, Default)]
pub(super) struct Waiting {
    queue: RequestQueue<Ssrc>,
    users: BTreeMap<Ssrc, String>,
}

impl Waiting {
    /// The queue that came with a grant. Its list tells priorities, but not kinds of call.
    pub(super) fn adopt(list: Vec<QueuedUser>, own: Ssrc) -> Self {
        let mut waiting = Self::default();
        for QueuedUser { ssrc, user, info } in list.into_iter().filter(|it| it.ssrc != own) {
            waiting.insert(Claim { ssrc, user, rank: Rank::normal(info.priority) });
        }
        waiting
    }

    pub(super) fn insert(&mut self, claim: Claim) {
        self.queue.insert(Request { party: claim.ssrc, rank: claim.rank });
        self.users.insert(claim.ssrc, claim.user);
    }

    pub(super) fn remove(&mut self, ssrc: Ssrc) -> Option<Claim> {
        let rank = self.queue.remove(ssrc)?.rank;
        Some(Claim { ssrc, user: self.users.remove(&ssrc)?, rank })
    }

    pub(super) fn pop(&mut self) -> Option<Claim> {
        self.remove(self.queue.waiting().first()?.party)
    }

    /// Of the request that is next.
    pub(super) fn strongest(&self) -> Option<Rank> {
        self.queue.waiting().first().map(|request| request.rank)
    }

    pub(super) fn len(&self) -> usize {
        self.users.len()
    }

    pub(super) fn find(&self, ssrc: Ssrc) -> Option<QueuedUser> {
        self.queue.find(ssrc).map(|found| self.entry(found))
    }

    pub(super) fn list(&self) -> Vec<QueuedUser> {
        self.queue.waiting().iter().copied().enumerate().map(|found| self.entry(found)).collect()
    }

    fn entry(&self, (ahead, request): (usize, Request<Ssrc>)) -> QueuedUser {
        QueuedUser {
            ssrc: request.party,
            user: self.users[&request.party].clone(),
            info: QueueInfo::behind(ahead, request.rank.priority),
        }
    }
}
