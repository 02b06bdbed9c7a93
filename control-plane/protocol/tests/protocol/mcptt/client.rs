//! The client in MCPTT (TS 24.380 6.2.4), and both ends of a pre-established session (9).
//!
//! What it shares with MCVideo is tested there.

use std::time::{Duration, Instant};

use mcdist_protocol::client::*;
use mcdist_protocol::mcptt::{Fields, Kind, Message, QueuePurpose, mcpc};
use mcdist_protocol::pre_established::{self, Invitation, Session, State, Terms};
use mcdist_protocol::wire::{AppPacket, AppPackets, Indicator, QueueInfo};
use mcdist_protocol::{Dialect, Reason, Service, Ssrc, Ssrcs};

const NOTHING: [&str; 0] = [];
const DUAL_FLOOR: Option<Indicator> = Some(Indicator(0x8200));

struct Scene {
    client: Client,
    now: Instant,
    last_sent: Vec<u8>,
}

fn packet(datagram: &[u8]) -> AppPacket<'_> {
    AppPackets::parse(datagram).unwrap().next().unwrap()
}

impl Scene {
    fn new(pre_established: Option<u16>) -> Self {
        let mut settings = ClientSettings::new(Ssrc(9), Ssrcs { audio: Ssrc(1), video: Ssrc(0) });
        (settings.service, settings.pre_established) = (Service::McPtt, pre_established);
        let now = Instant::now();
        Self { client: Client::new(now, settings), now, last_sent: Vec::new() }
    }

    fn talking() -> Self {
        let mut scene = Self::new(None);
        assert_eq!(scene.act(Action::Request { priority: 0 }), ["send Request"]);
        assert_eq!(scene.hear(Kind::Granted, |_| {}), ["Granted"]);
        scene
    }

    fn act(&mut self, action: Action) -> Vec<String> {
        self.client.handle_action(self.now, action).unwrap();
        self.seen()
    }

    fn hear(&mut self, kind: Kind, fill: impl FnOnce(&mut Fields)) -> Vec<String> {
        let mut message = Message::new(kind, Fields::default());
        fill(&mut message.fields);
        self.read(&message.encode(Ssrc(9), Dialect::default()))
    }

    fn read(&mut self, datagram: &[u8]) -> Vec<String> {
        self.client.handle_packet(self.now, packet(datagram)).unwrap();
        self.seen()
    }

    fn taken_by(&mut self, ssrc: u32) -> Vec<String> {
        self.hear(Kind::Taken, |it| it.ssrc = Some(Ssrc(ssrc)))
    }

    fn media(&mut self, ssrc: u32) -> Vec<String> {
        self.client.handle_media(self.now, Ssrc(ssrc));
        self.seen()
    }

    fn wait_ms(&mut self, milliseconds: u64) -> Vec<String> {
        self.now += Duration::from_millis(milliseconds);
        while let Some(due) = self.client.poll_timeout().filter(|&due| due <= self.now) {
            self.client.handle_timeout(due);
        }
        self.seen()
    }

    fn talkers(&self) -> Vec<u32> {
        self.client.streams().map(|(name, _)| name.audio_ssrc.unwrap().0).collect()
    }

    /// The kind of each message and notice.
    fn seen(&mut self) -> Vec<String> {
        let show = |output| match output {
            Output::Notice(notice) => format!("{notice:?}").split(['(', ' ']).take(1).collect(),
            Output::Send(datagram) => {
                self.last_sent = datagram;
                let message = Message::decode(packet(&self.last_sent));
                message.map_or("send Acknowledge".to_owned(), |it| format!("send {:?}", it.kind))
            }
            other => panic!("{other:?}"),
        };
        std::iter::from_fn(|| self.client.poll_output()).map(show).collect()
    }
}

#[test]
fn a_release_is_repeated_until_idle_or_taken() {
    for (kind, then) in [(Kind::Idle, "Idle"), (Kind::Taken, "StreamStarted")] {
        let mut scene = Scene::talking();
        assert_eq!(scene.act(Action::Release), ["send Release"]);
        assert_eq!(scene.wait_ms(1000), ["send Release"]);
        let seen = scene.hear(kind, |_| {});
        assert!(seen.contains(&"Released".into()) && seen.contains(&then.into()), "{seen:?}");
        assert_eq!(scene.wait_ms(3000), NOTHING);
    }
}

#[test]
fn a_revoke_stops_the_media_before_the_release_whatever_its_cause() {
    let mut scene = Scene::talking();
    let seen = scene.hear(Kind::Revoke, |it| it.reject_cause = Some(7.into()));
    assert_eq!(seen, ["Revoked", "send Release"]);
    assert_eq!(scene.client.permission(), None);
}

#[test]
fn a_talker_that_hears_idle_asks_before_it_stops() {
    let mut scene = Scene::talking();
    assert_eq!(scene.hear(Kind::Idle, |_| {}), ["send QueuePositionRequest"]);
    assert_eq!(scene.hear(Kind::Granted, |_| {}), NOTHING);
    assert_eq!(scene.wait_ms(5000), NOTHING);
    scene.hear(Kind::Idle, |_| {});
    let not_queued = Some(QueueInfo { position: QueueInfo::NOT_QUEUED, priority: 0 });
    let seen = scene.hear(Kind::QueuePositionInfo, |it| it.queue_info = not_queued);
    assert_eq!(seen, ["Revoked", "send Release"]);
}

#[test]
fn a_wait_ends_with_a_deny_or_a_cancellation() {
    for (kind, notice) in [(Kind::Deny, "Rejected"), (Kind::QueuedRequests, "RequestCancelled")] {
        let mut scene = Scene::new(None);
        scene.act(Action::Request { priority: 3 });
        scene.taken_by(20);
        assert_eq!(scene.hear(Kind::QueuePositionInfo, |_| {}), ["Queued"]);
        let purpose = Some(QueuePurpose::CancelNotification);
        assert_eq!(scene.hear(kind, |it| it.purpose = purpose), [notice]);
    }
}

#[test]
fn t103_ends_a_reception_and_media_resumes_it() {
    let mut scene = Scene::new(None);
    assert_eq!(scene.taken_by(20), ["StreamStarted", "ReceptionStarted"]);
    scene.wait_ms(3000);
    scene.media(20);
    assert_eq!(scene.wait_ms(3999), NOTHING);
    assert_eq!(scene.wait_ms(1), ["ReceptionEnded"]);
    assert_eq!(scene.media(20), ["ReceptionStarted"]);
}

#[test]
fn media_stands_in_for_a_lost_taken() {
    let mut scene = Scene::new(None);
    (0..10).for_each(|_| assert_eq!(scene.media(20), NOTHING));
    assert_eq!(scene.media(20), ["StreamStarted", "ReceptionStarted"]);
}

#[test]
fn an_overtaken_idle_is_ignored_but_a_fresh_start_is_not() {
    let mut scene = Scene::new(None);
    scene.hear(Kind::Taken, |it| it.sequence = Some(0));
    assert_eq!(scene.hear(Kind::Idle, |it| it.sequence = Some(u16::MAX)), NOTHING);
    scene.wait_ms(2000);
    assert_eq!(scene.hear(Kind::Idle, |it| it.sequence = Some(u16::MAX)), ["StreamEnded", "Idle"]);
}

#[test]
fn an_override_comes_and_goes_beside_our_own_burst() {
    let mut scene = Scene::talking();
    let seen = scene.hear(Kind::Taken, |it| (it.ssrc, it.indicator) = (Some(Ssrc(30)), DUAL_FLOOR));
    assert_eq!(seen, ["StreamStarted", "ReceptionStarted"]);
    assert_eq!(scene.hear(Kind::Idle, |it| it.indicator = DUAL_FLOOR), ["StreamEnded"]);
    assert!(scene.client.permission().is_some());
}

#[test]
fn the_list_of_talkers_follows_the_server() {
    let mut scene = Scene::talking();
    scene.hear(Kind::Taken, |it| it.granted_ssrcs = Some([1, 20, 30].map(Ssrc).into()));
    assert_eq!(scene.talkers(), [20, 30]);
    scene.hear(Kind::ReleaseMultiTalker, |it| it.ssrc = Some(Ssrc(20)));
    assert_eq!(scene.talkers(), [30]);
}

#[test]
fn t134_ends_the_wait_for_a_cancellation_and_a_long_list_is_refused() {
    let mut scene = Scene::new(None);
    let too_many = Action::CancelQueued(vec!["sip:engine-7@fire.example".to_owned(); 10]);
    assert_eq!(scene.client.handle_action(scene.now, too_many), Err(Refusal::TooLong));
    assert_eq!(scene.act(Action::CancelQueued(Vec::new())), ["send QueuedRequests"]);
    assert_eq!(scene.wait_ms(2000), ["NoAnswer"]);
}

fn session() -> Session {
    let retry = Retry::new(Duration::from_secs(2), 3);
    let dialect = Dialect::default();
    let terms = Terms::new(Ssrc(9), dialect, [1, 2], retry);
    Session::new(Service::McPtt, terms).unwrap()
}

fn call(uri: &str) -> Invitation {
    let mut call = Invitation::default();
    call.uri = Some(uri.to_owned());
    call
}

/// Hands the client the session's next message, and the session its answer.
fn exchange(session: &mut Session, scene: &mut Scene) -> Vec<String> {
    let Some(pre_established::Output::Send(datagram)) = session.poll_output() else { panic!() };
    let seen = scene.read(&datagram);
    session.handle_packet(scene.now, packet(&scene.last_sent)).unwrap();
    seen
}

#[test]
fn the_next_connect_waits_until_the_disconnect_is_acknowledged() {
    let (mut session, mut scene) = (session(), Scene::new(Some(mcpc::reason_code::ACCEPTED)));
    session.connect(scene.now, call("sip:first"));
    assert_eq!(exchange(&mut session, &mut scene), ["send Acknowledge", "Connected"]);
    assert_eq!(session.poll_output(), Some(pre_established::Output::Accepted));
    scene.taken_by(20);

    session.connect(scene.now, call("sip:second"));
    assert_eq!(session.state(), State::Disconnecting);
    let seen = exchange(&mut session, &mut scene);
    assert_eq!(seen, ["StreamEnded", "Disconnected", "send Acknowledge"]);
    assert_eq!(scene.client.handle_action(scene.now, Action::Release), Err(Refusal::NoCall));
    assert_eq!(exchange(&mut session, &mut scene), ["send Acknowledge", "Connected"]);
    assert_eq!((session.state(), session.poll_timeout()), (State::InUse, None));
}

#[test]
fn a_repeated_connect_is_only_acknowledged_and_a_callers_request_runs_from_the_first() {
    let (mut session, mut scene) = (session(), Scene::new(Some(mcpc::reason_code::ACCEPTED)));
    scene.client.request_implicitly(0);
    session.connect(scene.now, call("sip:first"));
    let Some(pre_established::Output::Send(connect)) = session.poll_output() else { panic!() };
    scene.read(&connect);
    assert_eq!(scene.wait_ms(2000), ["send Request"; 2]);
    session.handle_timeout(scene.now);
    assert_eq!(exchange(&mut session, &mut scene), ["send Acknowledge"]);
}

#[test]
fn a_busy_client_refuses() {
    let (mut session, mut scene) = (session(), Scene::new(Some(mcpc::reason_code::BUSY)));
    session.connect(scene.now, call("sip:first"));
    assert_eq!(exchange(&mut session, &mut scene), ["send Acknowledge"]);
    assert_eq!(session.poll_output(), Some(pre_established::Output::Failed(Reason::Busy)));
    let request = Action::Request { priority: 0 };
    assert_eq!(scene.client.handle_action(scene.now, request), Err(Refusal::NoCall));
}

#[test]
fn an_upgrade_that_is_denied_during_a_release_is_asked_again_after_it() {
    let mut scene = Scene::talking();
    scene.hear(Kind::Revoke, |_| {});
    scene.client.request_implicitly(0);
    assert_eq!(scene.hear(Kind::Deny, |_| {}), ["send Release"]);
    assert!(scene.taken_by(2).contains(&"send Request".to_owned()));
}
