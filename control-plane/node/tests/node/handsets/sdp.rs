//! SDP as devices write it gets the answer, the floor and the media that clean SDP does.

use std::process::Command;

use super::*;
use crate::harness::{PlayerPorts, rtp};

/// An answer without what differs from member to member.
fn essence(answer: &str) -> Vec<&str> {
    let lines = answer.lines().filter(|line| !line.starts_with("o="));
    lines.map(|line| line.split("mc_transmission_ssrc").next().unwrap()).collect()
}

#[test]
fn every_spelling_gives_the_same_call() {
    let node = node_with_call(&[]);
    let peer = Device::new(false).join(&node, "dispatch");
    let connection = "c=IN IP4 127.0.0.1\r\n";
    let in_each_section = |sdp: String| {
        let lines = sdp.split_inclusive('\n');
        lines
            .flat_map(|line| [line, if line.starts_with("m=") { connection } else { "" }])
            .collect()
    };
    let spellings: [&dyn Fn(String) -> String; 9] = [
        &|sdp| sdp.replace("\r\n", "\n"),
        &|sdp| sdp.to_uppercase(),
        &|sdp| sdp.to_lowercase(),
        &|sdp| in_each_section(sdp.replace(connection, "")),
        &|sdp| in_each_section(sdp.replace(connection, "c=IN IP4 0.0.0.0\r\n")),
        &|sdp| sdp.replace("\r\na=rtcp-fb:*", " IN IP4 127.0.0.1\r\na=rtcp-fb:*"),
        &|sdp| sdp.replace("t=0 0", "t=0 0\r\nb=AS:1.5\r\nx=unknown\r\na=tool:radio\r\na=sendrecv"),
        &|sdp| format!("\u{feff}{}", sdp.replace(' ', "  ").trim_end()),
        &|sdp| sdp + "m=video 0 RTP/AVP 31\r\n",
    ];
    for (sequence, spell) in (0..).zip(spellings) {
        let mut device = Device::new(false);
        let offer = spell(device.offer());
        device.member.path = format!("/v1/calls/fire/members/radio-{sequence}");
        let view = node.ok(
            "PUT",
            &device.path,
            &json!({ "user": "sip:radio@fire.example", "offer": offer }),
        );
        device.member.node_sdp = view["answer"].as_str().unwrap().to_owned();
        let answer = device.node_sdp.trim_end_matches("m=video 0 RTP/AVP 31\r\n");
        assert_eq!(essence(answer), essence(&peer.node_sdp), "{offer}");
        for (talker, viewer) in [(&device, &peer), (&peer, &device)] {
            let ssrc = talker.transmit();
            talker.send_video(&rtp(ssrc, sequence));
            assert_eq!(viewer.next_video(), rtp(ssrc, sequence), "{offer}");
            talker.send_rtcp(&sender_report(ssrc));
            assert_eq!(viewer.next_rtcp(), sender_report(ssrc), "{offer}");
            talker.end();
        }
        node.delete(&device.path);
    }
}

#[test]
fn every_way_to_hold_stops_video_until_it_is_resumed() {
    let node = node_with_call(&[]);
    let [talker, held, witness] =
        ["engine-7", "chief", "medic"].map(|id| Device::new(false).join(&node, id));
    talker.transmit();
    let video = format!("m=video {}", held.video.local_addr().unwrap().port());
    for (clean, holding) in [
        ("t=0 0", "t=0 0\r\na=sendonly"),
        ("a=rtpmap:97", "a=inactive\r\na=rtpmap:97"),
        ("c=IN IP4 127.0.0.1", "c=IN IP4 0.0.0.0"),
        (&video, "m=video 0"),
    ] {
        for (sequence, offer) in [(1, held.offer().replace(clean, holding)), (2, held.offer())] {
            node.ok("PUT", &held.path, &json!({ "offer": offer }));
            talker.send_video(&rtp(talker.ssrc, sequence));
            assert_eq!(witness.next_video(), rtp(talker.ssrc, sequence));
        }
        assert_eq!(held.next_video(), rtp(talker.ssrc, 2), "{holding}");
    }
}

#[test]
fn what_ffmpeg_prints_is_an_offer() {
    if !mcdist_testkit::need_tools(&["ffmpeg"]) {
        return;
    }
    let (node, ports) = (node_with_call(&[]), PlayerPorts::reserve());
    let talker = Device::new(false).join(&node, "engine-7");
    let screens =
        [0, 1].map(|offset| UdpSocket::bind(("127.0.0.1", ports.first + offset)).unwrap());
    let arguments = format!(
        "-nostdin -loglevel error -f lavfi -i testsrc2=size=64x64 -frames 1 -c:v libx264 \
         -payload_type 97 -f rtp rtp://127.0.0.1:{}",
        ports.first
    );
    let printed = Command::new("ffmpeg").args(arguments.split(' ')).output().unwrap().stdout;
    while waiting(&screens[0]).is_some() {}
    let wall =
        json!({ "user": "sip:wall@fire.example", "offer": String::from_utf8(printed).unwrap() });
    node.ok("PUT", "/v1/calls/fire/members/wall", &wall);
    talker.transmit();
    talker.send_video(&rtp(talker.ssrc, 1));
    crate::harness::eventually("it gets video", || {
        waiting(&screens[0]) == Some(rtp(talker.ssrc, 1))
    });
}
