//! The routes themselves.

use serde_json::json;

use crate::access::{connect, rest_of, status};
use crate::harness::{Member, Node, rtp};

#[test]
fn repeating_a_request_is_harmless() {
    let node = Node::start(&[]);
    let mut events = node.events(None);
    let member = json!({ "user": "sip:engine-7@fire.example", "offer": Member::plain().sdp() });
    let puts = [
        ("/v1/calls/fire", json!({ "service": "mcvideo" })),
        ("/v1/calls/fire/members/engine-7", member),
    ];
    for (path, body) in &puts {
        let [first, second] = [(); 2].map(|()| node.request("PUT", path, &body.to_string()));
        assert_eq!((first.status, second.status), (201, 200));
        assert_eq!(first.json, second.json);
    }
    for (path, _) in puts.iter().rev() {
        assert_eq!([(); 2].map(|()| node.request("DELETE", path, "").status), [204; 2]);
    }
    let kinds: Vec<_> = events.by_ref().take(4).map(|(_, event)| event["type"].clone()).collect();
    assert_eq!(kinds, ["call_created", "member_joined", "member_left", "call_released"]);
}

#[test]
fn a_post_stands_for_the_method_in_its_override() {
    let node = Node::start(&[]);
    let send = |request: &str, method: &str, body: &str| {
        status(&node, request, &format!("X-HTTP-Method-Override: {method}"), body)
    };
    assert_eq!(send("POST /v1/calls/fire", "PUT", r#"{"service": "mcptt"}"#), 201);
    assert_eq!(send("POST /v1/calls/fire", "GET", ""), 200);
    assert_eq!(send("POST /v1/calls/fire/release", "DELETE", ""), 405);
    assert_eq!(send("GET /v1/calls/fire", "DELETE", ""), 200, "only a POST is overridden");

    let twice = "DELETE\r\nX-HTTP-Method-Override: GET";
    for bad in ["", "delete", "HEAD", "CONNECT", "PUT, DELETE", "DÉLETE", twice] {
        let head = format!("POST /v1/calls/fire/release HTTP/1.1\r\nX-HTTP-Method-Override: {bad}");
        let reply = rest_of(connect(&node, &format!("{head}\r\n\r\n")));
        assert!(reply.starts_with("HTTP/1.1 422"), "{bad}: {reply}");
        assert!(reply.contains(r#""field":"X-HTTP-Method-Override""#), "{bad}: {reply}");
    }
    assert_eq!(node.get("/v1/calls/fire")["state"], "idle");

    assert_eq!(send("POST /v1/calls/fire/release", "POST", ""), 204);
    assert_eq!(send("POST /v1/calls/fire", "DELETE", ""), 204);
    assert_eq!(node.request("GET", "/v1/calls/fire", "").status, 404);

    let description = node.get("/openapi.json");
    for part in [&description["info"], &description["paths"]["/v1/calls/{call}/release"]["post"]] {
        assert!(part.to_string().contains("X-HTTP-Method-Override"), "{part}");
    }
}

#[test]
fn a_call_shows_its_transmitters_queue_and_counters() {
    let node = Node::start(&[]);
    node.put_call("fire", json!({}));
    let [talker, waiter] =
        ["engine-7", "ladder-2"].map(|id| Member::handset().join(&node, "fire", id));
    let ssrc = talker.transmit();
    waiter.ask(5);
    waiter.accept();
    talker.send_video(&rtp(ssrc, 1));
    waiter.next_video();

    let call = node.get("/v1/calls/fire");
    assert_eq!(call["state"], "taken");
    assert_eq!(call["reception"], "manual");
    assert_eq!(call["video"]["payload_type"], 97);
    assert_eq!(call["members"], json!(["engine-7", "ladder-2"]));
    let transmitter = &call["transmitters"][0];
    assert_eq!(transmitter["member"], "engine-7");
    assert_eq!((&transmitter["video_ssrc"], &transmitter["receivers"]), (&json!(ssrc), &json!(1)));
    assert_eq!(call["queue"], json!([{ "member": "ladder-2", "priority": 5 }]));
    assert_eq!(node.get(&waiter.path)["transmission"], "queued");

    // Counters outlast the member that they came from.
    node.delete(&talker.path);
    let counters = &node.get("/v1/calls/fire")["counters"];
    for (name, count) in [("packets_received", 1), ("copies_sent", 1), ("messages_received", 3)] {
        assert_eq!(counters[name], count, "{name}");
    }
    assert_eq!(node.metric("mcdist_copies_sent_total", ""), 1);
    assert_eq!(node.metric("mcdist_events_total", "transmission_granted"), 2);
}

#[test]
fn calls_are_paged_and_spread_over_the_shards() {
    let cpu = Node::start(&[]).logged("shard started")[0]["cpu"].clone();
    let node = Node::start(&["--cpus", &format!("{cpu},{cpu}")]);
    for index in 0..5 {
        node.put_call(&format!("call-{index}"), json!({}));
    }
    let (mut path, mut seen) = ("/v1/calls?limit=2".to_owned(), Vec::new());
    loop {
        let page = node.get(&path);
        let calls = page["calls"].as_array().unwrap().iter();
        seen.push(calls.map(|call| json!([call["call"], call["shard"]])).collect::<Vec<_>>());
        let Some(next) = page["next"].as_str() else { break };
        path = format!("/v1/calls?limit=2&after={next}");
    }
    let expected =
        json!([[["call-0", 0], ["call-1", 1]], [["call-2", 0], ["call-3", 1]], [["call-4", 0]]]);
    assert_eq!(json!(seen), expected);

    let [first, second] =
        ["call-0", "call-1"].map(|call| Member::plain().join(&node, call, "wall"));
    assert_ne!(first.node_address("video"), second.node_address("video"));
}

#[test]
fn the_description_covers_routes_that_exist_and_resolves() {
    let node = Node::start(&[]);
    // Or it would exit when it is told to drain.
    node.put_call("standing", json!({}));
    let reply = node.request("GET", "/openapi.json", "");
    let paths = reply.json["paths"].as_object().unwrap();
    assert!(paths.contains_key("/v1/calls/{call}/members/{member}"));
    for (path, operations) in paths.iter().filter(|(path, _)| *path != "/v1/events") {
        for method in operations.as_object().unwrap().keys() {
            let reply = node.request(&method.to_uppercase(), &path.replace(['{', '}'], ""), "");
            assert!(
                reply.status != 405 && !reply.text.contains("no route"),
                "{method} {path}: {reply:?}"
            );
        }
    }
    let member = &paths["/v1/calls/{call}/members/{member}"];
    for (method, has_body) in [("put", true), ("delete", false)] {
        let unstored = &member[method]["responses"]["202"];
        assert!(unstored["headers"]["Mcdist-Stored"].is_object(), "{unstored}");
        assert_eq!(unstored["content"].is_object(), has_body);
    }
    for reference in reply.text.split("\"$ref\":\"#").skip(1) {
        let pointer = reference.split('"').next().unwrap();
        assert!(reply.json.pointer(pointer).is_some(), "{pointer} is not described");
    }
}
