//! etcd as a node's store. Each write passes the node's fence, and needs it to own the call still.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{bail, ensure};
use serde_json::Value;
use tokio::sync::watch;
use tokio::time::timeout;

use super::etcd::{Entry, NoSpace, Transaction};
use super::fence::{Barred, Fence, Passed};
use super::following::Cues;
use super::holdings::{Holdings, Stage};
use super::keys;
use super::lease::Lease;
use super::owners::{Owners, Title};
use crate::model::{Batch, Subject, Write, record};
use crate::store::Reporter;

/// How long a write waits for the lease that follows a lost one.
const REJOIN_PATIENCE: Duration = Duration::from_secs(1);

pub(super) struct EtcdStore {
    pub fence: Fence,
    pub holdings: Holdings,
    /// While what etcd has lost is being put right: the revision of the last write that it kept.
    pub went_back_to: Option<i64>,
    owners: Arc<Owners>,
    lease: watch::Receiver<Lease>,
    cues: Arc<Cues>,
    handed_over: u64,
}

/// A call that needs a new owner.
pub(super) struct Orphan {
    pub title: Title,
    /// Of its owner's presence. The claim fails if that has changed.
    pub node_revision: i64,
}

impl EtcdStore {
    pub(super) fn new(
        owners: Arc<Owners>,
        lease: watch::Receiver<Lease>,
        cues: Arc<Cues>,
        reporter: Arc<Reporter>,
    ) -> Self {
        let fence = Fence::new(Arc::clone(&owners.etcd), &owners.us);
        let holdings = Holdings::new(reporter);
        Self { fence, holdings, went_back_to: None, owners, lease, cues, handed_over: 0 }
    }

    /// Returns the calls that turned out to be another node's.
    pub(super) async fn write(&mut self, batch: &Batch) -> anyhow::Result<Vec<Subject>> {
        let (mut lost, mut sent) = (Vec::new(), Vec::new());
        for (subject, write) in batch {
            match (self.holdings.stage(subject), write) {
                (_, Write::HandOver(_)) => {}
                // It is about a copy from before the claim.
                (Some(Stage::Arriving), _) => {
                    lost.push(subject.clone());
                    continue;
                }
                (Some(Stage::Forgotten), Write::Update(_)) => bail!(Barred::WentBack),
                (None | Some(Stage::Forgotten), Write::Create(_)) | (_, Write::Erase) => {
                    self.holdings.set(subject, Stage::InDoubt, 0);
                }
                _ => {}
            }
            sent.push((subject, write));
        }
        let passed = self.send(&sent).await.inspect_err(|error| {
            if error.downcast_ref() == Some(&Barred::WentBack) {
                self.cues.audit.notify_one();
            }
        })?;
        let mut owners = self.owners_unless_whole(&passed, sent.iter().map(|it| it.0)).await?;
        for (subject, write) in sent {
            let owner = owners.next();
            if !self.note(subject, write, passed.revision, owner) {
                lost.push(subject.clone());
            }
        }
        Ok(lost)
    }

    async fn send(&mut self, writes: &[(&Subject, &Write)]) -> anyhow::Result<Passed> {
        ensure!(self.went_back_to.is_none(), Barred::WentBack);
        let only_erases =
            !writes.is_empty() && writes.iter().all(|(_, write)| matches!(write, Write::Erase));
        let lease = self.lease.borrow().id;
        let steps = self.steps(writes);
        let error = match self.fence.write(lease, steps).await {
            Ok(passed) => return Ok(passed),
            Err(error) => error,
        };
        let has_no_lease = error.downcast_ref() == Some(&Barred::NoLease);
        let steps = self.steps(writes);
        if only_erases && (has_no_lease || error.is::<NoSpace>()) {
            return self.fence.write_without_room(steps).await;
        }
        if has_no_lease && let Some(lease) = self.lease_after(lease).await {
            return self.fence.write(lease, steps).await;
        }
        Err(error)
    }

    async fn lease_after(&mut self, lost: i64) -> Option<i64> {
        let next = self.lease.wait_for(|lease| lease.id != lost && lease.id != 0);
        Some(timeout(REJOIN_PATIENCE, next).await.ok()?.ok()?.id)
    }

    fn steps(&mut self, writes: &[(&Subject, &Write)]) -> Vec<Value> {
        let mut steps: Vec<Value> =
            writes.iter().map(|(subject, write)| self.step(subject, write)).collect();
        // Nodes of the first release look for orphans only when a presence changes.
        if writes.iter().any(|(_, write)| matches!(write, Write::Disown)) {
            steps.push(self.owners.etcd.touch(&keys::node(&self.owners.us.node)));
        }
        steps
    }

    fn step(&mut self, subject: &Subject, write: &Write) -> Value {
        let (owners, etcd) = (&self.owners, &self.owners.etcd);
        let if_ours = |steps| Transaction::new(vec![owners.is_ours(subject)], steps);
        let mut transaction = match write {
            Write::Create(_) => owners.create(subject),
            Write::Update(_) => if_ours(Vec::new()),
            Write::HandOver(text) => {
                self.handed_over += 1;
                return etcd.put(&keys::missed(subject, owners.us.run, self.handed_over), text, 0);
            }
            Write::Erase => {
                let records = etcd.delete_all(&keys::records(subject));
                if_ours([owners.erase(subject), vec![records]].concat())
            }
            Write::Disown => {
                let refused_by = self.holdings.get(subject).map_or(&[][..], |it| &it.refused_by);
                if_ours(owners.disown(subject, refused_by))
            }
        };
        transaction.steps.extend(write.edits().map(|(name, text)| match text {
            Some(text) => etcd.put(&record::key(subject, name), text, 0),
            None => etcd.delete(&record::key(subject, name)),
        }));
        transaction.into_step()
    }

    /// Where the answer does not show that every step took effect, the owners' records do.
    async fn owners_unless_whole(
        &self,
        passed: &Passed,
        subjects: impl Iterator<Item = &Subject>,
    ) -> anyhow::Result<std::vec::IntoIter<Option<Entry>>> {
        if passed.is_whole {
            return Ok(Vec::new().into_iter());
        }
        Ok(self.fence.read(subjects.map(keys::owner)).await?.into_iter())
    }

    fn became_ours_at(&self, owner: Option<&Entry>, revision: i64) -> bool {
        owner.is_some_and(|it| self.owners.names_us(it) && it.mod_revision == revision)
    }

    /// Tells whether the write took effect. It did if its owner's record has not been read.
    fn note(
        &mut self,
        subject: &Subject,
        write: &Write,
        revision: i64,
        owner: Option<Option<Entry>>,
    ) -> bool {
        let is_ours = owner.iter().flatten().any(|owner| self.owners.names_us(owner));
        let took_effect = owner.is_none_or(|owner| match write {
            Write::Create(_) => self.became_ours_at(owner.as_ref(), revision),
            Write::Update(_) => is_ours,
            Write::Erase => owner.is_none(),
            Write::Disown | Write::HandOver(_) => true,
        });
        match (write, took_effect) {
            (Write::Create(_), true) => self.holdings.set(subject, Stage::Carried, revision),
            (Write::Update(_) | Write::HandOver(_), true) => {}
            // We have adopted a call of that name since the batch was made.
            _ if is_ours && self.holdings.stage(subject) == Some(Stage::Carried) => {}
            _ => {
                self.holdings.remove(subject);
                if is_ours {
                    self.cues.audit.notify_one();
                }
            }
        }
        took_effect
    }

    /// Returns the revision of the claim, and those that it has won. They are then arriving.
    pub(super) async fn claim(
        &mut self,
        lease: i64,
        orphans: &[Orphan],
    ) -> anyhow::Result<(i64, Vec<Subject>)> {
        ensure!(self.went_back_to.is_none(), Barred::WentBack);
        let (owners, holdings) = (&self.owners, &self.holdings);
        let is_here = |it: &Title| it.owner == owners.us && holdings.get(&it.subject).is_some();
        let orphans: Vec<&Orphan> = orphans.iter().filter(|it| !is_here(&it.title)).collect();
        let claims = orphans.iter().map(|Orphan { title, node_revision }| {
            let (mut claim, node) = (owners.claim(title), keys::node(&title.owner.node));
            claim.conditions.push(owners.etcd.has_revision(&node, *node_revision));
            claim.into_step()
        });
        let passed = self.fence.write(lease, claims.collect()).await?;
        let subjects = orphans.iter().map(|orphan| &orphan.title.subject);
        let mut found = self.owners_unless_whole(&passed, subjects).await?;
        let mut won = Vec::new();
        for Orphan { title, .. } in orphans {
            if found.next().is_none_or(|it| self.became_ours_at(it.as_ref(), passed.revision)) {
                let refused_by = title.owner.refused_by.clone();
                self.holdings.expect(&title.subject, passed.revision, refused_by);
                won.push(title.subject.clone());
            }
        }
        Ok((passed.revision, won))
    }
}
