//! The floor conflict procedure (7.2.3.5.12 to 7.2.3.5.16 and 7.2.3.8.4, as proposed).

use State::*;

use super::*;

const PROBE: &str = "QueuePositionRequest u5";

fn answer(from: u32, priority: u8) -> Message {
    position(from, ME, QueueInfo::NOT_QUEUED, priority)
}

#[track_caller]
fn probes_at_the_51st_packet(scene: &mut Scene) -> &mut Scene {
    scene.mutes(9, 50).expect([]).mutes(9, 1).expect(["! Conflict", PROBE])
}

#[test]
fn t208_ends_a_count() {
    probes_at_the_51st_packet(Scene::at(Permitted).mutes(9, 50).talks(4));
    let mut scene = Scene::at(Permitted);
    scene.mutes(9, 50).talks(3).after(999).mutes(9, 1).expect(["! Conflict", PROBE]);
}

#[test]
fn an_unanswered_probe_is_sent_three_times_and_both_go_on() {
    let mut scene = Scene::at(Permitted);
    probes_at_the_51st_packet(&mut scene).mutes(9, 200);
    scene.after(80).expect([PROBE]).after(80).expect([PROBE]).after(80).is(Permitted);
    probes_at_the_51st_packet(&mut scene);
}

#[test]
fn a_probe_is_answered_with_the_talkers_priority_even_if_the_rival_once_waited() {
    let mut scene = Scene::new(|it| it.call_type = CallType::System);
    scene.act(Action::Originate { priority: 7 }).hear(9, request(9, 3)).skip().mutes(9, 1);
    scene.hear(9, message(Kind::QueuePositionRequest, 9));
    scene.expect(["QueuePositionInfo u5 ssrc=9 u9@254/7"]);
    assert_eq!(scene.sent.indicator, indicator(CallType::System));
}

/// Each compares the rival's answer with its own, so a peer that knows only the rule agrees.
#[test]
fn a_graver_call_wins_by_the_priority_that_it_tells() {
    for (call_type, asked, told) in [
        (CallType::Emergency, 0, 255),
        (CallType::ImminentPeril, 255, 254),
        (CallType::Normal, 255, 253),
    ] {
        let mut scene = Scene::at(StartStop);
        scene.act(Action::Originate { priority: asked }).act(Action::SetCallType(call_type));
        scene.skip().hear(9, message(Kind::QueuePositionRequest, 9));
        scene.expect([&format!("QueuePositionInfo u5 ssrc=9 u9@254/{told}")]);
        scene.hear(9, answer(9, told - 1)).is(Permitted).hear(9, answer(9, told)).is(NoPermission);
    }
    let mut capped = Scene::tuned(Permitted, |it| it.max_priority = 3);
    capped.act(Action::SetCallType(CallType::Emergency)).hear(9, answer(9, 200)).is(Permitted);
    capped.act(Action::SetCallType(CallType::Normal)).hear(9, answer(9, 1)).is(NoPermission);
}

#[test]
fn priority_decides_and_then_the_ssrc() {
    for (rival, priority, state) in
        [(9, 6, Permitted), (4, 7, Permitted), (6, 7, NoPermission), (1, 8, NoPermission)]
    {
        let mut scene = Scene::at(StartStop);
        probes_at_the_51st_packet(scene.act(Action::Originate { priority: 7 }).skip());
        scene.hear(rival, answer(rival, priority)).is(state).skip().after(1000).expect([]);
    }
}

#[test]
fn the_loser_gives_up_its_queue_and_hands_over() {
    let mut scene = Scene::with_queue(&[1, 2]);
    assert!(scene.machine.handle_own_media(scene.now));
    let mut answer = answer(9, 3);
    answer.fields.indicator = indicator(CallType::Emergency);
    probes_at_the_51st_packet(&mut scene).hear(9, answer).expect([
        "! Ended(ConflictLost)",
        "Deny u1 cause=8",
        "Deny u2 cause=8",
        "Granted u9 ssrc=9 priority=3",
        "! Talker 9",
    ]);
    assert_eq!(scene.sent.indicator, indicator(CallType::Emergency));
    scene.plays(9).after(4000).expect(["! Idle"]).after(60_000).expect([]);
}

#[test]
fn only_an_answer_to_our_probe_settles_anything() {
    let to_another = position(9, 2, QueueInfo::NOT_QUEUED, 200);
    Scene::at(Permitted).ignores(9, to_another).ignores(9, position(9, ME, 1, 0));
}

#[test]
fn queue_lost_makes_a_waiting_user_ask_the_winner() {
    let mut scene = Scene::at(Queued);
    scene.ignores(2, deny(ME, 8)).act(Action::AskPosition).skip();
    scene.hear(1, deny(ME, 8)).expect(["! QueueLost", REQUEST]).is(PendingRequest);
    scene.ignores(1, deny(ME, 8)).hear(1, granted(9, &[])).expect(["! Talker 9"]);
    scene.hear(9, position(9, ME, 1, 0)).expect(["! Queued 1"]).after(1000).is(Queued);
}

#[test]
fn the_handover_makes_up_for_a_lost_denial() {
    Scene::at(Queued).hear(1, granted(9, &[])).expect(["! Talker 9", "! QueueLost", REQUEST]);
}

#[test]
fn a_stalled_handover_gives_way_to_another_talker() {
    let mut scene = Scene::with_queue(&[1, 2]);
    scene.act(Action::Release).skip();
    for _ in 0..4 {
        scene.mutes(9, 1).after(80).skip();
    }
    scene.plays(9).expect(["Deny u2 cause=8", "! Talker 9"]).is(NoPermission);
}

#[test]
fn a_grant_just_after_anothers_denial_is_offered_to_the_user() {
    let denied = || {
        let mut scene = Scene::at(PendingRequest);
        scene.hear(2, deny(ME, 1)).expect(["! Denied 1"]);
        scene
    };
    denied()
        .after(319)
        .hear(1, granted(ME, &[]))
        .expect(["! GrantOffered"])
        .act(PRESS)
        .is(Permitted);
    denied().after(320).ignores(1, granted(ME, &[]));
}

#[test]
fn the_cause_number_can_be_chosen() {
    let tune = |it: &mut Settings| it.conflict.as_mut().unwrap().queue_lost_cause = 200;
    Scene::tuned(Queued, tune).hear(1, deny(ME, 8)).expect(["! Denied 8"]);
    Scene::tuned(Queued, tune).hear(1, deny(ME, 200)).is(PendingRequest);
    let mut scene = Scene::tuned(Permitted, tune);
    scene.hear(1, request(1, 0)).skip().hear(9, answer(9, 0)).expect([
        "! Ended(ConflictLost)",
        "Deny u1 cause=200",
        "Granted u9 ssrc=9 priority=0",
        "! Talker 9",
    ]);
}

#[test]
fn switched_off_it_does_none_of_this() {
    let mut scene = Scene::tuned(Permitted, |it| it.conflict = None);
    scene.mutes(9, 500).ignores(9, message(Kind::QueuePositionRequest, 9)).ignores(9, answer(9, 9));
    let mut scene = Scene::tuned(Queued, |it| it.conflict = None);
    scene.hear(1, granted(9, &[])).expect(["! Talker 9"]).hear(1, deny(ME, 8));
    scene.expect(["! Denied 8"]).is(NoPermission);
}
