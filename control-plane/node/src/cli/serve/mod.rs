//! `mcdist serve`: starting a node, and stopping it.

mod access;
mod assembly;
pub(crate) mod calls_file;
mod cpus;
mod dscp;
mod lifetime;
mod logging;
mod node;
mod options;
mod service;
mod storage;

use nix::sys::resource::{Resource, getrlimit, setrlimit};

pub(crate) use self::cpus::{CpuList, Placement};
pub(crate) use self::lifetime::catch_signals;
pub use self::node::Node;
pub(crate) use self::options::Options;
use self::service::Service;
use crate::runtime::Legacy;

/// Runs a node until it is told to stop, or has drained.
pub(crate) fn run(options: &Options) -> anyhow::Result<()> {
    raise_file_limit();
    let legacy = Legacy::receive();
    let signals = catch_signals(lifetime::SIGNALS)?;
    let _log = options.log.start();
    let service = Service::connect(legacy);
    let manager = service.manager.clone();
    let mut node = Node::launch(options, service)?;
    lifetime::supervise(&mut node, &signals, manager.as_deref())?;
    drop(node);
    tracing::info!("stopped");
    Ok(())
}

/// Each shard has up to eight sockets, so a large host outgrows the usual soft limit.
pub(crate) fn raise_file_limit() {
    if let Ok((_, hard)) = getrlimit(Resource::RLIMIT_NOFILE) {
        let _ = setrlimit(Resource::RLIMIT_NOFILE, hard, hard);
    }
}
