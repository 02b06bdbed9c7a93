//! Merging a call into another, and splitting it off again.

use std::time::{Duration, Instant};

use axum::Json;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use mcdist_protocol::Role;

use super::extract::Ids;
use super::requester::wrong_reply;
use super::{Problem, Refused, Requester, unstored};
use crate::model::{CallAction, CallView, Reply};

/// How long a reply waits for the other call to answer.
const PATIENCE: Duration = Duration::from_secs(1);
const LOOK_INTERVAL: Duration = Duration::from_millis(5);

/// Merge step 2: hand control to the call beyond the upstream link.
///
/// Step 1 is to add a member with `"link": "upstream"`. A link that would close a loop is a 409.
#[utoipa::path(post, path = "/v1/calls/{call}/merge", tag = "links", params(("call" = String, Path)),
    responses((status = OK, body = CallView, description = "The call is non-controlling"),
    (status = ACCEPTED, body = CallView, description = "It will be, once the other call answers"),
    Refused))]
pub(super) async fn merge_call(
    engine: Requester,
    Ids([call]): Ids<1>,
) -> Result<Response, Problem> {
    let mut reply = engine.call(call.clone(), CallAction::Merge).await?;
    // It does not wait for the other call as well, so that it comes within a second.
    let is_unstored = matches!(reply, Reply::Unstored(_));
    let deadline = Instant::now() + PATIENCE;
    while matches!(reply, Reply::Role(Role::Merging)) && Instant::now() < deadline {
        tokio::time::sleep(LOOK_INTERVAL).await;
        reply = engine.call(call.clone(), CallAction::GetRole).await?;
    }
    let Reply::Call { view, .. } = engine.call(call, CallAction::Get).await? else {
        return Err(wrong_reply());
    };
    match view.role {
        Role::NonControlling | Role::Merging if is_unstored => {
            Ok(unstored::mark(Json(view).into_response()))
        }
        Role::NonControlling => Ok(Json(view).into_response()),
        Role::Merging => Ok((StatusCode::ACCEPTED, Json(view)).into_response()),
        _ => Err(Problem::new(
            StatusCode::CONFLICT,
            "the merge was given up: the links would form a loop, or the call was split meanwhile",
        )),
    }
}

/// Take control back from upstream.
///
/// The call's own transmitters, their receivers and its queue carry on. The link stays, ready for
/// another merge.
#[utoipa::path(post, path = "/v1/calls/{call}/split", tag = "links", params(("call" = String, Path)),
    responses((status = OK, body = CallView), Refused))]
pub(super) async fn split_call(engine: Requester, Ids([call]): Ids<1>) -> Result<Reply, Problem> {
    engine.call(call, CallAction::Split).await
}
