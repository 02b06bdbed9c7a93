//! The `PoC1` wire format. Wireshark 4.0 decodes each version 1.0 vector to the values beside it.

use std::time::UNIX_EPOCH;

use proptest::prelude::*;

use super::*;
use crate::codec::octets;

const CLIENT: Ssrc = Ssrc(0x1111_1111);
const SERVER: Ssrc = Ssrc(0x2222_2222);

#[track_caller]
fn check(hex: &str, sender: Ssrc, message: &Message) {
    assert_eq!(message.encode(sender, stand_ins()), octets(hex));
    assert_eq!(decode(&octets(hex)), *message);
}

fn granted(alert_margin: Option<u16>) -> Message {
    Message::Granted(Granted::new(30, Some(3), alert_margin))
}

#[test]
fn what_a_client_sends() {
    let new_year = UNIX_EPOCH + Duration::from_millis(1_767_225_600_500);
    let timed = Message::Request(Request::new(Some(2), Some(new_year.into())));
    for (hex, message) in [
        ("80cc0006 11111111 506f4331 66020002 6708ed00 37808000 00000000", timed),
        ("80cc0002 11111111 506f4331", Message::Request(Request::default())),
        ("84cc0003 11111111 506f4331 12340000", release(Some(0x1234), None)),
        ("84cc0003 11111111 506f4331 00008000", release(None, None)),
        ("87cc0003 11111111 506f4331 78010000", Message::ConnectAck(Acceptance::Busy)),
        ("87cc0003 11111111 506f4331 90000000", Message::TakenAck),
        ("87cc0003 11111111 506f4331 58000000", Message::DisconnectAck),
        ("88cc0002 11111111 506f4331", Message::QueueStatusRequest),
    ] {
        check(hex, CLIENT, &message);
    }
}

#[test]
fn what_a_server_sends() {
    let text = |text: &str| Some(text.to_owned());
    let (user, name) = (text("sip:a@b.c"), text("E7"));
    let taken = built(|it: &mut Taken| {
        (it.wants_ack, it.ssrc, it.participants) = (true, CLIENT, Some(3));
        (it.user, it.name) = (user, name);
    });
    let connect = built(|it: &mut Connect| {
        (it.session_type, it.answer_override) = (3, true);
        (it.inviter, it.session) = (text("sip:a@b.c"), text("sip:s@b.c"));
    });
    for (hex, message) in [
        ("81cc0004 22222222 506f4331 6502001e 64020003", granted(None)),
        (
            "92cc0008 22222222 506f4331 11111111 01097369 703a6140 622e6302 02453700 64020003",
            Message::Taken(taken),
        ),
        (
            "83cc0004 22222222 506f4331 01046275 73790000",
            Message::Deny { reason: deny::TAKEN, phrase: "busy".into() },
        ),
        ("85cc0002 22222222 506f4331", Message::Idle),
        ("86cc0003 22222222 506f4331 00020005", Message::Revoke { reason: 2, retry_after: 5 }),
        ("89cc0003 22222222 506f4331 01000200", Message::QueueStatus { priority: 1, position: 2 }),
        ("8bcc0002 22222222 506f4331", Message::Disconnect),
        (
            "8fcc0009 22222222 506f4331 a0000380 01097369 703a6140 622e6301 09736970 3a734062 2e630000",
            Message::Connect(connect),
        ),
    ] {
        check(hex, SERVER, &message);
    }
}

#[test]
fn stand_in_items_exist_only_for_a_peer_that_is_set_up_for_them() {
    let margin = "81cc0005 22222222 506f4331 6502001e 64020003 be020005";
    let lifetime = "84cc0005 11111111 506f4331 00008000 bf040001 51800000";
    for (hex, sender, with, without) in [
        (margin, SERVER, granted(Some(5)), granted(None)),
        (lifetime, CLIENT, release(None, Some(86_400)), release(None, None)),
    ] {
        check(hex, sender, &with);
        let plain = Dialect::default();
        assert_eq!(with.encode(sender, plain), without.encode(sender, plain));
        assert_eq!(Message::decode(packet(&octets(hex)), plain), Ok(without));
    }
    assert!(ItemCode::try_from(103).is_err(), "it is version 1.0's timestamp");
}

#[test]
fn items_may_come_in_any_order_among_unknown_ones_and_fill() {
    let odd = "81cc0006 22222222 506f4331 64020003 007f01ff 00006502 001e7709";
    assert_eq!(decode(&octets(odd)), granted(None));
}

#[test]
fn what_is_cut_short_or_foreign_is_discarded() {
    let read = |hex: &str| Message::decode(packet(&octets(hex)), stand_ins());
    for subtype in [2, 3, 4, 6, 7, 9, 15, 18] {
        let empty = format!("{:x}cc0002 11111111 506f4331", 0x80 + subtype);
        assert_eq!(read(&empty), Err(Discard::Malformed), "{subtype}");
    }
    for hex in ["90cc0002 11111111 506f4331", "80cc0002 11111111 4d435054"] {
        assert_eq!(read(hex), Err(Discard::UnknownMessage));
    }
}

fn any_message() -> impl Strategy<Value = Message> {
    let text = || proptest::option::of("\\PC{1,60}");
    let taken = (any::<(bool, u32, Option<u16>)>(), text(), text()).prop_map(
        |((wants_ack, ssrc, participants), user, name)| {
            Message::Taken(built(|it: &mut Taken| {
                (it.wants_ack, it.ssrc, it.participants) = (wants_ack, Ssrc(ssrc), participants);
                (it.user, it.name) = (user, name);
            }))
        },
    );
    let connect = (any::<(u8, bool)>(), [text(), text(), text(), text(), text()]).prop_map(
        |((session_type, answer_override), [inviter, inviter_name, session, group_name, group])| {
            Message::Connect(built(|it: &mut Connect| {
                (it.session_type, it.answer_override) = (session_type, answer_override);
                (it.inviter, it.inviter_name, it.session) = (inviter, inviter_name, session);
                (it.group_name, it.group) = (group_name, group);
            }))
        },
    );
    prop_oneof![
        taken,
        connect,
        any::<(Option<u8>, Option<u64>)>()
            .prop_map(|(level, time)| Message::Request(request(level, time))),
        any::<(Option<u16>, Option<u32>)>()
            .prop_map(|(sequence, lifetime)| release(sequence, lifetime)),
        any::<(u16, Option<u16>, Option<u16>)>().prop_map(
            |(stop_talking, participants, alert_margin)| {
                Message::Granted(Granted::new(stop_talking, participants, alert_margin))
            }
        ),
        (any::<u8>(), "[ -~]{0,255}").prop_map(|(reason, phrase)| Message::Deny { reason, phrase }),
        any::<(u16, u16)>()
            .prop_map(|(reason, retry_after)| Message::Revoke { reason, retry_after }),
        any::<(u8, u16)>()
            .prop_map(|(priority, position)| Message::QueueStatus { priority, position }),
    ]
}

proptest! {
    #![proptest_config(crate::seeded(1024))]

    #[test]
    fn a_message_survives_the_wire(message in any_message()) {
        prop_assert_eq!(decode(&encode(&message)), message);
    }

    #[test]
    fn what_is_read_from_a_damaged_message_is_stable(
        message in any_message(),
        damage: Vec<(prop::sample::Index, u8)>,
    ) {
        let mut datagram = encode(&message);
        for (place, octet) in damage.into_iter().take(3) {
            *place.get_mut(&mut datagram) = octet;
        }
        let packets = AppPackets::parse(&datagram).into_iter().flatten();
        for read in packets.flat_map(|packet| Message::decode(packet, stand_ins())) {
            prop_assert_eq!(decode(&encode(&read)), read);
        }
    }
}
