//! Real nodes on a real etcd.

mod access;
mod failures;
mod floating;
mod gaps;
mod moving;
mod serving;

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use mcdist_testkit::need_tools;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;

use crate::harness::{Folder, Node, PATIENCE, PlayerPorts, Process, eventually, mcdist};
use crate::recovery::cpus;

/// For a node that is not meant to die, however busy the host is.
const LONG_LEASE: &str = "60s";
const SHORT_LEASE: &str = "2s";

struct Etcd {
    process: Option<Process>,
    /// Where it listens for clients.
    urls: Vec<String>,
    flags: Vec<String>,
    folder: Folder,
    ports: PlayerPorts,
}

impl Etcd {
    /// With two URLs, so that a node can be cut off alone.
    fn start() -> Option<Self> {
        Self::start_at("http://127.0.0.1", Folder::new(), &[])
    }

    fn start_at(host: &str, folder: Folder, flags: &[&str]) -> Option<Self> {
        if !need_tools(&["etcd"]) {
            return None;
        }
        let ports = PlayerPorts::reserve();
        let urls = [1, 2].map(|offset| format!("{host}:{}", ports.first + offset)).into();
        let flags = flags.iter().map(ToString::to_string).collect();
        let mut etcd = Self { process: None, urls, flags, folder, ports };
        etcd.resume();
        Some(etcd)
    }

    fn kill(&mut self) {
        self.process = None;
    }

    /// From now on requests wait for an answer that never comes.
    fn hang(&self) {
        let process = Pid::from_raw(self.process.as_ref().unwrap().0.id().cast_signed());
        kill(process, Signal::SIGSTOP).unwrap();
    }

    fn resume(&mut self) {
        let (clients, peer) =
            (self.urls.join(","), format!("http://127.0.0.1:{}", self.ports.first + 3));
        let mut command = Command::new("etcd");
        command.env_clear().envs(std::env::var_os("PATH").map(|path| ("PATH", path)));
        command.args(["--listen-client-urls", &clients, "--advertise-client-urls", &clients]);
        command.args(["--listen-peer-urls", &peer, "--initial-advertise-peer-urls", &peer]);
        command.args(["--initial-cluster", &format!("default={peer}")]);
        command.args(["--heartbeat-interval", "20", "--election-timeout", "200"]);
        command.args(&self.flags).current_dir(self.folder.path()).stderr(Stdio::piped());
        let mut process = Process::spawn(&mut command);
        let mut log =
            BufReader::new(process.0.stderr.take().unwrap()).lines().map_while(Result::ok);
        let before: Vec<String> =
            log.by_ref().take_while(|line| !line.contains("ready to serve client")).collect();
        assert_eq!(process.0.try_wait().unwrap(), None, "{before:#?}");
        std::thread::spawn(move || log.count());
        self.process = Some(process);
    }

    fn node(&self, lease: &str, flags: &[&str]) -> Node {
        Node::start_command(serve(&self.urls[0], lease).args(flags))
    }

    /// Nodes that already know of each other.
    fn nodes<const COUNT: usize>(&self, lease: &str) -> [Node; COUNT] {
        let nodes = [(); COUNT].map(|()| self.node(lease, &[]));
        await_roster(&nodes.each_ref());
        nodes
    }
}

fn serve(etcd: &str, lease: &str) -> Command {
    let mut command = mcdist();
    command.args(["serve", "--etcd", etcd, "--lease", lease, "--cpus", &cpus()[0]]);
    command
}

#[track_caller]
fn await_roster(nodes: &[&Node]) {
    let mut urls: Vec<&str> = nodes.iter().map(|node| node.url.as_str()).collect();
    urls.sort();
    for node in nodes {
        eventually("it knows the others", || {
            let roster = node.get("/v1/cluster");
            roster["nodes"].as_array().unwrap().iter().map(|it| &it["url"]).eq(&urls)
        });
    }
}

fn calls_on(node: &Node) -> u64 {
    node.metric("mcdist_calls", "")
}

/// The cluster's events, whose ids are not numbers.
struct Events(Box<dyn Iterator<Item = String>>);

impl Events {
    fn follow(node: &Node, after: Option<&str>) -> Self {
        let agent = ureq::Agent::config_builder().proxy(None).timeout_global(Some(2 * PATIENCE));
        let request = ureq::Agent::from(agent.build()).get(format!("{}/v1/events", node.url));
        let reply = request.header("Last-Event-ID", after.unwrap_or_default()).call().unwrap();
        Self(Box::new(BufReader::new(reply.into_body().into_reader()).lines().map(Result::unwrap)))
    }

    /// Reads on to the next event of this type, and returns its id and data.
    #[track_caller]
    fn find(&mut self, kind: &str) -> (String, Value) {
        let mut field = |name: &str| {
            self.0.find_map(|line| line.strip_prefix(name).map(str::to_owned)).expect("an event")
        };
        loop {
            let (id, data) =
                (field("id: "), serde_json::from_str::<Value>(&field("data: ")).unwrap());
            if data["type"] == kind {
                return (id, data);
            }
        }
    }
}
