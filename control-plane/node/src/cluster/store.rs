//! etcd as a node's store. Each write passes the node's fence, and needs it to own the call still.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{bail, ensure};
use serde_json::Value;
use tokio::sync::watch;
use tokio::time::{Instant, sleep};

use super::etcd::{Entry, NoSpace, Transaction};
use super::fence::{Barred, Fence, Passed};
use super::following::Cues;
use super::holdings::{Holding, Holdings, Stage};
use super::keys;
use super::lease::Lease;
use super::owners::{Owners, Title};
use crate::model::{Batch, Subject, Write, record};
use crate::store::Reporter;

/// How long a write waits for the lease that follows a lost one, or for a bar to be lifted.
const PATIENCE: Duration = Duration::from_secs(1);
const RETRY: Duration = Duration::from_millis(25);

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
        self.claim_borrowed(batch.keys()).await?;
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
        let only_erases =
            !writes.is_empty() && writes.iter().all(|(_, write)| matches!(write, Write::Erase));
        let (steps, give_up_at) = (self.steps(writes), Instant::now() + PATIENCE);
        loop {
            let lease = self.lease.borrow().id;
            let error = match self.write_steps(lease, steps.clone()).await {
                Ok(passed) => return Ok(passed),
                Err(error) => error,
            };
            let barred = error.downcast_ref::<Barred>();
            if only_erases && (barred == Some(&Barred::NoLease) || error.is::<NoSpace>()) {
                return self.fence.write_without_room(steps).await;
            }
            let will_pass = matches!(barred, Some(Barred::NoLease | Barred::Relieved));
            if !will_pass || Instant::now() >= give_up_at {
                return Err(error);
            }
            sleep(RETRY).await;
        }
    }

    pub(super) async fn write_steps(
        &mut self,
        lease: i64,
        steps: Vec<Value>,
    ) -> anyhow::Result<Passed> {
        ensure!(self.went_back_to.is_none(), Barred::WentBack);
        self.fence.write(lease, steps).await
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
                let former = self.holdings.get(subject).and_then(|held| held.former.as_ref());
                if_ours(owners.disown(subject, former.map_or(&[], |it| &it.owner.refused_by)))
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

    /// Claims those of them that are borrowed, and gives up any whose owner has not stayed barred.
    pub(super) async fn claim_borrowed(
        &mut self,
        subjects: impl Iterator<Item = &Subject>,
    ) -> anyhow::Result<()> {
        let (mut borrowed, mut claims) = (Vec::new(), Vec::new());
        for subject in subjects {
            if let Some(Holding { stage: Stage::Borrowed, revision, former: Some(title) }) =
                self.holdings.get(subject)
            {
                let (mut claim, bar) = (self.owners.claim(title), keys::bar(title.owner.run));
                claim.conditions.push(self.owners.etcd.has_revision(&bar, *revision));
                claims.push(claim.into_step());
                borrowed.push(subject);
            }
        }
        if claims.is_empty() {
            return Ok(());
        }
        let lease = self.lease.borrow().id;
        let passed = self.write_steps(lease, claims).await?;
        let mut found = self.owners_unless_whole(&passed, borrowed.iter().copied()).await?;
        for subject in borrowed {
            if found.next().is_none_or(|it| it.is_some_and(|it| self.owners.names_us(&it))) {
                self.holdings.keep(subject, passed.revision);
            } else {
                self.holdings.lose(subject);
            }
        }
        Ok(())
    }

    /// Returns the revision of the claim, and those that it has won. They are then arriving.
    pub(super) async fn claim(
        &mut self,
        lease: i64,
        orphans: &[Orphan],
    ) -> anyhow::Result<(i64, Vec<Subject>)> {
        let (owners, holdings) = (&self.owners, &self.holdings);
        let is_here = |it: &Title| it.owner == owners.us && holdings.get(&it.subject).is_some();
        let orphans: Vec<&Orphan> = orphans.iter().filter(|it| !is_here(&it.title)).collect();
        let claims = orphans.iter().map(|Orphan { title, node_revision }| {
            let (mut claim, node) = (owners.claim(title), keys::node(&title.owner.node));
            claim.conditions.push(owners.etcd.has_revision(&node, *node_revision));
            claim.into_step()
        });
        let claims = claims.collect();
        let passed = self.write_steps(lease, claims).await?;
        let subjects = orphans.iter().map(|orphan| &orphan.title.subject);
        let mut found = self.owners_unless_whole(&passed, subjects).await?;
        let mut won = Vec::new();
        for Orphan { title, .. } in orphans {
            if found.next().is_none_or(|it| self.became_ours_at(it.as_ref(), passed.revision)) {
                self.holdings.expect(title.clone(), passed.revision);
                won.push(title.subject.clone());
            }
        }
        Ok((passed.revision, won))
    }
}
