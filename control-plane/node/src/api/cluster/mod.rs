//! Any node's API serves the whole cluster, by asking the others' on the caller's behalf.
//!
//! Such a request carries the caller's own headers, its token among them, and a mark. A marked
//! request is never passed on, so none can loop.

mod calls;
mod events;
mod locating;
mod staleness;

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use anyhow::Context;
use axum::Json;
use axum::body::{Body, Bytes};
use axum::extract::{RawPathParams, Request, State};
use axum::http::request::Parts;
use axum::http::{HeaderName, HeaderValue, Method, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};

use super::requester::MustBeHere;
use super::{Backend, Problem, Refused};
use crate::cluster::{Cluster, Http, Peer};
use crate::model::{ClusterView, Error, Id, PeerView, Subject};

/// Marks a request from another node, and says what it is for.
const FORWARDED: HeaderName = HeaderName::from_static("mcdist-forwarded");
/// The call is yours, we believe.
const TO_OWNER: HeaderValue = HeaderValue::from_static("owner");
/// Answer as a node on its own would.
const FOR_ITSELF: HeaderValue = HeaderValue::from_static("node");
/// In a reply, the node that has the call. In a request, the node that is to have a new one.
const NODE: HeaderName = HeaderName::from_static("mcdist-node");
/// Where a node's own event stream begins: its run, and the id of the event before.
pub(super) const POSITION: HeaderName = HeaderName::from_static("mcdist-position");

/// Longer than a node waits for etcd, so that its own refusal comes through.
const PEER_TIMEOUT: Duration = Duration::from_secs(4);
const RETRY_AFTER: Duration = Duration::from_secs(1);

/// A request that can be tried more than once.
struct ProxiedRequest {
    cluster: Arc<Cluster>,
    head: Parts,
    body: Bytes,
    next: Next,
    /// Why a try may have taken effect, though no reply has said so.
    doubt: OnceLock<String>,
}

pub(super) async fn serve_for_all(
    State(backend): State<Backend>,
    parameters: Result<RawPathParams, axum::extract::rejection::RawPathParamsRejection>,
    request: Request,
    next: Next,
) -> Result<Response, Problem> {
    let Some(cluster) = backend.cluster else { return Ok(next.run(request).await) };
    let (head, body) = request.into_parts();
    // The server has read it already, and bounded it.
    let body = axum::body::to_bytes(body, usize::MAX).await.map_err(unavailable)?;
    let proxied = ProxiedRequest { cluster, head, body, next, doubt: OnceLock::new() };
    let id = |wanted: &str| {
        let (_, id) = parameters.iter().flatten().find(|&(name, _)| name == wanted)?;
        Id::try_from(id.to_owned()).ok()
    };
    let subject = id("call").map(Subject::Call).or_else(|| id("session").map(Subject::Session));
    let is_read = proxied.head.method == Method::GET;
    match (proxied.head.headers.get(FORWARDED), subject, proxied.head.uri.path()) {
        (Some(purpose), ..) if purpose == TO_OWNER => Ok(proxied.run_as_owner().await),
        (None, Some(subject), _) => Ok(calls::serve(&proxied, subject).await),
        (None, None, "/v1/calls") if is_read => calls::list_calls(&proxied).await,
        (None, None, "/v1/events") if is_read => events::follow_events(proxied).await,
        _ => Ok(proxied.run_here().await),
    }
}

impl ProxiedRequest {
    fn run_here(&self) -> impl Future<Output = Response> + use<> {
        let request = Request::from_parts(self.head.clone(), self.body.clone().into());
        self.next.clone().run(request)
    }

    /// A call or session that this node does not have is refused as misdirected.
    fn run_as_owner(&self) -> impl Future<Output = Response> + use<> {
        let mut request = Request::from_parts(self.head.clone(), self.body.clone().into());
        request.extensions_mut().insert(MustBeHere);
        self.next.clone().run(request)
    }

    fn request_for(&self, node: &str, purpose: HeaderValue) -> anyhow::Result<Request> {
        let path = self.head.uri.path_and_query().map_or("", |path| path.as_str());
        let request = Request::builder().method(&self.head.method).uri(format!("{node}{path}"));
        let mut request = request.body(Body::from(self.body.clone()))?;
        for name in [header::AUTHORIZATION, header::ACCEPT, header::CONTENT_TYPE] {
            let value = self.head.headers.get(&name).cloned();
            request.headers_mut().extend(value.map(|value| (name, value)));
        }
        request.headers_mut().insert(FORWARDED, purpose);
        Ok(request)
    }

    fn note_lost_reply(&self, error: &anyhow::Error) {
        if !self.head.method.is_safe() && !Http::never_sent(error) {
            self.doubt.get_or_init(|| format!("{error:#}"));
        }
    }

    /// Runs the request on any node. It is an error only if there is no reply.
    async fn run_at(&self, node: &str, purpose: HeaderValue) -> anyhow::Result<Response> {
        let mut response = if *node != *self.cluster.url {
            let reply = send(&self.cluster, self.request_for(node, purpose)?).await;
            reply.inspect_err(|error| self.note_lost_reply(error))?
        } else if purpose == TO_OWNER {
            self.run_as_owner().await
        } else {
            self.run_here().await
        };
        // They were about the other connection.
        for name in [header::CONNECTION, header::TRANSFER_ENCODING] {
            response.headers_mut().remove(name);
        }
        response.headers_mut().insert(NODE, node.try_into()?);
        Ok(response)
    }
}

async fn send(cluster: &Cluster, request: Request) -> anyhow::Result<Response> {
    let node = request.uri().authority().map(ToString::to_string).unwrap_or_default();
    let response = tokio::time::timeout(PEER_TIMEOUT, cluster.http.send(request)).await;
    let response = response.map_err(anyhow::Error::from).and_then(|response| Ok(response?));
    response.with_context(|| format!("the node at {node} does not answer"))
}

fn unavailable(error: impl Into<anyhow::Error>) -> Problem {
    Error::unavailable(format!("{:#}", error.into())).retry_after(RETRY_AFTER).into()
}

/// List the nodes of the cluster, as this one last heard of them.
#[utoipa::path(get, path = "/v1/cluster", tag = "node",
    responses((status = OK, body = ClusterView), Refused))]
pub(super) async fn get_cluster(State(backend): State<Backend>) -> Response {
    let Some(cluster) = backend.cluster else {
        return Problem::new(StatusCode::NOT_FOUND, "this node has no --etcd").into_response();
    };
    let view = |peer: &Arc<Peer>| PeerView {
        url: peer.url.to_string(),
        role: peer.role(),
        load_percent: peer.load.percent,
        calls: peer.load.calls,
        members: peer.load.members,
    };
    Json(ClusterView { nodes: cluster.roster.borrow().nodes.iter().map(view).collect() })
        .into_response()
}
