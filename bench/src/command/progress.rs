//! Progress on standard error: one line that changes on a terminal, and a line a second elsewhere.

use std::io::{IsTerminal, Write};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::thread;
use std::time::{Duration, Instant};

use super::report::grouped;
use crate::Progress;

const CLEAR_LINE: &str = "\r\x1b[K";

/// Does `work`, and meanwhile shows what `line` makes of the time since it began.
pub(crate) fn showing<T>(
    quiet: bool,
    line: impl Fn(Duration) -> String + Send,
    work: impl FnOnce() -> T,
) -> T {
    if quiet {
        return work();
    }
    let mut stderr = std::io::stderr();
    let (interval, before, after) = match stderr.is_terminal() {
        true => (Duration::from_millis(200), CLEAR_LINE, ""),
        false => (Duration::from_secs(1), "", "\n"),
    };
    let (working, done) = channel::<()>();
    let began = Instant::now();
    thread::scope(|scope| {
        scope.spawn(move || {
            while done.recv_timeout(interval) == Err(RecvTimeoutError::Timeout) {
                let _ = write!(stderr, "{before}{}{after}", line(began.elapsed()));
            }
            let _ = write!(stderr, "{before}");
        });
        let _working = working;
        work()
    })
}

pub(super) fn joining(progress: &Progress) -> String {
    format!("Setting up: {} members have joined", grouped(progress.joined.load(Relaxed)))
}

pub(super) fn running(progress: &Progress, elapsed: Duration, duration: Duration) -> String {
    format!(
        "{:.0} s of {}: {} of {} copies delivered",
        elapsed.min(duration).as_secs_f64(),
        humantime::format_duration(duration),
        grouped(progress.delivered.load(Relaxed)),
        grouped(progress.offered.load(Relaxed)),
    )
}
