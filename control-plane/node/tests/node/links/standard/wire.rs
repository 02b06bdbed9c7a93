//! Messages as RTCP APP packets: TS 24.581 9.1 and TS 24.380 8.1. The reader forgives nothing.

use std::collections::BTreeMap;

use super::formats::{Kind, Service, Way, field};

const APP: u8 = 204;
const VERSION_2: u8 = 0x80;
const ACK_BIT: u8 = 0x10;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Message {
    pub kind: Kind,
    pub wants_ack: bool,
    /// By id, since their order means nothing.
    pub fields: BTreeMap<u8, Vec<u8>>,
}

/// The value of Track Info (9.2.3.13).
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Track {
    pub queueing: bool,
    pub participant_type: String,
    pub references: Vec<u32>,
}

impl Track {
    pub(crate) fn new(queueing: bool, participant_type: &str, references: &[u32]) -> Self {
        Self { queueing, participant_type: participant_type.into(), references: references.into() }
    }

    fn write(&self) -> Vec<u8> {
        let mut value = vec![self.queueing.into(), self.participant_type.len() as u8];
        value.extend(self.participant_type.bytes());
        value.resize(2 + self.participant_type.len().next_multiple_of(4), 0);
        value.extend(self.references.iter().flat_map(|reference| reference.to_be_bytes()));
        value
    }

    fn read(value: &[u8]) -> Option<Self> {
        let (&[queueing @ (0 | 1), length], rest) = value.split_first_chunk()? else { return None };
        let (padded, references) =
            rest.split_at_checked(usize::from(length).next_multiple_of(4))?;
        let (references @ [_, ..], []) = references.as_chunks() else { return None };
        Some(Self {
            queueing: queueing == 1,
            participant_type: String::from_utf8(padded[..length.into()].to_vec()).ok()?,
            references: references.iter().copied().map(u32::from_be_bytes).collect(),
        })
    }
}

impl Message {
    pub(crate) fn new(kind: Kind) -> Self {
        Self { kind, wants_ack: false, fields: BTreeMap::new() }
    }

    pub(crate) fn request(priority: u8) -> Self {
        Self::new(Kind::Request).with(field::PRIORITY, [priority, 0])
    }

    /// The Ack of this message, which goes back on its track.
    pub(crate) fn ack(&self, service: Service, source: u16) -> Self {
        let format = service.format(self.kind);
        let ack = Self::new(Kind::Ack)
            .with_number(field::SOURCE, source)
            .with(field::MESSAGE_TYPE, [format.subtype, 0])
            .copying(self, &[field::TRACK]);
        match service {
            Service::McVideo => ack.with(field::MESSAGE_NAME, [&format.name[..], &[0, 0]].concat()),
            Service::Mcptt => ack,
        }
    }

    /// A message of another kind about the stream that this one names.
    pub(crate) fn about_its_stream(&self, kind: Kind) -> Self {
        Self::new(kind).copying(self, &[field::TALKER, field::AUDIO_SSRC, field::VIDEO_SSRC])
    }

    pub(crate) fn wanting_ack(self, wants_ack: bool) -> Self {
        Self { wants_ack, ..self }
    }

    pub(crate) fn with(mut self, id: u8, value: impl Into<Vec<u8>>) -> Self {
        self.fields.insert(id, value.into());
        self
    }

    pub(crate) fn with_number(self, id: u8, number: u16) -> Self {
        self.with(id, number.to_be_bytes())
    }

    pub(crate) fn with_ssrc(self, id: u8, ssrc: u32) -> Self {
        self.with(id, [&ssrc.to_be_bytes()[..], &[0, 0]].concat())
    }

    pub(crate) fn with_cause(self, cause: u16, phrase: &str) -> Self {
        self.with(field::CAUSE, [&cause.to_be_bytes(), phrase.as_bytes()].concat())
    }

    pub(crate) fn on(self, track: &Track) -> Self {
        self.with(field::TRACK, track.write())
    }

    /// With those of these fields that `other` has.
    pub(crate) fn copying(mut self, other: &Self, ids: &[u8]) -> Self {
        self.fields.extend(other.fields.clone().into_iter().filter(|(id, _)| ids.contains(id)));
        self
    }

    pub(crate) fn without(mut self, id: u8) -> Self {
        self.fields.remove(&id);
        self
    }

    /// The last reference, and the message as it goes on down without it (6.5.4.6).
    pub(crate) fn popped(&self) -> Option<(u32, Self)> {
        let mut track = self.track()?;
        let last = track.references.pop()?;
        let rest = self.clone().without(field::TRACK);
        Some((last, if track.references.is_empty() { rest } else { rest.on(&track) }))
    }

    /// The first 16 bits of a field.
    pub(crate) fn number(&self, id: u8) -> Option<u16> {
        Some(u16::from_be_bytes(*self.fields.get(&id)?.first_chunk()?))
    }

    /// The first octet of a field.
    pub(crate) fn octet(&self, id: u8) -> Option<u8> {
        self.fields.get(&id)?.first().copied()
    }

    pub(crate) fn ssrc(&self, id: u8) -> Option<u32> {
        Some(u32::from_be_bytes(*self.fields.get(&id)?.first_chunk()?))
    }

    pub(crate) fn text(&self, id: u8) -> Option<String> {
        String::from_utf8(self.fields.get(&id)?.clone()).ok()
    }

    pub(crate) fn track(&self) -> Option<Track> {
        Track::read(self.fields.get(&field::TRACK)?)
    }

    /// Whether its Indicator has any of these bits.
    pub(crate) fn indicates(&self, bits: u16) -> bool {
        self.number(field::INDICATOR).is_some_and(|indicator| indicator & bits != 0)
    }

    pub(super) fn write(&self, service: Service, ssrc: u32) -> Vec<u8> {
        let format = service.format(self.kind);
        let subtype = format.subtype | if self.wants_ack { ACK_BIT } else { 0 };
        let mut packet = vec![VERSION_2 | subtype, APP, 0, 0];
        packet.extend(ssrc.to_be_bytes());
        packet.extend(format.name);
        for (&id, value) in &self.fields {
            packet.extend([id, value.len() as u8]);
            packet.extend(value);
            packet.resize(packet.len().next_multiple_of(4), 0);
        }
        let words = (packet.len() / 4 - 1) as u16;
        packet[2..4].copy_from_slice(&words.to_be_bytes());
        packet
    }

    /// The messages of a datagram, whose headers must all have `ssrc`.
    pub(super) fn read(service: Service, ssrc: u32, datagram: &[u8]) -> Result<Vec<Self>, String> {
        let mut messages = Vec::new();
        let mut rest = datagram;
        while !rest.is_empty() {
            let &[first, APP, high, low, ..] = rest else { return Err("not RTCP APP".into()) };
            let length = 4 * (usize::from(u16::from_be_bytes([high, low])) + 1);
            if first & 0xe0 != VERSION_2 || !(12..=rest.len()).contains(&length) {
                return Err("a wrong version, padding bit or length".into());
            }
            if rest[4..8] != ssrc.to_be_bytes() {
                return Err("not the header SSRC that the SDP asked for".into());
            }
            let format = service
                .formats()
                .iter()
                .find(|format| *format.name == rest[8..12] && format.subtype == first & 0x0f)
                .ok_or("an unknown name or subtype")?;
            let fields = read_fields(&rest[12..length])?;
            messages.push(Self { kind: format.kind, wants_ack: first & ACK_BIT != 0, fields });
            rest = &rest[length..];
        }
        Ok(messages)
    }

    /// Whether it fits its table, for a message that goes this way.
    pub(super) fn check_format(&self, service: Service, way: Way) -> Result<(), String> {
        let format = service.format(self.kind);
        if format.way != way && format.way != Way::Both {
            return Err("it goes the wrong way".into());
        }
        if self.wants_ack && !format.may_want_ack {
            return Err("it cannot ask for an Ack".into());
        }
        if let Some(id) = format.required.iter().find(|id| !self.fields.contains_key(id)) {
            return Err(format!("it lacks field {id}"));
        }
        for (id, value) in &self.fields {
            if !format.required.contains(id) && !format.optional.contains(id) {
                return Err(format!("its table has no field {id}"));
            }
            let has_wrong_length = service.length_of(*id).is_some_and(|it| it != value.len());
            if has_wrong_length || (*id == field::TRACK && self.track().is_none()) {
                return Err(format!("field {id} is malformed"));
            }
        }
        Ok(())
    }
}

fn read_fields(mut rest: &[u8]) -> Result<BTreeMap<u8, Vec<u8>>, String> {
    let mut fields = BTreeMap::new();
    while let &[id, length, ..] = rest {
        let end = 2 + usize::from(length);
        let padded = end.next_multiple_of(4);
        if rest.get(end..padded).is_none_or(|padding| padding.iter().any(|&octet| octet != 0)) {
            return Err(format!("field {id} is cut short or badly padded"));
        }
        if fields.insert(id, rest[2..end].to_vec()).is_some() {
            return Err(format!("field {id} comes twice"));
        }
        rest = &rest[padded..];
    }
    Ok(fields)
}

impl std::fmt::Display for Message {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(out, "{:?}{}", self.kind, if self.wants_ack { "+ack" } else { "" })?;
        for (id, value) in &self.fields {
            write!(out, " {id}=")?;
            value.iter().try_for_each(|octet| write!(out, "{octet:02x}"))?;
        }
        Ok(())
    }
}
