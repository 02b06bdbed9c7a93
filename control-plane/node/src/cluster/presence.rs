//! What a node tells the others of itself.

use std::net::SocketAddr;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde_json::Value;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use super::etcd::{Etcd, NoSpace, Transaction};
use super::keys;
use super::lease::Lease;
use super::roster::{NodeLoad, Owner, Presence, Roster};
use crate::model::{Load, News, NodeRole, record};
use crate::runtime::{Exporter, is_assigned};
use crate::store::Reporter;

/// Between looks at the node's own state and its host's addresses. It adds to the gap in the media
/// when an address moves.
const TICK: Duration = Duration::from_millis(20);
/// How long the watch has to show what we have said, before we say it again.
const ECHO: Duration = Duration::from_millis(250);
/// A shard's load is an average over about this long.
const LOAD_INTERVAL: Duration = Duration::from_secs(1);

/// This node, as the cluster is to know it.
pub(crate) struct LocalNode {
    pub url: Arc<str>,
    pub run: u64,
    pub control_addresses: Vec<SocketAddr>,
    /// It serves only while the host has the addresses of `control_addresses`.
    pub is_floating: bool,
    pub max_load: Load,
    pub exporter: Arc<Exporter>,
    /// Set when it stops only to start again, so that nobody adopts its calls meanwhile.
    pub keeps_lease: Arc<AtomicBool>,
}

impl LocalNode {
    pub(super) fn as_owner(&self) -> Owner {
        let (node, control_addresses) = (Arc::clone(&self.url), self.control_addresses.clone());
        Owner { node, run: self.run, control_addresses, refused_by: Vec::new() }
    }

    fn load(&self) -> NodeLoad {
        let (loads, census) = (self.exporter.loads(), self.exporter.census());
        NodeLoad {
            percent: loads.iter().map(|load| load.percent() as u64).min().unwrap_or_default(),
            is_full: loads.iter().all(|&load| load > self.max_load),
            shards: loads.len() as u64,
            calls: census.calls.get() as u64,
            members: census.members.get() as u64,
        }
    }
}

/// Keeps the node's presence and load in etcd true.
pub(super) struct Announcer {
    pub node: LocalNode,
    etcd: Arc<Etcd>,
    roster: watch::Receiver<Roster>,
    history: Mutex<History>,
}

#[derive(Default)]
struct History {
    had_address: bool,
    term: Option<u64>,
    rejoined: Option<u64>,
}

impl Announcer {
    pub(super) fn new(node: LocalNode, etcd: Arc<Etcd>, roster: watch::Receiver<Roster>) -> Self {
        Self { node, etcd, roster, history: Mutex::default() }
    }

    fn history(&self) -> MutexGuard<'_, History> {
        self.history.lock().expect("nothing panics under this lock")
    }

    fn presence(&self) -> Presence {
        let LocalNode { run, control_addresses, is_floating, exporter, .. } = &self.node;
        let has_address = *is_floating && control_addresses.iter().all(|it| is_assigned(it.ip()));
        let mut history = self.history();
        if has_address && !history.had_address {
            let roster = self.roster.borrow();
            let rivals = roster.nodes.iter().map(|peer| &peer.presence);
            let terms = rivals.filter(|it| it.shares_address(control_addresses)).map(|it| it.term);
            history.term = Some(terms.fold(history.term, Option::max).unwrap_or_default() + 1);
        }
        history.had_address = has_address;
        let role = if exporter.census().is_draining() {
            NodeRole::Draining
        } else if *is_floating && !has_address {
            NodeRole::Standby
        } else {
            NodeRole::Serving
        };
        let History { term, rejoined, .. } = *history;
        let (run, control_addresses) = (*run, control_addresses.clone());
        Presence { role, run, control_addresses, term, rejoined, indexes: true }
    }

    /// Returns the time that the presence will give for it.
    pub(super) fn note_rejoining(&self) -> Option<u64> {
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        let mut history = self.history();
        history.rejoined = Some(now.as_millis() as u64);
        history.rejoined
    }

    /// The steps that put the node on the roster.
    pub(super) fn introduce(&self, lease: i64) -> Vec<Value> {
        let presence = record::encode(&self.presence());
        vec![self.etcd.put(&keys::node(&self.node.url), &presence, lease), self.put_load(lease)]
    }

    fn put_load(&self, lease: i64) -> Value {
        self.etcd.put(&keys::load(&self.node.url), &record::encode(&self.node.load()), lease)
    }

    /// Says whatever the roster has wrong about us. It is for the lease's task to report a failure.
    pub(super) async fn keep(
        self: Arc<Self>,
        lease: watch::Receiver<Lease>,
        reporter: Arc<Reporter>,
    ) {
        tokio::join!(self.keep_presence(&lease), self.keep_load(&lease, &reporter));
    }

    async fn keep_presence(&self, lease: &watch::Receiver<Lease>) {
        let (key, mut roster) = (keys::node(&self.node.url), self.roster.clone());
        loop {
            sleep(TICK).await;
            let (presence, lease) = (self.presence(), lease.borrow().id);
            let known = roster.borrow_and_update().find(&self.node.url).cloned();
            let revision = match known {
                _ if lease == 0 => continue,
                Some(it) if it.presence == presence || it.presence.run != presence.run => continue,
                known => known.map_or(0, |known| known.revision),
            };
            let conditions = vec![self.etcd.has_revision(&key, revision)];
            let _ = self.etcd.run(Transaction::new(conditions, self.introduce(lease))).await;
            let _ = timeout(ECHO, roster.changed()).await;
        }
    }

    async fn keep_load(&self, lease: &watch::Receiver<Lease>, reporter: &Reporter) {
        loop {
            sleep(LOAD_INTERVAL).await;
            let lease = lease.borrow().id;
            let known = self.roster.borrow().find(&self.node.url).map(|known| known.load);
            if lease != 0
                && known.is_some_and(|known| known != self.node.load())
                && let Err(error) = self.etcd.apply(vec![self.put_load(lease)]).await
                // Renewing a lease would not show this.
                && error.is::<NoSpace>()
            {
                reporter.tell(News::Unreachable(error.to_string()));
            }
        }
    }
}
