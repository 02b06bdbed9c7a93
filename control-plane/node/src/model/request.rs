//! All that can be asked of the engine, and all that it can reply.

use std::sync::Arc;
use std::time::Duration;

use dist_core::Capture;
use mcdist_protocol::{CallSettings, Role};
use serde::{Deserialize, Serialize};

use super::{
    CallPage, CallView, Error, Id, Load, MemberRequest, MemberView, NodeState, SessionRequest,
    SessionView, Subject,
};

pub(crate) enum Request {
    Call(Id, CallAction),
    Member {
        call: Id,
        member: Id,
        action: MemberAction,
    },
    Session(Id, SessionAction),
    Node(NodeAction),
    /// What another node promised about a call or session of ours: see [`Write::HandOver`](super::Write).
    TakeIn(Subject, Handed),
}

pub(crate) struct Handed {
    pub text: Arc<str>,
    /// This node adopted the call or session straight from the run that wrote the text.
    pub is_from_predecessor: bool,
}

pub(crate) enum CallAction {
    Put(Box<CallSettings>),
    Get,
    GetRole,
    Release,
    Delete,
    Merge,
    Split,
    Place { shard: usize },
    StartCapture { member: Option<Id>, capture: Arc<Capture>, duration: Duration },
    DeleteCapture,
}

pub(crate) enum MemberAction {
    Put(Box<MemberRequest>),
    Get,
    Release,
    Delete,
    StartTransmission {
        priority: u8,
    },
    /// For a client behind this standard link.
    StartBehind(Box<ClientBehind>),
    EndTransmission,
    EndReception {
        transmitter: Id,
    },
}

/// A request to transmit that a non-controlling function has made by signalling.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct ClientBehind {
    /// Those of its Track Info.
    pub references: Vec<u32>,
    pub priority: u8,
    pub upgrade: bool,
}

pub(crate) enum SessionAction {
    Put(Box<SessionRequest>),
    Get,
    Delete,
}

pub(crate) enum NodeAction {
    GetStatus,
    SetDraining(bool),
    ListCalls {
        after: Option<Id>,
        limit: usize,
        transmitting: bool,
    },
    /// A capture outlives its call, so it is the node that has it.
    GetCapture(Id),
}

impl Request {
    /// The call or session whose effects the reply waits for.
    pub(crate) fn subject(&self) -> Option<Subject> {
        match self {
            Self::Call(call, _) | Self::Member { call, .. } => Some(Subject::Call(call.clone())),
            Self::Session(session, _) => Some(Subject::Session(session.clone())),
            Self::TakeIn(subject, _) => Some(subject.clone()),
            Self::Node(_) => None,
        }
    }

    /// Whether it may change what is stored, so that its reply waits for the store too.
    pub(crate) fn is_stored(&self) -> bool {
        match self {
            Self::Call(_, action) => !matches!(
                action,
                CallAction::Get
                    | CallAction::GetRole
                    | CallAction::StartCapture { .. }
                    | CallAction::DeleteCapture
            ),
            Self::Member { action, .. } => !matches!(action, MemberAction::Get),
            Self::Session(_, action) => !matches!(action, SessionAction::Get),
            Self::TakeIn(..) => true,
            Self::Node(_) => false,
        }
    }
}

/// What a request did, or found. `created` says that there was no such thing before it.
pub(crate) enum Reply {
    Done,
    Call {
        view: Box<CallView>,
        created: bool,
    },
    Member {
        view: Box<MemberView>,
        created: bool,
    },
    Session {
        view: Box<SessionView>,
        created: bool,
    },
    Page(CallPage),
    Role(Role),
    CaptureStarted {
        created: bool,
    },
    Capture(Arc<Capture>),
    Status(NodeStatus),
    /// The change is in force, and will be stored when the store is back.
    Unstored(Box<Reply>),
}

pub(crate) struct NodeStatus {
    pub state: NodeState,
    pub max_load: Load,
    /// What a change would be refused with, while the store does not work.
    pub store_fault: Option<Error>,
}
