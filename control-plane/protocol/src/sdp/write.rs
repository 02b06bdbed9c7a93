//! Writes offers and answers, for the node and for a handset.

use std::fmt::{Display, Write};
use std::net::IpAddr;

use super::control::Vocabulary;
use super::description::{Role, Section};
use super::{
    Agreement, Codec, Codecs, ControlParameters, Description, Direction, MessageEnd, Policy,
};
use crate::{ImplicitOutcome, Service, Ssrc, Ssrcs};

/// The writer's own side of a session. RTCP is on the port above each RTP port.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Local {
    /// Where it is reached.
    pub address: IpAddr,
    /// Its RTP port for audio.
    pub audio_port: u16,
    /// Its RTP port for video.
    pub video_port: u16,
    /// Its port for control messages.
    pub control_port: u16,
    /// Its end of an MSRP session, if it can have one.
    pub message: Option<MessageEnd>,
    /// The SSRCs that the member is to transmit with.
    pub ssrcs: Ssrcs,
    /// The SSRC that it wants in the header of control messages to it.
    pub header_ssrc: Ssrc,
    /// For the `o=` line: constant through the session.
    pub session_id: u64,
    /// For the `o=` line: one higher whenever the SDP changes (RFC 3264 8).
    pub version: u64,
}

impl Local {
    /// For the first version of an SDP, as yet without ports or an MSRP session.
    pub const fn new(address: IpAddr, ssrcs: Ssrcs, header_ssrc: Ssrc, session_id: u64) -> Self {
        Self {
            address,
            audio_port: 0,
            video_port: 0,
            control_port: 0,
            message: None,
            ssrcs,
            header_ssrc,
            session_id,
            version: 1,
        }
    }

    /// The same with these ports.
    #[must_use]
    pub const fn with_ports(self, audio: u16, video: u16, control: u16) -> Self {
        Self { audio_port: audio, video_port: video, control_port: control, ..self }
    }

    /// The same with this end of an MSRP session, or with none.
    #[must_use]
    pub const fn with_message(self, message: Option<MessageEnd>) -> Self {
        Self { message, ..self }
    }
}

impl Description {
    /// The node's answer to this offer, given what [`agree_as_offer`](Self::agree_as_offer) settled
    /// and what became of its implicit request.
    pub fn answer(&self, agreement: &Agreement, local: &Local, outcome: ImplicitOutcome) -> String {
        let mut writer = Writer::new(self.service, local);
        for section in &self.sections {
            match (section.role, agreement) {
                (Some(role @ Role::Audio), Agreement { audio: Some(leg), .. })
                | (Some(role @ Role::Video), Agreement { video: Some(leg), .. }) => {
                    let direction = Direction::new(leg.receives, leg.sends);
                    writer.media(role, &section.transport, &leg.codec, direction);
                    writer.rtcp_like(section, &leg.codec);
                }
                (Some(Role::Control), Agreement { control: Some(leg), .. }) => {
                    // TS 24.581 14.3.4, 14.3.5, 14.3.7, 14.3.8.
                    let taken = outcome != ImplicitOutcome::NotTaken;
                    let names_ssrc = leg.header_ssrc.is_some()
                        || Vocabulary::of(self.service).volunteers_header_ssrc;
                    writer.control(&ControlParameters {
                        implicit_request: taken,
                        granted: outcome == ImplicitOutcome::Granted,
                        audio_ssrc: taken.then_some(local.ssrcs.audio),
                        video_ssrc: taken.then_some(local.ssrcs.video),
                        header_ssrc: names_ssrc.then_some(local.header_ssrc),
                        preload: if let ImplicitOutcome::Preload(size) = outcome {
                            size
                        } else {
                            0
                        },
                        ..leg.parameters
                    });
                }
                (Some(Role::Message), Agreement { message: Some(leg), .. })
                    if let Some(end) = &local.message =>
                {
                    writer.message(end, "passive", Direction::new(leg.receives, leg.sends));
                }
                _ => writer.declined(section),
            }
        }
        writer.text
    }
}

/// The node's offer of the media that `codecs` has (see [`Codecs::or_defaults`]). `previous` is
/// the node's last SDP in this session, whose `m=` lines must keep their places (RFC 3264 8).
pub fn offer(
    service: Service,
    local: &Local,
    codecs: &Codecs,
    policy: &Policy,
    previous: Option<&Description>,
) -> String {
    let earlier = previous.map_or(&[][..], |previous| &previous.sections);
    let is_new = |role: &Role| earlier.iter().all(|section| section.role != Some(*role));
    let kept = earlier.iter().map(|section| (section.role, Some(section)));
    let added = Role::ALL.into_iter().filter(is_new).map(|role| (Some(role), None));

    let mut writer = Writer::new(service, local);
    for (role, section) in kept.chain(added) {
        let role = role.filter(|role| role.exists_in(service));
        if role == Some(Role::Control) {
            writer.control(&ControlParameters {
                queueing: true,
                timestamps: true,
                priority: policy.transmission_priority(),
                reception_priority: policy.max_reception_priority,
                header_ssrc: Some(local.header_ssrc),
                ..ControlParameters::default()
            });
        } else if let (Some(Role::Message), Some(end)) = (role, &local.message) {
            writer.message(end, "passive", Direction::new(true, !policy.receive_only));
        } else if let Some(role) = role
            && let Some(codec) = codecs.of(role)
        {
            let transport = section.map_or(role.transports()[0], |section| &section.transport);
            writer.media(role, transport, codec, Direction::new(true, !policy.receive_only));
            section.inspect(|section| writer.rtcp_like(section, codec));
        } else if let Some(section) = section {
            writer.declined(section);
        }
    }
    writer.text
}

/// A handset's offer, or its answer to the node's first offer. Without `control` it is a plain RTP
/// endpoint's. It asks for `local.header_ssrc` in the header of messages to it.
pub fn handset(
    service: Service,
    local: &Local,
    codecs: &Codecs,
    direction: Direction,
    control: Option<&ControlParameters>,
) -> String {
    let mut writer = Writer::new(service, local);
    for (role, ssrc) in [(Role::Audio, local.ssrcs.audio), (Role::Video, local.ssrcs.video)] {
        if let Some(codec) = codecs.of(role) {
            writer.media(role, role.transports()[0], codec, direction);
            if direction.sends() {
                writer.line(format_args!("a=ssrc:{ssrc} cname:{}", local.session_id));
            }
        }
    }
    if let Some(control) = control {
        writer.control(&ControlParameters { header_ssrc: Some(local.header_ssrc), ..*control });
    }
    if let Some(end) = &local.message {
        writer.message(end, "active", direction);
    }
    writer.text
}

/// The SDP that makes a player such as ffplay listen on these ports.
pub fn player(
    service: Service,
    address: IpAddr,
    audio_port: u16,
    video_port: u16,
    codecs: &Codecs,
) -> String {
    let local = Local {
        address,
        audio_port,
        video_port,
        control_port: 0,
        message: None,
        ssrcs: Ssrcs::default(),
        header_ssrc: Ssrc::default(),
        session_id: 0,
        version: 0,
    };
    handset(service, &local, codecs, Direction::ReceiveOnly, None)
}

struct Writer<'a> {
    service: Service,
    local: &'a Local,
    text: String,
}

impl<'a> Writer<'a> {
    fn new(service: Service, local: &'a Local) -> Self {
        let Local { address, session_id, version, .. } = local;
        let family = if address.is_ipv6() { "IP6" } else { "IP4" };
        let mut writer = Self { service, local, text: String::new() };
        writer.line("v=0");
        writer.line(format_args!("o=mcdist {session_id} {version} IN {family} {address}"));
        writer.line("s=-");
        writer.line(format_args!("c=IN {family} {address}"));
        writer.line("t=0 0");
        writer
    }

    fn line(&mut self, line: impl Display) {
        write!(self.text, "{line}\r\n").expect("a String takes any text");
    }

    fn media(&mut self, role: Role, transport: &str, codec: &Codec, direction: Direction) {
        let vocabulary = Vocabulary::of(self.service);
        let (port, title) = match role {
            Role::Video => (self.local.video_port, vocabulary.video_title),
            _ => (self.local.audio_port, Some(vocabulary.audio_title)),
        };
        let Codec { payload_type, rtpmap, fmtp } = codec;
        self.line(format_args!("m={} {port} {transport} {payload_type}", role.media()));
        if let Some(title) = title {
            self.line(format_args!("i={title}"));
        }
        self.line(format_args!("a=rtpmap:{payload_type} {rtpmap}"));
        if let Some(fmtp) = fmtp {
            self.line(format_args!("a=fmtp:{payload_type} {fmtp}"));
        }
        self.line(format_args!("a={}", direction.attribute()));
    }

    /// Repeats what `section` says about RTCP, as far as the node does it.
    fn rtcp_like(&mut self, section: &Section, codec: &Codec) {
        let Some(details) = &section.details else { return };
        if details.rtcp_mux {
            self.line("a=rtcp-mux");
        }
        for value in details.feedback_for(codec).values() {
            self.line(format_args!("a=rtcp-fb:{} {value}", codec.payload_type));
        }
    }

    fn control(&mut self, parameters: &ControlParameters) {
        let (port, format) = (self.local.control_port, Vocabulary::of(self.service).format);
        self.line(format_args!("m=application {port} udp {format}"));
        let parameters = parameters.write(self.service);
        if !parameters.is_empty() {
            self.line(format_args!("a=fmtp:{format} {parameters}"));
        }
    }

    /// RFC 4975 8, with RFC 6135's word for who connects.
    fn message(&mut self, end: &MessageEnd, setup: &str, direction: Direction) {
        let path = end.path(self.local.address);
        self.line(format_args!("m=message {} TCP/MSRP *", end.port));
        self.line(format_args!("a=accept-types:{}", path.accept_types));
        self.line(format_args!("a=max-size:{}", end.max_size));
        self.line(format_args!("a=path:{}", path.uris));
        self.line(format_args!("a=setup:{setup}"));
        self.line(format_args!("a={}", direction.attribute()));
    }

    /// RFC 3264 6: a refused `m=` line keeps its place, with port 0.
    fn declined(&mut self, Section { media, transport, formats, .. }: &Section) {
        self.line(format_args!("m={media} 0 {transport} {formats}"));
    }
}
