//! Changes that a node acknowledged for a call that turned out to be another's. They wait in etcd
//! until the owner, whoever that is by then, has stored them as its own.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::timeout;

use super::Shared;
use super::etcd::Span;
use super::holdings::Stage;
use super::keys::{self, MISSED};
use crate::model::{ErrorKind, Handed, Reply, Request, Subject};
use crate::runtime::Control;

const RETRY: Duration = Duration::from_millis(500);

pub(super) async fn run(shared: Arc<Shared>, control: Control) {
    let mut collector = Collector { shared, control, ownerless: BTreeSet::new() };
    loop {
        collector.shared.cues.handover.notified().await;
        let mut is_overdue = false;
        // It is for the lease's task to report that etcd is out of reach.
        while !collector.collect(is_overdue).await.unwrap_or(false) {
            is_overdue = timeout(RETRY, collector.shared.cues.handover.notified()).await.is_err();
        }
    }
}

struct Collector {
    shared: Arc<Shared>,
    control: Control,
    /// Those whose call had no owner at the last look. It may have been about to be stored again.
    ownerless: BTreeSet<String>,
}

impl Collector {
    /// Tells whether none is left. Those that are overdue may be for a call that has ended.
    async fn collect(&mut self, is_overdue: bool) -> anyhow::Result<bool> {
        let (shared @ Shared { etcd, store, .. }, control) = (&*self.shared, &self.control);
        let names = etcd.apply(vec![etcd.read_names(&Span::under(MISSED))]).await?;
        let ownerless_before = std::mem::take(&mut self.ownerless);
        let mut waiting = BTreeSet::new();
        for key in names.into_pages().flat_map(|page| page.entries).map(|entry| entry.key) {
            let Some(subject) = keys::subject_of(&key) else { continue };
            let is_ours = store.lock().await.holdings.stage(&subject) == Some(Stage::Carried);
            let is_done = if is_ours {
                // A call's changes are taken in the order of their keys.
                !waiting.contains(&subject) && take_in(shared, control, &subject, &key).await?
            } else if is_overdue && etcd.get(&keys::owner(&subject)).await?.is_none() {
                self.ownerless.insert(key.clone());
                ownerless_before.contains(&key)
            } else {
                false
            };
            if is_done {
                etcd.apply(vec![etcd.delete(&key)]).await?;
            } else {
                waiting.insert(subject);
            }
        }
        Ok(waiting.is_empty())
    }
}

/// Tells whether they are stored now, or never can be.
async fn take_in(
    Shared { etcd, store, .. }: &Shared,
    control: &Control,
    subject: &Subject,
    key: &str,
) -> anyhow::Result<bool> {
    let Some(changes) = etcd.get(key).await? else { return Ok(true) };
    let predecessor =
        store.lock().await.holdings.get(subject).and_then(|it| Some(it.former.as_ref()?.owner.run));
    let is_from_predecessor = predecessor.is_some_and(|run| keys::is_missed_from(key, run));
    let handed = Handed { text: changes.value.into(), is_from_predecessor };
    let request = Request::TakeIn(subject.clone(), handed);
    Ok(match control.ask(request, true).await {
        Ok(reply) => !matches!(reply, Reply::Unstored(_)),
        Err(error) if matches!(error.kind, ErrorKind::Invalid | ErrorKind::Conflict) => {
            tracing::error!("cannot take in another node's changes to {subject}: {error}");
            true
        }
        Err(_) => false,
    })
}
