//! Claiming calls, and bringing their records to the control thread.

use std::cell::Cell;
use std::sync::Arc;

use futures_util::{StreamExt, stream};

use super::etcd::{Entry, Page, STEPS};
use super::store::Orphan;
use super::{Shared, keys};
use crate::model::Subject;

/// A call with no more records than this is read together with others.
pub(super) const SMALL: usize = 32;
/// Requests that are under way at once, so that etcd and the control thread both have work.
pub(super) const AT_ONCE: usize = 4;

/// A call that has been claimed. Nobody else can write it now, so it need not be read in one go.
struct Claimed {
    subject: Subject,
    revision: i64,
    first_page: Page,
}

/// Claims them under this lease only: after a lapse, their nodes may be about to return too.
/// Large calls are still being read when it returns.
pub(super) async fn adopt(
    shared: &Arc<Shared>,
    lease: i64,
    orphans: Vec<Orphan>,
) -> anyhow::Result<()> {
    let (calls, sessions): (Vec<Orphan>, Vec<Orphan>) =
        orphans.into_iter().partition(|orphan| orphan.title.subject.is_call());
    let (large, outcome) = adopt_small(shared, lease, &calls).await;
    let reading = tokio::task::spawn_local(read_large(Arc::clone(shared), large));
    outcome?;
    if sessions.is_empty() {
        return Ok(());
    }
    // Sessions must find their members, and until they go they keep the calls together.
    reading.await?;
    adopt_small(shared, lease, &sessions).await.1
}

/// Returns those that are claimed but large, whether or not all went well.
async fn adopt_small(
    shared: &Shared,
    lease: i64,
    orphans: &[Orphan],
) -> (Vec<Claimed>, anyhow::Result<()>) {
    let (mut large, mut outcome) = (Vec::new(), Ok(()));
    let has_failed = Cell::new(false);
    let groups = orphans.chunks(STEPS).take_while(|_| !has_failed.get());
    let mut groups =
        stream::iter(groups).map(|it| adopt_group(shared, lease, it)).buffer_unordered(AT_ONCE);
    while let Some(group) = groups.next().await {
        match group {
            Ok(claimed) => large.extend(claimed),
            Err(error) => {
                // The claim may have passed all the same.
                shared.cues.audit.notify_one();
                has_failed.set(true);
                outcome = Err(error);
            }
        }
    }
    (large, outcome)
}

async fn adopt_group(
    shared: &Shared,
    lease: i64,
    orphans: &[Orphan],
) -> anyhow::Result<Vec<Claimed>> {
    let (revision, won) = shared.store.lock().await.claim(lease, orphans).await?;
    let spans: Vec<_> = won.iter().map(keys::records).collect();
    let pages = shared.etcd.first_pages(&spans, SMALL).await;
    let holdings = &mut shared.store.lock().await.holdings;
    let pages = pages.inspect_err(|_| {
        won.iter().for_each(|subject| holdings.arrive(subject.clone(), revision, None));
    })?;
    let mut large = Vec::new();
    for (subject, first_page) in won.into_iter().zip(pages) {
        if first_page.more {
            large.push(Claimed { subject, revision, first_page });
        } else {
            holdings.arrive(subject, revision, Some(first_page.entries));
        }
    }
    Ok(large)
}

async fn read_large(shared: Arc<Shared>, mut calls: Vec<Claimed>) {
    calls.sort_by_key(|call| call.first_page.count);
    let read = async |Claimed { subject, revision, first_page }| {
        let entries = read_rest(&shared, &subject, first_page).await;
        let has_failed = entries.is_none();
        shared.store.lock().await.holdings.arrive(subject, revision, entries);
        if has_failed {
            shared.cues.audit.notify_one();
        }
    };
    stream::iter(calls).for_each_concurrent(AT_ONCE, read).await;
}

async fn read_rest(shared: &Shared, subject: &Subject, first_page: Page) -> Option<Vec<Entry>> {
    let entries = shared.etcd.read_on(&keys::records(subject), first_page).await;
    entries.inspect_err(|error| tracing::warn!("cannot read {subject} yet: {error:#}")).ok()
}
