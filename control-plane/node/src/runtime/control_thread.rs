//! The control thread. It owns the engine, and is the only writer of the shards' routes.
//!
//! It sleeps until a control message, a report, a request, the store's news or a timer wakes it.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::time::{Duration, Instant};

use anyhow::Context;
use crossbeam::channel::TryRecvError;
use dist_core::DataPlane;
use mio::Events;

use super::Host;
use super::control::{Inbox, Job};
use crate::engine::{Engine, Occasion, STALL, Submission};
use crate::model::{Error, News, Records, Reply, Request, Subject};
use crate::store::Store;

/// How much of one kind of work is done before the others get a turn.
const TURN: usize = 64;
/// In so many turns, more datagrams are read than the control port can hold.
const MAX_TURNS_BEHIND: usize = 512;
/// How soon to try again when the control port's send buffer is full.
const SEND_RETRY: Duration = Duration::from_millis(1);
/// Timers that have been kept from running for longer than this wait for another reading.
const STALE_READING: Duration = Duration::from_millis(100);
/// How long packets wait for a cluster that gives no more of the last run's calls back.
const RECLAIM_PATIENCE: Duration = Duration::from_secs(3);

pub(crate) struct ControlThread {
    engine: Engine,
    host: Host,
    inbox: Inbox,
    /// A cluster has given back all the calls of the last run.
    has_reclaimed: bool,
}

impl ControlThread {
    pub(crate) fn new(engine: Engine, host: Host, inbox: Inbox) -> Self {
        Self { engine, host, inbox, has_reclaimed: false }
    }

    /// Takes up what a store has, and from now on keeps every call and session in it.
    pub(crate) fn keep_in(
        &mut self,
        store: Store,
        stored: BTreeMap<Subject, Records>,
        may_move: bool,
    ) -> anyhow::Result<()> {
        self.engine.use_store(store.traits);
        self.host.set_store(store);
        let occasion = if may_move { Occasion::Move } else { Occasion::Restart };
        for (subject, mut records) in stored {
            self.host.floors.bring_up_to_date(&subject, &mut records);
            self.engine
                .restore(Instant::now(), &mut self.host, subject.clone(), records, occasion)
                .with_context(|| subject.to_string())?;
        }
        Ok(())
    }

    /// Carries a request out before the thread starts.
    pub(crate) fn set_up(&mut self, request: Request) -> Result<Reply, Error> {
        self.engine.set_up(Instant::now(), &mut self.host, request)
    }

    /// Takes up the calls that a cluster has from this node's last run, before any input.
    pub(crate) fn reclaim(&mut self) {
        let (mut readiness, mut last_news) = (Events::with_capacity(4), Instant::now());
        while self.engine.is_adopting()
            || (!self.has_reclaimed && last_news.elapsed() < RECLAIM_PATIENCE)
        {
            if self.tend_store() | self.receive_reports() | self.engine.is_adopting() {
                last_news = Instant::now();
            } else {
                self.host.flush();
                self.sleep(false, &mut readiness);
            }
        }
    }

    /// For when the calls of the last run are back. Shards whose sockets are kept read nothing before.
    pub(crate) fn resume(&mut self) {
        self.host.settle();
        for (call, stored) in self.host.floors.take_overruled() {
            self.engine.correct_stored_floor(Instant::now(), &call, stored);
        }
    }

    /// Returns once it is told to stop, with the shards still running.
    pub(crate) fn run(mut self) -> DataPlane {
        self.serve();
        self.close_store();
        self.host.flush();
        self.host.into_plane()
    }

    fn serve(&mut self) {
        let mut readiness = Events::with_capacity(4);
        let mut buffer = vec![0; usize::from(u16::MAX)];
        let mut turns_behind = 0;
        loop {
            // Every source is asked on every turn, so which one woke us does not matter.
            let began = Instant::now();
            let mut has_more = take_turn(|| self.receive_datagram(&mut buffer));
            has_more |= take_turn(|| self.receive_reports());
            has_more |= take_turn(|| self.receive_msrp_report());
            // A timer judges a member by what it has not sent, so all that it did send is read first,
            // also after the process has been stopped. But a flood must not put timers off for ever.
            turns_behind = if has_more { turns_behind + 1 } else { 0 };
            let read = if turns_behind > MAX_TURNS_BEHIND { Instant::now() } else { began };
            if turns_behind == 0 || turns_behind > MAX_TURNS_BEHIND {
                has_more |= take_turn(|| self.run_next_timer(read));
            }
            match self.inbox.jobs.try_recv() {
                Ok(Job::Ask { request, must_be_here, reply_to }) => {
                    let ticket = self.host.expect_reply(reply_to);
                    let submission = Submission { ticket, request, must_be_here };
                    self.engine.handle_request(Instant::now(), &mut self.host, submission);
                }
                Ok(Job::Stop) | Err(TryRecvError::Disconnected) => return,
                Err(TryRecvError::Empty) => {}
            }
            has_more |= self.tend_store();
            let is_flushed = self.host.flush();
            if !has_more && self.inbox.jobs.is_empty() {
                self.sleep(is_flushed, &mut readiness);
            }
        }
    }

    /// Handles one datagram from the control port. Tells whether there was one.
    fn receive_datagram(&mut self, buffer: &mut [u8]) -> bool {
        let Some((origin, length)) = self.host.receive(buffer) else { return false };
        self.engine.handle_datagram(Instant::now(), &mut self.host, origin, &mut buffer[..length]);
        true
    }

    /// Handles one report from each shard that has one. Tells whether any had.
    fn receive_reports(&mut self) -> bool {
        let mut received = false;
        for shard in 0..self.host.shards() {
            if let Some(report) = self.host.poll_report(shard) {
                self.engine.handle_report(Instant::now(), &mut self.host, report);
                received = true;
            }
        }
        received
    }

    /// Handles one report of the MSRP thread. Tells whether there was one.
    fn receive_msrp_report(&mut self) -> bool {
        let Some(report) = self.host.poll_msrp_report() else { return false };
        self.engine.handle_msrp_report(Instant::now(), &mut self.host, report);
        true
    }

    /// All input up to `read` has been handled. Tells whether there may be more to do.
    fn run_next_timer(&mut self, read: Instant) -> bool {
        let now = Instant::now();
        now - read > STALE_READING || self.engine.run_next_timer(now, &mut self.host)
    }

    /// Takes the store's news, and hands it a batch if one is due. Tells whether there was news.
    fn tend_store(&mut self) -> bool {
        let Some(store) = self.host.store() else { return false };
        let news = store.news.try_recv().ok();
        let had_news = news.is_some();
        if let Some(mut news) = news {
            self.has_reclaimed |= matches!(news, News::Reclaimed);
            self.host.floors.hear(&mut news);
            self.engine.handle_news(Instant::now(), &mut self.host, news);
        }
        self.engine.tend_store(Instant::now(), &mut self.host);
        had_news
    }

    /// Writes all that is unwritten before the node stops, unless the store does not work.
    fn close_store(&mut self) {
        while self.engine.write_out(Instant::now(), &mut self.host)
            && let Some(store) = self.host.store()
            && let Ok(mut news) = store.news.recv_timeout(STALL)
        {
            self.host.floors.hear(&mut news);
            self.engine.handle_news(Instant::now(), &mut self.host, news);
        }
        if self.engine.has_unstored_changes() {
            tracing::error!("stopping while the store fails: the changes that got 202 are lost");
        }
    }

    fn sleep(&mut self, is_flushed: bool, readiness: &mut Events) {
        let now = Instant::now();
        let until_timer =
            self.engine.next_deadline(now).map(|due| due.saturating_duration_since(now));
        let timeout = if is_flushed { until_timer } else { Some(SEND_RETRY) };
        if let Err(error) = self.inbox.poll.poll(readiness, timeout) {
            assert_eq!(error.kind(), ErrorKind::Interrupted, "epoll_wait has no other fault");
        }
    }
}

/// Repeats `work` while it finds something to do. Tells whether its turn ended first.
fn take_turn(mut work: impl FnMut() -> bool) -> bool {
    (0..TURN).all(|_| work())
}
