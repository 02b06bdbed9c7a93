//! The sockets and the SDP of one leg to the node, a server's or a handset's.

use std::net::{SocketAddr, UdpSocket};

use serde_json::{Value, json};

use super::{Message, Service};
use crate::harness::{Member, Node};

/// An RTP packet, of audio (medium 0) or video (1).
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Packet {
    pub medium: usize,
    pub octets: Vec<u8>,
}

impl Packet {
    pub(crate) fn ssrc(&self) -> u32 {
        u32::from_be_bytes(self.octets[8..12].try_into().unwrap())
    }
}

struct Medium {
    name: &'static str,
    format: String,
    rtp: UdpSocket,
    /// Never read. It keeps the node's RTCP off the next port up, which may be another test's.
    rtcp: UdpSocket,
}

pub(crate) struct Leg {
    service: Service,
    media: Vec<Medium>,
    control: UdpSocket,
    /// Those of its `m=application` line. A plain RTP endpoint has no such line.
    parameters: Option<String>,
    node_sdp: String,
}

fn bind() -> UdpSocket {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.set_nonblocking(true).unwrap();
    socket
}

fn port(socket: &UdpSocket) -> u16 {
    socket.local_addr().unwrap().port()
}

fn receive(socket: &UdpSocket) -> Option<Vec<u8>> {
    let mut buffer = [0; 2048];
    socket.recv(&mut buffer).ok().map(|length| buffer[..length].to_vec())
}

impl Leg {
    pub(crate) const QUEUEING: Option<&str> = Some("mc_queueing;mc_priority=255");
    pub(crate) const NO_QUEUEING: Option<&str> = Some("mc_priority=255");
    pub(crate) const PLAIN_RTP: Option<&str> = None;

    pub(crate) fn new(service: Service, parameters: Option<&str>) -> Self {
        Self::with_audio(service, parameters, "AMR-WB/16000")
    }

    pub(crate) fn with_audio(service: Service, parameters: Option<&str>, rtpmap: &str) -> Self {
        let medium = |name, format| Medium { name, format, rtp: bind(), rtcp: bind() };
        let mut media = vec![medium("audio", format!("96\r\na=rtpmap:96 {rtpmap}"))];
        if service == Service::McVideo {
            let h264 = "97\r\na=rtpmap:97 H264/90000\r\na=fmtp:97 packetization-mode=1";
            media.push(medium("video", h264.into()));
        }
        let parameters = parameters.map(str::to_owned);
        Self { service, media, control: bind(), parameters, node_sdp: String::new() }
    }

    /// Makes it the member at `path`, by its own offer.
    #[track_caller]
    pub(crate) fn offer(&mut self, node: &Node, path: &str, mut body: Value) {
        body["offer"] = self.sdp().into();
        self.node_sdp = node.ok("PUT", path, &body)["answer"].as_str().unwrap().to_owned();
    }

    /// The same, by answering the node's.
    #[track_caller]
    pub(super) fn answer(&mut self, node: &Node, path: &str, body: &Value) {
        self.node_sdp = node.ok("PUT", path, body)["offer"].as_str().unwrap().to_owned();
        node.ok("PUT", path, &json!({ "answer": self.sdp() }));
    }

    fn sdp(&self) -> String {
        let mut sdp = "v=0\r\no=vendor 7 7 IN IP4 127.0.0.1\r\ns=-\r\nc=IN IP4 127.0.0.1\r\n\
                       b=RS:0\r\nb=RR:0\r\nt=0 0\r\n"
            .to_owned();
        for Medium { name, format, rtp, rtcp } in &self.media {
            let (rtp, rtcp) = (port(rtp), port(rtcp));
            sdp += &format!("m={name} {rtp} RTP/AVP {format}\r\na=rtcp:{rtcp}\r\n");
        }
        if let Some(parameters) = &self.parameters {
            let (port, protocol) = (port(&self.control), self.service.either("MCVideo", "MCPTT"));
            let ssrc = format!("{}{}", self.ssrc_parameter(), self.header_ssrc());
            sdp += &format!("m=application {port} udp {protocol}\r\n");
            sdp += &format!("a=fmtp:{protocol} {parameters};{ssrc}\r\n");
        }
        sdp
    }

    /// How each side names the SSRC that it wants in the header of its messages (clause 14).
    fn ssrc_parameter(&self) -> &'static str {
        self.service.either("mc_transmission_ssrc=", "mc_floor_ssrc=")
    }

    fn header_ssrc(&self) -> u32 {
        0x5e00_0000 + u32::from(port(&self.control))
    }

    fn node_header_ssrc(&self) -> Option<u32> {
        let (_, rest) = self.node_sdp.split_once(self.ssrc_parameter())?;
        rest.split([';', '\r']).next()?.parse().ok()
    }

    fn node_address(&self, media: &str) -> SocketAddr {
        Member::address_in(&self.node_sdp, media)
    }

    pub(crate) fn send(&self, message: &Message) {
        let ssrc = self.node_header_ssrc().unwrap_or(self.header_ssrc());
        let datagram = message.write(self.service, ssrc);
        self.control.send_to(&datagram, self.node_address("application")).unwrap();
    }

    pub(crate) fn send_media(&self, packet: &Packet) {
        let medium = &self.media[packet.medium];
        medium.rtp.send_to(&packet.octets, self.node_address(medium.name)).unwrap();
    }

    /// The messages that have come, with an error for each datagram that cannot be read.
    pub(crate) fn messages(&self) -> Vec<Result<Message, String>> {
        let mut all = Vec::new();
        while let Some(datagram) = receive(&self.control) {
            match Message::read(self.service, self.header_ssrc(), &datagram) {
                Ok(messages) => all.extend(messages.into_iter().map(Ok)),
                Err(fault) => all.push(Err(format!("{fault}: {datagram:02x?}"))),
            }
        }
        all
    }

    /// The media that has come.
    pub(crate) fn packets(&self) -> Vec<Packet> {
        let mut all = Vec::new();
        for (medium, Medium { rtp, .. }) in self.media.iter().enumerate() {
            all.extend(std::iter::from_fn(|| receive(rtp)).map(|octets| Packet { medium, octets }));
        }
        all
    }
}
