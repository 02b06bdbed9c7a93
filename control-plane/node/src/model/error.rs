//! Why the node refuses a request.

use std::time::Duration;

use mcdist_protocol::sdp::SdpError;

use super::{Id, Subject};
use crate::escape::escape;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ErrorKind {
    /// A value can never be right.
    Invalid,
    /// The request does not fit the call as it is now.
    Conflict,
    NotFound,
    /// In a cluster, another node may have the call.
    Elsewhere,
    /// The request is good, and this node cannot take it now.
    Unavailable,
}

/// Why a node that a call or session belongs to does not have it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Absence {
    /// It is being restored.
    Arriving,
    /// It has been deleted, and the store may still have it.
    Deleted,
}

/// Why a request was refused. It changed nothing.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{detail}")]
pub(crate) struct Error {
    pub kind: ErrorKind,
    pub detail: String,
    /// The field at fault, such as `timers.inactivity`.
    pub field: Option<String>,
    /// The line at fault in that field's SDP, counted from 1.
    pub line: Option<usize>,
    /// When the same request may succeed.
    pub retry_after: Option<Duration>,
    /// With [`ErrorKind::Elsewhere`], if the node knows more than that.
    pub absence: Option<Absence>,
}

impl Error {
    fn new(kind: ErrorKind, detail: impl Into<String>) -> Self {
        // It may quote the caller, and ends up on a terminal.
        let detail = escape(&detail.into());
        Self { kind, detail, field: None, line: None, retry_after: None, absence: None }
    }

    pub(crate) fn invalid(field: &str, detail: impl std::fmt::Display) -> Self {
        Self::new(ErrorKind::Invalid, detail.to_string()).in_field(field)
    }

    pub(crate) fn conflict(detail: impl Into<String>) -> Self {
        Self::new(ErrorKind::Conflict, detail)
    }

    pub(crate) fn not_found(detail: impl Into<String>) -> Self {
        Self::new(ErrorKind::NotFound, detail)
    }

    pub(crate) fn unavailable(detail: impl Into<String>) -> Self {
        Self::new(ErrorKind::Unavailable, detail)
    }

    pub(crate) fn no_call(call: &Id) -> Self {
        Self::not_found(format!("there is no call {call}"))
    }

    pub(crate) fn no_member(call: &Id, member: &Id) -> Self {
        Self::not_found(format!("call {call} has no member {member}"))
    }

    /// In a cluster, for the node that took the request. It goes no further than that.
    pub(crate) fn elsewhere(subject: &Subject) -> Self {
        Self::new(ErrorKind::Elsewhere, format!("{subject} is not on this node"))
    }

    pub(crate) fn absent(subject: &Subject, absence: Absence) -> Self {
        Self { absence: Some(absence), ..Self::elsewhere(subject) }
    }

    pub(crate) fn sdp(field: &str, error: &SdpError) -> Self {
        let refusal = if error.is_malformed() {
            Self::invalid(field, error)
        } else {
            Self::conflict(error.to_string()).in_field(field)
        };
        Self { line: error.line(), ..refusal }
    }

    /// SDP that can be read, and cannot work.
    pub(crate) fn in_sdp(field: &str, line: Option<usize>, fault: &str) -> Self {
        let place = line.map(|line| format!("line {line}: ")).unwrap_or_default();
        Self { line, ..Self::conflict(format!("{place}{fault}")).in_field(field) }
    }

    pub(crate) fn in_field(self, field: &str) -> Self {
        let field = escape(field);
        Self { detail: format!("{field}: {}", self.detail), field: Some(field), ..self }
    }

    pub(crate) fn retry_after(self, wait: Duration) -> Self {
        Self { retry_after: Some(wait), ..self }
    }
}
