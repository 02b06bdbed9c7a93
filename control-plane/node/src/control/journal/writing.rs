//! Making batches, and acting on what the store says of them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Context;

use super::changes::Changes;
use super::restoring::Occasion;
use super::{Fault, Journal};
use crate::control::engine::Engine;
use crate::model::Id;
use crate::store::record::{self, CALL, FLOOR};
use crate::store::{Batch, Edits, News, Records, Store, Write};

/// These bound the control thread's time over a batch. They also keep it within etcd's defaults: 128
/// for the calls and the records of any one of them together, and 1.5 MiB.
const MAX_CALLS: usize = 64;
const MAX_MEMBERS: usize = 56;
const ENOUGH_BYTES: usize = 256 << 10;

/// How often a store that has failed is tried again.
const RETRY: Duration = Duration::from_millis(250);

impl Engine {
    /// Takes up the calls that a store has, and from now on keeps every call in it.
    pub(crate) fn keep_in(
        &mut self,
        store: Store,
        calls: BTreeMap<Id, Records>,
        may_move: bool,
    ) -> anyhow::Result<()> {
        self.journal = Some(Journal::new(store));
        self.resources.raised_bounds = Some(BTreeSet::new());
        let occasion = if may_move { Occasion::Move } else { Occasion::Restart };
        for (id, records) in calls {
            self.restore(&id, &records, occasion).with_context(|| format!("call {id}"))?;
            self.journal().stored.insert(id, records);
        }
        Ok(())
    }

    pub(super) fn journal(&mut self) -> &mut Journal {
        self.journal.as_mut().expect("only a node with a store gets here")
    }

    /// Takes the store's news, and hands it a batch if one is due. Tells whether there was news.
    pub(in crate::control) fn tend_store(&mut self) -> bool {
        let Some(journal) = &self.journal else { return false };
        let had_news = journal.store.news.try_recv().map(|news| self.hear(news)).is_ok();
        if self.journal().next_deadline().is_some_and(|due| due <= Instant::now()) {
            self.write();
        }
        had_news
    }

    /// Writes all that is unwritten before the node stops, unless the store does not work.
    pub(in crate::control) fn close_store(&mut self) {
        while let Some(journal) = self.journal.as_ref().filter(|journal| journal.fault.is_none()) {
            if journal.writing.is_some() {
                let Ok(news) = journal.store.news.recv() else { return };
                self.hear(news);
            } else if journal.next_deadline().is_some() {
                self.write();
            } else {
                return;
            }
        }
    }

    fn write(&mut self) {
        self.raise_bounds();
        let repair = self.journal().fault.as_ref().map(|fault| Arc::clone(&fault.repair));
        let changes = std::mem::take(&mut self.journal().applied);
        let is_wanted = repair.is_some() || !changes.replies.is_empty();
        let batch = repair.unwrap_or_else(|| Arc::new(self.gather(&changes)));
        if is_wanted || !batch.is_empty() {
            let journal = self.journal();
            journal.store.batches.send(Arc::clone(&batch)).expect("the store outlives us");
            journal.writing = Some((batch, changes));
        }
        self.apply_postponed();
    }

    /// All that `changes` have touched, and as much of the rest as fits.
    fn gather(&mut self, changes: &Changes) -> Batch {
        let mut batch = Batch::new();
        for (id, undo) in &changes.calls {
            batch.extend(self.difference(id, &undo.members).map(|write| (id.clone(), write)));
        }
        let mut bytes: usize = batch.values().map(Write::bytes).sum();
        let mut unfinished = Vec::new();
        for _ in changes.calls.len()..MAX_CALLS {
            let journal = self.journal();
            let Some((due, id)) = journal.due.pop_front_if(|_| bytes < ENOUGH_BYTES) else { break };
            let mut rest = journal.behind.remove(&id).unwrap_or_default();
            if !changes.calls.contains_key(&id) {
                let members = std::iter::from_fn(|| rest.pop_first()).take(MAX_MEMBERS).collect();
                let write = self.difference(&id, &members);
                bytes += write.as_ref().map_or(0, Write::bytes);
                batch.extend(write.map(|write| (id.clone(), write)));
            }
            if !rest.is_empty() {
                self.journal().behind.insert(id.clone(), rest);
                unfinished.push((due, id));
            }
        }
        // Behind the others that are due, so that a large call does not hold their floors up.
        let (due, now) = (&mut self.journal().due, Instant::now());
        for (_, id) in unfinished {
            due.insert(due.partition_point(|&(other, _)| other <= now), (now, id));
        }
        batch
    }

    /// How a call, its floor and these of its members differ from what is stored.
    fn difference(&self, id: &Id, members: &BTreeSet<Id>) -> Option<Write> {
        let journal = self.journal.as_ref()?;
        if journal.unwanted.contains(id) {
            return Some(Write::Disown);
        }
        let stored = journal.stored.get(id);
        let Ok(call) = self.call(id) else { return stored.map(|_| Write::Erase) };
        let own = [(CALL, call.save()), (FLOOR, record::encode(&call.machines.save()))];
        let members = members.iter().map(|id| (record::member_name(id), call.save_member(id)));
        let records = own.into_iter().map(|(name, text)| (name.to_owned(), Some(text)));
        let records = records.chain(members);
        let Some(stored) = stored else {
            return Some(Write::Create(records.filter(|(_, text)| text.is_some()).collect()));
        };
        let changed: Edits =
            records.filter(|(name, text)| stored.get(name) != text.as_ref()).collect();
        (!changed.is_empty()).then_some(Write::Update(changed))
    }

    fn hear(&mut self, news: News) {
        match news {
            News::Written { lost } => self.on_written(&lost),
            News::Failed(reason) => self.on_failed(reason),
            News::Unreachable(reason) => self.on_unreachable(reason),
            News::Adopted(id, records) => self.adopt(id, records),
            News::Lost(id) => self.lose(&id),
        }
        self.apply_postponed();
    }

    fn on_written(&mut self, lost: &[Id]) {
        self.resources.metrics.store_writes.inc();
        let Some((batch, mut changes)) = self.journal().writing.take() else { return };
        for id in lost {
            self.give_up(id);
            changes.redirect(id);
        }
        if self.journal().fault.take().is_some() {
            self.resources.metrics.store_failing.set(0);
            return tracing::info!("changes are stored again");
        }
        for (id, write) in batch.iter().filter(|(id, _)| !lost.contains(id)) {
            self.journal().note(id, write);
            self.confirm_bounds(id, write.names());
            self.announce_move(id);
        }
        for (_, reply) in changes.replies {
            drop(reply.send(Ok(())));
        }
    }

    /// As if an empty batch had failed. One that is under way will find out for itself.
    fn on_unreachable(&mut self, reason: String) {
        if self.journal().writing.is_none() && self.journal().fault.is_none() {
            self.journal().writing = Some(Default::default());
            self.on_failed(reason);
        }
    }

    fn on_failed(&mut self, reason: String) {
        let journal = self.journal();
        let Some((batch, mut changes)) = journal.writing.take() else { return };
        let retry_at = Instant::now() + RETRY;
        if let Some(fault) = &mut journal.fault {
            return (fault.reason, fault.retry_at) = (reason, retry_at);
        }
        tracing::error!(%reason, "changes cannot be stored, and are refused");
        let repair = batch.iter().filter_map(|(id, write)| journal.take_back(id, write)).collect();
        journal.fault = Some(Fault { reason, repair: Arc::new(repair), retry_at });
        // Those for the next batch may build on those that failed.
        changes.append(std::mem::take(&mut journal.applied));
        self.resources.metrics.store_failing.set(1);
        for (id, undo) in changes.calls {
            self.undo(&id, undo);
        }
        for (_, reply) in changes.replies {
            drop(reply.send(self.check_store()));
        }
    }
}

impl Journal {
    /// The store has carried out `write`.
    fn note(&mut self, id: &Id, write: &Write) {
        if matches!(write, Write::Erase | Write::Disown) {
            self.unwanted.remove(id);
            return drop(self.stored.remove(id));
        }
        let stored = self.stored.entry(id.clone()).or_default();
        for (name, text) in write.edits() {
            match text {
                Some(text) => stored.insert(name.clone(), Arc::clone(text)),
                None => stored.remove(name),
            };
        }
    }

    /// The opposite of a write that has failed. What it had to say is due again.
    fn take_back(&mut self, id: &Id, write: &Write) -> Option<(Id, Write)> {
        self.fall_behind(id, write.names().filter_map(record::member_named));
        let opposite = match write {
            Write::Disown => return None,
            Write::Create(_) | Write::Reinstate(_) => Write::Erase,
            Write::Update(records) => {
                let stored = self.stored.get(id)?;
                let before = records.keys().map(|name| (name.clone(), stored.get(name).cloned()));
                Write::Update(before.collect())
            }
            Write::Erase => {
                let stored = self.stored.get(id)?.iter();
                Write::Reinstate(
                    stored.map(|(name, text)| (name.clone(), Some(text.clone()))).collect(),
                )
            }
        };
        Some((id.clone(), opposite))
    }
}
