//! The relays under comparison, and how each is started for a crowd.

mod gstreamer;
pub(crate) mod plain;
mod rtpengine;

use std::net::{SocketAddr, SocketAddrV4};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;
use clap::ValueEnum;
use mcdist_bench::{Crowd, LiveCalls, Progress, Rewriting, Uplink};
use mcdist_client::Api;
use mcdist_protocol::Reception;

use crate::network::{INTERFACE, Network, RELAY};
use crate::process::Process;

const API: SocketAddrV4 = SocketAddrV4::new(RELAY, 8080);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
pub(crate) enum Relay {
    /// udpsrc ! multiudpsink
    Gstreamer,
    /// Publish and subscribe, in user space
    Rtpengine,
    /// A bare sendmmsg loop without GSO
    Plain,
    /// mcdist --io sockets
    Sockets,
    /// mcdist --io uring
    Uring,
    /// mcdist --io uring --gso off; unless asked for, on voice only
    UringNoGso,
    /// mcdist --io uring --xdp
    Xdp,
}

impl Relay {
    /// The products that somebody could choose instead.
    pub(crate) const PEERS: [Self; 2] = [Self::Gstreamer, Self::Rtpengine];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Gstreamer => "GStreamer",
            Self::Rtpengine => "rtpengine",
            Self::Plain => "sendmmsg loop",
            Self::Sockets => "mcdist sockets",
            Self::Uring => "mcdist io_uring",
            Self::UringNoGso => "mcdist io_uring, no GSO",
            Self::Xdp => "mcdist AF_XDP",
        }
    }
}

/// What every measurement shares.
pub(crate) struct Site<'a> {
    pub network: &'a Network,
    pub progress: &'a Progress,
    pub generator_cpu: usize,
    pub relay_cpu: usize,
    pub mcdist: PathBuf,
    /// Added to every `mcdist serve`.
    pub serve_flags: Vec<String>,
    /// Takes the output of the latest relay.
    pub log: PathBuf,
    pub rewriting: Rewriting,
}

/// A relay that knows a crowd.
pub(crate) struct Running {
    /// With mcdist only. It comes first, so that it is dropped while the node is still there.
    pub session: Option<LiveCalls>,
    pub process: Process,
    pub uplinks: Vec<Uplink>,
}

impl Site<'_> {
    pub(crate) fn start(&self, relay: Relay, flags: &[&str], crowd: &Crowd) -> Result<Running> {
        let start = |command: Vec<String>| {
            Process::start(
                Command::new("nsenter"),
                self.network,
                &[self.relay_cpu],
                &self.log,
                command,
            )
        };
        let (process, uplinks) = match relay {
            Relay::Gstreamer => (start(gstreamer::command(crowd))?, gstreamer::uplinks(crowd)),
            Relay::Plain => (start(plain::command(crowd)?)?, plain::uplinks(crowd)),
            Relay::Rtpengine => {
                let mut process = start(rtpengine::command())?;
                let mut control = process.await_ready(rtpengine::Control::connect)?;
                (process, control.set_up(crowd)?)
            }
            _ => return self.start_node(relay, flags, crowd),
        };
        Ok(Running { session: None, process, uplinks })
    }

    fn start_node(&self, relay: Relay, flags: &[&str], crowd: &Crowd) -> Result<Running> {
        // The kernel frees a killed node's ring, and with it the ports, only after a while.
        let flags = [&["--base-port", "0"], flags].concat();
        let mut process = self.spawn_node(Command::new("nsenter"), &self.mcdist, relay, &flags)?;
        let api = self.api()?;
        process.await_ready(|| Ok(api.get_text("/readyz")?))?;
        let session = LiveCalls::join(api, crowd, Reception::Manual, self.progress)?;
        Ok(Running { uplinks: session.uplinks.clone(), session: Some(session), process })
    }

    /// The shard is pinned to the relay's core. The control and API threads may run on either.
    pub(crate) fn spawn_node(
        &self,
        nsenter: Command,
        program: &Path,
        relay: Relay,
        flags: &[&str],
    ) -> Result<Process> {
        let back_end: &[&str] = match relay {
            Relay::Sockets => &["--io", "sockets"],
            Relay::UringNoGso => &["--io", "uring", "--gso", "off"],
            Relay::Xdp => &["--io", "uring", "--xdp", INTERFACE],
            _ => &["--io", "uring"],
        };
        let (program, bind) = (program.to_string_lossy(), RELAY.to_string());
        let (address, cpu) = (API.to_string(), self.relay_cpu.to_string());
        let serve = [&*program, "serve", "--bind", &bind, "--api", &address, "--cpus", &cpu];
        let command = [&serve[..], &["--api-no-token"], back_end, flags].concat();
        let command = command.into_iter().chain(self.serve_flags.iter().map(String::as_str));
        let cpus = [self.generator_cpu, self.relay_cpu];
        Process::start(nsenter, self.network, &cpus, &self.log, command)
    }

    pub(crate) fn api(&self) -> Result<Api> {
        Ok(Api::new(&API.to_string())?)
    }
}

/// For a relay that assigns no SSRCs: each call's is its number, counted from 1.
fn uplink(call: usize, port: u16) -> Uplink {
    Uplink { destination: SocketAddr::from((RELAY, port)), ssrc: call as u32 + 1 }
}

fn comma_separated(addresses: &[SocketAddr]) -> String {
    addresses.iter().map(SocketAddr::to_string).collect::<Vec<_>>().join(",")
}

/// What mcdist asks for by default, and so what the others are given where they have a setting.
const SOCKET_BUFFER_BYTES: usize = 4 << 20;
