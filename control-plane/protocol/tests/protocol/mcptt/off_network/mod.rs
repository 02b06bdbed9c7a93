//! The off-network participant (TS 24.380 7.2.3), one transition at a time on a virtual clock.
//!
//! The participant under test is `u5`. Each user `uN` has the SSRC N.

mod arbitrating;
mod asking;
mod conflict;
mod listening;
mod urgent;

use std::time::{Duration, Instant};

use mcdist_protocol::mcptt::off_network::{
    Action, Notice, Output, Participant, Refusal, Settings, State,
};
use mcdist_protocol::mcptt::{Feature, Fields, Kind, Message, QueuedUser};
use mcdist_protocol::wire::{AppPackets, Indicator, QueueInfo};
use mcdist_protocol::{CallType, Dialect, Ssrc};

const ME: u32 = 5;
const PRESS: Action = Action::Request { priority: 0 };
const REQUEST: &str = "Request u5";

struct Scene {
    machine: Participant,
    now: Instant,
    /// The last message that it sent.
    sent: Fields,
}

impl Scene {
    fn new(tune: impl FnOnce(&mut Settings)) -> Self {
        let mut settings = Settings::new(&user(ME), Ssrc(ME));
        tune(&mut settings);
        Self { machine: Participant::new(settings), now: Instant::now(), sent: Fields::default() }
    }

    /// Brought to `state` by the shortest way. Whoever else has the floor is `u1`.
    fn at(state: State) -> Self {
        Self::tuned(state, |_| {})
    }

    fn tuned(state: State, tune: impl FnOnce(&mut Settings)) -> Self {
        let mut scene = Self::new(tune);
        match state {
            State::Silence => scene.act(Action::Join),
            State::NoPermission => scene.plays(1),
            State::PendingRequest => scene.plays(1).act(PRESS),
            State::Queued => scene.act(PRESS).hear(1, position(1, ME, 1, 0)),
            State::Permitted => scene.act(Action::Originate { priority: 0 }),
            _ => &mut scene,
        };
        scene.skip().is(state);
        scene
    }

    /// Talking, with these users waiting.
    fn with_queue(users: &[u32]) -> Self {
        let mut scene = Self::at(State::Permitted);
        for &user in users {
            scene.hear(user, request(user, 0)).skip();
        }
        scene
    }

    #[track_caller]
    fn act(&mut self, action: Action) -> &mut Self {
        self.machine.handle_action(self.now, action).unwrap();
        self
    }

    #[track_caller]
    fn refuses(&mut self, action: Action, refusal: Refusal) -> &mut Self {
        assert_eq!(self.machine.handle_action(self.now, action), Err(refusal));
        self.expect([])
    }

    fn deliver(&mut self, sender: u32, message: &Message) -> bool {
        let datagram = message.encode(Ssrc(sender), Dialect::default());
        let packet = AppPackets::parse(&datagram).unwrap().next().unwrap();
        self.machine.handle_packet(self.now, packet).is_ok()
    }

    #[track_caller]
    fn hear(&mut self, sender: u32, message: Message) -> &mut Self {
        assert!(self.deliver(sender, &message), "{:?} was discarded", message.kind);
        self
    }

    #[track_caller]
    fn ignores(&mut self, sender: u32, message: Message) -> &mut Self {
        let state = self.machine.state();
        assert!(!self.deliver(sender, &message), "{:?} was taken", message.kind);
        self.expect([]).is(state)
    }

    #[track_caller]
    fn plays(&mut self, source: u32) -> &mut Self {
        assert!(self.machine.handle_media(self.now, Ssrc(source)));
        self
    }

    #[track_caller]
    fn mutes(&mut self, source: u32, packets: usize) -> &mut Self {
        assert!((0..packets).all(|_| !self.machine.handle_media(self.now, Ssrc(source))));
        self
    }

    /// The same as [`after`](Self::after), for a talker that sends a packet every second.
    #[track_caller]
    fn talks(&mut self, seconds: u64) -> &mut Self {
        for _ in 0..seconds {
            assert!(self.machine.handle_own_media(self.now));
            self.after(1000);
        }
        self
    }

    /// Lets time pass, in which nothing may be sent or told before the last instant.
    #[track_caller]
    fn after(&mut self, millis: u64) -> &mut Self {
        self.now += Duration::from_millis(millis);
        while let Some(due) = self.machine.poll_timeout().filter(|&due| due < self.now) {
            self.machine.handle_timeout(due);
        }
        self.expect([]);
        self.machine.handle_timeout(self.now);
        self
    }

    fn skip(&mut self) -> &mut Self {
        while self.machine.poll_output().is_some() {}
        self
    }

    #[track_caller]
    fn expect<const N: usize>(&mut self, expected: [&str; N]) -> &mut Self {
        let mut outputs = Vec::new();
        while let Some(output) = self.machine.poll_output() {
            outputs.push(match output {
                Output::Send(datagram) => {
                    let packet = AppPackets::parse(&datagram).unwrap().next().unwrap();
                    assert_eq!(packet.ssrc, Ssrc(ME));
                    let Message { kind, fields, .. } = Message::decode(packet).unwrap();
                    self.sent = fields;
                    describe(kind, &self.sent)
                }
                Output::Notice(Notice::Talker { ssrc, .. }) => format!("! Talker {ssrc}"),
                Output::Notice(Notice::Queued(info)) => format!("! Queued {}", info.position),
                Output::Notice(Notice::Denied(Some(why))) => format!("! Denied {}", why.cause),
                Output::Notice(notice) => format!("! {notice:?}"),
                other => panic!("{other:?}"),
            });
        }
        assert_eq!(outputs, expected);
        self
    }

    #[track_caller]
    fn is(&mut self, state: State) -> &mut Self {
        assert_eq!(self.machine.state(), state);
        self
    }
}

fn describe(kind: Kind, fields: &Fields) -> String {
    let entry = |user, info: QueueInfo| format!("{user}@{}/{}", info.position, info.priority);
    let mut words = vec![format!("{kind:?}")];
    words.extend(fields.user.clone());
    words.extend(fields.ssrc.map(|ssrc| format!("ssrc={ssrc}")));
    words.extend(fields.priority.map(|priority| format!("priority={priority}")));
    words.extend(fields.reject_cause.as_ref().map(|why| format!("cause={}", why.cause)));
    words.extend(fields.queued_user.as_ref().zip(fields.queue_info).map(|it| entry(it.0, it.1)));
    words.extend(fields.queue.iter().flatten().map(|it| entry(&it.user, it.info)));
    words.join(" ")
}

fn user(number: u32) -> String {
    format!("u{number}")
}

fn indicator(call_type: CallType) -> Option<Indicator> {
    Some(Indicator::from(call_type).with(Feature::Queueing, true))
}

fn message(kind: Kind, named: u32) -> Message {
    let mut fields = Fields::default();
    fields.user = Some(user(named));
    fields.indicator = indicator(CallType::Normal);
    Message::new(kind, fields)
}

fn request(from: u32, priority: u8) -> Message {
    let mut request = message(Kind::Request, from);
    request.fields.priority = Some(priority);
    request
}

fn granted(to: u32, queue: &[u32]) -> Message {
    let entry = |(position, &number)| QueuedUser {
        ssrc: Ssrc(number),
        user: user(number),
        info: QueueInfo { position, priority: 0 },
    };
    let mut granted = message(Kind::Granted, to);
    granted.fields.ssrc = Some(Ssrc(to));
    granted.fields.queue = Some((1..).zip(queue).map(entry).collect());
    granted
}

fn deny(to: u32, cause: u16) -> Message {
    let mut deny = message(Kind::Deny, to);
    deny.fields.reject_cause = Some(cause.into());
    deny
}

fn position(from: u32, to: u32, position: u8, priority: u8) -> Message {
    let mut info = message(Kind::QueuePositionInfo, from);
    info.fields.queued_user = Some(user(to));
    info.fields.queue_info = Some(QueueInfo { position, priority });
    info
}
