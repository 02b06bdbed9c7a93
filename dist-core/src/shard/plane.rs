//! Starts the shards.

use std::fs::File;
use std::sync::{Arc, mpsc};
use std::thread;

use core_affinity::CoreId;

use super::link_ports::LinkPorts;
use super::mailbox::{Command, Mailbox};
use super::worker::{Parts, Started, Worker};
use crate::io::{Binder, Block, Remains, Sockets};
use crate::types::config::PORTS_PER_SHARD;
use crate::types::reporter::Wake;
use crate::xdp::Xdp;
use crate::{Config, Monitor, Shard, Shortfall, SocketKeeper, StartError};

/// The running shards. Dropping it stops them, once they have sent what they have read.
#[derive(Debug)]
pub struct DataPlane {
    shards: Vec<Shard>,
    /// After the shards, whose sockets may depend on its program.
    xdp: Option<Xdp>,
    shortfalls: Vec<Shortfall>,
    warnings: Vec<String>,
    memory: Vec<File>,
    is_paused: bool,
}

impl DataPlane {
    /// Binds the ports and starts a shard on each of [`Config::cpus`].
    ///
    /// A shard calls `wake` when it has queued reports. It must not block; writing to an eventfd
    /// is right.
    ///
    /// # Errors
    ///
    /// If any shard cannot run as configured. Nothing is then left running or bound.
    pub fn start(config: &Config, wake: Arc<dyn Fn() + Send + Sync>) -> Result<Self, StartError> {
        Self::launch(&Binder { config: config.clone(), keeper: None }, &wake)
    }

    /// [`start`](Self::start), with sockets that outlive the process. The shards take routes, but read
    /// nothing until [`resume`](Self::resume).
    ///
    /// # Errors
    ///
    /// As for `start`.
    pub fn start_paused(
        config: &Config,
        wake: Arc<dyn Fn() + Send + Sync>,
        keeper: Arc<dyn SocketKeeper>,
    ) -> Result<Self, StartError> {
        Self::launch(&Binder { config: config.clone(), keeper: Some(keeper) }, &wake)
    }

    /// The files in which paused or resumed shards have their packets. Keep them for the next run's
    /// [`resume`](Self::resume).
    #[must_use]
    pub fn memory(&self) -> &[File] {
        &self.memory
    }

    /// Has paused shards forward what an earlier run had read and not sent, and then what waits in the
    /// sockets. `earlier` is that run's [`memory`](Self::memory), and its process must have ended. Tells
    /// how many datagrams were in it.
    pub fn resume(&mut self, earlier: &[File]) -> usize {
        if !std::mem::take(&mut self.is_paused) {
            return 0;
        }
        let mut remains = Remains::default();
        for cause in earlier.iter().filter_map(|file| remains.take_from(file).err()) {
            tracing::warn!("cannot recover the packets that the last run had read: {cause}");
        }
        let remains = Arc::new(remains);
        for shard in &mut self.shards {
            shard.send(Command::Resume((!earlier.is_empty()).then(|| Arc::clone(&remains))));
            shard.flush();
        }
        // Each lets go of them when it is done. Until then its own memory does not have all of this.
        while Arc::strong_count(&remains) > 1 {
            self.shards.iter_mut().for_each(Shard::let_shard_run);
        }
        remains.leftovers.len()
    }

    fn launch(binder: &Binder, wake: &Wake) -> Result<Self, StartError> {
        let config = &binder.config;
        config.validate()?;
        let xdp = config.xdp.as_deref().map(|name| Xdp::start(name, config)).transpose()?;
        let mut plane = Self {
            shards: Vec::new(),
            xdp,
            shortfalls: Vec::new(),
            warnings: Vec::new(),
            memory: Vec::new(),
            is_paused: binder.keeper.is_some(),
        };
        for index in 0..config.cpus.len() {
            plane.start_shard(index, binder, Arc::clone(wake))?;
        }
        plane.warnings = plane.shortfalls.iter().map(Shortfall::to_string).collect();
        for warning in &plane.warnings {
            tracing::warn!("{warning}");
        }
        Ok(plane)
    }

    /// The shards, in the order of [`Config::cpus`].
    pub fn shards(&mut self) -> &mut [Shard] {
        &mut self.shards
    }

    /// Where the kernel gave less than was asked, with remedies. `start` has logged these.
    #[must_use]
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    /// The same, each in its parts.
    #[must_use]
    pub fn shortfalls(&self) -> &[Shortfall] {
        &self.shortfalls
    }

    fn start_shard(&mut self, index: usize, binder: &Binder, wake: Wake) -> Result<(), StartError> {
        let config = &binder.config;
        let cpu = config.cpus[index];
        let shared = match config.first_port {
            0 => Block::bind_anywhere(binder)?,
            first => Block::bind(binder, first + PORTS_PER_SHARD * index as u16)?,
        };
        if let Some(keeper) = &binder.keeper {
            shared.shares().for_each(|socket| keeper.keep_shared(socket));
        }
        let sockets = Arc::new(Sockets::new(shared));
        let mailbox = Arc::new(Mailbox::new().map_err(StartError::system("create an eventfd"))?);
        let counters = Arc::default();
        let mut warnings: Vec<_> = sockets.warnings(config).collect();
        let (xdp, watcher) = match &mut self.xdp {
            Some(xdp) => xdp
                .open(index, &mut warnings)?
                .map(|socket| (socket, xdp.watcher(Arc::<Mailbox>::clone(&mailbox))))
                .unzip(),
            None => (None, None),
        };
        let parts = Parts {
            config: config.clone(),
            sockets: Arc::clone(&sockets),
            mailbox: Arc::clone(&mailbox),
            counters: Arc::clone(&counters),
            xdp,
            wake,
            is_kept: binder.keeper.is_some(),
        };
        let (thread, started) = spawn(index, cpu, parts)?;
        for warning in warnings.into_iter().chain(started.warnings) {
            if !self.shortfalls.contains(&warning) {
                self.shortfalls.push(warning);
            }
        }
        self.memory.extend(started.memory);
        let backend = started.backend;
        let monitor = Monitor { cpu, backend, counters, sockets: Arc::downgrade(&sockets) };
        let (ports, own_ports) = (sockets.ports(), LinkPorts::new(sockets, binder.clone()));
        self.shards.push(Shard::new(ports, own_ports, monitor, mailbox, watcher, thread));
        Ok(())
    }
}

/// The worker is built on its own thread once that is pinned: a ring belongs to the thread that
/// made it, and memory to the NUMA node that first touched it.
fn spawn(
    index: usize,
    cpu: usize,
    parts: Parts,
) -> Result<(thread::JoinHandle<()>, Started), StartError> {
    let (tell, outcome) = mpsc::sync_channel(1);
    let body = move || match pin(cpu).and_then(|()| Worker::new(parts)) {
        Ok((worker, started)) => {
            let _ = tell.send(Ok(started));
            worker.run();
        }
        Err(error) => drop(tell.send(Err(error))),
    };
    let thread = thread::Builder::new()
        .name(format!("shard-{index}"))
        .spawn(body)
        .map_err(StartError::system("start a shard's thread"))?;
    let started = outcome.recv().expect("a shard answers unless it panics")?;
    Ok((thread, started))
}

fn pin(cpu: usize) -> Result<(), StartError> {
    let pinned =
        cpu < libc::CPU_SETSIZE as usize && core_affinity::set_for_current(CoreId { id: cpu });
    pinned.then_some(()).ok_or(StartError::Cpu { cpu })
}
