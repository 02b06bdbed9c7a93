//! What a restart costs calls that are under way, with the sockets in a store of descriptors.

use std::fs;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use mcdist_bench::{Crowd, Group, LiveCalls, MediaReport, Pace};
use mcdist_protocol::Reception;
use mcdist_testkit::DescriptorStore;
use nix::sys::signal::Signal;

use super::Verdict;
use crate::lab::Lab;
use crate::network::{Audience, HOSTS};
use crate::process::Process;
use crate::relay::{Relay, Site};

const FRAMES_A_SECOND: f64 = 50.0;
/// Of each kind.
const RESTARTS_PER_TRIAL_SECOND: f64 = 5.0;
const INTERVAL: Duration = Duration::from_secs(1);
const LONGEST_DELAY_MS: f64 = 250.0;

/// A node under a service manager that loses no time.
struct Service<'a> {
    site: &'a Site<'a>,
    relay: Relay,
    store: DescriptorStore,
    state: PathBuf,
}

impl Service<'_> {
    fn start(&self, program: &Path) -> Result<Process> {
        let flags = ["--state-dir", &self.state.to_string_lossy(), "--base-port", "20000"];
        let nsenter = self.store.command("nsenter");
        let mut process = self.site.spawn_node(nsenter, program, self.relay, &flags)?;
        process.await_ready(|| self.store.is_ready().then_some(()).context("it is not ready"))?;
        Ok(process)
    }
}

pub(super) fn lossless(lab: &Lab<'_>, relay: Relay, members: usize) -> Result<Vec<Verdict>> {
    let group = Group { calls: 1000, receivers: members - 1, ..Group::VOICE };
    let site = lab.site;
    let (state, upgrade) = (site.log.with_file_name("state"), site.log.with_file_name("upgrade"));
    let _ = fs::remove_dir_all(&state);
    fs::copy(&site.mcdist, &upgrade).context("copying the binary")?;
    let store = site.network.at_relay(|| DescriptorStore::new(4096));
    let service = Service { site, relay, store, state };
    let mut node = service.start(&site.mcdist)?;
    let mut crowd = Crowd::bind(&[group], HOSTS)?;
    let calls = LiveCalls::join(site.api()?, &crowd, Reception::Manual, site.progress)?;
    site.network.admit(Audience::Everybody, &[group]);
    let restarts = (lab.trial.as_secs_f64() * RESTARTS_PER_TRIAL_SECOND).ceil() as u32;
    let pace = |duration| Pace {
        frame_rates: vec![FRAMES_A_SECOND],
        duration,
        listen_every: Audience::Everybody.every(),
        listeners: NonZeroUsize::MIN,
        linger: INTERVAL,
    };
    // Neighbour discovery is done by this.
    crowd.run(&calls.uplinks, &pace(INTERVAL / 2), site.progress)?;
    let ways =
        [("`kill -9`", Signal::SIGKILL, &site.mcdist), ("an upgrade", Signal::SIGTERM, &upgrade)];
    let mut verdicts = Vec::new();
    for (way, signal, program) in ways {
        let (pace, began) = (pace(INTERVAL * (restarts + 1)), Instant::now());
        let report = thread::scope(|scope| {
            let media = scope.spawn(|| crowd.run(&calls.uplinks, &pace, site.progress));
            for restart in 0..restarts {
                let due = began + INTERVAL * restart + INTERVAL / 2;
                sleep(due.saturating_duration_since(Instant::now()));
                node.end(signal)?;
                node = service.start(program)?;
            }
            media.join().expect("the generator panicked")
        })?;
        verdicts.push(judge(
            &format!("{}: through {way}, 1,000 calls of {members}", relay.name()),
            restarts,
            &report,
        )?);
    }
    // The calls are deleted while there is a node.
    drop(calls);
    Ok(verdicts)
}

fn judge(calls: &str, restarts: u32, report: &MediaReport) -> Result<Verdict> {
    let MediaReport { copies_expected, duplicated, reordered, .. } = *report;
    let lost = copies_expected - report.copies_delivered;
    let delay = report.delay_since_sent_ms.context("no copy came")?.max;
    Ok(Verdict::new(
        format!("{calls} lose no packet, and none is {LONGEST_DELAY_MS} ms late"),
        format!(
            "{restarts} times: of {copies_expected} copies {lost} lost, {duplicated} doubled, \
             {reordered} reordered; longest delay {delay:.0} ms"
        ),
        lost + reordered + report.faults() == 0 && delay <= LONGEST_DELAY_MS,
    ))
}
