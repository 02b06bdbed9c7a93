//! Reads SDP as devices write it: strict about what we act on, blind to the rest.

use std::net::{IpAddr, SocketAddr};

use sdp_types::{Attribute, Connection, Media, ParserError, Rtcp, Session};

use super::codec::{Encoding, static_rtpmap};
use super::control::Vocabulary;
use super::crypto::Crypto;
use super::description::{Bandwidth, Details, Feedback, Role, Section, is_secure};
use super::{Codec, ControlParameters, Description, Direction, MessageLeg, SdpError};
use crate::msrp::Path;
use crate::{Service, Ssrc};

/// Bounds the work that one SDP can cause.
const LONGEST_OCTETS: usize = 32 * 1024;
/// It is repeated in every MSRP frame.
const LONGEST_PATH: usize = 1024;

pub(super) fn parse(text: &str, service: Service) -> Result<Description, SdpError> {
    let (tidy, mut numbers) = tidy(text)?;
    let session = Session::parse(tidy.as_bytes()).map_err(explain)?;
    let shared = Block::new(session.connection.as_slice(), &session.attributes, &mut numbers);
    let roles = assign_roles(&session.medias, service);

    let mut family = Family::default();
    let mut sections = Vec::new();
    for (media, role) in session.medias.iter().zip(roles) {
        let line = numbers.media.next().unwrap_or_default();
        let own = Block::new(&media.connections, &media.attributes, &mut numbers);
        let reader = SectionReader { line, media, own: &own, shared: &shared };
        let details = role.filter(|_| media.port != 0).map(|role| match role {
            Role::Audio | Role::Video => reader.rtp(&mut family),
            Role::Control => reader.control(service, &mut family),
            Role::Message => reader.message(&mut family),
        });
        sections.push(Section {
            line,
            media: media.media.to_ascii_lowercase(),
            transport: role.and_then(|role| transport(media, role)).unwrap_or(&media.proto).into(),
            formats: media.fmt.clone(),
            role,
            details: details.transpose()?,
        });
    }
    Ok(Description {
        service,
        ipv6: family.ipv6,
        bandwidth: bandwidth(&session.bandwidths),
        sections,
    })
}

/// The numbers of each kind of line, in order, since [`Session`] does not keep them.
struct LineNumbers {
    media: std::vec::IntoIter<usize>,
    connections: std::vec::IntoIter<usize>,
    attributes: std::vec::IntoIter<usize>,
}

/// Evens out case and spacing in the lines that we act on and blanks the others, so that a fault
/// in those cannot refuse a member. Every line keeps its number.
fn tidy(text: &str) -> Result<(String, LineNumbers), SdpError> {
    if text.len() > LONGEST_OCTETS {
        return Err(SdpError::malformed(None, format!("longer than {LONGEST_OCTETS} octets")));
    }
    let (mut tidy, mut value) = (String::with_capacity(text.len()), String::new());
    let (mut media, mut connections, mut attributes) = (Vec::new(), Vec::new(), Vec::new());
    for (number, line) in (1..).zip(text.trim_start_matches('\u{feff}').lines()) {
        let (key, words) = match line.trim().as_bytes() {
            [key, b'=', ..] => (char::from(key.to_ascii_lowercase()), &line.trim()[2..]),
            _ => (' ', ""),
        };
        value.clear();
        for word in words.split_whitespace() {
            if !value.is_empty() {
                value.push(' ');
            }
            value.push_str(word);
        }
        match key {
            'v' => {}
            'b' if is_bandwidth(&value) => {}
            'm' => media.push(number),
            'c' => connections.push(number),
            'a' if value.starts_with(|first: char| first.is_ascii_alphanumeric()) => {
                attributes.push(number);
            }
            _ => {
                tidy.push('\n');
                continue;
            }
        }
        if value.contains(char::is_control) {
            return Err(SdpError::malformed(number, "the line holds a control character"));
        }
        tidy.extend([key, '=']);
        tidy.push_str(&value);
        tidy.push('\n');
    }
    let [media, connections, attributes] = [media, connections, attributes].map(Vec::into_iter);
    Ok((tidy, LineNumbers { media, connections, attributes }))
}

fn is_bandwidth(value: &str) -> bool {
    value.split_once(':').is_some_and(|(kind, number)| {
        Bandwidth::TYPES.iter().any(|it| it.eq_ignore_ascii_case(kind))
            && number.parse::<u32>().is_ok()
    })
}

fn bandwidth(lines: &[sdp_types::Bandwidth]) -> Bandwidth {
    let find = |kind| lines.iter().find(|it| it.bwtype.eq_ignore_ascii_case(kind));
    Bandwidth(Bandwidth::TYPES.map(|kind| find(kind).map(|line| line.bandwidth)))
}

fn explain(error: ParserError) -> SdpError {
    use ParserError::*;
    let (line, message) = match error {
        InvalidVersion(line, _) => (Some(line), "the version must be 0".into()),
        MultipleVersions(line) => (Some(line), "a second v= line: give one SDP at a time".into()),
        MultipleConnections(line) => (Some(line), "a second c= line for the session".into()),
        MissingField(line, field) => (Some(line), format!("missing {}", field.to_lowercase())),
        InvalidLineFormat(line, field)
        | InvalidFieldEncoding(line, field)
        | InvalidFieldFormat(line, field)
        | FieldTrailingData(line, field) => (Some(line), format!("bad {}", field.to_lowercase())),
        _ => (None, "not SDP: it must begin with v=0".into()),
    };
    SdpError::malformed(line, message)
}

/// Gives each role to the first section that suits it, preferring one with a port.
fn assign_roles(medias: &[Media], service: Service) -> Vec<Option<Role>> {
    let mut roles = vec![None; medias.len()];
    for role in Role::ALL.into_iter().filter(|role| role.exists_in(service)) {
        let suits = |media: &Media| {
            media.media.eq_ignore_ascii_case(role.media())
                && transport(media, role).is_some()
                && (role != Role::Control
                    || media.fmt.eq_ignore_ascii_case(Vocabulary::of(service).format))
        };
        let suitable = medias.iter().zip(&mut roles).filter(|(media, _)| suits(media));
        if let Some((_, slot)) = suitable.min_by_key(|(media, _)| media.port == 0) {
            *slot = Some(role);
        }
    }
    roles
}

fn transport(media: &Media, role: Role) -> Option<&'static str> {
    role.transports().iter().copied().find(|known| known.eq_ignore_ascii_case(&media.proto))
}

/// The `c=` and `a=` lines of the session or of one section, with their numbers.
struct Block<'a> {
    connections: Vec<(&'a Connection, usize)>,
    attributes: Vec<(&'a Attribute, usize)>,
}

impl<'a> Block<'a> {
    fn new(
        connections: &'a [Connection],
        attributes: &'a [Attribute],
        numbers: &mut LineNumbers,
    ) -> Self {
        Self {
            connections: connections.iter().zip(&mut numbers.connections).collect(),
            attributes: attributes.iter().zip(&mut numbers.attributes).collect(),
        }
    }

    fn values(&self, name: &str) -> impl Iterator<Item = (&'a str, usize)> {
        let named = move |(it, _): &&(&Attribute, usize)| it.attribute.eq_ignore_ascii_case(name);
        let attributes = self.attributes.iter().filter(named);
        attributes.map(|(it, line)| (it.value.as_deref().unwrap_or_default().trim(), *line))
    }

    /// The rest of each `a=name:format rest` line.
    fn values_for(&self, name: &str, format: &str) -> impl Iterator<Item = (&'a str, usize)> {
        self.values(name).filter_map(move |(value, line)| {
            let (first, rest) = value.split_once(' ').unwrap_or((value, ""));
            first.eq_ignore_ascii_case(format).then_some((rest, line))
        })
    }

    fn has(&self, name: &str) -> bool {
        self.values(name).next().is_some()
    }

    fn direction(&self) -> Option<Direction> {
        Direction::ALL.into_iter().rfind(|direction| self.has(direction.attribute()))
    }
}

struct SectionReader<'a> {
    line: usize,
    media: &'a Media,
    own: &'a Block<'a>,
    shared: &'a Block<'a>,
}

impl SectionReader<'_> {
    fn rtp(&self, family: &mut Family) -> Result<Details, SdpError> {
        let remote = self.remote(family)?;
        let rtcp_mux = self.own.has("rtcp-mux");
        let direction = self.own.direction().or(self.shared.direction()).unwrap_or_default();
        let codecs = self.codecs()?;
        let (crypto, keying_fault) = self.keys();
        Ok(Details {
            remote,
            rtcp: match remote {
                Some(remote) if !rtcp_mux => self.rtcp(remote, family)?,
                _ => remote,
            },
            rtcp_mux,
            // A member is known by its address, so without one it cannot send either.
            direction: if remote.is_some() { direction } else { Direction::Inactive },
            feedback: codecs.iter().map(|codec| self.feedback(codec)).collect(),
            codecs,
            ssrc: self.ssrc()?,
            bandwidth: bandwidth(&self.media.bandwidths),
            packet_times: self.packet_times(),
            crypto,
            keying_fault,
            ..Details::default()
        })
    }

    fn packet_times(&self) -> Vec<(&'static str, String)> {
        let read = |name| {
            let (value, _) = self.own.values(name).chain(self.shared.values(name)).next()?;
            let is_a_time = value.parse().is_ok_and(|ms: f32| ms.is_finite() && ms > 0.0);
            is_a_time.then(|| (name, value.to_owned()))
        };
        ["ptime", "maxptime"].into_iter().filter_map(read).collect()
    }

    /// Under a clear profile `a=crypto` is only a wish, which is not granted.
    fn keys(&self) -> (Vec<Crypto>, Option<SdpError>) {
        if !is_secure(&self.media.proto.to_ascii_uppercase()) {
            return (Vec::new(), None);
        }
        let lines = || self.own.values("crypto");
        let crypto: Vec<_> = lines().filter_map(|(text, line)| Crypto::read(text, line)).collect();
        let dtls = self.own.values("fingerprint").chain(self.shared.values("fingerprint")).next();
        let fault = match (lines().next(), dtls) {
            _ if !crypto.is_empty() => None,
            (Some((_, line)), _) => {
                Some(SdpError::malformed(line, "a=crypto takes a tag, a suite and inline:KEY"))
            }
            (None, Some((_, line))) => Some(SdpError::impossible(
                line,
                "the node takes no part in DTLS: use RTP/AVP, or a key that every member has",
            )),
            (None, None) => None,
        };
        (crypto, fault)
    }

    fn control(&self, service: Service, family: &mut Family) -> Result<Details, SdpError> {
        let remote = self.remote(family)?;
        let mut parameters = ControlParameters::unspoken(service);
        for (text, line) in self.own.values_for("fmtp", Vocabulary::of(service).format) {
            parameters.read(text, service).map_err(|fault| SdpError::malformed(line, fault))?;
        }
        Ok(Details { remote, parameters, ..Details::default() })
    }

    /// RFC 4975 8. Its addresses are not used: whoever knows the node's URI connects to the node.
    fn message(&self, family: &mut Family) -> Result<Details, SdpError> {
        let remote = self.remote(family)?;
        let first = |name| self.own.values(name).next();
        let (uris, line) = first("path").unwrap_or(("", self.line));
        let mut path = Path::new(uris).filter(|_| uris.len() <= LONGEST_PATH).ok_or_else(|| {
            SdpError::malformed(line, "m=message needs an a=path:msrp://HOST:PORT/SESSION;tcp")
        })?;
        if let Some((types, _)) = first("accept-types") {
            types.clone_into(&mut path.accept_types);
        }
        if let Some((size, line)) = first("max-size") {
            let fault = |_| SdpError::malformed(line, "a=max-size takes a number of octets");
            path.max_size = Some(size.parse().map_err(fault)?);
        }
        let setup = first("setup").map(|(it, line)| (it.to_ascii_lowercase(), line));
        let is_passive = setup.as_ref().is_some_and(|(it, _)| it == "passive");
        let direction = self.own.direction().or(self.shared.direction()).unwrap_or_default();
        let (sends, receives) = (direction.sends(), direction.receives());
        let leg = MessageLeg { path, listens_at: remote.filter(|_| is_passive), sends, receives };
        Ok(Details { remote, message: Some(leg), setup, ..Details::default() })
    }

    fn remote(&self, family: &mut Family) -> Result<Option<SocketAddr>, SdpError> {
        let (connection, line) = (self.own.connections.first().or(self.shared.connections.first()))
            .ok_or_else(|| SdpError::malformed(self.line, "no c= line gives its address"))?;
        let address = family.admit(&connection.connection_address, *line)?;
        Ok(address.map(|address| SocketAddr::new(address, self.media.port)))
    }

    /// RFC 3605, or else the next port up.
    fn rtcp(&self, rtp: SocketAddr, family: &mut Family) -> Result<Option<SocketAddr>, SdpError> {
        let Some((value, line)) = self.own.values("rtcp").next() else {
            return Ok(rtp.port().checked_add(1).map(|port| SocketAddr::new(rtp.ip(), port)));
        };
        let rtcp: Rtcp = value.parse().map_err(|_| {
            SdpError::malformed(line, "a=rtcp takes a port, and perhaps IN IP4 and an address")
        })?;
        let address = match &rtcp.connection_address {
            Some(text) => family.admit(text, line)?,
            None => Some(rtp.ip()),
        };
        Ok(address.filter(|_| rtcp.port != 0).map(|address| SocketAddr::new(address, rtcp.port)))
    }

    fn codecs(&self) -> Result<Vec<Codec>, SdpError> {
        let mut codecs = Vec::new();
        let mut seen = [false; 128];
        for format in self.media.fmt.split(' ') {
            let payload_type: u8 =
                format.parse().ok().filter(|number| *number < 128).ok_or_else(|| {
                    SdpError::malformed(self.line, format!("{format:?} is not a payload type"))
                })?;
            if !std::mem::replace(&mut seen[usize::from(payload_type)], true) {
                codecs.extend(self.codec(payload_type)?);
            }
        }
        Ok(codecs)
    }

    /// `None` if nothing says what the number means.
    fn codec(&self, payload_type: u8) -> Result<Option<Codec>, SdpError> {
        let format = payload_type.to_string();
        let rtpmap = match self.own.values_for("rtpmap", &format).next() {
            Some((rtpmap, line)) if Encoding::parse(rtpmap).is_none() => {
                let fault = "a=rtpmap takes an encoding and a clock rate, such as opus/48000/2";
                return Err(SdpError::malformed(line, fault));
            }
            Some((rtpmap, _)) => Some(rtpmap),
            None => static_rtpmap(payload_type),
        };
        let fmtp =
            self.own.values_for("fmtp", &format).map(|(fmtp, _)| fmtp).find(|it| !it.is_empty());
        Ok(rtpmap.map(|rtpmap| Codec::new(payload_type, rtpmap, fmtp)))
    }

    /// RFC 4585 4.2. Some devices ask for it under a plain profile too.
    fn feedback(&self, codec: &Codec) -> Feedback {
        let format = codec.payload_type.to_string();
        let lines = |format| self.own.values_for("rtcp-fb", format);
        Feedback::of(|value| {
            lines(&format).chain(lines("*")).any(|it| it.0.eq_ignore_ascii_case(value))
        })
    }

    /// RFC 5576 4.1, though some leave out the attribute after the number.
    fn ssrc(&self) -> Result<Option<Ssrc>, SdpError> {
        let Some((value, line)) = self.own.values("ssrc").next() else { return Ok(None) };
        let number = value.split(' ').next().unwrap_or_default().parse();
        let number = number.map_err(|_| SdpError::malformed(line, "a=ssrc takes a 32-bit number"));
        Ok(Some(Ssrc(number?)))
    }
}

/// Keeps an SDP's addresses to one family.
#[derive(Default)]
struct Family {
    ipv6: bool,
    settled: bool,
}

impl Family {
    /// Reads a unicast address. The unspecified one means hold, and gives `None`.
    fn admit(&mut self, text: &str, line: usize) -> Result<Option<IpAddr>, SdpError> {
        let refuse = |fault: &str| Err(SdpError::impossible(line, format!("{text} {fault}")));
        let bare = text.split('/').next().unwrap_or_default().trim_matches(['[', ']']);
        let Ok(address) = bare.parse().map(|address: IpAddr| address.to_canonical()) else {
            return refuse("is not an IP address, and host names are not looked up");
        };
        if address.is_multicast() || matches!(address, IpAddr::V4(v4) if v4.is_broadcast()) {
            return refuse("is not a unicast address");
        }
        if !self.settled {
            *self = Self { ipv6: address.is_ipv6(), settled: !address.is_unspecified() };
        }
        if address.is_unspecified() {
            Ok(None)
        } else if address.is_ipv6() == self.ipv6 {
            Ok(Some(address))
        } else {
            refuse("mixes IPv4 and IPv6 in one SDP")
        }
    }
}
