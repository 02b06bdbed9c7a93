//! Keeping the store in step with the calls, without ever waiting for it.
//!
//! A change from the API is applied at once, but its reply waits until it is durable, and it is
//! undone if that fails. Whatever else changes in a call is written a little later. One batch is
//! under way at a time, and all that comes up meanwhile shares the next.
//!
//! | File | Job |
//! |---|---|
//! | `unsaved` | What has changed since it was written. Calls and sessions note it there |
//! | `stored` | What the store holds, and how a call differs from that |
//! | `changes` | The API's changes of one batch, and what it takes to undo them |
//! | `batch` | Choosing what goes in a batch |
//! | `saving`, `restoring` | From a call to its records, and back |
//! | `bounds` | Storing how far SRTCP keys may count |

mod batch;
mod bounds;
mod changes;
mod restoring;
mod saving;
mod stored;
mod unsaved;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use self::changes::{Changes, Undo};
pub(crate) use self::restoring::Occasion;
pub(super) use self::restoring::check_stays;
use self::restoring::{announce_move, restore};
use self::stored::Stored;
pub(super) use self::unsaved::Unsaved;
use super::calls::Calls;
use super::context::Context;
use super::requests::{self, Submission};
use crate::model::{Batch, Error, News, Records, Subject, Write, record};

/// How often a store that has failed is tried again.
const RETRY: Duration = Duration::from_millis(250);

#[derive(Default)]
pub(super) struct Journal {
    stored: Stored,
    /// For the next batch.
    applied: Changes,
    /// For the batches after it.
    postponed: VecDeque<Submission>,
    /// The batch that is under way, and the changes in it.
    writing: Option<(Arc<Batch>, Changes)>,
    /// Present while the store does not work, and changes are refused.
    repair: Option<Repair>,
}

struct Repair {
    /// Takes back whatever got through of the batch that failed. Its success ends the fault.
    batch: Arc<Batch>,
    retry_at: Instant,
}

impl Journal {
    /// Restores a call or session that the store holds.
    pub(super) fn take_up(
        &mut self,
        subject: Subject,
        records: Records,
        occasion: Occasion,
        calls: &mut Calls,
        cx: &mut Context<'_>,
    ) -> anyhow::Result<()> {
        restore(calls, &subject, &records, occasion, cx)?;
        self.stored.insert(subject, records);
        Ok(())
    }

    pub(super) fn correct_stored_floor(&mut self, call: &Subject, floor: Arc<str>) {
        if self.stored.get(call).is_some() {
            self.stored
                .note(call, &Write::Update([(record::FLOOR.to_owned(), Some(floor))].into()));
        }
    }

    pub(super) fn take_change(
        &mut self,
        change: Submission,
        calls: &mut Calls,
        cx: &mut Context<'_>,
    ) {
        self.postponed.push_back(change);
        self.apply_postponed(calls, cx);
    }

    fn apply_postponed(&mut self, calls: &mut Calls, cx: &mut Context<'_>) {
        while self.applied.has_room()
            && let Some(subject) = self.postponed.front().and_then(|it| it.request.subject())
            // One batch cannot both erase a call and write another of the same id.
            && (calls.has(&subject) || !self.applied.touches(&subject))
            && let Some(change) = self.postponed.pop_front()
        {
            match cx.shared.unsaved.check_store() {
                Ok(()) => self.apply(subject, change, calls, cx),
                Err(error) => cx.io.reply(change.ticket, Err(error)),
            }
        }
    }

    fn apply(
        &mut self,
        subject: Subject,
        change: Submission,
        calls: &mut Calls,
        cx: &mut Context<'_>,
    ) {
        let ticket = change.ticket;
        cx.shared.unsaved.begin_request(&subject);
        let is_taken = requests::run(calls, change, true, cx);
        let touched = cx.shared.unsaved.end_request();
        if !is_taken {
            for (subject, undo) in touched {
                cx.shared.unsaved.note(cx.now, &subject, undo.into_members());
            }
            return;
        }
        for (subject, mut undo) in touched {
            undo.finish(calls, &subject);
            let bytes = self.stored.weigh(calls, &subject, undo.members());
            self.applied.add(subject, undo, bytes);
        }
        // Even a repeat waits, because what it repeats may not be durable yet.
        self.applied.add_ticket(subject, ticket);
    }

    /// When there is next something to write, unless news from the store must come first.
    pub(super) fn next_write(&self, now: Instant, unsaved: &Unsaved) -> Option<Instant> {
        match (&self.writing, &self.repair) {
            (Some(_), _) => None,
            (None, Some(repair)) => Some(repair.retry_at),
            (None, None) if self.applied.is_awaited() => Some(now),
            (None, None) => unsaved.next_due(),
        }
    }

    pub(super) fn write_if_due(&mut self, calls: &mut Calls, cx: &mut Context<'_>) {
        if self.next_write(cx.now, &cx.shared.unsaved).is_some_and(|due| due <= cx.now) {
            self.write(calls, cx);
        }
    }

    /// Writes what is unwritten, due or not. Tells whether a batch is under way to a store that works.
    pub(super) fn write_out(&mut self, calls: &mut Calls, cx: &mut Context<'_>) -> bool {
        if self.repair.is_some() {
            return false;
        }
        while self.next_write(cx.now, &cx.shared.unsaved).is_some() {
            self.write(calls, cx);
        }
        self.writing.is_some()
    }

    fn write(&mut self, calls: &mut Calls, cx: &mut Context<'_>) {
        bounds::raise(calls, cx);
        let changes = std::mem::take(&mut self.applied);
        let batch = match &self.repair {
            Some(repair) => Arc::clone(&repair.batch),
            None => Arc::new(batch::gather(&changes, &self.stored, calls, cx)),
        };
        if self.repair.is_some() || changes.is_awaited() || !batch.is_empty() {
            cx.io.write(Arc::clone(&batch));
            self.writing = Some((batch, changes));
        }
        self.apply_postponed(calls, cx);
    }

    pub(super) fn hear(&mut self, news: News, calls: &mut Calls, cx: &mut Context<'_>) {
        match news {
            News::Written { lost } => self.on_written(&lost, calls, cx),
            News::Failed(reason) => self.on_failed(reason, calls, cx),
            // As if an empty batch had failed. One that is under way will find out for itself.
            News::Unreachable(reason) => {
                if self.writing.is_none() && self.repair.is_none() {
                    self.writing = Some(Default::default());
                    self.on_failed(reason, calls, cx);
                }
            }
            News::Reclaimed => {}
            News::Adopted(subject, records) => self.adopt(subject, records, calls, cx),
            // One that the store has yet to hear of is not meant.
            News::Lost(subject) => {
                if self.stored.get(&subject).is_some() {
                    self.give_up(&subject, calls, cx);
                }
            }
        }
        self.apply_postponed(calls, cx);
        // Only now, because a call that was evicted on the way may have come back.
        cx.shared.admission.finish_draining(cx.io);
    }

    fn on_written(&mut self, lost: &[Subject], calls: &mut Calls, cx: &mut Context<'_>) {
        cx.shared.metrics.store_writes.inc();
        let Some((batch, mut changes)) = self.writing.take() else { return };
        for subject in lost {
            self.give_up(subject, calls, cx);
            redirect(&mut changes, subject, cx);
        }
        if self.repair.take().is_some() {
            cx.shared.unsaved.set_store_fault(None);
            cx.shared.metrics.store_failing.set(0);
            return tracing::info!("changes are stored again");
        }
        for (subject, write) in batch.iter().filter(|(subject, _)| !lost.contains(subject)) {
            self.stored.note(subject, write);
            if let Some(records) = self.stored.get(subject) {
                bounds::confirm(calls, subject, records, write.names(), cx);
            }
            announce_move(calls, subject, cx);
        }
        for ticket in changes.tickets() {
            cx.shared.replies.stored(ticket, cx.io);
        }
    }

    fn on_failed(&mut self, reason: String, calls: &mut Calls, cx: &mut Context<'_>) {
        let Some((batch, mut changes)) = self.writing.take() else { return };
        let retry_at = cx.now + RETRY;
        if let Some(repair) = &mut self.repair {
            repair.retry_at = retry_at;
            return cx.shared.unsaved.set_store_fault(Some(&reason));
        }
        tracing::error!(%reason, "changes cannot be stored, and are refused");
        cx.shared.unsaved.set_store_fault(Some(&reason));
        cx.shared.metrics.store_failing.set(1);
        let mut repair = Batch::new();
        for (subject, write) in batch.iter() {
            // What it had to say is due again.
            cx.shared.unsaved.note(cx.now, subject, write.names().filter_map(record::member_named));
            if let Some(opposite) = self.stored.opposite_of(subject, write) {
                repair.insert(subject.clone(), opposite);
            }
        }
        self.repair = Some(Repair { batch: Arc::new(repair), retry_at });
        // Those for the next batch may build on those that failed.
        changes.append(std::mem::take(&mut self.applied));
        for (subject, undo) in changes.subjects() {
            self.undo(subject, undo, calls, cx);
        }
        if let Err(error) = cx.shared.unsaved.check_store() {
            for ticket in changes.tickets() {
                cx.shared.replies.overrule(ticket, error.clone(), cx.io);
            }
        }
    }

    /// Makes a call or session what the store has of it, but for what has changed without the API.
    fn undo(&mut self, subject: &Subject, undo: &Undo, calls: &mut Calls, cx: &mut Context<'_>) {
        let mut records = self.stored.get(subject).cloned();
        if let Some(records) = &mut records {
            undo.bring_up_to_date(records, calls, subject, &cx.shared.unsaved);
        }
        let vacated = calls.evict(subject, cx);
        if let Some(records) = records {
            if let Err(error) = restore(calls, subject, &records, Occasion::Undo, cx) {
                tracing::error!("cannot put {subject} back as it was: {error:#}");
                self.stored.forget(subject);
            }
            if let Some(stored) = self.stored.get(subject) {
                bounds::confirm(calls, subject, stored, records.keys().map(String::as_str), cx);
            }
        }
        for session in &vacated {
            calls.sessions.disconnect_if_vacant(session, cx);
        }
    }

    /// Takes a call or session over from another node of the cluster.
    fn adopt(
        &mut self,
        subject: Subject,
        records: Records,
        calls: &mut Calls,
        cx: &mut Context<'_>,
    ) {
        self.give_up(&subject, calls, cx);
        match self.take_up(subject.clone(), records, Occasion::Move, calls, cx) {
            Ok(()) => cx.shared.metrics.calls_adopted.inc_by(subject.is_call().into()),
            Err(error) => {
                tracing::error!("cannot adopt {subject}: {error:#}");
                cx.shared.unsaved.note(cx.now, &subject, []);
                self.stored.disown(subject);
            }
        }
    }

    /// The store has found it to be another node's.
    fn give_up(&mut self, subject: &Subject, calls: &mut Calls, cx: &mut Context<'_>) {
        if subject.is_call() && calls.has(subject) {
            tracing::info!(call = %subject.id(), "another node has the call");
            cx.shared.metrics.calls_given_up.inc();
        }
        calls.evict(subject, cx);
        self.stored.forget(subject);
        redirect(&mut self.applied, subject, cx);
    }
}

/// Has the requests about a call or session tried again, wherever it is now.
fn redirect(changes: &mut Changes, subject: &Subject, cx: &mut Context<'_>) {
    for ticket in changes.remove(subject) {
        cx.shared.replies.overrule(ticket, Error::elsewhere(subject), cx.io);
    }
}
