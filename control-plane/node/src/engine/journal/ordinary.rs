//! Changes that take effect only once they are stored.

use std::collections::VecDeque;

use super::awaited::Applied;
use super::batch::Gathering;
use super::decision::{Outcome, decide};
use super::draft::draft;
use super::precedence::Aspect;
use super::unsaved::touch;
use crate::engine::calls::Calls;
use crate::engine::context::Context;
use crate::engine::draws::Draws;
use crate::engine::requests::{AwaitsStore, Submission};
use crate::model::Subject;

/// The most in one batch.
const PER_BATCH: usize = 32;
/// So many may be passed over for one batch, as they depend on one that it has.
const MAX_PASSED_OVER: usize = 256;

pub(super) struct Pending {
    pub subject: Subject,
    pub change: Submission,
    /// Present once its records are in a batch.
    pub draws: Option<Draws>,
}

impl Pending {
    /// For when its records are durable.
    pub(super) fn carry_out(self, calls: &mut Calls, cx: &mut Context<'_>) -> Applied {
        let Self { subject, change, draws } = self;
        let (ticket, draws) = (change.ticket, draws.unwrap_or_default());
        let Outcome { decision, mut touched, .. } =
            decide(calls, &subject, change, draws, AwaitsStore::Always, cx);
        touch(&mut touched, &subject, decision.as_ref().map(|it| &it.aspect));
        Applied::after_draft(ticket, subject, decision, touched)
    }
}

#[derive(Default)]
pub(super) struct Ordinary {
    /// In the batch that is under way.
    drafted: Vec<Pending>,
    /// For the batches after it, oldest first.
    waiting: VecDeque<Pending>,
    /// What the batch that is under way has records of, for changes that have been refused since.
    refused: Vec<Subject>,
}

impl Ordinary {
    pub(super) fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    pub(super) fn was_refused(&self, subject: &Subject) -> bool {
        self.refused.contains(subject)
    }

    pub(super) fn push(&mut self, subject: Subject, change: Submission) {
        self.waiting.push_back(Pending { subject, change, draws: None });
    }

    /// Drafts as many as fit. One that would be refused gets its reply now.
    pub(super) fn add_to(
        &mut self,
        batch: &mut Gathering<'_>,
        calls: &mut Calls,
        cx: &mut Context<'_>,
    ) {
        let mut passed_over: Vec<Pending> = Vec::new();
        for _ in 0..PER_BATCH + MAX_PASSED_OVER {
            let Some(mut pending) = self.waiting.pop_front() else { break };
            let aspect = Aspect::of(&pending.change.request);
            let (subject, member) = (&pending.subject, aspect.as_ref().and_then(Aspect::member));
            // The changes to one call keep their order.
            let must_wait = passed_over.iter().any(|earlier| earlier.subject == *subject);
            if must_wait || !batch.may_draft(subject, member, calls) {
                passed_over.push(pending);
                continue;
            }
            let mut draws = Draws::default();
            match draft(calls, &pending.change.request, &mut draws, cx) {
                Ok(edits) => {
                    batch.add_draft(subject, member, &edits);
                    pending.draws = Some(draws);
                    self.drafted.push(pending);
                }
                Err(refusal) => {
                    draws.give_back(cx);
                    cx.io.reply(pending.change.ticket, Err(refusal));
                }
            }
            if self.drafted.len() == PER_BATCH {
                break;
            }
        }
        for pending in passed_over.into_iter().rev() {
            self.waiting.push_front(pending);
        }
    }

    pub(super) fn drafted(&self) -> &[Pending] {
        &self.drafted
    }

    /// For when the store has answered the batch.
    pub(super) fn take_drafted(&mut self) -> Vec<Pending> {
        self.refused.clear();
        std::mem::take(&mut self.drafted)
    }

    /// Whether or not they are in the batch.
    pub(super) fn take(&mut self, is_meant: impl Fn(&Pending) -> bool) -> Vec<Pending> {
        let mut taken: Vec<Pending> = self.drafted.extract_if(.., |it| is_meant(it)).collect();
        if self.waiting.iter().any(&is_meant) {
            let (meant, kept): (Vec<_>, Vec<_>) = self.waiting.drain(..).partition(is_meant);
            taken.extend(meant);
            self.waiting = kept.into();
        }
        taken
    }

    /// Takes all, in order, as if none had been drafted.
    pub(super) fn abandon(&mut self, cx: &mut Context<'_>) -> Vec<Submission> {
        let mut changes = Vec::new();
        for Pending { subject, change, draws } in self.take(|_| true) {
            if let Some(draws) = draws {
                draws.give_back(cx);
                self.refused.push(subject);
            }
            changes.push(change);
        }
        changes
    }
}
