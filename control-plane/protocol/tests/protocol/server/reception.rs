//! Who receives which stream (6.3.6, 6.3.7).

use super::harness::mcvideo::{Fields, Kind};
use super::harness::*;

const GRANTED: &str = "to ladder: ReceiveMediaResponse result=true stream=engine";

fn two_streams(limits: serde_json::Value) -> Call {
    let settings = json!({"max_transmitters": 2, "limits": limits});
    let mut call = Call::busy(settings, &[ENGINE, LADDER, MEDIC]);
    call.request(MEDIC, 0);
    call
}

fn accept_at(call: &mut Call, member: MemberId, transmitter: MemberId, priority: u8) -> Effects {
    let mut request = Fields::from(stream_of(transmitter));
    request.reception_priority = Some(priority);
    call.send(member, Kind::ReceiveMediaRequest, request)
}

#[test]
fn the_route_is_live_before_the_response() {
    let mut call = Call::busy(json!({}), &[ENGINE, LADDER]);
    call.accept(LADDER, ENGINE).are([
        "add engine -> ladder",
        "event ReceptionStarted ladder of=engine",
        GRANTED,
    ]);
    call.accept(LADDER, ENGINE).are([GRANTED]);
    assert_eq!(call.machines.receptions(LADDER), [ENGINE]);
}

/// 6.2.4.5.6.
#[test]
fn a_transmitter_that_wants_to_is_told_of_each_new_receiver_once() {
    let mut call = Call::new(json!({}), &[LADDER]);
    let mut curious = handset(ENGINE);
    curious.control.as_mut().unwrap().dialect.reception_notifications = true;
    call.join(ENGINE, curious);
    call.request(ENGINE, 0);
    call.accept(LADDER, ENGINE)
        .with("to engine")
        .are(["to engine: ReceptionNotification from=sip:ladder"]);
    call.accept(LADDER, ENGINE).are([GRANTED]);
}

/// 6.3.6.4.8, 6.3.6.4.9.
#[test]
fn the_response_is_sent_three_times_and_then_stands() {
    let mut call = Call::busy(json!({}), &[ENGINE, LADDER]);
    call.accept(LADDER, ENGINE);
    call.wait_ms(60_000).are([GRANTED; 2]);
}

/// 6.3.6.4.4.
#[test]
fn the_route_goes_before_the_end_is_confirmed() {
    let mut call = Call::busy(json!({}), &[ENGINE, LADDER]);
    call.accept(LADDER, ENGINE);
    let confirmed = "to ladder: ReceptionEndResponse stream=engine";
    call.send(LADDER, Kind::ReceptionEndRequest, stream_of(ENGINE)).are([
        "remove engine -> ladder",
        "event ReceptionEnded ladder of=engine reason=Released",
        confirmed,
    ]);
    call.send(LADDER, Kind::ReceptionEndRequest, stream_of(ENGINE)).are([confirmed]);
    call.wait_ms(5000).are(NOTHING);
}

#[test]
fn any_part_of_a_name_picks_the_stream() {
    let name = stream_of(ENGINE);
    for request in [
        fields(|it| it.transmitting_user = name.user.clone()),
        fields(|it| it.user = name.user.clone()),
        fields(|it| it.audio_ssrc = name.audio_ssrc),
        fields(|it| it.video_ssrc = name.video_ssrc),
        // Release 15 has one SSRC field, which may hold either.
        fields(|it| it.audio_ssrc = name.video_ssrc),
    ] {
        let mut call = two_streams(json!({}));
        call.send(LADDER, Kind::ReceiveMediaRequest, request).with("to ").are([GRANTED]);
    }
}

#[test]
fn no_name_means_the_only_possible_stream() {
    let mut call = two_streams(json!({}));
    call.send_bare(LADDER, Kind::ReceiveMediaRequest)
        .are(["to ladder: ReceiveMediaResponse result=false cause=255"]);
    // A member's own stream is not a possible one, and its own User ID is not a name.
    let request = fields(|it| it.user = stream_of(MEDIC).user);
    call.send(MEDIC, Kind::ReceiveMediaRequest, request).with("->").are(["add engine -> medic"]);
}

#[test]
fn no_name_means_the_stream_that_is_not_received_yet_and_then_its_repeat() {
    for (first, other) in [(ENGINE, MEDIC), (MEDIC, ENGINE)] {
        let mut call = two_streams(json!({}));
        call.accept(LADDER, first);
        call.wait_ms(5000);
        let granted = format!("to ladder: ReceiveMediaResponse result=true stream={}", name(other));
        call.send_bare(LADDER, Kind::ReceiveMediaRequest).with("to ").are([&granted]);
        call.send_bare(LADDER, Kind::ReceiveMediaRequest).are([&granted]);
        assert_eq!(call.machines.receptions(LADDER), [ENGINE, MEDIC]);
    }
}

#[test]
fn neither_an_unknown_stream_nor_ones_own_can_be_received() {
    let mut call = Call::busy(json!({}), &[ENGINE, LADDER]);
    call.accept(LADDER, MEDIC)
        .are(["to ladder: ReceiveMediaResponse result=false cause=255 stream=medic"]);
    call.accept(ENGINE, ENGINE)
        .are(["to engine: ReceiveMediaResponse result=false cause=255 stream=engine"]);
}

#[test]
fn a_permission_does_not_carry_over_to_the_next_transmission() {
    let mut call = Call::busy(json!({}), &[ENGINE, LADDER]);
    call.accept(LADDER, ENGINE);
    call.end(ENGINE);
    call.request(ENGINE, 0).with("->").are(NOTHING);
    call.wait_ms(5000).are(NOTHING);
}

#[test]
fn viewers_are_unlimited_by_default() {
    let members: Vec<MemberId> = (1..=300).map(MemberId).collect();
    let mut call = Call::busy(json!({}), &members);
    for &member in &members[1..] {
        call.accept(member, ENGINE);
    }
    assert_eq!(call.machines.status().transmitters[0].receivers, 299);
}

/// 6.3.7.4.10.
#[test]
fn a_member_receives_only_so_many_streams() {
    let mut call = two_streams(json!({"streams_per_member": 1}));
    call.accept(LADDER, ENGINE);
    call.accept(LADDER, MEDIC)
        .are(["to ladder: ReceiveMediaResponse result=false cause=7 stream=medic"]);
}

#[test]
fn one_left_out_of_an_automatic_stream_is_told_to_ask() {
    let settings = json!({"reception": "automatic", "limits": {"receivers_per_stream": 1}});
    Call::new(settings, &[ENGINE, LADDER, MEDIC]).request(ENGINE, 0).are([
        "open engine",
        "add engine -> ladder",
        "to engine: Granted priority=0 ssrcs=engine",
        "to ladder: Notification stream=engine mode=Automatic",
        "to medic: Notification stream=engine mode=Manual",
        "event TransmissionGranted engine priority=0",
    ]);
}

/// 6.3.7.4.6.
#[test]
fn at_the_calls_limit_a_higher_reception_priority_overrides_a_lower() {
    let mut call = two_streams(json!({"receptions": 1}));
    accept_at(&mut call, LADDER, ENGINE, 4);
    let refused = ["to engine: ReceiveMediaResponse result=false cause=6 stream=medic"];
    accept_at(&mut call, ENGINE, MEDIC, 4).are(refused);
    call.amend(ENGINE, |it| it.control.as_mut().unwrap().max_reception_priority = 4);
    accept_at(&mut call, ENGINE, MEDIC, 5).are(refused);
    call.join(ENGINE, handset(ENGINE));
    accept_at(&mut call, ENGINE, MEDIC, 5).are([
        "remove engine -> ladder",
        "event ReceptionEnded ladder of=engine reason=Preempted",
        "to ladder: ReceptionOverrideNotification stream=engine overriding=sip:medic overridden=sip:engine",
        "add medic -> engine",
        "event ReceptionStarted engine of=medic",
        "to engine: ReceiveMediaResponse result=true stream=medic",
    ]);
    call.wait_ms(1000).with("to ladder").are(["to ladder: ReceptionEndRequest stream=engine"]);
    call.send(LADDER, Kind::ReceptionEndRequest, stream_of(ENGINE));
    call.wait_ms(5000).with("to ladder").are(NOTHING);
}

/// 6.3.7.4.8.
#[test]
fn signalling_ends_one_reception_and_leaves_the_others() {
    let mut call = two_streams(json!({}));
    call.accept(LADDER, ENGINE);
    call.accept(LADDER, MEDIC);
    call.wait_ms(3000);
    let request = "to ladder: ReceptionEndRequest stream=engine";
    call.order(LADDER, Order::StopReceiving { transmitter: ENGINE }).unwrap().are([
        "remove engine -> ladder",
        "event ReceptionEnded ladder of=engine reason=Ordered",
        request,
    ]);
    call.wait_ms(1000).are([request]);
    call.send_bare(LADDER, Kind::ReceptionEndResponse).are(NOTHING);
    call.wait_ms(5000).are(NOTHING);
    assert_eq!(call.machines.receptions(LADDER), [MEDIC]);
}

/// 6.3.4.4.13.
#[test]
fn a_stream_is_ended_ten_seconds_after_its_last_receiver_left() {
    let mut call = Call::busy(json!({}), &[ENGINE, LADDER]);
    call.wait_ms(9999).are(NOTHING);
    call.accept(LADDER, ENGINE);
    call.leave(LADDER).are(["remove engine -> ladder"]);
    call.wait_ms(9999).are(NOTHING);
    call.wait_ms(1).are([
        "event TransmissionRevoked engine reason=Unwatched",
        "to engine: EndRequest cause=8 stream=engine",
    ]);
}

/// 6.3.7.2.2.
#[test]
fn a_late_entrant_hears_of_every_live_stream() {
    two_streams(json!({})).join(CAMERA, handset(CAMERA)).are([
        "to camera: Notification stream=engine mode=Manual",
        "to camera: Notification stream=medic mode=Manual",
    ]);
    Call::busy(json!({"reception": "automatic"}), &[ENGINE, LADDER])
        .join(MEDIC, handset(MEDIC))
        .are(["add engine -> medic", "to medic: Notification stream=engine mode=Automatic"]);
}

#[test]
fn a_handset_on_hold_gets_no_new_stream_until_it_resumes() {
    let mut call = Call::new(json!({"reception": "automatic"}), &[ENGINE]);
    call.amend(LADDER, |it| it.receives = false);
    call.request(ENGINE, 0)
        .with("ladder")
        .are(["to ladder: Notification stream=engine mode=Manual"]);
    call.accept(LADDER, ENGINE)
        .are(["to ladder: ReceiveMediaResponse result=false cause=5 stream=engine"]);
    call.join(LADDER, handset(LADDER))
        .are(["add engine -> ladder", "to ladder: Notification stream=engine mode=Automatic"]);
    call.amend(LADDER, |it| it.receives = false).are(NOTHING);
}
