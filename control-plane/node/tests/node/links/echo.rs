//! Media that comes back down a link between two nodes.

use std::net::UdpSocket;

use serde_json::{Value, json};

use super::merge;
use super::speech::Radio;
use super::standard::{CALL, DISPATCH, ENGINE, Kind, LADDER, Message, Packet, Service};
use crate::harness::{Member, Node, PATIENCE, rtp};

in_both_services!(a_members_media_that_comes_back_reaches_nobody_again);

fn a_members_media_that_comes_back_reaches_nobody_again(service: Service) {
    let [above, below] = [(); 2].map(|()| Node::start(&["--shed-after", "30s"]));
    let timers = json!({ "silence": "0s", "link_repeat": "5s", "link_silence": "60s" });
    let settings = json!({
        "service": service.name(), "max_transmitters": 2, "reception": "automatic", "timers": timers,
    });
    for node in [&above, &below] {
        node.ok("PUT", CALL, &settings);
    }

    // Each node is told that the other's audio is at this socket, which the test works.
    let relay = UdpSocket::bind("127.0.0.1:0").unwrap();
    relay.set_read_timeout(Some(PATIENCE)).unwrap();
    let through_relay = |sdp: &Value| {
        let sdp = sdp.as_str().unwrap();
        let real = Member::address_in(sdp, "audio");
        let [from, to] =
            [real, relay.local_addr().unwrap()].map(|it| format!("m=audio {} ", it.port()));
        (real, sdp.replace(&from, &to))
    };
    let link = format!("{CALL}/members/link");
    let up = json!({ "user": "sip:region@fire.example", "link": "upstream" });
    let (below_audio, offer) = through_relay(&below.ok("PUT", &link, &up)["offer"]);
    let down = json!({ "user": "sip:station@fire.example", "link": "downstream", "offer": offer });
    let (above_audio, answer) = through_relay(&above.ok("PUT", &link, &down)["answer"]);
    below.ok("PUT", &link, &json!({ "answer": answer }));
    merge(&below, "fire");

    let places = [(&below, ENGINE), (&below, LADDER), (&above, DISPATCH)];
    let [mut engine, mut ladder, mut dispatch] =
        places.map(|(node, who)| Radio::join(node, service, who, "AMR-WB/16000"));
    for talker in [&mut dispatch, &mut engine] {
        talker.leg.send(&Message::request(0));
        talker.expect(Kind::Granted);
    }
    let say = |talker: &Radio, sequence, targets: &[_]| {
        let mut octets = rtp(0, sequence);
        octets[1] = 96;
        let said: Vec<Packet> = talker.say(&[octets]);
        let mut buffer = [0; 2048];
        let length = relay.recv(&mut buffer).unwrap();
        targets.iter().for_each(|target| _ = relay.send_to(&buffer[..length], target).unwrap());
        said
    };
    // An echo that was forwarded would come before the next packet from above.
    for sequence in 0..3 {
        let said = say(&engine, sequence, &[below_audio, above_audio]);
        [&mut ladder, &mut dispatch].into_iter().for_each(|it| it.assert_hears(&said));
        let said = say(&dispatch, sequence, &[below_audio]);
        [&mut ladder, &mut engine].into_iter().for_each(|it| it.assert_hears(&said));
    }
}
