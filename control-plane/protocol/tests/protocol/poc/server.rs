//! What PoC adds to the floor control server, and how it words the rest.

use std::time::Instant;

use mcdist_protocol::{
    CallControl, CallSettings, ControlProfile, Effect, EventKind, ImplicitOutcome, ImplicitRequest,
    MediaReport, MemberId, MemberProfile, Route, Service, Ssrcs, StreamId, start_call,
};

use super::*;

const FIRST: StreamId = StreamId(1);

struct Session {
    machines: Box<dyn CallControl>,
    now: Instant,
}

fn handset(member: u32, change: impl FnOnce(&mut ControlProfile)) -> MemberProfile {
    let ssrcs = Ssrcs { audio: Ssrc(member), video: Ssrc(0) };
    let mut profile = MemberProfile::new(format!("sip:unit-{member}@test"), ssrcs);
    let mut control = ControlProfile::default();
    (control.queueing, control.timestamps, control.dialect) = (true, true, stand_ins());
    change(&mut control);
    (profile.control, profile.max_priority) = (Some(control), priority::PREEMPTIVE);
    profile
}

/// An effect in brief, such as `2 Idle`, or `None` for one that the tests do not follow.
fn brief(effect: Effect) -> Option<String> {
    Some(match effect {
        Effect::Send { to, datagram } => match decode(&datagram) {
            Message::Granted(_) => format!("{} Granted", to.0),
            Message::Taken(taken) => format!("{} Taken by {}", to.0, taken.ssrc),
            Message::Deny { reason, .. } => format!("{} Deny {reason}", to.0),
            Message::Revoke { reason, retry_after } => {
                format!("{} Revoke {reason} for {retry_after}", to.0)
            }
            Message::QueueStatus { position, .. } => format!("{} at {position}", to.0),
            other => format!("{} {other:?}", to.0),
        },
        Effect::Route(Route::Open { hold, .. }) => format!("open {hold}"),
        Effect::Route(Route::WatchSequence(_, sequence)) => format!("watch {sequence}"),
        Effect::Route(Route::WatchMessages(_)) => "watch messages".to_owned(),
        Effect::Route(Route::PlayOut(_)) => "play out".to_owned(),
        Effect::Route(Route::Close(_)) => "close".to_owned(),
        Effect::Event(event) if event.kind == EventKind::TransmissionEnded => {
            format!("{:?} {:?}", event.reason?, event.media_lifetime)
        }
        _ => return None,
    })
}

impl Session {
    fn of(members: u32) -> Self {
        let now = Instant::now();
        let mut settings = CallSettings::new(Service::Poc);
        settings.timers.idle_sends = std::num::NonZeroU8::MIN;
        let mut session = Self { machines: start_call(now, settings), now };
        (1..=members).for_each(|member| _ = session.join(member, handset(member, |_| {})));
        session
    }

    /// Member 1 has the floor, and has begun to talk.
    fn with_talker(members: u32) -> Self {
        let mut session = Self::of(members);
        session.ask(1, 1, None);
        session.report(MediaReport::Active(FIRST));
        session
    }

    fn effects(&mut self) -> String {
        let effects = std::iter::from_fn(|| self.machines.poll_effect());
        effects.filter_map(brief).collect::<Vec<_>>().join(", ")
    }

    fn join(&mut self, member: u32, profile: MemberProfile) -> String {
        self.machines.join(self.now, MemberId(member), profile, ImplicitRequest::None);
        self.effects()
    }

    fn hear(&mut self, member: u32, message: &Message) -> String {
        self.machines.handle_packet(self.now, MemberId(member), packet(&encode(message))).unwrap();
        self.effects()
    }

    fn ask(&mut self, member: u32, priority: u8, time: Option<u64>) -> String {
        self.hear(member, &Message::Request(request(Some(priority), time)))
    }

    fn report(&mut self, report: MediaReport) -> String {
        self.machines.handle_media(self.now, report);
        self.effects()
    }

    fn wait(&mut self, seconds: u32) -> String {
        self.now += seconds * SECOND;
        self.machines.handle_timeout(self.now);
        self.effects()
    }

    fn queue(&self) -> Vec<u32> {
        self.machines.status().queue.iter().map(|request| request.member.0).collect()
    }
}

#[test]
fn granted_tells_the_time_and_the_margin() {
    let mut session = Session::of(2);
    let ask = encode(&Message::Request(Request::default()));
    session.machines.handle_packet(session.now, MemberId(1), packet(&ask)).unwrap();
    let granted = std::iter::from_fn(|| session.machines.poll_effect()).find_map(|it| match it {
        Effect::Send { datagram, .. } => Some(decode(&datagram)),
        _ => None,
    });
    let expected = Granted::new(30, Some(2), Some(5));
    assert_eq!(granted, Some(Message::Granted(expected)));
    assert_eq!(Session::of(1).ask(1, 1, None), "1 Deny 3");
}

#[test]
fn granted_follows_a_grant_in_the_answer_only_if_it_can_tell_the_margin() {
    for (dialect, expected) in [(stand_ins(), 1), (Dialect::default(), 0)] {
        let Session { mut machines, now } = Session::of(0);
        let profile = handset(1, |control| control.dialect = dialect);
        let outcome = machines.join(now, MemberId(1), profile, ImplicitRequest::GrantInAnswer);
        assert_eq!(outcome, ImplicitOutcome::Granted);
        let effects = std::iter::from_fn(|| machines.poll_effect()).filter_map(brief);
        assert_eq!(effects.filter(|it| it == "1 Granted").count(), expected);
    }
}

#[test]
fn a_release_waits_for_its_last_packet_or_for_t1() {
    for end in [MediaReport::Reached(FIRST), MediaReport::Silent(FIRST)] {
        let mut session = Session::with_talker(2);
        assert_eq!(session.hear(1, &release(Some(9), Some(60))), "watch 9");
        assert_eq!(session.hear(1, &release(Some(9), Some(60))), "");
        assert_eq!(session.report(end), "close, Released Some(60), 1 Idle, 2 Idle");
    }
    let at_once = Session::with_talker(2).hear(1, &release(None, None));
    assert_eq!(at_once, "close, Released None, 1 Idle, 2 Idle");
}

#[test]
fn a_talker_that_has_released_is_not_revoked_nor_granted_its_old_burst() {
    let pending = || {
        let mut session = Session::with_talker(2);
        session.hear(1, &release(Some(9), None));
        session
    };
    assert_eq!(pending().wait(30), "close, Released None, 1 Idle, 2 Idle");
    assert_eq!(pending().ask(2, 3, None), "close, Released None, open 0, 2 Granted, 1 Taken by 2");
    assert!(pending().ask(1, 1, None).ends_with("2 Idle, open 0, 1 Granted, 2 Taken by 1"));
}

#[test]
fn the_queue_is_by_priority_then_timestamp_then_arrival() {
    let mut session = Session::with_talker(7);
    session.join(7, handset(7, |control| control.timestamps = false));
    // The second of these is just before the NTP era ends, and so the earlier.
    for (member, priority, time) in
        [(2, 1, 50), (3, 1, u64::MAX), (4, 2, 99), (5, 1, 50), (7, 1, 1)]
    {
        session.ask(member, priority, Some(time));
    }
    assert_eq!(session.ask(6, 1, Some(20)), "6 at 3");
    assert_eq!(session.queue(), [4, 3, 6, 2, 5, 7]);
    assert_eq!(session.hear(2, &Message::QueueStatusRequest), "2 at 4");
    assert_eq!(session.hear(2, &release(None, None)), "2 Taken by 1");
    assert_eq!(session.hear(2, &Message::QueueStatusRequest), "2 at 0");
}

#[test]
fn only_a_queuing_client_pre_empts() {
    let mut session = Session::with_talker(3);
    session.join(3, handset(3, |control| control.queueing = false));
    assert_eq!(session.ask(3, 3, None), "3 Deny 1");
    assert_eq!(session.ask(2, 3, None), "1 Revoke 4 for 0, 2 at 1");
    assert_eq!([session.hear(1, &release(Some(4), None)), session.wait(1)], ["watch 4", ""]);
    assert!(
        session.report(MediaReport::Reached(FIRST)).contains("Preempted None, open 0, 2 Granted")
    );
}

#[test]
fn only_a_talker_that_had_to_be_cut_off_must_wait() {
    let mut session = Session::with_talker(2);
    assert_eq!(session.wait(30), "1 Revoke 2 for 5");
    assert!(session.wait(3).ends_with("close, TooLong None, 2 Idle"));
    assert_eq!(session.ask(1, 1, None), "1 Deny 4");
    assert_eq!(session.hear(1, &release(None, None)), "1 Idle");
    assert_eq!(session.wait(5), "1 Idle");
    assert!(session.ask(1, 1, None).contains("1 Granted"));

    let mut session = Session::with_talker(2);
    session.wait(30);
    session.hear(1, &release(Some(9), None));
    assert_eq!(session.wait(3), "close, TooLong None, 1 Idle, 2 Idle");
    assert!(session.ask(1, 1, None).contains("1 Granted"));
}

#[test]
fn a_limited_segment_is_held_until_somebody_answers() {
    let mut session = Session::of(0);
    let profile = handset(1, |control| control.preload = 500);
    let implicit = ImplicitRequest::AnswerByMessage;
    let outcome = session.machines.join(session.now, MemberId(1), profile, implicit);
    assert_eq!((outcome, &*session.effects()), (ImplicitOutcome::Preload(100), "open 100"));
    assert_eq!([session.report(MediaReport::Active(FIRST)), session.ask(1, 1, None)], ["", ""]);
    session.wait(3);
    assert_eq!(session.join(2, handset(2, |_| {})), "2 Taken by 1, play out, 1 Granted");
    assert_eq!([session.wait(29), session.wait(1)], ["", "1 Revoke 2 for 5"]);
}

#[test]
fn a_request_during_a_limited_segment_sets_its_priority() {
    let mut session = Session::of(0);
    let profile = handset(1, |control| control.preload = 5);
    session.machines.join(session.now, MemberId(1), profile, ImplicitRequest::AnswerByMessage);
    session.ask(1, priority::HIGH, None);
    session.join(2, handset(2, |_| {}));
    session.ask(1, priority::PREEMPTIVE, None);
    assert_eq!(session.machines.status().transmitters[0].priority, priority::HIGH);
}

#[test]
fn an_initiators_invite_is_a_request_and_stray_media_is_revoked() {
    let mut initiator = handset(2, |_| {});
    initiator.initiator = true;
    assert_eq!(Session::of(1).join(2, initiator), "open 0, 2 Granted, 1 Taken by 2");
    assert_eq!(Session::of(2).report(MediaReport::Stray(MemberId(1))), "1 Revoke 3 for 0");
}

#[test]
fn content_restarts_t1_and_a_message_under_way_may_finish() {
    let sender = || {
        let (mut session, mut profile) = (Session::of(2), handset(1, |_| {}));
        profile.sends_messages = true;
        session.join(1, profile);
        session.ask(1, 1, None);
        session.report(MediaReport::Content(FIRST));
        session
    };
    let mut session = sender();
    assert_eq!([session.wait(3), session.report(MediaReport::Silent(FIRST))], ["", ""]);
    assert_eq!([session.report(MediaReport::Content(FIRST)), session.wait(3)], ["", ""]);
    assert_eq!(session.wait(1), "close, Silence None, 1 Idle, 2 Idle");

    let mut session = sender();
    assert_eq!(session.hear(1, &release(None, Some(7))), "watch messages");
    assert!(
        session.report(MediaReport::MessagesDone(FIRST)).starts_with("close, Released Some(7)")
    );
}

/// 6.2.4A.
#[test]
fn a_member_that_removes_or_adds_its_floor_neither_leaves_nor_invites() {
    let mut session = Session::with_talker(2);
    let mut with_floor = handset(2, |_| {});
    with_floor.initiator = true;
    let mut without = with_floor.clone();
    without.control = None;
    assert_eq!([session.join(2, without), session.join(2, with_floor)], ["", "2 Taken by 1"]);
    assert_eq!(session.machines.receptions(MemberId(2)), [MemberId(1)]);
}

#[test]
fn a_talker_that_goes_on_hold_gets_no_route_to_the_next_burst() {
    let mut session = Session::with_talker(3);
    session.ask(2, 1, None);
    let mut on_hold = handset(1, |_| {});
    (on_hold.sends, on_hold.receives) = (false, false);
    session.machines.join(session.now, MemberId(1), on_hold, ImplicitRequest::None);
    let effects = std::iter::from_fn(|| session.machines.poll_effect());
    let added = effects.filter(|it| matches!(it, Effect::Route(Route::AddReceiver(..))));
    assert!(added.eq([Effect::Route(Route::AddReceiver(StreamId(2), MemberId(3)))]));
}
