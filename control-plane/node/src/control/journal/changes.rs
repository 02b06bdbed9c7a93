//! A change from the API: applied at once, confirmed when it is durable, and otherwise undone.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use mcdist_protocol::SavedFloor;
use tokio::sync::oneshot;

use super::Journal;
use super::restoring::Occasion;
use crate::control::call::{Call, Stage};
use crate::control::engine::Engine;
use crate::model::{Id, Problem};
use crate::store::record::{self, FLOOR};

/// The most changes in one batch, which must fit in a transaction of etcd.
const MAX_CHANGES: usize = 32;
const RETRY_AFTER: Duration = Duration::from_secs(1);

type Reply = oneshot::Sender<Result<(), Problem>>;
/// Tells whether the request was taken. One that was refused has changed nothing.
type Apply = Box<dyn FnOnce(&mut Engine, &Id) -> bool + Send>;

/// A request that may change a call.
pub(in crate::control) struct Change {
    pub call: Id,
    pub apply: Apply,
    /// Hears whether the request's own result stands.
    pub reply: Reply,
}

/// The changes of one batch.
#[derive(Default)]
pub(super) struct Changes {
    pub calls: BTreeMap<Id, Undo>,
    pub replies: Vec<(Id, Reply)>,
}

/// What it takes, besides the stored records, to undo the changes to one call.
pub(super) struct Undo {
    pub members: BTreeSet<Id>,
    floor_before: SavedFloor,
    /// `None` if the call no longer runs.
    floor_after: Option<SavedFloor>,
}

impl Undo {
    pub(super) fn new(call: &Call) -> Self {
        Self { members: BTreeSet::new(), floor_before: call.machines.save(), floor_after: None }
    }
}

impl Changes {
    fn add(&mut self, call: Id, later: Undo) {
        if let Some(earlier) = self.calls.get_mut(&call) {
            // What handsets did between the two is not the API's to undo.
            if earlier.floor_after.as_ref().is_some_and(|floor| *floor != later.floor_before) {
                earlier.floor_before = later.floor_before;
            }
            earlier.members.extend(later.members);
            earlier.floor_after = later.floor_after;
        } else {
            self.calls.insert(call, later);
        }
    }

    pub(super) fn append(&mut self, later: Self) {
        later.calls.into_iter().for_each(|(call, undo)| self.add(call, undo));
        self.replies.extend(later.replies);
    }
}

impl Journal {
    pub(super) fn check(&self) -> Result<(), Problem> {
        self.fault.as_ref().map_or(Ok(()), |fault| {
            let detail = format!("calls go on, but no change can be stored: {}", fault.reason);
            Err(Problem::unavailable(detail, RETRY_AFTER))
        })
    }
}

impl Engine {
    /// Whether changes can be stored, or need not be.
    pub(crate) fn check_store(&self) -> Result<(), Problem> {
        self.journal.as_ref().map_or(Ok(()), Journal::check)
    }

    pub(in crate::control) fn take_change(&mut self, change: Change) {
        let Some(journal) = &mut self.journal else {
            (change.apply)(self, &change.call);
            return drop(change.reply.send(Ok(())));
        };
        journal.postponed.push_back(change);
        self.apply_postponed();
    }

    pub(super) fn apply_postponed(&mut self) {
        while let Some(journal) = &mut self.journal {
            let applied = &journal.applied;
            // One batch cannot both erase a call and write another of the same id.
            let fits = |Change { call, .. }: &mut Change| {
                applied.replies.len() < MAX_CHANGES
                    && (self.keys.contains_key(call) || !applied.calls.contains_key(call))
            };
            let Some(change) = journal.postponed.pop_front_if(fits) else { return };
            match journal.check() {
                Ok(()) => self.apply(change),
                refusal => drop(change.reply.send(refusal)),
            }
        }
    }

    fn apply(&mut self, Change { call, apply, reply }: Change) {
        self.journal().applying = Some(BTreeMap::new());
        let is_taken = apply(self, &call);
        let touched = self.journal().applying.take().unwrap_or_default();
        if !is_taken {
            for (call, undo) in touched {
                self.journal().fall_behind(&call, undo.members);
            }
            return drop(reply.send(Ok(())));
        }
        for (call, mut undo) in touched {
            undo.floor_after = self.running_floor(&call);
            self.journal().applied.add(call, undo);
        }
        // Even a repeat waits, because what it repeats may not be durable yet.
        self.journal().applied.replies.push((call, reply));
    }

    fn running_floor(&self, call: &Id) -> Option<SavedFloor> {
        let call = self.call(call).ok().filter(|call| call.stage == Stage::Running)?;
        Some(call.machines.save())
    }

    /// Makes a call what the store has of it, but for what has changed without the API.
    pub(super) fn undo(&mut self, id: &Id, undo: Undo) {
        let Some(mut records) = self.journal().stored.get(id).cloned() else {
            return self.evict(id);
        };
        // What handsets have been told since then stands.
        let floor = self.running_floor(id).filter(|now| Some(now) != undo.floor_after.as_ref());
        records.insert(FLOOR.to_owned(), record::encode(&floor.unwrap_or(undo.floor_before)));
        let behind = self.journal().behind.get(id).cloned().unwrap_or_default();
        if let Some(call) = self.call(id).ok().filter(|call| call.stage == Stage::Running) {
            for member in behind.difference(&undo.members) {
                let saved = call.save_member(member);
                records.extend(saved.map(|text| (record::member_name(member), text)));
            }
        }
        self.evict(id);
        if let Err(error) = self.restore(id, &records, Occasion::Undo) {
            tracing::error!(call = %id, "cannot put the call back as it was: {error:#}");
            self.journal().stored.remove(id);
        }
        self.confirm_bounds(id, records.keys().map(String::as_str));
    }
}
