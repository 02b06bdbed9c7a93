//! Speech from ffmpeg, through an MCPTT call on three nodes.

use std::collections::VecDeque;

use serde_json::{Value, json};

use super::standard::{CALL, DISPATCH, ENGINE, LADDER, MEDIC};
use super::standard::{Kind, Leg, Message, Packet, Service, Who, field};
use super::{link, merge};
use crate::ffmpeg::{ffmpeg, frames, say_bye, unread_at};
use crate::harness::{Folder, Node, PlayerPorts, Process, eventually};

const BURSTS: usize = 101;
const PACKETS_PER_BURST: usize = 6;
pub(super) const OPUS: &str = "opus/48000/2";
const WORDS: &str = "Engine seven to dispatch, we are on scene with smoke showing from the second \
    floor. Dispatch copies, ladder two is three minutes out. Ladder two, take the north side and open \
    the roof. All units, evacuate the building now and report to command.";

/// The node of each talker in turn, so that the floor goes from every node to every other.
const TURNS: [usize; 6] = [0, 1, 2, 0, 2, 1];

/// A handset of bare sockets, for calls on several nodes.
pub(super) struct Radio {
    pub leg: Leg,
    inbox: VecDeque<Message>,
    heard: Vec<Packet>,
    /// That of its latest grant.
    pub ssrc: u32,
}

impl Radio {
    pub(super) fn join(node: &Node, service: Service, who: Who, audio: &str) -> Self {
        Self::join_with(node, Leg::with_audio(service, Leg::QUEUEING, audio), who)
    }

    pub(super) fn join_with(node: &Node, mut leg: Leg, who: Who) -> Self {
        leg.offer(node, &who.path(), json!({ "user": who.user() }));
        Self { leg, inbox: VecDeque::new(), heard: Vec::new(), ssrc: 0 }
    }

    /// Reads on to the next message of this kind.
    #[track_caller]
    pub(super) fn expect(&mut self, kind: Kind) -> Message {
        eventually(&format!("a {kind:?} comes"), || {
            self.inbox.extend(self.leg.messages().into_iter().map(Result::unwrap));
            self.inbox.iter().any(|message| message.kind == kind)
        });
        let message =
            std::iter::from_fn(|| self.inbox.pop_front()).find(|it| it.kind == kind).unwrap();
        if kind == Kind::Granted {
            self.ssrc = message.ssrc(field::AUDIO_SSRC).unwrap();
        }
        message
    }

    #[track_caller]
    pub(super) fn ask(&mut self, priority: u8, answer: Kind) -> Message {
        self.leg.send(&Message::request(priority));
        self.expect(answer)
    }

    pub(super) fn release(&self) {
        self.leg.send(&Message::new(Kind::Release));
    }

    /// Sends these audio packets under its own SSRC, and returns them as they went.
    pub(super) fn say(&self, packets: &[Vec<u8>]) -> Vec<Packet> {
        let send = |octets: &Vec<u8>| {
            let mut packet = Packet { medium: 0, octets: octets.clone() };
            packet.octets[8..12].copy_from_slice(&self.ssrc.to_be_bytes());
            self.leg.send_media(&packet);
            packet
        };
        packets.iter().map(send).collect()
    }

    /// These are all that has come since it was last asked.
    #[track_caller]
    pub(super) fn assert_hears(&mut self, packets: &[Packet]) {
        eventually("the packets arrive", || {
            self.heard.extend(self.leg.packets());
            self.heard.len() >= packets.len()
        });
        assert_eq!(std::mem::take(&mut self.heard), packets);
    }
}

/// An MCPTT call down a chain of nodes, in which no timer ends or repeats anything.
pub(super) fn chain<const N: usize>() -> [Node; N] {
    let nodes = [(); N].map(|()| Node::start(&["--shed-after", "30s"]));
    let timers = json!({
        "silence": "0s", "max_duration": "10m", "revoke_grace": "1m", "idle_sends": 1,
        "granted_sends": 1, "link_repeat": "5s", "link_silence": "60s",
    });
    let audio = json!({ "payload_type": 96, "rtpmap": OPUS });
    for node in &nodes {
        node.ok("PUT", CALL, &json!({ "service": "mcptt", "timers": timers, "audio": audio }));
    }
    for pair in nodes.windows(2) {
        link((&pair[1], "fire"), (&pair[0], "fire"));
        merge(&pair[1], "fire");
    }
    nodes
}

/// Returns ffmpeg's RTP packets, and the frames that it decodes from their source.
fn record_speech(folder: &Folder) -> (Vec<Vec<u8>>, Vec<String>) {
    let count = BURSTS * PACKETS_PER_BURST;
    std::fs::write(folder.path().join("words"), WORDS).unwrap();
    let encode = format!(
        "-f lavfi -i flite=textfile=words -c:a libopus -ac 2 -b:a 24k -vbr off -frames:a {count} \
         speech.nut"
    );
    ffmpeg(folder, &encode).expect_success();
    // RTP does not say how many samples the encoder padded with, so the source keeps them too.
    let packetize = "-flags2 +skip_manual -i speech.nut -f framemd5 source \
                     -c copy -payload_type 96 -rtpflags skip_rtcp -packetsize 1200 -f rtp speech.rtp";
    ffmpeg(folder, packetize).expect_success();
    // At a constant rate the packets are all of one size.
    let file = std::fs::read(folder.path().join("speech.rtp")).unwrap();
    let packets: Vec<_> = file.chunks(file.len() / count).map(<[u8]>::to_vec).collect();
    assert!(packets.len() == count && packets.iter().all(|packet| packet[0] == 0x80));
    (packets, frames(folder, "source"))
}

/// ffmpeg as a member, which decodes all that it is sent.
struct Decoder {
    process: Process,
    ports: PlayerPorts,
}

impl Decoder {
    fn join(node: &Node, folder: &Folder) -> Self {
        let ports = PlayerPorts::reserve();
        let port = ports.first;
        let sdp =
            format!("v=0\nc=IN IP4 127.0.0.1\nm=audio {port} RTP/AVP 96\na=rtpmap:96 {OPUS}\n");
        std::fs::write(folder.path().join(format!("{port}.sdp")), &sdp).unwrap();
        let input = format!("-protocol_whitelist file,udp,rtp -listen_timeout 600 -i {port}.sdp");
        let process = ffmpeg(folder, &format!("{input} -f framemd5 {port}.frames"));
        let who = Who("decoder");
        node.ok("PUT", &who.path(), &json!({ "user": who.user(), "offer": sdp }));
        Self { process, ports }
    }

    /// The talkers are faster than speech, and must not fill its socket.
    fn catch_up(&self) {
        eventually("ffmpeg has read it all", || unread_at(self.ports.first) == Some(0));
    }

    fn finish(mut self, folder: &Folder) -> Vec<String> {
        self.catch_up();
        say_bye(self.ports.first + 1);
        self.process.expect_success();
        frames(folder, &format!("{}.frames", self.ports.first))
    }
}

/// One node's share of the call.
struct Station {
    node: Node,
    talker: Radio,
    listener: Radio,
    decoder: Decoder,
}

impl Station {
    /// Who talks, and to how many.
    fn routes(&self) -> [Value; 2] {
        let call = self.node.get(CALL);
        ["member", "receivers"].map(|name| call["transmitters"][0][name].clone())
    }
}

/// The talker of one station says these, and everybody else at all of them hears just that.
#[track_caller]
fn say(stations: &mut [Station], talker: usize, packets: &[Vec<u8>], then_release: bool) {
    let said = stations[talker].talker.say(packets);
    if then_release {
        stations[talker].talker.release();
    }
    for (index, station) in stations.iter_mut().enumerate() {
        station.listener.assert_hears(&said);
        station.talker.assert_hears(if index == talker { &[] } else { &said });
    }
}

/// The last station's talker goes on while the chain is split above station `cut`, and merged again.
/// Meanwhile the root's talker says the same words to the other half, so that every decoder is owed
/// the whole speech.
fn split_and_merge(stations: &mut [Station], cut: usize, packets: &[Vec<u8>]) {
    let routes = |stations: &[Station]| stations.iter().map(Station::routes).collect::<Vec<_>>();
    let whole = routes(stations);
    let (upper, lower) = stations.split_at_mut(cut);
    assert_eq!(
        lower[0].node.ok("POST", &format!("{CALL}/split"), &json!({}))["role"],
        "controlling"
    );
    say(lower, lower.len() - 1, packets, false);
    upper[0].talker.ask(0, Kind::Granted);
    say(upper, 0, packets, true);
    upper[0].talker.expect(Kind::Idle);
    merge(&lower[0].node, "fire");
    eventually("the talker reaches every node again", || routes(stations) == whole);
}

#[test]
fn speech_crosses_three_nodes_whole_over_a_hundred_changes_of_talker_a_split_and_a_merge() {
    if !mcdist_testkit::need_tools(&["ffmpeg"]) {
        return;
    }
    let folder = Folder::new();
    let (packets, source) = record_speech(&folder);
    let join = |node: &Node, who| Radio::join(node, Service::Mcptt, who, OPUS);
    let stations = chain::<3>().into_iter().zip([DISPATCH, ENGINE, LADDER]);
    let mut stations = Vec::from_iter(stations.map(|(node, who)| Station {
        talker: join(&node, who),
        listener: join(&node, MEDIC),
        decoder: Decoder::join(&node, &folder),
        node,
    }));

    stations[TURNS[0]].talker.ask(0, Kind::Granted);
    for (turn, mut burst) in packets.chunks(PACKETS_PER_BURST).enumerate() {
        let [talker, next] = [turn, turn + 1].map(|turn| TURNS[turn % TURNS.len()]);
        if turn % 20 == 0 {
            stations.iter().for_each(|station| station.decoder.catch_up());
        }
        // Both are turns of the last station.
        if let Some((_, cut)) = [(44, 2), (58, 1)].into_iter().find(|&(at, _)| at == turn) {
            say(&mut stations, talker, &burst[..2], false);
            split_and_merge(&mut stations, cut, &burst[2..4]);
            burst = &burst[4..];
        }
        // The next is already waiting, so each release is at once another's grant.
        stations[next].talker.ask(0, Kind::PositionInfo);
        say(&mut stations, talker, burst, true);
        stations[next].talker.expect(Kind::Granted);
    }
    assert_eq!(source.len(), packets.len());
    for station in stations {
        assert!(station.decoder.finish(&folder) == source, "ffmpeg decoded other speech");
    }
}
