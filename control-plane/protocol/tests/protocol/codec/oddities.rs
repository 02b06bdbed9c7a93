//! Where peers disagree, what they get wrong, and what is beyond reading.
//!
//! Disagreements over the header SSRC and over naming a stream are tested with SDP and the server.

use mcdist_protocol::wire::{RejectCause, Source};
use mcdist_protocol::{Dialect, Ssrc};
use serde_json::json;

use super::*;

const REQUEST: &str = "80cc0003 11223344 4d435630 00020500";

/// The fields that a message with this data has.
fn read(data: &str) -> Fields {
    let words = 2 + octets(data).len() / 4;
    let datagram = octets(&format!("80cc{words:04x} 11223344 4d435630 {data}"));
    decode_all(&datagram).unwrap().remove(0).fields
}

fn write(dialect: serde_json::Value, fill: impl FnOnce(&mut Fields)) -> Vec<u8> {
    let dialect: Dialect = serde_json::from_value(dialect).unwrap();
    message(Kind::ReceiveMediaResponse, fill).encode(Ssrc(1), dialect).split_off(12)
}

fn priority_five() -> Message {
    message(Kind::TransmissionRequest, |it| it.priority = Some(5))
}

#[test]
fn the_video_ssrc_has_either_id() {
    for (dialect, hex) in
        [(json!({}), "17060000 00070000"), (json!({"video_ssrc_id": 24}), "18060000 00070000")]
    {
        assert_eq!(read(hex).video_ssrc, Some(Ssrc(7)));
        assert_eq!(write(dialect, |it| it.video_ssrc = Some(Ssrc(7))), octets(hex));
    }
    assert!(serde_json::from_value::<Dialect>(json!({"video_ssrc_id": 25})).is_err());
}

#[test]
fn granted_is_in_either_octet_of_the_result() {
    for (dialect, hex) in [(json!({}), "0f020001"), (json!({"result_octet": "first"}), "0f020100")]
    {
        assert_eq!(read(hex).result, Some(true));
        assert_eq!(write(dialect, |it| it.result = Some(true)), octets(hex));
    }
}

#[test]
fn an_ack_may_keep_the_ack_bit_or_lack_the_name() {
    let ack = |data| Message::new(Kind::Ack, read(data));
    for data in ["0c020700 10064d43 56310000", "0c021700 10064d43 56310000", "0c020700"] {
        assert!(ack(data).acknowledges(Kind::ReceiveMediaResponse), "{data}");
    }
    for data in ["0c020700 10064d43 56300000", "0c020600", "10064d43 56310000"] {
        assert!(!ack(data).acknowledges(Kind::ReceiveMediaResponse), "{data}");
    }
}

#[test]
fn an_ack_is_never_acknowledged() {
    let ack = decode_all(&octets("94cc0002 11223344 4d435632")).unwrap().remove(0);
    assert_eq!((ack.kind, ack.ack(Source::Controlling)), (Kind::Ack, None));
}

/// 9.1.4.
#[test]
fn an_odd_field_does_not_cost_the_others() {
    for (what, data) in [
        ("a priority of one octet", "00010500"),
        ("an unknown field", "63036162 63000000 00020500"),
        ("an unknown field with a long length", "c8000261 62000000 00020500"),
        ("a duration of three octets", "01030000 01000000 00020500"),
        ("a user that is not UTF-8", "0602fffe 00020500"),
        ("track info without a reference", "0b020100 00020500"),
        ("a source out of range", "0a020009 00020500"),
        ("a repeated field", "00020500 00020900"),
        ("a word of zeros", "00020500 00000000"),
        ("a field that runs past the end", "00020500 06106162"),
    ] {
        assert_eq!(read(data), priority_five().fields, "{what}");
    }
}

#[test]
fn a_bad_phrase_does_not_cost_the_cause() {
    assert_eq!(read("02040001 fffe0000").reject_cause, Some(1.into()));
    let long = RejectCause { cause: 1, phrase: "x".repeat(254) };
    assert_eq!(write(json!({}), |it| it.reject_cause = Some(long)), octets("02020001"));
}

#[test]
fn a_text_too_long_for_its_field_is_left_out() {
    assert_eq!(write(json!({}), |it| it.user = Some("x".repeat(255))).len(), 260);
    assert_eq!(write(json!({}), |it| it.user = Some("x".repeat(256))).len(), 0);
}

#[test]
fn other_rtcp_and_padding_are_passed_over() {
    let keep_alive = "80c90001 11223344";
    assert_eq!(decode_all(&octets(keep_alive)), Ok(vec![]));
    for hex in [
        &format!("{keep_alive} {REQUEST}"),
        &format!("{REQUEST} 00000000"),
        "a0cc0004 11223344 4d435630 00020500 08020004",
    ] {
        assert_eq!(decode_all(&octets(hex)), Ok(vec![priority_five()]), "{hex}");
    }
}

#[test]
fn a_fault_in_the_framing_discards_the_whole_datagram() {
    for (what, hex) in [
        ("version 1", "40cc0002 11223344 4d435630"),
        ("RTP", "80600002 11223344 4d435630"),
        ("no name", "80cc0001 11223344"),
        ("too long a length", "80cc0003 11223344 4d435630"),
        ("more padding than packet", "a0cc0003 11223344 4d435630 000000ff"),
        ("a good message and then a stump", &format!("{REQUEST} 80cc")),
    ] {
        assert_eq!(AppPackets::parse(&octets(hex)).err(), Some(Discard::Malformed), "{what}");
    }
    assert_eq!(decode_all(&octets("80cc0002 11223344 4d435054")), Err(Discard::UnknownMessage));
}
