//! Taking over from a run that had our address: the other node of a floating pair, or our own last run.
//!
//! Its members already send to us, and claiming their calls one by one is half of etcd's work. So one
//! write bars that run from all writing, we borrow its calls, and the claims follow once media flows.

use std::collections::BTreeSet;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use tokio::time::sleep;

use super::adoption::{AT_ONCE, SMALL};
use super::etcd::{STEPS, Transaction};
use super::roster::Owner;
use super::store::Orphan;
use super::{Shared, keys};
use crate::model::Subject;

const RETRY: Duration = Duration::from_millis(250);

/// Returns the orphans that are left to be adopted as usual: sessions, large calls and other runs'.
pub(super) async fn take_over(
    shared: &Shared,
    lease: i64,
    mut orphans: Vec<Orphan>,
) -> Vec<Orphan> {
    let us = &shared.owners.us;
    let precedes = |it: &Owner| it.run != us.run && (it.node == us.node || it.shares_address(us));
    let Some(first) = orphans.iter().find(|it| precedes(&it.title.owner)) else { return orphans };
    let run = first.title.owner.run;
    let borrowed = match bar(shared, lease, first).await {
        Some(revision) => borrow(shared, &orphans, run, revision).await,
        None => BTreeSet::new(),
    };
    orphans.retain(|orphan| !borrowed.contains(&orphan.title.subject));
    if orphans.is_empty() {
        shared.store.lock().await.holdings.finish_reclaiming();
    }
    let borrowed = Vec::from_iter(borrowed);
    while let Err(error) = settle(shared, &borrowed, run, lease).await {
        tracing::debug!("cannot claim the calls that have been taken over: {error:#}");
        shared.cues.audit.notify_one();
        // A node that has restarted reads its sockets only after this, so it must not wait for etcd.
        shared.store.lock().await.holdings.finish_reclaiming();
        sleep(RETRY).await;
    }
    orphans
}

/// Bars the orphan's owner, for no longer than our lease. Returns the revision of that, if it is certain.
async fn bar(shared: &Shared, lease: i64, orphan: &Orphan) -> Option<i64> {
    let (etcd, owner) = (&shared.etcd, &orphan.title.owner);
    let conditions = vec![etcd.has_revision(&keys::node(&owner.node), orphan.node_revision)];
    let step = Transaction::new(conditions, vec![etcd.put(&keys::bar(owner.run), "", lease)]);
    let passed = shared.store.lock().await.write_steps(lease, vec![step.into_step()]).await.ok()?;
    passed.is_whole.then_some(passed.revision)
}

/// Hands the control thread those of a barred run's calls that are read at the first try.
async fn borrow(shared: &Shared, orphans: &[Orphan], run: u64, bar: i64) -> BTreeSet<Subject> {
    let titles = orphans.iter().map(|orphan| &orphan.title);
    let titles = Vec::from_iter(titles.filter(|it| it.owner.run == run && it.subject.is_call()));
    let groups = stream::iter(titles.chunks(STEPS)).map(async |titles| {
        let spans = Vec::from_iter(titles.iter().map(|title| keys::records(&title.subject)));
        (titles, shared.etcd.first_pages(&spans, SMALL).await)
    });
    let (mut groups, mut borrowed) = (groups.buffer_unordered(AT_ONCE), BTreeSet::new());
    while let Some((titles, Ok(pages))) = groups.next().await {
        let holdings = &mut shared.store.lock().await.holdings;
        for (&title, page) in titles.iter().zip(pages) {
            // Without records it was deleted just before the bar.
            if !page.more && !page.entries.is_empty() {
                holdings.borrow(title.clone(), bar, page.entries);
                borrowed.insert(title.subject.clone());
            }
        }
    }
    borrowed
}

/// Claims what is borrowed, and lifts the bar.
async fn settle(shared: &Shared, borrowed: &[Subject], run: u64, lease: i64) -> anyhow::Result<()> {
    for subjects in borrowed.chunks(STEPS) {
        shared.store.lock().await.claim_borrowed(subjects.iter()).await?;
    }
    let (etcd, bar) = (&shared.etcd, keys::bar(run));
    let lift = Transaction::new(vec![etcd.has_lease(&bar, lease)], vec![etcd.delete(&bar)]);
    // Through the fence, or a bar whose fate is unknown could land afterwards.
    let lease = shared.lease.borrow().id;
    shared.store.lock().await.write_steps(lease, vec![lift.into_step()]).await.map(drop)
}
