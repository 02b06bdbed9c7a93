//! How far each spliced stream has got, for a next run to go on with the very next number.

use std::cell::Cell;
use std::rc::Rc;
use std::time::{Duration, Instant};

use nix::time::{ClockId, clock_gettime};

use super::layout::{Layout, MAX_SEAMS, SEAM_COUNT_OFFSET, SEAM_WORDS};
use super::{Mapping, Recipient};
use crate::types::splicer::Seam;

/// A table of them in a shard's memory.
pub(crate) struct Seams {
    memory: Rc<Mapping>,
    layout: Layout,
    /// No later place has been used.
    count: Cell<usize>,
    clock: Clock,
}

impl Seams {
    pub(super) fn new(memory: Rc<Mapping>, layout: Layout) -> Self {
        Self { memory, layout, count: Cell::new(0), clock: Clock::new() }
    }

    /// Each stream has a `place` of its own.
    pub(crate) fn note(&self, place: usize, recipient: Recipient, seam: Seam) {
        let ([first, second, third], time) = seam.pack();
        self.write(place, [self.clock.nanoseconds_at(time), recipient.0, first, second, third]);
    }

    pub(crate) fn clear(&self, place: usize) {
        if place < self.count.get() {
            self.write(place, [0; SEAM_WORDS]);
        }
    }

    fn write(&self, place: usize, words: [u64; SEAM_WORDS]) {
        if place >= MAX_SEAMS {
            return;
        }
        // SAFETY: the table and its count are aligned, and only this type touches them.
        unsafe {
            self.memory.store(self.layout.seam(place), words);
            if place >= self.count.get() {
                self.count.set(place + 1);
                self.memory.store(SEAM_COUNT_OFFSET, place as u32 + 1);
            }
        }
    }
}

/// Undoes [`Seams::note`]. `None` for a place that is clear.
pub(super) fn read(words: [u64; SEAM_WORDS], clock: &Clock) -> Option<(Recipient, Seam)> {
    let [nanoseconds, recipient, first, second, third] = words;
    let time = clock.time_at(nanoseconds).filter(|_| nanoseconds != 0)?;
    Some((Recipient(recipient), Seam::unpack([first, second, third], time)))
}

/// Turns an `Instant` into a number that means the same in another process.
pub(super) struct Clock {
    epoch: Instant,
    since_boot: Duration,
}

impl Clock {
    pub(super) fn new() -> Self {
        let since_boot = clock_gettime(ClockId::CLOCK_MONOTONIC).map_or(Duration::ZERO, Into::into);
        Self { epoch: Instant::now(), since_boot }
    }

    fn nanoseconds_at(&self, time: Instant) -> u64 {
        let since_boot = self.since_boot + (time - self.epoch);
        since_boot.saturating_sub(self.epoch - time).as_nanos() as u64
    }

    /// For a time before the clock was made.
    fn time_at(&self, nanoseconds: u64) -> Option<Instant> {
        self.epoch.checked_sub(self.since_boot.saturating_sub(Duration::from_nanos(nanoseconds)))
    }
}
