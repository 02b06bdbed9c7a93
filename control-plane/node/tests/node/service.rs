//! The node as a system service: its manager, its monitoring and its user.

use std::fs;
use std::io::Write;
use std::os::unix::net::UnixDatagram;
use std::process::{Command, Stdio};
use std::time::Duration;

use mcdist_testkit::{need_root, need_tools};
use nix::sys::signal::Signal;
use serde_json::json;

use crate::harness::{Member, Node, PATIENCE, eventually, mcdist, rtp};

fn carry_a_packet(node: &Node) {
    node.put_call("fire", json!({}));
    let talker = Member::handset().join(node, "fire", "engine-7");
    let wall = Member::plain().join(node, "fire", "wall");
    let packet = rtp(talker.transmit(), 1);
    talker.send_video(&packet);
    assert_eq!(wall.next_video(), packet);
}

#[test]
fn the_service_manager_hears_of_readiness_draining_and_stopping() {
    let path = std::env::temp_dir().join(format!("mcdist-notify-{}", std::process::id()));
    let manager = UnixDatagram::bind(&path).unwrap();
    manager.set_read_timeout(Some(PATIENCE)).unwrap();
    let hear = || {
        let mut message = [0; 256];
        let length = manager.recv(&mut message).unwrap();
        String::from_utf8_lossy(&message[..length]).into_owned()
    };
    let mut command = mcdist();
    command.args(["serve", "--io", "sockets"]).env("NOTIFY_SOCKET", &path);
    let mut node = Node::start_command(&mut command);
    assert_eq!(hear(), format!("READY=1\nSTATUS=Serving at {}, back end sockets\n", node.url));
    node.put_call("fire", json!({}));
    node.signal(Signal::SIGUSR1);
    assert_eq!(hear(), "STATUS=Draining\n");
    node.signal(Signal::SIGTERM);
    assert_eq!(hear(), "STOPPING=1\nSTATUS=Stopping\n");
    assert!(node.wait().success());

    let failed = command.args(["--cpus", "1000"]).output().unwrap();
    assert!(!failed.status.success());
    manager.set_nonblocking(true).unwrap();
    assert!(manager.recv(&mut [0; 256]).is_err(), "a node that fails to start is never ready");
    fs::remove_file(path).unwrap();
}

#[test]
fn promtool_accepts_the_metrics() {
    if !need_tools(&["promtool"]) {
        return;
    }
    let node = Node::start(&[]);
    carry_a_packet(&node);
    let metrics = node.request("GET", "/metrics", "").text;
    assert!(!metrics.contains("fire") && !metrics.contains("engine-7"), "an id is in a label");
    let mut promtool = Command::new("promtool");
    promtool.args(["check", "metrics"]).stdin(Stdio::piped()).stderr(Stdio::piped());
    let mut promtool = promtool.spawn().unwrap();
    promtool.stdin.take().unwrap().write_all(metrics.as_bytes()).unwrap();
    let verdict = promtool.wait_with_output().unwrap();
    assert!(verdict.status.success(), "{}", String::from_utf8_lossy(&verdict.stderr));
}

/// The binary as `nobody`, with no capability and under systemd's default limits.
pub(crate) fn unprivileged() -> Option<Command> {
    (need_root() && need_tools(&["prlimit", "setpriv"])).then(|| {
        let mut command = Command::new("prlimit");
        command.args(["--memlock=8388608", "--nofile=1024:4096", "setpriv", "--no-new-privs"]);
        command.args(["--reuid=65534", "--regid=65534", "--clear-groups", "--inh-caps=-all"]);
        // Through a descriptor, because the checkout may be closed to that user.
        command.arg("/proc/self/fd/0").stdin(fs::File::open(mcdist().get_program()).unwrap());
        command.env_clear().env("PATH", std::env::var_os("PATH").unwrap());
        command
    })
}

#[test]
fn an_ordinary_user_serves_a_call_on_the_same_back_end_as_root() {
    let Some(mut command) = unprivileged() else { return };
    let node = Node::start_command(command.arg("serve"));
    let status = fs::read_to_string(format!("/proc/{}/status", node.pid())).unwrap();
    assert!(status.contains("Uid:\t65534") && status.contains("CapEff:\t0000000000000000"));
    carry_a_packet(&node);
    let backend = |node: &Node| node.get("/v1/node")["shards"][0]["backend"].clone();
    assert_eq!(backend(&node), backend(&Node::start(&[])));
}

#[test]
fn no_thread_of_an_idle_node_wakes() {
    let node = Node::start(&[]);
    carry_a_packet(&node);
    node.delete("/v1/calls/fire");
    let switches = || -> Vec<String> {
        let threads = fs::read_dir(format!("/proc/{}/task", node.pid())).unwrap();
        let read = |thread: fs::DirEntry| fs::read_to_string(thread.path().join("status")).unwrap();
        let statuses: String = threads.flatten().map(read).collect();
        statuses.lines().filter(|line| line.contains("ctxt_switches")).map(Into::into).collect()
    };
    eventually("every thread sleeps through a second and a half", || {
        let before = switches();
        std::thread::sleep(Duration::from_millis(1500));
        switches() == before
    });
}
