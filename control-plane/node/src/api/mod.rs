//! The HTTP API. It checks what it is given and hands it to the control thread, which owns all state.

mod absence;
mod calls;
mod capture;
mod cluster;
mod events;
pub(crate) mod extract;
mod guard;
mod json_fault;
mod links;
mod members;
mod method_override;
mod node;
mod probes;
mod problem;
mod requester;
mod server;
mod sessions;
mod unstored;

use std::sync::Arc;

use axum::http::{Method, StatusCode, Uri};
use axum::middleware::from_fn_with_state;
use axum::routing::get;
use axum::{Json, Router};
use utoipa::OpenApi;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

pub(crate) use self::guard::Guard;
use self::problem::Problem;
use self::requester::Requester;
pub(crate) use self::server::{Access, Phase, serve};
use crate::cluster::Cluster;
use crate::runtime::events::EventFeed;
use crate::runtime::{Control, Exporter};

/// What the handlers work with.
#[derive(Clone)]
pub(crate) struct Backend {
    pub control: Control,
    pub events: EventFeed,
    pub exporter: Arc<Exporter>,
    pub cluster: Option<Arc<Cluster>>,
}

#[derive(OpenApi)]
#[openapi(info(title = "mcdist"), components(schemas(Problem)))]
struct Description;

pub(crate) fn router(backend: Backend) -> Router {
    let (router, mut description) = OpenApiRouter::with_openapi(Description::openapi())
        .routes(routes!(calls::list_calls))
        .routes(routes!(calls::put_call, calls::get_call, calls::delete_call))
        .routes(routes!(calls::release_call))
        .routes(routes!(capture::start_capture, capture::get_capture, capture::delete_capture))
        .routes(routes!(links::merge_call))
        .routes(routes!(links::split_call))
        .routes(routes!(members::put_member, members::get_member, members::delete_member))
        .routes(routes!(members::release_member))
        .routes(routes!(members::start_transmission, members::end_transmission))
        .routes(routes!(members::end_reception))
        .routes(routes!(sessions::put_session, sessions::get_session, sessions::delete_session))
        .routes(routes!(sessions::place_call))
        .routes(routes!(events::follow_events))
        .routes(routes!(node::get_node))
        .routes(routes!(node::start_draining, node::stop_draining))
        .routes(routes!(cluster::get_cluster))
        .routes(routes!(probes::metrics))
        .routes(routes!(probes::healthz))
        .routes(routes!(probes::readyz))
        .split_for_parts();
    description.info.license = None;
    method_override::describe(&mut description);
    unstored::describe(&mut description);
    router
        .route_layer(from_fn_with_state(backend.clone(), cluster::serve_for_all))
        .route("/openapi.json", get(async move || Json(description)))
        .fallback(async |uri: Uri| {
            let detail = format!("there is no route {}; /openapi.json lists them", uri.path());
            Problem::new(StatusCode::NOT_FOUND, detail)
        })
        .method_not_allowed_fallback(async |method: Method| {
            Problem::new(StatusCode::METHOD_NOT_ALLOWED, format!("this route takes no {method}"))
        })
        .with_state(backend)
}

/// Describes a [`Problem`] as the reply to any refused request.
#[derive(utoipa::IntoResponses)]
#[response(status = "4XX", description = "Refused", content_type = "application/problem+json")]
#[expect(dead_code, reason = "only its description is used")]
struct Refused(Problem);
