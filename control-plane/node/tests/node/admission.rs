//! Draining, admission control and placement.

use nix::sys::signal::Signal;
use serde_json::json;

use crate::harness::{Member, Node, Reply, eventually, rtp};

fn try_call(node: &Node, call: &str, kind: &str) -> Reply {
    let settings = json!({ "service": "mcvideo", "type": kind });
    node.request("PUT", &format!("/v1/calls/{call}"), &settings.to_string())
}

#[track_caller]
fn assert_refused(reply: &Reply, why: &str) {
    assert_eq!((reply.status, reply.retry_after), (503, Some(5)), "{reply:?}");
    assert!(reply.json["detail"].as_str().unwrap().contains(why), "{reply:?}");
}

/// A call whose camera can keep its shard busy.
struct Crowd {
    camera: Member,
    _walls: Vec<Member>,
}

impl Crowd {
    fn gather(node: &Node) -> Self {
        node.put_call("crowd", json!({}));
        let walls =
            (0..20).map(|wall| Member::plain().join(node, "crowd", &format!("wall-{wall}")));
        let _walls = walls.collect();
        let transmits = json!({ "auto_transmit": true });
        Self { camera: Member::plain().join_with(node, "crowd", "camera", transmits), _walls }
    }

    /// Sends until its shard's load is above `load`.
    fn raise_load(&self, node: &Node, load: f64) {
        eventually("the shard is busy", || {
            (0..200).for_each(|sequence| self.camera.send_video(&rtp(1, sequence)));
            node.get("/v1/node")["shards"][0]["load"].as_f64().unwrap() > load
        });
    }
}

#[test]
fn a_draining_node_keeps_its_calls_refuses_new_ones_and_exits_when_empty() {
    let mut node = Node::start(&[]);
    node.put_call("fire", json!({}));
    let talker = Member::handset().join(&node, "fire", "engine-7");
    assert_eq!(node.request("PUT", "/v1/node/drain", "").status, 204);
    assert_eq!(node.get("/v1/node")["state"], "draining");
    assert_eq!(
        ["/healthz", "/readyz"].map(|path| node.request("GET", path, "").status),
        [200, 503]
    );
    for kind in ["normal", "emergency"] {
        assert_refused(&try_call(&node, "flood", kind), "draining");
    }
    assert_eq!(node.metric("mcdist_calls_refused_total", "draining"), 2);
    assert_eq!(node.metric("mcdist_draining", ""), 1);

    assert_eq!(try_call(&node, "fire", "emergency").status, 200);
    let wall = Member::plain().join(&node, "fire", "wall");
    let packet = rtp(talker.transmit(), 1);
    talker.send_video(&packet);
    assert_eq!(wall.next_video(), packet);

    let mut events = node.events(None);
    node.delete("/v1/calls/fire");
    events.find_type("call_released");
    assert!(node.wait().success());
}

#[test]
fn a_signal_drains_it_and_the_api_can_call_that_off() {
    let mut node = Node::start(&[]);
    node.put_call("fire", json!({}));
    node.signal(Signal::SIGUSR1);
    eventually("it drains", || node.request("GET", "/readyz", "").status == 503);
    node.delete("/v1/node/drain");
    node.delete("/v1/calls/fire");
    assert_eq!(node.request("GET", "/readyz", "").status, 200);
    assert_eq!(
        node.request("PUT", "/v1/node/drain", "").status,
        204,
        "an empty node replies first"
    );
    assert!(node.wait().success());
}

fn node_with_shards(count: usize, flags: &[&str]) -> Node {
    let cpu = Node::start(&[]).logged("shard started")[0]["cpu"].to_string();
    Node::start(&[&["--cpus", &vec![cpu; count].join(",")], flags].concat())
}

#[test]
fn a_full_node_takes_only_urgent_calls_until_its_load_falls() {
    let node = node_with_shards(1, &["--max-load", "0.2%"]);
    let crowd = Crowd::gather(&node);
    for kind in ["normal", "broadcast", "emergency", "imminent_peril"] {
        // The load fades while this thread waits for a CPU, so only a verdict under load counts.
        let reply = loop {
            node.delete(&format!("/v1/calls/{kind}"));
            crowd.raise_load(&node, 0.02);
            let reply = try_call(&node, kind, kind);
            if node.get("/v1/node")["shards"][0]["load"].as_f64().unwrap() > 0.01 {
                break reply;
            }
        };
        match kind {
            "normal" | "broadcast" => assert_refused(&reply, "--max-load"),
            _ => assert_eq!(reply.status, 201, "{kind}"),
        }
    }
    assert_eq!(node.request("GET", "/v1/calls/normal", "").status, 404);
    assert!(node.metric("mcdist_calls_refused_total", "full") >= 2);
    assert_eq!(node.request("GET", "/readyz", "").status, 200);
    eventually("it has room again", || try_call(&node, "normal", "normal").status == 201);
}

#[test]
fn a_new_call_avoids_the_busy_shard_though_that_has_fewer_members() {
    let node = node_with_shards(2, &[]);
    let crowd = Crowd::gather(&node);
    assert_eq!(node.put_call("quiet", json!({}))["shard"], 1);
    for member in 0..25 {
        Member::plain().join(&node, "quiet", &format!("wall-{member}"));
    }
    eventually("a call goes to the quiet shard", || {
        node.delete("/v1/calls/new");
        crowd.raise_load(&node, 0.03);
        node.put_call("new", json!({}))["shard"] == 1
    });
    let transmitting = node.get("/v1/calls?transmitting=true");
    assert_eq!(transmitting["calls"].as_array().unwrap().len(), 1, "{transmitting}");
}
