//! Transmission requests at a steady rate, and how long their grants take.

use std::collections::VecDeque;
use std::time::Duration;

use anyhow::{Result, ensure};
use serde::Serialize;

use super::handsets::{Event, Handsets, Input, News};
use super::{LONGEST_TURN, PATIENCE};
use crate::percentiles::Delays;
use crate::socket::Start;
use crate::{Percentiles, Progress};

/// The outcome of a run of requests.
#[derive(Clone, Debug, Serialize)]
pub struct RequestReport {
    /// Requests that fell due.
    pub due: u64,
    /// Those that were granted. The rest were refused or never answered.
    pub granted: u64,
    /// From when a request was due until Granted reached its socket. That includes any wait for
    /// its call's previous transmission to end.
    pub grant_since_due_ms: Option<Percentiles>,
    /// The same from when it was first sent.
    pub grant_since_sent_ms: Option<Percentiles>,
}

/// The sender of an idle call. It releases each grant at once.
#[derive(Debug, Default)]
struct Requester {
    /// When its unfinished requests were due. The first is under way.
    backlog: VecDeque<Duration>,
    sent: Duration,
}

struct Run<'a> {
    handsets: &'a mut Handsets,
    /// Ascending.
    members: &'a [usize],
    requesters: Vec<Requester>,
    start: Start,
    unfinished: u64,
    since_due: Delays,
    since_sent: Delays,
}

impl Run<'_> {
    fn fall_due(&mut self, index: usize, due: Duration) {
        self.unfinished += 1;
        self.requesters[index].backlog.push_back(due);
        if self.requesters[index].backlog.len() == 1 {
            self.request(index);
        }
    }

    fn request(&mut self, index: usize) {
        self.requesters[index].sent = self.start.steady.elapsed();
        self.handsets.act(self.members[index], Input::Request);
    }

    fn take(&mut self, Event { member, news, arrival }: Event) {
        let Ok(index) = self.members.binary_search(&member) else { return };
        let requester = &mut self.requesters[index];
        let Some(&due) = requester.backlog.front() else { return };
        match news {
            News::Granted(_) => {
                let arrival = arrival.saturating_sub(self.start.wall);
                self.since_due.record(arrival.saturating_sub(due));
                self.since_sent.record(arrival.saturating_sub(requester.sent));
                self.handsets.act(member, Input::Release);
            }
            News::Released | News::Failed(_) => {
                self.unfinished -= 1;
                requester.backlog.pop_front();
                if !requester.backlog.is_empty() {
                    self.request(index);
                }
            }
            News::Receiving => {}
        }
    }
}

/// Has `members` ask in turn, `rate` times a second between them.
pub(super) fn run(
    handsets: &mut Handsets,
    members: &[usize],
    rate: f64,
    duration: Duration,
    progress: &Progress,
) -> Result<RequestReport> {
    ensure!(!members.is_empty(), "requests need at least one idle call");
    let _ = nix::sys::prctl::set_timerslack(1);
    let mut run = Run {
        handsets,
        members,
        requesters: members.iter().map(|_| Requester::default()).collect(),
        start: Start::now(),
        unfinished: 0,
        since_due: Delays::default(),
        since_sent: Delays::default(),
    };
    let due_times = (0u64..).map(|request| Duration::from_secs_f64(request as f64 / rate));
    let mut schedule = due_times.take_while(|&due| due < duration).enumerate().peekable();
    let mut due = 0;
    while !progress.is_interrupted() {
        let now = run.start.steady.elapsed();
        while let Some((request, time)) = schedule.next_if(|&(_, time)| time <= now) {
            run.fall_due(request % members.len(), time);
            due += 1;
        }
        let patience = match schedule.peek() {
            Some(&(_, next)) => next.saturating_sub(run.start.steady.elapsed()),
            None if run.unfinished > 0 && now < duration + PATIENCE => LONGEST_TURN,
            None => break,
        };
        for event in run.handsets.turn(patience.min(LONGEST_TURN))? {
            run.take(event);
        }
    }
    let grant_since_due_ms = run.since_due.percentiles();
    Ok(RequestReport {
        due,
        granted: grant_since_due_ms.map_or(0, |grants| grants.count),
        grant_since_due_ms,
        grant_since_sent_ms: run.since_sent.percentiles(),
    })
}
