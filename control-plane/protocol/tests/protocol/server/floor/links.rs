//! An MCPTT link, message by message (TS 24.380 6.5).

use mcdist_protocol::mcptt::{Fields, Kind, QueuePurpose};
use mcdist_protocol::wire::{Indicator, QueueInfo, TrackInfo};

use super::{idle, message};
use crate::server::harness::*;
use crate::server::links::{BELOW, LINK, link};
use crate::server::standard_links::standard;

impl Call {
    fn on_track(
        &mut self,
        from: MemberId,
        references: &[u32],
        kind: Kind,
        fill: impl FnOnce(&mut Fields),
    ) -> Effects {
        let (participant_type, references) = ("unknown".to_owned(), references.to_vec());
        self.say(from, kind, |fields| {
            fields.track_info = Some(TrackInfo { queueing: true, participant_type, references });
            fill(fields);
        })
    }
}

fn below_standard() -> Call {
    let mut call = idle(json!({}), &[ENGINE, LADDER]);
    call.join(LINK, standard(LINK, Link::Upstream));
    call.merge();
    call
}

fn taken_by_medic(indicator: u16) -> impl FnOnce(&mut Fields) {
    move |it| {
        (it.granted_party, it.ssrc) = (Some(uri(MEDIC)), Some(ssrcs(MEDIC).audio));
        (it.may_request, it.sequence) = (Some(true), Some(900));
        it.indicator = Some(Indicator(indicator));
    }
}

fn first_in_line(fields: &mut Fields) {
    fields.queue_info = Some(QueueInfo { position: 1, priority: 0 });
}

#[test]
fn a_grant_makes_a_taken_and_the_permission_lasts_until_the_next() {
    let mut call = below_standard();
    call.press(ENGINE, 5).are(["to unit-5: Request priority=5 track=[10]"]);
    call.on_track(LINK, &[10], Kind::Granted, |it| it.indicator = Some(Indicator(0x8500)))
        .with("to ")
        .are([
            "to engine: Granted indicator=8500",
            "to ladder: Taken by=sip:engine ssrc=engine sequence=2 indicator=8500",
        ]);
    call.on_track(LINK, &[10], Kind::Revoke, |it| it.reject_cause = Some(4.into()))
        .with("close")
        .are(NOTHING);
    let effects = call.say(LINK, Kind::Taken, taken_by_medic(0x8400));
    assert_eq!(effects.0[0], "close engine");
    effects.with("to ").are([
        "to engine: Taken by=sip:medic ssrc=medic sequence=2",
        "to ladder: Taken by=sip:medic ssrc=medic sequence=3",
    ]);
}

#[test]
fn an_override_leaves_the_talker_its_permission() {
    let mut call = below_standard();
    call.press(ENGINE, 5);
    call.on_track(LINK, &[10], Kind::Granted, |_| {});
    call.say(LINK, Kind::Taken, taken_by_medic(0x8600));
    assert_eq!(call.transmitters(), [ENGINE, LINK]);
    call.say(LINK, Kind::Idle, |it| it.indicator = Some(Indicator(0x8600)))
        .with("to ladder")
        .are(["to ladder: Idle sequence=4 indicator=8600"]);
    assert_eq!(call.transmitters(), [ENGINE]);
}

#[test]
fn nobody_hears_of_an_idle_floor_between_two_talkers() {
    let mut call = idle(json!({}), &[ENGINE, LADDER]);
    call.join(LINK, link(LINK, Link::Upstream));
    call.merge();
    call.on_track(LINK, &[50], Kind::Ack, |it| it.message_type = Some(4));
    call.press(ENGINE, 0)
        .are(["to unit-5: Request priority=0 user=sip:engine ssrc=engine track=[10]"]);
    call.on_track(LINK, &[10], Kind::Granted, |_| {});
    call.press(LADDER, 0);
    call.on_track(LINK, &[20], Kind::QueuePositionInfo, first_in_line);
    call.let_go(ENGINE).with("to ").are(["to unit-5: Release track=[10]"]);
    call.on_track(LINK, &[20], Kind::Granted, |_| {})
        .with("to engine")
        .are(["to engine: Taken by=sip:ladder ssrc=ladder sequence=2"]);
}

#[test]
fn an_acknowledgement_goes_up_only_if_upstream_waits_for_it() {
    let mut call = below_standard();
    call.press(ENGINE, 5);
    let mut granted = message(Kind::Granted, |it| {
        let (participant_type, references) = ("unknown".to_owned(), vec![10]);
        it.track_info = Some(TrackInfo { queueing: true, participant_type, references });
    });
    granted.wants_ack = true;
    call.try_say(LINK, &granted).unwrap().with("to engine").are(["to engine: Granted ack=wanted"]);
    call.say(ENGINE, Kind::Ack, |it| it.message_type = Some(1))
        .are(["to unit-5: Ack type=1 track=[10]"]);
    call.say(ENGINE, Kind::Ack, |it| it.message_type = Some(1)).are(NOTHING);
    let mut idle = message(Kind::Idle, |_| {});
    idle.wants_ack = true;
    call.try_say(LINK, &idle).unwrap().with("to ").are([
        "to engine: Idle sequence=2",
        "to ladder: Idle sequence=3",
        "to unit-5: Ack source=NonControlling type=5",
    ]);
}

#[test]
fn stray_media_and_its_release_stay_here() {
    let mut call = below_standard();
    call.stray(ENGINE).with("to ").are(["to engine: Revoke cause=3"]);
    call.let_go(ENGINE).with("unit-5").are(NOTHING);
    call.let_go(ENGINE).are(["to unit-5: Release track=[10]"]);
}

#[test]
fn speech_whose_taken_was_lost_is_forwarded_all_the_same() {
    let mut call = below_standard();
    call.machines.handle_media(call.now, MediaReport::Unannounced(LINK, Ssrc(30)));
    call.wait_ms(50).with(" -> ").are(["add unit-5 -> engine", "add unit-5 -> ladder"]);
    call.media(MediaReport::Active, LINK);
    call.wait_ms(3000).with("close").are(NOTHING);
    call.media(MediaReport::Silent, LINK).with("close").are(["close unit-5"]);
}

#[test]
fn news_for_all_has_no_track_and_spares_the_function_whose_client_talks() {
    for profile in [standard(BELOW, Link::Downstream), handset(BELOW)] {
        let mut call = idle(json!({}), &[ENGINE]);
        call.join(BELOW, profile);
        call.on_track(BELOW, &[61], Kind::Request, |_| {})
            .with("to unit-6")
            .with("Taken")
            .are(NOTHING);
        call.on_track(BELOW, &[8], Kind::Request, |_| {})
            .with("to ")
            .are(["to unit-6: QueuePositionInfo position=1 priority=0 track=[8]"]);
        let effects = call.on_track(BELOW, &[8], Kind::Release, |_| {}).with("to ");
        assert!(
            matches!(&effects.0[..], [it] if it.contains("Taken") && it.ends_with("track=[8]"))
        );
        call.on_track(BELOW, &[61], Kind::Release, |_| {})
            .with("to unit-6")
            .are(["to unit-6: Idle sequence=3"]);
    }
}

#[test]
fn media_goes_back_down_a_standard_link_unless_its_server_copies_locally() {
    for returns in [false, true] {
        let mut call = idle(json!({}), &[ENGINE]);
        let mut profile = standard(BELOW, Link::Downstream);
        profile.control.as_mut().unwrap().dialect.copies_locally = !returns;
        call.join(BELOW, profile);
        let routes =
            call.on_track(BELOW, &[30], Kind::Request, |_| {}).with("add unit-6 -> unit-6");
        assert_eq!(routes.0.len(), usize::from(returns));
    }
}

#[test]
fn a_plain_idle_leaves_an_overriding_talker_its_permission() {
    let mut call = below_standard();
    call.press(ENGINE, 200);
    call.on_track(LINK, &[10], Kind::Granted, |it| it.indicator = Some(Indicator(0x8600)));
    call.say(LINK, Kind::Idle, |_| {}).are(NOTHING);
    call.say(LINK, Kind::Idle, |it| it.indicator = Some(Indicator(0x8600)))
        .with("close")
        .are(["close engine"]);
}

#[test]
fn a_release_13_handset_is_denied_where_upstream_cancels_its_request() {
    let mut call = below_standard();
    call.amend(ENGINE, super::release_13);
    call.press(ENGINE, 0);
    call.on_track(LINK, &[10], Kind::QueuePositionInfo, first_in_line);
    call.on_track(LINK, &[10], Kind::QueuedRequests, |it| {
        it.purpose = Some(QueuePurpose::CancelNotification)
    })
    .with("to ")
    .are(["to engine: Deny cause=255"]);
}
