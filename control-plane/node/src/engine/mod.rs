//! Every call and session of the node, as a state machine. It has no socket and reads no clock: each
//! input comes with the time, and with an [`Io`] through which the engine acts.
//!
//! | Part | Owns | May touch |
//! |---|---|---|
//! | [`Journal`] | What the store holds, and the changes that wait for it | All below |
//! | [`Calls`] | Each call with its members and streams, and the pre-established sessions | All below |
//! | [`Shared`] | The tables that span calls: timers, addresses, keys, limits, held replies | The `Io` |
//!
//! `intake`, `reports` and `requests` take each kind of input to the call that it concerns.

mod admission;
mod call;
mod call_key;
mod calls;
mod captures;
mod census;
mod context;
mod draws;
mod handover;
mod intake;
pub(crate) mod io;
mod joining;
mod journal;
mod latching;
mod limits;
mod member;
pub(crate) mod messages;
pub(crate) mod metrics;
mod negotiation;
mod offer_answer;
mod own_ports;
mod peers;
mod replies;
mod reports;
mod requests;
mod selection;
mod sessions;
mod srtcp;
#[cfg(test)]
mod tests;
mod timers;
mod views;

use std::sync::Arc;
use std::time::Instant;

use self::admission::Admission;
pub(crate) use self::admission::PARTIES_PER_PERCENT;
use self::calls::Calls;
pub(crate) use self::census::Census;
use self::context::{Context, Shared};
use self::draws::Draws;
pub(crate) use self::intake::Origin;
use self::io::Io;
use self::journal::Journal;
pub(crate) use self::journal::{Occasion, STALL};
pub(crate) use self::limits::{Limits, PortRange};
use self::metrics::Metrics;
pub(crate) use self::own_ports::{Needs, OwnPorts};
pub(crate) use self::peers::Peer;
pub(crate) use self::replies::Ticket;
use self::requests::AwaitsStore;
pub(crate) use self::requests::Submission;
use self::timers::Timer;
use crate::model::{Error, Load, News, Records, Reply, Request, StoreTraits, Subject};

/// After any input, call [`tend_store`](Self::tend_store) and heed
/// [`next_deadline`](Self::next_deadline).
pub(crate) struct Engine {
    calls: Calls,
    shared: Shared,
    /// `None` without a store.
    journal: Option<Journal>,
}

impl Engine {
    pub(crate) fn new(
        shards: usize,
        limits: Limits,
        max_load: Load,
        metrics: Arc<Metrics>,
    ) -> Self {
        let shared = Shared::new(Admission::new(shards, limits, max_load), metrics);
        Self { calls: Calls::default(), shared, journal: None }
    }

    pub(crate) fn census(&self) -> Arc<Census> {
        Arc::clone(self.shared.admission.census())
    }

    /// Keeps every call and session in the store from now on. Call it before any input.
    pub(crate) fn use_store(&mut self, traits: StoreTraits) {
        self.journal = Some(Journal::new(traits.patience));
        self.shared.unsaved.start();
        self.shared.keys.keep_bounds(traits.run);
    }

    /// Takes up a call or session that the store has from an earlier run.
    pub(crate) fn restore(
        &mut self,
        now: Instant,
        io: &mut dyn Io,
        subject: Subject,
        records: Records,
        occasion: Occasion,
    ) -> anyhow::Result<()> {
        let Some(journal) = &mut self.journal else { anyhow::bail!("the node has no store") };
        let cx = &mut Context { now, io, shared: &mut self.shared };
        journal.take_up(subject, records, occasion, &mut self.calls, cx)
    }

    /// For a call that was restored with a later floor than this one, which is what the store has.
    pub(crate) fn correct_stored_floor(&mut self, now: Instant, call: &Subject, floor: Arc<str>) {
        if let Some(journal) = &mut self.journal {
            journal.correct_stored_floor(call, floor);
            self.shared.unsaved.note(now, call, []);
        }
    }

    /// For a node that is starting: carries a request out, and waits for neither effects nor store.
    pub(crate) fn set_up(
        &mut self,
        now: Instant,
        io: &mut dyn Io,
        request: Request,
    ) -> Result<Reply, Error> {
        let cx = &mut Context { now, io, shared: &mut self.shared };
        requests::execute(&mut self.calls, request, Draws::default(), cx)
    }

    /// The reply waits until every effect that the call had by then has taken hold, so it is as good as
    /// a grant or a confirmation on the wire. With a store, it also waits for that: see [`journal`].
    pub(crate) fn handle_request(&mut self, now: Instant, io: &mut dyn Io, submission: Submission) {
        let cx = &mut Context { now, io, shared: &mut self.shared };
        match &mut self.journal {
            Some(journal) => {
                if submission.request.is_stored() {
                    cx.shared.admission.set_owes_store(true, cx.io);
                }
                journal.take_request(submission, &mut self.calls, cx);
            }
            None => {
                requests::run(
                    &mut self.calls,
                    submission,
                    Draws::default(),
                    AwaitsStore::Never,
                    cx,
                );
            }
        }
    }

    /// Takes a datagram from a control port. SRTCP is decrypted in place.
    pub(crate) fn handle_datagram(
        &mut self,
        now: Instant,
        io: &mut dyn Io,
        origin: Origin,
        datagram: &mut [u8],
    ) {
        let cx = &mut Context { now, io, shared: &mut self.shared };
        if let Err(reason) = intake::take_datagram(&mut self.calls, origin, datagram, cx) {
            cx.shared.metrics.count_drops(reason, 1);
        }
    }

    pub(crate) fn handle_report(
        &mut self,
        now: Instant,
        io: &mut dyn Io,
        report: dist_core::Report,
    ) {
        let cx = &mut Context { now, io, shared: &mut self.shared };
        reports::take_from_shard(&mut self.calls, report, cx);
    }

    pub(crate) fn handle_msrp_report(
        &mut self,
        now: Instant,
        io: &mut dyn Io,
        report: messages::Report,
    ) {
        let cx = &mut Context { now, io, shared: &mut self.shared };
        reports::take_from_msrp(&mut self.calls, report, cx);
    }

    pub(crate) fn handle_news(&mut self, now: Instant, io: &mut dyn Io, news: News) {
        if let Some(journal) = &mut self.journal {
            let cx = &mut Context { now, io, shared: &mut self.shared };
            journal.hear(news, &mut self.calls, cx);
        }
    }

    /// Runs the timer that has been due longest, and tells whether any was due. A timer judges a
    /// member by what it has not sent, so hand over all waiting input first.
    pub(crate) fn run_next_timer(&mut self, now: Instant, io: &mut dyn Io) -> bool {
        let Some(timer) = self.shared.timers.first_due(now) else { return false };
        let cx = &mut Context { now, io, shared: &mut self.shared };
        match timer {
            Timer::Hold(user) => cx.selection().end_hold(user),
            Timer::Session(number) => joining::run_timer(&mut self.calls, number, cx),
            Timer::Call(key) => {
                self.calls.change(key, cx, |call, cx| call.handle_timeout(cx.now));
            }
            Timer::Captures => cx.shared.captures.expire(now, &mut cx.shared.timers),
        }
        true
    }

    /// Hands the store a batch if one is due, notices a stall, and goes on with an adoption. It judges
    /// no member, so unlike a timer it need not wait for input to be read.
    pub(crate) fn tend_store(&mut self, now: Instant, io: &mut dyn Io) {
        if let Some(journal) = &mut self.journal {
            let cx = &mut Context { now, io, shared: &mut self.shared };
            journal.tend(&mut self.calls, cx);
            cx.shared.admission.set_owes_store(journal.has_unstored_changes(), cx.io);
        }
    }

    /// Whether a change is in force that signalling asked for, and that the store lacks.
    pub(crate) fn has_unstored_changes(&self) -> bool {
        self.journal.as_ref().is_some_and(Journal::has_unstored_changes)
    }

    /// For a node that is stopping: writes what is unwritten, due or not. Tells whether to wait for
    /// the store's news and then call this again.
    pub(crate) fn write_out(&mut self, now: Instant, io: &mut dyn Io) -> bool {
        let Some(journal) = &mut self.journal else { return false };
        journal.write_out(&mut self.calls, &mut Context { now, io, shared: &mut self.shared })
    }

    /// Whether a call or session has yet to be restored whole.
    pub(crate) fn is_adopting(&self) -> bool {
        self.journal.as_ref().is_some_and(Journal::is_adopting)
    }

    /// When a timer or a write is next due.
    pub(crate) fn next_deadline(&self, now: Instant) -> Option<Instant> {
        let write =
            self.journal.as_ref().and_then(|it| it.next_deadline(now, &self.shared.unsaved));
        write.into_iter().chain(self.shared.timers.next_deadline()).min()
    }
}
