//! The queue, pre-emption and cancelling (6.3.4.4.7, 6.3.4.4.13, 6.3.5.4).

use mcdist_protocol::mcptt::QueuePurpose;

use super::*;

fn with_two_waiting() -> Call {
    let mut call = taken(json!({}), &[ENGINE, LADDER, MEDIC, CAMERA]);
    call.amend(CAMERA, |it| it.moderator = true);
    call.press(LADDER, 1);
    call.press(MEDIC, 1);
    call
}

fn cancel(call: &mut Call, from: MemberId, members: &[MemberId]) -> Effects {
    call.say(from, Kind::QueuedRequests, |it| {
        it.purpose = Some(QueuePurpose::CancelRequest);
        it.queued_users = Some(members.iter().copied().map(uri).collect());
    })
}

#[test]
fn the_queue_goes_by_priority_and_then_by_arrival() {
    let mut call = with_two_waiting();
    call.press(CAMERA, 2).are([
        "event RequestQueued camera priority=2",
        "to camera: QueuePositionInfo position=1 priority=2",
    ]);
    call.press(LADDER, 1).are(["to ladder: QueuePositionInfo position=2 priority=1"]);
    assert_eq!(call.queue(), [CAMERA, LADDER, MEDIC]);
}

/// 6.3.4.3.2, 6.3.4.4.9.
#[test]
fn the_next_in_line_gets_the_floor_without_an_idle_and_t20_repeats_its_grant() {
    let granted = "to ladder: Granted priority=1 seconds=30 ssrc=ladder";
    let mut call = taken(json!({}), &[ENGINE, LADDER]);
    call.press(LADDER, 1);
    call.let_go(ENGINE).are([
        "close engine",
        "event TransmissionEnded engine reason=Released",
        "open ladder silence=Some(4s)",
        "add ladder -> engine",
        granted,
        "to engine: Taken by=sip:ladder ssrc=ladder sequence=2",
        "event TransmissionGranted ladder priority=1",
    ]);
    call.wait_ms(3900).are([granted, granted]);
    call.say(LADDER, Kind::QueuePositionRequest, |_| {}).are([granted]);
}

#[test]
fn a_release_leaves_the_queue() {
    let mut call = with_two_waiting();
    call.let_go(LADDER).are([
        "event RequestCancelled ladder reason=Released",
        "to ladder: Taken by=sip:engine ssrc=engine sequence=3",
    ]);
    call.say(LADDER, Kind::QueuePositionRequest, |_| {})
        .are(["to ladder: QueuePositionInfo position=254 priority=0"]);
}

#[test]
fn a_full_queue_denies() {
    let mut call = taken(json!({"limits": {"queue": 1}}), &[ENGINE, LADDER, MEDIC]);
    call.press(LADDER, 0);
    call.press(MEDIC, 0).with("to").are(["to medic: Deny cause=7"]);
}

#[test]
fn a_strong_request_revokes_and_waits_for_the_release() {
    let mut call = with_two_waiting();
    call.press(CAMERA, 200).are([
        "event RequestQueued camera priority=200",
        "event TransmissionRevoked engine reason=Preempted",
        "to engine: Revoke cause=4",
        "to camera: QueuePositionInfo position=1 priority=200",
    ]);
    call.let_go(ENGINE);
    assert_eq!(call.transmitters(), [CAMERA]);
    call.press(MEDIC, 255).with("Revoke").are(NOTHING);
}

#[test]
fn the_negotiated_priority_caps_a_request() {
    let mut call = taken(json!({}), &[ENGINE, LADDER]);
    call.amend(LADDER, |it| it.max_priority = 7);
    call.press(LADDER, 200).with("to").are(["to ladder: QueuePositionInfo position=1 priority=7"]);
}

#[test]
fn a_moderator_cancels_requests_by_name_or_all() {
    let mut call = with_two_waiting();
    call.amend(MEDIC, release_13);
    cancel(&mut call, CAMERA, &[ENGINE])
        .are(["to camera: QueuedRequests purpose=CancelResult state=3"]);
    cancel(&mut call, CAMERA, &[LADDER, ENGINE]).are([
        "event RequestCancelled ladder reason=Moderated",
        "to ladder: QueuedRequests purpose=CancelNotification",
        "to camera: QueuedRequests purpose=CancelResult state=5",
    ]);
    cancel(&mut call, CAMERA, &[]).with("to ").are([
        "to medic: Deny cause=255",
        "to camera: QueuedRequests purpose=CancelResult state=0",
    ]);
    cancel(&mut call, CAMERA, &[]).are(["to camera: QueuedRequests purpose=CancelResult state=2"]);
    assert_eq!(call.transmitters(), [ENGINE]);
}

#[test]
fn others_may_cancel_only_their_own() {
    let mut call = with_two_waiting();
    for members in [&[][..], &[MEDIC], &[LADDER, MEDIC]] {
        cancel(&mut call, LADDER, members)
            .are(["to ladder: QueuedRequests purpose=CancelResult state=1"]);
    }
    cancel(&mut call, LADDER, &[LADDER]);
    assert_eq!(call.queue(), [MEDIC]);
}

#[test]
fn a_moderator_stops_a_waiter_that_was_told_no_position_with_a_deny() {
    let mut call = with_two_waiting();
    call.let_go(LADDER);
    call.amend(LADDER, without_queueing);
    call.press(LADDER, 200);
    cancel(&mut call, CAMERA, &[LADDER]).with("to ladder").are(["to ladder: Deny cause=255"]);
}

#[test]
fn an_upgrade_by_one_being_revoked_is_denied_and_counts_for_its_next_request() {
    let mut call = taken(json!({}), &[ENGINE, LADDER]);
    call.press(LADDER, 255);
    call.configure(mcptt(json!({"type": "emergency"})));
    call.invite(ENGINE, handset(ENGINE), ImplicitRequest::GrantInAnswer, ImplicitOutcome::Taken)
        .are([
            "to engine: Deny cause=4 indicator=1400",
            "event RequestRejected engine reason=TooSoon",
        ]);
    call.let_go(ENGINE);
    call.press(ENGINE, 0).with(": Revoke").are(["to ladder: Revoke cause=4 indicator=1400"]);
}
