//! Keeping the store in step with the calls, without ever waiting for it.
//!
//! | Change | Takes effect | Its reply |
//! |---|---|---|
//! | Ordinary, from the API | Once its records are durable | Follows that, or is a refusal |
//! | For an emergency, or one that only takes away | At once | Waits a moment for the store, or says that it is unstored |
//! | By handsets and timers | At once | |
//!
//! One batch is under way at a time, and all that comes up meanwhile shares the next. Nothing in
//! memory is ever undone: after a failure it is the store that is put right.
//!
//! | File | Job |
//! |---|---|
//! | `precedence` | Which changes are ordinary |
//! | `ordinary`, `draft` | Those that wait to be stored, and the records that each would leave |
//! | `awaited`, `promises` | The others, before and after their replies |
//! | `decision` | Carrying either kind out, and noting what it decides and when |
//! | `unsaved` | What has changed since it was written. Calls and sessions note it there |
//! | `stored` | What the store holds, or may hold |
//! | `batch` | Choosing what goes in a batch |
//! | `trial` | Finding out whether a store works again |
//! | `restoring`, `adoptions` | From records to a call, at once or in slices |
//! | `bounds` | Storing how far SRTCP keys may count |

mod adoptions;
mod awaited;
mod batch;
mod bounds;
mod decision;
mod draft;
mod ordinary;
mod precedence;
mod promises;
mod restoring;
mod stored;
mod trial;
mod unsaved;

use std::sync::Arc;
use std::time::{Duration, Instant};

use self::adoptions::Adoptions;
use self::awaited::{Applied, Awaited};
pub(super) use self::batch::{ENOUGH_BYTES, MAX_MEMBERS};
use self::batch::{Gathering, MAX_SUBJECTS};
pub(super) use self::decision::Stamp;
use self::decision::{Outcome, decide};
use self::ordinary::{Ordinary, Pending};
pub(super) use self::precedence::Aspect;
use self::precedence::is_immediate;
use self::promises::Promises;
pub(super) use self::promises::{Promise, Promised};
pub(crate) use self::restoring::Occasion;
use self::restoring::{Restoration, announce_move};
pub(super) use self::restoring::{check_stays, give_ports};
use self::stored::{Fate, Stored};
use self::trial::Trial;
pub(super) use self::unsaved::Unsaved;
use self::unsaved::{Touched, touch};
use super::calls::Calls;
use super::context::Context;
use super::draws::Draws;
use super::requests::{self, AwaitsStore, Submission};
use crate::model::{Absence, Batch, Error, News, Records, Subject, Write, record};

/// A store that takes longer over a batch has failed, whatever it says in the end.
pub(crate) const STALL: Duration = Duration::from_millis(1500);

pub(super) struct Journal {
    /// How long the reply to a change that is in force waits for the store.
    patience: Duration,
    stored: Stored,
    ordinary: Ordinary,
    awaited: Awaited,
    promises: Promises,
    adoptions: Adoptions,
    writing: Option<Writing>,
    /// Present while the store does not work.
    trial: Option<Trial>,
}

/// The batch that is under way.
struct Writing {
    batch: Arc<Batch>,
    /// `None` once it has.
    stalls_at: Option<Instant>,
    /// Those whose unsaved changes it was to take, if they had any.
    looked_at: Vec<Subject>,
    /// Those that have changed hands since, of which its outcome says nothing.
    void: Vec<Subject>,
}

impl Journal {
    pub(super) fn new(patience: Duration) -> Self {
        Self {
            patience,
            stored: Stored::default(),
            ordinary: Ordinary::default(),
            awaited: Awaited::default(),
            promises: Promises::default(),
            adoptions: Adoptions::default(),
            writing: None,
            trial: None,
        }
    }

    pub(super) fn has_unstored_changes(&self) -> bool {
        !self.awaited.is_empty() || !self.promises.are_kept()
    }

    pub(super) fn is_adopting(&self) -> bool {
        !self.adoptions.is_empty()
    }

    /// Restores a call or session that the store holds.
    pub(super) fn take_up(
        &mut self,
        subject: Subject,
        records: Records,
        occasion: Occasion,
        calls: &mut Calls,
        cx: &mut Context<'_>,
    ) -> anyhow::Result<()> {
        let mut restoration = Restoration::new(subject.clone(), records, occasion);
        restoration.advance(usize::MAX, calls, cx)?;
        self.stored.insert(subject, restoration.into_records());
        Ok(())
    }

    pub(super) fn correct_stored_floor(&mut self, call: &Subject, floor: Arc<str>) {
        if self.stored.get(call).is_some() {
            self.stored
                .note(call, &Write::Update([(record::FLOOR.to_owned(), Some(floor))].into()));
        }
    }

    pub(super) fn take_request(
        &mut self,
        request: Submission,
        calls: &mut Calls,
        cx: &mut Context<'_>,
    ) {
        match request.request.subject() {
            Some(subject) if self.stored.fate(&subject) == Some(Fate::Untouched) => {
                cx.io.reply(request.ticket, Err(Error::absent(&subject, Absence::Arriving)));
            }
            Some(subject)
                if request.must_be_here
                    && self.stored.fate(&subject) == Some(Fate::Erase)
                    && !calls.has(&subject) =>
            {
                cx.io.reply(request.ticket, Err(Error::absent(&subject, Absence::Deleted)));
            }
            Some(subject) if request.request.is_stored() => {
                if is_immediate(&request, &subject, calls) {
                    self.apply_at_once(subject, request, calls, cx);
                } else if let Err(refusal) = cx.shared.unsaved.check_store() {
                    cx.io.reply(request.ticket, Err(refusal));
                } else {
                    self.ordinary.push(subject, request);
                }
            }
            _ => _ = requests::run(calls, request, Draws::default(), AwaitsStore::Never, cx),
        }
    }

    fn apply_at_once(
        &mut self,
        subject: Subject,
        change: Submission,
        calls: &mut Calls,
        cx: &mut Context<'_>,
    ) {
        let (ticket, existed) = (change.ticket, calls.has(&subject));
        let Outcome { is_taken, decision, mut touched } =
            decide(calls, &subject, change, Draws::default(), AwaitsStore::IfTaken, cx);
        let aspect = decision.as_ref().map(|it| &it.aspect);
        if !is_taken {
            return cx.shared.unsaved.note_touched(cx.now, &touched);
        }
        // Even a repeat waits, because what it repeats may not be durable yet.
        touch(&mut touched, &subject, aspect);
        if existed || calls.has(&subject) {
            cx.shared.unsaved.note_touched(cx.now, &touched);
        }
        if let Some(aspect) = aspect {
            self.overtake(&subject, aspect, cx);
        }
        let is_under_way = self.writing.as_ref().is_some_and(|it| it.batch.contains_key(&subject));
        if existed && !calls.has(&subject) && (is_under_way || self.stored.get(&subject).is_some())
        {
            self.stored.set_fate(subject.clone(), Fate::Erase);
        }
        let deadline = Some(cx.now + self.patience);
        let applied = Applied { ticket, subject, decision, touched, deadline, is_durable: false };
        if self.trial.is_some() {
            self.stop_waiting(applied, calls, cx);
        } else {
            self.awaited.push(applied);
        }
    }

    /// Refuses the ordinary changes that came before this one, and would undo it.
    fn overtake(&mut self, subject: &Subject, later: &Aspect, cx: &mut Context<'_>) {
        let is_overtaken =
            |it: &Pending| it.subject == *subject && later.overtakes(&it.change.request);
        for pending in self.ordinary.take(is_overtaken) {
            let Pending { subject, change: Submission { ticket, request, .. }, draws } = pending;
            let refusal =
                Err(Error::conflict(format!("a later change to {subject} has overtaken this one")));
            let Some(draws) = draws else {
                cx.io.reply(ticket, refusal);
                continue;
            };
            // Its records are under way, so the refusal waits until they have been taken back.
            draws.give_back(cx);
            self.promises.refuse(&subject, &request);
            cx.shared.replies.hold(ticket, refusal, true);
            cx.shared.replies.effects_done(ticket, cx.io);
            let mut touched = Touched::new();
            touch(&mut touched, &subject, Aspect::of(&request).as_ref());
            cx.shared.unsaved.note_touched(cx.now, &touched);
            self.awaited.push(Applied::after_draft(ticket, subject, None, touched));
        }
    }

    /// Replies to an ordinary change, unless it has left more than its draft had.
    fn confirm(&mut self, mut applied: Applied, calls: &Calls, cx: &mut Context<'_>) {
        if applied.is_all_in(&self.stored, calls) {
            return cx.shared.replies.stored(applied.ticket, cx.io);
        }
        cx.shared.unsaved.note_touched(cx.now, &applied.touched);
        self.awaited.push(applied);
    }

    /// Replies to a change that is in force, though the store may not have it all.
    fn stop_waiting(&mut self, applied: Applied, calls: &Calls, cx: &mut Context<'_>) {
        let Applied { ticket, subject, decision, is_durable, .. } = applied;
        if is_durable {
            return cx.shared.replies.stored(ticket, cx.io);
        }
        if cx.shared.replies.unstored(ticket, cx.io) {
            cx.shared.metrics.unstored_replies.inc();
            if let Some(decision) = decision
                && (calls.has(&subject) || self.stored.fate(&subject).is_some())
            {
                self.promises.make(&subject, decision, &self.stored);
                // So that a batch looks at it after this.
                cx.shared.unsaved.note(cx.now, &subject, []);
            }
        }
    }

    /// When there is next something to do, unless news from the store comes first.
    pub(super) fn next_deadline(&self, now: Instant, unsaved: &Unsaved) -> Option<Instant> {
        let stall = self.writing.as_ref().and_then(|writing| writing.stalls_at);
        let adoption = self.is_adopting().then_some(now);
        let deadlines =
            [self.next_write(now, unsaved), stall, self.awaited.next_deadline(), adoption];
        deadlines.into_iter().flatten().min()
    }

    fn next_write(&self, now: Instant, unsaved: &Unsaved) -> Option<Instant> {
        let is_wanted = || {
            !self.ordinary.is_empty()
                || !self.awaited.is_empty()
                || self.promises.next_handover().is_some()
        };
        match (&self.writing, &self.trial) {
            (Some(_), _) => None,
            (None, Some(trial)) => Some(trial.next_at()),
            (None, None) if is_wanted() => Some(now),
            (None, None) => unsaved.next_due(),
        }
    }

    pub(super) fn tend(&mut self, calls: &mut Calls, cx: &mut Context<'_>) {
        for applied in self.awaited.take_overdue(cx.now) {
            self.stop_waiting(applied, calls, cx);
        }
        if let Some(writing) = &mut self.writing
            && writing.stalls_at.is_some_and(|stall| stall <= cx.now)
        {
            writing.stalls_at = None;
            let reason =
                format!("the store has not answered in {}", humantime::format_duration(STALL));
            self.fail(&reason, calls, cx);
        }
        self.adoptions.go_on(&mut self.stored, calls, cx);
        if self.next_write(cx.now, &cx.shared.unsaved).is_some_and(|due| due <= cx.now) {
            self.write(calls, cx);
        }
    }

    /// Writes what is unwritten, due or not, and gives a store that has failed one more trial. Tells
    /// whether to wait for a batch.
    pub(super) fn write_out(&mut self, calls: &mut Calls, cx: &mut Context<'_>) -> bool {
        if self.trial.as_mut().is_some_and(|trial| !trial.hurry(cx.now)) {
            return false;
        }
        while self.next_write(cx.now, &cx.shared.unsaved).is_some() {
            self.write(calls, cx);
        }
        self.writing.as_ref().is_some_and(|writing| writing.stalls_at.is_some())
    }

    fn write(&mut self, calls: &mut Calls, cx: &mut Context<'_>) {
        let mut looked_at = Vec::new();
        let mut batch = Batch::new();
        // These may be all that a full store takes, and make room in it.
        if self.trial.is_some() {
            let subjects = self.stored.to_erase().take(MAX_SUBJECTS);
            batch.extend(subjects.map(|subject| (subject.clone(), Write::Erase)));
        }
        if batch.is_empty() && self.trial.as_ref().is_none_or(|trial| !trial.is_probe_next()) {
            (batch, looked_at) = self.gather(calls, cx);
            if let Some(trial) = &mut self.trial {
                trial.pass_turn(true);
            }
            if batch.is_empty() {
                self.finish_batch(&looked_at, cx);
                if self.trial.is_none() {
                    return;
                }
            }
        }
        if let Some(trial) = self.trial.as_mut().filter(|_| batch.is_empty()) {
            trial.pass_turn(false);
        }
        let batch = Arc::new(batch);
        cx.io.write(Arc::clone(&batch));
        let stalls_at = Some(cx.now + STALL);
        self.writing = Some(Writing { batch, stalls_at, looked_at, void: Vec::new() });
    }

    fn gather(&mut self, calls: &mut Calls, cx: &mut Context<'_>) -> (Batch, Vec<Subject>) {
        if let Some((subject, text)) = self.promises.next_handover() {
            return ([(subject.clone(), Write::HandOver(Arc::clone(text)))].into(), Vec::new());
        }
        bounds::raise(calls, cx);
        let mut gathering = Gathering::new(&self.stored);
        gathering.take_doubts(calls);
        self.awaited.add_to(&mut gathering, calls);
        self.ordinary.add_to(&mut gathering, calls, cx);
        let looked_at = gathering.fill(calls, cx);
        // What changed nothing in this copy may yet change the owner's.
        for subject in looked_at.iter().filter(|subject| self.promises.are_open(subject)) {
            gathering.insist_on(subject);
        }
        (gathering.finish(), looked_at)
    }

    pub(super) fn hear(&mut self, news: News, calls: &mut Calls, cx: &mut Context<'_>) {
        match news {
            News::Written { lost } => self.on_written(&lost, calls, cx),
            News::Failed(reason) => self.on_failed(&reason, calls, cx),
            News::Unreachable(reason) => self.fail(&reason, calls, cx),
            News::Adopted(subject, records) => {
                self.give_up(&subject, calls, cx);
                self.adoptions.begin(subject, records, &mut self.stored, calls, cx);
            }
            // One that the store has yet to hear of is not meant.
            News::Lost(subject) => {
                let is_adopting = self.stored.fate(&subject) == Some(Fate::Untouched);
                if is_adopting || self.stored.get(&subject).is_some() {
                    self.give_up(&subject, calls, cx);
                }
            }
            News::Reclaimed => {}
            News::Holds(subject, records) => self.on_holds(subject, records, calls, cx),
        }
        // Only now, because a call that was evicted on the way may have come back.
        cx.shared.admission.finish_draining(cx.io);
    }

    fn on_written(&mut self, lost: &[Subject], calls: &mut Calls, cx: &mut Context<'_>) {
        let Some(Writing { batch, looked_at, void, stalls_at }) = self.writing.take() else {
            return;
        };
        cx.shared.metrics.store_writes.inc();
        let mut kept = Vec::new();
        for (subject, write) in batch.iter() {
            match write {
                Write::HandOver(_) => self.promises.finish_handover(),
                _ if void.contains(subject) => {}
                // It has a successor of the same id, whose own write will tell whose that is.
                Write::Erase | Write::Disown if calls.has(subject) => {
                    self.stored.forget(subject);
                    note_whole(subject, calls, cx);
                }
                _ if lost.contains(subject) => self.give_up(subject, calls, cx),
                Write::Erase => {
                    self.stored.forget(subject);
                    self.promises.keep(subject);
                }
                _ => {
                    self.stored.note(subject, write);
                    kept.push((subject, write));
                }
            }
        }
        if let Some(trial) = &mut self.trial {
            trial.on_written(cx.now);
            // Changes that were refused while it was under way have got through.
            for (subject, write) in &kept {
                if self.ordinary.was_refused(subject) {
                    self.stored.doubt(subject, write.names());
                    note_names(subject, write, cx);
                }
            }
        }
        let drafted = self.ordinary.take_drafted();
        let applied: Vec<Applied> = drafted.into_iter().map(|it| it.carry_out(calls, cx)).collect();
        for (subject, write) in kept {
            if let Some(records) = self.stored.get(subject) {
                bounds::confirm(calls, subject, records, write.names(), cx);
            }
            announce_move(calls, subject, cx);
        }
        for applied in applied {
            self.confirm(applied, calls, cx);
        }
        self.finish_batch(&looked_at, cx);
        if batch.is_empty() && stalls_at.is_some() && self.trial.take().is_some() {
            cx.shared.unsaved.set_store_fault(None);
            cx.shared.metrics.store_failing.set(0);
            tracing::info!("changes are stored again");
        }
    }

    /// For when the store has all that the last batch was to take.
    fn finish_batch(&mut self, looked_at: &[Subject], cx: &mut Context<'_>) {
        for Applied { ticket, .. } in self.awaited.take_stored() {
            cx.shared.replies.stored(ticket, cx.io);
        }
        for subject in looked_at.iter().filter(|subject| !cx.shared.unsaved.has(subject)) {
            self.promises.keep(subject);
        }
    }

    fn on_failed(&mut self, reason: &str, calls: &mut Calls, cx: &mut Context<'_>) {
        let Some(Writing { batch, void, .. }) = self.writing.take() else { return };
        for (subject, write) in batch.iter().filter(|(subject, _)| !void.contains(subject)) {
            self.stored.note_failure(subject, write);
            // What it had to say is due again.
            note_names(subject, write, cx);
        }
        self.fail(reason, calls, cx);
        self.ordinary.take_drafted();
        if let Some(trial) = &mut self.trial {
            trial.on_failed(cx.now);
        }
    }

    /// From now on nothing waits for the store.
    fn fail(&mut self, reason: &str, calls: &mut Calls, cx: &mut Context<'_>) {
        cx.shared.unsaved.set_store_fault(Some(reason));
        if self.trial.is_some() {
            return;
        }
        tracing::error!(%reason, "changes cannot be stored, and ordinary ones are refused");
        cx.shared.metrics.store_failing.set(1);
        self.trial = Some(Trial::new(cx.now));
        for applied in self.awaited.take(|_| true) {
            self.stop_waiting(applied, calls, cx);
        }
        for Pending { subject, change, .. } in self.ordinary.drafted() {
            self.promises.refuse(subject, &change.request);
        }
        // A call may have become an emergency since they came.
        for change in self.ordinary.abandon(cx) {
            self.take_request(change, calls, cx);
        }
    }

    fn on_holds(
        &mut self,
        subject: Subject,
        records: Option<Records>,
        calls: &Calls,
        cx: &mut Context<'_>,
    ) {
        if matches!(self.stored.fate(&subject), Some(Fate::Untouched | Fate::Disown)) {
            return;
        }
        note_whole(&subject, calls, cx);
        let Some(records) = records else { return self.stored.forget(&subject) };
        cx.shared.unsaved.note(
            cx.now,
            &subject,
            records.keys().filter_map(|it| record::member_named(it)),
        );
        self.stored.insert(subject.clone(), records);
        if !calls.has(&subject) {
            self.stored.set_fate(subject, Fate::Erase);
        }
    }

    /// The store has found it to be another node's.
    fn give_up(&mut self, subject: &Subject, calls: &mut Calls, cx: &mut Context<'_>) {
        if subject.is_call() && calls.has(subject) {
            tracing::info!(call = %subject.id(), "another node has the call");
            cx.shared.metrics.calls_given_up.inc();
        }
        self.promises.hand_over(subject, self.stored.get(subject).is_some(), calls);
        cx.shared.tenures.give_up(subject);
        self.adoptions.cancel(subject);
        calls.evict(subject, cx);
        self.stored.forget(subject);
        if let Some(writing) = self.writing.as_mut().filter(|it| it.batch.contains_key(subject)) {
            writing.void.push(subject.clone());
        }
        // The requests about it are tried again, wherever it is now.
        for Applied { ticket, .. } in self.awaited.take(|applied| applied.subject == *subject) {
            cx.shared.replies.overrule(ticket, Error::elsewhere(subject), cx.io);
        }
        for Pending { change, draws, .. } in self.ordinary.take(|it| it.subject == *subject) {
            draws.unwrap_or_default().give_back(cx);
            cx.io.reply(change.ticket, Err(Error::elsewhere(subject)));
        }
    }
}

fn note_names(subject: &Subject, write: &Write, cx: &mut Context<'_>) {
    cx.shared.unsaved.note(cx.now, subject, write.names().filter_map(record::member_named));
}

/// Has all its records compared with the store's.
fn note_whole(subject: &Subject, calls: &Calls, cx: &mut Context<'_>) {
    let call = calls.get(subject.id()).ok().filter(|_| subject.is_call());
    cx.shared.unsaved.note(
        cx.now,
        subject,
        call.into_iter().flat_map(|it| it.members().ids().cloned()),
    );
}
