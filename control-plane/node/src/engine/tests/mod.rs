//! The engine on a virtual clock, with a fake in the place of shards, sockets and store.

mod adoption;
mod effects;
mod fake;
mod handover;
mod latching;
mod random_faults;
mod restore;
mod store_faults;

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::{Duration, Instant};

use dist_core::Report;
use mcdist_protocol::{EventKind, Permission};
use serde_json::{Value, json};

use self::fake::{Act, CONTROL_PORT, Fake};
use super::metrics::Metrics;
use super::{Engine, Limits, Occasion, Origin, PortRange, Submission, Ticket};
use crate::model::{
    CallAction, Error, ErrorKind, Id, Load, MemberAction, MemberView, News, NodeAction, NodeState,
    Records, Reply, Request, Run, StoreTraits, Subject, Write,
};

/// Message types of MCPTT floor control (TS 24.380 8.2.2.1).
const FLOOR_REQUEST: u8 = 0;
const FLOOR_GRANTED: u8 = 1;
const FLOOR_RELEASE: u8 = 4;
const FLOOR_IDLE: u8 = 5;

const HERE: [u8; 4] = [192, 0, 2, 1];
const ELSEWHERE: [u8; 4] = [192, 0, 2, 2];

const ALICE: Handset = Handset { id: "alice", port: 6000 };
const BOB: Handset = Handset { id: "bob", port: 7000 };
const CAROL: Handset = Handset { id: "carol", port: 8000 };

/// A member of the call `fire`.
#[derive(Clone, Copy)]
struct Handset {
    id: &'static str,
    port: u16,
}

impl Handset {
    /// One of a crowd, whose ids sort by their numbers.
    fn numbered(number: u16) -> Self {
        Self { id: format!("unit-{number:03}").leak(), port: 10_000 + 4 * number }
    }

    fn audio(self) -> SocketAddr {
        ([198, 51, 100, 1], self.port).into()
    }

    fn control(self) -> SocketAddr {
        ([198, 51, 100, 1], self.port + 2).into()
    }

    fn request(self, action: MemberAction) -> Request {
        Request::Member { call: id("fire"), member: id(self.id), action }
    }

    fn put(self, body: Value) -> Request {
        self.put_with(body, |sdp| sdp)
    }

    /// As a plain RTP endpoint.
    fn put_plain(self) -> Request {
        self.put_with(json!({}), |sdp| sdp.split("m=application").next().unwrap().to_owned())
    }

    fn put_with(self, mut body: Value, change_sdp: impl Fn(String) -> String) -> Request {
        let (audio, control) = (self.audio(), self.control());
        body["user"] = format!("sip:{}@fire.example", self.id).into();
        body["offer"] = change_sdp(format!(
            "v=0\r\no=- 1 1 IN IP4 {0}\r\ns=-\r\nc=IN IP4 {0}\r\nt=0 0\r\n\
             m=audio {1} RTP/AVP 96\r\na=rtpmap:96 AMR-WB/16000\r\n\
             m=application {2} udp MCPTT\r\na=fmtp:MCPTT mc_queueing\r\n",
            audio.ip(),
            audio.port(),
            control.port()
        ))
        .into();
        self.request(MemberAction::Put(serde_json::from_value(body).unwrap()))
    }
}

fn id(text: &str) -> Id {
    text.to_owned().try_into().unwrap()
}

fn fire() -> Subject {
    Subject::Call(id("fire"))
}

fn put_call() -> Request {
    let settings = json!({ "service": "mcptt", "timers": { "max_duration": "30s" } });
    Request::Call(id("fire"), CallAction::Put(serde_json::from_value(settings).unwrap()))
}

fn put_emergency() -> Request {
    let settings = json!({ "service": "mcptt", "type": "emergency" });
    Request::Call(id("fire"), CallAction::Put(serde_json::from_value(settings).unwrap()))
}

fn key() -> Value {
    json!({ "srtcp": { "key": "0a".repeat(16), "salt": "0b".repeat(12) } })
}

/// An engine with a store, and the world around it.
struct Node {
    engine: Engine,
    io: Fake,
    now: Instant,
    metrics: Arc<Metrics>,
    store: BTreeMap<Subject, Records>,
    /// The texts that it has given the store for other nodes.
    handed_over: Vec<Arc<str>>,
    tickets: u64,
}

impl Node {
    fn at(address: [u8; 4]) -> Self {
        Self::with(address, 1000, None)
    }

    fn with(address: [u8; 4], members: u32, run: Option<Run>) -> Self {
        let most = NonZeroU32::new(1000).unwrap();
        let limits = Limits {
            max_calls: most,
            max_members: NonZeroU32::new(members).unwrap(),
            max_call_members: most,
            max_message_rate: most,
            member_ports: PortRange(Vec::new()),
        };
        let metrics = Arc::new(Metrics::new(&prometheus::Registry::new()).unwrap());
        let mut engine = Engine::new(1, limits, Load(0.8), Arc::clone(&metrics));
        engine.use_store(StoreTraits { run, ..StoreTraits::default() });
        // An `Instant` can only be had from the clock, which is not read again.
        let (io, now) = (Fake::new(IpAddr::from(address)), Instant::now());
        Self {
            engine,
            io,
            now,
            metrics,
            store: BTreeMap::new(),
            handed_over: Vec::new(),
            tickets: 0,
        }
    }

    /// Alice and Bob are in the call with these options, and that is stored.
    fn with_call(options: &Value) -> Self {
        let mut node = Self::at(HERE);
        for request in [put_call(), ALICE.put(options.clone()), BOB.put(options.clone())] {
            node.ask(request).unwrap();
        }
        node.io.acts.clear();
        node
    }

    /// Alice has the floor too.
    fn with_talker() -> Self {
        let mut node = Self::with_call(&json!({}));
        node.send(ALICE, FLOOR_REQUEST);
        node.settle();
        node.io.acts.clear();
        node
    }

    /// Another run on what this one has stored.
    fn restart(&self, address: [u8; 4], occasion: Occasion) -> anyhow::Result<Self> {
        self.restart_as(Self::at(address), occasion)
    }

    fn restart_as(&self, mut node: Self, occasion: Occasion) -> anyhow::Result<Self> {
        node.store = self.store.clone();
        for (subject, records) in self.store.clone() {
            node.engine.restore(node.now, &mut node.io, subject, records, occasion)?;
        }
        Ok(node)
    }

    fn submit(&mut self, request: Request) -> Ticket {
        self.tickets += 1;
        let ticket = Ticket(self.tickets);
        let submission = Submission { ticket, request, must_be_here: false };
        self.engine.handle_request(self.now, &mut self.io, submission);
        self.engine.tend_store(self.now, &mut self.io);
        ticket
    }

    fn has_replied(&self, ticket: Ticket) -> bool {
        self.io.replies.contains_key(&ticket.0)
    }

    #[track_caller]
    fn refusal(&self, ticket: Ticket) -> ErrorKind {
        self.io.replies[&ticket.0].as_ref().err().expect("it was taken").kind
    }

    /// With a shard and a store that answer at once.
    fn ask(&mut self, request: Request) -> Result<Reply, Error> {
        let ticket = self.submit(request);
        self.report_closes();
        while !self.has_replied(ticket) {
            self.commit();
        }
        self.io.replies.remove(&ticket.0).unwrap()
    }

    fn is_unstored(&self, ticket: Ticket) -> bool {
        matches!(self.io.replies.get(&ticket.0), Some(Ok(Reply::Unstored(_))))
    }

    /// With a store that is known to fail.
    #[track_caller]
    fn ask_unstored(&mut self, request: Request) {
        let ticket = self.submit(request);
        self.report_closes();
        assert!(self.is_unstored(ticket));
    }

    fn is_ready(&mut self) -> bool {
        let status = self.ask(Request::Node(NodeAction::GetStatus));
        matches!(status, Ok(Reply::Status(status)) if status.store_fault.is_none())
    }

    /// The members of the call that the store has.
    fn stored_members(&self) -> Vec<&str> {
        let names = self.store.get(&fire()).into_iter().flat_map(Records::keys);
        names.filter_map(|name| name.strip_prefix("members/")).collect()
    }

    fn view(&mut self, handset: Handset) -> Option<Box<MemberView>> {
        match self.ask(handset.request(MemberAction::Get)) {
            Ok(Reply::Member { view, .. }) => Some(view),
            _ => None,
        }
    }

    fn has_floor(&mut self, handset: Handset) -> bool {
        self.view(handset).unwrap().transmission == Permission::Granted
    }

    fn send(&mut self, handset: Handset, kind: u8) {
        self.send_from(handset.control(), handset, kind);
    }

    /// A message with no fields, under the SSRC that the node gave the handset.
    fn send_from(&mut self, source: SocketAddr, handset: Handset, kind: u8) {
        let (_, member) =
            self.engine.calls.get(&id("fire")).unwrap().member(&id(handset.id)).unwrap();
        let ssrc = member.local().header_ssrc.0.to_be_bytes();
        let mut datagram = [[0x80 | kind, 204, 0, 2], ssrc, *b"MCPT"].concat();
        let origin = Origin { source, owner: None };
        self.engine.handle_datagram(self.now, &mut self.io, origin, &mut datagram);
    }

    /// Where the first message of this type to `address` is among the engine's acts.
    fn sent(&self, address: SocketAddr, kind: u8) -> Option<usize> {
        self.io.acts.iter().position(
            |act| matches!(act, Act::Sent(to, datagram) if *to == address && datagram[0] & 0xf == kind),
        )
    }

    fn has_published(&self, kind: EventKind) -> bool {
        self.io.acts.contains(&Act::Published(kind))
    }

    fn report(&mut self, report: Report) {
        self.engine.handle_report(self.now, &mut self.io, report);
    }

    fn report_closes(&mut self) {
        while let Some(stream) = self.io.closing.pop() {
            self.report(Report::Closed { stream });
        }
    }

    fn hear(&mut self, news: News) {
        self.engine.handle_news(self.now, &mut self.io, news);
        self.engine.tend_store(self.now, &mut self.io);
    }

    fn commit(&mut self) {
        self.write_batch();
        self.hear(News::Written { lost: Vec::new() });
    }

    /// The worst way to fail: the batch got through all the same.
    fn fail(&mut self) {
        self.write_batch();
        self.hear(News::Failed("the disk is full".to_owned()));
    }

    /// Nothing of the batch got through.
    fn refuse(&mut self) {
        self.io.batch.take().expect("no batch is under way");
        self.hear(News::Failed("the disk is full".to_owned()));
    }

    fn write_batch(&mut self) {
        for (subject, write) in self.io.batch.take().expect("no batch is under way").iter() {
            assert!(write.edits().count() <= 64, "etcd would refuse this");
            match write {
                Write::Erase => _ = self.store.remove(subject),
                Write::HandOver(text) => self.handed_over.push(Arc::clone(text)),
                Write::Create(_) => assert!(!self.store.contains_key(subject)),
                Write::Update(_) => assert!(self.store.contains_key(subject)),
                Write::Disown => {}
            }
            for (name, text) in write.edits() {
                let records = self.store.entry(subject.clone()).or_default();
                match text {
                    Some(text) => records.insert(name.clone(), Arc::clone(text)),
                    None => records.remove(name),
                };
            }
        }
    }

    /// Runs each timer and starts each write at its deadline.
    fn advance(&mut self, time: Duration) {
        let end = self.now + time;
        while let Some(deadline) = self.engine.next_deadline(self.now).filter(|it| *it <= end) {
            self.now = self.now.max(deadline);
            self.engine.run_next_timer(self.now, &mut self.io);
            self.engine.tend_store(self.now, &mut self.io);
        }
        self.now = end;
    }

    /// Long enough for all to be stored, and for a failed store to be tried again.
    fn settle(&mut self) {
        for _ in 0..2 {
            self.advance(Duration::from_millis(300));
            self.report_closes();
            while self.io.batch.is_some() {
                self.commit();
            }
        }
    }
}
