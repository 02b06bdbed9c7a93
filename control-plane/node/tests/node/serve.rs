//! Starting and stopping.

use std::net::UdpSocket;

use nix::sys::signal::Signal;
use serde_json::json;

use crate::harness::{Member, Node, eventually, mcdist};

/// Runs a `serve` that must fail to start, and returns what it said.
#[track_caller]
pub(crate) fn refusal(flags: &[&str]) -> String {
    let free_ports = [("MCDIST_BASE_PORT", "0"), ("MCDIST_API", "127.0.0.1:0")];
    let output = mcdist().arg("serve").args(flags).envs(free_ports).output().unwrap();
    let message = String::from_utf8(output.stderr).unwrap();
    assert!(matches!(output.status.code(), Some(1 | 2)), "{flags:?}: {message}");
    message
}

#[test]
fn a_signal_stops_it_cleanly_in_the_middle_of_a_call() {
    for signal in [Signal::SIGTERM, Signal::SIGINT] {
        let mut node = Node::start(&[]);
        for probe in ["/healthz", "/readyz"] {
            assert_eq!(node.request("GET", probe, "").status, 200);
        }
        node.put_call("fire", json!({}));
        let [talker, _] =
            ["engine-7", "dispatch"].map(|id| Member::handset().join(&node, "fire", id));
        let events = node.events(None);
        talker.transmit();
        node.signal(signal);
        assert_eq!(events.count(), 1, "the stream ends, and is not cut");
        assert!(node.wait().success());
        eventually("the log is written out", || node.logged("stopped").len() == 1);
    }
}

#[test]
fn without_flags_it_stays_on_loopback() {
    let ready = Node::start(&[]).logged("ready").remove(0);
    assert!(
        ["[127.0.0.1, ::1]", "[127.0.0.1]"].contains(&ready["bind"].as_str().unwrap()),
        "{ready}"
    );
}

#[test]
fn a_bad_flag_is_named() {
    let taken =
        (20000..).step_by(2).find_map(|port| UdpSocket::bind(("127.0.0.1", port)).ok()).unwrap();
    let taken = taken.local_addr().unwrap().port().to_string();
    let cases: [(&[&str], &str); 9] = [
        (&["--base-port", &taken], "cannot bind the control port"),
        (&["--base-port", "20001"], "--base-port"),
        (&["--bind", "127.0.0.1,127.0.0.2"], "--bind"),
        (&["--bind", "127.0.0.1", "--advertise", "::1"], "--advertise"),
        (&["--cpus", "1000"], "CPU 1000"),
        (&["--cpus", "2-1"], "--cpus"),
        (&["--gather", "5"], "--gather"),
        (&["--max-packet", "1MiB"], "--max-packet"),
        (&["--buffers", "100"], "--buffers"),
    ];
    for (flags, named) in cases {
        let message = refusal(flags);
        assert!(message.contains(named), "{flags:?}: {message}");
    }
}

#[test]
fn every_flag_has_a_variable() {
    let help =
        String::from_utf8(mcdist().args(["serve", "--help"]).output().unwrap().stdout).unwrap();
    let flags = help.lines().filter_map(|line| line.strip_prefix("      --")?.split(' ').next());
    let variables: Vec<_> = flags.map(|flag| flag.to_uppercase().replace('-', "_")).collect();
    assert!(variables.len() > 10, "{help}");
    for variable in variables {
        assert!(help.contains(&format!("MCDIST_{variable}=")), "{variable}");
    }
}
