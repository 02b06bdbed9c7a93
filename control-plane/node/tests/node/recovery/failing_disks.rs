//! Disks that are really full, frozen or read-only.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use mcdist_protocol::mcvideo::{Fields, Kind, Message};
use mcdist_protocol::wire::AppPackets;
use mcdist_protocol::{Dialect, Ssrc};
use mcdist_testkit::{need, need_root, need_tools};
use nix::sched::{CloneFlags, unshare};
use nix::sys::signal::Signal;
use serde_json::{Value, json};

use super::{Incident, Site, describe, patient};
use crate::harness::{Folder, Libsrtp, Member, Node, eventually, mcdist, rtp};

const TMPFS: &str = "mount -t tmpfs -o size=2m tmpfs $STATE";
const EXT4: &str = "truncate -s 16m $IMAGE && mkfs.ext4 -q $IMAGE && mount -o loop $IMAGE $STATE";

impl Site {
    /// Runs `scenario` with a file system of its own. That is seen only by one thread and its
    /// children, and goes with them.
    fn on_own_disk(mount: &str, scenario: impl FnOnce(&Self) + Send) {
        let has_loop = || need("loop devices", fs::exists("/dev/loop-control").unwrap());
        let has_ext4 = || need_tools(&["mkfs.ext4", "fsfreeze"]) && has_loop();
        if !need_root() || !need_tools(&["mount"]) || (mount == EXT4 && !has_ext4()) {
            return;
        }
        let (site, images) = (Self::new(), Folder::new());
        let inside = || {
            unshare(CloneFlags::CLONE_NEWNS).unwrap();
            let image = images.path().join("disk");
            assert!(site.shell(&format!("IMAGE={image:?}; mount --make-rprivate / && {mount}")));
            scenario(&site);
        };
        std::thread::scope(|scope| _ = scope.spawn(inside));
    }

    fn shell(&self, script: &str) -> bool {
        let mut shell = Command::new("sh");
        shell.args(["-c", script]).env("STATE", self.folder.path()).status().unwrap().success()
    }

    /// Fills the disk, and the room inside the store's file. Returns what to remove.
    fn fill(&self, node: &Node, call: &str) -> PathBuf {
        let filler = self.folder.path().join("filler");
        fs::write(&filler, vec![1; 16 << 20]).unwrap_err();
        let recorder = Member::plain();
        let offer = recorder.sdp() + &"a=label:recorder\r\n".repeat(200);
        let body = json!({ "user": "sip:recorder@fire.example", "offer": offer }).to_string();
        let members = || node.get(&format!("/v1/calls/{call}"))["members"].clone();
        let (before, refusal) = (0..)
            .map(|number| format!("/v1/calls/{call}/members/recorder-{number}"))
            .map(|path| (members(), node.request("PUT", &path, &body)))
            .find(|(_, reply)| reply.status != 201)
            .unwrap();
        assert_eq!((refusal.status, refusal.retry_after), (503, Some(1)), "{refusal:?}");
        assert!(refusal.text.contains("No space left on device"), "{refusal:?}");
        assert_eq!(members(), before);
        filler
    }
}

/// Thaws it also if the test fails, or the node could not be killed.
struct Frozen<'a>(&'a Site);

impl<'a> Frozen<'a> {
    fn new(site: &'a Site) -> Self {
        assert!(site.shell("fsfreeze --freeze $STATE"));
        Self(site)
    }
}

impl Drop for Frozen<'_> {
    fn drop(&mut self) {
        self.0.shell("fsfreeze --unfreeze $STATE");
    }
}

fn is_ready(node: &Node) -> bool {
    node.request("GET", "/readyz", "").status == 200
}

#[track_caller]
fn unstored(node: &Node, method: &str, path: &str, body: &Value) -> Value {
    let reply = node.request(method, path, &body.to_string());
    assert_eq!((reply.status, reply.is_unstored), (202, true), "{method} {path}: {reply:?}");
    reply.json
}

/// Sets an emergency up, and cuts the incident's talker off, all with no store.
fn act_without_store(node: &Node, incident: &Incident) -> (Member, Member) {
    let settings = patient(json!({ "service": "mcvideo", "type": "emergency" }));
    assert_eq!(unstored(node, "PUT", "/v1/calls/mayday", &settings)["type"], "emergency");
    let [camera, viewer] = ["camera", "viewer"].map(|id| Member::plain().join(node, "mayday", id));
    let view = unstored(node, "PUT", &format!("{}/transmission", camera.path), &json!({}));
    assert_eq!(view["transmission"], "granted");
    camera.send_video(&rtp(7, 1));
    assert_eq!(viewer.next_video(), rtp(7, 1));

    unstored(node, "DELETE", &incident.talker.path, &Value::Null);
    incident.waiter.expect(Kind::TransmissionGranted);
    (camera, viewer)
}

/// Waits for the store, and kills the node: all is as it was.
fn assert_all_gets_stored(site: &Site, node: Node, (camera, viewer): &(Member, Member)) {
    eventually("the store is back", || is_ready(&node));
    // All that was unstored goes with this.
    node.put_call("flood", json!({}));
    let before = ["fire", "mayday"].map(|call| describe(&node, call));
    let node = site.restart(node);
    assert_eq!(["fire", "mayday"].map(|call| describe(&node, call)), before);
    camera.send_video(&rtp(7, 2));
    assert_eq!(viewer.next_video(), rtp(7, 2));
}

#[test]
fn a_full_disk_refuses_ordinary_changes_whole_and_no_others() {
    for disk in [TMPFS, EXT4] {
        Site::on_own_disk(disk, |site| {
            let node = site.start();
            let incident = Incident::begin(&node, "fire");
            let filler = site.fill(&node, "fire");
            let (before, late) = (describe(&node, "fire"), Member::plain());
            let body = json!({ "user": "sip:late@fire.example", "offer": late.sdp() }).to_string();
            // Through several trials of the store.
            for sequence in 0..10 {
                assert_eq!(node.request("PUT", "/v1/calls/fire/members/late", &body).status, 503);
                assert!(!is_ready(&node));
                incident.assert_media_flows(sequence);
                std::thread::sleep(std::time::Duration::from_millis(80));
            }
            late.assert_no_video();
            assert_eq!(describe(&node, "fire"), before);
            assert_eq!(node.metric("mcdist_store_failing", ""), 1);

            let emergency = act_without_store(&node, &incident);
            let mut create = mcdist();
            create.args(["calls", "create", "peril", "type=imminent_peril", "--api", &node.url]);
            let output = create.output().unwrap();
            let warning = String::from_utf8_lossy(&output.stderr);
            assert!(
                output.status.success() && warning.contains("cannot store it yet"),
                "{output:?}"
            );
            fs::remove_file(filler).unwrap();
            assert_all_gets_stored(site, node, &emergency);
        });
    }
}

#[test]
fn a_disk_that_hangs_is_a_failure_and_what_it_writes_late_is_taken_back() {
    Site::on_own_disk(EXT4, |site| {
        let node = site.start();
        let incident = Incident::begin(&node, "fire");
        let frozen = Frozen::new(site);
        let late = Member::plain();
        let body = json!({ "user": "sip:late@fire.example", "offer": late.sdp() }).to_string();
        let refusal = std::thread::scope(|scope| {
            let join = scope.spawn(|| node.request("PUT", "/v1/calls/fire/members/late", &body));
            // This does not wait behind it.
            let peril = json!({ "service": "mcptt", "type": "imminent_peril" });
            unstored(&node, "PUT", "/v1/calls/peril", &peril);
            (0..10).for_each(|sequence| incident.assert_media_flows(sequence));
            join.join().unwrap()
        });
        assert!(refusal.status == 503 && refusal.text.contains("not answered"), "{refusal:?}");
        assert!(!is_ready(&node));
        late.assert_no_video();
        assert_eq!(node.metric("mcdist_events_total", "member_joined"), 3);

        let emergency = act_without_store(&node, &incident);
        drop(frozen);
        assert_all_gets_stored(site, node, &emergency);
    });
}

#[test]
fn a_write_that_has_stalled_does_not_land_though_nobody_takes_it_back() {
    Site::on_own_disk(EXT4, |site| {
        let mut node = site.start();
        node.put_call("fire", json!({}));
        let frozen = Frozen::new(site);
        assert_eq!(node.request("PUT", "/v1/calls/flood", r#"{"service": "poc"}"#).status, 503);
        // The control thread gives the store no other batch, and the node waits for this one to end.
        node.signal(Signal::SIGTERM);
        eventually("the control thread has stopped", || {
            let threads = fs::read_dir(format!("/proc/{}/task", node.pid())).unwrap();
            let mut names = threads.filter_map(|it| fs::read(it.unwrap().path().join("comm")).ok());
            names.all(|name| name != b"control\n")
        });
        drop(frozen);
        node.wait();
        let calls = site.start().get("/v1/calls")["calls"].clone();
        assert_eq!((calls.as_array().unwrap().len(), &calls[0]["call"]), (1, &json!("fire")));
    });
}

/// Each start finds the disk as the last one left it, and serves a protected member.
fn restart_again_and_again(site: &Site, spoil_disk: impl FnOnce(&Node)) {
    let key = json!({ "key": "0a".repeat(16), "salt": "0b".repeat(12) });
    let Some(mut libsrtp) = Libsrtp::start(&key, true) else { return };
    let mut node = site.start();
    let incident = Incident::begin(&node, "fire");
    node.put_call("secret", json!({}));
    let member = Member::handset().join_with(&node, "secret", "unit", json!({ "srtcp": key }));
    spoil_disk(&node);
    let before = describe(&node, "fire");
    let question = Message::new(Kind::QueuePositionRequest, Fields::default());
    let mut indexes = Vec::new();
    for run in 0..4 {
        drop(node);
        member.skip_unread();
        node = site.start();
        member.send_datagram(&libsrtp.protect(&question.encode(Ssrc(1), Dialect::default())));
        let datagram = member.next_datagram();
        AppPackets::parse(&libsrtp.unprotect(&datagram)).unwrap();
        indexes.push(u32::from_be_bytes(*datagram.last_chunk().unwrap()));
        incident.assert_media_flows(run);
        eventually("it says that it cannot store", || !is_ready(&node));
    }
    assert!(indexes.is_sorted_by(|earlier, later| earlier + 1000 < *later), "{indexes:?}");
    assert_eq!(describe(&node, "fire"), before);
    assert_eq!(node.control_drops("index_not_stored"), 0);
}

#[test]
fn a_node_that_starts_on_a_full_disk_serves_srtcp_and_repeats_no_index() {
    for disk in [TMPFS, EXT4] {
        Site::on_own_disk(disk, |site| {
            restart_again_and_again(site, |node| _ = site.fill(node, "fire"));
        });
    }
}

#[test]
fn a_node_starts_on_a_file_that_it_can_only_read() {
    Site::on_own_disk(EXT4, |site| {
        let node = site.start();
        let incident = Incident::begin(&node, "fire");
        drop(node);
        assert!(site.shell("mount -o remount,ro $STATE"));
        let node = site.start();
        incident.assert_media_flows(1);
        eventually("it says that it cannot store", || !is_ready(&node));
        let emergency = act_without_store(&node, &incident);
        assert!(site.shell("mount -o remount,rw $STATE"));
        assert_all_gets_stored(site, node, &emergency);
    });
}
