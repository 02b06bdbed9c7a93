//! Restarts with the sockets in a store of descriptors.

mod cluster;
mod flags;
mod kills;
mod ports;

use std::io::{Read, Write};
use std::net::TcpStream;
use std::ops::Range;
use std::process::Command;

use mcdist_protocol::mcvideo::{Fields, Kind};
use mcdist_testkit::DescriptorStore;
use nix::sys::signal::Signal;
use serde_json::json;

use crate::harness::{Folder, Member, Node, PATIENCE, PlayerPorts, eventually, mcdist, rtp};
use crate::recovery::{Incident, cpus, patient};

const ENDINGS: [Signal; 2] = [Signal::SIGKILL, Signal::SIGTERM];

/// What a service manager has of a node: its settings and its descriptors.
pub(crate) struct Unit {
    store: DescriptorStore,
    folder: Folder,
    ports: PlayerPorts,
}

impl Unit {
    pub(crate) fn new() -> Self {
        Self::with_store_of(4096)
    }

    fn with_store_of(limit: usize) -> Self {
        Self {
            store: DescriptorStore::new(limit),
            folder: Folder::new(),
            ports: PlayerPorts::reserve(),
        }
    }

    fn api(&self) -> String {
        format!("127.0.0.1:{}", self.ports.first + 31)
    }

    /// `flags` take the place of its own. It keeps its calls in a folder, unless they name an etcd.
    fn command(&self, flags: &str) -> Command {
        let mut command = self.store.command(mcdist().get_program());
        command.arg("serve").args(flags.split_whitespace());
        let own = [
            ("--api", self.api()),
            ("--base-port", self.ports.first.to_string()),
            ("--cpus", cpus()[0].clone()),
            ("--shed-after", "30s".into()),
        ];
        for (flag, value) in own.iter().filter(|(flag, _)| !flags.contains(flag)) {
            command.args([flag, value.as_str()]);
        }
        if !flags.contains("--etcd") {
            command.arg("--state-dir").arg(self.folder.path());
        }
        command
    }

    pub(crate) fn start(&self, flags: &str) -> Node {
        Node::start_command(&mut self.command(flags))
    }
}

pub(crate) fn end(mut node: Node, signal: Signal) {
    node.signal(signal);
    assert_eq!(node.wait().success(), signal != Signal::SIGKILL);
}

pub(crate) fn send(talker: &Member, ssrc: u32, numbers: Range<u16>) {
    numbers.for_each(|number| talker.send_video(&rtp(ssrc, number)));
}

#[track_caller]
pub(crate) fn assert_gets(viewer: &Member, ssrc: u32, numbers: Range<u16>) {
    numbers.for_each(|number| assert_eq!(viewer.next_video(), rtp(ssrc, number), "{number}"));
}

#[test]
fn what_comes_meanwhile_is_forwarded_in_order_to_those_still_entitled() {
    let unit = Unit::new();
    let mut node = unit.start("");
    let Incident { talker, viewer, waiter, ssrc } = Incident::begin(&node, "fire");
    eventually("it says that it is ready", || unit.store.is_ready());
    let names = unit.store.names();
    for io in ["sockets", "auto"] {
        for signal in ENDINGS {
            let leaver = Member::plain().join(&node, "fire", "leaver");
            send(&talker, ssrc, 0..1);
            [&viewer, &leaver].into_iter().for_each(|member| assert_gets(member, ssrc, 0..1));
            node.delete(&leaver.path);
            end(node, signal);
            send(&talker, ssrc, 1..60);
            node = unit.start(&format!("--io {io}"));
            send(&talker, ssrc, 60..62);
            assert_gets(&viewer, ssrc, 1..62);
            [&waiter, &leaver].into_iter().for_each(Member::assert_no_video);
            assert_eq!(unit.store.names(), names);
        }
    }
}

#[test]
fn requests_made_meanwhile_wait_and_an_end_comes_after_its_media() {
    for signal in ENDINGS {
        let unit = Unit::new();
        let node = unit.start("");
        let Incident { talker, viewer, waiter, ssrc } = Incident::begin(&node, "fire");
        end(node, signal);
        send(&talker, ssrc, 0..50);
        talker.send(Kind::TransmissionEndRequest, Fields::default());
        let mut api = TcpStream::connect(unit.api()).unwrap();
        api.set_read_timeout(Some(PATIENCE)).unwrap();
        api.write_all(
            b"GET /v1/calls/fire HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n",
        )
        .unwrap();
        let _msrp = TcpStream::connect(("127.0.0.1", unit.ports.first + 1)).unwrap();

        let node = unit.start("");
        talker.expect(Kind::TransmissionEndResponse);
        waiter.expect(Kind::TransmissionGranted);
        assert_gets(&viewer, ssrc, 0..50);
        let mut reply = String::new();
        api.read_to_string(&mut reply).unwrap();
        assert!(reply.starts_with("HTTP/1.1 200") && reply.contains("engine-7"), "{reply}");
        eventually("MSRP has accepted", || node.metric("mcdist_msrp_connections", "") == 1);
    }
}

#[test]
fn a_grant_a_reception_and_their_ends_outlive_a_kill_that_comes_before_the_store() {
    let unit = Unit::new();
    let mut node = unit.start("");
    node.put_call("fire", patient(json!({})));
    let [talker, viewer] =
        ["engine-7", "dispatch"].map(|id| Member::handset().join(&node, "fire", id));
    let wall = Member::plain().join(&node, "fire", "wall");
    for _ in 0..3 {
        viewer.skip_unread();
        let ssrc = talker.transmit();
        viewer.accept();
        end(node, Signal::SIGKILL);
        send(&talker, ssrc, 0..10);
        node = unit.start("");
        [&viewer, &wall].into_iter().for_each(|member| assert_gets(member, ssrc, 0..10));
        talker.end();
        end(node, Signal::SIGKILL);
        send(&talker, ssrc, 10..20);
        node = unit.start("");
        eventually("what came after the end is refused", || node.media_drops("no_stream") == 10);
    }
    // What was only noted reaches the store too.
    let ssrc = talker.transmit();
    end(node, Signal::SIGKILL);
    end(unit.start(""), Signal::SIGTERM);
    let _node = unit.start("--keep-sockets off");
    send(&talker, ssrc, 20..21);
    assert_gets(&wall, ssrc, 20..21);
}

#[test]
fn a_spliced_stream_goes_on_with_the_next_number_and_its_own_clock() {
    let unit = Unit::new();
    let mut node = unit.start("");
    node.put_call("fire", patient(json!({})));
    let talker = Member::handset().join(&node, "fire", "engine-7");
    let wall = Member::plain().join_with(&node, "fire", "wall", json!({ "splice": true }));
    let ssrc = talker.transmit();
    let next = || {
        let packet = wall.next_video();
        (
            u16::from_be_bytes([packet[2], packet[3]]),
            u32::from_be_bytes(*packet[4..].first_chunk().unwrap()),
        )
    };
    send(&talker, ssrc, 0..1);
    let (sequence, timestamp) = next();
    for (signal, number) in ENDINGS.into_iter().zip(1..) {
        // The run in between sends it nothing.
        end(node, signal);
        end(unit.start(""), signal);
        send(&talker, ssrc, number..number + 1);
        node = unit.start("");
        let ticks = 3000 * u32::from(number);
        assert_eq!(next(), (sequence.wrapping_add(number), timestamp.wrapping_add(ticks)));
    }
}

#[test]
fn what_has_piled_up_is_not_shed_however_late_it_is() {
    let (unit, flags) = (Unit::new(), "--gather 0s --shed-after 1us --gso off");
    let node = unit.start(flags);
    let Incident { talker, viewer, ssrc, .. } = Incident::begin(&node, "fire");
    end(node, Signal::SIGKILL);
    send(&talker, ssrc, 0..80);
    let _node = unit.start(flags);
    assert_gets(&viewer, ssrc, 0..80);
}

#[test]
fn what_finds_no_room_meanwhile_is_counted() {
    let unit = Unit::new();
    let node = unit.start("--receive-buffer 16KiB");
    let Incident { talker, viewer, ssrc, .. } = Incident::begin(&node, "fire");
    end(node, Signal::SIGKILL);
    send(&talker, ssrc, 0..100);
    let node = unit.start("");
    let dropped = node.media_drops("receive_buffer_full") as u16;
    assert!((1..100).contains(&dropped), "{dropped}");
    assert_gets(&viewer, ssrc, 0..100 - dropped);
    send(&talker, ssrc, 100..101);
    assert_gets(&viewer, ssrc, 100..101);
}

#[test]
fn a_manager_with_no_store_or_a_small_one_costs_only_what_comes_meanwhile() {
    for limit in [0, 3] {
        let unit = Unit::with_store_of(limit);
        let mut node = unit.start("");
        let incident = Incident::begin(&node, "fire");
        for signal in ENDINGS {
            end(node, signal);
            incident.talker.send_video(&rtp(incident.ssrc, 0));
            node = unit.start("");
            incident.assert_media_flows(1);
        }
    }
}
