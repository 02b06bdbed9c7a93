//! OMA PoC on the real binary.

mod floor;
mod links;
mod messages;
mod pre_established;
mod radio;
mod recovery;
mod sessions;
mod wireshark;

use mcdist_protocol::poc::{Message, Release, Request};
use serde_json::{Value, json};

use self::radio::Radio;
use crate::harness::*;

/// Sets up a call in which nothing happens by the clock, so that a slow host changes nothing.
fn put_call(node: &Node, call: &str, mut settings: Value) {
    settings["service"] = "poc".into();
    let timers = json!({
        "silence": "1h", "max_duration": "1h", "session_hold": "1h", "revoke_grace": "1h",
        "idle_repeat": "0s", "granted_repeat": "0s", "revoke_repeat": "0s", "reception_repeat": "0s",
    });
    for (name, time) in timers.as_object().unwrap() {
        if settings["timers"][name].is_null() {
            settings["timers"][name] = time.clone();
        }
    }
    node.put_call(call, settings);
}

fn node_with_call(flags: &[&str]) -> Node {
    let node = Node::start(flags);
    put_call(&node, "ops", json!({}));
    node
}

fn release(last_sequence: Option<u16>) -> Message {
    Message::Release(Release::new(last_sequence, None))
}
