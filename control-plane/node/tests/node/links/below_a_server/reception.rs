//! MCVideo's reception control, of which clause 6.5 says nothing.
//!
//! Our reading is that a handset's requests go up on its own track, and that the answers and the
//! server's End Request come down it.

use super::*;

/// Returns the Notification of dispatch's stream.
fn stream_on_offer() -> (Scene<Controlling>, Message) {
    let mut scene = merged(Service::McVideo, json!({ "reception": "manual" }));
    scene.server.manual_reception = true;
    scene.take_floor(DISPATCH);
    let [notification, _] = [ENGINE, LADDER].map(|it| scene.expect_relayed(it, Kind::Notification));
    (scene, notification)
}

/// Whether it was granted.
#[track_caller]
fn ask_for(scene: &mut Scene<Controlling>, who: Who, stream: &Message) -> bool {
    let request = stream.about_its_stream(Kind::ReceiveRequest);
    scene.send(who, request.with(field::RECEPTION_PRIORITY, [0, 0]));
    scene.expect_relayed(who, Kind::ReceiveResponse).number(field::RESULT) != Some(0)
}

#[test]
fn a_manual_stream_that_is_announced_once_stays_on_offer() {
    let (mut scene, stream) = stream_on_offer();
    scene.pass(4 * LINK_SILENCE);
    scene.assert_not_told(ENGINE, Kind::Ended);
    scene.join([MEDIC]);
    scene.expect_talker(MEDIC, DISPATCH);
    for who in [ENGINE, MEDIC] {
        assert!(ask_for(&mut scene, who, &stream));
    }
    scene.assert_carried(DISPATCH, &[ENGINE, MEDIC]);
    scene.release(DISPATCH);
    scene.expect_relayed(LADDER, Kind::Ended);
}

#[test]
fn a_viewer_is_told_that_the_server_refuses() {
    let (mut scene, stream) = stream_on_offer();
    assert!(ask_for(&mut scene, ENGINE, &stream));
    scene.server.refuses_reception = true;
    assert!(!ask_for(&mut scene, LADDER, &stream));
    scene.assert_carried(DISPATCH, &[ENGINE]);
}

#[test]
fn either_end_ends_one_viewers_reception() {
    let (mut scene, stream) = stream_on_offer();
    scene.join([MEDIC]);
    for who in [ENGINE, LADDER, MEDIC] {
        assert!(ask_for(&mut scene, who, &stream));
    }
    scene.tell(ENGINE, stream.about_its_stream(Kind::ReceptionEndRequest));
    scene.expect_relayed(ENGINE, Kind::ReceptionEndRequest);
    scene.send(ENGINE, stream.about_its_stream(Kind::ReceptionEndResponse));
    scene.assert_carried(DISPATCH, &[LADDER, MEDIC]);
    scene.send(LADDER, stream.about_its_stream(Kind::ReceptionEndRequest));
    scene.expect_relayed(LADDER, Kind::ReceptionEndResponse);
    scene.assert_carried(DISPATCH, &[MEDIC]);
}

/// Unless the server hears of the viewer, its T11 ends the stream.
#[test]
fn the_node_grants_its_own_stream_and_tells_the_server_that_it_is_watched() {
    let mut scene = merged(Service::McVideo, json!({ "reception": "manual" }));
    scene.server.manual_reception = true;
    scene.take_floor(ENGINE);
    let stream = scene.expect_talker(LADDER, ENGINE);
    scene.judge.allow_requests_for_silent_viewers();
    scene.send_unjudged(LADDER, &stream.about_its_stream(Kind::ReceiveRequest));
    assert_eq!(scene.expect(LADDER, Kind::ReceiveResponse).number(field::RESULT), Some(1));
    scene.until("the node has asked", |scene| scene.server.receptions_granted == 1);
    scene.assert_carried(ENGINE, &[LADDER, DISPATCH]);
}

#[test]
fn the_server_may_make_reception_automatic() {
    let mut scene = merged(Service::McVideo, json!({ "reception": "manual" }));
    scene.take_floor(DISPATCH);
    scene.expect_relayed(ENGINE, Kind::Notification);
    scene.assert_carried(DISPATCH, &[ENGINE, LADDER]);
}

#[test]
fn the_node_asks_for_a_plain_endpoint() {
    let (mut scene, _) = stream_on_offer();
    scene.judge.allow_requests_for_silent_viewers();
    scene.join_with(MEDIC, Leg::PLAIN_RTP, json!({}));
    scene.until("the node has asked", |scene| scene.server.receptions_granted == 1);
    scene.assert_carried(DISPATCH, &[MEDIC]);
}

#[test]
fn a_stream_that_outlasts_a_merge_is_asked_for_by_the_servers_name_for_it() {
    let mut scene = invited(Service::McVideo, json!({}));
    scene.join([ENGINE, LADDER]);
    scene.take_floor(ENGINE);
    scene.judge.expect_on_behalf(ENGINE, Kind::Request);
    scene.merge(&[]);
    scene.until("the node has asked", |scene| scene.server.receptions_granted == 1);
}
