//! What the API can do for a dead node's calls while etcd is over its quota, and none can be adopted.

use std::time::{Duration, Instant};

use tokio::sync::Mutex;
use tokio::time::timeout;

use super::etcd::{Etcd, NoSpace, Transaction};
use super::roster::Owner;
use super::{Cluster, keys};
use crate::model::Subject;
use crate::model::record::FORMAT;

/// How long etcd has to answer, and how long the answer then serves all the requests that wait.
const INTERVAL: Duration = Duration::from_millis(250);

/// Whether etcd was over its quota when it was last asked. Only a node that writes finds out otherwise.
#[derive(Default)]
pub(super) struct Quota(Mutex<Option<(Instant, bool)>>);

impl Quota {
    async fn is_exceeded(&self, etcd: &Etcd) -> bool {
        let mut last = self.0.lock().await;
        if let Some((_, is_exceeded)) = last.filter(|(at, _)| at.elapsed() < INTERVAL) {
            return is_exceeded;
        }
        // etcd refuses a put before it looks at the condition, which never holds.
        let never = vec![etcd.has_revision(FORMAT, -1)];
        let probe = etcd.run(Transaction::new(never, vec![etcd.touch(FORMAT)]));
        let is_exceeded =
            matches!(timeout(INTERVAL, probe).await, Ok(Err(it)) if it.is::<NoSpace>());
        *last = Some((Instant::now(), is_exceeded));
        is_exceeded
    }
}

impl Cluster {
    pub(crate) async fn is_over_quota(&self) -> bool {
        self.quota.is_exceeded(&self.etcd).await
    }

    /// Erases a call whose owner has no lease, if etcd is over its quota. Tells whether it did.
    pub(crate) async fn erase_stranded(&self, call: &Subject) -> anyhow::Result<bool> {
        let (etcd, key) = (&self.etcd, keys::owner(call));
        let Some(title) = etcd.get(&key).await? else { return Ok(false) };
        let owner: Owner = title.decode()?;
        if self.roster.borrow().find(&owner.node).is_some() || !self.is_over_quota().await {
            return Ok(false);
        }
        let conditions = vec![
            etcd.has_revision(&key, title.mod_revision),
            etcd.has_revision(&keys::node(&owner.node), 0),
        ];
        let steps = vec![
            etcd.delete(&key),
            etcd.delete(&keys::held(owner.run, call)),
            etcd.delete_all(&keys::records(call)),
        ];
        Ok(etcd.run(Transaction::new(conditions, steps)).await?.succeeded)
    }
}
