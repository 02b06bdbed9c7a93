//! Speech from ffmpeg, through talker after talker.

use std::io::Write;
use std::net::{SocketAddr, UdpSocket};
use std::process::Stdio;

use serde_json::json;

use super::put_call;
use crate::ffmpeg::{ffmpeg, ffmpeg_command};
use crate::harness::{Client, Folder, Member, Node, PATIENCE, Process};

const CHANGES_OF_TALKER: usize = 100;
const RTP_HEADER: usize = 12;

/// An ffmpeg that is ready to send, as fast as it can, the clip that it is about to be given.
fn microphone(folder: &Folder, target: SocketAddr) -> Process {
    let arguments = format!("-f ogg -i pipe:0 -c copy -rtpflags skip_rtcp -f rtp rtp://{target}");
    Process::spawn(ffmpeg_command(folder, &arguments).stdin(Stdio::piped()))
}

fn speak(mut microphone: Process, clip: &[u8]) {
    microphone.0.stdin.take().unwrap().write_all(clip).unwrap();
    assert!(microphone.0.wait().unwrap().success());
}

fn next_payload(socket: &UdpSocket) -> Option<Vec<u8>> {
    let mut buffer = [0; 2048];
    socket.recv(&mut buffer).ok().map(|length| buffer[RTP_HEADER..length].to_vec())
}

#[test]
fn every_burst_arrives_whole_over_a_hundred_changes_of_talker() {
    if !mcdist_testkit::need_tools(&["ffmpeg"]) {
        return;
    }
    let folder = Folder::new();
    ffmpeg(&folder, "-f lavfi -i flite=text=mayday -c:a libopus -ac 2 clip.ogg").expect_success();
    let clip = std::fs::read(folder.path().join("clip.ogg")).unwrap();
    let recorder = Member::plain();
    speak(microphone(&folder, recorder.audio.local_addr().unwrap()), &clip);
    recorder.audio.set_nonblocking(true).unwrap();
    let spoken: Vec<_> = std::iter::from_fn(|| next_payload(&recorder.audio)).collect();
    assert!(spoken.len() > 20, "{} packets", spoken.len());
    recorder.audio.set_nonblocking(false).unwrap();
    recorder.audio.set_read_timeout(Some(PATIENCE)).unwrap();

    let node = Node::start(&["--shed-after", "30s"]);
    put_call(&node, "talk", json!({}));
    let offer = recorder.sdp().replace("AMR-WB/16000", "opus/48000/2");
    node.ok("PUT", "/v1/calls/talk/members/recorder", &json!({"user": "sip:log", "offer": offer}));
    let dispatch = Client::join(&node, "talk dispatch");
    let mut talkers = ["engine-7", "ladder-2"].map(|name| {
        let mut client = Client::join(&node, &format!("talk {name} --camera 0"));
        let port: SocketAddr = client.expect("camera: send audio to rtp://").parse().unwrap();
        (client, port)
    });

    let mut ready = microphone(&folder, talkers[0].1);
    talkers[0].0.type_in("request").expect("granted");
    for burst in 0..=CHANGES_OF_TALKER {
        // The next is already waiting, so each release is at once another's grant.
        let [(talker, _), (next, port)] = &mut talkers;
        next.type_in("request").expect("queued");
        speak(std::mem::replace(&mut ready, microphone(&folder, *port)), &clip);
        talker.type_in("release");
        next.expect("granted");
        talker.expect("released");
        let heard: Vec<_> = spoken.iter().map_while(|_| next_payload(&recorder.audio)).collect();
        assert!(heard == spoken, "burst {burst} differs");
        talkers.swap(0, 1);
    }
    let packets = (CHANGES_OF_TALKER + 1) * spoken.len();
    assert_eq!(node.get("/v1/calls/talk/members/recorder")["counters"]["copies_sent"], packets);
    let said = dispatch.quit();
    assert!(said.contains(&format!("received 0 video and {packets} audio packets")), "{said:#?}");
}
