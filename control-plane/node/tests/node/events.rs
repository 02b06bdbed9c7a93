//! The event stream.

use serde_json::{Value, json};

use crate::harness::{EventStream, Member, Node};

/// Without the time, which differs from run to run.
fn next(events: &mut EventStream) -> (u64, Value) {
    let (id, mut event) = events.next().unwrap();
    event.as_object_mut().unwrap().remove("time");
    (id, event)
}

#[test]
fn events_tell_a_calls_story_and_resume_after_any_of_them() {
    let node = Node::start(&[]);
    node.put_call("fire", json!({}));
    let [talker, viewer] =
        ["engine-7", "dispatch"].map(|id| Member::handset().join(&node, "fire", id));
    let mut events = node.events(None);
    talker.transmit();
    viewer.accept();
    talker.end();

    let story = [(); 3].map(|()| next(&mut events));
    let expected = [
        json!({ "type": "transmission_granted", "call": "fire", "member": "engine-7", "priority": 0 }),
        json!({ "type": "reception_started", "call": "fire", "member": "dispatch", "transmitter": "engine-7" }),
        json!({ "type": "transmission_ended", "call": "fire", "member": "engine-7", "reason": "released" }),
    ];
    assert_eq!(story.clone().map(|(_, event)| event), expected);
    let mut resumed = node.events(Some(story[0].0));
    assert_eq!([(); 2].map(|()| next(&mut resumed)), story[1..]);
}

#[test]
fn a_reader_is_told_of_events_that_are_gone() {
    let node = Node::start(&["--event-backlog", "2"]);
    let mut events = node.events(None);
    node.put_call("first", json!({}));
    let (first, _) = next(&mut events);
    for call in ["second", "third", "fourth"] {
        node.put_call(call, json!({}));
    }
    // Too old, and from some other run of the node.
    for last_event_id in [first, u64::MAX] {
        let mut resumed = node.events(Some(last_event_id));
        assert_eq!(next(&mut resumed).1, json!({ "type": "events_lost" }));
        assert_eq!(
            next(&mut resumed),
            (first + 2, json!({ "type": "call_created", "call": "third" }))
        );
    }
}

#[test]
fn an_idle_call_reports_both_kinds_of_inactivity_again_and_again() {
    let node = Node::start(&[]);
    let mut events = node.events(None);
    node.put_call(
        "fire",
        json!({ "timers": { "inactivity": "20ms", "reception_inactivity": "30ms" } }),
    );
    for kind in ["inactivity", "reception_inactivity"].repeat(2) {
        assert_eq!(events.find_type(kind)["call"], "fire");
    }
}
