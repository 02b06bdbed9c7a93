//! When each packet is due. Nothing that the relay does can move these times.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::time::Duration;

use crate::Shape;

/// The times of one stream's packets, in seconds.
#[derive(Clone, Copy, Debug)]
struct Timing {
    phase: f64,
    interval: f64,
    spacing: f64,
    frame_packets: u64,
    packets: u64,
}

impl Timing {
    fn due(&self, packet: u64) -> Duration {
        let (frame, position) = (packet / self.frame_packets, packet % self.frame_packets);
        let frame_start = self.phase + frame as f64 * self.interval;
        Duration::from_secs_f64(frame_start + position as f64 * self.spacing)
    }
}

/// Yields `(due, stream)` for every packet of a run, earliest first.
#[derive(Debug)]
pub(super) struct Schedule {
    timings: Vec<Timing>,
    next: BinaryHeap<Reverse<(Duration, usize, u64)>>,
}

impl Schedule {
    /// Takes each stream's shape and frames a second. The streams' frames are staggered evenly.
    pub(super) fn new(streams: &[(Shape, f64)], duration: Duration) -> Self {
        let timing = |(index, &(shape, frame_rate)): (usize, &(Shape, f64))| {
            let (interval, stagger) = (frame_rate.recip(), index as f64 / streams.len() as f64);
            // The allowance keeps rounding from adding a frame at the very end.
            let frames = (duration.as_secs_f64() * frame_rate - stagger - 1e-6).ceil() as u64;
            Timing {
                phase: interval * stagger,
                interval,
                // A frame must be out before the next begins.
                spacing: shape.spacing.as_secs_f64().min(interval / f64::from(shape.frame_packets)),
                frame_packets: shape.frame_packets.into(),
                packets: frames * u64::from(shape.frame_packets),
            }
        };
        let timings: Vec<Timing> = streams.iter().enumerate().map(timing).collect();
        let sending = timings.iter().enumerate().filter(|(_, timing)| timing.packets > 0);
        let next = sending.map(|(stream, timing)| Reverse((timing.due(0), stream, 0))).collect();
        Self { timings, next }
    }

    /// How many packets are yet to be yielded.
    pub(super) fn remaining(&self) -> u64 {
        self.next
            .iter()
            .map(|&Reverse((_, stream, done))| self.timings[stream].packets - done)
            .sum()
    }
}

impl Iterator for Schedule {
    type Item = (Duration, usize);

    fn next(&mut self) -> Option<Self::Item> {
        let Reverse((due, stream, packet)) = self.next.pop()?;
        let timing = &self.timings[stream];
        if packet + 1 < timing.packets {
            self.next.push(Reverse((timing.due(packet + 1), stream, packet + 1)));
        }
        Some((due, stream))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn microseconds(streams: &[(Shape, f64)], milliseconds: u64) -> Vec<(u128, usize)> {
        let schedule = Schedule::new(streams, Duration::from_millis(milliseconds));
        let planned = schedule.remaining();
        let times: Vec<_> = schedule.map(|(due, stream)| (due.as_micros(), stream)).collect();
        assert_eq!(times.len() as u64, planned);
        times
    }

    #[test]
    fn streams_are_staggered_and_frames_spaced() {
        let shape = Shape { frame_packets: 2, ..Shape::SPACED_VIDEO };
        assert_eq!(
            microseconds(&[(shape, 100.0), (Shape::VOICE, 100.0)], 20),
            [(0, 0), (250, 0), (5000, 1), (10_000, 0), (10_250, 0), (15_000, 1)]
        );
    }

    #[test]
    fn spacing_shrinks_so_that_frames_never_overlap() {
        let times = microseconds(&[(Shape::SPACED_VIDEO, 1000.0)], 2);
        assert_eq!(times, (0..16).map(|packet| (packet * 125, 0)).collect::<Vec<_>>());
    }
}
