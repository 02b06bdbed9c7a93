//! MCPTT with no server: a group that splits and merges at random while its users talk.

mod group;
mod referee;
mod urgency;

use std::collections::BTreeSet;

use fastrand::Rng;

use self::group::Group;
use super::clock::ms;

/// A run carries every voice packet, so it takes longer than one with a server.
const SEEDS: u64 = 200;

/// The percentage of runs in which each must happen, for passing to mean something.
const MUST_HAPPEN: &[(&str, u64)] = &[
    ("two talkers met", 75),
    ("three talkers met", 10),
    ("a conflict was lost on priority", 40),
    ("a conflict was lost on SSRC", 30),
    ("a loser's queued user asked again", 30),
    ("a queued grant was taken up", 30),
    ("a talker was pre-empted", 20),
    ("an urgent talker won a conflict", 10),
    ("an emergency was declared while talking", 10),
    ("an emergency was declared in a handover", 5),
    ("a silent holder lost the floor", 10),
];

fn run(seed: u64) -> BTreeSet<String> {
    let mut rng = Rng::with_seed(seed);
    let mut group = Group::new(rng.fork());
    for _ in 0..2 {
        group.arrange(rng.u8(2..=3), rng.bool());
        group.run_for(ms(rng.u64(500..6000)));
        group.arrange(1, rng.u8(..4) > 0);
        group.run_for(ms(rng.u64(500..3000)));
    }
    group.arrange(rng.u8(2..=3), true);
    group.run_for(ms(rng.u64(1000..5000)));
    group.settle()
}

#[test]
fn one_talker_remains_when_partitions_heal() {
    super::simulate_seeds("off_network", SEEDS, MUST_HAPPEN, run);
}
