//! The routes of the node itself.

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;

use super::{Backend, Refused};
use crate::model::{NodeView, Problem};

/// Read the node's state, and each shard's load and counters.
#[utoipa::path(get, path = "/v1/node", tag = "node",
    responses((status = OK, body = NodeView), Refused))]
pub(super) async fn get_node(State(backend): State<Backend>) -> Result<Json<NodeView>, Problem> {
    let (state, max_load) =
        backend.control.read(|engine| (engine.state(), engine.max_load())).await?;
    Ok(Json(backend.metrics.node_view(state, max_load)))
}

/// Drain the node: it refuses new calls, and exits when its last one has been deleted.
#[utoipa::path(put, path = "/v1/node/drain", tag = "node",
    responses((status = NO_CONTENT), Refused))]
pub(super) async fn start_draining(State(backend): State<Backend>) -> Result<StatusCode, Problem> {
    backend.control.set_draining(true).await.map(|()| StatusCode::NO_CONTENT)
}

/// Stop draining, and take new calls again.
#[utoipa::path(delete, path = "/v1/node/drain", tag = "node",
    responses((status = NO_CONTENT), Refused))]
pub(super) async fn stop_draining(State(backend): State<Backend>) -> Result<StatusCode, Problem> {
    backend.control.set_draining(false).await.map(|()| StatusCode::NO_CONTENT)
}
