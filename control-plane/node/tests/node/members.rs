//! The ways that members join, change and leave.

use mcdist_protocol::mcvideo::{Fields, Kind, cause};
use mcdist_protocol::{CallType, Reception};
use serde_json::{Value, json};

use crate::harness::{Member, Node, eventually, rtp};

fn node_with_call(settings: Value) -> Node {
    let node = Node::start(&[]);
    node.put_call("fire", settings);
    node
}

#[test]
fn a_member_without_an_offer_answers_the_nodes() {
    let node = node_with_call(json!({ "reception": "automatic" }));
    let talker = Member::handset().join(&node, "fire", "engine-7");
    let _recorder = Member::plain().join(&node, "fire", "recorder");
    let ssrc = talker.transmit();

    let path = "/v1/calls/fire/members/invited";
    let invitation = json!({ "user": "sip:invited@fire.example", "max_priority": 9 });
    let offered = node.ok("PUT", path, &invitation);
    assert_eq!(offered["state"], "offered");
    assert_eq!(node.ok("PUT", path, &invitation), offered);
    let mut invited = Member::handset();
    invited.node_sdp = offered["offer"].as_str().unwrap().to_owned();
    assert!(invited.node_sdp.contains("mc_priority=9"), "{}", invited.node_sdp);
    for _ in 0..2 {
        assert_eq!(node.ok("PUT", path, &json!({ "answer": invited.sdp() }))["state"], "joined");
    }

    let late_entry = invited.expect(Kind::TransmissionNotification);
    assert_eq!(late_entry.reception_mode, Some(Reception::Automatic));
    talker.send_video(&rtp(ssrc, 1));
    assert_eq!(invited.next_video(), rtp(ssrc, 1));
    invited.ask(100);
    assert_eq!(invited.expect(Kind::QueuePositionInfo).queue_info.unwrap().priority, 9);
}

#[test]
fn the_answer_itself_grants_an_implicit_request_once() {
    let node = node_with_call(json!({}));
    let recorder = Member::plain().join(&node, "fire", "recorder");
    let fmtp = "mc_implicit_request;mc_granted".to_owned();
    let caller = Member { fmtp, ..Member::handset() }.join(&node, "fire", "engine-7");
    assert!(caller.node_sdp.contains("mc_granted"), "{}", caller.node_sdp);
    caller.send_video(&rtp(5, 1));
    assert_eq!(recorder.next_video(), rtp(5, 1));
    let first_answer = caller.node_sdp.clone();
    let caller = caller.join(&node, "fire", "engine-7");
    assert_eq!(caller.node_sdp, first_answer);

    caller.end();
    let caller = caller.join(&node, "fire", "engine-7");
    assert!(!caller.node_sdp.contains("mc_granted"), "{}", caller.node_sdp);
    assert_eq!(node.get("/v1/calls/fire")["state"], "idle");
}

#[test]
fn an_unchanged_offer_is_a_request_once_after_each_upgrade() {
    let node = node_with_call(json!({}));
    let recorder = Member::plain().join(&node, "fire", "recorder");
    let fmtp = "mc_implicit_request;mc_granted".to_owned();
    let mut caller = Member { fmtp, ..Member::handset() }.join(&node, "fire", "engine-7");
    caller.end();
    let steps =
        [("emergency", true), ("emergency", false), ("imminent_peril", false), ("emergency", true)];
    for (sequence, (call_type, is_request)) in (1..).zip(steps) {
        node.put_call("fire", json!({ "type": call_type }));
        caller = caller.join(&node, "fire", "engine-7");
        assert_eq!(caller.node_sdp.contains("mc_granted"), is_request, "step {sequence}");
        if is_request {
            caller.send_video(&rtp(5, sequence));
            assert_eq!(recorder.next_video(), rtp(5, sequence));
            caller.end();
        }
    }
}

#[test]
fn a_member_left_alone_keeps_its_codec_until_it_makes_a_new_offer() {
    let node = node_with_call(json!({}));
    let first = Member::handset().join(&node, "fire", "first");
    let second = Member::handset();
    let offer =
        second.sdp().replace("RTP/AVP 97\r\n", "RTP/AVP 98 97\r\na=rtpmap:98 VP8/90000\r\n");
    let path = "/v1/calls/fire/members/second";
    let invite = json!({ "user": "sip:second@fire.example", "offer": offer });
    let answer = node.ok("PUT", path, &invite)["answer"].clone();
    node.delete(&first.path);

    assert_eq!(node.ok("PUT", path, &invite)["answer"], answer);
    let own_offer = node.ok("PUT", path, &json!({ "privacy": true }))["offer"].to_string();
    assert!(own_offer.contains("H264") && !own_offer.contains("VP8"), "{own_offer}");
    let renewed = node.ok("PUT", path, &json!({ "offer": offer + "a=tool:second\r\n" }));
    assert!(renewed["answer"].to_string().contains("VP8"), "{renewed}");
}

#[test]
fn an_upgrade_to_emergency_preempts_even_the_highest_priority() {
    let node = node_with_call(json!({}));
    let [chief, trapped] =
        ["chief", "engine-7"].map(|id| Member::handset().join(&node, "fire", id));
    chief.ask(255);
    chief.expect(Kind::TransmissionGranted);

    node.put_call("fire", json!({ "type": "emergency" }));
    let fmtp = "mc_queueing;mc_priority=1;mc_implicit_request".to_owned();
    let trapped = Member { fmtp, ..trapped }.join(&node, "fire", "engine-7");
    let revoked = chief.expect(Kind::TransmissionRevoked);
    assert_eq!(revoked.reject_cause.unwrap().cause, cause::revoked::PREEMPTED);
    assert!(revoked.indicator.unwrap().shows(CallType::Emergency));
    chief.end();
    let ssrc = trapped.expect(Kind::TransmissionGranted).video_ssrc.unwrap().0;
    trapped.send_video(&rtp(ssrc, 1));
    assert_eq!(chief.next_video(), rtp(ssrc, 1));
}

#[test]
fn a_new_offer_moves_a_member_without_costing_it_its_place() {
    let node = node_with_call(json!({}));
    let [talker, viewer] =
        ["engine-7", "dispatch"].map(|id| Member::handset().join(&node, "fire", id));
    let ssrc = talker.transmit();
    viewer.accept();
    let [moved_talker, moved_viewer] =
        ["engine-7", "dispatch"].map(|id| Member::handset().join(&node, "fire", id));
    talker.send_video(&rtp(ssrc, 1));
    moved_talker.send_video(&rtp(ssrc, 2));
    assert_eq!(moved_viewer.next_video(), rtp(ssrc, 2));
    talker.send(Kind::TransmissionEndRequest, Fields::default());
    moved_talker.end();
    viewer.assert_no_video();
    assert_eq!(node.control_drops("unknown_source"), 1);
}

#[test]
fn options_apply_at_once_and_outlast_requests_that_leave_them_out() {
    let node = node_with_call(json!({}));
    let talker = Member::handset().join_with(&node, "fire", "engine-7", json!({ "privacy": true }));
    let viewer = Member::handset().join(&node, "fire", "dispatch");
    node.ok("PUT", &talker.path, &json!({ "offer": talker.sdp() + "a=tool:second\r\n" }));
    talker.transmit();
    assert_eq!(viewer.expect(Kind::TransmissionNotification).transmitting_user, None);

    node.ok("PUT", &talker.path, &json!({ "receive_only": true }));
    let revoked = talker.expect(Kind::TransmissionRevoked);
    assert_eq!(revoked.reject_cause.unwrap().cause, cause::revoked::NO_PERMISSION);
}

#[test]
fn a_plain_endpoint_transmits_when_the_api_asks() {
    let node = node_with_call(json!({}));
    let [camera, wall] = ["camera", "wall"].map(|id| Member::plain().join(&node, "fire", id));
    let transmission = |member: &Member| format!("{}/transmission", member.path);
    assert_eq!(node.request("PUT", &transmission(&camera), "").json["transmission"], "granted");
    assert_eq!(
        node.ok("PUT", &transmission(&wall), &json!({ "priority": 5 }))["transmission"],
        "queued"
    );
    camera.send_video(&rtp(1, 1));
    node.delete(&transmission(&camera));
    camera.send_video(&rtp(1, 2));
    wall.send_video(&rtp(2, 3));
    assert_eq!(camera.next_video(), rtp(2, 3));
    assert_eq!(wall.next_video(), rtp(1, 1));
    wall.assert_no_video();

    let handset = Member::handset().join(&node, "fire", "engine-7");
    assert_eq!(node.request("PUT", &transmission(&handset), "").status, 409);
}

#[test]
fn the_api_ends_a_handsets_reception_and_its_transmission() {
    let node = node_with_call(json!({}));
    let [talker, viewer] =
        ["engine-7", "dispatch"].map(|id| Member::handset().join(&node, "fire", id));
    let ssrc = talker.transmit();
    viewer.accept();
    assert_eq!(node.get(&viewer.path)["receiving"], json!(["engine-7"]));
    node.delete(&format!("{}/receptions/engine-7", viewer.path));
    viewer.expect(Kind::ReceptionEndRequest);
    talker.send_video(&rtp(ssrc, 1));
    eventually("the packet is dropped", || node.media_drops("no_receivers") == 1);

    node.delete(&format!("{}/transmission", talker.path));
    talker.expect(Kind::TransmissionEndRequest);
    talker.send(Kind::TransmissionEndResponse, Fields::default());
    viewer.expect(Kind::TransmissionIdle);
}

#[test]
fn release_takes_two_steps() {
    let node = node_with_call(json!({ "reception": "automatic" }));
    let [talker, viewer, leaver] =
        ["engine-7", "dispatch", "ladder-2"].map(|id| Member::handset().join(&node, "fire", id));
    let ssrc = talker.transmit();
    node.ok("POST", &format!("{}/release", leaver.path), &json!({}));
    assert_eq!(node.get(&leaver.path)["state"], "releasing");
    talker.send_video(&rtp(ssrc, 1));
    node.ok("POST", "/v1/calls/fire/release", &json!({}));
    talker.send_video(&rtp(ssrc, 2));
    talker.ask(0);
    eventually("both are dropped", || {
        node.media_drops("unknown_source") == 1 && node.control_drops("unknown_source") == 1
    });
    assert_eq!(viewer.next_video(), rtp(ssrc, 1));
    [&viewer, &leaver].into_iter().for_each(Member::assert_no_video);

    let call = node.get("/v1/calls/fire");
    assert_eq!(
        (&call["state"], &call["counters"]["copies_sent"]),
        (&json!("releasing"), &json!(1))
    );
    assert_eq!(node.request("PUT", &viewer.path, "{}").status, 409);
    node.delete("/v1/calls/fire");
    assert_eq!(node.request("GET", "/v1/calls/fire", "").status, 404);
    for gauge in ["mcdist_calls", "mcdist_members", "mcdist_transmitters"] {
        assert_eq!(node.metric(gauge, ""), 0, "{gauge}");
    }
}

#[test]
fn members_that_share_a_control_address_are_told_apart_by_ssrc() {
    let node = node_with_call(json!({}));
    let first = Member::handset().join(&node, "fire", "first");
    let control = Some(first.control.as_ref().unwrap().try_clone().unwrap());
    let mut second = Member { control, ..Member::handset() }.join(&node, "fire", "second");
    second.ask(0);
    eventually("it is dropped", || node.control_drops("ambiguous") == 1);

    let (_, wanted) = second.node_sdp.split_once("mc_transmission_ssrc=").unwrap();
    second.header_ssrc = wanted.split([';', '\r']).next().unwrap().parse().unwrap();
    second.transmit();
    assert_eq!(node.get("/v1/calls/fire")["transmitters"][0]["member"], "second");
}

#[test]
fn a_wildcard_bind_sends_from_the_address_in_its_sdp() {
    for (advertise, expected) in
        [(&["--advertise", "127.0.0.9"][..], "127.0.0.9"), (&[], "127.0.0.1")]
    {
        let node = Node::start(&[&["--bind", "0.0.0.0"], advertise].concat());
        node.put_call("fire", json!({}));
        let [talker, viewer] =
            ["engine-7", "dispatch"].map(|id| Member::handset().join(&node, "fire", id));
        assert_eq!(talker.node_address("video").ip().to_string(), expected);
        // The harness checks the source of all that it reads.
        let ssrc = talker.transmit();
        viewer.accept();
        talker.send_video(&rtp(ssrc, 1));
        assert_eq!(viewer.next_video(), rtp(ssrc, 1));
    }
}
