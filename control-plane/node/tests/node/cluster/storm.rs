//! Three nodes under load, while one after another of three etcd servers fails.
//!
//! `MCDIST_FAULT_ROUNDS` and `MCDIST_FAULT_SEED` choose how many faults, and which.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use mcdist_testkit::{Namespace, need_namespaces};
use serde_json::json;

use super::quorum::{Fault, Quorum, Reign};
use super::workload::{Record, Signalling};
use super::{
    LONG_LEASE, assert_no_call_has_moved, await_roster, calls_on, is_ready, put_on, serve,
};
use crate::harness::{Member, Node, eventually, rtp};
use crate::recovery::patient;

/// The default.
const LEASE: &str = "3s";
/// A fault lasts longer than a lease, and than a request's patience.
const LENGTH: Duration = Duration::from_secs(4);

#[derive(Clone, Copy, Debug)]
struct Blow {
    fault: Fault,
    hits_leader: bool,
}

/// A call on one node, whose every packet must arrive.
struct Stream {
    camera: Member,
    viewer: Member,
    ssrc: u32,
}

impl Stream {
    fn begin(node: &Node, call: &str) -> Self {
        let settings = patient(json!({ "service": "mcvideo" }));
        assert_eq!(put_on(node, call, &settings), 201);
        let [camera, viewer] = ["camera", "viewer"].map(|id| Member::plain().join(node, call, id));
        let view = node.ok("PUT", &format!("{}/transmission", camera.path), &json!({}));
        Self { camera, viewer, ssrc: view["ssrcs"]["video"].as_u64().unwrap() as u32 }
    }

    fn run(&self, goes_on: impl Fn() -> bool) {
        for sequence in (0..=u16::MAX).cycle().take_while(|_| goes_on()) {
            self.camera.send_video(&rtp(self.ssrc, sequence));
            assert_eq!(self.viewer.next_video(), rtp(self.ssrc, sequence));
            thread::sleep(Duration::from_millis(20));
        }
    }
}

/// The times from just before each election until the nodes had got over it.
struct Elections {
    times: Vec<(Instant, Instant)>,
    reign: Reign,
    seen_at: Instant,
}

impl Elections {
    fn look(&mut self, quorum: &Quorum, without: Option<usize>, nodes: &[Node]) {
        let (now, reign) = (Instant::now(), quorum.await_leader(without));
        if reign == self.reign {
            self.seen_at = now;
            return;
        }
        // A node is not past it until a change that came later has been stored.
        for (number, node) in nodes.iter().enumerate() {
            let call = format!("after-{}-{number}", reign.term);
            eventually("it stores again", || {
                is_ready(node)
                    && matches!(put_on(node, &call, &json!({ "service": "poc" })), 200 | 201)
            });
        }
        self.times.push((self.seen_at, Instant::now()));
        (self.reign, self.seen_at) = (reign, now);
    }
}

/// Stops the load however the test ends.
struct Stop<'a>(&'a AtomicBool);

impl Drop for Stop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

fn deal(quorum: &mut Quorum, nodes: &[Node], blows: &[Blow], seed: u64) -> Elections {
    let mut random = fastrand::Rng::with_seed(seed);
    let reign = quorum.await_leader(None);
    let mut elections = Elections { times: Vec::new(), reign, seen_at: Instant::now() };
    for &Blow { fault, hits_leader } in blows {
        elections.look(quorum, None, nodes);
        let server =
            (elections.reign.leader + if hits_leader { 0 } else { random.usize(1..3) }) % 3;
        println!("{fault:?}: server {server}, under {:?}", elections.reign);
        quorum.strike(server, fault);
        let struck_at = Instant::now();
        elections.look(quorum, Some(server), nodes);
        // Loads keep changing, so a watch that is stuck on the stricken server would show.
        for node in nodes {
            let roster = node.get("/v1/cluster");
            eventually("it still follows etcd", || {
                thread::sleep(Duration::from_millis(50));
                node.get("/v1/cluster") != roster
            });
        }
        thread::sleep(LENGTH.saturating_sub(struck_at.elapsed()));
        elections.look(quorum, Some(server), nodes);
        quorum.heal(server, fault);
        elections.look(quorum, None, nodes);
    }
    // What a server does as it returns may take a moment to show.
    thread::sleep(Duration::from_secs(1));
    elections.look(quorum, None, nodes);
    elections
}

fn weather(blows: &[Blow], seed: u64) {
    if !need_namespaces() {
        return;
    }
    let hub = Namespace::create();
    hub.enter(|| {
        let Some(mut quorum) = Quorum::start(&hub) else { return };
        // Each server is some node's first choice. A busy host would shed packets that have waited.
        let nodes = [0, 1, 2].map(|first| {
            Node::start_command(serve(&quorum.urls(first), LEASE).args(["--shed-after", "30s"]))
        });
        await_roster(&nodes.each_ref());
        let streams = [0, 1, 2].map(|it| Stream::begin(&nodes[it], &format!("stream-{it}")));
        let (member, is_over, mut record) =
            (Member::plain(), AtomicBool::new(false), Record::default());
        let goes_on = || !is_over.load(Relaxed);
        let elections = thread::scope(|scope| {
            let stop = Stop(&is_over);
            streams.iter().for_each(|stream| _ = scope.spawn(|| stream.run(goes_on)));
            let servers = [0, 1, 2, 3].map(|number| {
                let signalling = Signalling::new(&nodes, &member, seed.wrapping_add(number));
                scope.spawn(move || signalling.run(&number.to_string(), number % 2 == 0, goes_on))
            });
            let elections = deal(&mut quorum, &nodes, blows, seed);
            drop(stop);
            servers.into_iter().for_each(|server| record.add(server.join().unwrap()));
            elections
        });
        judge(&record, &elections, &nodes);

        // All of it is in etcd too, for a node that has seen none of it.
        for node in &nodes {
            eventually("it has stored everything", || is_ready(node));
        }
        let calls: u64 = nodes.iter().map(calls_on).sum();
        drop(nodes);
        let heir = Node::start_command(&mut serve(&quorum.urls(0), LONG_LEASE));
        eventually("every call is adopted", || calls_on(&heir) == calls);
        record.check(&heir);
    });
}

fn judge(record: &Record, elections: &Elections, nodes: &[Node]) {
    let Record { acknowledged, unstored, failures, slowest, .. } = record;
    println!(
        "{acknowledged} requests acknowledged, {unstored} of them with 202; {} refused in {} \
         elections; the slowest that must not fail took {slowest:.2?}",
        failures.len(),
        elections.times.len()
    );
    for failure in failures {
        let overlaps = |&(from, to)| failure.began < to && from < failure.ended;
        assert!(!failure.must_not_fail && elections.times.iter().any(overlaps), "{failure:?}");
    }
    assert!(*acknowledged > 20);
    assert_no_call_has_moved(nodes);
    record.check(&nodes[0]);
}

#[test]
fn no_request_fails_and_no_call_moves_when_one_server_of_three_hangs() {
    weather(&[Blow { fault: Fault::Freeze, hits_leader: false }], 0);
}

#[test]
fn no_call_moves_when_the_leader_stalls_for_longer_than_a_lease() {
    weather(&[Blow { fault: Fault::Freeze, hits_leader: true }], 0);
}

#[test]
fn nodes_weather_seeded_faults_of_etcd() {
    let variable = |name, default| std::env::var(name).map_or(default, |it| it.parse().unwrap());
    let (seed, rounds) = (variable("MCDIST_FAULT_SEED", 1), variable("MCDIST_FAULT_ROUNDS", 2));
    println!("MCDIST_FAULT_SEED={seed} MCDIST_FAULT_ROUNDS={rounds}");
    let faults = [Fault::Kill, Fault::Freeze, Fault::CutFromPeers, Fault::CutFromAll];
    let mut deck =
        faults.map(|fault| [true, false].map(|hits_leader| Blow { fault, hits_leader })).concat();
    // Every eight rounds have each blow once.
    let mut random = fastrand::Rng::with_seed(seed);
    let shuffled = std::iter::repeat_with(|| {
        random.shuffle(&mut deck);
        deck.clone()
    });
    weather(&shuffled.flatten().take(rounds as usize).collect::<Vec<Blow>>(), seed);
}
