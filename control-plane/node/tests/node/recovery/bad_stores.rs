//! A store that is full, damaged, too new or taken.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::process::Command;

use mcdist_testkit::{need_root, need_tools};
use nix::sched::{CloneFlags, unshare};
use redb::{Database, TableDefinition};
use serde_json::json;

use super::{Incident, Site, describe, patient};
use crate::harness::{Member, Process, eventually};

impl Site {
    /// Returns the text that it replaces.
    fn replace_record(&self, key: &str, text: &str) -> String {
        let database = Database::open(self.file()).unwrap();
        let transaction = database.begin_write().unwrap();
        let mut table =
            transaction.open_table(TableDefinition::<&str, &str>::new("records")).unwrap();
        let before = table.insert(key, text).unwrap().unwrap().value().to_owned();
        drop(table);
        transaction.commit().unwrap();
        before
    }
}

#[test]
fn only_its_owner_reads_the_store_and_only_one_node_uses_it() {
    let site = Site::new();
    fs::remove_dir(site.folder.path()).unwrap();
    let _node = site.start();
    let mode = |path: PathBuf| fs::metadata(path).unwrap().permissions().mode() & 0o777;
    assert_eq!([site.folder.path().to_owned(), site.file()].map(mode), [0o700, 0o600]);
    assert!(site.refusal(&["--base-port", "0"]).contains("another node is using it"));
}

#[test]
fn a_damaged_file_is_refused_and_not_started_afresh() {
    let site = Site::new();
    let incident = Incident::begin(&site.start(), "fire");
    let whole = fs::read(site.file()).unwrap();
    let mut flipped = whole.clone();
    for place in (0..whole.len()).filter(|&place| whole[place..].starts_with(b"sip:ladder-2")) {
        flipped[place + 4] ^= 1;
    }
    let text = b"not a store\n".repeat(1000);
    for damaged in [&flipped[..], &whole[..whole.len() / 4], &whole[..100], &[], &text] {
        fs::write(site.file(), damaged).unwrap();
        let refusal = site.refusal(&["--base-port", "0", "--move-calls"]);
        assert!(refusal.contains("state.redb is damaged"), "{refusal}");
        // The header notes that the file has been opened.
        assert!(fs::read(site.file()).unwrap().get(512..) == damaged.get(512..));
    }
    fs::write(site.file(), whole).unwrap();
    let _node = site.start();
    incident.assert_media_flows(1);
}

#[test]
fn what_a_later_release_wrote_is_refused_and_left_for_it() {
    let site = Site::new();
    let before = {
        let node = site.start();
        Incident::begin(&node, "fire");
        describe(&node, "fire")
    };
    let cases = [
        ("format", r#"{"version":2}"#, "format version 2, and this one reads up to version 1"),
        ("calls/fire/call", r#"{"settings":{"service":"mcdata"}}"#, "call fire"),
    ];
    for (key, text, complaint) in cases {
        let ours = site.replace_record(key, text);
        let refusal = site.refusal(&["--base-port", "0", "--move-calls"]);
        assert!(refusal.contains(complaint) && refusal.contains("later release"), "{refusal}");
        assert_eq!(site.replace_record(key, &ours), text);
    }
    assert_eq!(describe(&site.start(), "fire"), before);
}

#[test]
fn a_full_disk_refuses_changes_whole_while_calls_go_on() {
    if !need_root() || !need_tools(&["mount"]) {
        return;
    }
    let site = Site::new();
    // The mount is seen only by this thread and its children, and goes with them.
    let scenario = || {
        unshare(CloneFlags::CLONE_NEWNS).unwrap();
        let script = "mount --make-rprivate / && mount -t tmpfs -o size=2m tmpfs .";
        let mut mount = Command::new("sh");
        Process::spawn(mount.args(["-c", script]).current_dir(site.folder.path())).expect_success();
        fill_the_disk(&site);
    };
    std::thread::scope(|scope| _ = scope.spawn(scenario));
}

fn fill_the_disk(site: &Site) {
    let node = site.start();
    let incident = Incident::begin(&node, "fire");
    let filler = site.folder.path().join("filler");
    fs::write(&filler, vec![1; 2 << 20]).unwrap_err();

    // The file has some room of its own, which these use up.
    let recorder = Member::plain();
    let offer = recorder.sdp() + &"a=label:recorder\r\n".repeat(200);
    let body = json!({ "user": "sip:recorder@fire.example", "offer": offer }).to_string();
    let (before, refusal) = (0..)
        .map(|number| format!("/v1/calls/fire/members/recorder-{number}"))
        .map(|path| (describe(&node, "fire"), node.request("PUT", &path, &body)))
        .find(|(_, reply)| reply.status != 201)
        .unwrap();
    assert_eq!((refusal.status, refusal.retry_after), (503, Some(1)), "{refusal:?}");
    assert!(refusal.text.contains("No space left on device"), "{refusal:?}");
    assert_eq!(describe(&node, "fire"), before);
    incident.assert_media_flows(1);

    let node = site.restart(node);
    assert_eq!(describe(&node, "fire"), before);
    incident.assert_media_flows(2);
    fs::remove_file(filler).unwrap();
    let settings = patient(json!({ "service": "mcvideo" })).to_string();
    eventually("there is room", || node.request("PUT", "/v1/calls/flood", &settings).status == 201);
    let node = site.restart(node);
    node.get("/v1/calls/flood");
    incident.assert_queue_moves_on();
}
