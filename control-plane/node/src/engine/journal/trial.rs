//! Finding out whether a store that has failed works again.
//!
//! In each round what is unstored gets a batch, and then a probe does. A store that is full may well
//! take the first.

use std::time::{Duration, Instant};

/// Between a failure and the next round.
const RETRY: Duration = Duration::from_millis(250);

pub(super) struct Trial {
    next_at: Instant,
    is_probe_next: bool,
    /// The node is stopping, and has brought this round forward.
    is_last: bool,
}

impl Trial {
    pub(super) fn new(now: Instant) -> Self {
        Self { next_at: now + RETRY, is_probe_next: false, is_last: false }
    }

    /// When the next batch is due.
    pub(super) fn next_at(&self) -> Instant {
        self.next_at
    }

    pub(super) fn is_probe_next(&self) -> bool {
        self.is_probe_next
    }

    /// What is unstored has had its turn, or the probe has.
    pub(super) fn pass_turn(&mut self, to_probe: bool) {
        self.is_probe_next = to_probe;
    }

    pub(super) fn on_written(&mut self, now: Instant) {
        self.next_at = now;
    }

    pub(super) fn on_failed(&mut self, now: Instant) {
        self.next_at = now + RETRY;
        self.is_probe_next = false;
    }

    /// For a node that is stopping. Tells whether its last round has yet to fail.
    pub(super) fn hurry(&mut self, now: Instant) -> bool {
        if !std::mem::replace(&mut self.is_last, true) {
            self.next_at = now;
        }
        self.next_at <= now
    }
}
