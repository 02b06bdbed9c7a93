//! Making a member stop (6.3.4.5, 6.3.5.6, 6.3.5.7).

use super::*;

#[test]
fn t2_revokes_t8_repeats_and_t3_cuts_off() {
    let revoke = "to engine: Revoke cause=2";
    let mut call = taken(json!({}), &[ENGINE, LADDER]);
    call.wait_ms(29_999).are(NOTHING);
    call.wait_ms(1).are(["event TransmissionRevoked engine reason=TooLong", revoke]);
    call.press(ENGINE, 5).are(NOTHING);
    call.wait_ms(2500).are([
        revoke,
        revoke,
        "event MemberUnresponsive engine",
        "close engine",
        "event TransmissionEnded engine reason=TooLong",
        "to engine: Idle sequence=2",
        "to ladder: Idle sequence=3",
    ]);
    call.press(ENGINE, 5).with("event").are(["event TransmissionGranted engine priority=5"]);
}

#[test]
fn t9_makes_a_long_talker_wait() {
    let mut call = taken(json!({"timers": {"retry_after": "5s"}}), &[ENGINE, LADDER]);
    call.wait_ms(30_000);
    call.let_go(ENGINE);
    call.press(ENGINE, 5)
        .are(["to engine: Deny cause=4", "event RequestRejected engine reason=TooSoon"]);
    call.wait_ms(5000);
    call.press(ENGINE, 5);
    assert_eq!(call.transmitters(), [ENGINE]);
}

#[test]
fn stray_media_is_revoked_until_a_release() {
    let revoke = "to ladder: Revoke cause=3";
    let mut call = taken(json!({}), &[ENGINE, LADDER]);
    call.stray(LADDER).are([revoke, "event StrayMedia ladder"]);
    call.stray(LADDER).are(NOTHING);
    call.wait_ms(1000).are([revoke]);
    call.let_go(LADDER).are(["to ladder: Taken by=sip:engine ssrc=engine sequence=3"]);
    call.wait_ms(5000).are(NOTHING);
}

#[test]
fn the_last_packets_of_a_burst_are_not_reproached() {
    let mut call = taken(json!({}), &[ENGINE, LADDER]);
    call.let_go(ENGINE);
    call.stray(ENGINE).are(NOTHING);
    call.stray(LADDER).are(NOTHING);
    call.wait_ms(500);
    call.stray(ENGINE).with("to").are(["to engine: Revoke cause=3"]);
}

#[test]
fn only_a_moderator_has_a_talker_revoked() {
    let request = message(Kind::RevokeRequest, |it| it.revoked_user = Some(uri(ENGINE)));
    let mut call = taken(json!({}), &[ENGINE, LADDER]);
    assert_eq!(call.try_say(LADDER, &request), Err(Discard::NoProcedure));
    call.amend(LADDER, |it| it.moderator = true);
    call.try_say(LADDER, &request)
        .unwrap()
        .are(["event TransmissionRevoked engine reason=Moderated", "to engine: Revoke cause=7"]);
}

#[test]
fn signalling_stops_a_talker_or_a_wait() {
    let mut call = taken(json!({}), &[ENGINE, LADDER]);
    call.press(LADDER, 0);
    let mut stop = |member| call.order(member, Order::StopTransmitting).unwrap().with("to ");
    stop(LADDER).are(["to ladder: Deny cause=255"]);
    stop(ENGINE).are(["to engine: Revoke cause=255"]);
}

#[test]
fn a_talker_left_alone_is_revoked() {
    taken(json!({}), &[ENGINE, LADDER]).leave(LADDER).are([
        "remove engine -> ladder",
        "event TransmissionRevoked engine reason=Alone",
        "to engine: Revoke cause=1",
    ]);
}
