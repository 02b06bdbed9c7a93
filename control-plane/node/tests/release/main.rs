//! The last release's binaries with today's. `scripts/check-release.sh` builds them, and runs
//! `programs` and `nodes`.

#[path = "../node/harness/mod.rs"]
#[allow(dead_code, unused_imports, reason = "the `node` tests use the rest")]
mod harness;
#[path = "../node/links/between_nodes.rs"]
#[allow(dead_code, reason = "the `node` tests use the rest")]
mod links;
mod nodes;
mod programs;
mod scene;

use std::path::Path;
use std::process::Command;

use crate::harness::{Node, mcdist};

/// One of the release's binaries.
fn released(program: &str) -> Command {
    let folder = std::env::var_os("MCDIST_RELEASED")
        .expect("MCDIST_RELEASED names no folder of binaries: run scripts/check-release.sh");
    Node::program(Path::new(&folder).join(program))
}

#[derive(Clone, Copy)]
enum Build {
    Released,
    Today,
}

impl Build {
    fn serve(self, flags: &[&str]) -> Node {
        let mut command = match self {
            Self::Released => released("mcdist"),
            Self::Today => mcdist(),
        };
        // On a busy host a node would shed packets that have waited.
        Node::start_command(command.args(["serve", "--shed-after", "30s"]).args(flags))
    }
}
