//! Linked calls: trees of nodes that merge and split.

mod checks;
mod forest;
mod scenarios;
mod script;

#[test]
fn trees_of_nodes_keep_the_guarantees() {
    super::simulate_script("tree", script::MUST_HAPPEN, script::run);
}
