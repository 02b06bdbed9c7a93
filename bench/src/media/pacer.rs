//! Sends each packet when it is due, or as soon after as it can.

use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::Duration;

use super::packet::Stamp;
use super::schedule::Schedule;
use super::{Pace, Progress, Stream};
use crate::percentiles::Delays;
use crate::socket::Start;

/// How soon an interruption is noticed between rare packets.
const LONGEST_SLEEP: Duration = Duration::from_millis(50);

/// What the pacer did.
#[derive(Debug, Default)]
pub(super) struct Sent {
    /// By stream.
    pub packets: Vec<u64>,
    pub unsent: u64,
    pub last_error: Option<std::io::Error>,
    pub lateness: Delays,
    /// The run's duration, unless it was cut short or overran.
    pub elapsed: Duration,
}

pub(super) fn send_all(
    streams: &[Stream<'_>],
    start: Start,
    &Pace { duration, linger, .. }: &Pace,
    progress: &Progress,
) -> Sent {
    // By default the kernel may add 50 microseconds to every sleep.
    let _ = nix::sys::prctl::set_timerslack(1);
    let rates = streams.iter().map(|stream| (stream.format.shape, stream.frame_rate));
    let mut schedule = Schedule::new(&rates.collect::<Vec<_>>(), duration);
    let mut sent = Sent { packets: vec![0; streams.len()], ..Sent::default() };
    let mut packet = Vec::new();
    while let Some((due, index)) = schedule.next() {
        let Some(now) = wait_until(due, start, progress) else {
            sent.elapsed = start.steady.elapsed();
            return sent;
        };
        if now > duration + linger {
            sent.unsent += 1 + schedule.remaining();
            break;
        }
        let stream = &streams[index];
        let sequence = stream.first_sequence + sent.packets[index];
        stream.format.write(Stamp { call: stream.call, sequence, due, sent: now }, &mut packet);
        sent.lateness.record(now - due);
        match stream.socket.udp.send_to(&packet, stream.destination) {
            Ok(_) => {
                sent.packets[index] += 1;
                progress.offered.fetch_add(stream.receivers, Relaxed);
            }
            Err(error) => {
                sent.unsent += 1;
                sent.last_error = Some(error);
            }
        }
    }
    sent.elapsed = start.steady.elapsed().max(duration);
    sent
}

/// The time on waking, or `None` if the run was interrupted. Sleeping, where spinning would be more
/// exact, leaves the core to the receivers.
fn wait_until(due: Duration, start: Start, progress: &Progress) -> Option<Duration> {
    while !progress.is_interrupted() {
        let now = start.steady.elapsed();
        if now >= due {
            return Some(now);
        }
        thread::sleep(LONGEST_SLEEP.min(due - now));
    }
    None
}
