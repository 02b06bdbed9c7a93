//! A running node: its shards, its control thread and its API thread.

use std::ffi::OsString;
use std::io;
use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::Context;
use clap::{Args, FromArgMatches};
use crossbeam::channel::Receiver;
use dist_core::DataPlane;
use nix::libc;
use socket2::SockRef;
use tokio::sync::watch;

use super::assembly::Assembly;
use super::calls_file::CallsFile;
use super::cpus::Placement;
use super::options::Options;
use super::service::Service;
use super::storage;
use crate::api::{self, Phase};
use crate::model::NodeState;
use crate::runtime::{Addresses, Control, Keeper, Place};

/// Before a restart, the connections that the API has accepted have this long for a request.
const LAST_REQUESTS: Duration = Duration::from_millis(100);

/// For a store to close, which in a cluster gives the lease back.
const STORE_PATIENCE: Duration = Duration::from_secs(5);

/// A media node inside this process. Dropping it stops it.
pub struct Node {
    api_url: String,
    pub(super) control: Control,
    /// Each change of its state.
    pub(super) states: Receiver<NodeState>,
    pub(super) backend: &'static str,
    keeper: Arc<Keeper>,
    keeps_lease: Arc<AtomicBool>,
    api_phase: watch::Sender<Phase>,
    control_thread: Option<JoinHandle<DataPlane>>,
    threads: Vec<JoinHandle<()>>,
}

impl Node {
    /// Starts a node from the flags of `mcdist serve`. It reads no `MCDIST_*` variable, and logs to
    /// whichever `tracing` subscriber the program has.
    ///
    /// ```
    /// let node = mcdist::Node::start(["--base-port", "0", "--api", "127.0.0.1:0"])?;
    /// assert!(node.api_url().starts_with("http://127.0.0.1:"));
    /// # Ok::<(), anyhow::Error>(())
    /// ```
    pub fn start(flags: impl IntoIterator<Item = impl Into<OsString>>) -> anyhow::Result<Self> {
        let command = Options::augment_args(clap::Command::new("serve").no_binary_name(true));
        let command = command.mut_args(|flag| flag.env(None));
        let matches = command.try_get_matches_from(flags.into_iter().map(Into::into))?;
        let mut options = Options::from_arg_matches(&matches)?;
        options.access.token_variable = None;
        Self::launch(&options, Service::default())
    }

    /// Where its API listens, such as `http://127.0.0.1:8080`.
    pub fn api_url(&self) -> String {
        self.api_url.clone()
    }

    pub(super) fn launch(options: &Options, service: Service) -> anyhow::Result<Self> {
        let standing_calls = options.calls.as_deref().map(CallsFile::read).transpose()?;
        let mut addresses = Addresses::new(&options.bind, &options.advertise)?;
        if options.cluster.floating {
            addresses.float();
        }
        let placement = Placement::new(options.cpus.as_ref())?;
        let access = options.access.at(options.api)?;
        let reading = storage::Reading::start(options)?;
        let keeper = Arc::new(service.into_keeper(options, &addresses.bound()));
        let listener = listen(options.api, &keeper)
            .with_context(|| format!("cannot listen on {} (see --api)", options.api))?;
        let scheme = if access.tls.is_some() { "https" } else { "http" };
        let api_url = format!("{scheme}://{}", listener.local_addr()?);
        let (bind, advertised) = (addresses.bound(), Vec::from_iter(addresses.advertised()));
        let Assembly {
            mut control_thread,
            msrp_worker,
            mut backend,
            states,
            control_port,
            shard_backend,
        } = Assembly::new(options, addresses, &placement, &keeper)?;
        let (control, keeps_lease) = (backend.control.clone(), Arc::default());
        let store = if options.cluster.is_wanted() {
            let url = options.cluster.node_url(options.api, &api_url)?;
            let control_addresses =
                advertised.into_iter().map(|ip| (ip, control_port).into()).collect();
            let keeps_lease = Arc::clone(&keeps_lease);
            Some(storage::join(
                options,
                url,
                control_addresses,
                &mut control_thread,
                &mut backend,
                keeps_lease,
            )?)
        } else {
            placement
                .borrow_shards(|| storage::open(reading, options, &mut control_thread, &control))?
        };
        if let Some(standing_calls) = standing_calls {
            standing_calls.apply(&mut control_thread)?;
        }

        let (api_phase, phase) = watch::channel(Phase::Serving);
        let api = api::serve(listener, access, api::router(backend), phase)?;
        let threads = Vec::from_iter(store.map(|it| spawn("store", &placement, it)).transpose()?);
        if options.cluster.is_wanted() && keeper.is_keeping() {
            placement.borrow_shards(|| control_thread.reclaim());
        }
        control_thread.resume();
        let mut node = Self {
            api_url,
            control,
            states,
            backend: shard_backend,
            keeper,
            keeps_lease,
            api_phase,
            control_thread: Some(spawn("control", &placement, move || control_thread.run())?),
            threads,
        };
        node.threads.push(spawn("msrp", &placement, move || msrp_worker.run())?);
        node.threads.push(spawn("api", &placement, api)?);
        tracing::info!(api = %node.api_url(), ?bind, control_port, "ready");
        Ok(node)
    }

    /// Has it stop so that a next run can go on, if the service manager has its sockets for that.
    pub(super) fn expect_successor(&mut self) {
        if self.keeper.is_held() {
            // Or the other nodes of a cluster would take its calls.
            self.keeps_lease.store(true, Relaxed);
            self.api_phase.send_replace(Phase::Closing);
            thread::sleep(LAST_REQUESTS);
        }
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.api_phase.send_replace(Phase::Stopping);
        // This also ends the event streams that would keep the API waiting.
        self.control.stop();
        // A panic in a thread has already been printed.
        let plane = self.control_thread.take().map(JoinHandle::join);
        let give_up_at = Instant::now() + STORE_PATIENCE;
        for thread in self.threads.drain(..) {
            // A store's write may never return.
            let may_hang = thread.thread().name() == Some("store");
            while may_hang && !thread.is_finished() && Instant::now() < give_up_at {
                thread::sleep(Duration::from_millis(1));
            }
            if !may_hang || thread.is_finished() {
                drop(thread.join());
            }
        }
        // The shards go last, because packets wait from then on.
        drop(plane);
    }
}

fn spawn<Output: Send + 'static>(
    name: &str,
    placement: &Placement,
    body: impl FnOnce() -> Output + Send + 'static,
) -> anyhow::Result<JoinHandle<Output>> {
    let placement = placement.clone();
    let thread = thread::Builder::new().name(name.to_owned()).spawn(move || {
        placement.stay_off_shards();
        body()
    });
    thread.with_context(|| format!("cannot start the {name} thread"))
}

/// The last run's listener, or else a new one.
fn listen(address: SocketAddr, keeper: &Keeper) -> io::Result<TcpListener> {
    let kept = keeper.take_up(Place::Tcp(address));
    let listener = kept.map_or_else(|| TcpListener::bind(address), |kept| Ok(kept.into()))?;
    // Connections wait there during a restart.
    SockRef::from(&listener).listen(libc::SOMAXCONN)?;
    keeper.keep(&listener)?;
    Ok(listener)
}
