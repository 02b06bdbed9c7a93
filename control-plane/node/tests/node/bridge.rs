//! `mcdist client`: its camera and screens, with bare sockets in the place of ffmpeg.

use std::net::UdpSocket;

use mcdist_client::RtpHeader;
use mcdist_protocol::Ssrc;
use serde_json::json;

use crate::client::node_with_call;
use crate::harness::{Client, Folder, Node, PATIENCE, PlayerPorts};

fn packet(ssrc: u32, sequence: u16, payload: &str) -> Vec<u8> {
    let mut packet = [&[0; RtpHeader::LENGTH], payload.as_bytes()].concat();
    let header = RtpHeader { ssrc: Ssrc(ssrc), sequence, payload_type: 35, ..Default::default() };
    header.write(&mut packet);
    packet
}

/// A client that has joined, and a socket that sends to its camera's video port.
fn with_camera(node: &Node, arguments: &str) -> (Client, UdpSocket) {
    let mut client = Client::join(node, &format!("scene {arguments} --camera 0"));
    let camera = UdpSocket::bind("127.0.0.1:0").unwrap();
    camera.connect(client.camera()[0]).unwrap();
    (client, camera)
}

/// A client with two screens, and the video ports of their players.
struct Viewer {
    client: Client,
    players: [UdpSocket; 2],
    folder: Folder,
    _ports: PlayerPorts,
}

impl Viewer {
    fn join(node: &Node, flags: &str) -> Self {
        let (ports, folder) = (PlayerPorts::reserve(), Folder::new());
        let players =
            [0, 4].map(|step| UdpSocket::bind(("127.0.0.1", ports.first + step)).unwrap());
        let arguments = format!("scene viewer --screens 2 --screen {} {flags}", ports.first);
        let mut client =
            Client::join_command(Client::command(node, &arguments).current_dir(folder.path()));
        client.expect("screen 2: ");
        Self { client, players, folder, _ports: ports }
    }

    fn next_on(&self, screen: usize) -> (RtpHeader, String) {
        let mut buffer = [0; 2048];
        self.players[screen].set_read_timeout(Some(PATIENCE)).unwrap();
        let length = self.players[screen].recv(&mut buffer).unwrap();
        let payload = String::from_utf8_lossy(&buffer[RtpHeader::LENGTH..length]).into_owned();
        (RtpHeader::read(&buffer[..length]).unwrap(), payload)
    }
}

#[test]
fn the_camera_is_sent_only_while_permitted_as_the_call_requires() {
    let vp8 = json!({"payload_type": 120, "rtpmap": "VP8/90000"});
    let node = node_with_call(json!({"video": vp8, "reception": "automatic"}));
    let viewer = Viewer::join(&node, "--accept");
    assert!(viewer.folder.read("viewer-2.sdp").contains("a=rtpmap:120 VP8/90000"));
    let (mut sender, camera) = with_camera(&node, "engine");

    camera.send(&packet(7, 1, "too early")).unwrap();
    sender.type_in("request").expect("granted");
    let granted = node.get("/v1/calls/scene")["transmitters"][0]["video_ssrc"].clone();
    camera.send(&[&[0x80, 200, 0, 6][..], &[0; 24]].concat()).unwrap();
    for sequence in 0..50 {
        camera.send(&packet(7, sequence, "live")).unwrap();
    }
    sender.type_in("release").expect("released");
    camera.send(&packet(7, 50, "too late")).unwrap();
    sender.type_in("request").expect("granted");
    camera.send(&packet(8, 9000, "from a restarted encoder")).unwrap();
    let said = sender.quit();

    for sequence in 0..=50 {
        let (header, payload) = viewer.next_on(0);
        assert_eq!((header.sequence, header.payload_type), (sequence, 120));
        assert_eq!(granted, header.ssrc.0);
        assert_eq!(payload, if sequence < 50 { "live" } else { "from a restarted encoder" });
    }
    let counts = [
        "sent 51 video and 0 audio packets",
        "received 0 video and 0 audio packets",
        "dropped 2 packets from the camera: no permission to transmit",
        "dropped 1 datagrams from the camera: not RTP media",
    ];
    assert_eq!(said[said.len() - counts.len()..], counts);
}

#[test]
fn several_streams_take_a_screen_each_or_wait_for_one() {
    let node = node_with_call(json!({"max_transmitters": 3}));
    let mut viewer = Viewer::join(&node, "--accept");
    let mut transmit = |name: &str, told: &str| {
        let (mut client, camera) = with_camera(&node, &format!("{name} --request"));
        client.expect("granted");
        viewer.client.expect(told);
        (client, camera)
    };
    let (first, first_camera) = transmit("first", "screen 1 shows first");
    let (_second, second_camera) = transmit("second", "screen 2 shows second");
    let (_third, third_camera) = transmit("third", "third waits for a screen");

    first_camera.send(&packet(7, 100, "first")).unwrap();
    second_camera.send(&packet(7, 200, "second")).unwrap();
    let (before, payload) = viewer.next_on(0);
    assert_eq!((&*payload, &*viewer.next_on(1).1), ("first", "second"));

    first.quit();
    viewer.client.expect("screen 1 shows third");
    third_camera.send(&packet(7, 300, "third")).unwrap();
    let (after, payload) = viewer.next_on(0);
    assert_eq!((&*payload, after.ssrc, after.sequence), ("third", before.ssrc, 101));
}

#[test]
fn clients_on_ipv4_and_ipv6_share_a_call() {
    if !mcdist_testkit::need("IPv6 on loopback", UdpSocket::bind("[::1]:0").is_ok()) {
        return;
    }
    let node = Node::start(&["--bind", "127.0.0.1,::1", "--shed-after", "30s"]);
    node.put_call("scene", json!({"reception": "automatic", "timers": {"silence": "0s"}}));
    let viewer = Viewer::join(&node, "--address 127.0.0.1");
    let (mut sender, camera) = with_camera(&node, "engine --address ::1");
    sender.type_in("request").expect("granted");
    let answer = node.get("/v1/calls/scene/members/engine")["answer"].to_string();
    assert!(answer.contains("c=IN IP6 ::1"), "{answer}");
    camera.send(&packet(7, 1, "across")).unwrap();
    assert_eq!(viewer.next_on(0).1, "across");
}
