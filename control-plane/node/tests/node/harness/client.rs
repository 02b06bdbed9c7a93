//! `mcdist client` as a child process, and what it needs to have a screen.

use std::fs::File;
use std::io::{BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpListener};
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, Receiver};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::{Node, PATIENCE, eventually, mcdist};

/// A child that does not outlive its test.
pub(crate) struct Process(pub Child);

impl Process {
    pub(crate) fn spawn(command: &mut Command) -> Self {
        Self(command.spawn().unwrap())
    }

    #[track_caller]
    pub(crate) fn expect_success(&mut self) {
        eventually("the process exits", || self.0.try_wait().unwrap().is_some());
        let status = self.0.wait().unwrap();
        assert!(status.success(), "{status}");
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

pub(crate) struct Client {
    process: Process,
    keyboard: Option<File>,
    lines: Receiver<String>,
    /// What it has said so far, without the times.
    said: Vec<String>,
}

impl Client {
    /// Runs it with these space-separated arguments, and waits until it has joined.
    #[track_caller]
    pub(crate) fn join(node: &Node, arguments: &str) -> Self {
        Self::join_command(&mut Self::command(node, arguments))
    }

    pub(crate) fn command(node: &Node, arguments: &str) -> Command {
        let mut command = mcdist();
        command.arg("client").args(arguments.split(' '));
        // On a busy host the usual three seconds may not see an answer.
        command.envs([("MCDIST_API", node.url.as_str()), ("MCDIST_RETRY_AFTER", "10s")]);
        command
    }

    #[track_caller]
    pub(crate) fn join_command(command: &mut Command) -> Self {
        let mut process = Process::spawn(command.stdin(Stdio::piped()).stdout(Stdio::piped()));
        let keyboard = process.0.stdin.take().unwrap();
        Self::watch(process, keyboard.into())
    }

    /// Typed at a terminal, a command does not wait for the answer to the last.
    #[track_caller]
    pub(crate) fn join_at_terminal(command: &mut Command) -> Self {
        let terminal = nix::pty::openpty(None, None).unwrap();
        let process = Process::spawn(command.stdin(terminal.slave).stdout(Stdio::piped()));
        Self::watch(process, terminal.master)
    }

    #[track_caller]
    fn watch(mut process: Process, keyboard: OwnedFd) -> Self {
        let output = BufReader::new(process.0.stdout.take().unwrap());
        let (sender, lines) = mpsc::channel();
        std::thread::spawn(move || {
            for line in output.lines().map_while(Result::ok) {
                let text = line.trim_start().split_once("  ").map_or("", |(_time, text)| text);
                let _ = sender.send(text.to_owned());
            }
        });
        let mut client = Self { process, keyboard: Some(keyboard.into()), lines, said: Vec::new() };
        client.expect("joined ");
        client
    }

    pub(crate) fn type_in(&mut self, lines: &str) -> &mut Self {
        writeln!(self.keyboard.as_ref().unwrap(), "{lines}").unwrap();
        self
    }

    pub(crate) fn close_input(&mut self) {
        self.keyboard = None;
    }

    pub(crate) fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.process.0.id().cast_signed()), signal).unwrap();
    }

    /// Reads on to the next line that starts so, and returns the rest of it.
    #[track_caller]
    pub(crate) fn expect(&mut self, start: &str) -> String {
        while let Ok(line) = self.lines.recv_timeout(PATIENCE) {
            self.said.push(line.clone());
            if let Some(rest) = line.strip_prefix(start) {
                return rest.to_owned();
            }
        }
        panic!("it never said {start:?}, but {:#?}", self.said);
    }

    /// Where its camera takes video and audio.
    #[track_caller]
    pub(crate) fn camera(&mut self) -> [SocketAddr; 2] {
        let line = self.expect("camera: ");
        let addresses =
            line.split(' ').filter_map(|word| word.strip_prefix("rtp://")?.parse().ok());
        addresses.collect::<Vec<_>>().try_into().unwrap()
    }

    /// Waits for it to end well, and returns all that it said.
    #[track_caller]
    pub(crate) fn finish(mut self) -> Vec<String> {
        self.process.expect_success();
        self.said.extend(self.lines.iter());
        self.said
    }

    #[track_caller]
    pub(crate) fn quit(mut self) -> Vec<String> {
        self.type_in("quit");
        self.finish()
    }
}

/// Enough for a node with a shard and several links.
const RESERVED_PORTS: u16 = 32;

/// UDP ports for players and restarted nodes, which cannot be given port 0.
pub(crate) struct PlayerPorts {
    pub first: u16,
    /// The TCP port of the same number keeps other tests, in any process, off them.
    _lock: TcpListener,
}

impl PlayerPorts {
    /// From below the range that the kernel hands out, so that they stay free until they are used.
    pub(crate) fn reserve() -> Self {
        let reserve = |first: u16| {
            let lock = TcpListener::bind(("127.0.0.1", first)).ok()?;
            // Read, not tried: a process that another test is starting would inherit the probe, and
            // hold the port until it had started.
            let bound = ["udp", "udp6"]
                .map(|table| {
                    std::fs::read_to_string(format!("/proc/thread-self/net/{table}"))
                        .unwrap_or_default()
                })
                .concat();
            let is_free = (first..first + RESERVED_PORTS)
                .all(|port| !bound.contains(&format!(":{port:04X} ")));
            is_free.then_some(Self { first, _lock: lock })
        };
        (12_000..19_968).step_by(RESERVED_PORTS.into()).find_map(reserve).expect("free ports")
    }
}

/// A folder for one test's files.
pub(crate) struct Folder(PathBuf);

impl Folder {
    pub(crate) fn new() -> Self {
        Self::within(env!("CARGO_TARGET_TMPDIR"))
    }

    /// For a program that must not wait for a busy disk. A container may have too little memory for it.
    pub(crate) fn in_memory() -> Self {
        let has_room = nix::sys::statvfs::statvfs("/dev/shm")
            .is_ok_and(|it| it.blocks_available() * it.fragment_size() > 4 << 30);
        if has_room { Self::within("/dev/shm") } else { Self::new() }
    }

    fn within(parent: &str) -> Self {
        let path = Path::new(parent).join(format!("client-{:x}", fastrand::u64(..)));
        std::fs::create_dir_all(&path).unwrap();
        Self(path)
    }

    pub(crate) fn path(&self) -> &Path {
        &self.0
    }

    pub(crate) fn read(&self, file: &str) -> String {
        std::fs::read_to_string(self.0.join(file)).unwrap()
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        let _ = std::fs::remove_dir_all(&self.0);
    }
}
