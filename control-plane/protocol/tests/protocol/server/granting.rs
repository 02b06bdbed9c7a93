//! Requests, grants and their ends (6.3.4.3, 6.3.4.4).

use super::harness::mcvideo::{Fields, Kind, Message, ResultOctet, VideoSsrcId};
use super::harness::*;

#[test]
fn the_route_opens_before_the_grant() {
    Call::new(json!({}), &[ENGINE, LADDER]).request(ENGINE, 5).are([
        "open engine",
        "to engine: Granted priority=5 ssrcs=engine",
        "to ladder: Notification stream=engine mode=Manual",
        "event TransmissionGranted engine priority=5",
    ]);
}

#[test]
fn the_route_closes_before_the_end_is_confirmed() {
    use Kind::*;
    // The last two come from clients of earlier releases.
    for kind in [TransmissionEndRequest, TransmissionRelease, TransmissionCancelRequest] {
        Call::busy(json!({}), &[ENGINE, LADDER]).send_bare(ENGINE, kind).are([
            "close engine",
            "to engine: EndResponse stream=engine",
            "to ladder: EndNotify stream=engine",
            "event TransmissionEnded engine reason=Released",
            "to engine: Idle sequence=3",
            "to ladder: Idle sequence=3",
        ]);
    }
}

/// 6.3.4.4.8.
#[test]
fn a_repeated_request_gets_the_same_grant() {
    let mut call = Call::busy(json!({}), &[ENGINE, LADDER]);
    call.request(ENGINE, 200).are(["to engine: Granted priority=5 ssrcs=engine"]);
}

#[test]
fn a_repeated_end_request_is_answered_again() {
    let mut call = Call::busy(json!({}), &[ENGINE, LADDER]);
    call.end(ENGINE);
    call.end(ENGINE).are(["to engine: EndResponse stream=engine", "to engine: Idle sequence=4"]);
}

#[test]
fn nobody_can_end_the_transmission_of_another() {
    let mut call = Call::busy(json!({}), &[ENGINE, LADDER]);
    call.send(LADDER, Kind::TransmissionEndRequest, stream_of(ENGINE)).are([
        "to ladder: EndResponse stream=ladder",
        "to ladder: Notification stream=engine mode=Manual",
    ]);
    assert_eq!(call.transmitters(), [ENGINE]);
}

#[test]
fn several_transmit_at_once_and_the_call_is_idle_after_the_last() {
    let mut call = Call::busy(json!({"max_transmitters": 2}), &[ENGINE, LADDER]);
    call.request(LADDER, 0).are([
        "open ladder",
        "to ladder: Granted priority=0 ssrcs=ladder",
        "to engine: Notification stream=ladder mode=Manual",
        "event TransmissionGranted ladder priority=0",
    ]);
    call.end(ENGINE).are([
        "close engine",
        "to engine: EndResponse stream=engine",
        "to ladder: EndNotify stream=engine",
        "event TransmissionEnded engine reason=Released",
    ]);
    call.end(LADDER).with("Idle").are(["to engine: Idle sequence=3", "to ladder: Idle sequence=3"]);
}

#[test]
fn priority_is_the_lower_of_asked_and_negotiated_and_zero_by_default() {
    let mut call = Call::new(json!({"max_transmitters": 2}), &[LADDER]);
    call.amend(ENGINE, |it| it.max_priority = 7);
    call.request(ENGINE, 200).with("to engine").are(["to engine: Granted priority=7 ssrcs=engine"]);
    let effects = call.send_bare(LADDER, Kind::TransmissionRequest);
    effects.with("to ladder").are(["to ladder: Granted priority=0 ssrcs=ladder"]);
}

/// 6.3.4.3.3.
#[test]
fn the_only_member_is_rejected() {
    Call::new(json!({}), &[ENGINE])
        .request(ENGINE, 5)
        .are(["to engine: Rejected cause=3", "event RequestRejected engine reason=Alone"]);
}

#[test]
fn a_receive_only_member_is_rejected_and_told_not_to_ask() {
    let mut call = Call::new(json!({}), &[ENGINE]);
    call.amend(LADDER, |it| it.sends = false);
    call.request(LADDER, 255)
        .are(["to ladder: Rejected cause=5", "event RequestRejected ladder reason=ReceiveOnly"]);
    call.request(ENGINE, 5)
        .with("to ladder")
        .are(["to ladder: Notification stream=engine mode=Manual may_request=false"]);
}

fn with_alias() -> Fields {
    fields(|it| it.functional_alias = Some("sip:chief".into()))
}

#[test]
fn the_functional_alias_reaches_the_others() {
    Call::new(json!({}), &[ENGINE, LADDER])
        .send(ENGINE, Kind::TransmissionRequest, with_alias())
        .with("to ladder")
        .are(["to ladder: Notification stream=engine mode=Manual alias=sip:chief"]);
}

#[test]
fn privacy_hides_user_and_alias_and_cannot_be_undone_by_guessing() {
    let mut call = Call::new(json!({}), &[LADDER]);
    call.amend(ENGINE, |it| it.privacy = true);
    call.send(ENGINE, Kind::TransmissionRequest, with_alias())
        .with("to ladder")
        .are(["to ladder: Notification ssrcs=engine mode=Manual"]);
    let guess = fields(|it| it.transmitting_user = stream_of(ENGINE).user);
    call.send(LADDER, Kind::ReceiveMediaRequest, guess)
        .are(["to ladder: ReceiveMediaResponse result=false cause=255 user=sip:engine"]);
    call.accept(LADDER, ENGINE)
        .with("to ladder")
        .are(["to ladder: ReceiveMediaResponse result=true ssrcs=engine"]);
    call.end(ENGINE).with("EndNotify").are(["to ladder: EndNotify ssrcs=engine"]);
}

/// 6.3.5.1.
#[test]
fn a_message_without_a_procedure_is_discarded() {
    let mut call = Call::busy(json!({}), &[ENGINE, LADDER]);
    call.join(CAMERA, endpoint(CAMERA));
    for (from, kind) in [
        (LADDER, Kind::TransmissionGranted),
        (LADDER, Kind::RemoteTransmissionRequest),
        (CAMERA, Kind::TransmissionRequest),
        (MEDIC, Kind::TransmissionRequest),
    ] {
        let message = Message::new(kind, Fields::default());
        assert_eq!(call.try_message(from, &message), Err(Discard::NoProcedure));
    }
    call.send_bare(ENGINE, Kind::TransmissionEndResponse).are(NOTHING);
}

#[test]
fn each_member_is_written_to_with_its_own_header_ssrc_and_dialect() {
    let mut call = Call::busy(json!({}), &[ENGINE, MEDIC]);
    let mut profile = handset(LADDER);
    let control = profile.control.as_mut().unwrap();
    control.header_ssrc = Ssrc(0x0102_0304);
    control.dialect.video_ssrc_id = VideoSsrcId::Decimal;
    control.dialect.result_octet = ResultOctet::First;
    call.machines.join(std::time::Instant::now(), LADDER, profile, ImplicitRequest::None);
    let Some(Effect::Send { datagram, .. }) = call.machines.poll_effect() else { panic!() };
    assert_eq!(datagram[4..8], [1, 2, 3, 4]);
    assert!(datagram.windows(6).any(|field| field == [24, 6, 0, 0, 0, 11]));
}
