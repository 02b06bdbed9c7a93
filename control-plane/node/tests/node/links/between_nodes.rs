//! Calls linked across nodes.

use mcdist_protocol::mcvideo::{Fields, Kind};
use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::harness::{Member, Node, eventually, rtp};

/// Merge step 1, as signalling would do it. The link is `up` below, and `down-{call}` above.
pub(crate) fn link((below, call): (&Node, &str), (above, its_call): (&Node, &str)) {
    let up = format!("/v1/calls/{call}/members/up");
    let offer = &below.ok(
        "PUT",
        &up,
        &json!({ "user": "sip:region@fire.example", "link": "upstream" }),
    )["offer"];
    let down = json!({ "user": "sip:station@fire.example", "link": "downstream", "offer": offer });
    let answer =
        &above.ok("PUT", &format!("/v1/calls/{its_call}/members/down-{call}"), &down)["answer"];
    below.ok("PUT", &up, &json!({ "answer": answer }));
}

/// Step 2.
pub(crate) fn merge(node: &Node, call: &str) {
    let path = format!("/v1/calls/{call}/merge");
    eventually("the call has merged", || {
        node.ok("POST", &path, &json!({}))["role"] == "non_controlling"
    });
}

pub(crate) fn copies_over(node: &Node, call: &str, link: &str) -> Value {
    node.get(&format!("/v1/calls/{call}/members/{link}"))["counters"]["copies_sent"].clone()
}

/// Timers that a busy host cannot trip.
fn patient(mut settings: Value) -> Value {
    settings["timers"] = json!({ "link_repeat": "5s", "link_silence": "60s" });
    settings
}

fn chain(settings: &Value) -> [Node; 3] {
    let nodes = [(); 3].map(|()| Node::start(&[]));
    nodes.iter().for_each(|node| _ = node.put_call("fire", patient(settings.clone())));
    for pair in nodes.windows(2) {
        link((&pair[1], "fire"), (&pair[0], "fire"));
        merge(&pair[1], "fire");
    }
    nodes
}

#[test]
fn no_burst_is_clipped_on_any_node_wherever_it_starts() {
    let nodes = chain(&json!({}));
    let talkers = nodes.each_ref().map(|node| Member::handset().join(node, "fire", "talker"));
    let recorders = nodes.each_ref().map(|node| Member::plain().join(node, "fire", "recorder"));
    for (turn, talker) in (0..60).zip(talkers.iter().cycle()) {
        let ssrc = talker.transmit();
        let burst: Vec<_> = (turn * 10..turn * 10 + 10).map(|number| rtp(ssrc, number)).collect();
        burst.iter().for_each(|packet| talker.send_video(packet));
        talker.end();
        talker.send_video(&rtp(ssrc, u16::MAX));
        for recorder in &recorders {
            burst
                .iter()
                .for_each(|packet| assert_eq!(&recorder.next_video(), packet, "turn {turn}"));
        }
    }
    // Of the three talkers' 200 packets each, a link carries up those that began below it.
    let [root, middle, leaf] = &nodes;
    let carried = [(root, "down-fire"), (middle, "up"), (middle, "down-fire"), (leaf, "up")];
    let counts = || carried.map(|(node, link)| copies_over(node, "fire", link));
    eventually("each link has carried each packet once", || counts() == [200, 400, 400, 200]);
}

#[test]
fn a_live_merge_and_a_split_cost_the_local_viewers_nothing() {
    let [region, station] = [(); 2].map(|()| Node::start(&[]));
    for node in [&region, &station] {
        node.put_call("fire", patient(json!({})));
    }
    let [talker, waiter] =
        ["engine-7", "ladder-2"].map(|id| Member::handset().join(&station, "fire", id));
    let far = Member::handset().join(&region, "fire", "dispatch");
    let ssrc = talker.transmit();
    waiter.accept();
    waiter.ask(0);
    waiter.expect(Kind::QueuePositionInfo);
    let send_and_see = |number| {
        talker.send_video(&rtp(ssrc, number));
        assert_eq!(waiter.next_video(), rtp(ssrc, number));
    };

    link((&station, "fire"), (&region, "fire"));
    send_and_see(1);
    merge(&station, "fire");
    let queued =
        json!([{ "member": "down-fire", "user": "sip:ladder-2@fire.example", "priority": 0 }]);
    eventually("the queue is handed over", || region.get("/v1/calls/fire")["queue"] == queued);
    far.accept();
    send_and_see(2);
    assert_eq!(far.next_video(), rtp(ssrc, 2));

    assert_eq!(station.ok("POST", "/v1/calls/fire/split", &json!({}))["role"], "controlling");
    send_and_see(3);
    far.expect(Kind::TransmissionEndNotify);
    far.assert_no_video();
    talker.end();
    waiter.expect(Kind::TransmissionGranted);
}

/// Two cameras that ignore their grants, each with a viewer on another node.
pub(crate) struct Cameras {
    cameras: [Member; 2],
    viewers: Vec<Member>,
}

impl Cameras {
    const IDS: [&str; 2] = ["north", "south"];
    const SSRCS: [u32; 2] = [7001, 7002];

    /// Returns once `node` has forwarded a packet of each.
    pub(crate) fn start(node: &Node) -> Self {
        let recorder = Member::plain().join(node, "fire", "recorder");
        let automatic = json!({ "auto_transmit": true });
        let cameras =
            Self::IDS.map(|id| Member::plain().join_with(node, "fire", id, automatic.clone()));
        for (camera, ssrc) in cameras.iter().zip(Self::SSRCS) {
            camera.send_video(&rtp(ssrc, 0));
            assert_eq!(recorder.next_video(), rtp(ssrc, 0));
        }
        Self { cameras, viewers: Vec::new() }
    }

    pub(crate) fn watch_from(&mut self, node: &Node) {
        eventually("both cameras are known", || {
            node.get("/v1/calls/fire")["transmitters"].as_array().unwrap().len() == 2
        });
        for id in Self::IDS {
            let viewer = Member::handset().join(node, "fire", &format!("viewer-{id}"));
            let mut name = Fields::default();
            name.transmitting_user = Some(format!("sip:{id}@fire.example"));
            viewer.send(Kind::ReceiveMediaRequest, name);
            assert_eq!(viewer.expect(Kind::ReceiveMediaResponse).result, Some(true));
            self.viewers.push(viewer);
        }
    }

    #[track_caller]
    pub(crate) fn assert_each_is_seen_by_its_viewer(&self, sequence: u16) {
        for index in [1, 0] {
            let packet = rtp(Self::SSRCS[index], sequence);
            self.cameras[index].send_video(&packet);
            assert_eq!(self.viewers[index].next_video(), packet);
        }
    }
}

#[test]
fn two_live_cameras_are_told_apart_after_a_merge_on_either_side_of_it() {
    for (near, far) in [(0, 2), (2, 0)] {
        let nodes = [(); 3].map(|()| Node::start(&[]));
        for node in &nodes {
            node.put_call("fire", patient(json!({ "max_transmitters": 2 })));
        }
        let mut cameras = Cameras::start(&nodes[near]);
        for pair in nodes.windows(2) {
            link((&pair[1], "fire"), (&pair[0], "fire"));
            merge(&pair[1], "fire");
        }
        cameras.watch_from(&nodes[far]);
        // At home each goes to the other camera, the recorder and the link.
        eventually("the cameras cross both links", || {
            [(near, 3), (1, 1)].into_iter().all(|(node, receivers)| {
                let call = nodes[node].get("/v1/calls/fire");
                (0..2).all(|camera| call["transmitters"][camera]["receivers"] == receivers)
            })
        });
        cameras.assert_each_is_seen_by_its_viewer(1);
    }
}

#[test]
fn links_between_the_same_shards_keep_their_calls_apart() {
    let [region, station] = [(); 2].map(|()| Node::start(&[]));
    // The last link is within one node.
    let pairs = [(&station, "a", "fire"), (&station, "b", "flood"), (&region, "c", "storm")];
    let members = pairs.map(|(below, call, above)| {
        below.put_call(call, patient(json!({})));
        region.put_call(above, patient(json!({})));
        link((below, call), (&region, above));
        merge(below, call);
        let talker = Member::handset().join(below, call, "talker");
        let recorder = Member::plain().join(&region, above, "recorder");
        talker.transmit();
        (talker, recorder)
    });
    for (number, (talker, recorder)) in (0..6).zip(members.iter().cycle()) {
        // The same SSRC everywhere, and not the granted one.
        talker.send_video(&rtp(7, number));
        assert_eq!(recorder.next_video(), rtp(7, number));
    }
}

#[test]
fn a_link_that_would_close_a_loop_is_refused() {
    let [root, _middle, leaf] = &chain(&json!({}));
    let mut events = root.events(None);
    link((root, "fire"), (leaf, "fire"));
    // A host too busy to find the loop within the second says that the merge is under way.
    let status = root.request("POST", "/v1/calls/fire/merge", "").status;
    assert!([409, 202].contains(&status), "{status}");
    assert_eq!(events.find_type("call_split")["reason"], "loop");
    assert_eq!(root.get("/v1/calls/fire")["role"], "controlling");
}

#[test]
fn a_silent_upstream_is_an_event_and_a_split_lets_the_group_carry_on() {
    let [region, station] = [(); 2].map(|()| Node::start(&[]));
    for node in [&region, &station] {
        node.put_call("fire", json!({ "timers": { "link_silence": "1s" } }));
    }
    link((&station, "fire"), (&region, "fire"));
    let mut events = station.events(None);
    merge(&station, "fire");
    let talker = Member::handset().join(&station, "fire", "engine-7");
    region.signal(Signal::SIGKILL);
    assert_eq!(events.find_type("link_silent")["member"], "up");
    talker.ask(0);
    talker.expect(Kind::TransmissionRejected);
    station.ok("POST", "/v1/calls/fire/split", &json!({}));
    talker.transmit();
}

#[test]
fn links_that_make_no_sense_are_refused() {
    let node = Node::start(&[]);
    node.put_call("fire", json!({}));
    let put = |member: &str, mut body: Value| {
        body["user"] = "sip:region@fire.example".into();
        let reply =
            node.request("PUT", &format!("/v1/calls/fire/members/{member}"), &body.to_string());
        (reply.status, reply.json["field"].as_str().map(str::to_owned))
    };
    let refused = |field: &str| (409, Some(field.to_owned()));
    assert_eq!(put("up", json!({ "link": "upstream" })), (201, None));
    assert_eq!(
        node.request("POST", "/v1/calls/fire/merge", "").status,
        409,
        "it has no answer yet"
    );
    assert_eq!(put("second", json!({ "link": "upstream" })), refused("link"));
    assert_eq!(put("up", json!({ "link": "downstream" })), refused("link"));
    assert_eq!(
        put("down", json!({ "link": "downstream", "offer": Member::plain().sdp() })),
        refused("offer")
    );
}
