//! A message made of fields, which may ask for an acknowledgement.

/// The subtype's top bit asks for an acknowledgement (TS 24.581 9.2.2.1, TS 24.380 8.2.2).
pub(crate) const ACK_BIT: u8 = 0x10;

/// Joins a `message_table` and a `field_table` into a message, with its reading and writing.
///
/// The kinds must have `read_ack_bit`, which says what that bit means when it is set, and the
/// fields must have `read` and `write`.
macro_rules! message_type {
    ($(#[$doc:meta])* pub struct $message:ident($kind:ident, $fields:ident);) => {
        $(#[$doc])*
        #[derive(Clone, Debug, PartialEq, Eq)]
        #[non_exhaustive]
        pub struct $message {
            /// Which message it is.
            pub kind: $kind,
            /// Its sender asks for an acknowledgement.
            pub wants_ack: bool,
            /// Its fields.
            pub fields: $fields,
        }

        impl $message {
            /// A message that asks for no acknowledgement.
            pub fn new(kind: $kind, fields: $fields) -> Self {
                Self { kind, wants_ack: false, fields }
            }

            /// Reads a message. No field is required here: what is missing is for the machines to
            /// judge.
            pub fn decode(packet: $crate::wire::AppPacket<'_>) -> Result<Self, $crate::Discard> {
                let kind = $kind::from_wire(packet.name, packet.subtype & !$crate::wire::ACK_BIT)
                    .ok_or($crate::Discard::UnknownMessage)?;
                let wants_ack = packet.subtype & $crate::wire::ACK_BIT != 0 && kind.read_ack_bit()?;
                Ok(Self { kind, wants_ack, fields: $fields::read(packet.data) })
            }

            /// Writes the message as a datagram. A value too long for its field is left out.
            pub fn encode(&self, header_ssrc: $crate::Ssrc, dialect: $crate::Dialect) -> Vec<u8> {
                let (name, subtype) = self.kind.to_wire();
                let ack_bit = if self.wants_ack { $crate::wire::ACK_BIT } else { 0 };
                $crate::wire::write_app(subtype | ack_bit, header_ssrc, name, |out| {
                    self.fields.write(out, self.kind, dialect);
                })
            }
        }
    };
}

pub(crate) use message_type;
