//! Transmission Control Ack, in both directions (9.2.2.1, 9.2.31).

use super::harness::mcvideo::{Fields, Kind, Message};
use super::harness::*;

const GRANTED: &str = "to engine: Granted ack=wanted priority=5 ssrcs=engine";
const STARTED: &str = "to ladder: Notification ack=wanted stream=engine mode=Manual";
const ENDED: &str = "to ladder: EndNotify ack=wanted stream=engine";

fn demanding() -> Call {
    let settings = json!({"request_acks": true, "timers": {"idle_sends": 1}});
    let mut call = Call::new(settings, &[ENGINE, LADDER]);
    call.request(ENGINE, 5).with("to ").are([GRANTED, STARTED]);
    call
}

fn acknowledged() -> Call {
    let mut call = demanding();
    call.ack(ENGINE, Kind::TransmissionGranted).are(NOTHING);
    call.ack(LADDER, Kind::TransmissionNotification).are(NOTHING);
    call
}

#[test]
fn a_message_that_asks_is_acknowledged_before_it_is_answered() {
    let mut request = Message::new(Kind::QueuePositionRequest, Fields::default());
    request.wants_ack = true;
    Call::new(json!({}), &[ENGINE]).try_message(ENGINE, &request).unwrap().are([
        "to engine: Ack source=Controlling name=MCV0 type=3",
        "to engine: QueuePositionInfo position=254 priority=0",
    ]);
}

#[test]
fn what_is_not_acknowledged_is_sent_three_times() {
    demanding().wait_ms(9000).are([GRANTED, STARTED, GRANTED, STARTED]);
}

#[test]
fn an_acknowledgement_stops_the_repeats() {
    let mut call = acknowledged();
    call.accept(LADDER, ENGINE);
    call.ack(LADDER, Kind::ReceiveMediaResponse).are(NOTHING);
    call.wait_ms(9000).are(NOTHING);
}

#[test]
fn an_end_is_repeated_too() {
    let mut call = acknowledged();
    call.end(ENGINE).with("EndNotify").are([ENDED]);
    call.wait_ms(1000).are([ENDED]);
    call.ack(LADDER, Kind::TransmissionEndNotify);
    call.wait_ms(9000).are(NOTHING);
}

#[test]
fn the_end_of_one_transmission_is_not_repeated_into_the_next() {
    let mut call = acknowledged();
    call.end(ENGINE);
    call.request(ENGINE, 5);
    call.wait_ms(1000).with("to ladder").are([STARTED]);
}

#[test]
fn one_acknowledgement_does_not_cover_two_streams() {
    let settings = json!({"request_acks": true, "max_transmitters": 2});
    let mut call = Call::busy(settings, &[ENGINE, LADDER, MEDIC]);
    call.request(MEDIC, 0);
    call.ack(LADDER, Kind::TransmissionNotification);
    call.wait_ms(1000)
        .with("to ladder")
        .are([STARTED, "to ladder: Notification ack=wanted stream=medic mode=Manual"]);
}

#[test]
fn the_repeats_to_a_member_that_never_acknowledges_stay_bounded() {
    let mut call = Call::new(json!({"request_acks": true}), &[LADDER]);
    for member in (10..110).map(MemberId) {
        call.join(member, handset(member));
        call.request(member, 0);
        call.leave(member);
    }
    assert_eq!(call.wait_ms(1000).with("EndNotify").0.len(), 16);
}
