//! Joining, leaving, implicit requests, plain endpoints and the kinds of call (6.3.5.2).

use ImplicitRequest::{AnswerByMessage, GrantInAnswer};
use mcdist_protocol::mcptt::MediaFlow;

use super::*;

#[test]
fn a_late_joiner_hears_the_burst_under_way() {
    taken(json!({}), &[ENGINE, LADDER])
        .join(MEDIC, handset(MEDIC))
        .are(["add engine -> medic", "to medic: Taken by=sip:engine ssrc=engine sequence=1"]);
}

#[test]
fn whoever_starts_the_call_is_granted_in_the_answer() {
    idle(json!({}), &[])
        .invite(ENGINE, handset(ENGINE), GrantInAnswer, ImplicitOutcome::Granted)
        .are(["open engine silence=Some(4s)", "event TransmissionGranted engine priority=0"]);
}

#[test]
fn a_joiners_implicit_request_waits_if_it_can() {
    let mut call = taken(json!({}), &[ENGINE, LADDER]);
    call.invite(MEDIC, handset(MEDIC), GrantInAnswer, ImplicitOutcome::Taken);
    let mut profile = handset(CAMERA);
    without_queueing(&mut profile);
    call.invite(CAMERA, profile, GrantInAnswer, ImplicitOutcome::NotTaken);
    call.invite(LADDER, handset(LADDER), GrantInAnswer, ImplicitOutcome::NotTaken);
    assert_eq!((call.transmitters(), call.queue()), (vec![ENGINE], vec![MEDIC]));
}

/// 6.3.4.4.12.
#[test]
fn an_upgrade_to_an_emergency_outranks_any_priority() {
    let mut call = idle(json!({}), &[ENGINE, LADDER]);
    call.press(ENGINE, 255);
    call.configure(mcptt(json!({"type": "emergency"}))).are(["urgent engine true"]);
    call.invite(LADDER, handset(LADDER), AnswerByMessage, ImplicitOutcome::Taken).with("to ").are(
        [
            "to engine: Revoke cause=4 indicator=1400",
            "to ladder: QueuePositionInfo position=1 priority=255 indicator=1400",
        ],
    );
    call.let_go(ENGINE).with("open").are(["open ladder silence=Some(4s) urgent=true"]);
    call.press(ENGINE, 255).with("Revoke").are(NOTHING);
}

#[test]
fn only_the_initiator_talks_in_a_broadcast() {
    let mut call = idle(json!({"type": "broadcast"}), &[ENGINE, LADDER]);
    call.press(LADDER, 255).with("to").are(["to ladder: Deny cause=5 indicator=4400"]);
    call.press(ENGINE, 0).with("Taken").are([
        "to ladder: Taken by=sip:engine ssrc=engine may_request=false sequence=2 indicator=4400",
    ]);
}

#[test]
fn a_talker_that_leaves_is_sent_nothing_and_the_queue_moves() {
    let mut call = taken(json!({}), &[ENGINE, LADDER, MEDIC]);
    call.press(LADDER, 0);
    let effects = call.leave(ENGINE);
    assert_eq!(effects.0[0], "close engine");
    effects.with("to engine").are(NOTHING);
    assert_eq!(call.transmitters(), [LADDER]);
}

#[test]
fn a_released_call_is_silent_for_good() {
    let mut call = taken(json!({}), &[ENGINE, LADDER]);
    call.press(LADDER, 0);
    call.release().are([
        "event RequestCancelled ladder reason=Left",
        "close engine",
        "event TransmissionEnded engine reason=Left",
    ]);
    call.join(MEDIC, handset(MEDIC)).are(NOTHING);
    assert_eq!(call.machines.poll_timeout(), None);
}

#[test]
fn a_plain_endpoint_talks_by_order_and_is_cut_off_at_once() {
    let mut call = idle(json!({}), &[ENGINE]);
    call.join(CAMERA, endpoint(CAMERA)).are(NOTHING);
    call.order(CAMERA, Order::Transmit { priority: 1 }).unwrap();
    assert_eq!(call.machines.receptions(ENGINE), [CAMERA]);
    call.press(ENGINE, 200).with("camera").are([
        "event TransmissionRevoked camera reason=Preempted",
        "close camera",
        "event TransmissionEnded camera reason=Preempted",
        "add engine -> camera",
    ]);
}

#[test]
fn an_automatic_endpoint_asks_when_it_sends_but_never_cuts_in() {
    let mut call = taken(json!({"cut_in": true}), &[ENGINE, LADDER]);
    let mut gateway = endpoint(CAMERA);
    gateway.auto_transmit = true;
    call.join(CAMERA, gateway);
    call.stray(CAMERA).are(NOTHING);
    call.let_go(ENGINE);
    call.stray(CAMERA);
    assert_eq!(call.transmitters(), [CAMERA]);
}

#[test]
fn a_listener_stops_and_resumes_its_media() {
    let mut call = taken(json!({}), &[ENGINE, LADDER]);
    let flow = |flow| move |it: &mut Fields| it.media_flow = Some(flow);
    call.say(LADDER, Kind::MediaFlowControl, flow(MediaFlow::Stop))
        .are(["remove engine -> ladder"]);
    call.let_go(ENGINE);
    call.press(ENGINE, 0).with("add ").are(NOTHING);
    call.say(LADDER, Kind::MediaFlowControl, flow(MediaFlow::Resume)).are(["add engine -> ladder"]);
}

#[test]
fn signalling_keeps_one_burst_from_a_member() {
    let mut call = taken(json!({}), &[ENGINE, LADDER]);
    call.order(LADDER, Order::StopReceiving { transmitter: ENGINE })
        .unwrap()
        .are(["remove engine -> ladder", "event ReceptionEnded ladder of=engine reason=Ordered"]);
    assert_eq!(call.machines.status().transmitters[0].receivers, 0);
    call.let_go(ENGINE);
    call.press(ENGINE, 0).with("add ").are(["add engine -> ladder"]);
}
