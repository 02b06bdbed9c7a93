//! What holds for any message, and for any octets.

use proptest::collection::vec;
use proptest::option::of;
use proptest::prelude::*;
use proptest::sample::{Index, select};

use super::*;

const TEXT: &str = "\\PC{0,12}";

fn any_location() -> impl Strategy<Value = Location> {
    prop_oneof![
        Just(Location::Unknown),
        any::<[u8; 7]>().prop_map(Location::Cell),
        any::<[u8; 5]>().prop_map(Location::TrackingArea),
        any::<[u8; 3]>().prop_map(Location::Network),
        any::<[u8; 2]>().prop_map(Location::ServiceArea),
        any::<[u8; 1]>().prop_map(Location::SingleFrequencyArea),
        any::<[u8; 6]>().prop_map(Location::Coordinates),
    ]
}

prop_compose! {
    fn any_queued_user()(ssrc: u32, user in TEXT, position: u8, priority: u8) -> QueuedUser {
        QueuedUser { ssrc: Ssrc(ssrc), user, info: QueueInfo { position, priority } }
    }
}

prop_compose! {
    fn any_message()(
        (kind, wants_ack) in (select(Kind::ALL), any::<bool>()),
        octets: [Option<u8>; 2],
        numbers: [Option<u16>; 4],
        flags: [Option<bool>; 3],
        texts in vec(of(TEXT), 5),
        lists in vec(of(vec(TEXT, 0..4)), 3),
        ssrcs in of(vec(any::<u32>().prop_map(Ssrc), 0..4)),
        locations in of(vec(any_location(), 0..4)),
        queue in of(vec(any_queued_user(), 0..4)),
        own in of(any_queued_user()),
    ) -> Message {
        let mut message = message(kind, |it| {
            let (indicator, resume, is_result);
            [it.priority, it.message_type] = octets;
            [it.duration, it.sequence, it.response_state, indicator] = numbers;
            [it.may_request, resume, is_result] = flags;
            [it.granted_party, it.user, it.queued_user, it.revoked_user, it.functional_alias] =
                texts.try_into().unwrap();
            [it.granted_users, it.queued_users, it.functional_aliases] = lists.try_into().unwrap();
            it.indicator = indicator.map(Indicator);
            it.media_flow = resume.map(|it| [MediaFlow::Stop, MediaFlow::Resume][usize::from(it)]);
            let purposes = [QueuePurpose::CancelNotification, QueuePurpose::CancelResult];
            it.purpose = is_result.map(|it| purposes[usize::from(it)]);
            it.location = locations.iter().flatten().next().copied();
            (it.granted_ssrcs, it.locations, it.queue) = (ssrcs, locations, queue);
            (it.ssrc, it.queue_info) = own.map(|own| (own.ssrc, own.info)).unzip();
        });
        message.wants_ack = wants_ack && kind.may_ask_for_ack();
        message
    }
}

/// Whatever can be read can be written, and then reads the same.
fn is_stable(datagram: &[u8]) -> bool {
    let dialect = Dialect::default();
    let mut floor = decode_all(datagram).unwrap_or_default().into_iter();
    let mut call = decode_call_control(datagram).unwrap_or_default().into_iter();
    floor.all(|it| decode_all(&it.encode(A, dialect)) == Ok(vec![it]))
        && call.all(|it| decode_call_control(&it.encode(A, dialect)) == Ok(vec![it]))
}

proptest! {
    #![proptest_config(crate::seeded(256))]

    #[test]
    fn a_message_reads_as_it_was_written(message in any_message()) {
        prop_assert_eq!(decode_all(&message.encode(A, Dialect::default())), Ok(vec![message]));
    }

    #[test]
    fn damage_never_panics(message in any_message(), damage in vec(any::<(Index, u8)>(), 1..8)) {
        let mut datagram = message.encode(A, Dialect::default());
        for (place, octet) in damage {
            *place.get_mut(&mut datagram) = octet;
            prop_assert!(is_stable(&datagram));
        }
    }

    #[test]
    fn any_fields_behind_a_good_header_can_be_read(
        name in select(&["4d435054", "4d435043"][..]),
        words in vec([0..26_u8, 0..9_u8, 0..7_u8, 0..9_u8], 0..30),
    ) {
        let mut datagram = octets(&format!("81cc{:04x} 11223344 {name}", 2 + words.len()));
        datagram.extend(words.concat());
        prop_assert!(decode_all(&datagram).is_ok() != decode_call_control(&datagram).is_ok());
        prop_assert!(is_stable(&datagram));
    }
}
