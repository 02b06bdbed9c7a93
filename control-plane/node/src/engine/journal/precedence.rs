//! Which changes do not wait for the store, and which of those that wait they make pointless.

use mcdist_protocol::CallType;

use crate::engine::calls::Calls;
use crate::engine::requests::Submission;
use crate::model::{CallAction, Id, MemberAction, Request, SessionAction, Subject};

/// What about a call or session a change decides.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Aspect {
    /// A call's settings, or a session's terms.
    Terms,
    /// Either step of its release.
    End,
    Shard,
    /// Merging and splitting.
    Role,
    Member(Id),
    Transmission(Id),
    Reception {
        member: Id,
        transmitter: Id,
    },
}

impl Aspect {
    /// `None` for what another node has handed over, and for what changes nothing that is stored.
    pub(super) fn of(request: &Request) -> Option<Self> {
        match request {
            Request::Call(_, action) => match action {
                CallAction::Put(_) => Some(Self::Terms),
                CallAction::Release | CallAction::Delete => Some(Self::End),
                CallAction::Merge | CallAction::Split => Some(Self::Role),
                CallAction::Place { .. } => Some(Self::Shard),
                CallAction::Get
                | CallAction::GetRole
                | CallAction::StartCapture { .. }
                | CallAction::DeleteCapture => None,
            },
            Request::Member { member, action, .. } => match action {
                MemberAction::Put(_) | MemberAction::Release | MemberAction::Delete => {
                    Some(Self::Member(member.clone()))
                }
                MemberAction::StartTransmission { .. }
                | MemberAction::StartBehind(_)
                | MemberAction::EndTransmission => Some(Self::Transmission(member.clone())),
                MemberAction::EndReception { transmitter } => Some(Self::Reception {
                    member: member.clone(),
                    transmitter: transmitter.clone(),
                }),
                MemberAction::Get => None,
            },
            Request::Session(_, action) => match action {
                SessionAction::Put(_) => Some(Self::Terms),
                SessionAction::Delete => Some(Self::End),
                SessionAction::Get => None,
            },
            Request::Node(_) | Request::TakeIn(..) => None,
        }
    }

    pub(crate) fn member(&self) -> Option<&Id> {
        match self {
            Self::Member(member) | Self::Transmission(member) | Self::Reception { member, .. } => {
                Some(member)
            }
            Self::Terms | Self::End | Self::Shard | Self::Role => None,
        }
    }

    /// Whether an `earlier` change to the same call or session would undo this one, if it came after.
    pub(super) fn overtakes(&self, earlier: &Request) -> bool {
        *self == Self::End || Some(self) == Self::of(earlier).as_ref()
    }
}

/// Whether a change serves an emergency or an imminent peril, only takes away, or is about nothing
/// that the node has. The last is refused, and for that reason whatever the store does.
pub(super) fn is_immediate(change: &Submission, subject: &Subject, calls: &Calls) -> bool {
    let is_missing = !calls.has(subject);
    let is_urgent = |call: &Id| calls.get(call).is_ok_and(|call| call.machines().is_urgent());
    if is_missing && change.must_be_here {
        return true;
    }
    match &change.request {
        Request::Call(_, CallAction::Put(settings)) => {
            settings.call_type.is_more_urgent_than(CallType::Normal)
        }
        Request::Call(call, CallAction::Merge | CallAction::Place { .. })
        | Request::Member {
            call,
            action:
                MemberAction::Put(_)
                | MemberAction::StartTransmission { .. }
                | MemberAction::StartBehind(_),
            ..
        } => is_missing || is_urgent(call),
        Request::Session(session, SessionAction::Put(_)) => {
            calls.sessions.occupant(session).is_some_and(|occupant| is_urgent(&occupant.call))
        }
        // Signalling may know that upstream is lost before the link's timer does, and until the split
        // nobody here can transmit, or declare an emergency.
        Request::Call(_, CallAction::Split | CallAction::Release | CallAction::Delete)
        | Request::Member {
            action:
                MemberAction::Release
                | MemberAction::Delete
                | MemberAction::EndTransmission
                | MemberAction::EndReception { .. },
            ..
        }
        | Request::Session(_, SessionAction::Delete)
        | Request::TakeIn(..) => true,
        // These change nothing that is stored.
        Request::Call(
            _,
            CallAction::Get
            | CallAction::GetRole
            | CallAction::StartCapture { .. }
            | CallAction::DeleteCapture,
        )
        | Request::Member { action: MemberAction::Get, .. }
        | Request::Session(_, SessionAction::Get)
        | Request::Node(_) => true,
    }
}
