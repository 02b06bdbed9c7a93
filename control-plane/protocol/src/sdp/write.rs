//! Writes offers and answers, for the node and for a handset.

use std::fmt::{Display, Write};
use std::net::IpAddr;

use super::call_terms::Stated;
use super::control::Vocabulary;
use super::description::{Bandwidth, Details, Role, Section};
use super::payload_types::TELEPHONE_EVENT;
use super::{
    Agreement, CallTerms, Codecs, ControlParameters, Description, Direction, MessageEnd,
    PayloadTypes, Policy,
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

pub(super) fn answer(
    offer: &Description,
    agreement: &Agreement,
    local: &Local,
    outcome: ImplicitOutcome,
) -> String {
    let mut writer = Writer::new(offer.service, local, offer.bandwidth);
    for section in &offer.sections {
        match (section.role, agreement) {
            (Some(role @ Role::Audio), Agreement { audio: Some(leg), .. })
            | (Some(role @ Role::Video), Agreement { video: Some(leg), .. }) => {
                let direction = Direction::new(leg.receives, leg.sends);
                let (codec, crypto) = (leg.codec.clone(), leg.crypto.clone());
                let stated = Stated { codec, numbers: leg.sends_as, crypto };
                let like = section.details.as_ref();
                writer.media(role, &section.transport, &stated, direction, like);
            }
            (Some(Role::Control), Agreement { control: Some(leg), .. }) => {
                // TS 24.581 14.3.4, 14.3.5, 14.3.7, 14.3.8.
                let taken = outcome != ImplicitOutcome::NotTaken;
                let names_ssrc = leg.header_ssrc.is_some()
                    || Vocabulary::of(offer.service).volunteers_header_ssrc;
                writer.control(&ControlParameters {
                    implicit_request: taken,
                    granted: outcome == ImplicitOutcome::Granted,
                    audio_ssrc: taken.then_some(local.ssrcs.audio),
                    video_ssrc: taken.then_some(local.ssrcs.video),
                    header_ssrc: names_ssrc.then_some(local.header_ssrc),
                    preload: if let ImplicitOutcome::Preload(size) = outcome { size } else { 0 },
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

/// The node's offer of the media that `codecs` has (see [`Codecs::or_defaults`]). `previous` is
/// the node's last SDP in this session, whose `m=` lines must keep their places (RFC 3264 8).
pub fn offer(
    service: Service,
    local: &Local,
    codecs: &Codecs,
    policy: &Policy,
    previous: Option<&Description>,
) -> String {
    CallTerms::new(codecs).offer(service, local, policy, previous, None)
}

impl CallTerms<'_> {
    /// The node's offer of the codecs in use. `previous` and `theirs` are the last SDP of the node
    /// and of the member in this session.
    pub fn offer(
        &self,
        service: Service,
        local: &Local,
        policy: &Policy,
        previous: Option<&Description>,
        theirs: Option<&Description>,
    ) -> String {
        let earlier = previous.map_or(&[][..], |previous| &previous.sections);
        let is_new = |role: &Role| earlier.iter().all(|section| section.role != Some(*role));
        let kept = earlier.iter().map(|section| (section.role, Some(section)));
        let added = Role::ALL.into_iter().filter(is_new).map(|role| (Some(role), None));
        let direction = Direction::new(true, !policy.receive_only);
        let names_ssrc = service != Service::Poc || self.is_for_link();

        let bandwidth = previous.map(|previous| previous.bandwidth).unwrap_or_default();
        let mut writer = Writer::new(service, local, bandwidth);
        for (role, section) in kept.chain(added) {
            let role = role.filter(|role| role.exists_in(service));
            if role == Some(Role::Control) {
                writer.control(&ControlParameters {
                    queueing: true,
                    timestamps: true,
                    priority: policy.transmission_priority(),
                    reception_priority: policy.max_reception_priority,
                    header_ssrc: names_ssrc.then_some(local.header_ssrc),
                    ..ControlParameters::default()
                });
            } else if let (Some(Role::Message), Some(end)) = (role, &local.message) {
                // RFC 6135 4.2.2 lets no offer say `passive`.
                writer.message(end, "actpass", direction);
            } else if let Some(role) = role
                && let medium = self.medium(role)
                && let theirs = theirs.and_then(|it| it.active(role)).map(|(_, details)| details)
                && let Some((transport, stated)) = medium.offer(section, theirs)
            {
                let like = section.and_then(|section| section.details.as_ref());
                writer.media(role, transport, &stated, direction, like);
            } else if let Some(section) = section {
                writer.declined(section);
            }
        }
        writer.text
    }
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
    let mut writer = Writer::new(service, local, Bandwidth::default());
    for (role, ssrc) in [(Role::Audio, local.ssrcs.audio), (Role::Video, local.ssrcs.video)] {
        if let Some(codec) = codecs.of(role) {
            let stated =
                Stated { codec: codec.clone(), numbers: PayloadTypes::of(codec), crypto: None };
            writer.media(role, role.transports()[0], &stated, direction, None);
            if direction.sends() {
                writer.line(format_args!("a=ssrc:{ssrc} cname:{}", local.session_id));
            }
        }
    }
    if let Some(control) = control {
        let header_ssrc = (service != Service::Poc).then_some(local.header_ssrc);
        writer.control(&ControlParameters { header_ssrc, ..*control });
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
    fn new(service: Service, local: &'a Local, bandwidth: Bandwidth) -> Self {
        let Local { address, session_id, version, .. } = local;
        let family = if address.is_ipv6() { "IP6" } else { "IP4" };
        let mut writer = Self { service, local, text: String::new() };
        writer.line("v=0");
        writer.line(format_args!("o=mcdist {session_id} {version} IN {family} {address}"));
        writer.line("s=-");
        writer.line(format_args!("c=IN {family} {address}"));
        writer.bandwidth(bandwidth);
        writer.line("t=0 0");
        writer
    }

    fn line(&mut self, line: impl Display) {
        write!(self.text, "{line}\r\n").expect("a String takes any text");
    }

    fn bandwidth(&mut self, bandwidth: Bandwidth) {
        for (kind, value) in Bandwidth::TYPES.into_iter().zip(bandwidth.0) {
            value.inspect(|value| self.line(format_args!("b={kind}:{value}")));
        }
    }

    /// Bandwidth, packet times and RTCP are as in `like`, as far as the node does them.
    fn media(
        &mut self,
        role: Role,
        transport: &str,
        Stated { codec, numbers, crypto }: &Stated,
        direction: Direction,
        like: Option<&Details>,
    ) {
        let vocabulary = Vocabulary::of(self.service);
        let (port, title) = match role {
            Role::Video => (self.local.video_port, vocabulary.video_title),
            _ => (self.local.audio_port, Some(vocabulary.audio_title)),
        };
        let (number, unspoken) = (codec.payload_type, Details::default());
        let like = like.unwrap_or(&unspoken);
        let companions: String = numbers.companions().map(|(_, it)| format!(" {it}")).collect();
        self.line(format_args!("m={} {port} {transport} {number}{companions}", role.media()));
        if let Some(title) = title {
            self.line(format_args!("i={title}"));
        }
        self.bandwidth(like.bandwidth);
        self.format(number, &codec.rtpmap, codec.fmtp.as_deref());
        for (name, number) in numbers.companions() {
            let is_narrow = name == TELEPHONE_EVENT && numbers.events_at_8_khz;
            let rate = if is_narrow { Some(8000) } else { codec.clock_rate() };
            let rtpmap = format!("{name}/{}", rate.unwrap_or_default());
            // The node passes on any event, so it takes whichever the peer does.
            let listed = like.codecs.iter().find(|it| it.payload_type == number);
            let events = listed.and_then(|it| it.fmtp.as_deref()).unwrap_or("0-15");
            self.format(number, &rtpmap, (name == TELEPHONE_EVENT).then_some(events));
        }
        for (name, value) in &like.packet_times {
            self.line(format_args!("a={name}:{value}"));
        }
        if let Some(crypto) = crypto {
            self.line(format_args!("a=crypto:{}", crypto.reveal()));
        }
        self.line(format_args!("a={}", direction.attribute()));
        if like.rtcp_mux {
            self.line("a=rtcp-mux");
        }
        for value in like.feedback_for(codec).values() {
            self.line(format_args!("a=rtcp-fb:{number} {value}"));
        }
    }

    fn format(&mut self, number: u8, rtpmap: &str, fmtp: Option<&str>) {
        self.line(format_args!("a=rtpmap:{number} {rtpmap}"));
        if let Some(fmtp) = fmtp {
            self.line(format_args!("a=fmtp:{number} {fmtp}"));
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
