//! TS 24.581 6.2.5.

use super::Seen::{Sent, Told};
use super::*;
use crate::Reception::{self, Automatic, Manual};
use crate::codec::mcvideo::Kind::*;
use crate::codec::mcvideo::cause::reception::STREAM_LIMIT;
use crate::types::StreamName;

fn stream(number: u32) -> StreamName {
    StreamName {
        user: Some(format!("sip:engine-{number}@example.org")),
        audio_ssrc: Some(Ssrc(2 * number)),
        video_ssrc: Some(Ssrc(2 * number + 1)),
    }
}

fn accept(number: u32) -> Action {
    Action::Accept { stream: stream(number), priority: 3 }
}

fn started(number: u32, mode: Reception) -> Seen {
    Told(Notice::StreamStarted { stream: stream(number), functional_alias: None, mode })
}

impl Scene {
    fn announce(&mut self, number: u32, mode: Reception) -> Vec<Seen> {
        let fields = Fields { reception_mode: Some(mode), ..stream(number).into() };
        self.hear(TransmissionNotification, fields)
    }

    fn respond(&mut self, number: u32, result: bool) -> Vec<Seen> {
        let reject_cause = (!result).then(|| STREAM_LIMIT.into());
        let fields = Fields { result: Some(result), reject_cause, ..stream(number).into() };
        self.hear(ReceiveMediaResponse, fields)
    }

    fn idle(&mut self, sequence: u16) -> Vec<Seen> {
        self.hear(TransmissionIdle, Fields { sequence: Some(sequence), ..Fields::default() })
    }

    fn receiving(mut self, number: u32) -> Self {
        assert_eq!(self.announce(number, Manual), [started(number, Manual)]);
        assert_eq!(self.act(accept(number)), [Sent(ReceiveMediaRequest)]);
        assert_eq!(self.respond(number, true), [Told(Notice::ReceptionStarted(stream(number)))]);
        self
    }

    fn states(&self) -> Vec<ReceptionState> {
        self.client.streams().map(|(_, state)| state).collect()
    }
}

#[test]
fn accept_end_and_stream_end() {
    let mut scene = Scene::new().receiving(1);
    let request = Fields { reception_priority: Some(3), ..stream(1).into() };
    assert_eq!(scene.last_sent().fields, request);
    assert_eq!(scene.respond(1, true), [], "T6 repeats it");
    assert_eq!(scene.refusal(accept(1)), Refusal::AlreadyAccepted);
    assert_eq!(scene.refusal(accept(2)), Refusal::NoSuchStream);

    assert_eq!(scene.act(Action::EndReception(stream(1))), [Sent(ReceptionEndRequest)]);
    let seen = scene.hear(ReceptionEndResponse, stream(1).into());
    assert_eq!(seen, [Told(Notice::ReceptionEnded(stream(1)))]);
    assert_eq!(scene.refusal(Action::EndReception(stream(1))), Refusal::NotReceiving);

    let seen = scene.hear(TransmissionEndNotify, stream(1).into());
    assert_eq!(seen, [Told(Notice::StreamEnded(stream(1)))]);
    assert_eq!(scene.hear(TransmissionEndNotify, stream(1).into()), []);
    assert_eq!(scene.client.poll_timeout(), None);
}

#[test]
fn automatic_reception_needs_no_request() {
    let mut scene = Scene::new();
    let receiving = |number| Told(Notice::ReceptionStarted(stream(number)));
    assert_eq!(scene.announce(1, Automatic), [started(1, Automatic), receiving(1)]);
    assert_eq!(scene.announce(1, Automatic), []);
    scene.announce(2, Manual);
    assert_eq!(scene.announce(2, Automatic), [receiving(2)], "the call became an emergency");
}

#[test]
fn each_stream_has_its_own_machine() {
    let mut scene = Scene::new().receiving(1);
    scene.announce(2, Manual);
    scene.act(accept(2));
    let refused = Notice::ReceptionRefused(stream(2), Some(STREAM_LIMIT.into()));
    assert_eq!(scene.respond(2, false), [Told(refused)]);
    assert_eq!(scene.states(), [ReceptionState::Receiving, ReceptionState::Available]);

    scene.act(accept(2));
    let seen = scene.hear_bare(ReceiveMediaResponse);
    assert_eq!(seen, [Told(Notice::ReceptionStarted(stream(2)))], "the only one that waits");
}

#[test]
fn t103_runs_out_and_a_late_grant_is_given_back_unseen() {
    let mut scene = Scene::new();
    scene.announce(1, Manual);
    scene.act(accept(1));
    scene.expect_repeats(ReceiveMediaRequest, &[Told(Notice::NoAnswer(Question::Receive))]);
    assert_eq!(scene.respond(1, true), [Sent(ReceptionEndRequest)]);
    assert_eq!(scene.hear(ReceptionEndResponse, stream(1).into()), []);
}

#[test]
fn t104_runs_out() {
    let mut scene = Scene::new().receiving(1);
    scene.act(Action::EndReception(StreamName::default()));
    let then =
        [Told(Notice::NoAnswer(Question::EndReception)), Told(Notice::ReceptionEnded(stream(1)))];
    scene.expect_repeats(ReceptionEndRequest, &then);
}

#[test]
fn a_streams_end_stops_its_timers() {
    let mut scene = Scene::new();
    scene.announce(1, Manual);
    scene.act(accept(1));
    scene.hear(TransmissionEndNotify, stream(1).into());
    assert_eq!(scene.client.poll_timeout(), None);
}

#[test]
fn accepting_again_waits_for_the_end_of_the_last_reception() {
    let mut scene = Scene::new().receiving(1);
    scene.act(Action::EndReception(stream(1)));
    assert_eq!(scene.act(accept(1)), []);
    let seen = scene.hear(ReceptionEndResponse, stream(1).into());
    assert_eq!(seen, [Told(Notice::ReceptionEnded(stream(1))), Sent(ReceiveMediaRequest)]);
}

#[test]
fn the_server_ends_or_overrides_a_reception() {
    let mut scene = Scene::new().receiving(1).receiving(2);
    let seen = scene.hear(ReceptionEndRequest, stream(1).into());
    assert_eq!(seen, [Sent(ReceptionEndResponse), Told(Notice::ReceptionEnded(stream(1)))]);
    assert_eq!(scene.hear(ReceptionEndRequest, stream(1).into()), [Sent(ReceptionEndResponse)]);

    let overridden = Fields { overridden_user: stream(2).user, ..Fields::default() };
    assert_eq!(scene.hear(ReceptionOverrideNotification, overridden), [Sent(ReceptionEndRequest)]);
    assert_eq!(scene.last_sent().fields.stream_name(), stream(2));
}

#[test]
fn a_doubted_reception_is_asked_for_again() {
    let mut scene = Scene::new().receiving(1);
    assert_eq!(scene.announce(1, Manual), [Sent(ReceiveMediaRequest)], "End Notify was lost");
    assert_eq!(scene.respond(1, true), []);
    assert_eq!(scene.respond(1, false), [], "a late copy that nothing awaits");
    assert_eq!(scene.hear(ReceptionEndResponse, stream(1).into()), [Sent(ReceiveMediaRequest)]);
    assert_eq!(scene.respond(1, false), [Told(Notice::ReceptionEnded(stream(1)))]);
}

#[test]
fn idle_ends_a_stream_unless_it_may_have_been_overtaken() {
    let mut scene = Scene::new().receiving(1);
    assert_eq!(scene.idle(7), []);
    scene.pass(SECOND);
    assert_eq!(scene.idle(7), [], "a copy");
    assert_eq!(scene.idle(8), [Told(Notice::StreamEnded(stream(1))), Told(Notice::Idle)]);
    assert_eq!(scene.idle(9), []);
}

#[test]
fn a_broadcast_ends_with_its_stream() {
    let mut scene = Scene::with(|settings| settings.call_type = CallType::Broadcast);
    let indicator = Some(CallType::Broadcast.into());
    let fields = Fields { indicator, reception_mode: Some(Automatic), ..stream(1).into() };
    scene.hear(TransmissionNotification, fields);
    let seen = scene.hear(TransmissionEndNotify, stream(1).into());
    assert_eq!(seen, [Told(Notice::StreamEnded(stream(1))), Told(Notice::BroadcastOver)]);
}

#[test]
fn streams_that_never_end_are_bounded() {
    let mut scene = Scene::new();
    for number in 0..300 {
        scene.announce(number, Manual);
    }
    assert_eq!(scene.client.streams().count(), 255);
}

#[test]
fn an_idle_from_a_restarted_server_counts_though_its_number_has_come_before() {
    let mut scene = Scene::new();
    scene.idle(4);
    let mut scene = scene.receiving(1);
    scene.pass(Duration::from_secs(1));
    assert_eq!(scene.idle(4), []);
    scene.pass(Duration::from_secs(4));
    assert_eq!(scene.idle(4), [Told(Notice::StreamEnded(stream(1))), Told(Notice::Idle)]);
}

// At the limit of streams (4.1.1.2).

fn with_room_for(streams: u8, ranks_by_signalling: bool) -> Scene {
    Scene::with(|settings| {
        settings.max_streams = streams.try_into().ok();
        settings.ranks_by_signalling = ranks_by_signalling;
    })
}

fn gives_way(lost: u32, winner: u32) -> [Seen; 2] {
    let notice = Notice::GivingWay { lost: stream(lost), winner: stream(winner) };
    [Told(notice), Sent(ReceptionEndRequest)]
}

impl Scene {
    /// Gives what follows the notice of the stream itself.
    fn announce_emergency(&mut self, number: u32) -> Vec<Seen> {
        let indicator = Some(CallType::Emergency.into());
        let mut seen =
            self.hear(TransmissionNotification, Fields { indicator, ..stream(number).into() });
        seen.split_off(seen.iter().position(|it| *it == started(number, Manual)).unwrap() + 1)
    }

    fn rank(&mut self, strengths: &[u32]) -> Vec<Seen> {
        self.act(Action::RankStreams((1..).map(stream).zip(strengths.iter().copied()).collect()))
    }
}

#[test]
fn an_emergency_takes_the_place_of_the_newest_of_the_weakest_once_that_has_ended() {
    let mut scene = with_room_for(2, false).receiving(1).receiving(2);
    assert_eq!(scene.announce_emergency(3), gives_way(2, 3));
    assert_eq!(scene.refusal(accept(3)), Refusal::AlreadyAccepted);
    let seen = scene.hear(ReceptionEndResponse, stream(2).into());
    assert_eq!(seen, [Told(Notice::ReceptionEnded(stream(2))), Sent(ReceiveMediaRequest)]);
    assert_eq!(scene.last_sent().fields.stream_name(), stream(3));
    assert_eq!(scene.respond(3, true), [Told(Notice::ReceptionStarted(stream(3)))]);

    assert_eq!(scene.announce_emergency(4), gives_way(1, 4));
    assert_eq!(scene.announce_emergency(5), [Told(Notice::StreamLimit(stream(5)))]);
    assert_eq!(scene.pass(3 * SECOND).last(), Some(&Sent(ReceiveMediaRequest)), "after T104");
}

#[test]
fn a_stream_that_is_no_stronger_is_left_to_the_user() {
    let mut scene = with_room_for(1, false).receiving(1);
    let told = [started(2, Manual), Told(Notice::StreamLimit(stream(2)))];
    assert_eq!(scene.announce(2, Manual), told);
    scene.act(Action::EndReception(stream(1)));
    scene.hear(ReceptionEndResponse, stream(1).into());
    assert_eq!(scene.act(accept(2)), [Sent(ReceiveMediaRequest)]);
    assert_eq!(with_room_for(2, false).receiving(1).announce_emergency(2), [], "there is room");
}

#[test]
fn a_refusal_shows_a_limit_that_was_lowered() {
    let mut scene = with_room_for(4, false).receiving(1);
    scene.announce_emergency(2);
    scene.act(accept(2));
    assert_eq!(scene.respond(2, false)[1..], gives_way(1, 2));
}

#[test]
fn signallings_ranks_count_before_the_indicator_and_a_later_emergency_contends_anew() {
    const EMERGENCY: u32 = 2 << 16;
    let mut scene = with_room_for(2, true).receiving(1).receiving(2);
    assert_eq!((scene.announce_emergency(3), scene.client.awaits_ranks()), (vec![], true));
    assert_eq!(scene.rank(&[5, 9, 5]), [Told(Notice::StreamLimit(stream(3)))]);
    assert!(scene.client.is_crowded() && !scene.client.awaits_ranks());
    assert_eq!(scene.rank(&[5, 9, 5]), []);
    assert_eq!(scene.rank(&[5, 9, EMERGENCY]), gives_way(1, 3));
}
