//! Signalling that never rests, and its record of what it was told.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use serde_json::{Value, json};

use crate::harness::{Member, Node};
use crate::recovery::patient;

const PAUSE: Duration = Duration::from_millis(40);

#[derive(Debug)]
pub(super) struct Failure {
    /// It served an emergency, or only took away.
    pub must_not_fail: bool,
    pub began: Instant,
    pub ended: Instant,
    #[expect(dead_code, reason = "only printed")]
    request: String,
}

#[derive(Default)]
pub(super) struct Record {
    /// What each path must show in some of its fields, or `None` for one that must not exist.
    expected: BTreeMap<String, Option<Value>>,
    pub failures: Vec<Failure>,
    pub acknowledged: usize,
    pub unstored: usize,
    /// Of the requests that must not fail.
    pub slowest: Duration,
}

/// One application server, which takes each request to any node.
pub(super) struct Signalling<'a> {
    nodes: &'a [Node],
    random: fastrand::Rng,
    offer: Value,
    record: Record,
}

impl<'a> Signalling<'a> {
    pub(super) fn new(nodes: &'a [Node], member: &Member, seed: u64) -> Self {
        let offer = json!({ "user": "sip:unit@fire.example", "offer": member.sdp() });
        Self { nodes, random: fastrand::Rng::with_seed(seed), offer, record: Record::default() }
    }

    pub(super) fn run(mut self, name: &str, is_urgent: bool, goes_on: impl Fn() -> bool) -> Record {
        for number in (0..).take_while(|_| goes_on()) {
            self.make_call(&format!("/v1/calls/{name}-{number}"), is_urgent);
        }
        self.record
    }

    /// Gives up at the first failure.
    fn make_call(&mut self, call: &str, is_urgent: bool) -> Option<()> {
        let kind = |kind: &str| patient(json!({ "service": "mcvideo", "type": kind }));
        let [talker, leaver] = ["talker", "leaver"].map(|id| format!("{call}/members/{id}"));
        let (offer, transmission) = (self.offer.clone(), format!("{talker}/transmission"));
        self.put(call, &kind(if is_urgent { "imminent_peril" } else { "normal" }), is_urgent)?;
        self.put(&talker, &offer, is_urgent)?;
        self.put(&leaver, &offer, is_urgent)?;
        self.put(call, &kind("emergency"), true)?;
        self.send("PUT", &transmission, &json!({}), true)?;
        self.delete(&leaver)?;
        self.send("DELETE", &transmission, &Value::Null, true)?;
        if self.random.bool() { self.delete(call) } else { Some(()) }
    }

    fn put(&mut self, path: &str, body: &Value, must_not_fail: bool) -> Option<()> {
        let view = self.send("PUT", path, body, must_not_fail)?;
        self.record.expected.insert(path.to_owned(), Some(essence(&view)));
        Some(())
    }

    fn delete(&mut self, path: &str) -> Option<()> {
        self.send("DELETE", path, &Value::Null, true)?;
        let within = format!("{path}/");
        self.record.expected.retain(|known, _| !known.starts_with(&within));
        self.record.expected.insert(path.to_owned(), None);
        Some(())
    }

    fn send(
        &mut self,
        method: &str,
        path: &str,
        body: &Value,
        must_not_fail: bool,
    ) -> Option<Value> {
        std::thread::sleep(PAUSE);
        let (node, began) = (self.random.choice(self.nodes).unwrap(), Instant::now());
        let reply = node.request(method, path, &body.to_string());
        let (record, ended) = (&mut self.record, Instant::now());
        if must_not_fail {
            record.slowest = record.slowest.max(ended - began);
        }
        if reply.status >= 300 {
            let request = format!("{method} {}{path}: {}", node.url, reply.text);
            record.failures.push(Failure { must_not_fail, began, ended, request });
            // What was refused has not happened.
            record.expected.entry(path.to_owned()).or_default();
            return None;
        }
        record.acknowledged += 1;
        record.unstored += usize::from(reply.is_unstored);
        Some(reply.json)
    }
}

/// What outlasts a move. The id of an SDP session is drawn at random, so it tells members apart.
fn essence(view: &Value) -> Value {
    let sdp = view["answer"].as_str().or(view["offer"].as_str());
    let session = sdp.map(|sdp| sdp.split(' ').nth(1));
    json!({ "type": view["type"], "session": session })
}

impl Record {
    pub(super) fn add(&mut self, other: Self) {
        self.expected.extend(other.expected);
        self.failures.extend(other.failures);
        self.acknowledged += other.acknowledged;
        self.unstored += other.unstored;
        self.slowest = self.slowest.max(other.slowest);
    }

    #[track_caller]
    pub(super) fn check(&self, node: &Node) {
        for (path, expected) in &self.expected {
            let reply = node.request("GET", path, "");
            assert_eq!(
                reply.status,
                if expected.is_some() { 200 } else { 404 },
                "{path}: {reply:?}"
            );
            assert!(expected.as_ref().is_none_or(|it| *it == essence(&reply.json)), "{reply:?}");
        }
    }
}
