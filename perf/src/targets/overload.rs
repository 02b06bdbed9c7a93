//! Targets for a shard that is offered twice its capacity.

use std::time::Duration;

use anyhow::{Result, ensure};
use mcdist_bench::{Activity, Group};

use super::Verdict;
use crate::lab::{Lab, Load};
use crate::relay::Relay;
use crate::rig::TOLERATED_LOSS;

/// What we take "at once" to mean: the backlog is gone this soon, and the next trial is clean.
const RECOVERY: Duration = Duration::from_millis(250);

pub(super) fn twice(lab: &mut Lab<'_>, load: Load) -> Result<[Verdict; 2]> {
    // Found anew, because a shared host's speed drifts by more in minutes than the target allows.
    let capacity = lab.climb(load, Relay::Uring)?.copies_per_second;
    let mut rig = lab.warm_rig(Relay::Uring, &[load.group()])?;
    let overloaded = rig.count(&[2.0 * capacity], 2 * lab.trial)?;
    ensure!(!overloaded.generator_fell_short, "the generator cannot offer twice the capacity");
    let afterwards = rig.count(&[0.8 * capacity], lab.trial)?;
    let share = overloaded.throughput() / capacity;
    Ok([
        Verdict::new(
            format!("{}: offered twice its capacity, it delivers 90% of capacity", load.name()),
            format!("{:.0}% of {:.0} thousand", 100.0 * share, capacity / 1e3),
            share >= 0.9,
        ),
        Verdict::new(
            format!(
                "{}: its backlog is then gone in {RECOVERY:?}, and it carries 80%",
                load.name()
            ),
            format!(
                "{} ms; {:.2}% lost",
                overloaded.draining.as_millis(),
                100.0 * afterwards.loss()
            ),
            overloaded.draining <= RECOVERY && afterwards.loss() <= TOLERATED_LOSS,
        ),
    ])
}

/// Emergency video and voice each take a quarter of the shard, and normal video one and a half.
pub(super) fn shedding(lab: &mut Lab<'_>) -> Result<Verdict> {
    let video = lab.capacity(Load::Video, Relay::Uring)?;
    // Voice that is sent promptly has no runs for GSO.
    let voice = lab.capacity(Load::Voice, Relay::UringNoGso)?;
    let emergency = Group { activity: Activity::Emergency, ..Group::VIDEO };
    let mut rig = lab.warm_rig(Relay::Uring, &[emergency, Group::VOICE, Group::VIDEO])?;
    let count = rig.count(&[0.25 * video, 0.25 * voice, 1.5 * video], 2 * lab.trial)?;
    ensure!(!count.generator_fell_short, "the generator cannot offer twice the capacity");
    let [emergency, voice, normal] = [0, 1, 2].map(|group| count.loss_of(group));
    Ok(Verdict::new(
        "It sheds normal video, and neither voice nor emergency video",
        format!(
            "lost: normal video {:.1}%, voice {:.2}%, emergency video {:.2}%",
            100.0 * normal,
            100.0 * voice,
            100.0 * emergency,
        ),
        normal > TOLERATED_LOSS && voice.max(emergency) <= TOLERATED_LOSS,
    ))
}
