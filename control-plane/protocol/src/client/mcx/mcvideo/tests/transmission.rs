//! TS 24.581 6.2.4.

use super::Seen::{Sent, Told};
use super::*;
use crate::ImplicitOutcome;
use crate::codec::mcvideo::Kind::*;
use crate::codec::mcvideo::cause::{rejected, revoked};
use crate::wire::QueueInfo;

const REQUEST: Action = Action::Request { priority: 5 };
const GIVEN: Ssrcs = Ssrcs { audio: Ssrc(10), video: Ssrc(20) };
const GRANT: Grant = Grant { ssrcs: GIVEN, priority: None, duration: None };

fn granted() -> Fields {
    Fields { audio_ssrc: Some(GIVEN.audio), video_ssrc: Some(GIVEN.video), ..Fields::default() }
}

fn at(position: u8) -> Fields {
    Fields { queue_info: Some(QueueInfo { position, priority: 5 }), ..Fields::default() }
}

fn told_position(position: u8) -> Seen {
    Told(Notice::Queued(QueueInfo { position, priority: 5 }))
}

impl Scene {
    fn transmitting(mut self) -> Self {
        self.act(REQUEST);
        self.hear(TransmissionGranted, granted());
        self
    }

    fn queued(mut self) -> Self {
        self.act(REQUEST);
        assert_eq!(self.hear(QueuePositionInfo, at(2)), [told_position(2)]);
        self
    }

    fn answer(&mut self, outcome: ImplicitOutcome) -> Vec<Seen> {
        self.client.handle_answer(self.now, outcome, Some(GIVEN));
        self.seen()
    }
}

#[test]
fn request_grant_and_release() {
    let mut scene = Scene::new();
    assert_eq!(scene.act(REQUEST), [Sent(TransmissionRequest)]);
    assert_eq!(scene.sent, [b"\x80\xcc\x00\x03\x11\x22\x33\x44MCV0\x00\x02\x05\x00"]);
    assert_eq!(scene.refusal(REQUEST), Refusal::AlreadyRequested);
    assert_eq!(scene.client.permission(), None);

    let terms = Fields { priority: Some(4), duration: Some(30), ..granted() };
    let grant = Grant { priority: Some(4), duration: Some(30 * SECOND), ..GRANT };
    assert_eq!(scene.hear(TransmissionGranted, terms), [Told(Notice::Granted(grant))]);
    assert_eq!(scene.client.permission(), Some(GIVEN));
    assert_eq!(scene.hear_bare(ReceptionNotification), [Told(Notice::Watched(None))]);
    assert_eq!(scene.pass(60 * SECOND), []);

    assert_eq!(scene.act(Action::Release), [Sent(TransmissionEndRequest)]);
    assert_eq!(scene.client.permission(), None);
    assert_eq!(scene.hear_bare(TransmissionEndResponse), [Told(Notice::Released)]);
    assert_eq!(scene.hear_bare(TransmissionEndResponse), []);
    assert_eq!(scene.refusal(Action::Release), Refusal::NothingToRelease);
    assert_eq!(scene.client.poll_timeout(), None);
}

#[test]
fn a_grant_without_ssrcs_leaves_our_own() {
    let mut scene = Scene::new();
    scene.act(REQUEST);
    scene.hear_bare(TransmissionGranted);
    assert_eq!(scene.client.permission(), Some(OWN));
}

#[test]
fn a_rejection_stops_t100() {
    let mut scene = Scene::new();
    scene.act(REQUEST);
    let told = Told(Notice::Rejected(Some(rejected::LIMIT_REACHED.into())));
    assert_eq!(scene.hear(TransmissionRejected, because(rejected::LIMIT_REACHED)), [told]);
    assert_eq!(scene.client.poll_timeout(), None);
}

#[test]
fn t100_runs_out_and_a_late_grant_is_given_back_unseen() {
    let mut scene = Scene::new();
    scene.act(REQUEST);
    scene.expect_repeats(TransmissionRequest, &[Told(Notice::NoAnswer(Question::Request))]);
    assert_eq!(scene.hear(TransmissionGranted, granted()), [Sent(TransmissionEndRequest)]);
    assert_eq!(scene.client.permission(), None);
    assert_eq!(scene.hear_bare(TransmissionEndResponse), []);
}

#[test]
fn t101_runs_out() {
    let mut scene = Scene::new().transmitting();
    scene.act(Action::Release);
    let then = [Told(Notice::NoAnswer(Question::Release)), Told(Notice::Released)];
    scene.expect_repeats(TransmissionEndRequest, &then);
    assert_eq!(scene.client.state(), TransmissionState::NoPermission);
}

#[test]
fn t102_runs_out_and_ends_the_wait() {
    let mut scene = Scene::new().queued();
    assert_eq!(scene.act(Action::AskPosition), [Sent(QueuePositionRequest)]);
    let then = [Told(Notice::NoAnswer(Question::Position)), Sent(TransmissionEndRequest)];
    scene.expect_repeats(QueuePositionRequest, &then);
    assert_eq!(scene.pass(SECOND), [Sent(TransmissionEndRequest)]);
}

#[test]
fn a_new_request_waits_for_the_end_of_the_last() {
    let mut scene = Scene::new().transmitting();
    scene.act(Action::Release);
    assert_eq!(scene.act(REQUEST), []);
    assert_eq!(scene.hear(TransmissionGranted, granted()), [], "a late copy");
    let seen = scene.hear_bare(TransmissionEndResponse);
    assert_eq!(seen, [Told(Notice::Released), Sent(TransmissionRequest)]);
}

#[test]
fn the_position_is_told_when_it_changes_or_is_asked_for() {
    let mut scene = Scene::new().queued();
    assert_eq!(scene.pass(10 * SECOND), [Sent(QueuePositionRequest)]);
    assert_eq!(scene.hear(QueuePositionInfo, at(2)), []);
    scene.act(Action::AskPosition);
    assert_eq!(scene.hear(QueuePositionInfo, at(2)), [told_position(2)]);
    assert_eq!(scene.hear(QueuePositionInfo, at(1)), [told_position(1)]);
    assert_eq!(scene.hear(TransmissionGranted, granted()), [Told(Notice::Granted(GRANT))]);
    assert_eq!(scene.hear(QueuePositionInfo, at(1)), [], "overtaken by the grant");
    assert_eq!(scene.refusal(Action::AskPosition), Refusal::NotQueued);
}

#[test]
fn a_cancelled_request_leaves_the_queue_even_if_the_notify_is_lost() {
    let mut scene = Scene::new().queued();
    assert_eq!(scene.hear_bare(CancelRequestNotify), [Told(Notice::RequestCancelled)]);

    let mut scene = scene.queued();
    assert_eq!(scene.hear_bare(TransmissionIdle), [Told(Notice::Idle), Sent(QueuePositionRequest)]);
    let seen = scene.hear(QueuePositionInfo, at(QueueInfo::NOT_QUEUED));
    assert_eq!(seen, [Told(Notice::RequestCancelled), Sent(TransmissionEndRequest)]);
}

#[test]
fn a_queued_grant_is_confirmed_or_given_back() {
    let offered = || {
        let mut scene = Scene::with(|settings| settings.confirm_within = Some(2 * SECOND)).queued();
        assert_eq!(scene.hear(TransmissionGranted, granted()), [Told(Notice::GrantOffered(GRANT))]);
        assert_eq!(scene.hear(TransmissionGranted, granted()), [], "T4 repeats it");
        assert_eq!(scene.client.permission(), None);
        scene
    };
    let mut scene = offered();
    assert_eq!(scene.act(REQUEST), [Told(Notice::Granted(GRANT))]);
    assert_eq!(scene.client.poll_timeout(), None);
    let seen = offered().pass(2 * SECOND);
    assert_eq!(seen, [Told(Notice::RequestCancelled), Sent(TransmissionEndRequest)]);
}

#[test]
fn a_revoked_transmitter_stops_before_it_answers() {
    for cause in [revoked::PREEMPTED, revoked::TERMINATE, revoked::TOO_LONG] {
        let mut scene = Scene::new().transmitting();
        let seen = scene.hear(TransmissionRevoked, because(cause));
        assert_eq!(seen, [Told(Notice::Revoked(Some(cause.into()))), Sent(TransmissionEndRequest)]);
        assert_eq!(scene.client.permission(), None);
        assert_eq!(scene.hear(TransmissionRevoked, because(cause)), []);
    }
}

#[test]
fn revoking_into_the_queue_asks_for_the_position() {
    let mut scene = Scene::new().transmitting();
    let told = Told(Notice::Revoked(Some(revoked::QUEUED.into())));
    let seen = scene.hear(TransmissionRevoked, because(revoked::QUEUED));
    assert_eq!(seen, [told, Sent(QueuePositionRequest)]);
    assert_eq!(scene.client.state(), TransmissionState::Queued);
}

#[test]
fn the_servers_end_request_is_answered_every_time() {
    let mut scene = Scene::new().transmitting();
    let expected =
        [Told(Notice::Revoked(None)), Sent(TransmissionEndResponse), Told(Notice::Released)];
    assert_eq!(scene.hear_bare(TransmissionEndRequest), expected);
    assert_eq!(scene.hear_bare(TransmissionEndRequest), [Sent(TransmissionEndResponse)]);
}

#[test]
fn the_answer_settles_an_implicit_request() {
    let offered = || {
        let mut scene = Scene::new();
        scene.client.request_implicitly(5);
        assert_eq!(scene.pass(5 * SECOND), [], "T100 waits for the answer");
        scene
    };
    assert_eq!(offered().answer(ImplicitOutcome::Granted), [Told(Notice::Granted(GRANT))]);
    assert_eq!(offered().answer(ImplicitOutcome::NotTaken), [Sent(TransmissionRequest)]);
    let mut scene = offered();
    assert_eq!(scene.answer(ImplicitOutcome::Taken), []);
    scene.expect_repeats(TransmissionRequest, &[Told(Notice::NoAnswer(Question::Request))]);
}

#[test]
fn an_upgrades_grant_may_overtake_its_answer() {
    let mut scene = Scene::new().queued();
    scene.client.request_implicitly(255);
    let indicator = Some(CallType::Emergency.into());
    let seen = scene.hear(TransmissionGranted, Fields { indicator, ..granted() });
    assert_eq!(seen, [Told(Notice::CallType(CallType::Emergency)), Told(Notice::Granted(GRANT))]);
    assert_eq!(scene.answer(ImplicitOutcome::Taken), []);
    assert_eq!(scene.client.poll_timeout(), None);
    scene.act(Action::Release);
    assert_eq!(scene.last_sent().fields.indicator, indicator);
}

#[test]
fn only_a_call_set_up_as_a_broadcast_ends_with_its_transmission() {
    for (set_up_as, indicated, notices) in
        [(CallType::Broadcast, 0x4000, 2), (CallType::Normal, 0xc000, 1)]
    {
        let mut scene = Scene::with(|settings| settings.call_type = set_up_as);
        scene.act(REQUEST);
        let indicator = Some(CallType::Broadcast.into());
        scene.hear(TransmissionGranted, Fields { indicator, ..granted() });
        scene.act(Action::Release);
        assert_eq!(scene.last_sent().fields.indicator, Some(Indicator(indicated)));
        let told = [Told(Notice::Released), Told(Notice::BroadcastOver)];
        assert_eq!(scene.hear_bare(TransmissionEndResponse), told[..notices]);
    }
}

#[test]
fn an_upgrade_that_crosses_a_revocation_is_asked_again_after_the_end() {
    let transmitting = || {
        let mut scene = Scene::new();
        scene.act(REQUEST);
        scene.hear(TransmissionGranted, granted());
        scene
    };
    let asks_again = |seen: Vec<Seen>| seen.contains(&Sent(TransmissionRequest));
    for is_revoked_first in [false, true] {
        let mut scene = transmitting();
        if is_revoked_first {
            scene.hear_bare(TransmissionRevoked);
        }
        scene.client.request_implicitly(5);
        scene.answer(ImplicitOutcome::Taken);
        scene.hear_bare(TransmissionRejected);
        scene.hear_bare(TransmissionRevoked);
        assert!(asks_again(scene.hear_bare(TransmissionEndResponse)));
    }
    for is_confirmed in [false, true] {
        let mut scene = transmitting();
        scene.client.request_implicitly(5);
        if is_confirmed {
            scene.hear(TransmissionGranted, granted());
        }
        assert_eq!(asks_again(scene.hear_bare(TransmissionEndRequest)), !is_confirmed);
    }
}

/// 6.2.4.6.4.
#[test]
fn an_end_responses_b_bit_is_told_and_its_a_bit_keeps_the_call() {
    let told =
        [Notice::CallType(CallType::Broadcast), Notice::Released, Notice::BroadcastOver].map(Told);
    for (set_up_as, indicated, notices) in [
        (CallType::Normal, 0x4000, 2),
        (CallType::Broadcast, 0x4000, 3),
        (CallType::Broadcast, 0xc000, 2),
    ] {
        let mut scene = Scene::with(|settings| settings.call_type = set_up_as);
        scene.act(REQUEST);
        scene.hear(TransmissionGranted, Fields { indicator: Some(set_up_as.into()), ..granted() });
        scene.act(Action::Release);
        let response = Fields { indicator: Some(Indicator(indicated)), ..Fields::default() };
        assert_eq!(scene.hear(TransmissionEndResponse, response.clone()), told[..notices]);
        assert_eq!(scene.hear(TransmissionEndResponse, response), [], "a copy");
    }
}

/// 9.2.20.
#[test]
fn an_end_request_names_its_user_in_the_field_of_its_release() {
    for release_16 in [false, true] {
        let scene = Scene::with(|it| {
            (it.user, it.dialect.release_16) = (Some("sip:me".to_owned()), release_16);
        });
        let mut scene = scene.transmitting();
        scene.act(Action::Release);
        let Fields { user, transmitting_user, .. } = scene.last_sent().fields;
        assert_eq!(if release_16 { user } else { transmitting_user }.as_deref(), Some("sip:me"));
    }
}
