//! A node's parts: its ports are bound and its shards run, but it has no calls and no other thread.

use std::sync::Arc;
use std::time::Instant;

use anyhow::Context;
use crossbeam::channel::{self, Receiver};
use dist_core::{DataPlane, Shard};

use super::cpus::Placement;
use super::options::{Options, explain};
use crate::api::Backend;
use crate::engine::Engine;
use crate::engine::metrics::Metrics;
use crate::model::NodeState;
use crate::runtime::events::EventLog;
use crate::runtime::msrp::{self, MsrpHandle};
use crate::runtime::{
    self, Addresses, CLOSING_TIME, Control, ControlSockets, ControlThread, Exporter, Host, Keeper,
    MemberPorts, Parts, Place,
};

pub(super) struct Assembly {
    pub control_thread: ControlThread,
    pub msrp_worker: msrp::Worker,
    /// What the API needs of the others.
    pub backend: Backend,
    pub states: Receiver<NodeState>,
    pub control_port: u16,
    pub shard_backend: &'static str,
}

impl Assembly {
    pub(super) fn new(
        options: &Options,
        addresses: Addresses,
        placement: &Placement,
        keeper: &Arc<Keeper>,
    ) -> anyhow::Result<Self> {
        let mut port = ControlSockets::bind(&addresses.bound(), options.base_port, keeper)?;
        port.mark(options.dscp.dscp_control).context("cannot set --dscp-control")?;
        let control_port = port.number();
        let (control, inbox) = runtime::connect(&port)?;

        let config =
            options.data_plane(addresses.bound(), placement.shards.clone(), keeper.is_keeping());
        let mut plane = start_plane(&config, &control, keeper)?;
        let registry = runtime::new_registry()?;
        let metrics = Arc::new(Metrics::new(&registry)?);
        let (msrp, msrp_worker) = MsrpHandle::bind(
            &addresses.bound(),
            if options.base_port == 0 { 0 } else { options.base_port + 1 },
            keeper,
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
        let backend = Backend { control, events: events.feed(), exporter, cluster: None };
        let (watcher, states) = channel::unbounded();
        let parts = Parts {
            plane,
            port,
            msrp,
            addresses,
            member_ports: MemberPorts::new(&options.limits.member_ports, Arc::clone(keeper)),
            keeper: Arc::clone(keeper),
            events,
            states: watcher,
            metrics,
        };
        let control_thread = ControlThread::new(engine, Host::new(parts), inbox);
        Ok(Self { control_thread, msrp_worker, backend, states, control_port, shard_backend })
    }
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
