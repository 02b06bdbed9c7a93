//! The field values that MCVideo and MCPTT write alike (TS 24.581 9.2.3).

use super::FieldValue;
use crate::{CallType, Ssrc};

/// One octet and a spare one, which some devices leave out.
impl FieldValue for u8 {
    fn read(value: &[u8]) -> Option<Self> {
        match *value {
            [octet] | [octet, _] => Some(octet),
            _ => None,
        }
    }

    fn write(&self, out: &mut Vec<u8>) {
        out.extend([*self, 0]);
    }
}

impl FieldValue for u16 {
    fn read(value: &[u8]) -> Option<Self> {
        value.try_into().ok().map(Self::from_be_bytes)
    }

    fn write(&self, out: &mut Vec<u8>) {
        out.extend(self.to_be_bytes());
    }
}

impl FieldValue for u64 {
    fn read(value: &[u8]) -> Option<Self> {
        value.try_into().ok().map(Self::from_be_bytes)
    }

    fn write(&self, out: &mut Vec<u8>) {
        out.extend(self.to_be_bytes());
    }
}

/// Sixteen bits, of which any makes it true: peers disagree on the octet.
impl FieldValue for bool {
    fn read(value: &[u8]) -> Option<Self> {
        u16::read(value).map(|bits| bits != 0)
    }

    fn write(&self, out: &mut Vec<u8>) {
        u16::from(*self).write(out);
    }
}

/// Four octets and two spare ones.
impl FieldValue for [u8; 4] {
    fn read(value: &[u8]) -> Option<Self> {
        value.first_chunk().copied().filter(|_| matches!(value.len(), 4 | 6))
    }

    fn write(&self, out: &mut Vec<u8>) {
        out.extend(self);
        out.extend([0, 0]);
    }
}

impl FieldValue for Ssrc {
    fn read(value: &[u8]) -> Option<Self> {
        <[u8; 4]>::read(value).map(u32::from_be_bytes).map(Self)
    }

    fn write(&self, out: &mut Vec<u8>) {
        self.0.to_be_bytes().write(out);
    }
}

/// UTF-8 without a terminator.
impl FieldValue for String {
    fn read(value: &[u8]) -> Option<Self> {
        str::from_utf8(value).ok().map(str::to_owned)
    }

    fn write(&self, out: &mut Vec<u8>) {
        out.extend(self.as_bytes());
    }
}

/// Reject Cause (9.2.3.4). What a number means depends on the message.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RejectCause {
    /// The number.
    pub cause: u16,
    /// An explanation for people, or nothing.
    pub phrase: String,
}

impl From<u16> for RejectCause {
    fn from(cause: u16) -> Self {
        Self { cause, phrase: String::new() }
    }
}

impl FieldValue for RejectCause {
    fn read(value: &[u8]) -> Option<Self> {
        let (&cause, phrase) = value.split_first_chunk()?;
        // A garbled phrase must not cost the cause.
        Some(Self {
            cause: u16::from_be_bytes(cause),
            phrase: String::read(phrase).unwrap_or_default(),
        })
    }

    fn write(&self, out: &mut Vec<u8>) {
        self.cause.write(out);
        // Nor must one too long for the field.
        if size_of::<u16>() + self.phrase.len() <= u8::MAX.into() {
            self.phrase.write(out);
        }
    }
}

/// Queue Info (9.2.3.5).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct QueueInfo {
    /// 1 for the next in line, or one of the two constants.
    pub position: u8,
    /// The request's effective priority.
    pub priority: u8,
}

impl QueueInfo {
    /// The position of a member that is not queued.
    pub const NOT_QUEUED: u8 = 254;
    /// The position of a member that is queued at a place that is not told.
    pub const UNKNOWN: u8 = 255;

    /// Of one that is not queued.
    pub(crate) const NONE: Self = Self { position: Self::NOT_QUEUED, priority: 0 };
    /// Of one whose place and priority are not known.
    pub(crate) const SOMEWHERE: Self = Self { position: Self::UNKNOWN, priority: 0 };

    /// For a request with `ahead` others before it.
    pub(crate) fn behind(ahead: usize, priority: u8) -> Self {
        let position = u8::try_from(ahead + 1).ok().filter(|&position| position < Self::NOT_QUEUED);
        Self { position: position.unwrap_or(Self::UNKNOWN), priority }
    }
}

impl FieldValue for QueueInfo {
    fn read(value: &[u8]) -> Option<Self> {
        let [position, priority] = value.try_into().ok()?;
        Some(Self { position, priority })
    }

    fn write(&self, out: &mut Vec<u8>) {
        out.extend([self.position, self.priority]);
    }
}

/// Source (9.2.3.12): who sent an acknowledgement.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    /// A handset.
    Participant = 0,
    /// The participating function.
    Participating = 1,
    /// The controlling function.
    Controlling = 2,
    /// The non-controlling function.
    NonControlling = 3,
}

impl FieldValue for Source {
    fn read(value: &[u8]) -> Option<Self> {
        let all = [Self::Participant, Self::Participating, Self::Controlling, Self::NonControlling];
        all.get(usize::from(u16::read(value)?)).copied()
    }

    fn write(&self, out: &mut Vec<u8>) {
        (*self as u16).write(out);
    }
}

/// Transmission Indicator (9.2.3.11): the kind of call, as a bit mask.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Indicator(pub u16);

impl Indicator {
    /// The gravest type of call that it shows.
    pub(crate) fn call_type(self) -> CallType {
        let gravest_first =
            [CallType::Emergency, CallType::ImminentPeril, CallType::Broadcast, CallType::System];
        gravest_first.into_iter().find(|&kind| self.shows(kind)).unwrap_or_default()
    }

    /// Whether the bit for `call_type` is set. Peers may set several.
    pub fn shows(self, call_type: CallType) -> bool {
        self.0 & Self::from(call_type).0 != 0
    }
}

impl From<CallType> for Indicator {
    fn from(call_type: CallType) -> Self {
        Self(match call_type {
            CallType::Normal => 0x8000,
            CallType::Broadcast => 0x4000,
            CallType::System => 0x2000,
            CallType::Emergency => 0x1000,
            CallType::ImminentPeril => 0x0800,
        })
    }
}

impl FieldValue for Indicator {
    fn read(value: &[u8]) -> Option<Self> {
        u16::read(value).map(Self)
    }

    fn write(&self, out: &mut Vec<u8>) {
        self.0.write(out);
    }
}

/// Track Info (9.2.3.13): the way back to a participant behind non-controlling functions.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TrackInfo {
    /// Whether the participant negotiated queueing.
    pub queueing: bool,
    /// Its participant type from the group document, or `unknown`.
    pub participant_type: String,
    /// One for each non-controlling function on the way, the participant's own first.
    pub references: Vec<u32>,
}

impl TrackInfo {
    /// Whether the field can hold one more reference.
    pub(crate) fn has_room(&self) -> bool {
        let length =
            2 + self.participant_type.len().next_multiple_of(4) + 4 * self.references.len();
        length + 4 <= u8::MAX.into()
    }
}

impl FieldValue for TrackInfo {
    fn read(value: &[u8]) -> Option<Self> {
        let (&[queueing, type_length], rest) = value.split_first_chunk()?;
        let type_length = usize::from(type_length);
        let (padded_type, references) = rest.split_at_checked(type_length.next_multiple_of(4))?;
        let (references @ [_, ..], []) = references.as_chunks() else {
            return None;
        };
        Some(Self {
            queueing: queueing != 0,
            participant_type: String::read(&padded_type[..type_length])?,
            references: references.iter().copied().map(u32::from_be_bytes).collect(),
        })
    }

    fn write(&self, out: &mut Vec<u8>) {
        let type_length = self.participant_type.len();
        // A longer type overflows the field's own length too, and the field is left out.
        out.extend([u8::from(self.queueing), u8::try_from(type_length).unwrap_or(u8::MAX)]);
        self.participant_type.write(out);
        out.resize(out.len() + type_length.next_multiple_of(4) - type_length, 0);
        out.extend(self.references.iter().flat_map(|reference| reference.to_be_bytes()));
    }
}
