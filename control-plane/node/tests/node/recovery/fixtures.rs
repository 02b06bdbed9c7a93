//! Stores that earlier releases wrote. Never replace one: a new format version adds its own.
//!
//! Each folder in `tests/fixtures` has the store, what the API showed of it, and the ports of its
//! handsets. The nodes run in namespaces of their own, where those ports are free.

use std::fs;
use std::net::UdpSocket;
use std::path::{Path, PathBuf};
use std::process::Command;

use mcdist_testkit::{Namespace, need_namespaces, need_tools};
use redb::{Database, ReadableDatabase, ReadableTable, TableDefinition};
use serde_json::{Map, Value, json};

use super::{Incident, Site, describe, patient};
use crate::cluster::Etcd;
use crate::harness::{Member, Node, PATIENCE, eventually, rtp};
use crate::links::{link, merge};
use crate::mcptt::sessions::{Radio, SESSION};

const RECORDS: TableDefinition<&str, &str> = TableDefinition::new("records");
const CALLS: [&str; 5] = ["fire", "region", "station", "talk", "ops"];

fn fixtures() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures")
}

fn start(site: &Site) -> Node {
    Node::start_command(site.command().args(["--base-port", "20000"]))
}

fn views(node: &Node) -> Value {
    let calls = CALLS.map(|call| (call.to_owned(), describe(node, call)));
    json!({ "calls": Map::from_iter(calls), "session": node.get(SESSION) })
}

/// A later release may show more fields.
#[track_caller]
fn assert_shows(shown: &Value, expected: &Value, place: &str) {
    match expected {
        Value::Object(fields) => fields
            .iter()
            .for_each(|(name, it)| assert_shows(&shown[name], it, &format!("{place}.{name}"))),
        Value::Array(items) if shown.as_array().is_some_and(|it| it.len() == items.len()) => {
            items.iter().enumerate().for_each(|(at, it)| assert_shows(&shown[at], it, place));
        }
        _ => assert_eq!(shown, expected, "{place}"),
    }
}

fn save_handset(member: &Member) -> Value {
    let sockets = [&member.audio, &member.video, member.control.as_ref().unwrap()];
    json!({ "addresses": sockets.map(|it| it.local_addr().unwrap()), "sdp": member.node_sdp })
}

fn handset(saved: &Value) -> Member {
    let [audio, video, control] = [0, 1, 2].map(|at| {
        let socket = UdpSocket::bind(saved["addresses"][at].as_str().unwrap()).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket
    });
    let node_sdp = saved["sdp"].as_str().unwrap().to_owned();
    Member { audio, video, control: Some(control), node_sdp, ..Member::handset() }
}

/// `open` is given the file of each store, and returns a node that has its calls, and what that needs.
fn assert_each_opens_whole<Kept>(open: impl Fn(&Site) -> Option<(Node, Kept)> + Sync) {
    if !need_namespaces() || !need_tools(&["gzip"]) {
        return;
    }
    let folders: Vec<_> = fs::read_dir(fixtures()).unwrap().map(|it| it.unwrap().path()).collect();
    assert!(folders.contains(&fixtures().join("format-1")));
    for folder in folders {
        Namespace::create().enter(|| {
            let site = Site::new();
            let store = Command::new("gzip").arg("-dc").arg(folder.join("state.redb.gz")).output();
            fs::write(site.file(), store.unwrap().stdout).unwrap();
            let expected = fs::read(folder.join("expected.json")).unwrap();
            let expected: Value = serde_json::from_slice(&expected).unwrap();
            let [talker, viewer, waiter] = [0, 1, 2].map(|at| handset(&expected["handsets"][at]));
            let ssrc = expected["ssrc"].as_u64().unwrap() as u32;
            let incident = Incident { talker, viewer, waiter, ssrc };

            let Some((node, _kept)) = open(&site) else { return };
            incident.assert_media_flows(1);
            eventually("upstream has granted the claim again", || {
                node.get("/v1/calls/station")["transmitters"][0]["receivers"] == 1
            });
            assert_shows(&views(&node), &expected["views"], "");
            incident.assert_queue_moves_on();
        });
    }
}

#[test]
fn a_store_of_each_format_version_opens_whole_and_carries_media() {
    assert_each_opens_whole(|site| Some((start(site), ())));
}

/// The same records, with owners as the first release writes them, of a node that has died.
#[test]
fn a_store_of_each_format_version_opens_whole_in_etcd() {
    const OWNER: &str = r#"{"node":"http://127.0.0.1:1","run":1,"seats":["127.0.0.1:20000"]}"#;
    assert_each_opens_whole(|site| {
        let etcd = Etcd::start()?;
        let file = Database::open(site.file()).unwrap();
        let records = file.begin_read().unwrap().open_table(RECORDS).unwrap();
        for (key, text) in records.iter().unwrap().map(Result::unwrap) {
            assert!(etcd.put(key.value(), text.value()));
            let name = match key.value().split('/').collect::<Vec<&str>>()[..] {
                ["calls", call, "call"] => call.to_owned(),
                ["sessions", session, _] => format!("sessions/{session}"),
                _ => continue,
            };
            assert!(etcd.put(&format!("owners/{name}"), OWNER));
        }
        let node = etcd.node("60s", &["--base-port", "20000"]);
        // Sessions are adopted last.
        assert_eq!(node.get(SESSION)["state"], "in_use");
        Some((node, etcd))
    });
}

/// Something of every kind that a store holds.
fn populate(node: &Node) -> Value {
    let Incident { talker, viewer, waiter, ssrc } = Incident::begin(node, "fire");
    let key = json!({ "key": "0a".repeat(16), "salt": "0b".repeat(12), "mki": "01" });
    let options = json!({ "srtcp": key, "learn_from": ["127.0.0.0/25"], "privacy": true });
    let roamer = Member::handset().join_with(node, "fire", "roamer", options);
    let keep_alive = rtp(node.get(&roamer.path)["ssrcs"]["video"].as_u64().unwrap() as u32, 0);
    let public = UdpSocket::bind("127.0.0.2:0").unwrap();
    public.send_to(&keep_alive[..12], roamer.node_address("video")).unwrap();
    eventually("it is followed", || node.get(&roamer.path)["learned"] != json!({}));
    let invited = json!({ "user": "sip:medic-4@fire.example" });
    node.ok("PUT", "/v1/calls/fire/members/invited", &invited);
    let leaver = Member::plain().join(node, "fire", "leaver");
    node.ok("POST", &format!("{}/release", leaver.path), &json!({}));

    for call in ["region", "station"] {
        node.put_call(call, patient(json!({})));
    }
    link((node, "station"), (node, "region"));
    merge(node, "station");
    let far = Member::handset().join(node, "region", "dispatch");
    let near = Member::handset().join(node, "station", "engine-7");
    near.transmit();
    far.accept();

    node.put_call("ops", json!({ "service": "poc" }));
    node.ok("PUT", "/v1/calls/ops/members/invited", &invited);
    let _radio = Radio::talk(node);
    let handsets = [&talker, &viewer, &waiter].map(save_handset);
    json!({ "views": views(node), "handsets": handsets, "ssrc": ssrc })
}

#[test]
#[ignore = "writes tests/fixtures/new, to be named after a new format version"]
fn write_a_fixture() {
    let folder = fixtures().join("new");
    Namespace::create().enter(|| {
        let site = Site::new();
        let expected = populate(&start(&site));
        fs::create_dir_all(&folder).unwrap();
        let store = Command::new("gzip").arg("-9nc").arg(site.file()).output().unwrap();
        fs::write(folder.join("state.redb.gz"), store.stdout).unwrap();
        fs::write(folder.join("expected.json"), format!("{expected:#}\n")).unwrap();
    });
}
