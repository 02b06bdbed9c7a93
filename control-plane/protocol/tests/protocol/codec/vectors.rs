//! Known octets, read and written.

use mcdist_protocol::wire::{Indicator, QueueInfo, RejectCause, Source, TrackInfo};
use mcdist_protocol::{CallType, Dialect, Reception, Ssrc};

use super::Kind::*;
use super::*;

const STREAM: &str = "040b7369 703a6140 782e6f72 67000000 | 0e06a1a2 a3a40000 | 1706b1b2 b3b40000";

fn ssrcs(fields: &mut Fields) {
    fields.audio_ssrc = Some(Ssrc(0xa1a2_a3a4));
    fields.video_ssrc = Some(Ssrc(0xb1b2_b3b4));
}

fn about_the_stream(kind: Kind, fill: impl FnOnce(&mut Fields)) -> Message {
    message(kind, |it| {
        it.transmitting_user = Some("sip:a@x.org".into());
        ssrcs(it);
        fill(it);
    })
}

#[track_caller]
fn both_ways(hex: &str, messages: &[Message]) {
    let datagram = octets(hex);
    assert_eq!(decode_all(&datagram).unwrap(), messages);
    let header = Ssrc(u32::from_be_bytes(datagram[4..8].try_into().unwrap()));
    assert_eq!(AppPackets::parse(&datagram).unwrap().next().unwrap().ssrc, header);
    let written = messages.iter().flat_map(|it| it.encode(header, Dialect::default()));
    assert_eq!(written.collect::<Vec<_>>(), datagram);
}

#[test]
fn request() {
    let request = message(TransmissionRequest, |it| {
        it.priority = Some(5);
        it.indicator = Some(CallType::Normal.into());
    });
    both_ways("80cc0004 11223344 4d435630 | 00020500 | 0d028000", &[request]);
}

#[test]
fn granted_and_its_acknowledgement() {
    let mut granted = message(TransmissionGranted, |it| {
        (it.duration, it.priority) = (Some(30), Some(5));
        ssrcs(it);
    });
    assert_eq!(granted.ack(Source::Participant), None);
    granted.wants_ack = true;
    let ack = granted.ack(Source::Participant).unwrap();
    both_ways(
        "90cc0008 55667788 4d435631 | 0102001e | 00020500 | 0e06a1a2 a3a40000 | 1706b1b2 b3b40000",
        &[granted],
    );
    both_ways("84cc0006 11223344 4d435632 | 0a020000 | 10064d43 56310000 | 0c020000", &[ack]);
}

#[test]
fn rejected_with_a_phrase() {
    let rejected = message(TransmissionRejected, |it| {
        it.reject_cause = Some(RejectCause { cause: 1, phrase: "busy!".into() });
        it.indicator = Some(CallType::Normal.into());
    });
    both_ways("81cc0006 55667788 4d435631 | 02070001 62757379 21000000 | 0d028000", &[rejected]);
}

#[test]
fn queue_position_info() {
    let info = Some(QueueInfo { position: 2, priority: 5 });
    let position = message(QueuePositionInfo, |it| it.queue_info = info);
    both_ways("85cc0003 55667788 4d435631 | 03020205", &[position]);
}

#[test]
fn notification() {
    let notification = about_the_stream(TransmissionNotification, |it| {
        (it.may_request, it.reception_mode) = (Some(true), Some(Reception::Manual));
    });
    let hex = format!("86cc000c 55667788 4d435631 | {STREAM} | 05020001 | 16020001");
    both_ways(&hex, &[notification]);
}

#[test]
fn receive_media_request_and_response() {
    let request = about_the_stream(ReceiveMediaRequest, |it| it.reception_priority = Some(3));
    both_ways(&format!("84cc000b 11223344 4d435630 | {STREAM} | 13020300"), &[request]);
    let response = about_the_stream(ReceiveMediaResponse, |it| it.result = Some(true));
    both_ways(&format!("87cc000b 55667788 4d435631 | 0f020001 | {STREAM}"), &[response]);
}

#[test]
fn revoked_in_an_emergency() {
    let revoked = message(TransmissionRevoked, |it| {
        it.reject_cause = Some(4.into());
        it.indicator = Some(CallType::Emergency.into());
    });
    both_ways("84cc0004 55667788 4d435631 | 02020004 | 0d021000", &[revoked]);
}

#[test]
fn end_request_without_fields() {
    both_ways("80cc0002 11223344 4d435632", &[message(TransmissionEndRequest, |_| {})]);
}

#[test]
fn two_messages_in_one_datagram() {
    let ended = about_the_stream(TransmissionEndNotify, |_| {});
    let idle = message(TransmissionIdle, |it| it.sequence = Some(7));
    let hex =
        format!("8ecc000a 55667788 4d435631 | {STREAM} 8fcc0003 55667788 4d435631 | 08020007");
    both_ways(&hex, &[ended, idle]);
}

#[test]
fn request_with_track_info() {
    let participant_type = "unknown".into();
    let track = TrackInfo { queueing: true, participant_type, references: vec![0xdead_beef] };
    let request =
        message(TransmissionRequest, |it| (it.priority, it.track_info) = (Some(5), Some(track)));
    let hex = "80cc0007 11223344 4d435630 | 00020500 | 0b0e0107 756e6b6e 6f776e00 deadbeef";
    both_ways(hex, &[request]);
}

/// 9.2.2.1.
#[test]
fn every_name_and_subtype() {
    let known: [(u8, &[(u8, Kind)]); 3] = [
        (
            0,
            &[
                (0, TransmissionRequest),
                (2, TransmissionRelease),
                (3, QueuePositionRequest),
                (4, ReceiveMediaRequest),
                (5, TransmissionCancelRequest),
                (7, RemoteTransmissionRequest),
                (8, RemoteTransmissionCancelRequest),
            ],
        ),
        (
            1,
            &[
                (0, TransmissionGranted),
                (1, TransmissionRejected),
                (2, ArbitrationTaken),
                (3, ArbitrationRelease),
                (4, TransmissionRevoked),
                (5, QueuePositionInfo),
                (6, TransmissionNotification),
                (7, ReceiveMediaResponse),
                (8, ReceptionNotification),
                (10, CancelRequestNotify),
                (11, RemoteTransmissionResponse),
                (12, RemoteTransmissionCancelResponse),
                (13, ReceptionOverrideNotification),
                (14, TransmissionEndNotify),
                (15, TransmissionIdle),
            ],
        ),
        (
            2,
            &[
                (0, TransmissionEndRequest),
                (1, TransmissionEndResponse),
                (2, ReceptionEndRequest),
                (3, ReceptionEndResponse),
                (4, Ack),
            ],
        ),
    ];
    assert_eq!(known.iter().map(|(_, kinds)| kinds.len()).sum::<usize>(), Kind::ALL.len());
    for (name, kinds) in known {
        for subtype in 0..16 {
            let hex = format!("8{subtype:x}cc0002 11223344 4d43563{name}");
            match kinds.iter().find(|(number, _)| *number == subtype) {
                Some(&(_, kind)) => both_ways(&hex, &[message(kind, |_| {})]),
                None => assert_eq!(decode_all(&octets(&hex)), Err(Discard::UnknownMessage)),
            }
        }
    }
}

/// 9.2.3: the fields and values that the messages above lack.
#[test]
fn every_other_field() {
    let check = |field: &str, fill: &dyn Fn(&mut Fields)| {
        both_ways(
            &format!("80cc0003 11223344 4d435630 | {field}"),
            &[message(TransmissionRequest, fill)],
        );
    };
    let text = || Some("ab".to_owned());
    check("05020000", &|it| it.may_request = Some(false));
    check("06026162", &|it| it.user = text());
    check("07020102", &|it| it.queue_size = Some(258));
    check("09026162", &|it| it.queued_user = text());
    check("0a020001", &|it| it.source = Some(Source::Participating));
    check("0a020002", &|it| it.source = Some(Source::Controlling));
    check("0a020003", &|it| it.source = Some(Source::NonControlling));
    check("0c020e00", &|it| it.message_type = Some(14));
    check("0d024000", &|it| it.indicator = Some(CallType::Broadcast.into()));
    check("0d022000", &|it| it.indicator = Some(CallType::System.into()));
    check("0d020800", &|it| it.indicator = Some(CallType::ImminentPeril.into()));
    check("0f020000", &|it| it.result = Some(false));
    check("11026162", &|it| it.overriding_user = text());
    check("12026162", &|it| it.overridden_user = text());
    check("14026162", &|it| it.group = text());
    check("15026162", &|it| it.functional_alias = text());
    check("16020000", &|it| it.reception_mode = Some(Reception::Automatic));
    assert!(
        Indicator(0xc000).shows(CallType::Broadcast) && !Indicator(0xc000).shows(CallType::System)
    );
}
