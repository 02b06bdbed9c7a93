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
use crossbeam::channel::{self, Receiver};
use dist_core::{DataPlane, Shard};
use nix::libc;
use socket2::SockRef;
use tokio::sync::watch;

use super::calls_file::CallsFile;
use super::cpus::Placement;
use super::options::{Options, explain};
use super::service::Service;
use super::storage;
use crate::api::{self, Backend, Phase};
use crate::engine::Engine;
use crate::engine::metrics::Metrics;
use crate::model::NodeState;
use crate::runtime::events::EventLog;
use crate::runtime::msrp::{self, MsrpHandle};
use crate::runtime::{
    self, Addresses, CLOSING_TIME, Control, ControlSockets, ControlThread, Exporter, Host, Keeper,
    MemberPorts, Parts, Place,
};

/// Before a restart, the connections that the API has accepted have this long for a request.
const LAST_REQUESTS: Duration = Duration::from_millis(100);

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
        let keeper = Arc::new(service.into_keeper(options, &addresses.bound()));
        let listener = listen(options.api, &keeper)
            .with_context(|| format!("cannot listen on {} (see --api)", options.api))?;
        let scheme = if access.tls.is_some() { "https" } else { "http" };
        let api_url = format!("{scheme}://{}", listener.local_addr()?);
        let mut port = ControlSockets::bind(&addresses.bound(), options.base_port, &keeper)?;
        port.mark(options.dscp.dscp_control).context("cannot set --dscp-control")?;
        let control_port = port.number();
        let control_addresses =
            addresses.advertised().map(|ip| (ip, control_port).into()).collect();
        let (control, inbox) = runtime::connect(&port)?;

        let config =
            options.data_plane(addresses.bound(), placement.shards.clone(), keeper.is_keeping());
        let reading = storage::start_reading(options)?;
        let mut plane = start_plane(&config, &control, &keeper)?;
        let registry = runtime::new_registry()?;
        let metrics = Arc::new(Metrics::new(&registry)?);
        let (msrp, msrp_worker) = MsrpHandle::bind(
            &addresses.bound(),
            if options.base_port == 0 { 0 } else { options.base_port + 1 },
            &keeper,
            &options.msrp,
            msrp::Counters::new(&registry)?,
            Box::new(control.waker()),
        )?;
        let monitors: Vec<_> = plane.shards().iter().map(Shard::monitor).collect();
        let shard_backend = monitors[0].backend();
        let engine = Engine::new(
            monitors.len(),
            options.limits.clone(),
            options.max_load,
            Arc::clone(&metrics),
        );
        let exporter =
            Arc::new(Exporter::new(registry, Arc::clone(&metrics), engine.census(), monitors));
        let events = EventLog::new(options.event_backlog);
        let mut backend =
            Backend { control: control.clone(), events: events.feed(), exporter, cluster: None };
        let (watcher, states) = channel::unbounded();
        let member_ports = MemberPorts::new(&options.limits.member_ports, Arc::clone(&keeper));
        let parts = Parts {
            plane,
            port,
            msrp,
            addresses,
            member_ports,
            keeper: Arc::clone(&keeper),
            events,
            states: watcher,
            metrics,
        };
        let mut control_thread = ControlThread::new(engine, Host::new(parts), inbox);
        let keeps_lease = Arc::default();
        let store = if options.cluster.is_wanted() {
            let url = options.cluster.node_url(options.api, &api_url)?;
            Some(storage::join(
                options,
                url,
                control_addresses,
                &mut control_thread,
                &mut backend,
                Arc::clone(&keeps_lease),
            )?)
        } else {
            storage::open(reading, options, &mut control_thread, &control)?
        };
        if let Some(standing_calls) = standing_calls {
            standing_calls.apply(&mut control_thread)?;
        }

        let (api_phase, phase) = watch::channel(Phase::Serving);
        let api = api::serve(listener, access, api::router(backend), phase)?;
        let threads = Vec::from_iter(store.map(|it| spawn("store", &placement, it)).transpose()?);
        if options.cluster.is_wanted() && keeper.is_keeping() {
            control_thread.reclaim();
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
        tracing::info!(api = %node.api_url(), bind = ?config.bind, control_port, "ready");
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
        self.threads.drain(..).for_each(|thread| drop(thread.join()));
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

fn start_plane(
    config: &dist_core::Config,
    control: &Control,
    keeper: &Arc<Keeper>,
) -> anyhow::Result<DataPlane> {
    await_ports(config, keeper);
    let wake = Arc::new(control.waker());
    let plane = if keeper.is_keeping() {
        DataPlane::start_paused(config, wake, Arc::clone(keeper) as _)
    } else {
        DataPlane::start(config, wake)
    };
    let mut plane = plane.map_err(explain)?;
    log_shards(plane.shards());
    Ok(plane)
}

/// The kernel takes a killed process's rings apart after it has gone, and until then they hold its
/// sockets. If the ports stay taken, it is the data plane that says so.
fn await_ports(config: &dist_core::Config, keeper: &Keeper) {
    let deadline = Instant::now() + CLOSING_TIME;
    let ports = (config.first_port..=u16::MAX).take(4 * config.cpus.len());
    for port in ports.take_while(|_| config.first_port != 0) {
        let places = config.bind.iter().map(|&ip| Place::Udp((ip, port).into()));
        places.filter(|&place| !keeper.has(place)).for_each(|place| place.await_vacancy(deadline));
    }
}

fn log_shards(shards: &[Shard]) {
    for (index, shard) in shards.iter().enumerate() {
        let (monitor, ports) = (shard.monitor(), shard.ports());
        tracing::info!(
            shard = index,
            cpu = monitor.cpu(),
            backend = %monitor.backend(),
            audio_port = ports.audio,
            video_port = ports.video,
            "shard started"
        );
    }
}
