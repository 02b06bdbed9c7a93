//! The HTTP client for etcd and for the other nodes.

use std::time::Duration;

use axum::body::Body;
use axum::http::{Request, Response};
use hyper_rustls::HttpsConnector;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::client::legacy::{Client, Error};
use hyper_util::rt::{TokioExecutor, TokioTimer};

/// A host that has lost its power refuses nothing, so this is how soon the next is tried.
const CONNECT_TIMEOUT: Duration = Duration::from_millis(900);
/// Less than a node's default `--api-timeout`, so that we close an idle connection and not it.
const IDLE_TIMEOUT: Duration = Duration::from_secs(20);

#[derive(Clone)]
pub(crate) struct Http(Client<HttpsConnector<HttpConnector>, Body>);

impl Http {
    pub(super) fn new(tls: rustls::ClientConfig) -> Self {
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        tcp.set_connect_timeout(Some(CONNECT_TIMEOUT));
        let mut client = Client::builder(TokioExecutor::new());
        client.pool_timer(TokioTimer::new()).pool_idle_timeout(IDLE_TIMEOUT);
        Self(client.build((tcp, tls).into()))
    }

    /// Whether a request that failed so cannot have arrived.
    pub(crate) fn never_sent(error: &anyhow::Error) -> bool {
        error.downcast_ref().is_some_and(Error::is_connect)
    }

    pub(crate) async fn send(&self, request: Request<Body>) -> Result<Response<Body>, Error> {
        Ok(self.0.request(request).await?.map(Body::new))
    }
}
