//! An MCVideo link to a server that knows only the standard, message by message.

use mcdist_protocol::mcvideo::{Fields, Kind};
use mcdist_protocol::wire::Indicator;

use super::harness::*;
use super::links::{BELOW, LINK, first_in_line, link, tracked};

pub(super) fn standard(member: MemberId, direction: Link) -> MemberProfile {
    let mut profile = link(member, direction);
    profile.control.as_mut().unwrap().dialect.standard_link = true;
    profile
}

fn none() -> Fields {
    Fields::default()
}

fn because(cause: u16) -> Fields {
    fields(|it| it.reject_cause = Some(cause.into()))
}

fn response(transmitter: MemberId, is_granted: bool) -> Fields {
    let mut fields = Fields::from(stream_of(transmitter));
    fields.result = Some(is_granted);
    fields
}

impl Call {
    fn below_standard() -> Self {
        let mut call = Self::new(json!({}), &[ENGINE, LADDER]);
        call.join(LINK, standard(LINK, Link::Upstream)).are(NOTHING);
        call.merge().are(["event CallMerged unit-5"]);
        call
    }

    /// The same, in which the engine transmits.
    fn granted_by_standard() -> Self {
        let mut call = Self::below_standard();
        call.request(ENGINE, 5);
        call.along(&[10], Kind::TransmissionGranted, none());
        call
    }

    /// The same, in which the engine has asked for the medic's stream from upstream.
    fn asking_standard() -> Self {
        let mut call = Self::below_standard();
        call.send(LINK, Kind::TransmissionNotification, stream_of(MEDIC));
        call.accept(ENGINE, MEDIC).are(["to unit-5: ReceiveMediaRequest stream=medic track=[10]"]);
        call
    }

    fn above_standard(settings: serde_json::Value) -> Self {
        let mut call = Self::new(settings, &[ENGINE]);
        call.join(BELOW, standard(BELOW, Link::Downstream));
        call
    }

    fn up(&mut self, references: &[u32], kind: Kind, fields: impl Into<Fields>) -> Effects {
        self.send(BELOW, kind, tracked(references, fields.into()))
    }
}

#[test]
fn an_unanswered_merge_is_reported_and_the_setting_completes_it() {
    let mut call = Call::new(json!({}), &[ENGINE]);
    call.join(LINK, link(LINK, Link::Upstream));
    call.merge();
    call.wait_ms(2000);
    call.send(LINK, Kind::TransmissionIdle, none());
    call.wait_ms(1000).with("event").are(["event MergeUnanswered unit-5"]);
    call.join(LINK, standard(LINK, Link::Upstream)).are(["event CallMerged unit-5"]);
    call.wait_ms(60_000).are(NOTHING);
}

#[test]
fn a_merge_sends_one_request_for_the_transmitter_and_each_entry_of_the_queue() {
    let mut call = Call::busy(json!({}), &[ENGINE, LADDER, MEDIC]);
    call.send(
        MEDIC,
        Kind::TransmissionRequest,
        fields(|it| it.functional_alias = Some("m".into())),
    );
    call.request(LADDER, 0);
    call.join(LINK, standard(LINK, Link::Upstream));
    call.merge().with("to ").are([
        "to unit-5: Request priority=5 track=[10]",
        "to unit-5: Request alias=m track=[30]",
        "to unit-5: Request priority=0 track=[20]",
    ]);
    // Upstream sent this before it had read them.
    call.send(LINK, Kind::TransmissionIdle, none()).are(NOTHING);
    call.along(&[10], Kind::TransmissionGranted, none()).with("add ").are(["add engine -> unit-5"]);
    // The two that upstream never answers are told that they no longer wait.
    call.wait_ms(9000)
        .with("to ")
        .are(["to ladder: CancelRequestNotify", "to medic: CancelRequestNotify"]);
}

#[test]
fn what_upstream_announced_before_step_2_is_on_offer_after_it() {
    let mut call = Call::new(json!({}), &[ENGINE]);
    call.join(LINK, standard(LINK, Link::Upstream));
    for transmitter in [MEDIC, CAMERA] {
        call.send(LINK, Kind::TransmissionNotification, stream_of(transmitter)).are(NOTHING);
    }
    call.send(LINK, Kind::TransmissionEndNotify, stream_of(CAMERA));
    for _ in 0..2 {
        call.merge().with("to ").are(["to engine: Notification stream=medic mode=Manual"]);
        call.split();
    }
}

#[test]
fn a_request_keeps_its_fields_but_not_more_priority_than_its_member_has() {
    let mut call = Call::below_standard();
    call.amend(ENGINE, |profile| profile.max_priority = 7);
    let request = fields(|it| {
        (it.priority, it.indicator) = (Some(200), Some(Indicator(0x5000)));
        (it.functional_alias, it.rank) = (Some("pump".into()), Some(0x02ff));
    });
    for _ in 0..2 {
        call.send(ENGINE, Kind::TransmissionRequest, request.clone())
            .are(["to unit-5: Request priority=7 alias=pump call=Broadcast+Emergency track=[10]"]);
    }
    call.wait_ms(60_000).with("to ").are(NOTHING);
    assert_eq!(call.queue(), []);
}

#[test]
fn a_grant_is_relayed_with_its_indicator_and_nothing_follows_it_up() {
    let mut call = Call::below_standard();
    call.request(ENGINE, 5);
    call.along(
        &[10],
        Kind::TransmissionGranted,
        fields(|it| it.indicator = Some(Indicator(0x3000))),
    )
    .with("to ")
    .are([
        "to engine: Granted call=System+Emergency",
        "to ladder: Notification stream=engine mode=Automatic call=System+Emergency",
        "to ladder: ArbitrationTaken stream=engine sequence=3 call=System+Emergency",
    ]);
    call.wait_ms(60_000).are(NOTHING);
}

#[test]
fn idle_ends_the_permission_and_empties_the_passive_queue() {
    let mut call = Call::granted_by_standard();
    call.request(LADDER, 0);
    call.along(&[20], Kind::QueuePositionInfo, first_in_line());
    call.send(LINK, Kind::TransmissionIdle, fields(|it| it.sequence = Some(77))).are([
        "close engine",
        "to ladder: EndNotify stream=engine",
        "event TransmissionEnded engine reason=Ordered",
        "event RequestCancelled ladder reason=Ordered",
        "to engine: Idle sequence=4",
        "to ladder: Idle sequence=4",
    ]);
}

#[test]
fn a_grant_is_routed_though_an_idle_has_crossed_its_request() {
    let mut call = Call::below_standard();
    call.request(ENGINE, 5);
    call.send(LINK, Kind::TransmissionIdle, none());
    call.along(&[10], Kind::TransmissionGranted, none()).with("add ").are(["add engine -> unit-5"]);
}

#[test]
fn a_revocation_keeps_its_cause_and_is_repeated_only_by_upstream() {
    for cause in [1, 5, 255] {
        let mut call = Call::granted_by_standard();
        for _ in 0..2 {
            call.along(&[10], Kind::TransmissionRevoked, because(cause))
                .with("to ")
                .are([&format!("to engine: Revoked cause={cause}")]);
            call.wait_ms(1100).are(NOTHING);
        }
        call.end(ENGINE).with("unit-5").are(["to unit-5: EndRequest track=[10]"]);
    }
}

#[test]
fn a_release_stops_the_media_here_and_is_confirmed_upstream() {
    let mut call = Call::granted_by_standard();
    call.end(ENGINE).are([
        "close engine",
        "to ladder: EndNotify stream=engine",
        "event TransmissionEnded engine reason=Released",
        "to unit-5: EndRequest track=[10]",
    ]);
    call.end(ENGINE).are(["to unit-5: EndRequest track=[10]"]);
    call.along(&[10], Kind::TransmissionEndResponse, none()).are(["to engine: EndResponse"]);
}

#[test]
fn every_position_is_relayed() {
    let mut call = Call::below_standard();
    call.request(ENGINE, 0);
    for _ in 0..2 {
        call.along(&[10], Kind::QueuePositionInfo, first_in_line())
            .with("to ")
            .are(["to engine: QueuePositionInfo position=1 priority=0"]);
    }
    call.send_bare(ENGINE, Kind::QueuePositionRequest)
        .are(["to unit-5: QueuePositionRequest track=[10]"]);
    call.split();
    assert_eq!(call.transmitters(), [ENGINE]);
}

#[test]
fn for_a_plain_endpoint_the_node_asks_as_a_client_would() {
    let mut call = Call::below_standard();
    call.join(CAMERA, endpoint(CAMERA));
    let request = "to unit-5: Request priority=3 track=[40]";
    call.order(CAMERA, Order::Transmit { priority: 3 }).unwrap().are([request]);
    call.wait_ms(2999).are([request, request]);
    call.wait_ms(1)
        .with("event")
        .are(["event LinkSilent unit-5", "event RequestRejected camera reason=LinkSilent"]);
}

#[test]
fn a_stream_stays_on_offer_and_upstream_decides_who_receives_it() {
    let mut call = Call::asking_standard();
    call.wait_ms(60_000).are(NOTHING);
    call.along(&[10], Kind::ReceiveMediaResponse, response(MEDIC, false))
        .are(["to engine: ReceiveMediaResponse result=false stream=medic"]);
    call.along(&[10], Kind::ReceiveMediaResponse, response(MEDIC, true)).are(NOTHING);
    call.accept(ENGINE, MEDIC);
    call.along(&[10], Kind::ReceiveMediaResponse, response(MEDIC, true)).are([
        "add unit-5 -> engine",
        "event ReceptionStarted engine of=unit-5",
        "to engine: ReceiveMediaResponse result=true stream=medic",
    ]);
    call.along(&[10], Kind::ReceptionEndRequest, stream_of(MEDIC).into()).are([
        "remove unit-5 -> engine",
        "event ReceptionEnded engine of=unit-5 reason=Ordered",
        "to engine: ReceptionEndRequest stream=medic",
    ]);
    call.send(ENGINE, Kind::ReceptionEndResponse, stream_of(MEDIC))
        .are(["to unit-5: ReceptionEndResponse stream=medic track=[10]"]);
}

#[test]
fn a_viewer_that_leaves_is_taken_off_upstream_and_a_recorder_is_asked_for() {
    let mut call = Call::asking_standard();
    call.along(&[10], Kind::ReceiveMediaResponse, response(MEDIC, true));
    call.leave(ENGINE).with("to ").are(["to unit-5: ReceptionEndRequest stream=medic track=[10]"]);
    call.join(CAMERA, endpoint(CAMERA))
        .with("to ")
        .are(["to unit-5: ReceiveMediaRequest stream=medic track=[50]"]);
    call.along(&[50], Kind::ReceiveMediaResponse, response(MEDIC, true));
    call.wait_ms(60_000).are(NOTHING);
}

#[test]
fn a_node_of_ours_below_is_answered_here_and_its_heartbeats_go_no_further() {
    let mut call = Call::below_standard();
    call.join(BELOW, link(BELOW, Link::Downstream));
    call.up(&[1], Kind::TransmissionEndRequest, none()).are(["to unit-6: EndResponse track=[1]"]);
    let request = || Fields::from(stream_of(MEDIC));
    call.up(&[7], Kind::TransmissionRequest, request()).are(["to unit-5: Request track=[7, 60]"]);
    call.up(&[7], Kind::TransmissionRequest, request()).are(NOTHING);
    call.along(&[7, 60], Kind::QueuePositionInfo, first_in_line());
    call.up(&[7], Kind::QueuePositionRequest, none())
        .are(["to unit-6: QueuePositionInfo position=1 priority=0 track=[7]"]);
}

#[test]
fn a_standard_function_below_needs_no_heartbeat_and_cannot_declare_an_emergency() {
    let mut call = Call::above_standard(json!({"type": "emergency"}));
    call.request(ENGINE, 255).with("unit-6").are([
        "add engine -> unit-6",
        "to unit-6: Notification stream=engine mode=Automatic call=Emergency",
    ]);
    let request =
        fields(|it| (it.priority, it.indicator) = (Some(0), Some(CallType::Emergency.into())));
    call.up(&[7], Kind::TransmissionRequest, request)
        .with("to ")
        .are(["to unit-6: QueuePositionInfo position=1 priority=0 call=Emergency track=[7]"]);
    call.wait_ms(60_000).are(NOTHING);
    assert_eq!((call.transmitters(), call.queue()), (vec![ENGINE], vec![BELOW]));
}

#[test]
fn a_manual_stream_goes_down_while_anybody_there_has_asked_for_it() {
    let mut call = Call::above_standard(json!({}));
    call.request(ENGINE, 0).with("add ").are(NOTHING);
    let stream = || stream_of(ENGINE);
    call.up(&[7], Kind::ReceiveMediaRequest, stream()).are([
        "add engine -> unit-6",
        "event ReceptionStarted unit-6 of=engine",
        "to unit-6: ReceiveMediaResponse result=true stream=engine track=[7]",
    ]);
    call.up(&[7, 1], Kind::ReceiveMediaRequest, stream());
    call.up(&[7], Kind::ReceptionEndRequest, stream()).with("remove").are(NOTHING);
    call.up(&[7, 1], Kind::ReceptionEndRequest, stream())
        .with("remove")
        .are(["remove engine -> unit-6"]);
}

#[test]
fn each_track_of_a_member_that_is_no_link_is_a_requester_of_its_own() {
    let mut call = Call::new(json!({}), &[ENGINE, LADDER]);
    let mut say = |reference, kind| call.send(ENGINE, kind, tracked(&[reference], none()));
    say(7, Kind::TransmissionRequest).with("to ").are([
        "to engine: Granted priority=0 ssrcs=engine track=[7]",
        "to ladder: Notification stream=engine mode=Manual",
    ]);
    say(8, Kind::TransmissionRequest)
        .with("to ")
        .are(["to engine: QueuePositionInfo position=1 priority=0 track=[8]"]);
    say(8, Kind::TransmissionEndRequest).with("close").are(NOTHING);
    call.leave(ENGINE).with("close").are(["close engine"]);
}

#[test]
fn the_setting_keeps_a_live_transmitter_and_upstreams_streams_on_the_link() {
    let mut call = Call::busy(json!({}), &[ENGINE, LADDER]);
    call.join(LINK, link(LINK, Link::Upstream));
    call.merge();
    call.along(&[50], Kind::TransmissionEndResponse, none());
    call.along(&[10], Kind::TransmissionGranted, none());
    call.send(LINK, Kind::TransmissionNotification, stream_of(MEDIC));
    call.join(LINK, standard(LINK, Link::Upstream))
        .with("to unit-5")
        .are(["to unit-5: Request priority=5 track=[10]"]);
    call.along(&[10], Kind::TransmissionGranted, none()).with("add ").are(["add engine -> unit-5"]);
    assert_eq!(call.transmitters(), [ENGINE, LINK]);
}

#[test]
fn a_track_with_no_room_for_our_reference_is_refused_and_holds_nobody_up() {
    let mut call = Call::new(json!({}), &[ENGINE, LADDER]);
    call.join(LINK, link(LINK, Link::Upstream));
    call.merge();
    call.along(&[50], Kind::TransmissionEndResponse, none());
    call.send(ENGINE, Kind::TransmissionRequest, tracked(&[7; 61], none()))
        .with("unit-5")
        .are(NOTHING);
    assert_eq!(call.queue(), []);
}

#[test]
fn streams_told_of_only_by_arbitration_taken_make_way_for_the_next() {
    let mut call = Call::below_standard();
    for transmitter in (11..=16).map(MemberId) {
        call.send(LINK, Kind::ArbitrationTaken, stream_of(transmitter))
            .with("add unit-5 -> engine")
            .are(["add unit-5 -> engine"]);
    }
    call.wait_ms(60_000);
    assert_eq!(call.transmitters(), [LINK]);
}

#[test]
fn our_own_stream_is_ours_to_give_and_upstream_hears_of_it_by_the_name_that_it_granted() {
    let mut call = Call::busy(json!({}), &[ENGINE, LADDER]);
    call.join(LINK, standard(LINK, Link::Upstream));
    call.merge();
    call.along(&[10], Kind::TransmissionGranted, stream_of(MEDIC).into());
    call.accept(LADDER, ENGINE).with("to ").are([
        "to ladder: ReceiveMediaResponse result=true stream=engine",
        "to unit-5: ReceiveMediaRequest ssrcs=medic user=sip:engine track=[50]",
    ]);
    call.send(LINK, Kind::TransmissionNotification, stream_of(MEDIC)).are(NOTHING);
}

#[test]
fn a_refusal_of_the_calls_own_request_spares_a_handset_that_upstream_granted() {
    let mut call = Call::asking_standard();
    call.along(&[10], Kind::ReceiveMediaResponse, response(MEDIC, true));
    call.join(CAMERA, endpoint(CAMERA));
    call.along(&[50], Kind::ReceiveMediaResponse, response(MEDIC, false))
        .with("remove")
        .are(["remove unit-5 -> camera"]);
}

#[test]
fn a_position_that_crosses_a_release_queues_nobody() {
    let mut call = Call::below_standard();
    call.request(ENGINE, 0);
    call.end(ENGINE);
    call.along(&[10], Kind::QueuePositionInfo, first_in_line());
    assert_eq!(call.queue(), []);
}

#[test]
fn a_restart_needs_no_word_to_a_standard_server_above_or_below() {
    let mut call = Call::asking_standard();
    call.along(&[10], Kind::ReceiveMediaResponse, response(MEDIC, true));
    call.request(LADDER, 0);
    call.along(&[20], Kind::TransmissionGranted, none());
    let handsets = [ENGINE, LADDER].map(|member| (member, handset(member)));
    let members = [&handsets[..], &[(LINK, standard(LINK, Link::Upstream))]].concat();
    call.restart(json!({}), members).with("unit-5").are([
        "open unit-5 silence=Some(3s)",
        "add unit-5 -> engine",
        "add ladder -> unit-5",
    ]);
    call.wait_ms(60_000).with("to unit-5").are(NOTHING);
    call.send(ENGINE, Kind::ReceptionEndRequest, stream_of(MEDIC))
        .with("to ")
        .are(["to unit-5: ReceptionEndRequest stream=medic track=[10]"]);

    let mut call = Call::above_standard(json!({}));
    call.request(ENGINE, 0);
    for reference in [7, 8] {
        call.up(&[reference], Kind::ReceiveMediaRequest, stream_of(ENGINE));
    }
    call.restart(
        json!({}),
        vec![(ENGINE, handset(ENGINE)), (BELOW, standard(BELOW, Link::Downstream))],
    );
    call.wait_ms(3000).with("Response").are(NOTHING);
    call.up(&[7], Kind::ReceptionEndRequest, stream_of(ENGINE)).with("remove").are(NOTHING);
}

#[test]
fn signalling_declares_the_emergency_of_a_client_behind_a_standard_link() {
    let mut call = Call::above_standard(json!({"type": "emergency"}));
    call.request(ENGINE, 255);
    assert_eq!(call.machines.request_behind(call.now, ENGINE, &[30], 0, true), Err(Reason::Left));
    call.machines.request_behind(call.now, BELOW, &[30], 0, true).unwrap();
    call.wait_ms(0).with("to engine").are(["to engine: Revoked cause=4 call=Emergency"]);
    call.end(ENGINE);
    assert_eq!(call.transmitters(), [BELOW]);
}
