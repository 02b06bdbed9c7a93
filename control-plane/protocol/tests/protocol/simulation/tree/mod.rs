//! Linked calls: trees of nodes that merge and split.

mod checks;
mod forest;
mod scenarios;
mod script;
mod speech;

use self::script::Legs;
use super::mcptt::McPtt;
use super::mcvideo::McVideo;
use super::poc::Poc;
use super::simulate_seeds;

/// Each service's trees are mostly the same code.
const USUAL_SEEDS: u64 = 600;

#[test]
fn mcvideo_trees_keep_the_guarantees() {
    let must_happen = script::must_happen::<McVideo>(Legs::Ours);
    super::simulate_script("tree::mcvideo", &must_happen, |it| {
        script::run::<McVideo>(it, Legs::Ours)
    });
}

#[test]
fn mcptt_trees_keep_the_guarantees() {
    let must_happen = script::must_happen::<McPtt>(Legs::Ours);
    simulate_seeds("tree::mcptt", USUAL_SEEDS, &must_happen, |it| {
        script::run::<McPtt>(it, Legs::Ours)
    });
}

#[test]
fn poc_trees_keep_the_guarantees() {
    let must_happen = script::must_happen::<Poc>(Legs::Ours);
    simulate_seeds("tree::poc", USUAL_SEEDS, &must_happen, |it| script::run::<Poc>(it, Legs::Ours));
}

#[test]
fn standard_mcvideo_links_keep_the_guarantees() {
    let must_happen = script::must_happen::<McVideo>(Legs::Mixed);
    let script = |seed| script::run::<McVideo>(seed, Legs::Mixed);
    simulate_seeds("tree::standard_mcvideo", USUAL_SEEDS, &must_happen, script);
}

#[test]
fn standard_mcptt_links_keep_the_guarantees() {
    let must_happen = script::must_happen::<McPtt>(Legs::Mixed);
    let script = |seed| script::run::<McPtt>(seed, Legs::Mixed);
    simulate_seeds("tree::standard_mcptt", USUAL_SEEDS, &must_happen, script);
}
