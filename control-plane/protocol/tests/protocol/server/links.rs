//! One end of an MCVideo link between our own nodes, message by message.

use mcdist_protocol::mcvideo::{Fields, Kind};
use mcdist_protocol::wire::{QueueInfo, TrackInfo};

use super::harness::*;

/// The link, in every test. Its temporary identifier is 50, and the engine's is 10.
pub(super) const LINK: MemberId = MemberId(5);
pub(super) const BELOW: MemberId = MemberId(6);

pub(super) fn link(member: MemberId, direction: Link) -> MemberProfile {
    let mut profile = handset(member);
    profile.link = Some(direction);
    profile
}

pub(super) fn tracked(references: &[u32], mut fields: Fields) -> Fields {
    let (participant_type, references) = ("unknown".to_owned(), references.to_vec());
    fields.track_info = Some(TrackInfo { queueing: true, participant_type, references });
    fields
}

/// The fields of a request from the medic, who is behind a link.
fn medics_request() -> Fields {
    tracked(&[7], fields(|it| (it.audio_ssrc, it.video_ssrc) = (Some(Ssrc(30)), Some(Ssrc(31)))))
}

pub(super) fn first_in_line() -> Fields {
    fields(|it| it.queue_info = Some(QueueInfo { position: 1, priority: 0 }))
}

impl Call {
    /// Adds a downstream link, and hears from it.
    fn link_below(&mut self) {
        self.join(BELOW, link(BELOW, Link::Downstream));
        self.send(BELOW, Kind::QueuePositionRequest, tracked(&[1], Fields::default()));
    }

    fn non_controlling() -> Self {
        let quiet = json!({ "timers": { "idle_repeat": "0s" } });
        let mut call = Self::new(quiet, &[ENGINE, LADDER]);
        call.join(LINK, link(LINK, Link::Upstream)).are(NOTHING);
        call.merge().are(["to unit-5: EndRequest track=[50]"]);
        call.along(&[50], Kind::TransmissionIdle, Fields::default())
            .are(["event CallMerged unit-5", "to unit-5: QueuePositionRequest track=[50]"]);
        call
    }

    pub(super) fn along(&mut self, references: &[u32], kind: Kind, fields: Fields) -> Effects {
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
        .are(["add engine -> unit-6", "to engine: Granted priority=0 ssrcs=engine"]);
    call.end(ENGINE);

    call.request(ENGINE, 0);
    call.wait_ms(299).with("to engine").are(NOTHING);
    call.wait_ms(1).are(["add engine -> unit-6", "to engine: Granted priority=0 ssrcs=engine"]);
    call.end(ENGINE);
    call.request(ENGINE, 0).with("to engine").are(["to engine: Granted priority=0 ssrcs=engine"]);
}

#[test]
fn a_stream_does_not_cross_a_leg_that_is_not_ready_for_it() {
    let mut call = Call::new(json!({}), &[ENGINE]);
    call.link_below();
    call.request(ENGINE, 0).with("add").are(NOTHING);
    call.leave(BELOW).are(["to engine: Granted priority=0 ssrcs=engine"]);
}

#[test]
fn a_link_made_receive_only_stops_everybody_behind_it() {
    let mut call = Call::new(json!({}), &[ENGINE]);
    call.link_below();
    call.send(BELOW, Kind::TransmissionRequest, medics_request());
    call.send(BELOW, Kind::TransmissionRequest, tracked(&[8], Fields::default()));
    let mut listener = link(BELOW, Link::Downstream);
    listener.sends = false;
    call.join(BELOW, listener)
        .with("to ")
        .are(["to unit-6: CancelRequestNotify track=[8]", "to unit-6: Revoked cause=3 track=[7]"]);
}

#[test]
fn at_a_merge_upstream_hears_of_a_streams_viewers_once_it_knows_the_stream() {
    let mut call = Call::busy(json!({}), &[ENGINE, LADDER]);
    call.accept(LADDER, ENGINE);
    call.join(LINK, link(LINK, Link::Upstream));
    call.merge();
    call.along(&[50], Kind::TransmissionEndResponse, Fields::default())
        .with("ReceiveMedia")
        .are(NOTHING);
    call.along(&[10], Kind::TransmissionGranted, Fields::default())
        .are(["add engine -> unit-5", "to unit-5: ReceiveMediaRequest stream=engine track=[50]"]);
}

#[test]
fn viewers_behind_a_silent_link_no_longer_count() {
    let mut call = Call::busy(json!({}), &[ENGINE, LADDER]);
    call.link_below();
    call.send(BELOW, Kind::ReceiveMediaRequest, tracked(&[1], stream_of(ENGINE).into()));
    call.wait_ms(12_999).with("Revoked").are(NOTHING);
    call.wait_ms(1).with("event").are(["event TransmissionRevoked engine reason=Unwatched"]);
}

#[test]
fn upstream_hears_that_viewers_are_gone_with_their_link_or_with_a_split() {
    let unwatched = ["to unit-5: ReceptionEndRequest stream=medic track=[50]"];
    let mut call = Call::non_controlling();
    call.send(LINK, Kind::TransmissionNotification, stream_of(MEDIC));
    call.link_below();
    call.send(BELOW, Kind::ReceiveMediaRequest, tracked(&[1], stream_of(MEDIC).into()));
    call.leave(BELOW).with("to ").are(unwatched);
    call.accept(ENGINE, MEDIC);
    call.split().with("to unit-5").are(unwatched);
}

#[test]
fn the_heartbeat_says_that_nobody_watches_since_upstream_may_remember_otherwise() {
    let mut call = Call::non_controlling();
    call.send(LINK, Kind::TransmissionNotification, stream_of(MEDIC));
    call.wait_ms(1000)
        .with("medic")
        .are(["to unit-5: ReceptionEndRequest stream=medic track=[50]"]);
}

#[test]
fn privacy_asked_for_in_the_queue_is_passed_upstream_and_changes_nothing_else() {
    let mut call = Call::non_controlling();
    call.request(ENGINE, 0);
    call.along(&[10], Kind::QueuePositionInfo, first_in_line());
    call.amend(ENGINE, |profile| profile.privacy = true)
        .are(["to unit-5: Request priority=0 ssrcs=engine track=[10]"]);
    call.along(&[10], Kind::QueuePositionInfo, first_in_line()).are(NOTHING);
}

#[test]
fn a_camera_that_upstream_refuses_asks_ever_less_often_until_a_place_is_freed() {
    let mut call = Call::non_controlling();
    call.send(LINK, Kind::TransmissionNotification, stream_of(MEDIC));
    call.media(MediaReport::Active, LINK);
    let mut camera = endpoint(CAMERA);
    camera.auto_transmit = true;
    call.join(CAMERA, camera);
    let refuse = |call: &mut Call| {
        let full = fields(|it| it.reject_cause = Some(1.into()));
        call.along(&[40], Kind::TransmissionRejected, full);
        call.along(&[40], Kind::TransmissionEndResponse, Fields::default());
    };
    refuse(&mut call);
    let mut asked_at = Vec::new();
    for second in 1..=100 {
        call.wait_ms(1000);
        call.send(LINK, Kind::TransmissionNotification, stream_of(MEDIC));
        if !call.stray(CAMERA).0.is_empty() {
            asked_at.push(second);
            refuse(&mut call);
        }
    }
    assert_eq!(asked_at, [1, 3, 7, 15, 31, 63, 95]);
    call.send(LINK, Kind::TransmissionEndNotify, stream_of(MEDIC));
    call.stray(CAMERA)
        .are(["to unit-5: Request priority=0 ssrcs=camera from=sip:camera track=[40]"]);
}

#[test]
fn the_ssrcs_that_a_sender_really_uses_go_both_ways_and_are_restated() {
    let mut call = Call::non_controlling();
    call.join(BELOW, link(BELOW, Link::Downstream));
    call.request(ENGINE, 0);
    call.along(&[10], Kind::TransmissionGranted, Fields::default());
    let in_use = |audio, video| move |id| MediaReport::Ssrcs(id, SsrcsInUse { audio, video });
    call.media(in_use(None, Some(Ssrc(7))), ENGINE).are([
        "to unit-6: Notification stream=engine video=7 mode=Manual sequence=3",
        "to unit-5: QueuePositionRequest video=7 track=[10]",
    ]);
    call.media(in_use(Some(Ssrc(8)), None), ENGINE);
    call.wait_ms(1000).with("video").are([
        "to unit-5: QueuePositionRequest audio=8 video=7 track=[10]",
        "to unit-6: Notification stream=engine audio=8 video=7 mode=Manual sequence=5",
    ]);

    call.end(ENGINE);
    call.along(&[10], Kind::TransmissionEndResponse, Fields::default());
    call.request(ENGINE, 0)
        .are(["to unit-5: Request priority=0 ssrcs=engine from=sip:engine track=[10]"]);
}

#[test]
fn the_ssrcs_that_a_link_tells_of_reach_the_distributor_once_and_are_passed_on() {
    let mut call = Call::non_controlling();
    call.link_below();
    call.send(BELOW, Kind::TransmissionRequest, medics_request());
    call.along(&[7, 60], Kind::TransmissionGranted, Fields::default());
    let from_below = tracked(&[7], fields(|it| it.video_ssrc_in_use = Some(Ssrc(9))));
    call.send(BELOW, Kind::QueuePositionRequest, from_below.clone())
        .with("video")
        .are(["identify unit-6 video=9", "to unit-5: QueuePositionRequest video=9 track=[7, 60]"]);
    call.send(BELOW, Kind::QueuePositionRequest, from_below).with("video").are(NOTHING);

    let mut from_above = Fields::from(stream_of(CAMERA));
    call.send(LINK, Kind::TransmissionNotification, from_above.clone());
    call.ack(BELOW, Kind::TransmissionNotification).are([
        "add unit-5 -> unit-6",
        "to unit-5: Ack about=camera source=NonControlling name=MCV1 type=6",
    ]);
    from_above.audio_ssrc_in_use = Some(Ssrc(8));
    call.send(LINK, Kind::TransmissionNotification, from_above).are([
        "identify unit-5 audio=8",
        "to unit-6: Notification stream=camera audio=8 mode=Manual sequence=4",
    ]);
}

#[test]
fn a_live_stream_that_is_granted_other_ssrcs_at_a_merge_says_that_it_keeps_its_own() {
    let mut call = Call::busy(json!({}), &[ENGINE, LADDER]);
    call.join(LINK, link(LINK, Link::Upstream));
    call.merge();
    call.along(&[50], Kind::TransmissionEndResponse, Fields::default());
    call.along(&[10], Kind::TransmissionGranted, stream_of(MEDIC).into())
        .with("audio")
        .are(["to unit-5: QueuePositionRequest audio=10 video=11 track=[10]"]);
}

#[test]
fn a_mirrored_stream_returns_to_manual_with_upstream() {
    let mut call = Call::non_controlling();
    for mode in [Reception::Automatic, Reception::Manual] {
        let mut notification = Fields::from(stream_of(MEDIC));
        notification.reception_mode = Some(mode);
        call.send(LINK, Kind::TransmissionNotification, notification);
    }
    call.join(CAMERA, handset(CAMERA)).are(["to camera: Notification stream=medic mode=Manual"]);
    assert_eq!(call.machines.receptions(ENGINE), [LINK]);
}

#[test]
fn an_emergency_from_behind_a_link_preempts_nobody_after_a_downgrade() {
    let mut call = Call::new(json!({"type": "emergency"}), &[ENGINE, LADDER]);
    call.invite(ENGINE, handset(ENGINE), ImplicitRequest::AnswerByMessage, ImplicitOutcome::Taken);
    call.link_below();
    let mut request = medics_request();
    (request.priority, request.indicator) = (Some(255), Some(CallType::Emergency.into()));
    call.send(BELOW, Kind::TransmissionRequest, request.clone());
    assert_eq!(call.machines.status().queue[0].priority, 255);
    call.configure(json!({})).with("Revoked").are(NOTHING);
    call.send(BELOW, Kind::TransmissionRequest, request).with("Revoked").are(NOTHING);
    assert_eq!(call.machines.status().queue[0].priority, 0);
}

#[test]
fn a_waiter_that_upstream_has_not_answered_is_stopped_by_a_rejection() {
    let mut call = Call::non_controlling();
    call.request(ENGINE, 5);
    let effects = call.order(ENGINE, Order::StopTransmitting).unwrap();
    effects
        .with("to engine")
        .are(["to engine: Rejected cause=255", "to engine: CancelRequestNotify"]);
}

#[test]
fn a_link_takes_and_gives_up_the_initiators_role() {
    let mut call = Call::busy(json!({"type": "broadcast"}), &[ENGINE, LADDER]);
    let mut named = link(BELOW, Link::Downstream);
    named.initiator = true;
    call.join(BELOW, named).with(": Revoked").are(["to engine: Revoked cause=3 call=Broadcast"]);
    call.send(BELOW, Kind::TransmissionRequest, medics_request());
    assert_eq!(call.queue(), [BELOW]);
    call.join(BELOW, link(BELOW, Link::Downstream));
    assert_eq!(call.queue(), []);
}

#[test]
fn a_link_is_told_how_a_stream_ranks() {
    let mut call = Call::new(json!({"type": "emergency", "max_transmitters": 2}), &[LADDER]);
    call.link_below();
    call.request(LADDER, 255).with("unit-6: ").are([
        "to unit-6: Notification ack=wanted stream=ladder rank=[0, 255] mode=Automatic sequence=3 call=Emergency",
    ]);
    let mut declaring = handset(ENGINE);
    declaring.max_priority = 3;
    call.invite(ENGINE, declaring, ImplicitRequest::AnswerByMessage, ImplicitOutcome::Taken).with("unit-6: ").are([
        "to unit-6: Notification ack=wanted stream=engine rank=[2, 3] mode=Automatic sequence=4 call=Emergency",
    ]);
    assert_eq!(call.by_strength(), [LADDER, ENGINE]);
}

#[test]
fn a_stream_from_upstream_is_as_strong_as_upstream_last_said() {
    let mut call = Call::non_controlling();
    call.request(ENGINE, 5);
    call.along(&[10], Kind::TransmissionGranted, Fields::default());
    for (rank, order) in [
        (Some([0, 6]), [ENGINE, LINK]),
        (Some([0, 4]), [LINK, ENGINE]),
        (Some([2, 0]), [ENGINE, LINK]),
        (None, [LINK, ENGINE]),
    ] {
        let mut notification = Fields::from(stream_of(MEDIC));
        notification.rank = rank.map(u16::from_be_bytes);
        call.send(LINK, Kind::TransmissionNotification, notification);
        assert_eq!(call.by_strength(), order, "{rank:?}");
    }
}

#[test]
fn a_viewer_behind_a_link_that_names_no_stream_means_the_one_that_it_can() {
    let mut call = Call::busy(json!({"max_transmitters": 2}), &[ENGINE, MEDIC]);
    call.request(MEDIC, 0);
    call.link_below();
    call.send(BELOW, Kind::ReceiveMediaRequest, tracked(&[7], stream_of(ENGINE).into()));
    let bare = || tracked(&[7], Fields::default());
    call.send(BELOW, Kind::ReceiveMediaRequest, bare())
        .are(["to unit-6: ReceiveMediaResponse result=true stream=medic track=[7]"]);
    call.send(BELOW, Kind::ReceptionEndRequest, tracked(&[7], stream_of(MEDIC).into()));
    call.send(BELOW, Kind::ReceptionEndRequest, bare())
        .are(["to unit-6: ReceptionEndResponse stream=engine track=[7]"]);
}
