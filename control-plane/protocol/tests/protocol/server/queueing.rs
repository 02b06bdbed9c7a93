//! Requests that wait (6.3.5.4.4), and T4.

use super::harness::mcvideo::Kind;
use super::harness::*;

fn ladder_waits() -> Call {
    let mut call = Call::busy(json!({"reception": "automatic"}), &[ENGINE, LADDER]);
    call.request(LADDER, 9).are([
        "event RequestQueued ladder priority=9",
        "to ladder: QueuePositionInfo position=1 priority=9",
    ]);
    call
}

#[test]
fn the_head_of_the_queue_follows_without_an_idle() {
    ladder_waits().end(ENGINE).are([
        "close engine",
        "to engine: EndResponse stream=engine",
        "to ladder: EndNotify stream=engine",
        "event TransmissionEnded engine reason=Released",
        "open ladder",
        "add ladder -> engine",
        "to ladder: Granted priority=9 ssrcs=ladder",
        "to engine: Notification stream=ladder mode=Automatic",
        "event TransmissionGranted ladder priority=9",
    ]);
}

#[test]
fn the_queue_is_by_priority_and_then_by_arrival() {
    let mut call = Call::busy(json!({}), &[ENGINE, LADDER, MEDIC, CAMERA]);
    call.request(LADDER, 3);
    call.request(MEDIC, 3);
    call.request(CAMERA, 4);
    assert_eq!(call.queue(), [CAMERA, LADDER, MEDIC]);
    call.request(LADDER, 3).are(["to ladder: QueuePositionInfo position=2 priority=3"]);
    call.request(MEDIC, 8).are([
        "event RequestQueued medic priority=8",
        "to medic: QueuePositionInfo position=1 priority=8",
    ]);
    assert_eq!(call.queue(), [MEDIC, CAMERA, LADDER]);
}

/// 6.3.4.4.9, 6.3.4.4.10.
#[test]
fn a_queued_grant_is_sent_three_times_and_then_stands() {
    let mut call = ladder_waits();
    call.end(ENGINE);
    call.wait_ms(999).are(NOTHING);
    call.wait_ms(1).are(["to ladder: Granted priority=9 ssrcs=ladder"]);
    call.wait_ms(8000).are(["to ladder: Granted priority=9 ssrcs=ladder"]);
    assert_eq!(call.transmitters(), [LADDER]);
}

/// 6.3.4.4.5.
#[test]
fn media_stops_the_repeats() {
    let mut call = ladder_waits();
    call.end(ENGINE);
    call.media(MediaReport::Active, LADDER).are(NOTHING);
    call.wait_ms(5000).are(NOTHING);
}

/// 6.3.5.4.7.
#[test]
fn asking_for_the_position_tells_the_truth_in_every_state() {
    let mut call = ladder_waits();
    let ask = |call: &mut Call, member| call.send_bare(member, Kind::QueuePositionRequest);
    ask(&mut call, LADDER).are(["to ladder: QueuePositionInfo position=1 priority=9"]);
    call.end(ENGINE);
    ask(&mut call, LADDER).are(["to ladder: Granted priority=9 ssrcs=ladder"]);
    ask(&mut call, ENGINE).are(["to engine: QueuePositionInfo position=254 priority=0"]);
}

#[test]
fn a_position_past_253_is_told_as_unknown() {
    let members: Vec<MemberId> = (1..=255).map(MemberId).collect();
    let mut call = Call::busy(json!({"limits": {"queue": 300}}), &members);
    for &member in &members[1..253] {
        call.request(member, 0);
    }
    let mut queue = |member| call.request(MemberId(member), 0).with("to ");
    queue(254).are(["to unit-254: QueuePositionInfo position=253 priority=0"]);
    queue(255).are(["to unit-255: QueuePositionInfo position=255 priority=0"]);
}

/// 6.3.5.4.5.
#[test]
fn an_end_request_leaves_the_queue() {
    let mut call = ladder_waits();
    call.end(LADDER).are([
        "event RequestCancelled ladder reason=Released",
        "to ladder: EndResponse stream=ladder",
        "to ladder: Notification stream=engine mode=Automatic",
    ]);
    assert_eq!(call.queue(), []);
}

#[test]
fn signalling_takes_a_request_out_of_the_queue() {
    ladder_waits()
        .order(LADDER, Order::StopTransmitting)
        .unwrap()
        .are(["event RequestCancelled ladder reason=Ordered", "to ladder: CancelRequestNotify"]);
}

#[test]
fn without_queueing_a_request_is_rejected() {
    let rejected =
        ["to ladder: Rejected cause=1", "event RequestRejected ladder reason=LimitReached"];
    Call::busy(json!({"limits": {"queue": 0}}), &[ENGINE, LADDER]).request(LADDER, 9).are(rejected);
    let mut call = Call::busy(json!({}), &[ENGINE, LADDER]);
    call.amend(LADDER, without_queueing);
    call.request(LADDER, 9).are(rejected);
}

#[test]
fn a_full_queue_rejects_newcomers_but_lets_a_waiter_change_priority() {
    let mut call = Call::busy(json!({"limits": {"queue": 1}}), &[ENGINE, LADDER, MEDIC]);
    call.request(LADDER, 1);
    call.request(MEDIC, 9)
        .are(["to medic: Rejected cause=6", "event RequestRejected medic reason=QueueFull"]);
    call.request(LADDER, 2).with("to ").are(["to ladder: QueuePositionInfo position=1 priority=2"]);
}

#[test]
fn shortening_the_queue_cancels_its_tail() {
    let mut call = Call::busy(json!({}), &[ENGINE, LADDER, MEDIC]);
    call.request(LADDER, 1);
    call.request(MEDIC, 1);
    call.configure(json!({"limits": {"queue": 1}}))
        .are(["event RequestCancelled medic reason=QueueFull", "to medic: CancelRequestNotify"]);
}

#[test]
fn raising_the_limit_serves_the_queue() {
    let mut call = ladder_waits();
    call.configure(json!({"max_transmitters": 2})).are([
        "open ladder",
        "to ladder: Granted priority=9 ssrcs=ladder",
        "to engine: Notification stream=ladder mode=Manual",
        "event TransmissionGranted ladder priority=9",
    ]);
}

#[test]
fn status_shows_where_each_member_stands() {
    let mut call = ladder_waits();
    let status = call.machines.status();
    let permissions = [ENGINE, LADDER, MEDIC].map(|member| status.permission(member));
    assert_eq!(permissions, [Permission::Granted, Permission::Queued, Permission::None]);
    assert_eq!((status.transmitters[0].priority, status.transmitters[0].receivers), (5, 1));
    assert_eq!(status.queue[0].priority, 9);
    call.request(LADDER, 200);
    assert_eq!(call.machines.status().permission(ENGINE), Permission::Revoking);
}

#[test]
fn a_request_whose_place_is_being_freed_takes_no_room_in_the_queue() {
    let mut call = Call::busy(json!({"limits": {"queue": 1}}), &[ENGINE, LADDER, MEDIC, CAMERA]);
    call.request(LADDER, 200);
    call.request(MEDIC, 1).with("to ").are(["to medic: QueuePositionInfo position=2 priority=1"]);
    call.request(CAMERA, 1).with("to ").are(["to camera: Rejected cause=6"]);
}

#[test]
fn a_waiter_that_was_told_no_position_is_stopped_by_a_rejection() {
    let mut call = Call::busy(json!({}), &[ENGINE, LADDER]);
    call.amend(LADDER, without_queueing);
    call.request(LADDER, 200);
    call.order(LADDER, Order::StopTransmitting).unwrap().are([
        "event RequestCancelled ladder reason=Ordered",
        "to ladder: Rejected cause=255",
        "to ladder: CancelRequestNotify",
    ]);
}
