//! When etcd has been restored from a snapshot, or emptied, the calls in memory are the truth.

use std::collections::BTreeSet;

use anyhow::ensure;

use super::etcd::STEPS;
use super::holdings::Stage;
use super::keys;
use super::owners::{Owners, Title};
use super::store::EtcdStore;
use crate::model::Subject;

/// If etcd has lost writes of ours, tells the control thread what it now has of each of our calls.
/// Until this has succeeded, nothing else is written.
pub(super) async fn make_good(
    store: &mut EtcdStore,
    owners: &Owners,
    lease: i64,
) -> anyhow::Result<()> {
    if let Some(revision) = store.fence.gone_back_to().await? {
        if store.went_back_to.is_none() {
            tracing::warn!("etcd has gone back to an earlier state, so our calls are stored again");
        }
        store.went_back_to = Some(store.went_back_to.map_or(revision, |it| it.min(revision)));
        super::check_format(&owners.etcd).await?;
        store.fence.erect(lease).await?;
    }
    let Some(kept) = store.went_back_to else { return Ok(()) };
    // With those that we have deleted since, which the control thread then erases again.
    let listed = owners.of_ours().await?.into_iter().map(|title| title.subject);
    let mut subjects: BTreeSet<Subject> =
        listed.filter(|subject| store.holdings.get(subject).is_none()).collect();
    subjects.extend(store.holdings.carried());
    for subjects in Vec::from_iter(subjects).chunks(STEPS) {
        take_back(store, owners, subjects, lease, kept).await?;
        show(store, owners, subjects).await?;
    }
    store.went_back_to = None;
    Ok(())
}

/// A call that became ours after the last write that etcd has `kept` may be shown as its former
/// owner's. Any other that is not ours has been adopted since.
async fn take_back(
    store: &mut EtcdStore,
    owners: &Owners,
    subjects: &[Subject],
    lease: i64,
    kept: i64,
) -> anyhow::Result<()> {
    let found = store.fence.read(subjects.iter().map(keys::owner)).await?;
    let others = found.into_iter().flatten().filter(|owner| !owners.names_us(owner));
    let mut claims = Vec::new();
    for title in others.filter_map(Title::read) {
        if store.holdings.get(&title.subject).is_some_and(|held| held.revision > kept) {
            claims.push(owners.claim(&title).into_step());
        } else {
            store.holdings.lose(&title.subject);
        }
    }
    if !claims.is_empty() {
        let passed = store.fence.write(lease, claims).await?;
        ensure!(passed.is_whole, "a call has changed hands as it was taken back");
    }
    Ok(())
}

async fn show(store: &mut EtcdStore, owners: &Owners, subjects: &[Subject]) -> anyhow::Result<()> {
    let found = store.fence.read(subjects.iter().map(keys::owner)).await?;
    let records = owners.etcd.list(&Vec::from_iter(subjects.iter().map(keys::records))).await?;
    for ((subject, owner), records) in subjects.iter().zip(found).zip(records) {
        match owner {
            Some(owner) if owners.names_us(&owner) => {
                store.holdings.rewrite(subject.clone(), Some((owner.mod_revision, records)));
            }
            None if store.holdings.stage(subject) == Some(Stage::Carried) => {
                store.holdings.rewrite(subject.clone(), None);
            }
            _ => store.holdings.lose(subject),
        }
    }
    Ok(())
}
