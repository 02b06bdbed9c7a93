//! Giving a node its store.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::thread::{self, JoinHandle};

use anyhow::Context;

use super::Options;
use crate::api::Backend;
use crate::cluster::{Cluster, LocalNode};
use crate::model::{Records, Subject};
use crate::runtime::{Control, ControlThread};
use crate::store::{Disk, Store, StoreThread};

type Contents = (Disk, BTreeMap<Subject, Records>);

/// A `--state-dir` that is read while the shards start, because packets may be waiting for both.
pub(super) struct Reading(Option<JoinHandle<anyhow::Result<Contents>>>);

impl Reading {
    pub(super) fn start(options: &Options) -> anyhow::Result<Self> {
        let read = |folder: PathBuf| thread::Builder::new().spawn(move || Disk::open(&folder));
        let thread = options.state_dir.clone().map(read).transpose();
        Ok(Self(thread.context("cannot start a thread")?))
    }
}

impl Drop for Reading {
    /// A node that fails to start must not leave the folder locked.
    fn drop(&mut self) {
        let _ = self.0.take().map(JoinHandle::join);
    }
}

/// Has the engine take up the calls in `--state-dir`, and keep its calls there.
pub(super) fn open(
    mut reading: Reading,
    options: &Options,
    thread: &mut ControlThread,
    control: &Control,
) -> anyhow::Result<Option<StoreThread>> {
    let Some((folder, reading)) = options.state_dir.as_ref().zip(reading.0.take()) else {
        return Ok(None);
    };
    let (mut store, batches, reporter) = Store::connect(control.waker());
    let read = reading.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
    let disk = read.and_then(|(disk, calls)| {
        let count = calls.keys().filter(|subject| subject.is_call()).count();
        store.traits = disk.traits();
        thread.keep_in(store, calls, options.move_calls)?;
        tracing::info!(calls = count, "restored");
        Ok(disk)
    });
    let disk = disk.with_context(|| format!("cannot use --state-dir {}", folder.display()))?;
    Ok(Some(Box::new(move || disk.run(batches, &reporter))))
}

/// Has the engine keep its calls in `--etcd`, and the API serve the whole cluster.
pub(super) fn join(
    options: &Options,
    url: Arc<str>,
    control_addresses: Vec<SocketAddr>,
    thread: &mut ControlThread,
    backend: &mut Backend,
    keeps_lease: Arc<AtomicBool>,
) -> anyhow::Result<StoreThread> {
    let (store, batches, reporter) = Store::connect(backend.control.waker());
    thread.keep_in(store, BTreeMap::new(), true)?;
    let node = LocalNode {
        url,
        run: backend.events.run(),
        control_addresses,
        is_floating: options.cluster.floating,
        max_load: options.max_load,
        exporter: Arc::clone(&backend.exporter),
        keeps_lease,
    };
    let (cluster, body) =
        Cluster::join(&options.cluster, node, backend.control.clone(), batches, reporter)?;
    backend.cluster = Some(Arc::new(cluster));
    Ok(body)
}
