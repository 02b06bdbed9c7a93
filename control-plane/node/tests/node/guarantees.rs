//! The six guarantees, across the control thread and the shards, on each back end.

use mcdist_protocol::mcvideo::{Fields, Kind, cause};
use nix::sys::signal::Signal;
use serde_json::json;

use crate::harness::{BACK_ENDS, Member, Node, eventually, rtp};

fn nodes() -> impl Iterator<Item = Node> {
    BACK_ENDS.into_iter().filter_map(Node::on_back_end)
}

#[test]
fn no_burst_is_clipped_at_either_end_and_nothing_follows_it() {
    for node in nodes() {
        node.put_call("fire", json!({ "reception": "automatic" }));
        let talkers = ["engine-7", "ladder-2"].map(|id| Member::handset().join(&node, "fire", id));
        let viewer = Member::handset().join(&node, "fire", "dispatch");
        let mut sequence = 0;
        for (turn, talker) in talkers.iter().cycle().take(200).enumerate() {
            let ssrc = talker.transmit();
            let burst: Vec<_> = (sequence..sequence + 20).map(|number| rtp(ssrc, number)).collect();
            sequence += 20;
            burst.iter().for_each(|packet| talker.send_video(packet));
            talker.end();
            talker.send_video(&rtp(ssrc, u16::MAX));
            for packet in &burst {
                assert_eq!(&viewer.next_video(), packet, "turn {turn}");
            }
        }
        eventually("every late packet is counted", || node.media_drops("no_stream") == 200);
        viewer.assert_no_video();
    }
}

/// While the node is stopped, the media and the End Request pile up at their two threads. When it
/// goes on, the request is read in microseconds and the media takes far longer.
#[test]
fn media_that_waits_in_the_socket_outlives_the_request_to_end() {
    for node in nodes() {
        node.put_call("fire", json!({ "reception": "automatic" }));
        let talker = Member::handset().join(&node, "fire", "engine-7");
        let viewers: Vec<_> = (0..30)
            .map(|index| Member::plain().join(&node, "fire", &format!("wall-{index}")))
            .collect();
        let ssrc = talker.transmit();
        node.signal(Signal::SIGSTOP);
        (0..100).for_each(|number| talker.send_video(&rtp(ssrc, number)));
        talker.send(Kind::TransmissionEndRequest, Fields::default());
        node.signal(Signal::SIGCONT);
        talker.expect(Kind::TransmissionEndResponse);
        assert_eq!(node.get("/v1/calls/fire")["counters"]["copies_sent"], 3000);
        for viewer in &viewers {
            (0..100).for_each(|number| assert_eq!(viewer.next_video(), rtp(ssrc, number)));
        }
    }
}

#[test]
fn reception_is_live_from_its_response_to_its_end_response() {
    for node in nodes() {
        node.put_call("fire", json!({ "timers": { "reception_repeat": "0s" } }));
        let [talker, viewer] =
            ["engine-7", "dispatch"].map(|id| Member::handset().join(&node, "fire", id));
        let recorder = Member::plain().join(&node, "fire", "recorder");
        let ssrc = talker.transmit();
        let send_and_see_recorded = |number| {
            talker.send_video(&rtp(ssrc, number));
            assert_eq!(recorder.next_video(), rtp(ssrc, number));
        };
        for number in (0..200).step_by(2) {
            viewer.send(Kind::ReceiveMediaRequest, Fields::default());
            assert_eq!(viewer.expect(Kind::ReceiveMediaResponse).result, Some(true));
            send_and_see_recorded(number);
            assert_eq!(viewer.next_video(), rtp(ssrc, number));
            viewer.send(Kind::ReceptionEndRequest, Fields::default());
            viewer.expect(Kind::ReceptionEndResponse);
            send_and_see_recorded(number + 1);
        }
        talker.end();
        viewer.assert_no_video();
    }
}

#[test]
fn media_reaches_only_the_entitled_whatever_its_ssrc() {
    for node in nodes() {
        let calls = ["fire", "flood"].map(|call| {
            node.put_call(call, json!({}));
            let members =
                ["talker", "viewer", "declines"].map(|id| Member::handset().join(&node, call, id));
            members[0].transmit();
            members[1].accept();
            members
        });
        // The same SSRC in both calls, which is not the granted one, and then another.
        for (ssrc, number) in [(7, 0), (8, 2)] {
            for (offset, [talker, viewer, declines]) in (0..).zip(&calls) {
                declines.send_video(&rtp(ssrc, 99));
                Member::plain()
                    .video
                    .send_to(&rtp(ssrc, 98), talker.node_address("video"))
                    .unwrap();
                talker.send_video(&rtp(ssrc, number + offset));
                assert_eq!(viewer.next_video(), rtp(ssrc, number + offset));
            }
        }
        // Before the end, because stray media in an idle call gets no answer.
        let revoked = calls[0][2].expect(Kind::TransmissionRevoked);
        assert_eq!(revoked.reject_cause.unwrap().cause, cause::revoked::NO_PERMISSION);
        calls.iter().for_each(|[talker, ..]| talker.end());
        calls.iter().flatten().for_each(Member::assert_no_video);
        assert_eq!((node.media_drops("no_stream"), node.media_drops("unknown_source")), (4, 4));
    }
}

#[test]
fn a_transmitter_that_vanishes_makes_way_for_the_queue() {
    for node in nodes() {
        node.put_call("fire", json!({ "timers": { "silence": "1s" } }));
        let [vanishes, waits] =
            ["engine-7", "ladder-2"].map(|id| Member::handset().join(&node, "fire", id));
        let mut events = node.events(None);
        vanishes.send_video(&rtp(vanishes.transmit(), 0));
        waits.transmit();
        let ended = events.find_type("transmission_ended");
        assert_eq!((&ended["member"], &ended["reason"]), (&json!("engine-7"), &json!("silence")));
    }
}

#[test]
fn a_transmitter_that_ignores_revoked_is_cut_off() {
    for node in nodes() {
        node.put_call("fire", json!({ "timers": { "revoke_grace": "100ms" } }));
        let [deaf, urgent] =
            ["engine-7", "ladder-2"].map(|id| Member::handset().join(&node, "fire", id));
        let recorder = Member::plain().join(&node, "fire", "recorder");
        let mut events = node.events(None);
        let deaf_ssrc = deaf.transmit();
        urgent.ask(200);
        let revoked = deaf.expect(Kind::TransmissionRevoked);
        assert_eq!(revoked.reject_cause.unwrap().cause, cause::revoked::PREEMPTED);
        let ssrc = urgent.expect(Kind::TransmissionGranted).video_ssrc.unwrap().0;
        deaf.send_video(&rtp(deaf_ssrc, 1));
        urgent.send_video(&rtp(ssrc, 2));
        assert_eq!(recorder.next_video(), rtp(ssrc, 2));
        assert_eq!(events.find_type("member_unresponsive")["member"], "engine-7");
    }
}

#[test]
fn ipv4_and_ipv6_members_share_a_call() {
    if !mcdist_testkit::need("IPv6 on loopback", std::net::UdpSocket::bind("[::1]:0").is_ok()) {
        return;
    }
    for node in nodes() {
        node.put_call("fire", json!({ "type": "system", "max_transmitters": 2 }));
        let four = Member::handset().join(&node, "fire", "four");
        let six = Member::handset_at("::1").join(&node, "fire", "six");
        for (talker, listener) in [(&four, &six), (&six, &four)] {
            let packet = rtp(talker.transmit(), 1);
            talker.send_video(&packet);
            talker.audio.send_to(&packet[..50], talker.node_address("audio")).unwrap();
            assert_eq!(listener.next_video(), packet);
            assert_eq!(listener.next_audio(), packet[..50]);
        }
    }
}
