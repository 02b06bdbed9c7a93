//! 'O: has permission' and 'O: pending granted' (7.2.3.5, 7.2.3.7).

use State::*;

use super::*;

/// The rest of a count of C205, from just after the first Floor Granted.
#[track_caller]
fn repeats<'a>(scene: &'a mut Scene, grant: &str) -> &'a mut Scene {
    for _ in 0..3 {
        scene.after(80).expect([grant]);
    }
    scene.after(80)
}

#[test]
fn a_burst_is_timed_from_its_first_packet() {
    let mut scene = Scene::at(Permitted);
    scene.after(3000).talks(27).expect(["! StopSoon(3s)"]);
    scene.talks(3).expect(["! Ended(TooLong)", "Release u5", "! Idle"]).is(Silence);
}

#[test]
fn a_holder_that_sends_nothing_passes_the_floor_on_before_t203() {
    Scene::at(Permitted).after(3500).expect(["! Ended(Silence)", "Release u5", "! Idle"]);
    let mut scene = Scene::with_queue(&[1]);
    scene.talks(5).after(2500);
    scene.expect(["! Ended(Silence)", "! Talker 1", "Granted u1 ssrc=1 priority=0"]);
}

#[test]
fn a_holder_that_has_not_spoken_gives_way_when_its_granter_moves_on() {
    let holding = || {
        let mut scene = Scene::at(PendingRequest);
        scene.hear(1, granted(ME, &[2])).skip().ignores(1, granted(ME, &[2]));
        scene
    };
    holding().hear(1, granted(2, &[])).expect(["! Ended(Silence)", "! Talker 2"]).plays(2);
    holding().ignores(3, granted(2, &[])).talks(1).ignores(1, granted(2, &[]));
}

#[test]
fn a_grantee_that_hands_on_unheard_completes_the_handover() {
    let mut scene = Scene::with_queue(&[1, 2]);
    scene.act(Action::Release).skip().hear(1, granted(2, &[])).expect(["! Talker 2"]);
    scene.is(NoPermission).after(3000).expect([]).plays(2);
}

#[test]
fn letting_go_with_nobody_waiting_releases_the_floor() {
    let mut scene = Scene::at(Permitted);
    scene.act(Action::Release).expect(["! Ended(Released)", "Release u5", "! Idle"]).is(Silence);
}

#[test]
fn requests_queue_by_priority_and_keep_their_place() {
    let mut scene = Scene::at(StartStop);
    scene.act(Action::Originate { priority: 9 }).skip();
    scene.hear(1, request(1, 0)).expect(["QueuePositionInfo u5 ssrc=1 u1@1/0"]);
    scene.hear(2, request(2, 9)).expect(["QueuePositionInfo u5 ssrc=2 u2@1/9"]);
    scene.hear(3, request(3, 0)).expect(["QueuePositionInfo u5 ssrc=3 u3@3/0"]);
    scene.hear(1, request(1, 0)).expect(["QueuePositionInfo u5 ssrc=1 u1@2/0"]);
    scene.hear(1, message(Kind::Release, 1)).hear(3, message(Kind::QueuePositionRequest, 3));
    scene.expect(["QueuePositionInfo u5 ssrc=3 u3@2/0"]).act(Action::Release);
    scene.expect(["! Ended(Released)", "! Talker 2", "Granted u2 ssrc=2 priority=9 u3@1/0"]);
    scene.is(PendingGranted).refuses(PRESS, Refusal::HandingOver);
}

#[test]
fn a_higher_priority_or_a_graver_call_preempts() {
    let mut scene = Scene::with_queue(&[1, 2]);
    scene.hear(2, request(2, 1)).is(PendingGranted);
    scene.expect(["! Ended(Preempted)", "! Talker 2", "Granted u2 ssrc=2 priority=1 u1@1/0"]);

    let mut scene = Scene::new(|it| it.call_type = CallType::ImminentPeril);
    scene.act(Action::Originate { priority: 9 }).hear(1, request(1, 255)).is(Permitted);
    let mut emergency = request(2, 0);
    emergency.fields.indicator = indicator(CallType::Emergency);
    scene.hear(2, emergency).is(PendingGranted);
}

#[test]
fn a_request_that_cannot_wait_is_denied() {
    let mut unqueued = request(1, 0);
    unqueued.fields.indicator = None;
    Scene::at(Permitted).hear(1, unqueued).expect(["Deny u1 cause=1"]);
    let mut scene = Scene::tuned(Permitted, |it| it.queue_capacity = 0);
    scene.hear(1, request(1, 0)).expect(["Deny u1 cause=1"]);
    let mut scene = Scene::tuned(Permitted, |it| it.queue_capacity = 1);
    scene.hear(1, request(1, 0)).skip().hear(2, request(2, 0)).expect(["Deny u2 cause=7"]);
    scene.hear(1, request(1, 0)).expect(["QueuePositionInfo u5 ssrc=1 u1@1/0"]);
    scene.ignores(3, Message::new(Kind::Request, Fields::default()));
}

#[test]
fn the_grantees_media_completes_the_handover() {
    let mut scene = Scene::with_queue(&[1, 2]);
    scene.act(Action::Release).skip().mutes(2, 1).plays(1).is(NoPermission);
    scene.after(4000).expect(["! Idle"]).act(PRESS).hear(1, granted(ME, &[])).skip();
    scene.act(Action::Release).expect(["! Ended(Released)", "Release u5", "! Idle"]);
}

#[test]
fn a_grant_that_brings_no_media_passes_down_the_queue() {
    let mut scene = Scene::with_queue(&[1, 2]);
    repeats(scene.act(Action::Release).skip(), "Granted u1 ssrc=1 priority=0 u2@1/0");
    let second = "Granted u2 ssrc=2 priority=0";
    scene.after(3000).expect(["! Talker 2", second]).is(PendingGranted);
    repeats(&mut scene, second).expect(["! Idle"]).is(Silence);
}

#[test]
fn during_a_handover_requests_are_denied_and_releases_heeded() {
    let mut scene = Scene::with_queue(&[1, 2]);
    repeats(scene.act(Action::Release).skip(), "Granted u1 ssrc=1 priority=0 u2@1/0");
    scene.ignores(1, request(1, 0)).hear(3, request(3, 9)).expect(["Deny u3 cause=1"]);
    scene.hear(2, message(Kind::Release, 2));
    scene.after(3000).expect(["Release u5", "! Idle"]).is(Silence);
}

#[test]
fn a_grantee_that_lets_go_unheard_is_granted_no_more() {
    let mut scene = Scene::with_queue(&[1, 2]);
    scene.act(Action::Release).skip().hear(1, message(Kind::Release, 1));
    scene.expect(["! Talker 2", "Granted u2 ssrc=2 priority=0"]);
    scene.hear(2, message(Kind::Release, 2)).expect(["Release u5", "! Idle"]).is(Silence);
}
