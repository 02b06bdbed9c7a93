//! 'O: pending request' and 'O: queued' (7.2.3.6, 7.2.3.8).

use State::*;

use super::*;

const POSITION_REQUEST: &str = "QueuePositionRequest u5";

/// A whole count of C201, from just after a request.
#[track_caller]
fn goes_unanswered(scene: &mut Scene) {
    scene.after(40).expect([REQUEST]).after(40).expect([REQUEST]);
    scene.after(40).expect(["Taken u5 ssrc=5", "! Granted"]).is(Permitted);
}

#[test]
fn three_unanswered_requests_take_the_floor() {
    let mut scene = Scene::at(PendingRequest);
    goes_unanswered(scene.refuses(PRESS, Refusal::AlreadyRequested));
    scene.talks(10).expect([]);
}

#[test]
fn a_grant_brings_the_floor_and_the_queue() {
    let mut scene = Scene::at(PendingRequest);
    scene.hear(1, granted(ME, &[2, 3])).expect(["! Granted"]).is(Permitted);
    scene.talks(10).act(Action::Release);
    scene.expect(["! Ended(Released)", "! Talker 2", "Granted u2 ssrc=2 priority=0 u3@1/0"]);
}

#[test]
fn no_request_exceeds_the_groups_priority_limit() {
    const CAPPED: &str = "Request u5 priority=7";
    let mut scene = Scene::tuned(NoPermission, |it| it.max_priority = 7);
    scene.act(Action::Request { priority: 200 }).expect([CAPPED]).hear(1, position(1, ME, 1, 7));
    scene.skip().hear(1, deny(ME, 8)).expect(["! QueueLost", CAPPED]);
    scene.act(Action::Declare { call_type: CallType::Emergency, priority: 0 }).expect([CAPPED]);
}

#[test]
fn a_denial_ends_the_request() {
    let mut scene = Scene::at(PendingRequest);
    scene.ignores(1, deny(2, 1)).after(30).hear(1, deny(ME, 1)).expect(["! Denied 1"]);
    scene.is(NoPermission).after(4000).expect(["! Idle"]);
}

#[test]
fn a_position_ends_the_repeats() {
    let mut scene = Scene::at(PendingRequest);
    scene.ignores(1, position(1, 2, 1, 0)).hear(1, position(1, ME, 2, 0));
    scene.expect(["! Queued 2"]).is(Queued).after(1000).expect([]);
}

#[test]
fn a_strangers_answer_counts_only_with_the_conflict_procedure() {
    for answer in [granted(ME, &[]), deny(ME, 1), position(2, ME, 1, 0)] {
        Scene::tuned(PendingRequest, |it| it.conflict = None).ignores(2, answer.clone());
        assert_ne!(Scene::at(PendingRequest).hear(2, answer).machine.state(), PendingRequest);
    }
}

#[test]
fn whoever_is_ahead_restarts_the_count() {
    let taken = message(Kind::Taken, 2);
    for (sender, ahead) in
        [(1, granted(2, &[])), (2, taken), (2, request(2, 1)), (6, request(6, 0))]
    {
        let mut scene = Scene::at(PendingRequest);
        goes_unanswered(scene.after(40).skip().after(30).hear(sender, ahead).skip());
    }
    let mut scene = Scene::at(PendingRequest);
    goes_unanswered(scene.ignores(4, request(4, 0)).ignores(3, granted(2, &[])));
}

#[test]
fn the_talkers_media_resets_the_count_but_delays_no_request() {
    let mut scene = Scene::at(PendingRequest);
    for _ in 0..10 {
        scene.after(20).plays(1).after(20).expect([REQUEST]);
    }
    scene.mutes(2, 1).after(40).expect([REQUEST]).after(40).is(Permitted);
}

#[test]
fn letting_go_withdraws_the_request() {
    let mut scene = Scene::at(PendingRequest);
    scene.act(Action::Release).expect(["Release u5", "! Ended(Released)", "! Idle"]).is(Silence);
    let mut scene = Scene::at(Queued);
    scene.act(Action::Release).expect(["Release u5", "! Ended(Released)"]).is(NoPermission);
}

#[test]
fn a_queued_grant_waits_for_the_user() {
    let mut scene = Scene::at(Queued);
    scene.refuses(PRESS, Refusal::AlreadyRequested).ignores(2, granted(ME, &[]));
    scene.after(3900).hear(1, granted(ME, &[3])).expect(["! GrantOffered"]).is(Queued);
    scene.after(2999).act(PRESS).expect(["! Granted"]).is(Permitted).act(Action::Release);
    scene.expect(["! Ended(Released)", "! Talker 3", "Granted u3 ssrc=3 priority=0"]);
}

#[test]
fn a_grant_lapses_after_t233_however_often_it_came() {
    let mut scene = Scene::at(Queued);
    scene.hear(1, granted(ME, &[])).skip().after(80).hear(1, granted(ME, &[]));
    scene.after(2920).expect(["! RequestCancelled", "! Idle"]).is(Silence);
}

#[test]
fn a_queued_user_follows_the_floor_and_asks_again_after_t203() {
    let mut scene = Scene::at(Queued);
    scene.after(3000).plays(1).after(3000).hear(1, granted(2, &[ME])).expect(["! Talker 2"]);
    goes_unanswered(scene.is(Queued).after(4000).expect(["! QueueLost", REQUEST]));
}

#[test]
fn a_denial_ends_the_wait() {
    let mut scene = Scene::at(Queued);
    scene.ignores(2, deny(ME, 1)).hear(1, granted(ME, &[])).skip().hear(1, deny(ME, 1));
    scene.expect(["! Denied 1"]).is(NoPermission).after(4000).expect(["! Idle"]);
}

#[test]
fn the_position_is_asked_for_until_it_is_told() {
    Scene::at(Silence).refuses(Action::AskPosition, Refusal::NotQueued);
    let mut scene = Scene::at(Queued);
    scene.act(Action::AskPosition).expect([POSITION_REQUEST]).after(80).expect([POSITION_REQUEST]);
    scene.hear(1, position(1, ME, 3, 0)).expect(["! Queued 3"]).after(1000).expect([]);
    scene.hear(1, position(1, ME, QueueInfo::NOT_QUEUED, 0)).expect(["! QueueLost", REQUEST]);
}

#[test]
fn with_no_position_after_c204_the_wait_is_over() {
    let mut scene = Scene::at(Queued);
    scene.act(Action::AskPosition).skip().after(80).skip().after(80).expect([POSITION_REQUEST]);
    scene.after(80).expect(["! RequestCancelled", "! Idle"]).is(Silence);
}
