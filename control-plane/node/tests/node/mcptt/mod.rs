//! MCPTT calls between real clients and a real node.

pub(crate) mod sessions;
mod speech;
mod wireshark;

use serde_json::{Value, json};

use crate::harness::{Client, Node};

/// Sets up a call in which no timer ends a burst or repeats an Idle, however slow the host.
pub(crate) fn put_call(node: &Node, call: &str, mut settings: Value) -> Value {
    settings["service"] = "mcptt".into();
    settings["timers"] =
        json!({"silence": "0s", "max_duration": "10m", "revoke_grace": "1m", "idle_sends": 1});
    node.put_call(call, settings)
}

/// The first port of this kind in an SDP.
fn port_in(sdp: &Value, media: &str) -> u16 {
    let (_, line) = sdp.as_str().unwrap().split_once(&format!("m={media} ")).unwrap();
    line.split(' ').next().unwrap().parse().unwrap()
}

#[test]
fn a_client_sets_a_call_up_and_the_next_adopts_its_service() {
    let node = Node::start(&[]);
    let mut dispatch = Client::join(&node, "talk dispatch --create --service mcptt");
    assert_eq!(node.get("/v1/calls/talk")["service"], "mcptt");
    let mut engine = Client::join(&node, "talk engine-7 --request");
    assert_eq!(engine.expect("granted"), ": transmitting");
    dispatch.expect("engine-7 transmits");
    // It has no microphone, so the shard's report of silence ends its burst.
    engine.expect("revoked: the node no longer has this member talking");
    dispatch.expect("engine-7 has stopped");
}

#[test]
fn an_emergency_takes_the_floor_and_keeps_the_calls_other_settings() {
    let node = Node::start(&[]);
    put_call(&node, "talk", json!({"override_priority": 200}));
    let mut engine = Client::join(&node, "talk engine-7");
    let mut ladder = Client::join(&node, "talk ladder-2");
    engine.type_in("request 150").expect("granted");
    ladder.type_in("emergency").expect("granted");
    engine.expect("revoked: pre-empted");
    engine.expect("this is now an emergency call");
    assert_eq!(node.get("/v1/calls/talk")["override_priority"], 200);
}
