//! One event stream out of every node's. Nothing flows between nodes unless somebody reads.
//!
//! An event's id says how far the reader has got in each node's log, so it can resume at any node.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use axum::body::BodyDataStream;
use axum::response::sse::Event;
use axum::response::{IntoResponse, Response};
use futures_util::future::join_all;
use futures_util::{StreamExt, stream};
use mcdist_client::api::{EventParser, StreamEvent};
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::staleness::Sieve;
use super::{FOR_ITSELF, POSITION, ProxiedRequest, send};
use crate::api::Problem;
use crate::api::events::{RESUME_HEADER, event_stream};
use crate::cluster::{Peer, Roster};

/// Events that wait for the reader. Beyond these, they wait in their nodes' logs.
const BUFFER: usize = 128;
/// Longer than a node leaves between keep-alives.
const SILENCE: Duration = Duration::from_secs(20);
const RECONNECT: Duration = Duration::from_millis(250);
/// How many departed nodes an id remembers, in case they were only cut off.
const DEPARTED: usize = 8;

/// For each run of a node, the id of the last event read.
#[derive(Default)]
struct Cursor(BTreeMap<u64, u64>);

impl Cursor {
    fn parse(text: &str) -> Option<Self> {
        let place = |part: &str| {
            let (run, count) = part.split_once('-')?;
            let run = u64::from_str_radix(run, 16).ok()?;
            Some((run, run.checked_add(count.parse().ok()?)?))
        };
        text.split('.').map(place).collect::<Option<_>>().map(Self)
    }

    fn to_id(&self) -> String {
        let places = self.0.iter().map(|(run, id)| format!("{run:x}-{}", id.saturating_sub(*run)));
        places.collect::<Vec<String>>().join(".")
    }
}

enum Arrival {
    Event {
        run: u64,
        id: u64,
        name: String,
        data: String,
    },
    /// This run is no longer followed.
    End(u64),
}

/// Follows one node.
struct Follower {
    proxied: Arc<ProxiedRequest>,
    node: Arc<Peer>,
    /// `None` for what happens from now on.
    after: Option<u64>,
    body: Option<BodyDataStream>,
    sieve: Sieve,
}

impl Follower {
    async fn connect(&mut self) -> anyhow::Result<()> {
        let mut request = self.proxied.request_for(&self.node.url, FOR_ITSELF)?;
        if let Some(after) = self.after {
            request.headers_mut().insert(RESUME_HEADER, after.into());
        }
        let response = send(&self.proxied.cluster, request).await?;
        let position = response.headers().get(POSITION).context("it refuses")?.to_str()?;
        let (run, after) = position.split_once(' ').context("it is not a node")?;
        ensure!(run.parse() == Ok(self.node.presence.run), "it has restarted");
        self.after = Some(after.parse()?);
        self.body = Some(response.into_body().into_data_stream());
        Ok(())
    }

    /// Ends when the node has left the cluster, and has nothing more to say.
    async fn follow(mut self, arrivals: mpsc::Sender<Arrival>) {
        let run = self.node.presence.run;
        loop {
            if self.body.is_some() || self.connect().await.is_ok() {
                self.relay(&arrivals).await;
            }
            let is_it = |node: &Arc<Peer>| node.presence.run == run;
            if !self.proxied.cluster.roster.borrow().nodes.iter().any(is_it) {
                let _ = arrivals.send(Arrival::End(run)).await;
                return;
            }
            sleep(RECONNECT).await;
        }
    }

    /// Passes events on until the connection fails or falls silent, or the reader has gone.
    async fn relay(&mut self, arrivals: &mpsc::Sender<Arrival>) {
        let Some(mut body) = self.body.take() else { return };
        let run = self.node.presence.run;
        let mut parser = EventParser::default();
        while let Ok(Some(Ok(chunk))) = timeout(SILENCE, body.next()).await {
            parser.push(&chunk);
            while let Some(StreamEvent { id, name, data, .. }) = parser.pop() {
                let Ok(id) = id.parse() else { return };
                if !self.sieve.is_stale(&self.proxied.cluster, &self.node, &data).await
                    && arrivals.send(Arrival::Event { run, id, name, data }).await.is_err()
                {
                    return;
                }
                self.after = Some(id);
            }
        }
    }
}

/// One reader's stream. Dropping it ends its followers.
struct MergedStream {
    proxied: Arc<ProxiedRequest>,
    roster: watch::Receiver<Roster>,
    cursor: Cursor,
    followed: BTreeSet<u64>,
    followers: JoinSet<()>,
    arrivals: (mpsc::Sender<Arrival>, mpsc::Receiver<Arrival>),
}

impl MergedStream {
    fn newcomers(&mut self) -> Vec<Follower> {
        let nodes = self.roster.borrow_and_update().nodes.clone();
        let new = nodes.into_iter().filter(|node| self.followed.insert(node.presence.run));
        let follower = |node: Arc<Peer>| {
            let run = node.presence.run;
            let after = Some(self.cursor.0.get(&run).copied().unwrap_or(run));
            Follower {
                proxied: Arc::clone(&self.proxied),
                node,
                after,
                body: None,
                sieve: Sieve::default(),
            }
        };
        new.map(follower).collect()
    }

    fn start(&mut self, followers: Vec<Follower>) {
        for follower in followers {
            self.cursor.0.extend(follower.after.map(|after| (follower.node.presence.run, after)));
            self.followers.spawn(follower.follow(self.arrivals.0.clone()));
        }
        while self.followers.try_join_next().is_some() {}
        let departed = self.cursor.0.keys().rev().filter(|run| !self.followed.contains(run));
        for run in departed.skip(DEPARTED).copied().collect::<Vec<u64>>() {
            self.cursor.0.remove(&run);
        }
    }

    /// `None` when this node stops.
    async fn next(&mut self) -> Option<Event> {
        loop {
            tokio::select! {
                arrival = self.arrivals.1.recv() => match arrival? {
                    Arrival::Event { run, id, name, data } => {
                        self.cursor.0.insert(run, id);
                        return Some(Event::default().id(self.cursor.to_id()).event(name).data(data));
                    }
                    Arrival::End(run) => {
                        self.followed.remove(&run);
                    }
                },
                changed = self.roster.changed() => changed.ok()?,
            }
            // Also after an end, since that node may be back already.
            let newcomers = self.newcomers();
            self.start(newcomers);
        }
    }
}

pub(super) async fn follow_events(proxied: ProxiedRequest) -> Result<Response, Problem> {
    let last = proxied.head.headers.get(RESUME_HEADER).filter(|value| !value.is_empty());
    let cursor = last.map(|value| {
        let cursor = value.to_str().ok().and_then(Cursor::parse);
        cursor.ok_or_else(|| Problem::invalid(RESUME_HEADER, "expected the id of an event"))
    });
    let is_from_now = cursor.is_none();
    let mut merged = MergedStream {
        roster: proxied.cluster.roster.clone(),
        proxied: Arc::new(proxied),
        cursor: cursor.transpose()?.unwrap_or_default(),
        followed: BTreeSet::new(),
        followers: JoinSet::new(),
        arrivals: mpsc::channel(BUFFER),
    };
    let mut followers = merged.newcomers();
    if is_from_now {
        // Before the reply, so that the reader misses nothing that it causes afterwards.
        followers.iter_mut().for_each(|follower| follower.after = None);
        join_all(followers.iter_mut().map(Follower::connect)).await;
    }
    merged.start(followers);
    let events = stream::unfold(merged, async |mut merged: MergedStream| {
        Some((Ok(merged.next().await?), merged))
    });
    Ok(event_stream(events).into_response())
}
