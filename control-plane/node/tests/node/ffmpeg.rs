//! H.264 and Opus from ffmpeg, through real clients and a real node, into ffmpeg.

use std::net::UdpSocket;
use std::process::{Command, Stdio};

use serde_json::json;

use crate::harness::{Client, Folder, Node, PlayerPorts, Process, eventually};

/// Small enough for a default socket buffer, should a process be kept waiting for all of it. Its
/// key frames still take several packets each.
const ENCODE: &str = "-f lavfi -i testsrc2=size=320x240:rate=25:duration=1 \
    -f lavfi -i sine=sample_rate=48000:duration=1 \
    -c:v libx264 -preset ultrafast -tune zerolatency -g 10 -b:v 400k -c:a libopus -ac 2 clip.nut";
const VIDEO_FRAMES: usize = 25;

#[test]
fn frames_arrive_identical_on_uring() {
    frames_arrive_identical("uring");
}

#[test]
fn frames_arrive_identical_on_sockets() {
    frames_arrive_identical("sockets");
}

fn frames_arrive_identical(io: &str) {
    if !mcdist_testkit::need_tools(&["ffmpeg"]) || Node::on_back_end(io).is_none() {
        return;
    }
    let folder = Folder::new();
    ffmpeg(&folder, ENCODE).expect_success();
    // RTP does not say how many samples the encoder padded with, so the source keeps them too.
    decode(&folder, "-flags2 +skip_manual -i clip.nut", "source").expect_success();
    let (video, audio) = (frames(&folder, "source.video"), frames(&folder, "source.audio"));
    assert_eq!(video.len(), VIDEO_FRAMES);
    assert!(audio.len() >= 50, "{audio:?}");

    let node = Node::start(&["--io", io, "--shed-after", "30s"]);
    node.put_call("scene", json!({"timers": {"silence": "0s", "unwatched": "0s"}}));
    let mut viewers = ["dispatch", "chief"].map(|name| Viewer::join(&node, &folder, name));
    let mut bystander = Client::join(&node, "scene bystander");

    // The second transmitter shows that a player goes on through a change of source.
    for name in ["engine-7", "ladder-2"] {
        transmit(&node, &folder, name, &mut viewers);
        bystander.expect(&format!("{name} transmits"));
        bystander.expect(&format!("{name} has stopped"));
    }

    assert_eq!(node.get("/v1/calls/scene/members/bystander")["counters"]["copies_sent"], 0);
    assert!(bystander.quit().contains(&"received 0 video and 0 audio packets".to_owned()));
    for viewer in viewers {
        let (seen, heard) = viewer.finish(&folder);
        assert_eq!(seen, [&video[..], &video[..]].concat());
        // An Opus decoder carries its state over, so the second clip's samples are not the same.
        assert_eq!((&heard[..audio.len()], heard.len()), (&audio[..], 2 * audio.len()));
    }
}

fn transmit(node: &Node, folder: &Folder, name: &str, viewers: &mut [Viewer]) {
    let mut sender = Client::join(node, &format!("scene {name} --request --camera 0"));
    let [video, audio] = sender.camera();
    sender.expect("granted");
    for viewer in &mut *viewers {
        viewer.client.expect(&format!("receiving {name}"));
    }
    let play = format!(
        "-re -i clip.nut -map 0:v -c copy -bsf:v dump_extra -f rtp rtp://{video} \
         -map 0:a -c copy -f rtp rtp://{audio}"
    );
    ffmpeg(folder, &play).expect_success();
    // At once: whatever the camera has sent must still get through.
    sender.quit();
    for viewer in viewers {
        viewer.client.expect(&format!("{name} has stopped"));
        eventually("the decoder has read it all", || viewer.unread_octets() == Some(0));
    }
}

/// A client with a decoder for its screen.
struct Viewer {
    name: &'static str,
    client: Client,
    decoder: Process,
    ports: PlayerPorts,
}

impl Viewer {
    fn join(node: &Node, folder: &Folder, name: &'static str) -> Self {
        let ports = PlayerPorts::reserve();
        let arguments = format!("scene {name} --accept --screen {}", ports.first);
        let mut client =
            Client::join_command(Client::command(node, &arguments).current_dir(folder.path()));
        client.expect("screen 1: ");
        let input = format!("-protocol_whitelist file,udp,rtp -listen_timeout 600 -i {name}.sdp");
        let viewer = Self { name, client, decoder: decode(folder, &input, name), ports };
        eventually("the decoder listens", || viewer.unread_octets().is_some());
        viewer
    }

    /// What waits on the decoder's two RTP ports, once it has opened both.
    fn unread_octets(&self) -> Option<u64> {
        let table = std::fs::read_to_string("/proc/net/udp").unwrap();
        let unread_at = |port: u16| {
            let mut rows = table.lines().map(|row| row.split_whitespace().collect::<Vec<_>>());
            let row = rows.find(|row| row[1].ends_with(&format!(":{port:04X}")))?;
            u64::from_str_radix(row[4].split_once(':')?.1, 16).ok()
        };
        Some(unread_at(self.ports.first)? + unread_at(self.ports.first + 2)?)
    }

    /// The video and the audio that it decoded.
    fn finish(mut self, folder: &Folder) -> (Vec<String>, Vec<String>) {
        let said = self.client.quit();
        assert!(!said.iter().any(|line| line.starts_with("dropped")), "{said:#?}");
        // An RTCP BYE for each medium is ffmpeg's end of file, at which it flushes its last frame.
        let report_and_bye = [0x80, 201, 0, 1, 0, 0, 0, 1, 0x81, 203, 0, 1, 0, 0, 0, 1];
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        for rtcp_port in [self.ports.first + 1, self.ports.first + 3] {
            socket.send_to(&report_and_bye, ("127.0.0.1", rtcp_port)).unwrap();
        }
        self.decoder.expect_success();
        let frames = |medium| frames(folder, &format!("{}.{medium}", self.name));
        (frames("video"), frames("audio"))
    }
}

pub(crate) fn ffmpeg(folder: &Folder, arguments: &str) -> Process {
    let mut command = Command::new("ffmpeg");
    command.args(["-nostdin", "-loglevel", "error"]).args(arguments.split_whitespace());
    Process::spawn(command.current_dir(folder.path()).stdout(Stdio::null()))
}

fn decode(folder: &Folder, input: &str, name: &str) -> Process {
    let outputs = format!(
        "-map 0:v -vsync passthrough -f framemd5 {name}.video -map 0:a -f framemd5 {name}.audio"
    );
    ffmpeg(folder, &format!("{input} {outputs}"))
}

/// The MD5 of each decoded frame.
pub(crate) fn frames(folder: &Folder, file: &str) -> Vec<String> {
    let listing = folder.read(file);
    let rows = listing.lines().filter(|row| !row.starts_with('#'));
    rows.map(|row| row.split(',').nth(5).unwrap().trim().to_owned()).collect()
}
