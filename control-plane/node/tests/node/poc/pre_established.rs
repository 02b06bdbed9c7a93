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

#[test]
fn the_client_refuses_calls_as_it_is_told_to() {
    for service in ["poc", "mcptt"] {
        let node = Node::start(&[]);
        node.put_call("ops", json!({"service": service}));
        let mut events = node.events(None);
        let flags = format!("engine-7 --pre-established --service {service} --answer busy");
        let mut client = Client::join(&node, &flags);
        let prefix = if service == "poc" { "engine-7: " } else { "" };
        for (reason, next) in [("busy", "decline"), ("declined", "accept")] {
            node.ok("PUT", MEMBER, &json!({"session": "engine-7"}));
            assert_eq!(events.find_type("connect_failed")["reason"], reason);
            client.type_in(&format!("answer {next}")).expect(&format!("{prefix}calls are"));
        }
        node.ok("PUT", MEMBER, &json!({"session": "engine-7"}));
        events.find_type("member_joined");
    }
}

#[test]
fn a_lock_ends_with_its_call() {
    let node = node_with_call(&[]);
    put_call(&node, "north", json!({}));
    for call in ["ops", "north"] {
        node.ok("PUT", &format!("/v1/calls/{call}/shard"), &json!({"shard": 0}));
    }
    let mut client =
        Client::join(&node, "engine-7,spare --pre-established --service poc --lock engine-7");
    client.type_in("use spare\nrefer north chat").expect("spare: idle");
    // A client can only be a talker here, as the sessions have settled the calls' codec.
    let mut talker = Client::join(&node, "north talker --camera 0");
    let microphone = talker.expect("camera: send audio to rtp://");
    talker.type_in("request").expect("north: granted");
    let (source, mut sequences) = (std::net::UdpSocket::bind("127.0.0.1:0").unwrap(), 1..);
    let copies = || node.get("/v1/calls/north/members/spare")["counters"]["copies_sent"].clone();

    // It is locked in before its call, then not at all, and then during its call.
    for (locks, is_heard) in [(false, false), (false, true), (true, false)] {
        node.ok("PUT", MEMBER, &json!({"session": "engine-7"}));
        client.expect("engine-7: idle");
        if locks {
            client.type_in("use engine-7\nlock").expect("engine-7: locked in");
        }
        let mut speak_until_sent = |before: Value| {
            eventually("north is forwarded", || {
                source.send_to(&rtp(7, sequences.next().unwrap()), &microphone).unwrap();
                copies() != before
            });
        };
        if is_heard {
            speak_until_sent(copies());
        }
        node.delete(MEMBER);
        client.expect("engine-7: disconnected");
        if !is_heard {
            speak_until_sent(copies());
            client.expect("spare: speech of sip:talker@");
        }
        // In a new burst the client says again whom it plays.
        talker.type_in("release").expect("north: released");
        client.expect("spare: idle");
        talker.type_in("request").expect("north: granted");
        client.expect("spare: taken by");
    }
}
