//! No one holds the floor for ever (6.3.5.6), or sends without it (6.3.5.7).

use super::harness::mcvideo::Kind;
use super::harness::*;

fn watched(timers: serde_json::Value) -> Call {
    Call::busy(json!({"reception": "automatic", "timers": timers}), &[ENGINE, LADDER])
}

/// 6.3.5.6.3.
#[test]
fn one_that_ignores_revoked_is_cut_off_and_the_queue_moves_on() {
    let mut call = Call::busy(json!({}), &[ENGINE, LADDER]);
    call.request(LADDER, 200);
    call.wait_ms(2499).are(["to engine: Revoked cause=4"; 2]);
    call.wait_ms(1).are([
        "event MemberUnresponsive engine",
        "close engine",
        "to ladder: EndNotify stream=engine",
        "event TransmissionEnded engine reason=Preempted",
        "open ladder",
        "to ladder: Granted priority=200 ssrcs=ladder",
        "to engine: Notification stream=ladder mode=Manual",
        "event TransmissionGranted ladder priority=200",
    ]);
}

#[test]
fn without_a_grace_it_is_cut_off_before_it_is_told() {
    let effects = watched(json!({"revoke_grace": "0s"})).request(LADDER, 200);
    effects.with("engine").are([
        "event TransmissionRevoked engine reason=Preempted",
        "close engine",
        "to engine: Revoked cause=4",
        "to ladder: EndNotify stream=engine",
        "event TransmissionEnded engine reason=Preempted",
        "add ladder -> engine",
        "to engine: Notification stream=ladder mode=Automatic",
    ]);
}

#[test]
fn a_silent_transmitter_is_cut_off() {
    let mut call = watched(json!({}));
    call.media(MediaReport::Silent, ENGINE).are([
        "close engine",
        "to engine: EndRequest cause=5 stream=engine",
        "to ladder: EndNotify stream=engine",
        "event TransmissionEnded engine reason=Silence",
        "to engine: Idle sequence=3",
        "to ladder: Idle sequence=3",
    ]);
    call.media(MediaReport::Silent, ENGINE).are(NOTHING);
}

#[test]
fn the_route_carries_the_silence_time() {
    for (silence, open) in
        [("2s", "open engine silence=Some(2s)"), ("0s", "open engine silence=None")]
    {
        let mut call = Call::new(json!({"timers": {"silence": silence}}), &[ENGINE, LADDER]);
        call.request(ENGINE, 0).with("open").are([open]);
    }
}

#[test]
fn a_grant_tells_its_duration_and_is_revoked_after_it() {
    let mut call = watched(json!({"max_duration": "5s"}));
    call.wait_ms(1500).are(NOTHING);
    call.request(ENGINE, 5).are(["to engine: Granted priority=5 seconds=4 ssrcs=engine"]);
    call.wait_ms(3499).are(NOTHING);
    call.wait_ms(1)
        .are(["event TransmissionRevoked engine reason=TooLong", "to engine: Revoked cause=2"]);
}

/// 6.3.5.6.8.
#[test]
fn signalling_ends_a_transmission() {
    let mut call = watched(json!({}));
    call.order(ENGINE, Order::StopTransmitting).unwrap().are([
        "event TransmissionRevoked engine reason=Ordered",
        "to engine: EndRequest cause=5 stream=engine",
    ]);
    call.wait_ms(1000).are(["to engine: EndRequest cause=5 stream=engine"]);
    call.send_bare(ENGINE, Kind::TransmissionEndResponse).are([
        "close engine",
        "to ladder: EndNotify stream=engine",
        "event TransmissionEnded engine reason=Ordered",
        "to engine: Idle sequence=3",
        "to ladder: Idle sequence=3",
    ]);
    call.wait_ms(5000).with("End").are(NOTHING);
}

#[test]
fn losing_the_right_to_send_ends_a_transmission_or_a_wait() {
    let mut call = watched(json!({}));
    call.request(LADDER, 0);
    call.amend(LADDER, |it| it.sends = false).are([
        "event RequestCancelled ladder reason=ReceiveOnly",
        "to ladder: CancelRequestNotify",
    ]);
    call.amend(ENGINE, |it| it.sends = false)
        .are(["event TransmissionRevoked engine reason=ReceiveOnly", "to engine: Revoked cause=3"]);
}

/// 6.3.5.4.6, 6.3.5.7.3.
#[test]
fn stray_media_is_revoked_by_t3_and_reported_once() {
    let mut call = watched(json!({}));
    call.stray(LADDER).are(["to ladder: Revoked cause=3", "event StrayMedia ladder"]);
    call.stray(LADDER).are(NOTHING);
    call.wait_ms(2499).are(["to ladder: Revoked cause=3"; 2]);
    call.wait_ms(1).are(["event MemberUnresponsive ladder"]);
    call.stray(LADDER).are(["to ladder: Revoked cause=3"]);
    call.wait_ms(9000).are(["to ladder: Revoked cause=3"; 2]);
}

/// 6.3.5.7.4.
#[test]
fn an_end_request_settles_stray_media() {
    let mut call = watched(json!({}));
    call.stray(LADDER);
    call.end(LADDER).are([
        "to ladder: EndResponse stream=ladder",
        "to ladder: Notification stream=engine mode=Automatic",
    ]);
    call.wait_ms(9000).are(NOTHING);
}

#[test]
fn a_grant_settles_stray_media() {
    let mut call = watched(json!({}));
    call.stray(LADDER);
    call.end(ENGINE);
    call.request(LADDER, 0).with("open").are(["open ladder"]);
    call.stray(LADDER).are(NOTHING);
    call.wait_ms(9000).are(NOTHING);
}

/// 6.3.5.3.8.
#[test]
fn in_an_idle_call_only_media_well_after_an_end_is_answered() {
    let mut call = watched(json!({}));
    call.end(ENGINE);
    call.wait_ms(499);
    call.stray(ENGINE).are(NOTHING);
    call.wait_ms(1);
    call.stray(ENGINE).are(["to engine: Revoked cause=3", "event StrayMedia engine"]);
    call.stray(LADDER).are(NOTHING);
}
