//! Changes that are in force, and whose replies wait for the store.

use std::collections::VecDeque;
use std::time::Instant;

use super::batch::Gathering;
use super::decision::Decision;
use super::draft::says_the_same;
use super::stored::Stored;
use super::unsaved::Touched;
use crate::engine::calls::Calls;
use crate::engine::replies::Ticket;
use crate::model::record::FLOOR;
use crate::model::{Subject, Write};

/// So many go in one batch, which leaves room for ordinary changes.
const PER_BATCH: usize = 32;

pub(super) struct Applied {
    pub ticket: Ticket,
    pub subject: Subject,
    pub decision: Option<Decision>,
    /// What has yet to go in a batch.
    pub touched: Touched,
    /// When it stops waiting, if that is before the store is taken to have failed.
    pub deadline: Option<Instant>,
    /// Only what followed from it is unstored, which is no more than what handsets change.
    pub is_durable: bool,
}

impl Applied {
    /// For an ordinary change whose draft has gone to the store.
    pub(super) fn after_draft(
        ticket: Ticket,
        subject: Subject,
        decision: Option<Decision>,
        touched: Touched,
    ) -> Self {
        Self { ticket, subject, decision, touched, deadline: None, is_durable: true }
    }

    /// Whether the store has all that it has touched. If not, this notes whether it is durable.
    pub(super) fn is_all_in(&mut self, stored: &Stored, calls: &Calls) -> bool {
        let (mut gathering, mut left_over) = (Gathering::new(stored), self.touched.clone());
        gathering.take_awaited(&mut left_over, calls);
        let rest = gathering.finish();
        let records = stored.get(&self.subject);
        let mut edits = rest.get(&self.subject).into_iter().flat_map(Write::edits);
        self.is_durable = edits.all(|(name, text)| {
            name == FLOOR || says_the_same(records.and_then(|it| it.get(name)), text.as_ref())
        });
        let is_same = |write: &Write| matches!(write, Write::Update(edits) if edits.is_empty());
        left_over.is_empty() && rest.values().all(is_same)
    }
}

/// Oldest first.
#[derive(Default)]
pub(super) struct Awaited(VecDeque<Applied>);

impl Awaited {
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn push(&mut self, applied: Applied) {
        self.0.push_back(applied);
    }

    pub(super) fn next_deadline(&self) -> Option<Instant> {
        self.0.iter().find_map(|applied| applied.deadline)
    }

    pub(super) fn add_to(&mut self, batch: &mut Gathering<'_>, calls: &Calls) {
        for applied in self.0.iter_mut().take(PER_BATCH) {
            batch.take_awaited(&mut applied.touched, calls);
        }
    }

    /// For when every batch so far has been written.
    pub(super) fn take_stored(&mut self) -> Vec<Applied> {
        self.take(|applied| applied.touched.is_empty())
    }

    pub(super) fn take_overdue(&mut self, now: Instant) -> Vec<Applied> {
        if self.next_deadline().is_none_or(|deadline| now < deadline) {
            return Vec::new();
        }
        self.take(|applied| applied.deadline.is_some_and(|deadline| deadline <= now))
    }

    pub(super) fn take(&mut self, is_meant: impl Fn(&Applied) -> bool) -> Vec<Applied> {
        let (taken, kept): (Vec<_>, Vec<_>) = self.0.drain(..).partition(is_meant);
        self.0 = kept.into();
        taken
    }
}
