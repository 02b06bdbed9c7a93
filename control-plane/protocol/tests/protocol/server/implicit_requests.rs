//! An INVITE as a request to transmit (6.3.4.2.2, 14.3.4, 14.3.5).

use super::harness::ImplicitOutcome::{Granted, NotTaken, Taken};
use super::harness::ImplicitRequest::{AnswerByMessage, GrantInAnswer};
use super::harness::*;

#[test]
fn the_caller_is_granted_by_message_though_it_is_alone() {
    Call::new(json!({}), &[]).invite(ENGINE, handset(ENGINE), AnswerByMessage, Taken).are([
        "open engine",
        "to engine: Granted priority=0 ssrcs=engine",
        "event TransmissionGranted engine priority=0",
    ]);
}

#[test]
fn with_mc_granted_the_answer_is_the_grant() {
    Call::new(json!({}), &[LADDER]).invite(ENGINE, handset(ENGINE), GrantInAnswer, Granted).are([
        "open engine",
        "to ladder: Notification stream=engine mode=Manual",
        "event TransmissionGranted engine priority=0",
    ]);
}

#[test]
fn joining_a_call_under_way_is_no_request() {
    let mut call = Call::busy(json!({"max_transmitters": 2}), &[ENGINE, MEDIC]);
    call.invite(LADDER, handset(LADDER), GrantInAnswer, NotTaken)
        .are(["to ladder: Notification stream=engine mode=Manual"]);
}

#[test]
fn a_new_offer_in_a_normal_call_is_no_request() {
    let mut call = Call::new(json!({}), &[ENGINE, LADDER]);
    call.invite(LADDER, handset(LADDER), GrantInAnswer, NotTaken).are(NOTHING);
}

#[test]
fn a_receive_only_caller_is_rejected() {
    let mut profile = handset(ENGINE);
    profile.sends = false;
    Call::new(json!({}), &[]).invite(ENGINE, profile, GrantInAnswer, Taken).are([
        "to engine: Rejected cause=5",
        "event RequestRejected engine reason=ReceiveOnly",
        "to engine: Idle sequence=1",
    ]);
}

/// 6.3.4.3.6.
#[test]
fn an_upgrade_by_the_only_member_is_rejected_unless_it_transmits() {
    let mut call = Call::new(json!({"type": "emergency"}), &[ENGINE]);
    call.invite(ENGINE, handset(ENGINE), GrantInAnswer, Taken).are([
        "to engine: Rejected cause=3 call=Emergency",
        "event RequestRejected engine reason=Alone",
    ]);
    call.order(ENGINE, Order::Transmit { priority: 0 }).unwrap();
    call.invite(ENGINE, handset(ENGINE), GrantInAnswer, Granted).are(NOTHING);
}
