//! Framing.

use proptest::prelude::*;

use super::*;

const SEND: &str = "MSRP t001 SEND\r\nTo-Path: msrp://127.0.0.1:2855/bbbb2;tcp\r\n\
    From-Path: msrp://127.0.0.1:7001/aaaa1;tcp\r\nMessage-ID: m001\r\nByte-Range: 1-5/5\r\n\
    Content-Type: text/plain\r\n\r\nhello\r\n-------t001$\r\n";
const OK: &str = "MSRP t001 200 OK\r\nTo-Path: msrp://127.0.0.1:7001/aaaa1;tcp\r\n\
    From-Path: msrp://127.0.0.1:2855/bbbb2;tcp\r\n-------t001$\r\n";

#[test]
fn frames_are_read_however_they_are_cut_and_written_back_alike() {
    let stream = [SEND, OK].concat().into_bytes();
    for step in 1..=stream.len() {
        let read = frames(&stream, step).unwrap();
        assert_eq!((read[0].0.header("message-id"), &*read[0].1), (Some("m001"), &b"hello"[..]));
        assert_eq!(read[1].0.kind, Kind::Response(Status::OK));
        let mut written = Vec::new();
        read.iter().for_each(|(head, body, flag)| head.write(body, *flag, &mut written));
        assert_eq!(written, stream);
    }
}

#[test]
fn what_is_not_msrp_is_an_error() {
    let endless = format!("MSRP t001 SEND\r\nTo-Path: {}", "x".repeat(5000));
    let forged = SEND.replace("text/plain", "text/plain\nTo-Path: elsewhere");
    let crossed = OK.replace("-t001", "-t002");
    for stream in ["GET / HTTP/1.1\r\n", "MSRP t001 SEND\r\nTo\r\n", &endless, &forged, &crossed] {
        assert!(frames(stream.as_bytes(), 100).is_err(), "{stream}");
    }
    for range in ["0-5/5", "1-5", "a-b/c", "18446744073709551615-*/*"] {
        assert!(range.parse::<ByteRange>().is_err(), "{range}");
    }
}

/// Parts of a body that resemble its end, around the length at which it is cut into pieces.
fn tricky_body() -> impl Strategy<Value = Vec<u8>> {
    let parts = ["\r\n", "\r\n-------t001", "\r\n-------t001$\r", "\r\n-------t002$\r\n", "-"];
    let tail = prop::collection::vec(prop::sample::select(parts.to_vec()), 0..8);
    (prop_oneof![0..9_usize, 16_340..16_400_usize, Just(70_000)], tail)
        .prop_map(|(length, tail)| [vec![b'x'; length], tail.concat().into_bytes()].concat())
}

proptest! {
    #![proptest_config(crate::seeded(256))]

    #[test]
    fn any_body_comes_through_in_bounded_memory(body in tricky_body(), step in 7..40_000_usize) {
        let (head, ..) = frames(SEND.as_bytes(), 999).unwrap().remove(0);
        let mut stream = Vec::new();
        head.write(&body, Flag::More, &mut stream);
        head.write(b"", Flag::Last, &mut stream);
        let expected = vec![(head.clone(), body, Flag::More), (head, vec![], Flag::Last)];
        prop_assert_eq!(frames(&stream, step), Ok(expected));
    }

    #[test]
    fn damage_is_judged_alike_however_it_arrives(place: prop::sample::Index, octet: u8) {
        let mut stream = [SEND, OK].concat().into_bytes();
        *place.get_mut(&mut stream) = octet;
        prop_assert_eq!(frames(&stream, 1), frames(&stream, 999));
    }
}
