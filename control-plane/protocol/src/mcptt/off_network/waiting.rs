//! The arbitrator's queue, which travels with the floor.

use std::collections::BTreeMap;

use super::Heard;
use crate::mcptt::QueuedUser;
use crate::queue::{Rank, Request, RequestQueue};
use crate::wire::QueueInfo;
use crate::{CallType, MemberId, Ssrc};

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
    queue: RequestQueue,
    users: BTreeMap<MemberId, String>,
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
        let member = MemberId(claim.ssrc.0);
        self.queue.insert(Request { member, rank: claim.rank });
        self.users.insert(member, claim.user);
    }

    pub(super) fn remove(&mut self, ssrc: Ssrc) -> Option<Claim> {
        let Request { member, rank } = self.queue.remove(MemberId(ssrc.0))?;
        Some(Claim { ssrc, user: self.users.remove(&member)?, rank })
    }

    pub(super) fn pop(&mut self) -> Option<Claim> {
        self.remove(Ssrc(self.queue.waiting().first()?.member.0))
    }

    pub(super) fn len(&self) -> usize {
        self.users.len()
    }

    pub(super) fn find(&self, ssrc: Ssrc) -> Option<QueuedUser> {
        self.queue.find(MemberId(ssrc.0)).map(|found| self.entry(found))
    }

    pub(super) fn list(&self) -> Vec<QueuedUser> {
        self.queue.waiting().iter().copied().enumerate().map(|found| self.entry(found)).collect()
    }

    fn entry(&self, (ahead, request): (usize, Request)) -> QueuedUser {
        QueuedUser {
            ssrc: Ssrc(request.member.0),
            user: self.users[&request.member].clone(),
            info: QueueInfo::behind(ahead, request.rank.priority),
        }
    }
}
