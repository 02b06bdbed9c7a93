//! Errors as RFC 9457 problem details.

use std::time::Duration;

use axum::Json;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde::Serialize;
use utoipa::ToSchema;

use super::absence;
use crate::escape::escape;
use crate::model::{Absence, Error, ErrorKind};

/// Why a request was refused. It changed nothing, unless `detail` says that the outcome is unknown.
#[derive(Clone, Debug, Serialize, ToSchema)]
pub(crate) struct Problem {
    /// The HTTP status.
    pub status: u16,
    /// The name of that status.
    title: &'static str,
    /// What is wrong.
    detail: String,
    /// The field at fault, such as `timers.inactivity`.
    #[serde(skip_serializing_if = "Option::is_none")]
    field: Option<String>,
    /// The line at fault in that field's SDP, counted from 1.
    #[serde(skip_serializing_if = "Option::is_none")]
    line: Option<usize>,
    /// For the `Retry-After` header.
    #[serde(skip)]
    retry_after: Option<Duration>,
    /// For a header that only other nodes see.
    #[serde(skip)]
    absence: Option<Absence>,
}

impl Problem {
    pub(super) fn new(status: StatusCode, detail: impl Into<String>) -> Self {
        Self {
            status: status.as_u16(),
            title: status.canonical_reason().unwrap_or_default(),
            // It may quote the caller, and `curl` prints it as it is.
            detail: escape(&detail.into()),
            field: None,
            line: None,
            retry_after: None,
            absence: None,
        }
    }

    /// A field whose value can never be right.
    pub(super) fn invalid(field: &str, detail: impl std::fmt::Display) -> Self {
        Error::invalid(field, detail).into()
    }
}

impl From<Error> for Problem {
    fn from(error: Error) -> Self {
        let Error { kind, detail, field, line, retry_after, absence } = error;
        let status = match kind {
            ErrorKind::Invalid => StatusCode::UNPROCESSABLE_ENTITY,
            ErrorKind::Conflict => StatusCode::CONFLICT,
            ErrorKind::NotFound => StatusCode::NOT_FOUND,
            ErrorKind::Elsewhere => StatusCode::MISDIRECTED_REQUEST,
            ErrorKind::Unavailable => StatusCode::SERVICE_UNAVAILABLE,
        };
        Self { detail, field, line, retry_after, absence, ..Self::new(status, "") }
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let status = StatusCode::from_u16(self.status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
        let retry_after = self.retry_after.map(|wait| [(header::RETRY_AFTER, wait.as_secs())]);
        let absence = self.absence.map(|it| [absence::header(it)]);
        let content_type = [(header::CONTENT_TYPE, "application/problem+json")];
        (status, retry_after, absence, content_type, Json(self)).into_response()
    }
}
