//! Members without an `m=application` line, which are sent no messages.

use super::harness::*;

fn automatic_camera() -> MemberProfile {
    let mut profile = endpoint(CAMERA);
    profile.auto_transmit = true;
    profile
}

#[test]
fn it_receives_every_stream_unasked_and_whatever_the_limits() {
    let mut call = Call::busy(json!({"limits": {"receptions": 0}}), &[ENGINE, LADDER]);
    call.join(CAMERA, endpoint(CAMERA)).are(["add engine -> camera"]);
    call.end(ENGINE).with("camera").are(NOTHING);
    call.request(LADDER, 0).with("camera").are(["add ladder -> camera"]);
}

#[test]
fn it_receives_only_while_its_direction_allows() {
    let mut call = Call::busy(json!({}), &[ENGINE, LADDER]);
    let mut send_only = endpoint(CAMERA);
    send_only.receives = false;
    call.join(CAMERA, send_only.clone()).are(NOTHING);
    call.join(CAMERA, endpoint(CAMERA)).are(["add engine -> camera"]);
    call.join(CAMERA, send_only).are(["remove engine -> camera"]);
}

#[test]
fn it_transmits_on_order_even_alone_and_unwatched() {
    let mut call = Call::new(json!({}), &[]);
    call.join(CAMERA, endpoint(CAMERA)).are(NOTHING);
    call.stray(CAMERA).are(NOTHING);
    call.order(CAMERA, Order::Transmit { priority: 7 })
        .unwrap()
        .are(["open camera", "event TransmissionGranted camera priority=7"]);
    call.wait_ms(20_000).are(NOTHING);
    call.order(CAMERA, Order::StopTransmitting).unwrap().are([
        "event TransmissionRevoked camera reason=Ordered",
        "close camera",
        "event TransmissionEnded camera reason=Ordered",
    ]);
}

#[test]
fn an_order_that_cannot_be_met_says_why() {
    let mut call = Call::busy(json!({"limits": {"queue": 0}}), &[ENGINE, LADDER]);
    let transmit = Order::Transmit { priority: 0 };
    assert_eq!(call.order(CAMERA, transmit), Err(Reason::Left));
    let mut profile = endpoint(CAMERA);
    call.join(CAMERA, profile.clone());
    assert_eq!(call.order(CAMERA, transmit), Err(Reason::LimitReached));
    profile.sends = false;
    call.join(CAMERA, profile);
    assert_eq!(call.order(CAMERA, transmit), Err(Reason::ReceiveOnly));
}

#[test]
fn it_gives_way_at_once_and_with_auto_transmit_its_media_asks_again() {
    let mut call = Call::new(json!({}), &[ENGINE]);
    call.join(CAMERA, automatic_camera()).with("open").are(["open camera"]);
    call.request(ENGINE, 200).are([
        "event RequestQueued engine priority=200",
        "event TransmissionRevoked camera reason=Preempted",
        "close camera",
        "to engine: EndNotify stream=camera",
        "event TransmissionEnded camera reason=Preempted",
        "open engine",
        "add engine -> camera",
        "to engine: Granted priority=200 ssrcs=engine",
        "event TransmissionGranted engine priority=200",
    ]);
    call.stray(CAMERA).are(["event RequestQueued camera priority=0"]);
    call.stray(CAMERA).are(NOTHING);
    call.end(ENGINE).with("open").are(["open camera"]);
}

#[test]
fn a_member_that_gains_or_loses_its_control_line_starts_afresh() {
    let mut call = Call::busy(json!({}), &[ENGINE, LADDER]);
    call.join(CAMERA, endpoint(CAMERA));
    call.join(CAMERA, handset(CAMERA))
        .are(["remove engine -> camera", "to camera: Notification stream=engine mode=Manual"]);
    call.join(ENGINE, endpoint(ENGINE)).with("close").are(["close engine"]);
}
