//! Keeping what this node carries in step with what etcd says that it owns.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::mpsc::UnboundedReceiver;
use tokio::time::sleep;

use super::adoption::adopt;
use super::etcd::{Entry, STEPS};
use super::holdings::Stage;
use super::store::Orphan;
use super::{Shared, keys, snapshot};

const RETRY: Duration = Duration::from_millis(250);

/// Gives a call up as soon as the watch shows that another node has claimed it.
pub(super) async fn heed(shared: Arc<Shared>, mut new_owners: UnboundedReceiver<Entry>) {
    let mut entries = Vec::new();
    while new_owners.recv_many(&mut entries, usize::MAX).await > 0 {
        // Once we have the lock, any write of ours that these are about has been noted.
        let mut store = shared.store.lock().await;
        let (holdings, mut unknown) = (&mut store.holdings, Vec::new());
        for entry in entries.drain(..) {
            let Some(subject) = keys::subject_of(&entry.key) else { continue };
            match (holdings.get(&subject), shared.owners.names_us(&entry)) {
                (Some(held), false)
                    if matches!(held.stage, Stage::Arriving | Stage::Borrowed | Stage::Carried)
                        && held.revision < entry.mod_revision =>
                {
                    holdings.lose(&subject);
                }
                (None, true) => unknown.push(subject),
                _ => {}
            }
        }
        drop(store);
        // Mostly we have deleted them since. But a claim may have passed after we gave up on it.
        for subject in unknown {
            let owner = shared.etcd.get(&keys::owner(&subject)).await;
            if owner.map_or(true, |owner| owner.is_some_and(|it| shared.owners.names_us(&it))) {
                shared.cues.audit.notify_one();
                break;
            }
        }
    }
}

/// Checks all of our calls, whenever a change of owner may have been missed.
pub(super) async fn run(shared: Arc<Shared>) {
    loop {
        shared.cues.audit.notified().await;
        let mut has_warned = false;
        while let Err(error) = audit(&shared).await {
            if !std::mem::replace(&mut has_warned, true) {
                tracing::warn!("cannot check which calls are this node's: {error:#}");
            }
            sleep(RETRY).await;
        }
    }
}

async fn audit(shared: &Arc<Shared>) -> anyhow::Result<()> {
    let (store, lease) = (&shared.store, shared.lease.borrow().id);
    snapshot::make_good(&mut *store.lock().await, &shared.owners, lease).await?;
    let carried = store.lock().await.holdings.carried();
    for subjects in carried.chunks(STEPS) {
        let mut store = store.lock().await;
        let owners = store.fence.read(subjects.iter().map(keys::owner)).await?;
        for (subject, owner) in subjects.iter().zip(owners) {
            if store.holdings.stage(subject) == Some(Stage::Carried)
                && !owner.is_some_and(|owner| shared.owners.names_us(&owner))
            {
                store.holdings.lose(subject);
            }
        }
    }
    take_up_the_rest(shared, lease).await
}

/// Those that are ours by a claim whose answer was lost, or whose records could not be read.
async fn take_up_the_rest(shared: &Arc<Shared>, lease: i64) -> anyhow::Result<()> {
    let mut titles = shared.owners.of_ours().await?;
    let store = shared.store.lock().await;
    titles.retain(|title| store.holdings.get(&title.subject).is_none());
    drop(store);
    shared.owners.prune(&titles).await?;
    // If we do not serve, they fall to others.
    let us = shared.roster.borrow().find(&shared.owners.us.node).cloned();
    let Some(us) = us.filter(|us| us.takes_calls()) else { return Ok(()) };
    let orphans = titles.into_iter().map(|title| Orphan { title, node_revision: us.revision });
    adopt(shared, lease, orphans.collect()).await
}
