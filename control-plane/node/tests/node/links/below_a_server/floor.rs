//! The server decides who transmits.

use super::*;

in_both_services!(
    a_grant_is_relayed_and_announced_and_needs_no_heartbeat,
    a_talker_with_privacy_is_announced_without_its_name,
    a_denial_is_relayed,
    the_queue_is_the_servers,
    a_waiter_leaves_the_queue,
    each_side_pre_empts_the_other,
    only_the_handset_repeats_a_lost_request,
    an_idle_ends_the_permission,
    a_member_that_leaves_is_released_once,
    a_silent_talker_is_released_once,
    a_plain_endpoint_is_spoken_for,
);

fn a_grant_is_relayed_and_announced_and_needs_no_heartbeat(service: Service) {
    let mut scene = merged(service, json!({}));
    scene.send(ENGINE, Message::request(5));
    let granted = scene.expect_relayed(ENGINE, Kind::Granted);
    // 6.5.4.6, step 2.
    let announcement = scene.expect_talker(LADDER, ENGINE);
    for id in [field::AUDIO_SSRC, field::VIDEO_SSRC, field::INDICATOR] {
        assert_eq!(announcement.fields.get(&id), granted.fields.get(&id), "field {id}");
    }
    assert!(!announcement.wants_ack);
    scene.assert_carried(ENGINE, &[LADDER, DISPATCH]);
    scene.pass(3 * LINK_SILENCE);
    scene.assert_carried(ENGINE, &[LADDER, DISPATCH]);
    scene.release(ENGINE);
    if service == Service::McVideo {
        scene.expect(LADDER, Kind::Ended);
    }
    for who in [ENGINE, LADDER] {
        scene.expect_relayed(who, Kind::Idle);
    }
    // The server's silence was no fault.
    scene.take_floor(LADDER);
}

fn a_talker_with_privacy_is_announced_without_its_name(service: Service) {
    let mut scene = merged(service, json!({}));
    scene.join_with(MEDIC, Leg::QUEUEING, json!({ "privacy": true }));
    scene.take_floor(MEDIC);
    assert_eq!(scene.expect(LADDER, service.announcement()).text(field::TALKER), None);
}

fn a_denial_is_relayed(service: Service) {
    let mut scene = merged(service, json!({}));
    scene.join_with(MEDIC, Leg::NO_QUEUEING, json!({}));
    scene.take_floor(DISPATCH);
    scene.send(MEDIC, Message::request(5));
    scene.expect_relayed(MEDIC, Kind::Deny);
    scene.release(DISPATCH);
    scene.expect(MEDIC, Kind::Idle);
    scene.take_floor(MEDIC);
}

fn the_queue_is_the_servers(service: Service) {
    let mut scene = merged(service, json!({}));
    scene.take_floor(DISPATCH);
    for (who, priority) in [(ENGINE, 3), (LADDER, 9)] {
        scene.expect_relayed(who, service.announcement());
        scene.send(who, Message::request(priority));
        scene.expect_relayed(who, Kind::PositionInfo);
    }
    scene.pass(2 * LINK_SILENCE);
    scene.send(ENGINE, Message::new(Kind::PositionRequest));
    assert_eq!(scene.expect_relayed(ENGINE, Kind::PositionInfo).fields[&field::QUEUE_INFO], [2, 3]);

    scene.release(DISPATCH);
    scene.expect_relayed(LADDER, Kind::Granted);
    scene.expect_talker(ENGINE, LADDER);
    scene.assert_carried(LADDER, &[ENGINE, DISPATCH]);
    // No Idle comes between two talkers of the node.
    scene.release(LADDER);
    scene.expect_relayed(ENGINE, Kind::Granted);
    scene.expect_talker(LADDER, ENGINE);
    scene.assert_carried(ENGINE, &[LADDER, DISPATCH]);
    scene.assert_dropped(LADDER);
}

fn a_waiter_leaves_the_queue(service: Service) {
    let mut scene = merged(service, json!({}));
    scene.take_floor(DISPATCH);
    for who in [ENGINE, LADDER] {
        scene.expect_talker(who, DISPATCH);
        scene.queue(who, 0);
    }
    scene.send(ENGINE, Message::new(service.release()));
    // The server's answer is for that handset alone (6.5.4.9).
    scene.expect_relayed(ENGINE, service.announcement());
    scene.assert_not_told(LADDER, service.announcement());
    scene.assert_carried(DISPATCH, &[ENGINE, LADDER]);
    scene.release(DISPATCH);
    scene.expect(LADDER, Kind::Granted);
}

fn each_side_pre_empts_the_other(service: Service) {
    let mut scene = merged(service, json!({}));
    scene.take_floor(ENGINE);
    scene.expect_talker(LADDER, ENGINE);
    scene.send(DISPATCH, Message::request(200));
    scene.expect_relayed(ENGINE, Kind::Revoke);
    scene.release(ENGINE);
    for who in [ENGINE, LADDER] {
        scene.expect_relayed(who, service.announcement());
    }
    scene.assert_carried(DISPATCH, &[ENGINE, LADDER]);
    scene.release(DISPATCH);

    scene.take_floor(DISPATCH);
    assert_eq!(scene.queue(LADDER, 200), 1);
    assert_eq!(scene.expect(DISPATCH, Kind::Revoke).number(field::CAUSE), Some(4));
    scene.release(DISPATCH);
    scene.expect_relayed(LADDER, Kind::Granted);
    scene.assert_carried(LADDER, &[ENGINE, DISPATCH]);
}

fn only_the_handset_repeats_a_lost_request(service: Service) {
    let mut scene = merged(service, json!({}));
    for (message, answer) in
        [(Message::request(5), Kind::Granted), (Message::new(service.release()), Kind::Idle)]
    {
        scene.server.is_deaf = true;
        scene.send(ENGINE, message.clone());
        scene.settle();
        scene.pass(LINK_SILENCE);
        scene.server.is_deaf = false;
        scene.send(ENGINE, message);
        scene.expect(ENGINE, answer);
    }
}

/// 6.5.5.4.5, for an Idle to all and for one on the talker's track.
fn an_idle_ends_the_permission(service: Service) {
    for is_for_all in [true, false] {
        let mut scene = merged(service, json!({}));
        scene.take_floor(ENGINE);
        scene.assert_carried(ENGINE, &[LADDER, DISPATCH]);
        match is_for_all {
            true => scene.tell_all(idle(30_000)),
            false => scene.tell(ENGINE, idle(30_000)),
        }
        scene.expect_relayed(ENGINE, Kind::Idle);
        assert_eq!(transmission_of(&scene, ENGINE), "none");
        scene.assert_dropped(ENGINE);
    }
}

fn a_member_that_leaves_is_released_once(service: Service) {
    let mut scene = merged(service, json!({}));
    scene.take_floor(ENGINE);
    scene.queue(LADDER, 9);
    assert_eq!(scene.queue(DISPATCH, 0), 2);
    for who in [LADDER, ENGINE] {
        scene.judge.expect_on_behalf(who, service.release());
        scene.node.delete(&who.path());
        scene.settle();
    }
    scene.expect(DISPATCH, Kind::Granted);
}

fn a_silent_talker_is_released_once(service: Service) {
    let mut scene = merged(service, json!({ "timers": { "silence": "100ms" } }));
    scene.take_floor(DISPATCH);
    scene.queue(ENGINE, 0);
    scene.judge.expect_on_behalf(ENGINE, service.release());
    scene.release(DISPATCH);
    scene.expect(ENGINE, Kind::Granted);
    scene.expect(DISPATCH, Kind::Idle);
    assert_eq!(transmission_of(&scene, ENGINE), "none");
}

fn a_plain_endpoint_is_spoken_for(service: Service) {
    let mut scene = merged(service, json!({}));
    scene.join_with(MEDIC, Leg::PLAIN_RTP, json!({}));
    let transmission = format!("{}/transmission", MEDIC.path());
    for is_preempted in [false, true] {
        scene.judge.expect_on_behalf(MEDIC, Kind::Request);
        scene.node.ok("PUT", &transmission, &json!({ "priority": 5 }));
        scene.expect_talker(LADDER, MEDIC);
        scene.assert_carried(MEDIC, &[ENGINE, LADDER, DISPATCH]);
        scene.judge.expect_on_behalf(MEDIC, service.release());
        if is_preempted {
            scene.send(DISPATCH, Message::request(200));
            scene.expect(DISPATCH, Kind::Granted);
        } else {
            scene.node.delete(&transmission);
            scene.expect(LADDER, Kind::Idle);
        }
    }
}

/// TS 24.380 6.5.5.4.6.
#[test]
fn a_taken_ends_the_permission_in_mcptt() {
    let mut scene = merged(Service::Mcptt, json!({}));
    scene.take_floor(ENGINE);
    let taken = Message::new(Kind::Taken).with(field::TALKER, CHIEF.user());
    let taken = taken.with_ssrc(field::AUDIO_SSRC, 99).with_number(field::SEQUENCE, 30_000);
    scene.tell_all(taken.with_number(field::MAY_ASK, 1));
    scene.expect_talker(ENGINE, CHIEF);
    scene.assert_dropped(ENGINE);
}

#[test]
fn several_talk_at_once_in_mcptt() {
    let mut scene = merged(Service::Mcptt, json!({}));
    scene.server.max_talkers = 3;
    scene.take_floor(ENGINE);
    assert!(scene.expect_talker(LADDER, ENGINE).indicates(indicator::MULTI_TALKER));
    scene.take_floor(DISPATCH);
    for who in [ENGINE, LADDER] {
        assert_eq!(scene.expect_talker(who, DISPATCH).octet(field::TALKERS), Some(2));
    }
    scene.take_floor(LADDER);
    scene.expect_talker(ENGINE, LADDER);
    scene.assert_carried(ENGINE, &[LADDER, DISPATCH]);
    scene.assert_carried(LADDER, &[ENGINE, DISPATCH]);
    scene.assert_carried(DISPATCH, &[ENGINE, LADDER]);

    scene.release(DISPATCH);
    scene.expect(ENGINE, Kind::Ended);
    scene.release(LADDER);
    scene.expect(ENGINE, Kind::Ended);
    scene.assert_carried(ENGINE, &[LADDER, DISPATCH]);
    scene.assert_dropped(LADDER);
    scene.release(ENGINE);
    scene.expect_relayed(LADDER, Kind::Idle);
}

/// The first talker goes on through the Taken and the Idle that have bit G.
#[test]
fn either_side_overrides_under_dual_floor() {
    for (first, overrider) in [(ENGINE, DISPATCH), (DISPATCH, ENGINE), (ENGINE, MEDIC)] {
        let mut scene = merged(Service::Mcptt, json!({}));
        scene.join([MEDIC]);
        let all_but =
            |talker| [ENGINE, LADDER, MEDIC, DISPATCH].into_iter().filter(move |&it| it != talker);
        scene.server.dual_floor = true;
        scene.take_floor(first);
        scene.expect_talker(LADDER, first);
        scene.send(overrider, Message::request(200));
        assert!(scene.expect(overrider, Kind::Granted).indicates(indicator::DUAL_FLOOR));
        assert!(scene.expect_talker(LADDER, overrider).indicates(indicator::DUAL_FLOOR));
        for talker in [first, overrider] {
            scene.assert_carried(talker, &Vec::from_iter(all_but(talker)));
        }
        scene.release(overrider);
        scene.expect_relayed(LADDER, Kind::Idle);
        scene.assert_carried(first, &Vec::from_iter(all_but(first)));
        if overrider != DISPATCH {
            scene.assert_dropped(overrider);
        }
    }
}
