//! Taking a request to the node of its call or session, placing a new one, and listing all calls.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow};
use axum::Json;
use axum::extract::Query;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use futures_util::future::try_join_all;
use serde::Deserialize;
use serde_json::{Value, json};

use super::locating::{Whereabouts, deletes_call, is_urgent_put, locate, may_create};
use super::{FOR_ITSELF, NODE, ProxiedRequest, TO_OWNER, unavailable};
use crate::api::calls::DEFAULT_PAGE;
use crate::api::{Problem, absence};
use crate::cluster::{Peer, REJOIN_GRACE};
use crate::model::{Absence, Error, Reply, Subject};

/// A request for the call of a node that has just died waits this long for its adoption.
const PATIENCE: Duration = Duration::from_secs(5);
const PAUSE: Duration = Duration::from_millis(50);

/// Why a request is to be tried again.
struct Again(anyhow::Error);

#[derive(Deserialize)]
struct Page {
    calls: Vec<Value>,
    next: Option<Value>,
}

pub(super) async fn serve(proxied: &ProxiedRequest, subject: Subject) -> Response {
    let response = take_to_owner(proxied, &subject).await.into_response();
    if response.status() == StatusCode::ACCEPTED && deletes_call(proxied, &subject) {
        // It may have been made again in the place of a stranded call, which must not come back.
        let cluster = Arc::clone(&proxied.cluster);
        tokio::spawn(async move { cluster.erase_stranded(&subject).await });
    }
    match proxied.doubt.get() {
        Some(doubt) if response.status() == StatusCode::SERVICE_UNAVAILABLE => {
            let detail =
                anyhow!("the outcome is unknown, and the request can be repeated: {doubt}");
            unavailable(detail).into_response()
        }
        _ => response,
    }
}

/// Repeating a request is harmless, so one whose fate is unknown is tried again.
async fn take_to_owner(proxied: &ProxiedRequest, subject: &Subject) -> Result<Response, Problem> {
    let give_up_at = Instant::now() + PATIENCE;
    // Its own calls a node serves without etcd.
    if let Ok(response) = try_at(proxied, &proxied.cluster.url, subject, false).await {
        return Ok(response);
    }
    let waits = || Err(Again(anyhow!("{subject} waits for a node that can adopt it")));
    loop {
        let attempt = match locate(proxied, subject).await.map_err(unavailable)? {
            Whereabouts::At(owner) => try_owner(proxied, &owner, subject).await,
            Whereabouts::Lingering(owner) => match try_owner(proxied, &owner, subject).await {
                Ok(reply) if reply.status() == StatusCode::SERVICE_UNAVAILABLE => waits(),
                outcome => outcome,
            },
            Whereabouts::Orphaned => waits(),
            Whereabouts::Stranded if deletes_call(proxied, subject) => {
                match proxied.cluster.erase_stranded(subject).await {
                    Ok(true) => Ok(Reply::Done.into_response()),
                    Ok(false) => waits(),
                    Err(error) => {
                        proxied.note_lost_reply(&error);
                        Err(Again(error))
                    }
                }
            }
            Whereabouts::Stranded => {
                let reason = anyhow!("no node can adopt {subject} while etcd is over its quota");
                return Err(unavailable(reason));
            }
            Whereabouts::Deleted(node) => match try_at(proxied, &node, subject, true).await {
                Ok(reply) if refuses_emergency(proxied, &reply) => {
                    place(proxied, subject, &[]).await?
                }
                outcome => outcome,
            },
            Whereabouts::Nowhere { silent } if may_create(proxied) => {
                place(proxied, subject, &silent).await?
            }
            // Any node can say what becomes of a request for a call that nobody has.
            Whereabouts::Nowhere { .. } => return Ok(proxied.run_here().await),
        };
        match attempt {
            Ok(response) => return Ok(response),
            Err(Again(reason)) if Instant::now() >= give_up_at => {
                return Err(unavailable(reason));
            }
            Err(_) => tokio::time::sleep(PAUSE).await,
        }
    }
}

/// An owner that has yet to store a deletion still speaks for the id, and only it can reuse it.
async fn try_owner(
    proxied: &ProxiedRequest,
    owner: &str,
    subject: &Subject,
) -> Result<Response, Again> {
    let response = proxied.run_at(owner, TO_OWNER).await.map_err(Again)?;
    if absence::read(&response) != Some(Absence::Deleted) {
        return unless_misdirected(response, subject);
    }
    let response = try_at(proxied, owner, subject, true).await?;
    if refuses_emergency(proxied, &response) {
        return Err(Again(anyhow!("the deletion of {subject} has yet to be stored")));
    }
    Ok(response)
}

/// As a node does that is draining.
fn refuses_emergency(proxied: &ProxiedRequest, response: &Response) -> bool {
    response.status() == StatusCode::SERVICE_UNAVAILABLE && is_urgent_put(proxied)
}

async fn try_at(
    proxied: &ProxiedRequest,
    node: &str,
    subject: &Subject,
    may_lack_it: bool,
) -> Result<Response, Again> {
    let purpose = if may_lack_it { FOR_ITSELF } else { TO_OWNER };
    unless_misdirected(proxied.run_at(node, purpose).await.map_err(Again)?, subject)
}

fn unless_misdirected(response: Response, subject: &Subject) -> Result<Response, Again> {
    if response.status() == StatusCode::MISDIRECTED_REQUEST {
        return Err(Again(anyhow!("{subject} is on its way to another node")));
    }
    Ok(response)
}

/// Offers a new call to each node in turn, the least loaded first. If two take it, etcd lets
/// only one of them store it.
async fn place(
    proxied: &ProxiedRequest,
    subject: &Subject,
    silent: &[Arc<str>],
) -> Result<Result<Response, Again>, Problem> {
    let (roster, wanted) =
        (proxied.cluster.roster.borrow().clone(), proxied.head.headers.get(NODE));
    let fits = |node: &Arc<Peer>| node.takes_calls() && wanted.is_none_or(|it| *it == *node.url);
    let mut nodes = roster.for_new_call();
    nodes.retain(fits);
    if nodes.is_empty() {
        // etcd may have ended every lease, and may be unable to grant new ones.
        let us = roster.absent_for(Duration::MAX).filter(|node| node.url == proxied.cluster.url);
        let others = roster.absent_for(REJOIN_GRACE).filter(|node| node.url != proxied.cluster.url);
        nodes.extend(us.chain(others).filter(|node| fits(node)).cloned());
    }
    if nodes.is_empty() && wanted.is_some() {
        let detail = "no node of that URL takes calls; /v1/cluster lists them";
        return Err(Error::conflict(detail).in_field("Mcdist-Node").into());
    }
    nodes.sort_by_key(|node| silent.contains(&node.url));
    let mut outcome = Err(unavailable(anyhow!("every node is draining or standing by")));
    for node in nodes {
        node.count_placement();
        match try_at(proxied, &node.url, subject, true).await {
            Ok(reply) if reply.status() != StatusCode::SERVICE_UNAVAILABLE => {
                return Ok(Ok(reply));
            }
            refusal => outcome = Ok(refusal),
        }
    }
    outcome
}

/// Every node's page starts at the same id, so the first of all their calls are the cluster's.
pub(super) async fn list_calls(proxied: &ProxiedRequest) -> Result<Response, Problem> {
    let own = proxied.run_here().await;
    if !own.status().is_success() {
        return Ok(own);
    }
    let others = proxied.cluster.roster.borrow().nodes.clone();
    let others = others
        .iter()
        .filter(|node| node.url != proxied.cluster.url)
        .map(async |node| read_page(&node.url, proxied.run_at(&node.url, FOR_ITSELF).await?).await);
    let mut pages = try_join_all(others.collect::<Vec<_>>()).await.map_err(unavailable)?;
    pages.push(read_page(&proxied.cluster.url, own).await.map_err(unavailable)?);

    let query = Query::<HashMap<String, String>>::try_from_uri(&proxied.head.uri).ok();
    let limit = query.and_then(|query| query.get("limit")?.parse().ok()).unwrap_or(DEFAULT_PAGE);
    let is_cut_short = pages.iter().any(|page| page.next.is_some());
    let mut calls: Vec<Value> = pages.into_iter().flat_map(|page| page.calls).collect();
    calls.sort_by(|one, other| one["call"].as_str().cmp(&other["call"].as_str()));
    // A call that is changing hands is on two nodes for a moment.
    calls.dedup_by(|one, other| one["call"] == other["call"]);
    let has_more = is_cut_short || calls.len() > limit;
    calls.truncate(limit);
    let next = calls.last().filter(|_| has_more).map(|last| last["call"].clone());
    let mut page = json!({ "calls": calls });
    if let Some(next) = next {
        page["next"] = next;
    }
    Ok(Json(page).into_response())
}

async fn read_page(node: &str, response: Response) -> anyhow::Result<Page> {
    let status = response.status();
    let body = axum::body::to_bytes(response.into_body(), usize::MAX);
    let body = tokio::time::timeout(super::PEER_TIMEOUT, body).await??;
    let page = serde_json::from_slice::<Page>(&body).ok();
    let mut page = page.with_context(|| format!("the node at {node} answers {status}"))?;
    for call in page.calls.iter_mut().filter_map(Value::as_object_mut) {
        call.insert("node".to_owned(), node.into());
    }
    Ok(page)
}
