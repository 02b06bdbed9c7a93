//! A node as a process: the signals that it obeys, and what it tells its service manager.

use std::thread;

use anyhow::Context;
use crossbeam::channel::{self, Receiver, select};
use nix::sys::signal::{SigSet, Signal};

use super::Node;
use crate::model::NodeState;
use crate::runtime::ServiceManager;

/// Turns signals into messages. Call it before any other thread starts, so that all inherit the mask.
pub(crate) fn catch_signals(signals: &[Signal]) -> anyhow::Result<Receiver<Signal>> {
    let signals: SigSet = signals.iter().copied().collect();
    signals.thread_block().context("cannot catch signals")?;
    let (sender, caught) = channel::bounded(1);
    let relay = move || while signals.wait().is_ok_and(|signal| sender.send(signal).is_ok()) {};
    let thread = thread::Builder::new().name("signals".to_owned()).spawn(relay);
    thread.context("cannot start the signals thread")?;
    Ok(caught)
}

pub(super) const SIGNALS: &[Signal] = &[Signal::SIGTERM, Signal::SIGINT, DRAIN];
const DRAIN: Signal = Signal::SIGUSR1;

/// Returns when the node is told to stop, or has drained.
pub(super) fn supervise(
    node: &mut Node,
    signals: &Receiver<Signal>,
    manager: Option<&ServiceManager>,
) -> anyhow::Result<()> {
    let notify = |lines: &[&str]| {
        if let Some(Err(error)) = manager.map(|manager| manager.notify(lines)) {
            tracing::warn!(%error, "cannot reach the service manager at NOTIFY_SOCKET");
        }
    };
    // `systemctl status` shows this, so a fall back from io_uring is in plain view.
    let serving = format!("STATUS=Serving at {}, back end {}", node.api_url(), node.backend);
    notify(&["READY=1", &serving]);
    let last_signal = loop {
        select! {
            recv(signals) -> signal => match signal.context("cannot wait for a signal")? {
                DRAIN => node.control.drain(),
                signal => {
                    tracing::info!(%signal, "stopping");
                    break Some(signal);
                }
            },
            recv(node.states) -> state => match state.context("the control thread has failed")? {
                NodeState::Serving => notify(&[&serving]),
                // Not yet `STOPPING`, which would start the manager's timeout and cannot be undone.
                NodeState::Draining => notify(&["STATUS=Draining"]),
                NodeState::Drained => break None,
            },
        }
    };
    notify(&["STOPPING=1", "STATUS=Stopping"]);
    if last_signal == Some(Signal::SIGTERM) {
        node.expect_successor();
    }
    Ok(())
}
