//! Following etcd by a watch: keeping the roster, and waking whichever task a change concerns.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use anyhow::anyhow;
use tokio::sync::mpsc::UnboundedSender;
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep, sleep_until};

use super::etcd::{Change, Entry, Etcd, Span};
use super::keys::{self, LOADS, MISSED, NODES, OWNERS};
use super::lease::Lease;
use super::roster::{NodeLoad, Owner, Peer, Presence, Roster};

/// The least time between two fresh starts.
const RETRY: Duration = Duration::from_millis(250);

/// Each wakes one task, to look for itself.
#[derive(Default)]
pub(super) struct Cues {
    /// A call may need a new owner.
    pub survey: Notify,
    /// etcd may not agree with this node about which calls it has.
    pub audit: Notify,
    /// Changes may wait for their call's owner.
    pub handover: Notify,
}

pub(super) struct Follower {
    etcd: Arc<Etcd>,
    cues: Arc<Cues>,
    /// Gets each owner's record that is written.
    new_owners: UnboundedSender<Entry>,
    roster: watch::Sender<Roster>,
    /// By URL, each with its revision.
    nodes: BTreeMap<Arc<str>, (Presence, i64)>,
    loads: BTreeMap<Arc<str>, NodeLoad>,
    /// Every change up to this one has been heard.
    revision: i64,
}

impl Follower {
    pub(super) fn new(
        etcd: Arc<Etcd>,
        cues: Arc<Cues>,
        new_owners: UnboundedSender<Entry>,
    ) -> Self {
        let (roster, nodes, loads) = Default::default();
        Self { etcd, cues, new_owners, roster, nodes, loads, revision: 0 }
    }

    pub(super) fn roster(&self) -> watch::Receiver<Roster> {
        self.roster.subscribe()
    }

    /// Reads the nodes, and no call's owner. The tasks that it wakes find what else has been missed.
    pub(super) async fn start_afresh(&mut self) -> anyhow::Result<()> {
        let reads = [NODES, LOADS].map(|prefix| self.etcd.read_span(&Span::under(prefix), 0));
        let outcome = self.etcd.apply(reads.into()).await?;
        self.revision = outcome.revision();
        self.nodes.clear();
        self.loads.clear();
        for entry in outcome.into_pages().flat_map(|page| page.entries) {
            self.note_put(entry);
        }
        self.publish();
        let Cues { survey, audit, handover } = &*self.cues;
        [survey, audit, handover].into_iter().for_each(Notify::notify_one);
        Ok(())
    }

    pub(super) async fn follow(mut self, mut lease: watch::Receiver<Lease>) {
        loop {
            let (began, held) = (Instant::now(), lease.borrow().id);
            let error = tokio::select! {
                Err(error) = self.watch() => error,
                // Whatever cost us the lease may have left the watch far behind.
                _ = lease.wait_for(|it| it.id != held && it.id != 0) => anyhow!("the lease is new"),
            };
            tracing::info!("the watch on etcd starts afresh: {error:#}");
            sleep_until(began + RETRY).await;
            // It is for the lease's task to report that etcd is out of reach.
            while self.start_afresh().await.is_err() {
                sleep(RETRY).await;
            }
        }
    }

    async fn watch(&mut self) -> anyhow::Result<Infallible> {
        loop {
            let mut watch = self.etcd.watch(&keys::watched(), self.revision).await?;
            while let Some(changes) = watch.next().await? {
                self.hear(changes);
            }
        }
    }

    fn hear(&mut self, changes: Vec<Change>) {
        let mut is_about_nodes = false;
        for change in changes {
            self.revision = change.entry.mod_revision;
            let key = &change.entry.key;
            is_about_nodes |= key.starts_with(NODES) || key.starts_with(LOADS);
            if !change.is_deletion() {
                self.note_put(change.entry);
            } else if let Some(url) = key.strip_prefix(NODES) {
                self.nodes.remove(url);
            } else if let Some(url) = key.strip_prefix(LOADS) {
                self.loads.remove(url);
            }
        }
        if is_about_nodes {
            self.publish();
        }
    }

    fn note_put(&mut self, entry: Entry) {
        if let Some(url) = entry.key.strip_prefix(NODES) {
            self.nodes.extend(entry.decode().map(|it| (url.into(), (it, entry.mod_revision))));
        } else if let Some(url) = entry.key.strip_prefix(LOADS) {
            self.loads.extend(entry.decode().map(|load| (url.into(), load)));
        } else if entry.key.starts_with(MISSED) {
            self.cues.handover.notify_one();
        } else if entry.key.starts_with(OWNERS) {
            // A node that is draining may yet store a call that it made before.
            if entry.decode().is_ok_and(|owner: Owner| !self.roster.borrow().upholds(&owner)) {
                self.cues.survey.notify_one();
            }
            // The receiver goes only when the node stops.
            let _ = self.new_owners.send(entry);
        }
    }

    fn publish(&self) {
        let before = self.roster.borrow().clone();
        let mut nodes = Vec::new();
        for (url, (presence, revision)) in &self.nodes {
            let peer = Peer {
                url: Arc::clone(url),
                presence: presence.clone(),
                load: self.loads.get(url).copied().unwrap_or_default(),
                is_displaced: self.nodes.values().any(|(other, _)| other.displaces(presence)),
                revision: *revision,
                placed: 0.into(),
            };
            // One that has said nothing new keeps its count of placements.
            let same = before.find(url).filter(|it| {
                (&it.presence, it.revision, it.load, it.is_displaced)
                    == (presence, peer.revision, peer.load, peer.is_displaced)
            });
            nodes.push(same.cloned().unwrap_or_else(|| Arc::new(peer)));
        }
        self.roster.send_replace(before.next(nodes));
    }
}
