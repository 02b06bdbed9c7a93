//! A handler's way to the engine, and from the engine's reply to a response.

use std::convert::Infallible;

use axum::Json;
use axum::extract::FromRequestParts;
use axum::http::StatusCode;
use axum::http::request::Parts;
use axum::response::{IntoResponse, Response};
use serde::Serialize;

use super::{Backend, Problem, unstored};
use crate::model::{
    CallAction, Id, MemberAction, NodeAction, NodeStatus, Reply, Request, SessionAction,
};
use crate::runtime::Control;

/// Marks an HTTP request that was brought to this node as the owner of its call or session.
#[derive(Clone, Copy)]
pub(super) struct MustBeHere;

/// Asks the engine on behalf of one HTTP request.
pub(super) struct Requester {
    control: Control,
    must_be_here: bool,
}

impl FromRequestParts<Backend> for Requester {
    type Rejection = Infallible;

    async fn from_request_parts(parts: &mut Parts, backend: &Backend) -> Result<Self, Infallible> {
        let must_be_here = parts.extensions.get::<MustBeHere>().is_some();
        Ok(Self { control: backend.control.clone(), must_be_here })
    }
}

impl Requester {
    pub(super) async fn call(&self, call: Id, action: CallAction) -> Result<Reply, Problem> {
        self.ask(Request::Call(call, action)).await
    }

    pub(super) async fn member(
        &self,
        call: Id,
        member: Id,
        action: MemberAction,
    ) -> Result<Reply, Problem> {
        self.ask(Request::Member { call, member, action }).await
    }

    pub(super) async fn session(
        &self,
        session: Id,
        action: SessionAction,
    ) -> Result<Reply, Problem> {
        self.ask(Request::Session(session, action)).await
    }

    pub(super) async fn node(&self, action: NodeAction) -> Result<Reply, Problem> {
        self.ask(Request::Node(action)).await
    }

    pub(super) async fn status(&self) -> Result<NodeStatus, Problem> {
        match self.node(NodeAction::GetStatus).await? {
            Reply::Status(status) => Ok(status),
            _ => Err(wrong_reply()),
        }
    }

    async fn ask(&self, request: Request) -> Result<Reply, Problem> {
        Ok(self.control.ask(request, self.must_be_here).await?)
    }
}

impl IntoResponse for Reply {
    fn into_response(self) -> Response {
        match self {
            Self::Done => StatusCode::NO_CONTENT.into_response(),
            Self::Call { view, created } => show(view, created),
            Self::Member { view, created } => show(view, created),
            Self::Session { view, created } => show(view, created),
            Self::Page(page) => show(page, false),
            Self::Unstored(reply) => unstored::mark(reply.into_response()),
            // Their handlers make something else of these.
            Self::Role(_) | Self::CaptureStarted { .. } | Self::Capture(_) | Self::Status(_) => {
                wrong_reply().into_response()
            }
        }
    }
}

pub(super) fn show(view: impl Serialize, created: bool) -> Response {
    let status = if created { StatusCode::CREATED } else { StatusCode::OK };
    (status, Json(view)).into_response()
}

/// Each request has one kind of reply, so no caller can cause this.
pub(super) fn wrong_reply() -> Problem {
    Problem::new(StatusCode::INTERNAL_SERVER_ERROR, "the reply does not fit the request")
}
