//! Messages cross the node as they are (6.5.4.2 to 6.5.4.11).

use super::*;

in_both_services!(
    a_request_keeps_its_fields_and_gains_only_track_info,
    a_revoke_keeps_its_cause_and_leaves_the_permission,
    a_position_that_nobody_asked_for_is_relayed,
    an_indicator_keeps_all_its_bits,
    the_node_numbers_each_idle_itself,
    acks_come_from_the_handset_or_for_all_from_the_node,
    a_release_that_wants_an_ack_gets_one,
    an_ack_that_nobody_awaits_stays_on_the_node,
    track_info_from_further_down_is_added_to_and_given_back,
);

fn a_request_keeps_its_fields_and_gains_only_track_info(service: Service) {
    let mut scene = merged(service, json!({}));
    scene.join_with(MEDIC, Leg::NO_QUEUEING, json!({ "participant_type": "first-responder" }));
    let full = Message::request(7)
        .with_number(field::INDICATOR, indicator::EMERGENCY | indicator::SYSTEM)
        .with(service.either(field::VIDEO_ALIAS, field::ALIAS), "sip:triage@fire.example");
    // A tracking area.
    let full =
        service.either(full.clone(), full.with(field::LOCATION, [2, 0x32, 0xf4, 0x51, 0, 9]));
    for (who, request) in [(MEDIC, full), (ENGINE, Message::new(Kind::Request))] {
        scene.send(who, request);
        scene.expect(who, Kind::Granted);
        let release = Message::new(service.release());
        scene.send(who, release.with_number(field::INDICATOR, indicator::NORMAL));
        scene.expect(who, Kind::Idle);
    }
}

/// 6.5.4.10 and 6.5.5.4.7.
fn a_revoke_keeps_its_cause_and_leaves_the_permission(service: Service) {
    let mut scene = merged(service, json!({}));
    for (cause, phrase) in [(1, ""), (5, ""), (255, "by the duty officer")] {
        scene.take_floor(ENGINE);
        // The second is the server's own repeat.
        for _ in 0..2 {
            scene.tell(ENGINE, Message::new(Kind::Revoke).with_cause(cause, phrase));
            scene.expect_relayed(ENGINE, Kind::Revoke);
        }
        scene.assert_carried(ENGINE, &[LADDER, DISPATCH]);
        scene.release(ENGINE);
        scene.expect(ENGINE, Kind::Idle);
    }
}

fn a_position_that_nobody_asked_for_is_relayed(service: Service) {
    let mut scene = merged(service, json!({}));
    scene.take_floor(DISPATCH);
    scene.queue(ENGINE, 5);
    for info in [[4, 5], [4, 5], [255, 2], [254, 0]] {
        scene.tell(ENGINE, Message::new(Kind::PositionInfo).with(field::QUEUE_INFO, info));
        scene.expect_relayed(ENGINE, Kind::PositionInfo);
    }
    scene.assert_not_told(LADDER, Kind::PositionInfo);
}

fn an_indicator_keeps_all_its_bits(service: Service) {
    let mut scene = merged(service, json!({}));
    // MCPTT also has bits for queueing and for a temporary group.
    let bits = indicator::EMERGENCY | indicator::SYSTEM | service.either(0, 0x0500);
    scene.server.indicator = bits;
    scene.send(ENGINE, Message::request(0));
    scene.expect_relayed(ENGINE, Kind::Granted);
    assert_eq!(scene.expect_talker(LADDER, ENGINE).number(field::INDICATOR), Some(bits));
    scene.send(LADDER, Message::request(0));
    scene.expect_relayed(LADDER, Kind::PositionInfo);
    scene.release(LADDER);
    scene.send(DISPATCH, Message::request(200));
    scene.expect_relayed(ENGINE, Kind::Revoke);
    scene.release(ENGINE);
    scene.expect_relayed(ENGINE, service.announcement());
    scene.release(DISPATCH);
    scene.expect_relayed(ENGINE, Kind::Idle);
}

/// 6.5.4.8.
fn the_node_numbers_each_idle_itself(service: Service) {
    let mut scene = merged(service, json!({}));
    scene.take_floor(ENGINE);
    scene.expect_talker(LADDER, ENGINE);
    scene.release(ENGINE);
    let next_number = |scene: &mut Scene<Controlling>, who| {
        scene.expect_relayed(who, Kind::Idle).number(field::SEQUENCE).unwrap()
    };
    let first = [ENGINE, LADDER].map(|who| next_number(&mut scene, who));
    scene.tell_all(idle(25_000));
    assert_eq!([ENGINE, LADDER].map(|who| next_number(&mut scene, who)), first.map(|it| it + 1));
    scene.tell(ENGINE, idle(26_000));
    assert_eq!(next_number(&mut scene, ENGINE), first[0] + 2);
    scene.assert_not_told(LADDER, Kind::Idle);
}

/// The judge wants each handset's Ack on its track (6.5.4.5), and one with Source 3 for each message
/// to all (6.5.4.8, 6.5.4.9).
fn acks_come_from_the_handset_or_for_all_from_the_node(service: Service) {
    let mut scene = merged(service, json!({}));
    scene.join_with(MEDIC, Leg::NO_QUEUEING, json!({}));
    scene.server.wants_acks = true;
    scene.take_floor(DISPATCH);
    assert!(!scene.expect_relayed(ENGINE, service.announcement()).wants_ack);
    for (who, answer) in [(MEDIC, Kind::Deny), (ENGINE, Kind::PositionInfo)] {
        scene.send(who, Message::request(0));
        assert!(scene.expect_relayed(who, answer).wants_ack);
    }
    scene.release(DISPATCH);
    assert!(scene.expect_relayed(ENGINE, Kind::Granted).wants_ack);
    scene.release(ENGINE);
    assert!(!scene.expect_relayed(ENGINE, Kind::Idle).wants_ack);
    scene.tell(ENGINE, idle(30_000).wanting_ack(true));
    assert!(scene.expect_relayed(ENGINE, Kind::Idle).wants_ack);
}

/// From the node or from the server, as 6.5.5.3.10 leaves open.
fn a_release_that_wants_an_ack_gets_one(service: Service) {
    let mut scene = merged(service, json!({}));
    scene.take_floor(ENGINE);
    let release = Message::new(service.release()).wanting_ack(true);
    scene.send(ENGINE, release.clone());
    let ack = scene.expect(ENGINE, Kind::Ack);
    let sources = [source::CONTROLLING, source::NON_CONTROLLING];
    assert!(sources.map(|source| release.ack(service, source)).contains(&ack), "{ack}");
    scene.expect(DISPATCH, Kind::Idle);
    scene.pass(LINK_SILENCE);
    scene.assert_not_told(ENGINE, Kind::Ack);
}

/// 6.5.5.5.2.
fn an_ack_that_nobody_awaits_stays_on_the_node(service: Service) {
    let mut scene = merged(service, json!({}));
    scene.server.wants_acks = true;
    let granted = scene.take_floor(ENGINE);
    for who in [ENGINE, LADDER] {
        scene.send_unjudged(who, &granted.ack(service, source::PARTICIPANT));
    }
    scene.release(ENGINE);
}

/// Medic is itself a non-controlling function, whether or not the node was told so.
fn track_info_from_further_down_is_added_to_and_given_back(service: Service) {
    for options in [standard_link("downstream"), json!({})] {
        let mut scene = merged(service, json!({}));
        scene.join_with(MEDIC, Leg::QUEUEING, options);
        let [first, second] = [11, 12].map(|it| Track::new(true, "dispatcher", &[it]));
        scene.send(MEDIC, Message::request(5).on(&first));
        assert_eq!(scene.expect_relayed(MEDIC, Kind::Granted).track().as_ref(), Some(&first));
        scene.assert_carried(MEDIC, &[ENGINE, LADDER, DISPATCH]);
        scene.ignore_media_to(MEDIC);
        scene.send(MEDIC, Message::request(5).on(&second));
        assert_eq!(scene.expect(MEDIC, Kind::PositionInfo).track().as_ref(), Some(&second));
        scene.send(MEDIC, Message::new(service.release()).on(&first));
        assert_eq!(scene.expect(MEDIC, Kind::Granted).track(), Some(second));
    }
}

/// 6.5.4.3 and 6.5.4.9 are written for these two, which clause 6.2 no longer sends.
#[test]
fn transmission_release_and_arbitration_taken_are_relayed() {
    let mut scene = merged(Service::McVideo, json!({}));
    scene.take_floor(ENGINE);
    assert_eq!(scene.expect(LADDER, Kind::Taken).text(field::TALKER), Some(ENGINE.user()));
    scene.send(ENGINE, Message::new(Kind::Release));
    scene.expect(ENGINE, Kind::Idle);
    let taken = Message::new(Kind::Taken).with(field::TALKER, CHIEF.user());
    scene.tell_all(taken.with_number(field::SEQUENCE, 30_000).wanting_ack(true));
    for who in [ENGINE, LADDER] {
        scene.expect_relayed(who, Kind::Taken);
    }
}

#[test]
fn the_servers_end_request_and_the_handsets_response_are_relayed() {
    let mut scene = merged(Service::McVideo, json!({}));
    let granted = scene.take_floor(ENGINE);
    scene.tell(ENGINE, granted.about_its_stream(Kind::EndRequest).with_cause(8, ""));
    scene.expect_relayed(ENGINE, Kind::EndRequest);
    scene.send(ENGINE, granted.about_its_stream(Kind::EndResponse));
    scene.expect_relayed(ENGINE, Kind::Idle);
    scene.assert_dropped(ENGINE);
}

/// TS 24.380 6.5.4.9 changes only the sequence number and the ack bit.
#[test]
fn a_list_of_talkers_is_relayed_as_it_is() {
    let mut scene = merged(Service::Mcptt, json!({}));
    scene.server.max_talkers = 2;
    scene.take_floor(ENGINE);
    scene.take_floor(DISPATCH);
    scene.expect_relayed(ENGINE, Kind::Taken);
}
