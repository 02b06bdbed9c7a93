//! `mcdist serve`: starting a node, and stopping it.

mod calls_file;
mod cpus;
mod logging;
mod node;
mod options;

use anyhow::Context;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{SigSet, Signal};

pub use self::node::Node;
pub(crate) use self::options::Options;

/// Runs a node until SIGTERM or SIGINT.
pub(crate) fn run(options: &Options) -> anyhow::Result<()> {
    // Blocked before any thread starts, so that all inherit the mask and only `wait` sees them.
    let stop_signals = SigSet::from_iter([Signal::SIGTERM, Signal::SIGINT]);
    stop_signals.thread_block().context("cannot catch signals")?;
    let _log = options.log.start();
    // Each shard has up to eight sockets, so a large host outgrows the usual soft limit.
    if let Ok((_, hard)) = getrlimit(Resource::RLIMIT_NOFILE) {
        let _ = setrlimit(Resource::RLIMIT_NOFILE, hard, hard);
    }
    let node = Node::launch(options)?;
    let signal = stop_signals.wait().context("cannot wait for a signal")?;
    tracing::info!(%signal, "stopping");
    drop(node);
    tracing::info!("stopped");
    Ok(())
}
