//! Finding the node that has a call or session. etcd knows, but it may be out of reach, and it does not
//! know of an emergency call that could not be stored. Then the nodes themselves are asked.

use std::sync::Arc;
use std::time::Duration;

use anyhow::anyhow;
use axum::body::Body;
use axum::http::{Method, StatusCode};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use mcdist_protocol::{CallSettings, CallType};
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::{PEER_TIMEOUT, ProxiedRequest, TO_OWNER, send};
use crate::api::absence;
use crate::model::{Absence, Subject};

/// etcd has this long to itself.
const HEAD_START: Duration = Duration::from_millis(50);
/// And this long before the nodes' word that none has a call is taken for it.
const LAST_CHANCE: Duration = Duration::from_millis(250);
/// How long a new call waits for a silent node. With the engine's wait for the store, an emergency
/// call so has its reply within a second.
const NEW_CALL_PATIENCE: Duration = Duration::from_millis(400);
/// Likewise for any other request, once etcd is known to be out of reach.
const OUTAGE_PATIENCE: Duration = Duration::from_millis(800);
/// How long a silent node holds up the reply that there is no such call, once etcd has said so.
const NO_CALL_PATIENCE: Duration = Duration::from_secs(1);
/// A node that has lost its lease is asked for this long afterwards, since it may only be cut off.
const ABSENCE: Duration = Duration::from_secs(300);
/// But mostly it is dead.
const ABSENTEE_PATIENCE: Duration = Duration::from_millis(200);

pub(super) enum Whereabouts {
    At(Arc<str>),
    /// Its owner has lost its lease or its address, and has the call until another adopts it.
    Lingering(Arc<str>),
    /// Its owner is gone.
    Orphaned,
    /// Its owner is gone, and etcd has no room for a claim.
    Stranded,
    /// No node has it, and this one has yet to store its deletion.
    Deleted(Arc<str>),
    Nowhere {
        /// The nodes that did not answer when they were asked.
        silent: Vec<Arc<str>>,
    },
}

/// What a node says when it is asked for a call or session.
#[derive(Clone, Copy, PartialEq)]
enum Answer {
    /// Or it will in a moment, without etcd.
    HasIt,
    HasDeletedIt,
    No,
}

/// Whether the request is about a call or session itself, and no part of it.
fn is_about_the_whole(proxied: &ProxiedRequest) -> bool {
    proxied.head.uri.path().matches('/').count() == 3
}

/// Whether the request is the `PUT` of a call or session.
pub(super) fn may_create(proxied: &ProxiedRequest) -> bool {
    proxied.head.method == Method::PUT && is_about_the_whole(proxied)
}

/// Whether it is the `PUT` of a call that does not wait for the store.
pub(super) fn is_urgent_put(proxied: &ProxiedRequest) -> bool {
    may_create(proxied)
        && serde_json::from_slice(&proxied.body).is_ok_and(|it: CallSettings| {
            matches!(it.call_type, CallType::Emergency | CallType::ImminentPeril)
        })
}

pub(super) fn deletes_call(proxied: &ProxiedRequest, subject: &Subject) -> bool {
    proxied.head.method == Method::DELETE && subject.is_call() && is_about_the_whole(proxied)
}

pub(super) async fn locate(
    proxied: &ProxiedRequest,
    subject: &Subject,
) -> anyhow::Result<Whereabouts> {
    let search = Search { proxied, subject };
    let began = Instant::now();
    let without_etcd = async {
        sleep(HEAD_START).await;
        let found = search.without_etcd().await;
        if !matches!(found, Some(Whereabouts::At(_))) {
            sleep_until(began + LAST_CHANCE).await;
        }
        // During an election, etcd's word is worth waiting for.
        let gives_up = || anyhow!("etcd does not answer, and no node that does has {subject}");
        found.map(Ok).or_else(|| (!proxied.cluster.is_in_touch()).then(|| Err(gives_up())))
    };
    let owner = tokio::select! {
        biased;
        owner = proxied.cluster.owner_of(subject) => owner,
        Some(outcome) = without_etcd => return outcome,
    };
    match owner {
        Ok(Some(owner)) => Ok(search.at_owner(owner).await),
        Ok(None) => Ok(search.unstored().await),
        Err(error) => search.without_etcd().await.ok_or(error),
    }
}

struct Search<'a> {
    proxied: &'a ProxiedRequest,
    subject: &'a Subject,
}

impl Search<'_> {
    async fn at_owner(&self, owner: Arc<str>) -> Whereabouts {
        if self.proxied.cluster.roster.borrow().find(&owner).is_some_and(|it| !it.is_displaced) {
            Whereabouts::At(owner)
        } else if self.ask(&owner, ABSENTEE_PATIENCE).await.is_some_and(|it| it != Answer::No) {
            Whereabouts::Lingering(owner)
        } else if self.proxied.cluster.is_over_quota().await {
            self.stranded().await
        } else {
            Whereabouts::Orphaned
        }
    }

    /// An urgent call is made again, or has been. The two become one when etcd has room.
    async fn stranded(&self) -> Whereabouts {
        match self.ask_all(NEW_CALL_PATIENCE, ABSENCE).await {
            found @ Whereabouts::At(_) => found,
            found if is_urgent_put(self.proxied) => found,
            _ => Whereabouts::Stranded,
        }
    }

    /// etcd has no such call. Only an urgent one can exist all the same, and the `PUT` that made it
    /// may be repeated.
    async fn unstored(&self) -> Whereabouts {
        if !may_create(self.proxied) {
            return match self.ask_all(NO_CALL_PATIENCE, ABSENCE).await {
                Whereabouts::Deleted(_) => Whereabouts::Nowhere { silent: Vec::new() },
                found => found,
            };
        }
        if is_urgent_put(self.proxied) {
            self.ask_all(NEW_CALL_PATIENCE, Duration::ZERO).await
        } else {
            Whereabouts::Nowhere { silent: Vec::new() }
        }
    }

    /// `None` if only etcd can tell. A call that is made twice is put right later. But one that
    /// every node denies may be between two of them, so nothing can be taken out of it.
    async fn without_etcd(&self) -> Option<Whereabouts> {
        if may_create(self.proxied) {
            return Some(self.ask_all(NEW_CALL_PATIENCE, ABSENCE).await);
        }
        let patience =
            if self.proxied.cluster.is_in_touch() { PEER_TIMEOUT } else { OUTAGE_PATIENCE };
        match self.ask_all(patience, ABSENCE).await {
            Whereabouts::Nowhere { .. } => None,
            found => Some(found),
        }
    }

    /// Also asks the nodes that have been absent for less than `absence`, whose copy may be out of date.
    async fn ask_all(&self, patience: Duration, absence: Duration) -> Whereabouts {
        let roster = self.proxied.cluster.roster.borrow().clone();
        let listed = roster.nodes.iter().map(|node| (Arc::clone(&node.url), !node.is_displaced));
        let absent = roster.absent_for(absence).map(|node| (Arc::clone(&node.url), false));
        let mut answers = FuturesUnordered::new();
        for (node, is_listed) in listed.chain(absent) {
            let patience = if is_listed { patience } else { ABSENTEE_PATIENCE };
            answers.push(async move { (self.ask(&node, patience).await, node, is_listed) });
        }
        // A node also erases a call that it failed to create, so its word is taken only for these.
        let follows_deletion =
            self.proxied.head.method == Method::DELETE || is_urgent_put(self.proxied);
        let (mut silent, mut absentee, mut deleter) = (Vec::new(), None, None);
        while let Some((answer, node, is_listed)) = answers.next().await {
            match answer {
                Some(Answer::HasIt) if is_listed => return Whereabouts::At(node),
                Some(Answer::HasIt) => absentee = Some(node),
                Some(Answer::HasDeletedIt) if follows_deletion => deleter = Some(node),
                Some(Answer::HasDeletedIt | Answer::No) => {}
                None => silent.push(node),
            }
        }
        match (absentee, deleter) {
            (Some(node), _) => Whereabouts::At(node),
            (None, Some(node)) => Whereabouts::Deleted(node),
            (None, None) => Whereabouts::Nowhere { silent },
        }
    }

    /// `None` if the node does not say.
    async fn ask(&self, node: &str, patience: Duration) -> Option<Answer> {
        let kind = if self.subject.is_call() { "calls" } else { "sessions" };
        let mut request = self.proxied.request_for(node, TO_OWNER).ok()?;
        *request.uri_mut() = format!("{node}/v1/{kind}/{}", self.subject.id()).parse().ok()?;
        (*request.method_mut(), *request.body_mut()) = (Method::HEAD, Body::empty());
        let reply = timeout(patience, send(&self.proxied.cluster, request)).await.ok()?.ok()?;
        match (reply.status(), absence::read(&reply)) {
            (StatusCode::OK, _) | (_, Some(Absence::Arriving)) => Some(Answer::HasIt),
            (_, Some(Absence::Deleted)) => Some(Answer::HasDeletedIt),
            (StatusCode::MISDIRECTED_REQUEST, None) => Some(Answer::No),
            _ => None,
        }
    }
}
