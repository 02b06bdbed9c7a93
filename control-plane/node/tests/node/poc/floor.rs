//! Talk bursts.

use mcdist_protocol::poc::{Granted, ItemCode};
use mcdist_protocol::{Dialect, Ssrc};

use super::*;

#[test]
fn a_release_waits_for_the_packet_that_it_names() {
    for node in BACK_ENDS.into_iter().filter_map(Node::on_back_end) {
        put_call(&node, "ops", json!({}));
        let [talker, listener] = ["engine-7", "dispatch"].map(|id| Radio::join(&node, "ops", id));
        talker.take_floor();
        let first = talker.speak(u16::MAX);
        talker.send(&release(Some(1)));
        talker.assert_nothing_told();
        let late = [talker.speak(0), talker.speak(1)];
        assert_eq!(talker.next(), Message::Idle);
        assert_eq!(listener.hear(), first);
        assert_eq!([listener.hear(), listener.hear()], late);
    }
}

#[test]
fn stand_in_items_count_only_with_a_member_that_is_set_up_for_them() {
    let node = node_with_call(&[]);
    let mut events = node.events(None);
    let dialect = json!({"dialect": {"alert_margin_item": 190, "media_lifetime_item": 191}});
    let set_up = Radio::join_with(&node, ("ops", "engine-7"), "", dialect);
    let mut other = Radio::join(&node, "ops", "dispatch");
    // It would read them and it writes them, but the node has not been told.
    other.dialect.alert_margin_item = Some(ItemCode::ALERT_MARGIN);
    other.dialect.media_lifetime_item = Some(ItemCode::MEDIA_LIFETIME);
    for (radio, alert_margin, lifetime) in
        [(set_up, Some(5), json!(90)), (other, None, json!(null))]
    {
        let granted = Granted::new(3600, Some(2), alert_margin);
        assert_eq!(radio.take_floor(), Message::Granted(granted));
        radio.send(&Message::Release(Release::new(None, Some(90))));
        assert_eq!(events.find_type("transmission_ended")["media_lifetime"], lifetime);
    }
}

#[test]
fn a_limited_segment_is_held_bounded_and_played_out_on_the_grant() {
    for node in BACK_ENDS.into_iter().filter_map(Node::on_back_end) {
        put_call(&node, "ops", json!({"limits": {"preload": 3}}));
        let talker = Radio::join_with(&node, ("ops", "engine-7"), "mb_seg_preload=50", json!({}));
        assert_eq!(talker.terms.control.as_ref().unwrap().parameters.preload, 3);
        let spoken: Vec<_> = (1..=5).map(|sequence| talker.speak(sequence)).collect();
        eventually("the excess is dropped", || node.metric("mcdist_media_dropped_total", "") == 2);
        let listener = Radio::join(&node, "ops", "dispatch");
        assert!(matches!(talker.next(), Message::Granted(_)));
        let live = talker.speak(6);
        assert_eq!([(); 4].map(|()| listener.hear())[..], [&spoken[..3], &[live]].concat());
    }
}

#[test]
fn the_client_preloads_talks_and_releases_with_a_lifetime() {
    let node = node_with_call(&[]);
    let mut events = node.events(None);
    let audio = json!({"payload_type": 97, "rtpmap": "AMR/8000"});
    put_call(&node, "ops", json!({"audio": audio, "timers": {"alert_margin": "3599s"}}));
    let flags = "--request --preload 2 --camera 0 --item-codes 190,191 --lifetime 1day";
    let mut client = Client::join(&node, &format!("ops engine-7 {flags}"));
    let microphone = client.expect("camera: send audio to rtp://");
    let source = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    (1..=4).for_each(|sequence| _ = source.send_to(&rtp(7, sequence), &microphone).unwrap());
    let counters = || node.get("/v1/calls/ops/members/engine-7")["counters"].clone();
    eventually("the segment has arrived", || counters()["packets_received"] == 2);

    let listener = Radio::join(&node, "ops", "dispatch");
    (1..=4).for_each(|sequence| assert_eq!(listener.hear()[12..], rtp(7, sequence)[12..]));
    client.expect("ops: 3599 s left to talk");
    client.type_in("release").expect("ops: released");
    assert_eq!(events.find_type("transmission_ended")["media_lifetime"], 86_400);
    client.quit();
}

#[test]
fn the_client_preloads_at_its_priority_and_plays_whoever_takes_the_floor_from_its_segment() {
    let node = Node::start(&[]);
    let audio = json!({"payload_type": 97, "rtpmap": "AMR/8000"});
    put_call(&node, "ops", json!({"audio": audio}));
    // One that has only been invited has not answered.
    node.ok("PUT", "/v1/calls/ops/members/invited", &json!({"user": "sip:a@b"}));
    let flags = "ops engine-7 --request --preload 2 --priority 2 --camera 0";
    let mut client = Client::join(&node, flags);
    let microphone = client.expect("camera: send audio to rtp://");
    let source = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    (1..=4).for_each(|sequence| _ = source.send_to(&rtp(7, sequence), &microphone).unwrap());
    let counters = || node.get("/v1/calls/ops/members/engine-7")["counters"].clone();
    eventually("the segment has arrived", || counters()["packets_received"] == 2);
    eventually("it has its priority", || {
        node.get("/v1/calls/ops")["transmitters"][0]["priority"] == 2
    });

    // The node ends this segment for its silence, and says only Idle.
    put_call(&node, "north", json!({"audio": audio, "timers": {"silence": "10ms"}}));
    let mut events = node.events(None);
    let mut client = Client::join(&node, "north engine-8 --request --preload 2");
    events.find_type("transmission_ended");
    put_call(&node, "north", json!({"audio": audio}));
    let talker = Radio::join(&node, "north", "dispatch");
    talker.take_floor();
    client.expect("north: taken by");
    talker.speak(1);
    client.expect("north: speech of sip:dispatch@");
}

#[test]
fn a_client_that_was_granted_in_the_answer_is_alerted() {
    let node = node_with_call(&[]);
    put_call(&node, "ops", json!({"timers": {"alert_margin": "3599s"}}));
    let mut client = Client::join(&node, "ops engine-7 --request --item-codes 190,191");
    client.expect("ops: 3599 s left to talk");
    client.quit();
}

#[test]
fn what_poc_cannot_do_is_refused_by_name() {
    let node = node_with_call(&[]);
    let passive = "v=0\r\nc=IN IP4 127.0.0.1\r\nm=message 9 TCP/MSRP *\r\n\
                   a=path:msrp://127.0.0.1:9/a;tcp\r\na=setup:passive\r\n";
    for (path, body, field) in [
        ("", json!({"service": "poc", "max_transmitters": 2}), "max_transmitters"),
        ("/members/a", json!({"user": "sip:a@b", "offer": passive}), "offer"),
        ("/members/a", json!({"dialect": {"alert_margin_item": 101}}), "alert_margin_item"),
    ] {
        let reply = node.request("PUT", &format!("/v1/calls/ops{path}"), &body.to_string());
        assert!(reply.text.contains(&format!("{field}\"")), "{reply:?}");
        assert!((400..500).contains(&reply.status));
    }
}

#[test]
fn taken_has_the_ssrc_that_a_client_chose_though_its_sdp_names_none() {
    let node = node_with_call(&[]);
    let listener = Radio::join(&node, "ops", "dispatch");
    let control = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    let offer = format!(
        "v=0\r\nc=IN IP4 127.0.0.1\r\nb=RS:0\r\nb=RR:0\r\n\
             m=audio {0} RTP/AVP 97\r\na=rtpmap:97 AMR/8000\r\n\
         m=application {0} udp TBCP\r\na=fmtp:TBCP tb_granted=1\r\n",
        control.local_addr().unwrap().port()
    );
    node.ok("PUT", "/v1/calls/ops/members/engine-7", &json!({"user": "sip:a@b", "offer": offer}));
    let talker = || match listener.expect("Taken") {
        Message::Taken(taken) => taken.ssrc,
        other => panic!("{other:?}"),
    };
    assert_eq!(talker(), Ssrc(u32::MAX), "it has sent nothing yet");
    for message in [release(None), Message::Request(Request::default())] {
        let datagram = message.encode(Ssrc(77), Dialect::default());
        control
            .send_to(&datagram, listener.terms.control.as_ref().unwrap().remote.unwrap())
            .unwrap();
    }
    assert_eq!(talker(), Ssrc(77));
}

#[test]
fn sessions_that_share_a_control_port_are_told_apart_by_their_audio_ssrcs() {
    let node = node_with_call(&[]);
    put_call(&node, "north", json!({}));
    let [control, audio] = [(); 2].map(|()| std::net::UdpSocket::bind("127.0.0.1:0").unwrap());
    let [control_port, audio_port] = [&control, &audio].map(|it| it.local_addr().unwrap().port());
    let sessions = [("ops", 71), ("north", 72)].map(|(call, ssrc)| {
        let offer = format!(
            "v=0\r\nc=IN IP4 127.0.0.1\r\nb=RS:0\r\nb=RR:0\r\n\
             m=audio {audio_port} RTP/AVP 97\r\na=rtpmap:97 AMR/8000\r\n\
             a=ssrc:{ssrc} cname:chief\r\nm=application {control_port} udp TBCP\r\n"
        );
        let member = json!({"user": "sip:chief@b", "offer": offer});
        node.ok("PUT", &format!("/v1/calls/{call}/members/chief"), &member);
        (Ssrc(ssrc), Radio::join(&node, call, call))
    });
    for (ssrc, listener) in sessions {
        let request = Message::Request(Request::default()).encode(ssrc, Dialect::default());
        control
            .send_to(&request, listener.terms.control.as_ref().unwrap().remote.unwrap())
            .unwrap();
        assert!(matches!(listener.expect("Taken"), Message::Taken(it) if it.ssrc == ssrc));
    }
}

#[test]
fn a_client_learns_that_silence_has_cost_it_the_floor() {
    let node = node_with_call(&[]);
    put_call(&node, "ops", json!({"timers": {"silence": "50ms"}}));
    let _other = Radio::join(&node, "ops", "dispatch");
    let mut client = Client::join(&node, "ops engine-7");
    client.type_in("request").expect("ops: granted");
    assert_eq!(client.expect("ops: revoked: "), "no permission to send");
    client.expect("ops: idle");
    client.quit();
}
