//! Not a test of speed: it prints what a join costs, for docs/recovery.md.

use std::time::Instant;

use serde_json::json;

use super::{Site, patient};
use crate::harness::Member;

const JOINS: usize = 15_000;
const SAMPLE: usize = 1000;

#[test]
#[ignore = "a measurement: see docs/recovery.md"]
fn print_the_time_of_a_join() {
    println!("\n| Call | First 1,000 | At 8,000 | At 15,000 |\n|---|--:|--:|--:|");
    for is_live in [false, true] {
        let site = Site::new();
        let node = site.start();
        node.put_call("fire", patient(json!({})));
        let camera = Member::plain().join(&node, "fire", "camera");
        if is_live {
            node.ok("PUT", &format!("{}/transmission", camera.path), &json!({}));
        }
        let body = json!({ "user": "sip:unit@fire.example", "offer": camera.sdp() });
        let join = |number: usize| {
            // Each at an address of its own.
            let address = format!("127.1.{}.{}", number / 250, number % 250 + 1);
            let body = body.to_string().replace("127.0.0.1", &address);
            let began = Instant::now();
            let reply = node.request("PUT", &format!("/v1/calls/fire/members/{number}"), &body);
            assert_eq!(reply.status, 201, "{reply:?}");
            began.elapsed().as_micros()
        };
        let times: Vec<u128> = (0..JOINS).map(join).collect();
        let [first, middle, last] = [SAMPLE, 8000, JOINS].map(|end| {
            let mut sample = times[end - SAMPLE..end].to_vec();
            sample.sort_unstable();
            sample[SAMPLE / 2]
        });
        let call = if is_live { "With a stream that each receives" } else { "Idle" };
        println!("| {call} | {first} µs | {middle} µs | {last} µs |");
    }
}
