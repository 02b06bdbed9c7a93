//! Merge (6.5.2.3) and split (6.5.4.16).

use super::*;

in_both_services!(
    a_merge_hands_over_the_talker_and_then_the_queue_in_its_order,
    a_split_keeps_the_talker_and_serves_the_passive_queue,
    a_split_under_the_servers_talker_frees_the_floor,
    nothing_goes_up_at_a_split,
    a_merge_without_the_setting_names_it,
);

fn a_merge_hands_over_the_talker_and_then_the_queue_in_its_order(service: Service) {
    // Both ends take reception in an emergency as automatic, so only the floor is handed over.
    let mut scene = invited(service, json!({ "type": "emergency" }));
    scene.server.indicator = indicator::EMERGENCY;
    let tanker = Who("tanker");
    scene.join([ENGINE, LADDER, MEDIC, tanker]);
    scene.take_floor(ENGINE);
    scene.queue(LADDER, 3);
    scene.queue(tanker, 3);
    scene.send(MEDIC, Message::request(9).with_number(field::INDICATOR, indicator::EMERGENCY));
    scene.expect(MEDIC, Kind::PositionInfo);
    scene.assert_carried(ENGINE, &[LADDER, MEDIC, tanker]);

    // The standard leaves the talker's request to SIP, of which the node has none.
    scene.judge.expect_on_behalf(ENGINE, Kind::Request);
    scene.merge(&[MEDIC, LADDER, tanker]);
    scene.settle();
    // This answer follows the server's Granted for the talker.
    scene.expect(tanker, Kind::PositionInfo);
    scene.assert_carried(ENGINE, &[LADDER, MEDIC, tanker, DISPATCH]);
    for (talker, next) in [(ENGINE, MEDIC), (MEDIC, LADDER), (LADDER, tanker)] {
        scene.release(talker);
        scene.expect_relayed(next, Kind::Granted);
    }
}

fn a_split_keeps_the_talker_and_serves_the_passive_queue(service: Service) {
    let mut scene = merged(service, json!({}));
    scene.join([MEDIC]);
    scene.take_floor(ENGINE);
    scene.queue(MEDIC, 9);
    scene.queue(LADDER, 3);
    scene.release(MEDIC);
    scene.assert_carried(ENGINE, &[LADDER, MEDIC, DISPATCH]);
    scene.hang_up();
    scene.split();
    scene.assert_carried(ENGINE, &[LADDER, MEDIC]);
    scene.assert_not_told(ENGINE, Kind::Granted);
    scene.release(ENGINE);
    scene.expect(LADDER, Kind::Granted);
    scene.assert_carried(LADDER, &[ENGINE, MEDIC]);
}

fn a_split_under_the_servers_talker_frees_the_floor(service: Service) {
    let mut scene = merged(service, json!({}));
    scene.take_floor(DISPATCH);
    scene.expect_talker(LADDER, DISPATCH);
    scene.queue(ENGINE, 0);
    scene.hang_up();
    scene.split();
    scene.expect(ENGINE, Kind::Granted);
    scene.expect_talker(LADDER, ENGINE);
    scene.assert_dropped(DISPATCH);
    scene.assert_carried(ENGINE, &[LADDER]);
}

/// 6.5.4.16 and 6.3.2.3 send the controlling function nothing.
fn nothing_goes_up_at_a_split(service: Service) {
    let mut scene = merged(service, json!({ "reception": service.either("manual", "automatic") }));
    scene.take_floor(ENGINE);
    scene.queue(LADDER, 0);
    scene.split();
}

fn a_merge_without_the_setting_names_it(service: Service) {
    let settings = json!({ "timers": { "link_repeat": "100ms", "link_silence": "1200ms" } });
    let mut scene = Scene::<Controlling>::new(service, settings);
    scene.accept_invitation(json!({ "link": "upstream" }));
    let mut events = scene.node.events(None);
    let reply = scene.node.request("POST", &format!("{CALL}/merge"), "");
    assert!(reply.status == 202 && reply.text.contains("standard_link"), "{reply:?}");
    // The probe is no message of the standard's.
    scene.expect_faults();
    assert!(events.any(|(_, event)| event.to_string().contains("standard_link")));
}
