//! Taking calls over from other nodes, a slice at a time, so that a large one holds nothing up.

use std::collections::VecDeque;

use super::restoring::{Occasion, Restoration};
use super::stored::{Fate, Stored};
use crate::engine::calls::Calls;
use crate::engine::context::Context;
use crate::model::{Records, Subject};

/// The members that are restored, or given an offer, between two looks at other input.
const SLICE: usize = 64;

#[derive(Default)]
pub(super) struct Adoptions {
    /// Each takes its turn.
    calls: VecDeque<Restoration>,
    /// They must find their members, so they wait until no call does.
    sessions: VecDeque<Restoration>,
}

impl Adoptions {
    pub(super) fn is_empty(&self) -> bool {
        self.calls.is_empty() && self.sessions.is_empty()
    }

    /// Most are whole when this returns.
    pub(super) fn begin(
        &mut self,
        subject: Subject,
        records: Records,
        stored: &mut Stored,
        calls: &mut Calls,
        cx: &mut Context<'_>,
    ) {
        stored.set_fate(subject.clone(), Fate::Untouched);
        let must_wait = !subject.is_call() && !self.is_empty();
        let restoration = Restoration::new(subject, records, Occasion::Adoption);
        if must_wait {
            self.sessions.push_back(restoration);
        } else {
            self.advance(restoration, true, stored, calls, cx);
        }
    }

    pub(super) fn go_on(&mut self, stored: &mut Stored, calls: &mut Calls, cx: &mut Context<'_>) {
        if let Some(restoration) = self.calls.pop_front().or_else(|| self.sessions.pop_front()) {
            self.advance(restoration, false, stored, calls, cx);
        }
    }

    /// What has been restored of it so far is the caller's to evict.
    pub(super) fn cancel(&mut self, subject: &Subject) {
        self.calls.retain(|restoration| restoration.subject() != subject);
        self.sessions.retain(|restoration| restoration.subject() != subject);
    }

    fn advance(
        &mut self,
        mut restoration: Restoration,
        is_first_slice: bool,
        stored: &mut Stored,
        calls: &mut Calls,
        cx: &mut Context<'_>,
    ) {
        let subject = restoration.subject().clone();
        match restoration.advance(SLICE, calls, cx) {
            Ok(false) => self.calls.push_back(restoration),
            Ok(true) => {
                cx.shared.metrics.calls_adopted.inc_by(subject.is_call().into());
                stored.insert(subject.clone(), restoration.into_records());
                // Batches have passed over it meanwhile.
                if !is_first_slice {
                    super::note_whole(&subject, calls, cx);
                }
            }
            Err(error) => {
                tracing::error!("cannot adopt {subject}: {error:#}");
                cx.shared.unsaved.note(cx.now, &subject, []);
                stored.set_fate(subject, Fate::Disown);
            }
        }
    }
}
