//! Notices when a stream starts and stops carrying media, and when it gets to a given packet.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::time::{Duration, Instant};

use super::{Routes, Slot, Stream};
use crate::types::reporter::Reporter;
use crate::types::spec::Media;
use crate::{Report, StreamId};

/// The least time between two looks at one stream.
const TICK: Duration = Duration::from_millis(1);
/// A sequence number further behind than this is a new start, not a late packet (RFC 3550 A.1).
const MAX_MISORDER: u16 = 100;
/// A medium that has paused for longer than this is not being carried.
const PAUSE: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Opened,
    Active,
    Silent,
}

pub(crate) struct Activity {
    phase: Phase,
    opened: Instant,
    /// When it last carried speech or pictures, by [`Media`].
    last: [Option<Instant>; 2],
    /// The highest sequence number of its audio, and the one to report.
    sequence: Option<u16>,
    awaited: Option<u16>,
}

impl Activity {
    pub(crate) fn new(now: Instant) -> Self {
        Self { phase: Phase::Opened, opened: now, last: [None; 2], sequence: None, awaited: None }
    }

    pub(crate) fn await_sequence(
        &mut self,
        sequence: u16,
        stream: StreamId,
        reporter: &mut Reporter,
    ) {
        self.awaited = Some(sequence);
        self.report_if_reached(stream, reporter);
    }

    pub(crate) fn note_sequence(
        &mut self,
        sequence: u16,
        stream: StreamId,
        reporter: &mut Reporter,
    ) {
        if self.sequence.is_none_or(|highest| highest.wrapping_sub(sequence) > MAX_MISORDER) {
            self.sequence = Some(sequence);
            self.report_if_reached(stream, reporter);
        }
    }

    fn report_if_reached(&mut self, stream: StreamId, reporter: &mut Reporter) {
        let Self { sequence: Some(highest), awaited, .. } = self else { return };
        if awaited.take_if(|awaited| highest.wrapping_sub(*awaited).cast_signed() >= 0).is_some() {
            reporter.report(Report::Reached { stream: stream.tag });
        }
    }

    pub(crate) fn opened(&self) -> Instant {
        self.opened
    }

    /// When it last carried a medium.
    pub(crate) fn last(&self, media: Media) -> Option<Instant> {
        self.last[media as usize]
    }

    pub(crate) fn is_carrying(&self, media: Media, now: Instant) -> bool {
        self.last[media as usize].is_some_and(|last| now - last < PAUSE)
    }
}

/// One timer for each watched stream that is not silent. A packet does not move its timer: one
/// that turns out to be early is set again, and one whose stream has gone is dropped.
#[derive(Default)]
pub(crate) struct SilenceTimers(BinaryHeap<Reverse<(Instant, StreamId)>>);

impl SilenceTimers {
    pub(crate) fn opened(&mut self, routes: &Routes, stream: Slot) {
        // Every open stream may need a place later, when a packet must not allocate.
        self.0.reserve(routes.open_streams());
        self.set(&routes.streams[stream]);
    }

    pub(crate) fn heard(
        &mut self,
        stream: &mut Stream,
        media: Media,
        now: Instant,
        reporter: &mut Reporter,
    ) {
        let before = std::mem::replace(&mut stream.activity.phase, Phase::Active);
        stream.activity.last[media as usize] = Some(now);
        if before != Phase::Active {
            reporter.report(Report::Active { stream: stream.id.tag });
        }
        if before == Phase::Silent {
            self.set(stream);
        }
    }

    pub(crate) fn expire(&mut self, routes: &mut Routes, now: Instant, reporter: &mut Reporter) {
        while let Some(&Reverse((_, id))) = self.0.peek().filter(|timer| timer.0.0 <= now) {
            self.0.pop();
            let Some(slot) = routes.stream_slot(id) else { continue };
            let stream = &mut routes.streams[slot];
            if deadline(stream).is_some_and(|deadline| deadline <= now) {
                stream.activity.phase = Phase::Silent;
                reporter.report(Report::Silent { stream: id.tag });
            } else {
                self.set(stream);
            }
        }
    }

    pub(crate) fn next(&self) -> Option<Instant> {
        self.0.peek().map(|timer| timer.0.0)
    }

    fn set(&mut self, stream: &Stream) {
        self.0.extend(deadline(stream).map(|deadline| Reverse((deadline, stream.id))));
    }
}

fn deadline(stream: &Stream) -> Option<Instant> {
    let Activity { opened, last: [audio, video], .. } = stream.activity;
    audio.max(video).unwrap_or(opened).checked_add(stream.spec.silence?.max(TICK))
}
