//! Changes that were confirmed before they were stored, and those that were refused after they had
//! gone to the store. If their call turns out to be another node's, that is told of them.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use foldhash::HashMap;

use super::batch::MAX_MEMBERS;
use super::decision::{Decision, Stamp};
use super::precedence::Aspect;
use super::stored::Stored;
use crate::engine::calls::Calls;
use crate::engine::handover;
use crate::model::{ClientBehind, Records, Request, Subject, record};

#[derive(Default)]
pub(super) struct Promises {
    open: HashMap<Subject, Promised>,
    /// For the store, oldest first.
    handovers: VecDeque<(Subject, Arc<str>)>,
}

/// About one call or session.
#[derive(Default)]
pub(crate) struct Promised {
    pub aspects: BTreeMap<Aspect, Promise>,
    /// The store may have these as a refused request would have left them.
    pub refused: BTreeSet<Aspect>,
    /// What was stored of the members that these changes may have removed.
    pub before: Records,
}

/// About one aspect.
#[derive(Default)]
pub(crate) struct Promise {
    /// Of the last change.
    pub at: Stamp,
    /// Of the last that took away.
    pub removed_at: Option<Stamp>,
    /// The latest requests since then for clients behind a link, oldest first.
    pub behind: Vec<(Stamp, ClientBehind)>,
}

impl Promises {
    pub(super) fn make(&mut self, subject: &Subject, decision: Decision, stored: &Stored) {
        let Decision { aspect, at, takes_away, behind } = decision;
        let promised = self.open.entry(subject.clone()).or_default();
        match (&aspect, stored.get(subject)) {
            (Aspect::End, Some(records)) => promised.before.extend(records.clone()),
            (Aspect::Member(member), Some(records)) => {
                let record = records.get_key_value(&record::member_name(member));
                promised.before.extend(record.map(|(name, text)| (name.clone(), Arc::clone(text))));
            }
            _ => {}
        }
        let promise = promised.aspects.entry(aspect).or_default();
        promise.at = at;
        if takes_away {
            promise.removed_at = Some(at);
            promise.behind.clear();
        }
        if let Some(client) = behind {
            promise.behind.retain(|(_, other)| other.references != client.references);
            if promise.behind.len() == MAX_MEMBERS {
                promise.behind.remove(0);
            }
            promise.behind.push((at, client));
        }
    }

    /// For a request whose records have gone to the store.
    pub(super) fn refuse(&mut self, subject: &Subject, request: &Request) {
        self.open.entry(subject.clone()).or_default().refused.extend(Aspect::of(request));
    }

    pub(super) fn are_open(&self, subject: &Subject) -> bool {
        self.open.contains_key(subject)
    }

    /// The store has it as it is here.
    pub(super) fn keep(&mut self, subject: &Subject) {
        self.open.remove(subject);
    }

    /// To be called while it is still in memory. Unless it `was_stored`, the other node made its own.
    pub(super) fn hand_over(&mut self, subject: &Subject, was_stored: bool, calls: &Calls) {
        if let Some(promised) = self.open.remove(subject) {
            let texts = handover::export(calls, subject, &promised, was_stored);
            self.handovers.extend(texts.into_iter().map(|text| (subject.clone(), text)));
        }
    }

    pub(super) fn are_kept(&self) -> bool {
        self.open.is_empty() && self.handovers.is_empty()
    }

    pub(super) fn next_handover(&self) -> Option<&(Subject, Arc<str>)> {
        self.handovers.front()
    }

    /// The store has taken the [next](Self::next_handover).
    pub(super) fn finish_handover(&mut self) {
        self.handovers.pop_front();
    }
}
