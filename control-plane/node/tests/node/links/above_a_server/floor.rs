//! The node decides who transmits.

use super::*;

in_both_services!(
    each_side_talks_in_turn_with_no_heartbeat,
    clients_behind_the_link_hear_each_other,
    a_server_that_copies_locally_is_sent_nothing_back,
    signalling_asks_for_a_client_that_declares_an_emergency,
    a_client_may_ignore_the_ssrcs_of_its_grant,
    a_client_that_cannot_queue_is_denied,
    a_waiter_keeps_its_place_with_no_heartbeat,
    a_waiter_leaves_the_queue,
    each_side_pre_empts_the_other,
    the_emergency_calls_indicator_gives_a_request_no_rank,
    signalling_revokes_a_client_on_its_track,
    acks_go_on_the_track_of_what_they_answer,
    several_talk_at_once,
);

fn each_side_talks_in_turn_with_no_heartbeat(service: Service) {
    let mut scene = linked(service, json!({}));
    for (talker, listener) in [(DISPATCH, ENGINE), (ENGINE, DISPATCH)] {
        scene.send(talker, Message::request(5));
        assert_eq!(scene.expect(talker, Kind::Granted).octet(field::PRIORITY), Some(5));
        scene.assert_carried(talker, &[LADDER, listener]);
        scene.expect(listener, service.announcement());
        scene.pass(2 * LINK_SILENCE);
        let last_words = scene.speak(talker);
        scene.release(talker);
        scene.assert_heard(&last_words, &[LADDER, listener]);
        for who in [talker, listener] {
            scene.expect(who, Kind::Idle);
        }
    }
}

/// The server sends a client's media only upwards (6.5.4.13), and counts on getting it back for the
/// others (6.5.4.12 and its note).
fn clients_behind_the_link_hear_each_other(service: Service) {
    let mut scene = linked(service, json!({}));
    scene.add_client(CHIEF, Leg::QUEUEING);
    scene.take_floor(DISPATCH);
    scene.assert_carried(DISPATCH, &[ENGINE, LADDER, CHIEF]);
}

/// This one does not, so its other client hears nothing.
fn a_server_that_copies_locally_is_sent_nothing_back(service: Service) {
    let mut link = standard_link("downstream");
    link["dialect"]["copies_locally"] = true.into();
    let mut scene = linked_with(service, json!({}), link);
    scene.add_client(CHIEF, Leg::QUEUEING);
    scene.take_floor(DISPATCH);
    scene.assert_carried(DISPATCH, &[ENGINE, LADDER]);
}

fn signalling_asks_for_a_client_that_declares_an_emergency(service: Service) {
    let mut scene = linked(service, json!({ "type": "emergency" }));
    scene.send(ENGINE, Message::request(255));
    scene.expect(ENGINE, Kind::Granted);
    let reference = scene.server.temporary_identifier(DISPATCH);
    let references = json!([reference]);
    for (member, body, status, field) in [
        (LINK, json!({ "references": [] }), 422, "references"),
        (LINK, json!({ "upgrade": true }), 422, "upgrade"),
        (LADDER, json!({ "references": references }), 409, "references"),
    ] {
        let path = format!("{}/transmission", member.path());
        let reply = scene.node.request("PUT", &path, &body.to_string());
        assert_eq!((reply.status, &reply.json["field"]), (status, &json!(field)), "{body}");
    }

    scene.judge.expect_request_by_signalling(reference);
    let body = json!({ "references": references, "upgrade": true });
    scene.node.ok("PUT", &format!("{}/transmission", LINK.path()), &body);
    assert_eq!(scene.expect(ENGINE, Kind::Revoke).number(field::CAUSE), Some(4));
    scene.release(ENGINE);
    assert!(scene.expect(DISPATCH, Kind::Granted).indicates(indicator::EMERGENCY));
    scene.assert_carried(DISPATCH, &[ENGINE, LADDER]);
}

fn a_client_may_ignore_the_ssrcs_of_its_grant(service: Service) {
    let mut scene = linked(service, json!({}));
    scene.ignore_granted_ssrcs(DISPATCH);
    scene.take_floor(DISPATCH);
    scene.assert_carried(DISPATCH, &[ENGINE, LADDER]);
}

/// The link negotiated queueing, and this client's Track Info says that it did not.
fn a_client_that_cannot_queue_is_denied(service: Service) {
    let mut scene = linked(service, json!({}));
    scene.add_client(CHIEF, Leg::NO_QUEUEING);
    scene.take_floor(ENGINE);
    scene.send(CHIEF, Message::request(5));
    assert_eq!(scene.expect(CHIEF, Kind::Deny).number(field::CAUSE), Some(1));
}

fn a_waiter_keeps_its_place_with_no_heartbeat(service: Service) {
    let mut scene = linked(service, json!({}));
    scene.take_floor(ENGINE);
    assert_eq!([DISPATCH, LADDER].map(|who| scene.queue(who, 5)), [1, 2]);
    scene.pass(4 * LINK_SILENCE);
    scene.send(DISPATCH, Message::new(Kind::PositionRequest));
    assert_eq!(scene.expect(DISPATCH, Kind::PositionInfo).fields[&field::QUEUE_INFO], [1, 5]);
    scene.release(ENGINE);
    scene.expect(DISPATCH, Kind::Granted);
    scene.assert_carried(DISPATCH, &[ENGINE, LADDER]);
    scene.release(DISPATCH);
    scene.expect(LADDER, Kind::Granted);
    scene.expect_talker(DISPATCH, LADDER);
}

fn a_waiter_leaves_the_queue(service: Service) {
    let mut scene = linked(service, json!({}));
    scene.add_client(CHIEF, Leg::QUEUEING);
    scene.take_floor(ENGINE);
    assert_eq!([DISPATCH, CHIEF].map(|who| scene.queue(who, 5)), [1, 2]);
    scene.release(DISPATCH);
    if service == Service::Mcptt {
        // TS 24.380 6.3.5.4.5. Nothing else would stop its T100.
        scene.expect_talker(DISPATCH, ENGINE);
    }
    scene.release(ENGINE);
    scene.expect(CHIEF, Kind::Granted);
}

fn each_side_pre_empts_the_other(service: Service) {
    let mut scene = linked(service, json!({}));
    for (weak, strong) in [(DISPATCH, ENGINE), (ENGINE, DISPATCH)] {
        scene.take_floor(weak);
        assert_eq!(scene.queue(strong, 200), 1);
        assert_eq!(scene.expect(weak, Kind::Revoke).number(field::CAUSE), Some(4));
        scene.assert_carried(weak, &[LADDER, strong]);
        scene.release(weak);
        scene.expect(strong, Kind::Granted);
        scene.expect(weak, service.announcement());
        scene.assert_carried(strong, &[LADDER, weak]);
        scene.release(strong);
        scene.expect(weak, Kind::Idle);
    }
}

fn the_emergency_calls_indicator_gives_a_request_no_rank(service: Service) {
    let mut scene = linked(service, json!({ "type": "emergency" }));
    scene.send(ENGINE, Message::request(255));
    assert!(scene.expect_talker(DISPATCH, ENGINE).indicates(indicator::EMERGENCY));
    scene.send(DISPATCH, Message::request(0).with_number(field::INDICATOR, indicator::EMERGENCY));
    assert_eq!(scene.expect(DISPATCH, Kind::PositionInfo).fields[&field::QUEUE_INFO], [1, 0]);
    assert_eq!(scene.queue(LADDER, 1), 1);
    scene.assert_not_told(ENGINE, Kind::Revoke);
    for who in [LADDER, ENGINE] {
        scene.release(who);
    }
    assert!(scene.expect(DISPATCH, Kind::Granted).indicates(indicator::EMERGENCY));
}

fn signalling_revokes_a_client_on_its_track(service: Service) {
    let mut scene = linked(service, json!({}));
    scene.take_floor(DISPATCH);
    scene.order_end_of("transmission");
    scene.expect(DISPATCH, service.either(Kind::EndRequest, Kind::Revoke));
    scene.send(DISPATCH, Message::new(service.either(Kind::EndResponse, Kind::Release)));
    scene.expect(DISPATCH, Kind::Idle);
}

fn acks_go_on_the_track_of_what_they_answer(service: Service) {
    let mut scene = linked(service, json!({ "request_acks": true }));
    assert!(scene.take_floor(DISPATCH).wants_ack);
    scene.queue(ENGINE, 0);
    let release = Message::new(service.release()).wanting_ack(true);
    scene.send(DISPATCH, release.clone());
    assert_eq!(scene.expect(DISPATCH, Kind::Ack), release.ack(service, source::CONTROLLING));
    scene.expect_talker(DISPATCH, ENGINE);
}

fn several_talk_at_once(service: Service) {
    let mut scene = linked(service, json!({ "max_transmitters": 2 }));
    scene.take_floor(DISPATCH);
    scene.take_floor(ENGINE);
    let announcement = scene.expect_talker(DISPATCH, ENGINE);
    assert_eq!(announcement.indicates(indicator::MULTI_TALKER), service == Service::Mcptt);
    scene.assert_carried(DISPATCH, &[ENGINE, LADDER]);
    scene.assert_carried(ENGINE, &[LADDER, DISPATCH]);
    scene.release(ENGINE);
    scene.expect(DISPATCH, Kind::Ended);
    scene.assert_carried(DISPATCH, &[ENGINE, LADDER]);

    scene.take_floor(LADDER);
    scene.release(DISPATCH);
    scene.expect(LADDER, Kind::Ended);
    scene.assert_carried(LADDER, &[ENGINE, DISPATCH]);
    scene.release(LADDER);
    scene.expect(DISPATCH, Kind::Idle);
}

#[test]
fn either_side_overrides_under_dual_floor() {
    for (first, overrider) in [(ENGINE, DISPATCH), (DISPATCH, ENGINE)] {
        let mut scene = linked(Service::Mcptt, json!({ "override_priority": 200 }));
        scene.take_floor(first);
        scene.send(overrider, Message::request(200));
        assert!(scene.expect(overrider, Kind::Granted).indicates(indicator::DUAL_FLOOR));
        assert!(scene.expect(first, Kind::Taken).indicates(indicator::DUAL_FLOOR));
        scene.assert_carried(first, &[LADDER, overrider]);
        scene.assert_carried(overrider, &[LADDER, first]);
        scene.release(overrider);
        // The server remembers a Granted with bit G until such an Idle comes for all.
        assert!(scene.expect(DISPATCH, Kind::Idle).indicates(indicator::DUAL_FLOOR));
        scene.assert_carried(first, &[LADDER, overrider]);
    }
}

/// T1 ends a burst with no Revoke, so only the Idle takes the client's permission.
#[test]
fn a_silent_client_loses_the_floor_by_an_idle_for_all() {
    let mut scene = linked(Service::Mcptt, json!({ "timers": { "silence": "100ms" } }));
    scene.send(DISPATCH, Message::request(0));
    scene.judge.expect_server_event();
    scene.expect(DISPATCH, Kind::Granted);
    scene.expect(DISPATCH, Kind::Idle);
}
