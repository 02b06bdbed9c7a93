//! What a handover says. It passes between releases, so like a record it can only gain optional fields.

use std::sync::Arc;

use mcdist_protocol::CallSettings;
use serde::{Deserialize, Serialize};

use crate::engine::journal::{Aspect, Stamp};
use crate::model::{ClientBehind, Id};

#[derive(Serialize, Deserialize)]
pub(super) struct Handover {
    /// Tells a repeat from another handover that says the same.
    pub id: u64,
    /// It is about the call or session as it was stored, and not about one that both nodes made.
    pub was_stored: bool,
    pub changes: Vec<Change>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Change {
    pub item: Item,
    pub cause: Cause,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Cause {
    /// The node confirmed it then.
    Promised(Stamp),
    /// It takes back a request that the node refused, and whose write may have got through.
    Refused,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Item {
    Left {
        member: Id,
        /// In the node's SDP, if it had the member stored. A later one of that name has another.
        session_id: Option<u64>,
        is_deleted: bool,
    },
    /// It has been deleted. A call goes on if somebody has joined it elsewhere.
    Deleted,
    Settings(Box<CallSettings>),
    /// It was set up on both nodes, so signalling cannot know which members to send where.
    Twin,
    Joined {
        member: Id,
        record: Arc<str>,
    },
    Transmits {
        member: Id,
        priority: u8,
    },
    TransmitsBehind {
        link: Id,
        client: ClientBehind,
    },
    Stopped {
        member: Id,
    },
    StoppedReceiving {
        member: Id,
        transmitter: Id,
    },
    Merged(bool),
}

impl Item {
    pub(super) fn aspect(&self) -> Aspect {
        match self {
            Self::Left { member, .. } | Self::Joined { member, .. } => {
                Aspect::Member(member.clone())
            }
            Self::Deleted => Aspect::End,
            Self::Settings(_) | Self::Twin => Aspect::Terms,
            Self::Transmits { member, .. }
            | Self::TransmitsBehind { link: member, .. }
            | Self::Stopped { member } => Aspect::Transmission(member.clone()),
            Self::StoppedReceiving { member, transmitter } => {
                Aspect::Reception { member: member.clone(), transmitter: transmitter.clone() }
            }
            Self::Merged(_) => Aspect::Role,
        }
    }

    pub(super) fn takes_away(&self) -> bool {
        matches!(
            self,
            Self::Left { .. }
                | Self::Deleted
                | Self::Stopped { .. }
                | Self::StoppedReceiving { .. }
                | Self::Merged(false)
        )
    }
}
