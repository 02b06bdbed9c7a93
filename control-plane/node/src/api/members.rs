//! The routes of a member.

use serde::Deserialize;
use utoipa::{IntoParams, ToSchema};

use super::extract::{Body, Ids};
use super::{Problem, Refused, Requester};
use crate::model::{ClientBehind, Error, MemberAction, MemberRequest, MemberView, Reply};

/// Describes the path of a member.
#[derive(IntoParams)]
#[into_params(parameter_in = Path)]
#[expect(dead_code, reason = "only its description is used")]
struct MemberPath {
    call: String,
    member: String,
}

/// One for each non-controlling function on the way, of which no real tree has more.
const MAX_REFERENCES: usize = 8;

/// A request to transmit.
#[derive(Default, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub(super) struct TransmissionRequest {
    /// Capped by the member's `max_priority`.
    priority: u8,
    /// On a downstream link with `standard_link`: the Track Info references of the client behind it
    /// for whom this asks, the client's own first.
    references: Option<Vec<u32>>,
    /// With `references`: that client declares the call's emergency or imminent peril.
    upgrade: bool,
}

impl TryFrom<TransmissionRequest> for MemberAction {
    type Error = Error;

    fn try_from(request: TransmissionRequest) -> Result<Self, Error> {
        let TransmissionRequest { priority, references, upgrade } = request;
        match references {
            Some(references) if (1..=MAX_REFERENCES).contains(&references.len()) => {
                Ok(Self::StartBehind(Box::new(ClientBehind { references, priority, upgrade })))
            }
            Some(_) => {
                let detail = format!("expected 1 to {MAX_REFERENCES} references");
                Err(Error::invalid("references", detail))
            }
            None if upgrade => {
                let detail = "it needs `references`; a member's own upgrade is in its PUT";
                Err(Error::invalid("upgrade", detail))
            }
            None => Ok(Self::StartTransmission { priority }),
        }
    }
}

/// Add a member, bring its answer, or update it.
#[utoipa::path(put, path = "/v1/calls/{call}/members/{member}", tag = "members",
    params(MemberPath), request_body = MemberRequest,
    responses((status = CREATED, body = MemberView), (status = OK, body = MemberView), Refused))]
pub(super) async fn put_member(
    engine: Requester,
    Ids([call, member]): Ids<2>,
    Body(request): Body<MemberRequest>,
) -> Result<Reply, Problem> {
    engine.member(call, member, MemberAction::Put(Box::new(request))).await
}

/// Read a member's state and counters.
#[utoipa::path(get, path = "/v1/calls/{call}/members/{member}", tag = "members",
    params(MemberPath), responses((status = OK, body = MemberView), Refused))]
pub(super) async fn get_member(
    engine: Requester,
    Ids([call, member]): Ids<2>,
) -> Result<Reply, Problem> {
    engine.member(call, member, MemberAction::Get).await
}

/// Release step 1: stop a member's media and messages.
#[utoipa::path(post, path = "/v1/calls/{call}/members/{member}/release", tag = "members",
    params(MemberPath), responses((status = NO_CONTENT), Refused))]
pub(super) async fn release_member(
    engine: Requester,
    Ids([call, member]): Ids<2>,
) -> Result<Reply, Problem> {
    engine.member(call, member, MemberAction::Release).await
}

/// Release a member and free it.
#[utoipa::path(delete, path = "/v1/calls/{call}/members/{member}", tag = "members",
    params(MemberPath), responses((status = NO_CONTENT), Refused))]
pub(super) async fn delete_member(
    engine: Requester,
    Ids([call, member]): Ids<2>,
) -> Result<Reply, Problem> {
    engine.member(call, member, MemberAction::Delete).await
}

/// Ask to transmit on a plain RTP endpoint's behalf, or for a client behind a standard link.
///
/// The reply's `transmission` is `granted` or `queued`. A rejection is a 409.
#[utoipa::path(put, path = "/v1/calls/{call}/members/{member}/transmission", tag = "members",
    params(MemberPath), request_body = Option<TransmissionRequest>,
    responses((status = OK, body = MemberView), Refused))]
pub(super) async fn start_transmission(
    engine: Requester,
    Ids([call, member]): Ids<2>,
    Body(request): Body<TransmissionRequest>,
) -> Result<Reply, Problem> {
    engine.member(call, member, MemberAction::try_from(request)?).await
}

/// End a member's transmission, or its wait in the queue.
///
/// A plain RTP endpoint stops at once. A handset is told to stop, and has the call's `revoke_grace`.
#[utoipa::path(delete, path = "/v1/calls/{call}/members/{member}/transmission", tag = "members",
    params(MemberPath), responses((status = NO_CONTENT), Refused))]
pub(super) async fn end_transmission(
    engine: Requester,
    Ids([call, member]): Ids<2>,
) -> Result<Reply, Problem> {
    engine.member(call, member, MemberAction::EndTransmission).await
}

/// End a member's reception of one stream.
#[utoipa::path(delete, path = "/v1/calls/{call}/members/{member}/receptions/{transmitter}",
    tag = "members", params(MemberPath, ("transmitter" = String, Path)),
    responses((status = NO_CONTENT), Refused))]
pub(super) async fn end_reception(
    engine: Requester,
    Ids([call, member, transmitter]): Ids<3>,
) -> Result<Reply, Problem> {
    engine.member(call, member, MemberAction::EndReception { transmitter }).await
}
