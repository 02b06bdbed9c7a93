//! Media crosses the link once each way, whatever the server sends back (6.5.4.12, 6.5.4.13).

use super::*;

in_both_services!(
    a_server_that_sends_nothing_back_costs_the_node_nothing,
    a_members_media_comes_back_down_beside_the_servers_own,
    a_members_media_comes_back_down_after_the_next_grant,
    the_servers_talker_may_ignore_the_ssrcs_of_its_grant,
    media_that_follows_its_announcement_at_once_is_whole,
    media_that_a_release_follows_at_once_is_whole,
    stray_media_is_dealt_with_on_the_node,
);

fn a_server_that_sends_nothing_back_costs_the_node_nothing(service: Service) {
    let mut scene = merged(service, json!({}));
    scene.server.echoes = false;
    scene.take_floor(ENGINE);
    scene.assert_carried(ENGINE, &[LADDER, DISPATCH]);
}

/// Engine has the SSRCs of its grant, and then others, which only its packets tell.
fn for_each_kind_of_talker(service: Service, play: impl Fn(&mut Scene<Controlling>)) {
    for ignores_its_grant in [false, true] {
        let mut scene = merged(service, json!({}));
        if ignores_its_grant {
            scene.ignore_granted_ssrcs(ENGINE);
        }
        play(&mut scene);
    }
}

fn a_members_media_comes_back_down_beside_the_servers_own(service: Service) {
    for_each_kind_of_talker(service, |scene| {
        scene.server.max_talkers = 2;
        scene.take_floor(DISPATCH);
        scene.take_floor(ENGINE);
        // At first the echo is all that the node has seen from above.
        for _ in 0..3 {
            scene.assert_carried(ENGINE, &[LADDER, DISPATCH]);
            scene.assert_carried(DISPATCH, &[ENGINE, LADDER]);
        }
    });
}

fn a_members_media_comes_back_down_after_the_next_grant(service: Service) {
    for_each_kind_of_talker(service, |scene| {
        scene.server.echoes = false;
        scene.take_floor(ENGINE);
        scene.queue(DISPATCH, 0);
        let last_words = scene.speak(ENGINE);
        scene.assert_heard(&last_words, &[LADDER, DISPATCH]);
        scene.release(ENGINE);
        scene.expect_talker(ENGINE, DISPATCH);
        scene.send_down(&last_words);
        scene.assert_carried(DISPATCH, &[ENGINE, LADDER]);
    });
}

fn the_servers_talker_may_ignore_the_ssrcs_of_its_grant(service: Service) {
    let mut scene = merged(service, json!({}));
    scene.ignore_granted_ssrcs(DISPATCH);
    scene.take_floor(DISPATCH);
    scene.expect_talker(ENGINE, DISPATCH);
    scene.assert_carried(DISPATCH, &[ENGINE, LADDER]);
}

/// A standard server does not wait for the node's routes.
fn media_that_follows_its_announcement_at_once_is_whole(service: Service) {
    let mut scene = merged(service, json!({}));
    for _ in 0..10 {
        scene.send(DISPATCH, Message::request(0));
        scene.assert_carried(DISPATCH, &[ENGINE, LADDER]);
        scene.release(DISPATCH);
    }
}

fn media_that_a_release_follows_at_once_is_whole(service: Service) {
    let mut scene = merged(service, json!({}));
    for (talker, listener) in [(DISPATCH, ENGINE), (ENGINE, DISPATCH)].repeat(5) {
        scene.take_floor(talker);
        scene.expect_talker(LADDER, talker);
        let burst = scene.speak(talker);
        scene.release(talker);
        scene.assert_heard(&burst, &[LADDER, listener]);
        scene.expect(LADDER, Kind::Idle);
    }
}

/// 6.5.5.3.9 and 6.5.5.3.10: the server hears neither the media nor the release.
fn stray_media_is_dealt_with_on_the_node(service: Service) {
    let mut scene = merged(service, json!({}));
    scene.take_floor(DISPATCH);
    scene.expect_talker(ENGINE, DISPATCH);
    scene.assert_dropped(ENGINE);
    assert_eq!(scene.expect(ENGINE, Kind::Revoke).number(field::CAUSE), Some(3));
    let release = Message::new(service.release()).wanting_ack(true);
    scene.send_unjudged(ENGINE, &release);
    assert_eq!(scene.expect(ENGINE, Kind::Ack), release.ack(service, source::NON_CONTROLLING));
    assert_eq!(scene.queue(ENGINE, 0), 1);
}

/// 6.5.4.12 asks for no Taken, which is sent once and may be lost.
#[test]
fn speech_whose_taken_was_lost_is_heard() {
    let mut scene = merged(Service::Mcptt, json!({}));
    scene.assert_carried(DISPATCH, &[ENGINE, LADDER]);
}
