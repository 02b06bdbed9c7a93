//! `--state-dir`: what outlives `kill -9`.

mod bad_stores;
pub(crate) mod churn;
mod failing_disks;
mod fixtures;
mod joins;
mod routes;
pub(crate) mod sessions;

use std::path::PathBuf;
use std::process::Command;

use mcdist_protocol::mcvideo::{Fields, Kind, Message};
use mcdist_protocol::wire::AppPackets;
use mcdist_protocol::{Dialect, Ssrc};
use mcdist_testkit::{Namespace, need, need_namespaces};
use nix::sched::{CpuSet, sched_getaffinity};
use nix::sys::signal::Signal;
use nix::unistd::Pid;
use serde_json::{Value, json};

use self::churn::Ledger;
use crate::harness::{Folder, Libsrtp, Member, Node, PlayerPorts, eventually, mcdist, rtp};
use crate::links::{Cameras, link, merge};

/// A state folder and ports, at which one node after another can run.
pub(crate) struct Site {
    pub folder: Folder,
    ports: PlayerPorts,
}

pub(crate) fn cpus() -> Vec<String> {
    let allowed = sched_getaffinity(Pid::this()).unwrap();
    let cpus = (0..CpuSet::count()).filter(|&cpu| allowed.is_set(cpu).unwrap());
    cpus.map(|cpu| cpu.to_string()).collect()
}

impl Site {
    pub(crate) fn new() -> Self {
        Self { folder: Folder::new(), ports: PlayerPorts::reserve() }
    }

    fn file(&self) -> PathBuf {
        self.folder.path().join("state.redb")
    }

    /// Later flags override these.
    fn command(&self) -> Command {
        let mut command = mcdist();
        command.args(["serve", "--api", "127.0.0.1:0"]);
        command.env("MCDIST_STATE_DIR", self.folder.path()).env("MCDIST_CPUS", &cpus()[0]);
        command
    }

    pub(crate) fn start(&self) -> Node {
        Node::start_command(self.command().args(["--base-port", &self.ports.first.to_string()]))
    }

    /// Kills the node, and starts another.
    pub(crate) fn restart(&self, node: Node) -> Node {
        drop(node);
        self.start()
    }

    /// What a node says when it will not start.
    #[track_caller]
    fn refusal(&self, flags: &[&str]) -> String {
        let output = self.command().args(flags).output().unwrap();
        assert_eq!(output.status.code(), Some(1), "{output:?}");
        String::from_utf8(output.stderr).unwrap()
    }
}

/// Settings whose timers a busy host cannot trip.
pub(crate) fn patient(mut settings: Value) -> Value {
    settings["timers"] = json!({ "silence": "0s", "unwatched": "0s", "link_silence": "60s" });
    settings
}

/// All that the API shows of a call and its members, but for what counts from a node's start.
pub(crate) fn describe(node: &Node, call: &str) -> Value {
    let read = |path: String| {
        let mut view = node.get(&path);
        view.as_object_mut().unwrap().retain(|field, _| field != "counters" && field != "shard");
        view
    };
    let mut view = read(format!("/v1/calls/{call}"));
    for member in view["members"].as_array_mut().unwrap() {
        *member = read(format!("/v1/calls/{call}/members/{}", member.as_str().unwrap()));
    }
    view
}

/// A manual MCVideo call in which one handset transmits, one watches and one waits.
pub(crate) struct Incident {
    pub talker: Member,
    pub viewer: Member,
    pub waiter: Member,
    pub ssrc: u32,
}

impl Incident {
    pub(crate) fn begin(node: &Node, call: &str) -> Self {
        Self::begin_at("127.0.0.1", node, call)
    }

    pub(crate) fn begin_at(ip: &str, node: &Node, call: &str) -> Self {
        node.put_call(call, patient(json!({})));
        let [talker, viewer, waiter] = ["engine-7", "dispatch", "ladder-2"]
            .map(|id| Member::handset_at(ip).join(node, call, id));
        let ssrc = talker.transmit();
        viewer.accept();
        waiter.ask(5);
        waiter.expect(Kind::QueuePositionInfo);
        // A change is stored together with its call's floor, so this is a wait for that.
        node.put_call(call, patient(json!({})));
        Self { talker, viewer, waiter, ssrc }
    }

    #[track_caller]
    pub(crate) fn assert_media_flows(&self, sequence: u16) {
        self.talker.send_video(&rtp(self.ssrc, sequence));
        assert_eq!(self.viewer.next_video(), rtp(self.ssrc, sequence));
        self.waiter.assert_no_video();
    }

    #[track_caller]
    pub(crate) fn assert_queue_moves_on(&self) {
        self.talker.end();
        assert_eq!(self.waiter.expect(Kind::TransmissionGranted).priority, Some(5));
    }
}

#[test]
fn a_transmission_its_reception_and_the_queue_outlive_a_kill() {
    let site = Site::new();
    let node = site.start();
    let incident = Incident::begin(&node, "fire");
    node.ok(
        "PUT",
        "/v1/calls/fire/members/invited",
        &json!({ "user": "sip:medic-4@fire.example" }),
    );
    let leaver = Member::handset().join_with(&node, "fire", "leaver", json!({ "privacy": true }));
    node.ok("POST", &format!("{}/release", leaver.path), &json!({}));
    let before = describe(&node, "fire");

    let node = site.restart(node);
    incident.assert_media_flows(1);
    assert_eq!(describe(&node, "fire"), before);
    assert_eq!(node.events(Some(0)).find_type("call_restored")["call"], "fire");
    let answer = json!({ "answer": Member::handset().sdp() });
    assert_eq!(node.ok("PUT", "/v1/calls/fire/members/invited", &answer)["state"], "joined");
    incident.assert_queue_moves_on();
}

#[test]
fn the_floor_is_stored_without_being_asked_and_at_a_clean_stop() {
    let site = Site::new();
    let node = site.start();
    node.put_call("fire", patient(json!({})));
    let [talker, _] = ["engine-7", "dispatch"].map(|id| Member::handset().join(&node, "fire", id));
    let writes = node.metric("mcdist_store_writes_total", "");
    talker.transmit();
    eventually("the grant is stored", || node.metric("mcdist_store_writes_total", "") > writes);

    let mut node = site.restart(node);
    assert_eq!(node.get(&talker.path)["transmission"], "granted");
    talker.end();
    node.signal(Signal::SIGTERM);
    assert!(node.wait().success());
    assert_eq!(site.start().get(&talker.path)["transmission"], "none");
}

#[test]
fn a_thousand_calls_carry_media_again_on_their_ports() {
    let site = Site::new();
    let node = site.start();
    let viewer = Member::plain();
    // The calls share the camera's address, so only their SSRCs tell them apart.
    let mut camera = Member::plain();
    let set_up = |call: &str| {
        node.put_call(call, patient(json!({})));
        let put = |id: &str, sdp: String| {
            let body = json!({ "user": "sip:unit@fire.example", "offer": sdp });
            node.ok("PUT", &format!("/v1/calls/{call}/members/{id}"), &body)
        };
        put("viewer", viewer.sdp());
        put("camera", camera.sdp());
        node.ok("PUT", &format!("/v1/calls/{call}/members/camera/transmission"), &json!({}));
        node.get(&format!("/v1/calls/{call}"))["transmitters"][0]["video_ssrc"].as_u64().unwrap()
    };
    let ssrcs: Vec<u64> = std::thread::scope(|scope| {
        let share = |thread| {
            let calls = (0..50).map(move |call| format!("call-{thread}-{call}"));
            scope.spawn(|| calls.map(|call| set_up(&call)).collect::<Vec<u64>>())
        };
        let shares: Vec<_> = (0..20).map(share).collect();
        shares.into_iter().flat_map(|share| share.join().unwrap()).collect()
    });
    let sdp = node.get("/v1/calls/call-0-0/members/camera")["answer"].as_str().unwrap().to_owned();
    camera.node_sdp.clone_from(&sdp);
    let viewer = Member { node_sdp: sdp, ..viewer };

    let node = site.restart(node);
    for ssrc in ssrcs {
        camera.send_video(&rtp(ssrc as u32, 1));
        assert_eq!(viewer.next_video(), rtp(ssrc as u32, 1));
    }
    assert_eq!(node.metric("mcdist_transmitters", ""), 1000);
}

#[test]
fn kills_under_load_lose_nothing_that_was_acknowledged() {
    let site = Site::new();
    let mut ledger = Ledger::default();
    let mut node = site.start();
    for _ in 0..8 {
        ledger.churn(&[&node.url], || node.signal(Signal::SIGKILL));
        node = site.restart(node);
        ledger.check(&node);
    }
}

#[test]
fn no_srtcp_index_is_used_twice() {
    let key = json!({ "key": "0a".repeat(16), "salt": "0b".repeat(12) });
    let Some(mut libsrtp) = Libsrtp::start(&key, true) else { return };
    let site = Site::new();
    let mut node = site.start();
    node.put_call("fire", json!({}));
    let member = Member::handset().join_with(&node, "fire", "engine-7", json!({ "srtcp": key }));
    let question = Message::new(Kind::QueuePositionRequest, Fields::default());
    let mut indexes = Vec::new();
    // Each run starts an unknown key at a random index, so eight could hardly be in order by luck.
    for _ in 0..8 {
        eventually("the node may use the key", || {
            let refused = node.control_drops("index_not_stored");
            member.send_datagram(&libsrtp.protect(&question.encode(Ssrc(1), Dialect::default())));
            let sent = || node.get(&member.path)["counters"]["messages_sent"] != 0;
            eventually("it is read", || sent() || node.control_drops("index_not_stored") > refused);
            sent()
        });
        let sent = node.get(&member.path)["counters"]["messages_sent"].as_u64().unwrap();
        for datagram in (0..sent).map(|_| member.next_datagram()) {
            AppPackets::parse(&libsrtp.unprotect(&datagram)).unwrap();
            indexes.push(u32::from_be_bytes(*datagram.last_chunk().unwrap()));
        }
        node = site.restart(node);
    }
    assert!(indexes.is_sorted_by(|earlier, later| earlier < later), "{indexes:?}");
}

#[test]
fn linked_calls_keep_their_streams_and_queue_whichever_end_is_killed() {
    let [upper, lower] = [Site::new(), Site::new()];
    let (region, station) = (upper.start(), lower.start());
    for node in [&region, &station] {
        node.put_call("fire", patient(json!({ "max_transmitters": 2 })));
    }
    link((&station, "fire"), (&region, "fire"));
    merge(&station, "fire");
    let far = Member::handset().join(&region, "fire", "dispatch");
    let [near, waiter] =
        ["engine-7", "ladder-2"].map(|id| Member::handset().join(&station, "fire", id));
    let far_ssrc = far.transmit();
    near.accept();
    let near_ssrc = near.transmit();
    far.accept();
    waiter.ask(0);
    waiter.expect(Kind::QueuePositionInfo);
    for node in [&region, &station] {
        node.put_call("fire", patient(json!({ "max_transmitters": 2 })));
    }
    let before = [&region, &station].map(|node| describe(node, "fire"));
    let assert_as_before = |nodes: [&Node; 2], sequence| {
        eventually("both are as they were", || nodes.map(|it| describe(it, "fire")) == before);
        for (from, ssrc, to) in [(&far, far_ssrc, &near), (&near, near_ssrc, &far)] {
            from.send_video(&rtp(ssrc, sequence));
            assert_eq!(to.next_video(), rtp(ssrc, sequence));
        }
    };

    let station = lower.restart(station);
    assert_as_before([&region, &station], 1);
    let region = upper.restart(region);
    assert_as_before([&region, &station], 2);
    far.end();
    waiter.expect(Kind::TransmissionGranted);
}

#[test]
fn two_cameras_behind_a_link_are_told_apart_after_a_kill() {
    let site = Site::new();
    let (region, station) = (Node::start(&[]), site.start());
    let settings = patient(json!({ "max_transmitters": 2 }));
    for node in [&region, &station] {
        node.put_call("fire", settings.clone());
    }
    let mut cameras = Cameras::start(&region);
    link((&station, "fire"), (&region, "fire"));
    merge(&station, "fire");
    cameras.watch_from(&station);
    station.put_call("fire", settings);

    let _station = site.restart(station);
    cameras.assert_each_is_seen_by_its_viewer(1);
}

/// Does what signalling does about a `call_moved` event, but for the re-INVITE itself.
pub(crate) fn follow_move(node: &Node, event: &Value, incident: &mut Incident) {
    for member in [&mut incident.talker, &mut incident.viewer, &mut incident.waiter] {
        let offer = event["offers"][member.path.rsplit('/').next().unwrap()].as_str().unwrap();
        let version = |sdp: &str| sdp.split(' ').nth(2).unwrap().parse::<u64>().unwrap();
        assert!(version(offer) > version(&member.node_sdp), "{offer}");
        offer.clone_into(&mut member.node_sdp);
        member.heed_only_its_node();
        node.ok("PUT", &member.path, &json!({ "answer": member.sdp() }));
    }
}

#[test]
fn other_ports_are_refused_unless_the_calls_are_to_move() {
    let site = Site::new();
    let mut incident = Incident::begin(&site.start(), "fire");
    let refusal = site.refusal(&["--base-port", "0"]);
    assert!(refusal.contains(&format!("ports {}, ", site.ports.first)), "{refusal}");
    assert!(refusal.contains("call fire") && refusal.contains("--move-calls"), "{refusal}");

    let node = Node::start_command(site.command().arg("--move-calls"));
    let moved = node.events(Some(0)).find_type("call_moved");
    follow_move(&node, &moved, &mut incident);
    incident.assert_media_flows(1);
    incident.assert_queue_moves_on();
}

#[test]
fn more_shards_leave_calls_where_they_are_and_fewer_are_refused() {
    if !need_namespaces() || !need("two CPUs", cpus().len() >= 2) {
        return;
    }
    Namespace::create().enter(|| {
        let site = Site::new();
        let [one, two] = [1, 2].map(|count| cpus()[..count].join(","));
        let start = |cpus: &str| {
            Node::start_command(site.command().args(["--base-port", "20000", "--cpus", cpus]))
        };
        let first = Incident::begin(&start(&one), "first");
        let node = start(&two);
        let second = Incident::begin(&node, "second");
        first.assert_media_flows(1);
        drop(node);
        let refusal = site.refusal(&["--cpus", &one]);
        assert!(refusal.contains("call second") && refusal.contains("--cpus"), "{refusal}");
        let _node = start(&two);
        second.assert_media_flows(1);
    });
}
