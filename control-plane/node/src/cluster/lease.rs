//! A node's lease. Renewing it waits for nothing else that the node does.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use anyhow::ensure;
use tokio::sync::watch;
use tokio::time::timeout_at;

use super::etcd::{Etcd, Transaction};
use super::keys;
use super::presence::Announcer;
use super::roster::{Presence, Roster};
use crate::model::News;
use crate::store::Reporter;

/// A lease is renewed this often in its length, so that one server's failure does not end it.
const RENEWALS: u32 = 6;
/// Renewals are also how a node finds that a server, or all of etcd, has stopped answering.
const LONGEST_INTERVAL: Duration = Duration::from_millis(500);

#[derive(Clone, Copy)]
pub(super) struct Lease {
    /// 0 when it has run out.
    pub id: i64,
    pub granted_at: Instant,
    /// It lasts at least until then.
    pub ends_at: Instant,
    /// The last try at renewing or replacing it has failed.
    pub is_failing: bool,
    /// As in the node's [`Presence`].
    pub rejoined: Option<u64>,
}

pub(super) struct LeaseKeeper {
    etcd: Arc<Etcd>,
    announcer: Arc<Announcer>,
    length: Duration,
    lease: watch::Sender<Lease>,
}

impl LeaseKeeper {
    pub(super) fn new(etcd: Arc<Etcd>, announcer: Arc<Announcer>, length: Duration) -> Self {
        let now = Instant::now();
        let lease = watch::Sender::new(Lease {
            id: 0,
            granted_at: now,
            ends_at: now,
            is_failing: false,
            rejoined: None,
        });
        Self { etcd, announcer, length, lease }
    }

    pub(super) fn lease(&self) -> watch::Receiver<Lease> {
        self.lease.subscribe()
    }

    fn url(&self) -> &str {
        &self.announcer.node.url
    }

    /// Takes the place of an earlier run at the same URL without waiting for its lease to end, so a
    /// node that restarts quickly gets its own calls back.
    pub(super) async fn join(&self) -> anyhow::Result<()> {
        let earlier = self.etcd.get(&keys::node(self.url())).await?;
        self.register(Vec::new(), None).await?;
        if let Some(earlier) = earlier {
            // It may have run out meanwhile.
            let _ = self.etcd.revoke_lease(earlier.lease).await;
        }
        Ok(())
    }

    /// A restored snapshot may show an earlier run at our URL, or this one under an earlier lease.
    async fn rejoin(&self) -> anyhow::Result<()> {
        let key = keys::node(self.url());
        let known = self.etcd.get(&key).await?.unwrap_or_default();
        let is_later = known.decode().is_ok_and(|it: Presence| it.run > self.announcer.node.run);
        ensure!(!is_later, "another node has joined as {}; see --node-url", self.url());
        let conditions = vec![self.etcd.has_revision(&key, known.mod_revision)];
        self.register(conditions, self.announcer.note_rejoining()).await
    }

    async fn register(
        &self,
        conditions: Vec<serde_json::Value>,
        rejoined: Option<u64>,
    ) -> anyhow::Result<()> {
        let ends_at = Instant::now() + self.length;
        let id = self.etcd.grant_lease(self.length).await?;
        let otherwise = vec![self.etcd.read_key(&keys::node(self.url()))];
        let steps = self.announcer.introduce(id);
        let outcome = self.etcd.run(Transaction { conditions, steps, otherwise }).await?;
        let is_ours =
            outcome.succeeded || outcome.into_entries().flatten().any(|it| it.lease == id);
        ensure!(is_ours, "etcd's record of {} has changed as the node rejoined", self.url());
        self.lease.send_replace(Lease {
            id,
            granted_at: Instant::now(),
            ends_at,
            is_failing: false,
            rejoined,
        });
        Ok(())
    }

    pub(super) async fn keep(
        self: Arc<Self>,
        mut roster: watch::Receiver<Roster>,
        reporter: Arc<Reporter>,
    ) {
        let interval = (self.length / RENEWALS).min(LONGEST_INTERVAL);
        loop {
            let asked_at = Instant::now();
            let renewed = self.renew(asked_at).await;
            self.lease.send_modify(|lease| lease.is_failing = renewed.is_err());
            if let Err(error) = renewed {
                reporter.tell(News::Unreachable(format!("{error:#}")));
            }
            let is_struck_off = async {
                while roster.changed().await.is_ok() && roster.borrow().find(self.url()).is_some() {
                }
            };
            let _ = timeout_at((asked_at + interval).into(), is_struck_off).await;
        }
    }

    async fn renew(&self, asked_at: Instant) -> anyhow::Result<()> {
        let id = self.lease.borrow().id;
        if id != 0 {
            if self.etcd.renew_lease(id).await? {
                self.lease.send_modify(|lease| lease.ends_at = asked_at + self.length);
                return Ok(());
            }
            tracing::warn!("the lease has run out, so other nodes may have adopted our calls");
            self.lease.send_modify(|lease| (lease.id, lease.ends_at) = (0, asked_at));
        }
        self.rejoin().await
    }

    /// Spares the others the wait for the lease to run out.
    pub(super) async fn leave(&self) -> anyhow::Result<()> {
        let id = self.lease.borrow().id;
        if id == 0 || self.announcer.node.keeps_lease.load(Ordering::Relaxed) {
            return Ok(());
        }
        let conditions = vec![self.etcd.has_lease(&keys::node(self.url()), id)];
        let steps = vec![self.etcd.delete(&keys::fence(self.url()))];
        self.etcd.run(Transaction::new(conditions, steps)).await?;
        self.etcd.revoke_lease(id).await
    }
}
