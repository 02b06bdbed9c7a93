//! RTCP APP packets (RFC 3550 6.7; TS 24.581 9.1.2).

use crate::{Discard, Ssrc};

const VERSION_2: u8 = 0x80;
const VERSION_MASK: u8 = 0xc0;
const PADDING_BIT: u8 = 0x20;
const SUBTYPE_MASK: u8 = 0x1f;
const APP: u8 = 204;
/// The packet types that RFC 5761 4 keeps for RTCP.
const RTCP_TYPES: std::ops::RangeInclusive<u8> = 192..=223;

/// One control message, its fields still unread.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct AppPacket<'a> {
    /// Five bits, any acknowledgement bit included.
    pub subtype: u8,
    /// The SSRC in the header.
    pub ssrc: Ssrc,
    /// Names the protocol, such as `MCV0`.
    pub name: [u8; 4],
    /// What follows the name.
    pub data: &'a [u8],
}

impl AppPacket<'_> {
    /// A look that costs less than reading the message. Version 13.0 of MCPTT had the second id.
    pub(crate) fn may_have_track_info(self) -> bool {
        super::FieldReader(self.data).any(|(id, _)| matches!(id, 11 | 114))
    }
}

/// The APP packets of one datagram. Other RTCP, such as the empty receiver report that keeps a NAT
/// binding open, is passed over.
#[derive(Clone, Debug)]
pub struct AppPackets<'a> {
    rest: &'a [u8],
}

impl<'a> AppPackets<'a> {
    /// Checks the framing of the whole datagram, so that a bad one is never half applied.
    pub fn parse(datagram: &'a [u8]) -> Result<Self, Discard> {
        let mut rest = datagram;
        // Some peers end a datagram with a word of zeros.
        while rest.iter().any(|&octet| octet != 0) {
            (_, rest) = split_packet(rest).ok_or(Discard::Malformed)?;
        }
        Ok(Self { rest: datagram })
    }
}

impl<'a> Iterator for AppPackets<'a> {
    type Item = AppPacket<'a>;

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            let (packet, rest) = split_packet(self.rest)?;
            self.rest = rest;
            if packet.is_some() {
                return packet;
            }
        }
    }
}

/// Takes one RTCP packet off the front, and reads it if it is an APP packet.
fn split_packet(octets: &[u8]) -> Option<(Option<AppPacket<'_>>, &[u8])> {
    let (&[first, packet_type, high, low], rest) = octets.split_first_chunk()?;
    if first & VERSION_MASK != VERSION_2 || !RTCP_TYPES.contains(&packet_type) {
        return None;
    }
    let (mut body, rest) =
        rest.split_at_checked(4 * usize::from(u16::from_be_bytes([high, low])))?;
    if packet_type != APP {
        return Some((None, rest));
    }
    if first & PADDING_BIT != 0 {
        body = &body[..body.len().checked_sub(usize::from(*body.last()?))?];
    }
    let (&ssrc, body) = body.split_first_chunk()?;
    let (&name, data) = body.split_first_chunk()?;
    let ssrc = Ssrc(u32::from_be_bytes(ssrc));
    Some((Some(AppPacket { subtype: first & SUBTYPE_MASK, ssrc, name, data }), rest))
}

/// Frames whatever `write_data` appends, which must be whole words.
pub(crate) fn write_app(
    subtype: u8,
    ssrc: Ssrc,
    name: [u8; 4],
    write_data: impl FnOnce(&mut Vec<u8>),
) -> Vec<u8> {
    let mut packet = Vec::with_capacity(96);
    packet.extend([VERSION_2 | subtype, APP, 0, 0]);
    packet.extend(ssrc.0.to_be_bytes());
    packet.extend(name);
    write_data(&mut packet);
    set_length(&mut packet);
    packet
}

pub(super) fn set_length(packet: &mut [u8]) {
    let words = u16::try_from(packet.len() / 4 - 1).expect("a datagram's own length bounds it");
    packet[2..4].copy_from_slice(&words.to_be_bytes());
}

/// Declares a service's messages: an enum, and the name and subtype of each on the wire.
macro_rules! message_table {
    (
        $(#[$enum_doc:meta])*
        pub enum $table:ident {
            $($(#[$doc:meta])* $message:ident = ($name:literal, $subtype:literal),)*
        }
    ) => {
        $(#[$enum_doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[non_exhaustive]
        pub enum $table {
            $($(#[$doc])* $message,)*
        }

        impl $table {
            /// Every message.
            pub const ALL: &[Self] = &[$(Self::$message),*];

            fn from_wire(name: [u8; 4], subtype: u8) -> Option<Self> {
                match (&name, subtype) {
                    $(($name, $subtype) => Some(Self::$message),)*
                    _ => None,
                }
            }

            fn to_wire(self) -> ([u8; 4], u8) {
                match self {
                    $(Self::$message => (*$name, $subtype),)*
                }
            }
        }
    };
}

pub(crate) use message_table;
