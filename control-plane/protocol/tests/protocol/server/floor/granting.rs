//! Requests, grants and their ends (6.3.4.3, 6.3.4.4).

use mcdist_protocol::mcptt::Location;
use mcdist_protocol::wire::TrackInfo;

use super::*;

#[test]
fn the_route_is_live_before_the_grant() {
    idle(json!({}), &[ENGINE, LADDER]).press(ENGINE, 5).are([
        "open engine silence=Some(4s)",
        "add engine -> ladder",
        "to engine: Granted priority=5 seconds=30 ssrc=engine",
        "to ladder: Taken by=sip:engine ssrc=engine sequence=2",
        "event TransmissionGranted engine priority=5",
    ]);
}

#[test]
fn the_route_closes_before_idle() {
    taken(json!({}), &[ENGINE, LADDER]).let_go(ENGINE).are([
        "close engine",
        "event TransmissionEnded engine reason=Released",
        "to engine: Idle sequence=2",
        "to ladder: Idle sequence=3",
    ]);
}

/// 6.3.4.4.5, 6.3.4.4.8.
#[test]
fn a_repeated_request_is_told_what_is_left_since_the_first_media() {
    let mut call = idle(json!({}), &[ENGINE, LADDER]);
    call.press(ENGINE, 5);
    call.wait_ms(3000).are(NOTHING);
    call.media(MediaReport::Active, ENGINE).are(NOTHING);
    call.wait_ms(10_000).are(NOTHING);
    call.media(MediaReport::Active, ENGINE).are(NOTHING);
    call.press(ENGINE, 200).are(["to engine: Granted priority=5 seconds=20 ssrc=engine"]);
}

#[test]
fn a_grant_without_a_limit_still_has_a_duration() {
    let mut call = idle(json!({"timers": {"max_duration": "0s"}}), &[ENGINE, LADDER]);
    call.press(ENGINE, 0)
        .with("seconds")
        .are(["to engine: Granted priority=0 seconds=65535 ssrc=engine"]);
}

/// 6.3.4.4.3.
#[test]
fn t1_frees_the_floor_without_a_revoke() {
    taken(json!({}), &[ENGINE, LADDER]).media(MediaReport::Silent, ENGINE).are([
        "close engine",
        "event TransmissionEnded engine reason=Silence",
        "to engine: Idle sequence=2",
        "to ladder: Idle sequence=3",
    ]);
}

/// 6.3.4.3.4, 6.3.4.3.5.
#[test]
fn idle_is_repeated_up_to_c7_and_t4_tells_signalling() {
    let timers = json!({"timers": {"idle_repeat": "1s", "idle_sends": 3}});
    let mut call = taken(timers, &[ENGINE, LADDER]);
    call.let_go(ENGINE);
    call.wait_ms(30_000).are([
        "to engine: Idle sequence=3",
        "to ladder: Idle sequence=4",
        "to engine: Idle sequence=4",
        "to ladder: Idle sequence=5",
        "event Inactivity",
    ]);
}

#[test]
fn a_release_without_the_floor_is_told_the_state() {
    let mut call = taken(json!({}), &[ENGINE, LADDER]);
    call.let_go(LADDER).are(["to ladder: Taken by=sip:engine ssrc=engine sequence=3"]);
    call.let_go(ENGINE);
    call.let_go(ENGINE).are(["to engine: Idle sequence=3"]);
}

#[test]
fn each_refusal_has_its_cause_and_no_indicator() {
    let mut call = idle(json!({}), &[ENGINE]);
    call.press(ENGINE, 0).with("to").are(["to engine: Deny cause=3"]);
    call.amend(LADDER, |it| it.sends = false);
    call.press(LADDER, 0).with("to").are(["to ladder: Deny cause=5"]);
    call.amend(MEDIC, without_queueing);
    call.press(ENGINE, 0);
    call.press(MEDIC, 0)
        .are(["to medic: Deny cause=1", "event RequestRejected medic reason=LimitReached"]);
}

#[test]
fn taken_passes_on_alias_and_location_unless_the_talker_is_private() {
    let introduce = |it: &mut Fields| {
        it.functional_alias = Some("sip:chief".into());
        it.location = Some(Location::ServiceArea([1, 2]));
    };
    let mut call = idle(json!({}), &[ENGINE, LADDER]);
    call.say(ENGINE, Kind::Request, introduce).with("Taken").are([
        "to ladder: Taken by=sip:engine ssrc=engine alias=sip:chief location=ServiceArea([1, 2]) sequence=2",
    ]);
    call.amend(ENGINE, |it| it.privacy = true);
    call.let_go(LADDER).are(["to ladder: Taken ssrc=engine sequence=3"]);
}

#[test]
fn track_info_comes_back_in_the_answer() {
    let track =
        TrackInfo { queueing: true, participant_type: "unknown".into(), references: vec![7] };
    let mut call = taken(json!({}), &[ENGINE, LADDER]);
    call.say(LADDER, Kind::Request, |it| it.track_info = Some(track))
        .with("to")
        .are(["to ladder: QueuePositionInfo position=1 priority=0 track=[7]"]);
}

#[test]
fn acknowledgements_are_given_and_awaited() {
    let mut call = idle(json!({"request_acks": true}), &[ENGINE, LADDER]);
    call.press(ENGINE, 5);
    call.wait_ms(1000).are([
        "to engine: Granted ack=wanted priority=5 seconds=30 ssrc=engine",
        "to ladder: Taken ack=wanted by=sip:engine ssrc=engine sequence=3",
    ]);
    // With the acknowledgement bit left in, as some handsets do.
    call.say(ENGINE, Kind::Ack, |it| it.message_type = Some(17)).are(NOTHING);
    call.say(LADDER, Kind::Ack, |it| it.message_type = Some(2)).are(NOTHING);
    call.wait_ms(5000).are(NOTHING);

    let mut release = message(Kind::Release, |_| {});
    release.wants_ack = true;
    let effects = call.try_say(ENGINE, &release).unwrap();
    assert_eq!(effects.0[0], format!("to engine: Ack source={:?} type=4", Source::Controlling));
}

#[test]
fn an_unprompted_ack_is_no_error_and_a_servers_message_is() {
    let mut call = taken(json!({}), &[ENGINE, LADDER]);
    call.say(LADDER, Kind::Ack, |it| it.message_type = Some(25)).are(NOTHING);
    assert_eq!(call.try_say(LADDER, &message(Kind::Idle, |_| {})), Err(Discard::NoProcedure));
}
