//! Not a test of speed: it prints the media gaps for docs/recovery.md and docs/cluster.md.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{LazyLock, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;
use serde_json::json;
use socket2::SockRef;

use super::floating::{HUB, Pair};
use super::{Etcd, Events, LONG_LEASE, await_roster};
use crate::harness::{Member, Node, PATIENCE, eventually, rtp};
use crate::recovery::{Site, patient};

/// `MCDIST_GAP_CALLS` makes them fewer, for a debug build.
static CALLS: LazyLock<usize> =
    LazyLock::new(|| std::env::var("MCDIST_GAP_CALLS").map_or(1000, |it| it.parse().unwrap()));
/// Between a call's packets, and so the least gap.
const FRAME: Duration = Duration::from_millis(40);
const DEFAULT_LEASE: &str = "3s";
const HEADING: &str = "\n| Event | Median call | Worst call |\n|---|---|---|";

/// Calls of a camera and a viewer each. They share their sockets, so the SSRC tells them apart.
struct Load {
    camera: Member,
    viewer: Member,
    /// By call number: its SSRC, and where its camera sends.
    streams: Mutex<Vec<(u32, SocketAddr)>>,
    /// By SSRC: the last arrival, and the longest time between two.
    arrivals: Mutex<HashMap<u32, (Instant, Duration)>>,
}

impl Load {
    fn set_up(ip: &str, node: &Node) -> Self {
        let [camera, viewer] = [(); 2].map(|()| Member { control: None, ..Member::handset_at(ip) });
        SockRef::from(&viewer.video).set_recv_buffer_size(4 << 20).unwrap();
        viewer.video.set_read_timeout(Some(FRAME)).unwrap();
        let set_up = |call: usize| {
            node.put_call(&call.to_string(), patient(json!({})));
            let [_, view] = [("viewer", &viewer), ("camera", &camera)].map(|(id, member)| {
                let body = json!({ "user": "sip:unit@fire.example", "offer": member.sdp() });
                node.ok("PUT", &format!("/v1/calls/{call}/members/{id}"), &body)
            });
            node.ok("PUT", &format!("/v1/calls/{call}/members/camera/transmission"), &json!({}));
            let ssrc = view["ssrcs"]["video"].as_u64().unwrap() as u32;
            (ssrc, Member::address_in(view["answer"].as_str().unwrap(), "video"))
        };
        let streams = thread::scope(|scope| {
            let share = |first| {
                scope.spawn(move || (first..CALLS.min(first + 100)).map(set_up).collect::<Vec<_>>())
            };
            let shares: Vec<_> = (0..*CALLS).step_by(100).map(share).collect();
            shares.into_iter().flat_map(|share| share.join().unwrap()).collect::<Vec<_>>()
        });
        Self { camera, viewer, streams: streams.into(), arrivals: Mutex::default() }
    }

    /// Stands for signalling that takes no time.
    fn follow_moves(&self, mut events: Events) {
        for (_, moved) in (0..*CALLS).map(|_| events.find("call_moved")) {
            let call: usize = moved["call"].as_str().unwrap().parse().unwrap();
            let offer = moved["offers"]["camera"].as_str().unwrap();
            self.streams.lock().unwrap()[call].1 = Member::address_in(offer, "video");
        }
    }

    fn await_every_call(&self) {
        // Later than any packet that was already on its way.
        let since = Instant::now() + 5 * FRAME;
        eventually("every call has media", || {
            self.arrivals.lock().unwrap().values().filter(|it| it.0 > since).count() == *CALLS
        });
    }

    /// `upset` returns once the calls' former node has gone, and what it returns must live on.
    fn measure<Kept>(&self, name: &str, upset: impl FnOnce() -> Kept) {
        let (start, is_over) = (Instant::now(), AtomicBool::new(false));
        let goes_on = || !is_over.load(Relaxed) && start.elapsed() < 2 * PATIENCE;
        thread::scope(|scope| {
            scope.spawn(|| {
                let mut packet = rtp(0, 0);
                for turn in (0..).take_while(|_| goes_on()) {
                    let due = start + FRAME * turn / *CALLS as u32;
                    thread::sleep(due.saturating_duration_since(Instant::now()));
                    let (ssrc, to) = self.streams.lock().unwrap()[turn as usize % *CALLS];
                    packet[2..4].copy_from_slice(&((turn / *CALLS as u32) as u16).to_be_bytes());
                    packet[8..12].copy_from_slice(&ssrc.to_be_bytes());
                    self.camera.video.send_to(&packet, to).unwrap();
                }
            });
            scope.spawn(|| {
                let mut header = [0; 12];
                while goes_on() {
                    let Ok(_) = self.viewer.video.recv(&mut header) else { continue };
                    let (now, ssrc) =
                        (Instant::now(), u32::from_be_bytes(*header.last_chunk().unwrap()));
                    let mut arrivals = self.arrivals.lock().unwrap();
                    let (last, longest) = arrivals.entry(ssrc).or_insert((now, Duration::ZERO));
                    (*last, *longest) = (now, (now - *last).max(*longest));
                }
            });
            self.await_every_call();
            let _kept = upset();
            self.await_every_call();
            is_over.store(true, Relaxed);
        });
        let mut gaps: Vec<_> = self.arrivals.lock().unwrap().values().map(|it| it.1).collect();
        gaps.sort();
        let [median, longest] = [gaps[*CALLS / 2], gaps[*CALLS - 1]].map(|gap| gap.as_secs_f64());
        println!("| {name} | {median:.2} s | {longest:.2} s |");
    }
}

fn hand_over(name: &str, signal: Signal) {
    let etcd = Etcd::start().unwrap();
    let mut owner = etcd.node(DEFAULT_LEASE, &[]);
    let load = Load::set_up("127.0.0.1", &owner);
    let heirs = [(); 2].map(|()| etcd.node(LONG_LEASE, &[]));
    await_roster(&[&owner, &heirs[0], &heirs[1]]);
    let events = Events::follow(&heirs[0], None);
    load.measure(name, || {
        owner.signal(signal);
        load.follow_moves(events);
        owner.wait();
    });
}

/// The address moves as its node dies, so the gap is what follows the move, and the time that `ip` takes.
fn float() {
    let pair = Pair::new();
    pair.hub.enter(|| {
        let etcd = Pair::etcd().unwrap();
        let (active, standby) =
            (pair.node(1, &etcd, DEFAULT_LEASE), pair.node(2, &etcd, DEFAULT_LEASE));
        await_roster(&[&active, &standby]);
        Load::set_up(HUB, &active).measure("`kill -9`, and a floating address", || {
            active.signal(Signal::SIGKILL);
            pair.float_to(2);
        });
    });
}

#[test]
#[ignore = "a measurement: see docs/cluster.md"]
fn print_the_gap_after_an_address_moves() {
    println!("{HEADING}");
    (0..3).for_each(|_| float());
}

#[test]
#[ignore = "a measurement: see docs/recovery.md"]
fn print_the_media_gaps() {
    println!("{HEADING}");
    let site = Site::new();
    let node = site.start();
    Load::set_up("127.0.0.1", &node).measure("`kill -9` and a restart", || site.restart(node));
    hand_over("`kill -9`, and adoption by two nodes", Signal::SIGKILL);
    float();
    hand_over("A drain to two nodes", Signal::SIGUSR1);
}
