//! Targets for capacity and delay.

use anyhow::{Context, Result};
use mcdist_bench::Group;

use super::Verdict;
use crate::lab::{Lab, Load};
use crate::relay::Relay;
use crate::rig::TOLERATED_LOSS;

/// The 99th percentile is at the mercy of the host, so it is the median of this many trials.
const DELAY_TRIALS: usize = 3;

pub(super) fn yardstick(lab: &mut Lab<'_>) -> Result<Verdict> {
    let ours = lab.capacity(Load::Video, Relay::Uring)?;
    let ratio = ours / lab.capacity(Load::Video, Relay::Plain)?;
    Ok(Verdict::new(
        "Video, mcdist io_uring: 500,000 copies a second, or 1.5 times the sendmmsg loop",
        format!("{:.0} thousand; {ratio:.2} times", ours / 1e3),
        ours >= 500e3 || ratio >= 1.5,
    ))
}

pub(super) fn lead(lab: &mut Lab<'_>, load: Load, relay: Relay, factor: f64) -> Result<Verdict> {
    let (peer, theirs) = lab.fastest_peer(load)?;
    let ratio = lab.capacity(load, relay)? / theirs;
    Ok(Verdict::new(
        format!("{}, {}: at least {factor:.1} times the fastest peer", load.name(), relay.name()),
        format!("{ratio:.2} times {}", peer.name()),
        ratio >= factor,
    ))
}

pub(super) fn delay(lab: &mut Lab<'_>, load: Load) -> Result<Verdict> {
    let (peer, capacity) = lab.fastest_peer(load)?;
    let tail = |relay| {
        let mut rig = lab.warm_rig(relay, &[load.group()])?;
        let mut tails = [f64::INFINITY; DELAY_TRIALS];
        for tail in &mut tails {
            *tail = rig.delay(capacity / 2.0, lab.trial)?.map_or(*tail, |delay| delay.p99);
        }
        eprintln!("  {}, {}: p99 {tails:.3?} ms", load.name(), Relay::name(relay));
        tails.sort_by(f64::total_cmp);
        anyhow::Ok(tails[DELAY_TRIALS / 2])
    };
    let (theirs, ours) = (tail(peer)?, tail(Relay::Uring)?);
    Ok(Verdict::new(
        format!(
            "{}: p99 delay no worse than the fastest peer's, at half its capacity",
            load.name()
        ),
        format!("{ours:.3} ms; {} {theirs:.3} ms", peer.name()),
        ours.is_finite() && ours <= theirs,
    ))
}

pub(super) fn grant(lab: &mut Lab<'_>) -> Result<Verdict> {
    let capacity = lab.capacity(Load::Video, Relay::Uring)?;
    let mut rig = lab.warm_rig(Relay::Uring, &[Group::VIDEO, Group::idle(100, 10)])?;
    let (requests, media) = rig.request(1000.0, &[capacity / 2.0], 5 * lab.trial)?;
    let delay = requests.grant_since_due_ms.context("no request was granted")?;
    Ok(Verdict::new(
        "Request to Granted under 5 ms at p99, with 1,000 a second and video at half capacity",
        format!(
            "{:.2} ms (median {:.2}); {} of {} granted; {:.2}% of the video lost",
            delay.p99,
            delay.p50,
            requests.granted,
            requests.due,
            100.0 * media.loss(),
        ),
        delay.p99 < 5.0 && requests.granted == requests.due && media.loss() <= TOLERATED_LOSS,
    ))
}
