//! Call control messages over a pre-established session (TS 24.380 8.3).

use crate::wire::{FieldReader, FieldValue, field_table, message_table, message_type};
use crate::{Dialect, Discard};

const FIRST_ID_AFTER_RELEASE_13: u8 = 7;

/// The numbers of the Reason Code field.
pub mod reason_code {
    /// The client takes the call.
    pub const ACCEPTED: u16 = 0;
    /// The client is busy.
    pub const BUSY: u16 = 1;
    /// The client declines the call.
    pub const NOT_ACCEPTED: u16 = 2;
}

message_table! {
    /// Every call control message.
    pub enum Kind {
        /// Connect (8.3.4).
        Connect = (b"MCPC", 0),
        /// Disconnect (8.3.5).
        Disconnect = (b"MCPC", 1),
        /// Acknowledge (8.3.6).
        Acknowledge = (b"MCPC", 2),
    }
}

impl Kind {
    /// On an Acknowledge the bit makes an unknown subtype (8.1.4).
    fn read_ack_bit(self) -> Result<bool, Discard> {
        (self != Self::Acknowledge).then_some(true).ok_or(Discard::UnknownMessage)
    }
}

message_type! {
    /// One call control message.
    pub struct Message(Kind, Fields);
}

field_table! {
    /// Every field that a call control message can carry (8.3.3).
    pub struct Fields {
        /// MCPTT Session Identity.
        1 => session: SessionIdentity,
        /// MCPTT Group Identity.
        3 => group: String,
        /// Media Streams.
        0 => media_streams: MediaStreams,
        /// Warning Text.
        2 => warning: String,
        /// Answer State: whether the called side has confirmed.
        4 => confirmed: bool,
        /// Inviting MCPTT User Identity.
        5 => inviting_user: String,
        /// Reason Code: one of [`reason_code`], or from 3 to 5 for a failure of security.
        6 => reason_code: u16,
        /// Reason Cause: why a call is disconnected.
        7 => reason_cause: u16,
        /// Invited MCPTT User Identity.
        8 => invited_user: String,
        /// PCK I_MESSAGE: the key of a private call, as a MIKEY-SAKKE message.
        192 => key_message: KeyMessage,
    }
}

impl Fields {
    fn read(data: &[u8]) -> Self {
        let mut fields = Self::default();
        FieldReader(data).for_each(|(id, value)| fields.read_field(id, value));
        fields
    }

    fn write(&self, out: &mut Vec<u8>, _: Kind, dialect: Dialect) {
        self.write_fields(out, |out, start| {
            if dialect.release_13 && out.get(start) >= Some(&FIRST_ID_AFTER_RELEASE_13) {
                out.truncate(start);
            }
        });
    }
}

/// Names the call that a session is used for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SessionIdentity {
    /// 0 for none, 1 for a private call, 3 for a prearranged group, 4 for a chat group.
    pub session_type: u8,
    /// Its SIP URI.
    pub uri: String,
}

impl FieldValue for SessionIdentity {
    fn read(value: &[u8]) -> Option<Self> {
        let (&session_type, uri) = value.split_first()?;
        Some(Self { session_type, uri: String::read(uri)? })
    }

    fn write(&self, out: &mut Vec<u8>) {
        out.push(self.session_type);
        self.uri.write(out);
    }
}

/// Which `m=` lines of the session's SDP a call uses, counted from 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MediaStreams {
    /// For its audio.
    pub audio: u8,
    /// For its floor control, or 0 if it has none.
    pub control: u8,
}

impl FieldValue for MediaStreams {
    fn read(value: &[u8]) -> Option<Self> {
        let [audio, control] = value.try_into().ok()?;
        Some(Self { audio, control })
    }

    fn write(&self, out: &mut Vec<u8>) {
        out.extend([self.audio, self.control]);
    }
}

/// A MIKEY message, unopened.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KeyMessage(pub Vec<u8>);

impl FieldValue for KeyMessage {
    fn read(value: &[u8]) -> Option<Self> {
        Some(Self(value.to_vec()))
    }

    fn write(&self, out: &mut Vec<u8>) {
        out.extend(&self.0);
    }
}
