//! One end of a link, message by message, facing a peer that does only what TS 24.581 6.5 says.

use mcdist_protocol::mcvideo::{Fields, Kind};
use mcdist_protocol::wire::{QueueInfo, TrackInfo};

use super::harness::*;

/// The link, in every test. Its temporary identifier is 50, and the engine's is 10.
const LINK: MemberId = MemberId(5);
const BELOW: MemberId = MemberId(6);

fn link(member: MemberId, direction: Link) -> MemberProfile {
    let mut profile = handset(member);
    profile.link = Some(direction);
    profile
}

fn tracked(references: &[u32], mut fields: Fields) -> Fields {
    let (participant_type, references) = ("unknown".to_owned(), references.to_vec());
    fields.track_info = Some(TrackInfo { queueing: true, participant_type, references });
    fields
}

impl Call {
    fn non_controlling() -> Self {
        let quiet = json!({ "timers": { "idle_repeat": "0s" } });
        let mut call = Self::new(quiet, &[ENGINE, LADDER]);
        call.join(LINK, link(LINK, Link::Upstream)).are(NOTHING);
        call.merge().are(["to unit-5: EndRequest track=[50]"]);
        call.along(&[50], Kind::TransmissionIdle, Fields::default())
            .are(["event CallMerged unit-5", "to unit-5: QueuePositionRequest track=[50]"]);
        call
    }

    fn along(&mut self, references: &[u32], kind: Kind, fields: Fields) -> Effects {
        self.send(LINK, kind, tracked(references, fields))
    }
}

#[test]
fn a_request_goes_up_and_its_grant_comes_down_without_the_track() {
    let mut call = Call::non_controlling();
    call.request(ENGINE, 5)
        .are(["to unit-5: Request priority=5 ssrcs=engine from=sip:engine track=[10]"]);
    call.along(&[10], Kind::TransmissionGranted, fields(|it| it.priority = Some(3))).are([
        "open engine",
        "add engine -> unit-5",
        "to engine: Granted priority=3 ssrcs=engine",
        "to ladder: Notification stream=engine mode=Manual",
        "event TransmissionGranted engine priority=3",
    ]);
    call.end(ENGINE).with("unit-5").are(["to unit-5: EndRequest track=[10]"]);
}

#[test]
fn references_are_pushed_and_popped_at_any_depth() {
    let mut call = Call::non_controlling();
    call.join(BELOW, link(BELOW, Link::Downstream));
    let request = tracked(
        &[7, 8, 9],
        fields(|it| (it.audio_ssrc, it.video_ssrc) = (Some(Ssrc(30)), Some(Ssrc(31)))),
    );
    call.send(BELOW, Kind::TransmissionRequest, request)
        .are(["to unit-5: Request priority=0 ssrcs=medic track=[7, 8, 9, 60]"]);
    let position = fields(|it| it.queue_info = Some(QueueInfo { position: 4, priority: 0 }));
    call.along(&[7, 8, 9, 60], Kind::QueuePositionInfo, position)
        .with("to ")
        .are(["to unit-6: QueuePositionInfo position=4 priority=0 track=[7, 8, 9]"]);

    // Of this one we know nothing, and keep nothing.
    call.send(BELOW, Kind::TransmissionEndRequest, tracked(&[1], Fields::default()))
        .are(["to unit-5: EndRequest track=[1, 60]"]);
    call.along(&[1, 60], Kind::TransmissionEndResponse, Fields::default())
        .are(["to unit-6: EndResponse track=[1]"]);
}

#[test]
fn an_acknowledgement_comes_from_whoever_the_message_was_for() {
    let mut call = Call::non_controlling();
    call.request(ENGINE, 5);
    call.send_for_ack(LINK, Kind::TransmissionGranted, tracked(&[10], Fields::default()))
        .with("ack")
        .are(["to engine: Granted ack=wanted priority=5 ssrcs=engine"]);
    call.ack(ENGINE, Kind::TransmissionGranted)
        .are(["to unit-5: Ack source=Participant name=MCV1 type=0 track=[10]"]);
    call.send_for_ack(LINK, Kind::TransmissionIdle, Fields::default())
        .with("Ack")
        .are(["to unit-5: Ack source=NonControlling name=MCV1 type=15"]);
}

#[test]
fn news_for_everybody_is_numbered_afresh() {
    let mut call = Call::non_controlling();
    let mut taken = Fields::from(stream_of(MEDIC));
    taken.sequence = Some(900);
    call.send(LINK, Kind::ArbitrationTaken, taken).with("engine").are([
        "to engine: ArbitrationTaken stream=medic sequence=3",
        "add unit-5 -> engine",
        "to engine: Notification stream=medic mode=Automatic",
    ]);
    call.send(LINK, Kind::TransmissionIdle, fields(|it| it.sequence = Some(899))).are(NOTHING);
    call.send(LINK, Kind::TransmissionIdle, fields(|it| it.sequence = Some(901)))
        .with("engine")
        .are(["to engine: EndNotify stream=medic", "to engine: Idle sequence=4"]);
}

#[test]
fn our_own_stream_announced_back_to_us_is_not_opened_again() {
    let mut call = Call::non_controlling();
    call.request(ENGINE, 0);
    call.along(&[10], Kind::TransmissionGranted, Fields::default());
    call.send(LINK, Kind::TransmissionNotification, stream_of(ENGINE)).are(NOTHING);
}

#[test]
fn stray_media_is_revoked_and_its_release_answered_without_upstream() {
    let mut call = Call::non_controlling();
    call.stray(ENGINE).are(["to engine: Revoked cause=3", "event StrayMedia engine"]);
    call.end(ENGINE).with("unit-5").are(NOTHING);
}

#[test]
fn a_private_member_is_not_named_upstream() {
    let mut call = Call::non_controlling();
    call.amend(ENGINE, |profile| profile.privacy = true);
    call.request(ENGINE, 0).are(["to unit-5: Request priority=0 ssrcs=engine track=[10]"]);
}

#[test]
fn release_step_1_frees_our_places_upstream_and_then_ignores_it() {
    let mut call = Call::non_controlling();
    call.request(ENGINE, 0);
    call.along(&[10], Kind::TransmissionGranted, Fields::default());
    call.release().with("to ").are(["to unit-5: EndRequest track=[10]"]);
    call.wait_ms(10_000).are(NOTHING);
}

#[test]
fn a_grant_waits_for_a_leg_but_not_for_long() {
    let mut call = Call::new(json!({}), &[ENGINE]);
    call.join(BELOW, link(BELOW, Link::Downstream));
    call.send(BELOW, Kind::TransmissionEndRequest, tracked(&[1], Fields::default()));
    call.request(ENGINE, 0)
        .with("to ")
        .are(["to unit-6: Notification ack=wanted stream=engine mode=Manual sequence=2"]);
    call.ack(BELOW, Kind::TransmissionNotification)
        .are(["to engine: Granted priority=0 ssrcs=engine"]);
    call.end(ENGINE);

    call.request(ENGINE, 0);
    call.wait_ms(299).with("to engine").are(NOTHING);
    call.wait_ms(1).are(["to engine: Granted priority=0 ssrcs=engine"]);
    call.end(ENGINE);
    call.request(ENGINE, 0).with("to engine").are(["to engine: Granted priority=0 ssrcs=engine"]);
}
