//! Targets for what calls and members cost.

use std::thread::sleep;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use mcdist_bench::Group;

use super::Verdict;
use crate::lab::Lab;
use crate::relay::Relay;
use crate::rig::Rig;

/// What a number of calls of 10 members cost the node.
struct Costs {
    set_up_seconds: f64,
    set_up_cpu: Duration,
    megabytes: f64,
    /// CPU time for a request, its grant and its release.
    grant: Duration,
    median_grant_ms: f64,
}

fn costs(lab: &Lab<'_>, calls: usize) -> Result<Costs> {
    let mut rig = Rig::new(lab.site, Relay::Uring, &[], &[Group::idle(calls, 10)])?;
    let node = rig.running()?;
    let session = node.session.as_mut().context("mcdist has a session")?;
    let before = node.process.cpu_time()?;
    let requests = session.request(1000.0, 3 * lab.trial, lab.site.progress)?;
    let spent = node.process.cpu_time()? - before;
    ensure!(requests.granted == requests.due, "only {} requests were granted", requests.granted);
    Ok(Costs {
        set_up_seconds: session.setup.join_seconds,
        set_up_cpu: before,
        megabytes: node.process.peak_megabytes()?,
        grant: spent.div_f64(requests.granted.max(1) as f64),
        median_grant_ms: requests.grant_since_sent_ms.context("no request was granted")?.p50,
    })
}

pub(super) fn many_calls(lab: &Lab<'_>) -> Result<Vec<Verdict>> {
    let (few, many) = (costs(lab, 1_000)?, costs(lab, 10_000)?);
    let ratio = many.grant.div_duration_f64(few.grant);
    Ok(vec![
        Verdict::new(
            "10,000 calls of 10 members: under 300 MB resident",
            format!("{:.0} MB", many.megabytes),
            many.megabytes < 300.0,
        ),
        Verdict::new(
            "They are set up in under 30 s",
            format!(
                "{:.1} s, with {:.1?} of CPU in the node",
                many.set_up_seconds, many.set_up_cpu
            ),
            many.set_up_seconds < 30.0,
        ),
        Verdict::new(
            "A grant costs at most 1.5 times what it does with 1,000 calls",
            format!(
                "{ratio:.2} times: {:.0?} of CPU against {:.0?}; median {:.2} ms against {:.2}",
                many.grant, few.grant, many.median_grant_ms, few.median_grant_ms,
            ),
            ratio <= 1.5,
        ),
    ])
}

pub(super) fn large_call(lab: &Lab<'_>) -> Result<Vec<Verdict>> {
    let rig = |members: usize| {
        let call = Group { calls: 1, receivers: members - 1, ..Group::VIDEO };
        Rig::new(lab.site, Relay::Uring, &[], &[call])
    };
    // The node's own start, which a call of two stands for, would flatter the ratio.
    let start = rig(2)?.running()?.process.cpu_time()?;
    let cost =
        |rig: &mut Rig<'_>| anyhow::Ok(rig.running()?.process.cpu_time()?.saturating_sub(start));
    let quarter = cost(&mut rig(1_250)?)?;
    let mut whole = rig(5_000)?;
    let ratio = cost(&mut whole)?.div_duration_f64(quarter);
    let delivery = match whole.check_content(3 * lab.trial) {
        Ok(report) => (format!("all {} copies intact and in order", report.copies_delivered), true),
        Err(error) => (format!("{error:#}"), false),
    };
    Ok(vec![
        Verdict::new("One call of 5,000 members gets its video", delivery.0, delivery.1),
        Verdict::new(
            "Joining it is not quadratic: under 8 times the CPU of 1,250 members (linear is 4)",
            format!("{ratio:.1} times"),
            ratio < 8.0,
        ),
    ])
}

pub(super) fn idle(lab: &Lab<'_>) -> Result<Vec<Verdict>> {
    let share_after_media = |flags, duration: Duration| {
        let mut rig =
            Rig::new(lab.site, Relay::Uring, flags, &[Group::VIDEO, Group::idle(100, 10)])?;
        rig.warm_up()?;
        let node = &rig.running()?.process;
        let before = node.cpu_time()?;
        sleep(duration);
        anyhow::Ok(100.0 * (node.cpu_time()? - before).div_duration_f64(duration))
    };
    let asleep = share_after_media(&[], 3 * lab.trial)?;
    let polling = share_after_media(&["--busy-poll", "1s"], Duration::from_millis(300))?;
    Ok(vec![Verdict::new(
        "An idle node uses under 1% of a core, and polls only if told to",
        format!("{asleep:.2}% with 110 calls; {polling:.0}% during `--busy-poll`"),
        asleep < 1.0 && polling > 50.0,
    )])
}
