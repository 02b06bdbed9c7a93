//! How a shard tells the control thread what it has noticed.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;

use crossbeam::queue::ArrayQueue;

use crate::Report;

pub(crate) type Wake = Arc<dyn Fn() + Send + Sync>;

#[derive(Clone, Copy)]
pub(crate) enum Event {
    Report(Report),
    /// For the control thread to log, since a shard must not.
    BatchRefused(SocketAddr),
}

/// The shard's end of the event queue. It never waits, and keeps what does not fit.
pub(crate) struct Reporter {
    events: Arc<ArrayQueue<Event>>,
    wake: Wake,
    overflow: VecDeque<Event>,
    wake_due: bool,
}

impl Reporter {
    pub(crate) fn new(events: Arc<ArrayQueue<Event>>, wake: Wake) -> Self {
        Self { events, wake, overflow: VecDeque::new(), wake_due: false }
    }

    pub(crate) fn report(&mut self, report: Report) {
        self.send(Event::Report(report));
    }

    pub(crate) fn send(&mut self, event: Event) {
        if self.overflow.is_empty() && self.events.push(event).is_ok() {
            self.wake_due = true;
        } else if !matches!(
            event,
            Event::Report(
                Report::Stray { .. } | Report::Unannounced { .. } | Report::Sighted { .. }
            )
        ) {
            self.overflow.push_back(event);
        }
    }

    /// Queues what had no room before, and wakes the control thread if anything is new.
    pub(crate) fn flush(&mut self) {
        while self.overflow.pop_front_if(|event| self.events.push(*event).is_ok()).is_some() {
            self.wake_due = true;
        }
        if std::mem::take(&mut self.wake_due) {
            (self.wake)();
        }
    }

    pub(crate) fn is_behind(&self) -> bool {
        !self.overflow.is_empty()
    }
}
