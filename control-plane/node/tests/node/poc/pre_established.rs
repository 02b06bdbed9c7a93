//! Calls over a pre-established session.

use mcdist_protocol::poc::Acceptance;

use super::*;

const MEMBER: &str = "/v1/calls/ops/members/engine-7";

#[test]
fn connect_and_disconnect_are_repeated_until_they_are_acknowledged() {
    let node = node_with_call(&[]);
    let mut events = node.events(None);
    let radio = Radio::stand_by(&node, "engine-7", "20ms");
    let state = || node.get("/v1/sessions/engine-7")["state"].clone();
    node.ok("PUT", MEMBER, &json!({"session": "engine-7"}));
    assert_eq!(radio.expect("Connect"), radio.next());
    radio.send(&Message::ConnectAck(Acceptance::Accepted));
    events.find_type("member_joined");
    let other = Radio::join(&node, "ops", "dispatch");
    other.take_floor();
    assert_eq!(other.speak(1), radio.hear());

    node.delete(MEMBER);
    assert_eq!(radio.expect("Disconnect"), radio.next());
    assert_eq!(state(), "disconnecting");
    radio.send(&Message::DisconnectAck);
    eventually("the session is free", || state() == "not_in_use");
}

#[test]
fn the_client_takes_a_call_and_makes_one() {
    let node = node_with_call(&[]);
    node.ok("PUT", "/v1/calls/ops/shard", &json!({"shard": 0}));
    let mut client = Client::join(&node, "engine-7 --pre-established --service poc");
    let mut other = Client::join(&node, "ops dispatch");
    node.ok("PUT", MEMBER, &json!({"session": "engine-7", "connect": {"uri": "sip:ops@example"}}));
    client.expect("engine-7: connected to sip:ops@example");
    client.expect("engine-7: idle");
    client.type_in("request").expect("engine-7: granted");
    node.delete(MEMBER);
    client.expect("engine-7: disconnected");
    other.expect("ops: taken by");

    client.type_in("refer ops").expect("engine-7: granted");
    assert_eq!(other.expect("ops: taken by "), "sip:engine-7@mcdist.invalid");
    client.type_in("leave").expect("engine-7: in no call");
    other.expect("ops: idle");
    eventually("the session is free", || {
        node.get("/v1/sessions/engine-7")["state"] == "not_in_use"
    });
    client.quit();
}
