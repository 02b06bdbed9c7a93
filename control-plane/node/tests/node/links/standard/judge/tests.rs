//! The judges can fail.

use serde_json::json;

use super::super::*;
use super::{DownwardJudge, Judge, UpwardJudge};

in_both_services!(
    the_upward_judge_finds_each_kind_of_fault,
    the_downward_judge_finds_each_kind_of_fault,
    a_link_that_takes_the_server_for_mcdist_does_not_pass,
);

fn track(reference: u32) -> Track {
    Track::new(true, "unknown", &[reference])
}

/// All of `messages` but the last must pass.
#[track_caller]
fn assert_fault(mut judge: impl Judge, messages: &[Message], fault: &str) {
    let (last, earlier) = messages.split_last().unwrap();
    earlier.iter().for_each(|message| judge.check(message).unwrap());
    let found = judge.check(last).unwrap_err();
    assert!(found.contains(fault), "{last}: {found}");
}

fn idle() -> Message {
    Message::new(Kind::Idle).with_number(field::SEQUENCE, 1)
}

fn the_upward_judge_finds_each_kind_of_fault(service: Service) {
    let judge = || {
        let mut judge = UpwardJudge::new(service);
        judge.joined(ENGINE, true, "unknown");
        judge.merged(&[]);
        judge.handset_sent(ENGINE, &Message::request(5));
        judge.server_sent(&idle().wanting_ack(true));
        judge
    };
    let request = || Message::request(5).on(&track(7));
    let ack = |source| idle().ack(service, source);
    for (messages, fault) in [
        (vec![request().with_ssrc(190, 1)], "no field 190"),
        (vec![request().with(field::USER, ENGINE.user())], "no field 6"),
        (vec![request().with_number(field::INDICATOR, indicator::NORMAL)], "fields are not those"),
        (vec![request().without(field::PRIORITY)], "fields are not those"),
        (vec![request().without(field::TRACK)], "no Track Info"),
        (vec![request().on(&Track::new(false, "unknown", &[7]))], "Queueing Capability"),
        (vec![request().on(&Track::new(true, "", &[7]))], "Participant Type"),
        (vec![request(), request()], "no client's message"),
        (vec![request(), Message::new(Kind::PositionRequest).on(&track(7))], "no client's message"),
        (vec![Message::new(service.release()).on(&track(0))], "no client's message"),
        (vec![idle().on(&track(7))], "the wrong way"),
        (vec![ack(source::PARTICIPANT)], "Source"),
        (vec![ack(source::NON_CONTROLLING), ack(source::NON_CONTROLLING)], "nothing asked"),
    ] {
        assert_fault(judge(), &messages, fault);
    }
    assert_eq!(judge().outstanding().len(), 2);
}

#[test]
fn the_node_may_ask_for_silent_viewers_only_once_and_only_for_a_manual_stream() {
    let stream = |ssrc, mode| {
        let notification = Message::new(Kind::Notification).with_ssrc(field::AUDIO_SSRC, ssrc);
        notification.with_ssrc(field::VIDEO_SSRC, 9).with_number(field::RECEPTION_MODE, mode)
    };
    let [automatic, manual] = [stream(1, 0), stream(2, 1)];
    let ask = |stream: &Message| stream.about_its_stream(Kind::ReceiveRequest).on(&track(7));
    for (has_silent_viewers, messages, fault) in [
        (false, vec![ask(&manual)], "no client's message"),
        (true, vec![ask(&manual), ask(&manual)], "a repeat"),
        (true, vec![ask(&automatic)], "no such manual stream"),
    ] {
        let mut judge = UpwardJudge::new(Service::McVideo);
        judge.merged(&[]);
        if has_silent_viewers {
            judge.allow_requests_for_silent_viewers();
        }
        [&automatic, &manual].into_iter().for_each(|stream| judge.server_sent(stream));
        assert_fault(judge, &messages, fault);
    }
}

fn the_downward_judge_finds_each_kind_of_fault(service: Service) {
    let position_request = Message::new(Kind::PositionRequest).on(&track(8));
    let release = Message::new(Kind::Release).wanting_ack(true).on(&track(9));
    let judge = || {
        let mut judge = DownwardJudge::new(service);
        judge.handset_sent(ENGINE, &Message::request(0));
        for message in [&Message::request(5).on(&track(7)), &position_request, &release] {
            judge.server_sent(message);
        }
        judge
    };
    let with_ssrcs = |message: Message| {
        let message = message.with_ssrc(field::AUDIO_SSRC, 1);
        service.either(message.clone().with_ssrc(field::VIDEO_SSRC, 2), message)
    };
    let granted = || {
        let granted = with_ssrcs(Message::new(Kind::Granted)).with(field::PRIORITY, [5, 0]);
        granted.with_number(field::DURATION, 30).on(&track(7))
    };
    let announcement = |who: Who| {
        let message = with_ssrcs(Message::new(service.announcement()));
        let own_field = service.either(field::RECEPTION_MODE, field::SEQUENCE);
        message.with(field::TALKER, who.user()).with_number(own_field, 1)
    };
    let position =
        || Message::new(Kind::PositionInfo).with(field::QUEUE_INFO, [1, 5]).on(&track(7));
    let revoke = Message::new(Kind::Revoke).with_cause(4, "").on(&track(7));
    for (messages, fault) in [
        (vec![announcement(ENGINE).with(189, [0, 0])], "no field 189"),
        (vec![granted().without(field::AUDIO_SSRC)], "lacks field 14"),
        (vec![granted().without(field::TRACK)], "has no Track Info"),
        (vec![granted().on(&track(6))], "no such references"),
        (vec![granted().on(&Track::new(true, "other", &[7]))], "no copy"),
        (vec![granted().on(&track(8))], "nothing caused it"),
        (vec![granted(), granted()], "nothing caused it"),
        (vec![granted(), revoke], "nothing caused it"),
        (vec![granted(), idle()], "has permission"),
        (vec![position(), position()], "nothing caused it"),
        (vec![idle(), idle()], "nothing has ended"),
        (vec![announcement(ENGINE), announcement(ENGINE)], "no new grant"),
        (vec![announcement(DISPATCH)], "no new grant"),
        (vec![announcement(ENGINE).on(&track(9))], "meant for all"),
        (vec![release.ack(service, source::NON_CONTROLLING)], "Source"),
        (vec![position_request.clone()], "the wrong way"),
    ] {
        assert_fault(judge(), &messages, fault);
    }
    assert_eq!(judge().outstanding().len(), 3);
}

fn a_link_that_takes_the_server_for_mcdist_does_not_pass(service: Service) {
    let mut scene = Scene::<NonControlling>::new(service, json!({}));
    scene.invite(json!({ "link": "downstream" }));
    scene.join([ENGINE]);
    scene.take_floor(ENGINE);
    scene.pass(LINK_SILENCE);
    scene.expect_faults();
}

#[test]
fn the_reader_refuses_what_is_not_exactly_a_message() {
    let message = Message::request(5).on(&Track::new(true, "cop", &[0x1234]));
    let sound = message.write(Service::Mcptt, 9);
    let fields = [0, 2, 5, 0, 11, 10, 1, 3, b'c', b'o', b'p', 0, 0, 0, 0x12, 0x34];
    assert_eq!(sound, [&[0x80, 204, 0, 6, 0, 0, 0, 9], &b"MCPT"[..], &fields].concat());
    let twice = Message::read(Service::Mcptt, 9, &sound.repeat(2));
    assert_eq!(twice, Ok(vec![message.clone(), message]));
    // The padding bit, subtype, packet type, length, SSRC, name, a field's length and its id.
    for (index, octet) in
        [(0, 0xa0), (0, 0x8c), (1, 201), (3, 7), (7, 8), (11, b'C'), (17, 9), (16, 0)]
    {
        let mut broken = sound.clone();
        broken[index] = octet;
        assert!(Message::read(Service::Mcptt, 9, &broken).is_err(), "octet {index}");
    }
}
