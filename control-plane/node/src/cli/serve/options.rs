//! The flags of `mcdist serve`.

use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use bytesize::ByteSize;
use clap::{ArgAction, Args, ValueEnum};

use super::access::AccessOptions;
use super::cpus::CpuList;
use super::dscp::DscpOptions;
use super::logging::LogOptions;
use super::service::KeepSockets;
use crate::cluster::ClusterOptions;
use crate::engine::Limits;
use crate::model::Load;

/// Linux doubles it, and charges a short packet about 1 kB: a second of 1,000 voice calls.
const KEPT_RECEIVE_BUFFER_BYTES: usize = 32 << 20;

#[derive(Debug, Args)]
pub(crate) struct Options {
    /// Address for media and control: one IPv4, one IPv6, or one of each [default: loopback]
    #[arg(long, env = "MCDIST_BIND", value_name = "ADDR", value_delimiter = ',')]
    pub bind: Vec<IpAddr>,

    /// Address to name in SDP, if not the bound one: for a wildcard bind, or behind a NAT
    #[arg(long, env = "MCDIST_ADVERTISE", value_name = "ADDR", value_delimiter = ',')]
    pub advertise: Vec<IpAddr>,

    /// The control port, an even number. MSRP has TCP N + 1. Shard i has the four from N + 2 + 4i. 0 finds free ports
    #[arg(long, env = "MCDIST_BASE_PORT", value_name = "N", default_value_t = 20000)]
    #[arg(value_parser = parse_base_port)]
    pub base_port: u16,

    /// Where the HTTP API listens. Beyond loopback it needs a token
    #[arg(long, env = "MCDIST_API", value_name = "ADDR:PORT", default_value = "127.0.0.1:8080")]
    pub api: SocketAddr,

    /// One shard is pinned to each of these CPUs, such as 2-5,8 [default: all but the first]
    #[arg(long, env = "MCDIST_CPUS", value_name = "LIST")]
    pub cpus: Option<CpuList>,

    /// How shards talk to the kernel
    #[arg(long, env = "MCDIST_IO", value_enum, default_value_t)]
    io: Io,

    /// Send through AF_XDP on this interface, bypassing the firewall and queueing disciplines
    #[arg(long, env = "MCDIST_XDP", value_name = "INTERFACE")]
    xdp: Option<String>,

    /// Set up the standing calls in this file
    #[arg(long, env = "MCDIST_CALLS", value_name = "FILE.toml")]
    pub calls: Option<PathBuf>,

    /// Keep calls in this folder, so that they outlive the process
    #[arg(long, env = "MCDIST_STATE_DIR", value_name = "DIR")]
    pub state_dir: Option<PathBuf>,

    /// Start even if stored calls cannot have their address and ports, and offer them new SDP
    #[arg(long, env = "MCDIST_MOVE_CALLS", value_parser = clap::builder::BoolishValueParser::new())]
    pub move_calls: bool,

    /// Leave the sockets in systemd's descriptor store, so that a restart loses no packet
    #[arg(long, env = "MCDIST_KEEP_SOCKETS", value_enum, default_value_t)]
    pub(super) keep_sockets: KeepSockets,

    /// While every shard is busier than this, take only emergency and imminent-peril calls
    #[arg(long, env = "MCDIST_MAX_LOAD", value_name = "PERCENT", default_value = "80%")]
    pub max_load: Load,

    /// How many events are kept for readers that lag or resume
    #[arg(long, env = "MCDIST_EVENT_BACKLOG", value_name = "N", default_value = "65536")]
    pub event_backlog: NonZeroUsize,

    #[command(flatten)]
    pub log: LogOptions,

    #[command(flatten)]
    pub access: AccessOptions,

    #[command(flatten)]
    pub limits: Limits,

    #[command(flatten)]
    pub msrp: crate::runtime::msrp::Options,

    #[command(flatten)]
    pub cluster: ClusterOptions,

    #[command(flatten)]
    pub dscp: DscpOptions,

    #[command(flatten)]
    tuning: Tuning,
}

#[derive(Clone, Copy, Debug, Default, ValueEnum)]
enum Io {
    /// io_uring where it works, otherwise sockets
    #[default]
    Auto,
    /// io_uring, or fail to start
    Uring,
    /// recvmmsg and sendmmsg
    Sockets,
}

/// The defaults are the data plane's own.
#[derive(Debug, Args)]
#[command(next_help_heading = "Tuning")]
struct Tuning {
    /// The kernel's receive buffer for each media socket. It absorbs key frames, and what comes during a restart [default: 4 MiB, or 32 MiB with kept sockets]
    #[arg(long, env = "MCDIST_RECEIVE_BUFFER", value_name = "SIZE")]
    receive_buffer: Option<ByteSize>,

    /// The kernel's send buffer for each media socket
    #[arg(long, env = "MCDIST_SEND_BUFFER", value_name = "SIZE")]
    #[arg(default_value_t = size(defaults().send_buffer_bytes))]
    send_buffer: ByteSize,

    /// Longer media packets are dropped
    #[arg(long, env = "MCDIST_MAX_PACKET", value_name = "SIZE")]
    #[arg(default_value_t = size(defaults().max_packet_bytes))]
    max_packet: ByteSize,

    /// Packets that a shard can hold, a power of two
    #[arg(long, env = "MCDIST_BUFFERS", value_name = "N", default_value_t = defaults().buffers)]
    buffers: usize,

    /// Hand a run of packets for one receiver to the kernel as one (UDP GSO)
    #[arg(long, env = "MCDIST_GSO", value_name = "on|off", default_value = "on")]
    #[arg(action = ArgAction::Set, value_parser = clap::builder::BoolishValueParser::new())]
    #[arg(hide_possible_values = true)]
    gso: bool,

    /// The longest that a busy shard holds a video packet for the rest of its frame
    #[arg(long, env = "MCDIST_GATHER", value_name = "TIME", default_value_t = defaults().gather.into())]
    gather: humantime::Duration,

    /// How long a shard keeps polling after its last packet before it sleeps
    #[arg(long, env = "MCDIST_BUSY_POLL", value_name = "TIME")]
    #[arg(default_value_t = defaults().busy_poll.into())]
    busy_poll: humantime::Duration,

    /// An overloaded shard sheds a packet that has waited this long
    #[arg(long, env = "MCDIST_SHED_AFTER", value_name = "TIME")]
    #[arg(default_value_t = defaults().shed_after.into())]
    shed_after: humantime::Duration,

    /// The longest that a shard waits for a device that is sending as fast as it can
    #[arg(long, env = "MCDIST_SEND_WAIT", value_name = "TIME")]
    #[arg(default_value_t = defaults().send_wait.into())]
    send_wait: humantime::Duration,

    /// The least time between two requests to one sender for a key frame
    #[arg(long, env = "MCDIST_KEY_FRAME_INTERVAL", value_name = "TIME")]
    #[arg(default_value_t = defaults().key_frame_interval.into())]
    key_frame_interval: humantime::Duration,
}

impl Options {
    pub(super) fn data_plane(
        &self,
        bind: Vec<IpAddr>,
        cpus: Vec<usize>,
        keeps_sockets: bool,
    ) -> dist_core::Config {
        let bytes = |size: ByteSize| usize::try_from(size.as_u64()).unwrap_or(usize::MAX);
        let tuning = &self.tuning;
        let mut config = defaults();
        config.bind = bind;
        config.cpus = cpus;
        config.first_port = if self.base_port == 0 { 0 } else { self.base_port + 2 };
        config.io = match self.io {
            Io::Auto => dist_core::Io::Auto,
            Io::Uring => dist_core::Io::Uring,
            Io::Sockets => dist_core::Io::Sockets,
        };
        config.xdp.clone_from(&self.xdp);
        if let Some(size) = tuning.receive_buffer {
            config.receive_buffer_bytes = bytes(size);
        } else if keeps_sockets {
            config.receive_buffer_bytes = KEPT_RECEIVE_BUFFER_BYTES;
        }
        config.send_buffer_bytes = bytes(tuning.send_buffer);
        config.max_packet_bytes = bytes(tuning.max_packet);
        config.buffers = tuning.buffers;
        config.gso = tuning.gso;
        config.gather = Duration::from(tuning.gather);
        config.busy_poll = Duration::from(tuning.busy_poll);
        config.shed_after = Duration::from(tuning.shed_after);
        config.send_wait = Duration::from(tuning.send_wait);
        config.key_frame_interval = Duration::from(tuning.key_frame_interval);
        config.dscp_voice = self.dscp.dscp_voice;
        config.dscp_video = self.dscp.dscp_video;
        config
    }
}

/// Words a fault in the data plane's settings in terms of the flag that set it.
pub(super) fn explain(error: dist_core::StartError) -> anyhow::Error {
    match error {
        dist_core::StartError::Setting { setting, needs } => {
            let flag =
                setting.trim_end_matches("_bytes").replace("first_", "base_").replace('_', "-");
            anyhow::anyhow!("--{flag} needs {needs}")
        }
        error => error.into(),
    }
}

fn defaults() -> dist_core::Config {
    dist_core::Config::default()
}

fn size(bytes: usize) -> ByteSize {
    ByteSize::b(bytes as u64)
}

fn parse_base_port(text: &str) -> Result<u16, &'static str> {
    let port = text.parse().ok().filter(|port: &u16| port.is_multiple_of(2) && *port <= 65530);
    port.ok_or("expected an even port up to 65530")
}
