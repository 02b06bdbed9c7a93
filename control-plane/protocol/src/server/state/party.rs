//! Whoever can transmit or wait.

use crate::types::Urgency;
use crate::{MemberId, MemberProfile};

/// A member of this call, or of one that is linked to it. The floor treats them alike.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum PartyId {
    Local(MemberId),
    /// Behind a downstream link, or any other member that sends Track Info. It is kept for as long
    /// as it transmits or waits here.
    Below {
        number: u32,
        link: MemberId,
    },
    /// The sender of a stream that comes from upstream. It asks for nothing, and is sent nothing.
    Above {
        number: u32,
        link: MemberId,
    },
}

impl PartyId {
    /// The member that the node knows it by: itself, or the link that it is behind.
    pub(crate) fn member(self) -> MemberId {
        match self {
            Self::Local(member) => member,
            Self::Below { link, .. } | Self::Above { link, .. } => link,
        }
    }

    pub(crate) fn is_local(self) -> bool {
        matches!(self, Self::Local(_))
    }

    pub(crate) fn is_above(self) -> bool {
        matches!(self, Self::Above { .. })
    }
}

impl From<MemberId> for PartyId {
    fn from(member: MemberId) -> Self {
        Self::Local(member)
    }
}

#[derive(Debug)]
pub(crate) struct Party {
    pub profile: MemberProfile,
    /// The emergency or imminent peril that it declared, until it gets to transmit. A client repeats
    /// an implicit request as an explicit one, which would otherwise lose its rank.
    pub declared: Urgency,
    /// Its retry-after timer is running.
    pub must_wait: bool,
}

impl Party {
    pub(super) fn new(profile: MemberProfile) -> Self {
        Self { profile, declared: Urgency::Normal, must_wait: false }
    }
}
