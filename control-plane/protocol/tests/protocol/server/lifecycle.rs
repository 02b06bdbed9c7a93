//! Joining, idling, leaving and release (6.3.4.3, 6.3.4.6, 6.3.5.2, 6.3.5.8).

use super::harness::mcvideo::{Fields, Kind, Message};
use super::harness::*;

#[test]
fn a_newcomer_to_an_idle_call_is_told_so_once() {
    let mut call = Call::new(json!({}), &[]);
    call.join(ENGINE, handset(ENGINE)).are(["to engine: Idle sequence=1"]);
    call.join(ENGINE, handset(ENGINE)).are(NOTHING);
}

/// 6.3.4.3.4.
#[test]
fn idle_is_sent_c2_times_unless_a_grant_comes_first() {
    let mut call = Call::busy(json!({"timers": {"idle_sends": 3}}), &[ENGINE, LADDER]);
    call.end(ENGINE);
    let repeats = ["to ladder: Idle sequence=4", "to ladder: Idle sequence=5"];
    call.wait_ms(9000).with("to ladder").are(repeats);
    call.request(ENGINE, 0);
    call.end(ENGINE);
    call.request(ENGINE, 0);
    call.wait_ms(9000).are(NOTHING);
}

/// 6.3.4.3.5, 6.3.6.3.5.
#[test]
fn inactivity_is_reported_until_signalling_acts() {
    let mut call = Call::new(json!({}), &[ENGINE, LADDER]);
    for _ in 0..2 {
        call.wait_ms(29_999).are(NOTHING);
        call.wait_ms(1).are(["event Inactivity", "event ReceptionInactivity"]);
    }
}

#[test]
fn a_transmitter_stops_t1_and_a_receiver_t5() {
    let mut call = Call::busy(json!({"timers": {"unwatched": "0s"}}), &[ENGINE, LADDER]);
    call.wait_ms(30_000).are(["event ReceptionInactivity"]);
    call.accept(LADDER, ENGINE);
    call.wait_ms(90_000).with("event").are(NOTHING);
    call.end(ENGINE);
    call.wait_ms(29_999).with("event").are(NOTHING);
    call.wait_ms(1).are(["event Inactivity", "event ReceptionInactivity"]);
}

#[test]
fn changing_an_inactivity_time_restarts_it() {
    let mut call = Call::new(json!({}), &[]);
    call.wait_ms(20_000);
    call.configure(json!({"timers": {"inactivity": "40s", "reception_inactivity": "0s"}}));
    call.wait_ms(39_999).are(NOTHING);
    call.wait_ms(1).are(["event Inactivity"]);
}

/// 6.3.4.4.11.
#[test]
fn one_that_leaves_is_sent_nothing_and_frees_its_place() {
    let mut call = Call::busy(json!({}), &[ENGINE, LADDER, MEDIC]);
    call.request(MEDIC, 9);
    call.request(LADDER, 0);
    call.leave(MEDIC).are(["event RequestCancelled medic reason=Left"]);
    call.leave(ENGINE).are([
        "close engine",
        "to ladder: EndNotify stream=engine",
        "event TransmissionEnded engine reason=Left",
        "open ladder",
        "to ladder: Granted priority=0 ssrcs=ladder",
        "event TransmissionGranted ladder priority=0",
    ]);
    call.leave(ENGINE).are(NOTHING);
    call.stray(ENGINE).are(NOTHING);
}

#[test]
fn release_stops_media_messages_and_timers_for_good() {
    let mut call = Call::busy(json!({"reception": "automatic"}), &[ENGINE, LADDER]);
    call.request(LADDER, 200);
    call.release().are([
        "event RequestCancelled ladder reason=Left",
        "close engine",
        "event TransmissionEnded engine reason=Preempted",
    ]);
    call.join(MEDIC, handset(MEDIC)).are(NOTHING);
    call.configure(json!({"timers": {"inactivity": "1s"}})).are(NOTHING);
    call.leave(ENGINE).are(NOTHING);
    call.release().are(NOTHING);
    let request = Message::new(Kind::TransmissionRequest, Fields::default());
    assert_eq!(call.try_message(LADDER, &request), Err(Discard::NoProcedure));
    assert_eq!(call.machines.poll_timeout(), None);
    assert_eq!(call.machines.status(), CallStatus::default());
}
