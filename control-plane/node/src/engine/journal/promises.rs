//! Changes that were confirmed before they were stored. If their call turns out to be another node's,
//! they are handed over to that.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;

use foldhash::HashMap;

use super::precedence::Aspect;
use super::stored::Stored;
use crate::engine::calls::Calls;
use crate::engine::handover;
use crate::model::{Records, Subject, record};

#[derive(Default)]
pub(super) struct Promises {
    open: HashMap<Subject, Promised>,
    /// For the store, oldest first.
    handovers: VecDeque<(Subject, Arc<str>)>,
}

/// About one call or session.
#[derive(Default)]
pub(crate) struct Promised {
    pub aspects: BTreeSet<Aspect>,
    /// What was stored of the members that these changes may have removed.
    pub before: Records,
}

impl Promises {
    pub(super) fn make(&mut self, subject: &Subject, aspect: Aspect, stored: &Stored) {
        let promised = self.open.entry(subject.clone()).or_default();
        match (&aspect, stored.get(subject)) {
            (Aspect::End, Some(records)) => promised.before.extend(records.clone()),
            (Aspect::Member(member), Some(records)) => {
                let record = records.get_key_value(&record::member_name(member));
                promised.before.extend(record.map(|(name, text)| (name.clone(), Arc::clone(text))));
            }
            _ => {}
        }
        promised.aspects.insert(aspect);
    }

    /// The store has all of it.
    pub(super) fn keep(&mut self, subject: &Subject) {
        self.open.remove(subject);
    }

    /// To be called while it is still in memory. It `is_twin` if the other node made its own.
    pub(super) fn hand_over(&mut self, subject: &Subject, is_twin: bool, calls: &Calls) {
        if let Some(promised) = self.open.remove(subject) {
            let texts = handover::export(calls, subject, &promised, is_twin);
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
