//! A declared emergency or imminent peril, in each state.

use State::*;

use super::*;

const DECLARE: Action = Action::Declare { call_type: CallType::Emergency, priority: 3 };
const NORMAL: Action = Action::SetCallType(CallType::Normal);
const URGENT: &str = "Request u5 priority=255";

/// It has let go, and granted the floor to the first of these users.
fn handing_over(users: &[u32]) -> Scene {
    let mut scene = Scene::with_queue(users);
    scene.act(Action::Release).skip();
    scene
}

fn runs_out_of_grants(scene: &mut Scene) -> &mut Scene {
    for _ in 0..3 {
        scene.after(80).skip();
    }
    scene.after(80)
}

#[test]
fn it_is_asked_for_at_once_wherever_that_can_be() {
    for state in [StartStop, Silence, NoPermission, PendingRequest, Queued] {
        let mut scene = Scene::at(state);
        scene.act(DECLARE).expect([URGENT]).is(PendingRequest);
        assert_eq!(scene.sent.indicator, indicator(CallType::Emergency));
    }
    Scene::at(Queued).hear(1, granted(ME, &[])).skip().act(DECLARE).expect(["! Granted"]);
    let mut scene = Scene::at(Silence);
    scene.act(Action::Declare { call_type: CallType::ImminentPeril, priority: 0 });
    scene.expect(["Request u5 priority=254"]);
    assert_eq!(scene.sent.indicator, indicator(CallType::ImminentPeril));
    Scene::new(|it| it.call_type = CallType::Broadcast).refuses(DECLARE, Refusal::Broadcast);
}

#[test]
fn during_its_own_handover_it_is_asked_for_when_that_ends() {
    handing_over(&[1]).act(DECLARE).expect([]).plays(1).expect([URGENT]).is(PendingRequest);
    runs_out_of_grants(handing_over(&[1]).act(DECLARE)).expect(["! Idle", URGENT]);
    let mut scene = handing_over(&[1]);
    scene.act(DECLARE).act(Action::Release).expect(["! Ended(Released)"]).plays(1).expect([]);
}

#[test]
fn it_goes_ahead_of_its_own_queue_when_the_grantee_stays_silent() {
    let mut scene = handing_over(&[1, 2]);
    runs_out_of_grants(scene.act(DECLARE)).after(3000);
    scene.expect(["Granted u5 ssrc=5 priority=255 u2@1/0", "! Granted"]).is(Permitted);
}

#[test]
fn it_outlasts_the_denials_of_anothers_handover_but_not_those_of_a_talker() {
    let mut scene = Scene::at(NoPermission);
    scene.act(DECLARE).skip();
    for _ in 0..10 {
        scene.hear(1, deny(ME, 1)).after(40).expect([URGENT]);
    }
    scene.hear(1, granted(2, &[])).hear(2, granted(ME, &[])).expect(["! Talker 2", "! Granted"]);

    let mut scene = Scene::at(NoPermission);
    scene.act(DECLARE).skip().hear(1, deny(ME, 7)).plays(1).hear(1, deny(ME, 7));
    scene.expect(["! Denied 7"]).is(NoPermission);
}

#[test]
fn queued_behind_its_equal_it_tells_each_new_talker_how_urgent_it_is() {
    let mut scene = Scene::at(NoPermission);
    scene.act(DECLARE).hear(1, position(1, ME, 2, 255)).skip().plays(1).expect([]);
    scene.hear(1, granted(2, &[ME])).expect(["! Talker 2"]).plays(2).expect([URGENT]);
    scene.hear(2, position(2, ME, 1, 255)).skip().plays(2).expect([]);
    scene.act(NORMAL).expect(["Request u5 priority=3"]);
}

#[test]
fn a_talker_that_declares_holds_an_equal_off_until_it_is_normal_again() {
    let mut emergency = request(1, 255);
    emergency.fields.indicator = indicator(CallType::Emergency);
    let mut scene = Scene::at(Permitted);
    scene.act(DECLARE).hear(1, emergency).expect(["QueuePositionInfo u5 ssrc=1 u1@1/255"]);
    scene.act(NORMAL).expect([
        "! Ended(Preempted)",
        "! Talker 1",
        "Granted u1 ssrc=1 priority=255",
    ]);
}
