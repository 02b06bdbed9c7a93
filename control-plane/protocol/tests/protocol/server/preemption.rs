//! Stronger requests take the place of weaker transmitters (6.3.4.4.7, 6.3.4.5).

use super::harness::*;

#[test]
fn the_holder_is_revoked_and_still_forwarded_until_it_ends() {
    let mut call = Call::busy(json!({}), &[ENGINE, LADDER]);
    call.request(LADDER, 128).are([
        "event RequestQueued ladder priority=128",
        "event TransmissionRevoked engine reason=Preempted",
        "to engine: Revoked cause=4",
        "to ladder: QueuePositionInfo position=1 priority=128",
    ]);
    call.end(ENGINE).are([
        "close engine",
        "to engine: EndResponse stream=engine",
        "to ladder: EndNotify stream=engine",
        "event TransmissionEnded engine reason=Preempted",
        "open ladder",
        "to ladder: Granted priority=128 ssrcs=ladder",
        "to engine: Notification stream=ladder mode=Manual",
        "event TransmissionGranted ladder priority=128",
    ]);
}

#[test]
fn only_a_request_that_crosses_the_threshold_preempts() {
    for (held, asked, preempts) in [(0, 9, false), (9, 10, true), (10, 255, false)] {
        let mut call = Call::new(json!({"preempt_priority": 10}), &[ENGINE, LADDER]);
        call.request(ENGINE, held);
        let revoked = call.request(LADDER, asked).with("to engine: Revoked");
        assert_eq!(!revoked.0.is_empty(), preempts, "{asked} against {held}");
    }
}

#[test]
fn a_free_place_is_used_first() {
    let mut call = Call::busy(json!({"max_transmitters": 2}), &[ENGINE, LADDER]);
    call.request(LADDER, 200).with("event").are(["event TransmissionGranted ladder priority=200"]);
}

#[test]
fn the_weakest_gives_way_and_among_equals_the_newest() {
    for (priorities, victim) in [([1, 5, 5], "engine"), ([5, 5, 9], "ladder")] {
        let mut call = Call::new(json!({"max_transmitters": 3}), &[ENGINE, LADDER, MEDIC, CAMERA]);
        for (member, priority) in [ENGINE, LADDER, MEDIC].into_iter().zip(priorities) {
            call.request(member, priority);
        }
        call.request(CAMERA, 200).with(": Revoked").are([&format!("to {victim}: Revoked cause=4")]);
    }
}

#[test]
fn each_preempting_request_revokes_one_holder_however_often_it_is_repeated() {
    let mut call = Call::busy(json!({"max_transmitters": 2}), &[ENGINE, LADDER, MEDIC, CAMERA]);
    call.request(LADDER, 6);
    call.request(MEDIC, 200).with(": Revoked").are(["to engine: Revoked cause=4"]);
    call.request(MEDIC, 200).are(["to medic: QueuePositionInfo position=1 priority=200"]);
    call.request(CAMERA, 200).with(": Revoked").are(["to ladder: Revoked cause=4"]);
}

fn ladder_preempts_without_queueing() -> Call {
    let mut call = Call::busy(json!({}), &[ENGINE, LADDER, MEDIC]);
    call.amend(LADDER, without_queueing);
    call.request(LADDER, 200).with("to ").are(["to engine: Revoked cause=4"]);
    call
}

#[test]
fn preempting_needs_no_queueing() {
    let mut call = ladder_preempts_without_queueing();
    call.end(ENGINE);
    assert_eq!(call.transmitters(), [LADDER]);
}

#[test]
fn one_that_cannot_queue_is_rejected_when_a_stronger_takes_its_place() {
    ladder_preempts_without_queueing().request(MEDIC, 201).are([
        "event RequestQueued medic priority=201",
        "to ladder: Rejected cause=1",
        "event RequestRejected ladder reason=LimitReached",
        "to medic: QueuePositionInfo position=1 priority=201",
    ]);
}

#[test]
fn a_rejection_leaves_no_earlier_request_behind() {
    let mut call = ladder_preempts_without_queueing();
    call.request(MEDIC, 9);
    call.request(LADDER, 1).with("to ").are(["to ladder: Rejected cause=1"]);
    assert_eq!(call.queue(), [MEDIC]);
}

#[test]
fn with_no_queue_only_the_strongest_preempting_request_waits() {
    let mut call = Call::busy(json!({"limits": {"queue": 0}}), &[ENGINE, LADDER, MEDIC]);
    call.request(LADDER, 200);
    call.request(MEDIC, 201).with("to ladder").are(["to ladder: CancelRequestNotify"]);
    assert_eq!(call.queue(), [MEDIC]);
}

#[test]
fn a_revoked_holder_is_not_granted_again() {
    let mut call = Call::busy(json!({}), &[ENGINE, LADDER]);
    call.request(LADDER, 200);
    call.request(ENGINE, 255).are(NOTHING);
}

#[test]
fn lowering_the_limit_revokes_the_weakest() {
    let mut call = Call::busy(json!({"max_transmitters": 2}), &[ENGINE, LADDER]);
    call.request(LADDER, 6);
    call.configure(json!({})).are([
        "event TransmissionRevoked engine reason=LimitReached",
        "to engine: Revoked cause=6",
    ]);
}
