//! MCVideo's reception control, of which clause 6.5 says nothing.
//!
//! Our reading is that each client's request is answered on its track.

use std::time::Duration;

use super::*;

const UNWATCHED: Duration = Duration::from_millis(100);

#[track_caller]
fn watch(scene: &mut Scene<NonControlling>, who: Who, stream: &Message) {
    scene.send(who, stream.about_its_stream(Kind::ReceiveRequest));
    assert_eq!(scene.expect(who, Kind::ReceiveResponse).number(field::RESULT), Some(1));
}

/// Sets T11 once the scene is ready for it, so that a slow host does not end the stream early.
fn start_timing_unwatched_streams(scene: &Scene<NonControlling>) {
    let call = scene.node.get(CALL);
    let mut timers = call["timers"].clone();
    timers["unwatched"] = format!("{}ms", UNWATCHED.as_millis()).into();
    scene.node.put_call("fire", json!({ "reception": call["reception"], "timers": timers }));
}

#[test]
fn an_automatic_stream_goes_on_for_viewers_that_are_all_behind_the_link() {
    let mut scene = linked(Service::McVideo, json!({}));
    scene.node.delete(&LADDER.path());
    start_timing_unwatched_streams(&scene);
    scene.take_floor(ENGINE);
    assert_eq!(scene.expect_talker(DISPATCH, ENGINE).number(field::RECEPTION_MODE), Some(0));
    scene.pass(4 * UNWATCHED);
    assert_eq!(scene.node.get(&ENGINE.path())["transmission"], "granted");
    scene.assert_carried(ENGINE, &[DISPATCH]);
}

#[test]
fn a_manual_stream_lasts_until_its_last_viewer_behind_the_link_has_ended() {
    let mut scene = linked(Service::McVideo, json!({ "reception": "manual" }));
    scene.add_client(CHIEF, Leg::QUEUEING);
    scene.take_floor(ENGINE);
    let stream = scene.expect_talker(DISPATCH, ENGINE);
    assert_eq!(stream.number(field::RECEPTION_MODE), Some(1));
    for who in [DISPATCH, CHIEF] {
        watch(&mut scene, who, &stream);
    }
    start_timing_unwatched_streams(&scene);
    for who in [DISPATCH, CHIEF] {
        scene.pass(2 * UNWATCHED);
        assert_eq!(scene.node.get(&ENGINE.path())["transmission"], "granted");
        // The server copies to all its clients, whoever asked.
        scene.assert_carried(ENGINE, &[DISPATCH, CHIEF]);
        scene.send(who, stream.about_its_stream(Kind::ReceptionEndRequest));
        scene.expect(who, Kind::ReceptionEndResponse);
    }
    assert_eq!(scene.expect(ENGINE, Kind::EndRequest).number(field::CAUSE), Some(8));
}

#[test]
fn a_client_may_watch_another_behind_the_same_link() {
    let mut scene = linked(Service::McVideo, json!({ "reception": "manual" }));
    scene.add_client(CHIEF, Leg::QUEUEING);
    scene.take_floor(DISPATCH);
    let stream = scene.expect_talker(CHIEF, DISPATCH);
    watch(&mut scene, CHIEF, &stream);
    scene.assert_carried(DISPATCH, &[CHIEF]);
}

#[test]
fn a_request_for_a_stream_that_has_ended_is_refused_on_its_track() {
    let mut scene = linked(Service::McVideo, json!({ "reception": "manual" }));
    scene.take_floor(ENGINE);
    let stream = scene.expect_talker(DISPATCH, ENGINE);
    scene.release(ENGINE);
    scene.expect(DISPATCH, Kind::Ended);
    scene.send(DISPATCH, stream.about_its_stream(Kind::ReceiveRequest));
    assert_eq!(scene.expect(DISPATCH, Kind::ReceiveResponse).number(field::RESULT), Some(0));
}
