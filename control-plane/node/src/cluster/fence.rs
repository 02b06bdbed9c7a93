//! The fence: a key that holds the number of a node's last write. Each write raises it, and needs the
//! node's lease. So a write takes effect at most once, never after a later one, and never on an etcd
//! that has forgotten an earlier one.

use std::sync::Arc;

use anyhow::{bail, ensure};
use serde_json::Value;

use super::etcd::{Entry, Etcd, Transaction};
use super::keys;
use super::roster::Owner;

#[derive(Debug, PartialEq, thiserror::Error)]
pub(super) enum Barred {
    #[error("this node's lease in etcd has run out")]
    NoLease,
    #[error("etcd has lost writes that it had confirmed, and they are being made again")]
    WentBack,
    #[error("another node is taking this one's calls over in etcd")]
    Relieved,
}

/// A write that has taken effect.
pub(super) struct Passed {
    pub revision: i64,
    /// Whether each step is known to have met its own conditions.
    pub is_whole: bool,
}

pub(super) struct Fence {
    etcd: Arc<Etcd>,
    key: String,
    presence_key: String,
    run: u64,
    /// The numbers of the last write that was sent, and of the last that is known to have passed.
    sent: u64,
    confirmed: u64,
}

impl Fence {
    pub(super) fn new(etcd: Arc<Etcd>, us: &Owner) -> Self {
        let (key, presence_key) = (keys::fence(&us.node), keys::node(&us.node));
        Self { etcd, key, presence_key, run: us.run, sent: 1, confirmed: 1 }
    }

    /// These sort as their numbers do.
    fn mark(&self, number: u64) -> String {
        format!("{:016x}-{number:016x}", self.run)
    }

    fn has_not_gone_back(&self) -> Value {
        self.etcd.has_value_above(&self.key, &self.mark(self.confirmed - 1))
    }

    fn is_not_overtaken(&self) -> Value {
        self.etcd.has_value_below(&self.key, &self.mark(self.sent + 1))
    }

    fn is_not_barred(&self) -> Value {
        self.etcd.has_revision(&keys::bar(self.run), 0)
    }

    /// If etcd has lost writes of ours, the revision of the last that it has, or 0.
    pub(super) async fn gone_back_to(&self) -> anyhow::Result<Option<i64>> {
        let fence = self.etcd.get(&self.key).await?.unwrap_or_default();
        let revision = if fence.value < self.mark(0) { 0 } else { fence.mod_revision };
        Ok((fence.value < self.mark(self.confirmed)).then_some(revision))
    }

    /// Sets it up, whatever etcd has in its place.
    pub(super) async fn erect(&mut self, lease: i64) -> anyhow::Result<()> {
        let found = self.etcd.get(&self.key).await?.unwrap_or_default();
        let conditions = vec![self.etcd.has_revision(&self.key, found.mod_revision)];
        self.raise(lease, conditions, Vec::new()).await.map(drop)
    }

    pub(super) async fn write(&mut self, lease: i64, steps: Vec<Value>) -> anyhow::Result<Passed> {
        self.raise(
            lease,
            vec![self.has_not_gone_back(), self.is_not_overtaken(), self.is_not_barred()],
            steps,
        )
        .await
    }

    async fn raise(
        &mut self,
        lease: i64,
        mut conditions: Vec<Value>,
        mut steps: Vec<Value>,
    ) -> anyhow::Result<Passed> {
        ensure!(lease != 0, Barred::NoLease);
        self.sent += 1;
        let (etcd, mark) = (&self.etcd, self.mark(self.sent));
        conditions.push(etcd.has_lease(&self.presence_key, lease));
        steps.push(etcd.put(&self.key, &mark, 0));
        let otherwise = [&self.key, &self.presence_key, &keys::bar(self.run)]
            .map(|key| etcd.read_key(key))
            .into();
        let outcome = etcd.run(Transaction { conditions, steps, otherwise }).await?;
        let passed = if outcome.succeeded {
            Passed { revision: outcome.revision(), is_whole: outcome.steps_succeeded() }
        } else {
            let mut found = outcome.into_entries().map(Option::unwrap_or_default);
            let [fence, presence, bar] = [(); 3].map(|()| found.next().unwrap_or_default());
            // Unless another server's copy of this very write came first.
            if fence.value != mark {
                ensure!(presence.lease == lease, Barred::NoLease);
                bail!(if bar.mod_revision == 0 { Barred::WentBack } else { Barred::Relieved });
            }
            Passed { revision: fence.mod_revision, is_whole: false }
        };
        self.confirmed = self.sent;
        Ok(passed)
    }

    /// For deletions, when etcd has room for neither a new number nor a new lease. The next write
    /// that raises the fence shuts a late copy of these out.
    pub(super) async fn write_without_room(&self, steps: Vec<Value>) -> anyhow::Result<Passed> {
        let conditions =
            vec![self.has_not_gone_back(), self.is_not_overtaken(), self.is_not_barred()];
        let outcome = self.etcd.run(Transaction::new(conditions, steps)).await?;
        ensure!(outcome.succeeded, Barred::WentBack);
        Ok(Passed { revision: outcome.revision(), is_whole: outcome.steps_succeeded() })
    }

    /// Reads keys from an etcd that has all our writes.
    pub(super) async fn read(
        &self,
        keys: impl Iterator<Item = String>,
    ) -> anyhow::Result<Vec<Option<Entry>>> {
        let reads = keys.map(|key| self.etcd.read_key(&key)).collect();
        let outcome =
            self.etcd.run(Transaction::new(vec![self.has_not_gone_back()], reads)).await?;
        ensure!(outcome.succeeded, Barred::WentBack);
        Ok(outcome.into_entries().collect())
    }
}
