//! 'Start-stop', 'O: silence' and 'O: has no permission' (7.2.3.2 to 7.2.3.4), and any state.

use State::*;

use super::*;

#[test]
fn the_originator_grants_itself_the_floor() {
    let mut scene = Scene::at(StartStop);
    scene.act(Action::Originate { priority: 7 });
    scene.expect(["Granted u5 ssrc=5 priority=7", "! Granted"]).is(Permitted);
    scene.refuses(Action::Join, Refusal::AlreadyInCall);
}

#[test]
fn a_silent_call_ends_after_t230() {
    Scene::at(Silence).after(600_000).expect(["! Inactive"]).is(StartStop);
    Scene::at(Silence).after(1000).ignores(2, request(2, 0)).after(600_000).expect(["! Inactive"]);
}

#[test]
fn timers_past_the_standards_limits_bring_a_warning_each() {
    let warnings = |tune: fn(&mut Settings)| Scene::new(tune).machine.settings().warnings();
    assert_eq!(warnings(|it| it.end_of_media = Duration::from_secs(6)), [""; 0]);
    let late = warnings(|it| {
        it.end_of_media = Duration::from_millis(6001);
        it.conflict.as_mut().unwrap().window = it.end_of_media;
        (it.confirm_within, it.inactivity) = (Duration::from_millis(5700), it.end_of_media);
    });
    let timers: Vec<_> = late.iter().map(|words| &words[..4]).collect();
    assert_eq!(timers, ["T203", "T208", "T233", "T230", "T205"]);
}

#[test]
fn a_grant_with_an_ssrc_of_zero_or_none_is_followed() {
    for ssrc in [Some(Ssrc(0)), None] {
        let grant = |to| {
            let mut grant = granted(to, &[]);
            grant.fields.ssrc = ssrc;
            grant
        };
        let mut scene = Scene::at(Silence);
        scene.hear(1, grant(1)).expect(["! Talker 1"]).mutes(3, 1).plays(1);
        scene.hear(1, grant(2)).plays(1).expect([]).plays(2);
        let named = Notice::Talker { ssrc: Ssrc(2), user: Some(user(2)) };
        assert_eq!(scene.machine.poll_output(), Some(Output::Notice(named)));
        scene.mutes(1, 1).mutes(3, 1).plays(2);
    }
}

#[test]
fn private_and_broadcast_calls_are_joined_expecting_media() {
    let mut private = Scene::new(|it| it.is_private = true);
    private.act(Action::Join).is(NoPermission).after(4000).expect(["! Idle"]).is(Silence);
    let mut broadcast = Scene::new(|it| it.call_type = CallType::Broadcast);
    broadcast.act(Action::Join).is(NoPermission).refuses(PRESS, Refusal::Broadcast);
}

#[test]
fn a_press_asks_for_the_floor() {
    for state in [StartStop, Silence, NoPermission] {
        let mut scene = Scene::at(state);
        scene.refuses(Action::Release, Refusal::NothingToRelease);
        scene.act(Action::SetCallType(CallType::Emergency)).act(Action::Request { priority: 9 });
        scene.expect(["Request u5 priority=9"]).is(PendingRequest);
        assert_eq!(scene.sent.indicator, indicator(CallType::Emergency));
    }
}

#[test]
fn media_taken_or_granted_shows_the_talker_until_t203() {
    for state in [StartStop, Silence] {
        let mut scenes = [(); 3].map(|()| Scene::at(state));
        scenes[0].plays(2);
        scenes[1].hear(2, message(Kind::Taken, 2));
        scenes[2].hear(1, granted(2, &[]));
        for scene in &mut scenes {
            scene.expect(["! Talker 2"]).is(NoPermission).mutes(3, 1);
            scene.after(4000).expect(["! Idle"]).is(Silence);
        }
    }
}

#[test]
fn only_in_a_private_call_is_an_idle_floor_granted() {
    Scene::at(Silence).ignores(2, request(2, 0));
    let mut scene = Scene::new(|it| it.is_private = true);
    scene.act(Action::Join).after(4000).skip().hear(2, request(2, 0));
    scene.expect(["! Talker 2", "Granted u2 ssrc=2 priority=0"]).is(PendingGranted);
}

#[test]
fn only_the_talkers_media_is_played_and_restarts_t203() {
    let mut scene = Scene::at(NoPermission);
    scene.after(3000).plays(1).after(3000).mutes(2, 1).after(1000).expect(["! Idle"]);
}

#[test]
fn a_listener_follows_the_arbitrators_grant() {
    let mut scene = Scene::at(NoPermission);
    scene.ignores(3, granted(4, &[])).after(3000).hear(1, granted(2, &[])).expect(["! Talker 2"]);
    scene.after(3000).mutes(1, 1).plays(2).ignores(1, granted(3, &[]));
}

#[test]
fn a_listener_follows_whoever_takes_the_floor() {
    let mut scene = Scene::at(NoPermission);
    scene.hear(2, message(Kind::Taken, 2)).expect(["! Talker 2"]).mutes(1, 1).plays(2);
}

#[test]
fn a_release_from_the_arbitrator_or_its_successor_means_idle() {
    for sender in [1, 2] {
        let mut scene = Scene::at(NoPermission);
        scene.hear(1, granted(2, &[])).skip().ignores(3, message(Kind::Release, 3));
        scene.hear(sender, message(Kind::Release, sender)).expect(["! Idle"]).is(Silence);
    }
}

#[test]
fn its_own_packets_mean_nothing_and_leaving_stops_everything() {
    for state in [StartStop, Silence, NoPermission, PendingRequest, Queued, Permitted] {
        let mut scene = Scene::at(state);
        scene.mutes(ME, 100).ignores(ME, message(Kind::Taken, ME)).ignores(ME, request(ME, 9));
        assert_eq!(scene.machine.handle_own_media(scene.now), state == Permitted);
        scene.act(Action::Leave).expect([]).is(StartStop);
        assert_eq!(scene.machine.poll_timeout(), None);
    }
}
