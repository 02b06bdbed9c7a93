//! Getting an answer out of etcd's servers, any of which may be dead, hung or without its leader.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use anyhow::anyhow;
use axum::body::{Body, Bytes};
use axum::http::{Request, Response, StatusCode, header};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tokio::sync::watch;
use tokio::time::{Instant, sleep_until};

use crate::cluster::Http;

/// Enough for an election.
const TIMEOUT: Duration = Duration::from_secs(3);
/// Has a server that lacks a leader refuse a request or end a watch, where it would keep them waiting.
const REQUIRE_LEADER: &str = "grpc-metadata-hasleader";

/// etcd is over its quota, and takes only reads and deletions.
#[derive(Debug, thiserror::Error)]
#[error("etcd is over its quota (--quota-backend-bytes): database space exceeded")]
pub(in crate::cluster) struct NoSpace;

/// What all of a node's threads know of the servers.
pub(in crate::cluster) struct Servers {
    urls: Vec<String>,
    /// The one that is asked first.
    preferred: watch::Sender<usize>,
    /// A name and its password.
    user: Option<(String, String)>,
    token: Mutex<Option<String>>,
}

/// One thread's way to them. Connections belong to the thread that made them.
pub(super) struct Gateway {
    http: Http,
    servers: Arc<Servers>,
}

/// Why one server has not given the answer.
enum Fault {
    /// Nothing that speaks for etcd is there.
    Absent(String),
    /// It may do better in a moment, and another may now.
    Passing(String),
    /// Every server would say the same.
    Refused(StatusCode, String),
}

impl Servers {
    pub(in crate::cluster) fn new(urls: Vec<String>, user: Option<(String, String)>) -> Self {
        Self { urls, preferred: watch::Sender::new(0), user, token: Mutex::new(None) }
    }

    fn token(&self) -> MutexGuard<'_, Option<String>> {
        self.token.lock().expect("nothing panics under this lock")
    }

    /// Unless another request has found a better one meanwhile.
    fn prefer(&self, server: usize, instead_of: usize) {
        self.preferred.send_if_modified(|preferred| {
            let changes = *preferred == instead_of && server != instead_of;
            if changes {
                *preferred = server;
            }
            changes
        });
    }

    fn explain(&self, server: usize, fault: Fault) -> anyhow::Error {
        let url = &self.urls[server];
        match fault {
            Fault::Refused(_, reason) if reason.contains("space exceeded") => NoSpace.into(),
            Fault::Refused(status, reason) => anyhow!("etcd at {url}: {status}: {reason}"),
            Fault::Absent(reason) | Fault::Passing(reason) => anyhow!("etcd at {url}: {reason}"),
        }
    }
}

impl Gateway {
    pub(super) fn new(http: Http, servers: Arc<Servers>) -> Self {
        Self { http, servers }
    }

    pub(super) fn preferred(&self) -> watch::Receiver<usize> {
        self.servers.preferred.subscribe()
    }

    /// Asks the preferred server, and after each `patience` without an answer the next one as well.
    /// The first answer counts. So etcd may get a request twice, or long after this has returned.
    pub(super) async fn call<Reply: DeserializeOwned>(
        &self,
        method: &str,
        request: &Value,
        patience: Duration,
    ) -> anyhow::Result<Reply> {
        let body = Bytes::from(request.to_string());
        // A microsecond for each octet, so that a large request is not taken for a hung one.
        let patience = patience + Duration::from_micros(body.len() as u64);
        let (first, count) = (*self.servers.preferred.borrow(), self.servers.urls.len());
        let ask = async |server| (server, self.ask_as_user(server, method, &body).await);
        let (mut asking, mut asked, mut absent) = (FuturesUnordered::new(), 0, BTreeSet::new());
        let (mut next_at, deadline) = (Instant::now(), Instant::now() + TIMEOUT);
        let silence = format!("no answer in {}", humantime::format_duration(TIMEOUT));
        let mut failure = (first, Fault::Passing(silence));
        while absent.len() < count && !matches!(failure.1, Fault::Refused(..)) {
            if Instant::now() >= next_at {
                asking.push(ask((first + asked) % count));
                asked += 1;
                // Each round is slower, or an etcd that is overloaded would be swamped.
                next_at = Instant::now() + patience * (1 + asked / count) as u32;
            }
            tokio::select! {
                biased;
                Some((server, outcome)) = asking.next() => match outcome {
                    Ok(reply) => {
                        self.servers.prefer(server, first);
                        return Ok(reply);
                    }
                    Err(fault) => {
                        absent.extend(matches!(fault, Fault::Absent(_)).then_some(server));
                        failure = (server, fault);
                        if asked < count {
                            next_at = Instant::now();
                        }
                    }
                },
                () = sleep_until(deadline) => break,
                () = sleep_until(next_at) => {}
            }
        }
        Err(self.servers.explain(failure.0, failure.1))
    }

    /// For a reply that never ends. Another server is preferred if this one does not begin it.
    pub(super) async fn open(
        &self,
        server: usize,
        method: &str,
        request: &Value,
    ) -> anyhow::Result<Body> {
        let token = self.servers.token().clone();
        let reply = self.post(server, method, token, request.to_string().into());
        let fault = match tokio::time::timeout(TIMEOUT, reply).await {
            Ok(Ok(reply)) if reply.status().is_success() => return Ok(reply.into_body()),
            Ok(Ok(reply)) => Fault::Passing(reply.status().to_string()),
            Ok(Err(fault)) => fault,
            Err(_) => Fault::Passing("no answer".to_owned()),
        };
        self.servers.prefer((server + 1) % self.servers.urls.len(), server);
        Err(self.servers.explain(server, fault))
    }

    /// Logs in only when etcd insists, so its authentication can be turned on and off under us.
    async fn ask_as_user<Reply: DeserializeOwned>(
        &self,
        server: usize,
        method: &str,
        body: &Bytes,
    ) -> Result<Reply, Fault> {
        #[derive(Deserialize)]
        struct Grant {
            token: String,
        }
        let token = self.servers.token().clone();
        let outcome = self.ask(server, method, token.clone(), body.clone()).await;
        let is_unknown = outcome.as_ref().is_err_and(Fault::calls_for_login);
        let Some((name, password)) = self.servers.user.as_ref().filter(|_| is_unknown) else {
            return outcome;
        };
        // Another request may have logged in meanwhile.
        if *self.servers.token() == token {
            let login = json!({ "name": name, "password": password }).to_string();
            let granted = match self.ask(server, "auth/authenticate", None, login.into()).await {
                Ok(Grant { token }) => Some(token),
                Err(Fault::Refused(_, reason)) if reason.contains("not enabled") => None,
                Err(fault) => return Err(fault),
            };
            *self.servers.token() = granted;
        }
        let token = self.servers.token().clone();
        self.ask(server, method, token, body.clone()).await
    }

    async fn ask<Reply: DeserializeOwned>(
        &self,
        server: usize,
        method: &str,
        token: Option<String>,
        body: Bytes,
    ) -> Result<Reply, Fault> {
        let (head, body) = self.post(server, method, token, body).await?.into_parts();
        let body = axum::body::to_bytes(body, usize::MAX).await;
        let body = body.map_err(|error| Fault::Passing(error.to_string()))?;
        if head.status.is_success()
            && let Ok(reply) = serde_json::from_slice(&body)
        {
            return Ok(reply);
        }
        Err(Fault::of_reply(head.status, &body))
    }

    async fn post(
        &self,
        server: usize,
        method: &str,
        token: Option<String>,
        body: Bytes,
    ) -> Result<Response<Body>, Fault> {
        let url = &self.servers.urls[server];
        let mut request =
            Request::post(format!("{url}/v3/{method}")).header(REQUIRE_LEADER, "true");
        if let Some(token) = token {
            request = request.header(header::AUTHORIZATION, token);
        }
        let request = request.body(Body::from(body));
        let request = request.map_err(|error| Fault::Absent(error.to_string()))?;
        self.http.send(request).await.map_err(|error| {
            let fault = if error.is_connect() { Fault::Absent } else { Fault::Passing };
            fault(anyhow::Error::from(error).root_cause().to_string())
        })
    }
}

impl Fault {
    fn of_reply(status: StatusCode, body: &[u8]) -> Self {
        let problem: Value = serde_json::from_slice(body).unwrap_or_default();
        // The second is how a streamed reply fails.
        let Some(reason) = problem["message"].as_str().or(problem["error"]["message"].as_str())
        else {
            let text = String::from_utf8_lossy(&body[..body.len().min(200)]);
            let text = text.trim().escape_debug();
            return Self::Absent(format!("its answer is not etcd's: {status}: {text}"));
        };
        let reason = reason.escape_debug().to_string();
        let is_busy = status == StatusCode::REQUEST_TIMEOUT || reason.contains("too many requests");
        if status.is_client_error() && !is_busy {
            Self::Refused(status, reason)
        } else {
            Self::Passing(reason)
        }
    }

    /// A token expires, and goes out of date when any user or role changes. Without one, a request
    /// is nobody's, or that of the gateway's own certificate.
    fn calls_for_login(&self) -> bool {
        match self {
            Self::Refused(StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN, _) => true,
            Self::Refused(_, reason) | Self::Passing(reason) => {
                ["auth store is old", "user name is empty"].iter().any(|it| reason.contains(it))
            }
            Self::Absent(_) => false,
        }
    }
}
