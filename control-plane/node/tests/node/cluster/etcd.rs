//! One real etcd server.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use mcdist_testkit::need_tools;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::{await_roster, serve};
use crate::harness::{Folder, Node, PlayerPorts, Process, eventually};

pub(crate) struct Etcd {
    process: Option<Process>,
    log: Arc<Mutex<String>>,
    /// Where it listens for clients.
    pub urls: Vec<String>,
    /// Where it listens for other servers.
    pub peer_url: String,
    pub flags: Vec<String>,
    pub folder: Folder,
    pub ports: PlayerPorts,
}

impl Etcd {
    /// With two URLs, so that a node can be cut off alone.
    pub(crate) fn start() -> Option<Self> {
        Self::start_at("http://127.0.0.1", Folder::in_memory(), &[])
    }

    pub(super) fn start_at(host: &str, folder: Folder, flags: &[&str]) -> Option<Self> {
        let mut etcd = Self::prepare(host, "127.0.0.1", folder)?;
        let cluster = format!("--initial-cluster=default={}", etcd.peer_url);
        let alone = [&cluster, "--heartbeat-interval=20", "--election-timeout=200"];
        etcd.flags = alone.iter().chain(flags).map(ToString::to_string).collect();
        etcd.resume();
        Some(etcd)
    }

    pub(super) fn prepare(host: &str, peer_host: &str, folder: Folder) -> Option<Self> {
        let ports = PlayerPorts::reserve();
        let urls = [1, 2].map(|offset| format!("{host}:{}", ports.first + offset)).into();
        let peer_url = format!("http://{peer_host}:{}", ports.first + 3);
        let (process, log, flags) = Default::default();
        need_tools(&["etcd"]).then_some(Self { process, log, urls, peer_url, flags, folder, ports })
    }

    pub(super) fn kill(&mut self) {
        self.process = None;
    }

    fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.process.as_ref().unwrap().0.id().cast_signed()), signal).unwrap();
    }

    /// From now on requests wait for an answer.
    pub(super) fn hang(&self) {
        self.signal(Signal::SIGSTOP);
    }

    pub(super) fn thaw(&self) {
        self.signal(Signal::SIGCONT);
    }

    pub(super) fn resume(&mut self) {
        self.launch();
        self.await_ready();
    }

    pub(super) fn launch(&mut self) {
        let (clients, peer) = (self.urls.join(","), &self.peer_url);
        let mut command = self.command("etcd");
        command.args(["--listen-client-urls", &clients, "--advertise-client-urls", &clients]);
        command.args(["--listen-peer-urls", peer, "--initial-advertise-peer-urls", peer]);
        let mut process = Process::spawn(command.args(&self.flags).stderr(Stdio::piped()));
        let lines = BufReader::new(process.0.stderr.take().unwrap()).lines().map_while(Result::ok);
        self.log = Arc::default();
        let log = Arc::clone(&self.log);
        std::thread::spawn(move || lines.for_each(|it| *log.lock().unwrap() += &(it + "\n")));
        self.process = Some(process);
    }

    pub(super) fn await_ready(&mut self) {
        eventually("etcd is ready", || {
            let log = self.log.lock().unwrap();
            assert_eq!(self.process.as_mut().unwrap().0.try_wait().unwrap(), None, "{log}");
            log.contains("ready to serve client")
        });
    }

    fn command(&self, program: &str) -> Command {
        let mut command = Command::new(program);
        command.env_clear().envs(std::env::var_os("PATH").map(|path| ("PATH", path)));
        command.current_dir(self.folder.path());
        command
    }

    /// Runs `etcdctl` with these space-separated arguments, and returns what it printed.
    #[track_caller]
    pub(crate) fn control(&self, arguments: &str) -> String {
        let mut command = self.command("etcdctl");
        command.args(["--endpoints", &self.urls[0], "--dial-timeout=30s", "--command-timeout=30s"]);
        let output = command.args(arguments.split(' ')).output().unwrap();
        assert!(output.status.success(), "{arguments}: {output:?}");
        String::from_utf8(output.stdout).unwrap()
    }

    /// The keys that start so, after the cluster's prefix.
    pub(super) fn keys(&self, start: &str) -> Vec<String> {
        let keys = self.control(&format!("get --keys-only --prefix /mcdist/{start}"));
        keys.lines().filter_map(|key| key.strip_prefix("/mcdist/")).map(str::to_owned).collect()
    }

    /// Writes a key, after the cluster's prefix. Tells whether etcd took it.
    pub(crate) fn put(&self, key: &str, value: &str) -> bool {
        let [key, value] = [&format!("/mcdist/{key}"), value].map(|text| BASE64.encode(text));
        let request = serde_json::json!({ "key": key, "value": value }).to_string();
        self.ask("/v3/kv/put", Some(&request)).is_some()
    }

    pub(super) fn compact(&self) {
        let reply: serde_json::Value =
            serde_json::from_str(&self.control("get -w json -")).unwrap();
        self.control(&format!("compact --physical {}", reply["header"]["revision"]));
    }

    /// Recovers from a quota that the key `ballast` has used up.
    pub(super) fn make_room(&self) {
        self.control("del /mcdist/ballast");
        self.compact();
        self.control("defrag");
        self.control("alarm disarm");
    }

    /// `None` if it does not answer soon.
    pub(super) fn ask(&self, path: &str, body: Option<&str>) -> Option<String> {
        let agent = ureq::Agent::config_builder().proxy(None);
        let agent = ureq::Agent::from(agent.timeout_global(Some(Duration::from_secs(5))).build());
        let url = format!("{}{path}", self.urls[0]);
        let reply = body.map_or_else(|| agent.get(&url).call(), |body| agent.post(&url).send(body));
        reply.ok()?.body_mut().read_to_string().ok()
    }

    /// The sum of the series whose names and labels start so.
    pub(super) fn metric(&self, start: &str) -> f64 {
        let text = self.ask("/metrics", None).unwrap();
        let series = text.lines().filter(|line| line.starts_with(start));
        let values = series.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap());
        values.reduce(|sum, value| sum + value).expect(start)
    }

    pub(crate) fn node(&self, lease: &str, flags: &[&str]) -> Node {
        Node::start_command(serve(&self.urls[0], lease).args(flags))
    }

    /// Nodes that already know of each other.
    pub(super) fn nodes<const COUNT: usize>(&self, lease: &str) -> [Node; COUNT] {
        let nodes = [(); COUNT].map(|()| self.node(lease, &[]));
        await_roster(&nodes.each_ref());
        nodes
    }
}
