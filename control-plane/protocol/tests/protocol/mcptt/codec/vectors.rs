//! Messages octet for octet. tshark 4.0 reads the floor control ones with the same values, but for
//! the List of SSRCs.

use super::*;

#[track_caller]
fn check(from: Ssrc, message: &Message, hex: &str) {
    assert_eq!(message.encode(from, Dialect::default()), octets(hex));
    assert_eq!(decode_all(&octets(hex)), Ok(vec![message.clone()]));
}

#[test]
fn request() {
    let request = message(Kind::Request, |it| {
        (it.priority, it.indicator) = (Some(5), Some(Indicator(0x1000)));
    });
    check(A, &request, "80cc0004 aaaa0001 4d435054 00020500 0d021000");
}

#[test]
fn granted_and_its_ack() {
    let mut granted = message(Kind::Granted, |it| {
        (it.duration, it.ssrc, it.priority) = (Some(30), Some(A), Some(5));
        it.indicator = Some(Indicator(0x8000).with(Feature::Queueing, true));
    });
    granted.wants_ack = true;
    let hex = "91cc0007 55550000 4d435054 0102001e 0e06aaaa 00010000 00020500 0d028400";
    check(SERVER, &granted, hex);
    let ack = granted.ack(Source::Participant).unwrap();
    check(A, &ack, "8acc0004 aaaa0001 4d435054 0a020000 0c020100");
    assert_eq!(ack.acknowledged(), Some(Kind::Granted));
}

#[test]
fn taken() {
    let taken = message(Kind::Taken, |it| {
        it.granted_party = Some("sip:a@x.org".into());
        (it.may_request, it.sequence, it.ssrc) = (Some(true), Some(7), Some(A));
        it.indicator = Some(Indicator(0x8000));
    });
    let hex = "82cc000b 55550000 4d435054 040b7369 703a6140 782e6f72 67000000 05020001 08020007 \
               0d028000 0e06aaaa 00010000";
    check(SERVER, &taken, hex);
}

#[test]
fn deny_position_and_revoke() {
    let cause = RejectCause { cause: cause::deny::FLOOR_TAKEN, phrase: "busy!".into() };
    let deny = message(Kind::Deny, |it| it.reject_cause = Some(cause));
    check(SERVER, &deny, "83cc0005 55550000 4d435054 02070001 62757379 21000000");
    let info = QueueInfo { position: 1, priority: 5 };
    let position = message(Kind::QueuePositionInfo, |it| it.queue_info = Some(info));
    check(SERVER, &position, "89cc0003 55550000 4d435054 03020105");
    let revoke = message(Kind::Revoke, |it| it.reject_cause = Some(cause::revoke::TOO_LONG.into()));
    check(SERVER, &revoke, "86cc0003 55550000 4d435054 02020002");
}

#[test]
fn two_messages_in_one_datagram() {
    let mut release = message(Kind::Release, |_| {});
    release.wants_ack = true;
    assert_eq!(
        decode_all(&octets("94cc0002 aaaa0001 4d435054 88cc0002 aaaa0001 4d435054")),
        Ok(vec![release, message(Kind::QueuePositionRequest, |_| {})])
    );
}

#[test]
fn idle_with_track_info() {
    let track =
        TrackInfo { queueing: true, participant_type: "cop".into(), references: vec![0x1234] };
    let idle = message(Kind::Idle, |it| (it.sequence, it.track_info) = (Some(8), Some(track)));
    check(SERVER, &idle, "85cc0006 55550000 4d435054 08020008 0b0a0103 636f7000 00001234");
}

#[test]
fn an_off_network_grant_hands_over_the_queue() {
    let granted = message(Kind::Granted, |it| {
        (it.duration, it.ssrc, it.priority) = (Some(30), Some(B), Some(5));
        it.user = Some("sip:bo@x.org".into());
        it.queue = Some(vec![QueuedUser {
            ssrc: Ssrc(0xcccc_0003),
            user: "sip:c@x.org".into(),
            info: QueueInfo { position: 1, priority: 3 },
        }]);
        it.indicator = Some(Indicator(0x8400));
    });
    let hex = "81cc0013 aaaa0001 4d435054 0102001e 0e06bbbb 00020000 00020500 060c7369 703a626f \
               40782e6f 72670000 07020001 0e06cccc 00030000 090b7369 703a6340 782e6f72 67000000 \
               03020103 0d028400";
    check(A, &granted, hex);
    let with_bare_ssrc =
        hex.replace("81cc0013", "81cc0012").replace("0e06cccc 00030000", "cccc0003");
    assert_eq!(decode_all(&octets(&with_bare_ssrc)), Ok(vec![granted]));
}

#[test]
fn an_off_network_position_names_the_queued_user() {
    let position = message(Kind::QueuePositionInfo, |it| {
        (it.user, it.ssrc, it.queued_user) = (Some("a".into()), Some(B), Some("bo".into()));
        it.queue_info = Some(QueueInfo { position: 1, priority: 3 });
    });
    check(A, &position, "89cc0007 aaaa0001 4d435054 06016100 0e06bbbb 00020000 0902626f 03020103");
}

#[test]
fn taken_by_two_talkers() {
    let taken = message(Kind::Taken, |it| {
        it.granted_party = Some("sip:bo@x.org".into());
        (it.may_request, it.sequence) = (Some(true), Some(9));
        it.indicator = Some(Indicator(0x8000).with(Feature::MultiTalker, true));
        it.granted_users = Some(vec!["sip:a@x.org".into(), "sip:bo@x.org".into()]);
        it.granted_ssrcs = Some(vec![A, B]);
    });
    let hex = "82cc0013 55550000 4d435054 040c7369 703a626f 40782e6f 72670000 05020001 08020009 \
               0d028080 0f1a020b 7369703a 6140782e 6f72670c 7369703a 626f4078 2e6f7267 100a0200 \
               aaaa0001 bbbb0002";
    check(SERVER, &taken, hex);
}

#[test]
fn connect() {
    let mut connect = mcpc::Message::new(mcpc::Kind::Connect, mcpc::Fields::default());
    connect.wants_ack = true;
    connect.fields.session =
        Some(mcpc::SessionIdentity { session_type: 3, uri: "sip:s1@x.org".into() });
    connect.fields.group = Some("sip:g@x.org".into());
    connect.fields.media_streams = Some(mcpc::MediaStreams { audio: 1, control: 2 });
    let datagram = octets(
        "90cc000b 55550000 4d435043 010d0373 69703a73 3140782e 6f726700 030b7369 703a6740 \
         782e6f72 67000000 00020102",
    );
    assert_eq!(connect.encode(SERVER, Dialect::default()), datagram);
    assert_eq!(decode_call_control(&datagram), Ok(vec![connect.clone()]));

    connect.fields.invited_user = Some("sip:a@x.org".into());
    connect.fields.key_message = Some(mcpc::KeyMessage(vec![7; 300]));
    assert_eq!(connect.encode(SERVER, release_13()), datagram);
    let whole = connect.encode(SERVER, Dialect::default());
    assert_eq!(whole[datagram.len() + 16..][..4], [192, 1, 44, 7]);
    assert_eq!(decode_call_control(&whole), Ok(vec![connect]));
}
