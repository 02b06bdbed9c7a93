//! The field values that only MCPTT has (TS 24.380 8.2.3).

use crate::Ssrc;
use crate::wire::{FieldValue, Indicator, QueueInfo};

/// The bits of the Floor Indicator that do not name a kind of call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Feature {
    /// F: requests can be queued.
    Queueing = 0x0400,
    /// G: the message is about an overriding talker.
    DualFloor = 0x0200,
    /// H: a temporary group call.
    TemporaryGroup = 0x0100,
    /// I: several may talk at once.
    MultiTalker = 0x0080,
}

impl Indicator {
    /// Whether the bit for `feature` is set.
    pub fn has(self, feature: Feature) -> bool {
        self.0 & feature as u16 != 0
    }

    pub(crate) fn without(self, feature: Feature) -> Self {
        Self(self.0 & !(feature as u16))
    }

    /// The same, with the bit for `feature` also set if `set` says so.
    #[must_use]
    pub fn with(self, feature: Feature, set: bool) -> Self {
        Self(self.0 | if set { feature as u16 } else { 0 })
    }
}

/// A waiting request, as an off-network grant hands it over.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct QueuedUser {
    /// Its sender's SSRC.
    pub ssrc: Ssrc,
    /// Its sender's MCPTT ID.
    pub user: String,
    /// Its position and priority.
    pub info: QueueInfo,
}

/// What a Queued Floor Requests message is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum QueuePurpose {
    /// Asks to cancel the requests of the users listed, or all if there is no list.
    CancelRequest = 0,
    /// Answers that.
    CancelResult = 1,
    /// Tells a user that its request was cancelled.
    CancelNotification = 2,
}

impl FieldValue for QueuePurpose {
    fn read(value: &[u8]) -> Option<Self> {
        let all = [Self::CancelRequest, Self::CancelResult, Self::CancelNotification];
        all.get(usize::from(u16::read(value)?)).copied()
    }

    fn write(&self, out: &mut Vec<u8>) {
        (*self as u16).write(out);
    }
}

/// What a listener wants of the media sent to it alone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MediaFlow {
    /// No more for now.
    Stop = 0,
    /// As before.
    Resume = 0x80,
}

impl FieldValue for MediaFlow {
    fn read(value: &[u8]) -> Option<Self> {
        u8::read(value)
            .map(|bits| if bits & Self::Resume as u8 == 0 { Self::Stop } else { Self::Resume })
    }

    fn write(&self, out: &mut Vec<u8>) {
        (*self as u8).write(out);
    }
}

/// Where a talker is. The server passes it on, so the identifiers are left as they are encoded.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Location {
    /// Not provided.
    #[default]
    Unknown,
    /// An E-UTRAN cell: its PLMN and its identity.
    Cell([u8; 7]),
    /// A tracking area: its PLMN and its code.
    TrackingArea([u8; 5]),
    /// A PLMN.
    Network([u8; 3]),
    /// An MBMS service area.
    ServiceArea([u8; 2]),
    /// An MBSFN area.
    SingleFrequencyArea([u8; 1]),
    /// Latitude and longitude, three octets each (TS 23.032).
    Coordinates([u8; 6]),
}

impl Location {
    /// Takes one off the front. Only its type tells its length.
    fn split(octets: &[u8]) -> Option<(Self, &[u8])> {
        fn take<const N: usize>(
            octets: &[u8],
            location: fn([u8; N]) -> Location,
        ) -> Option<(Location, &[u8])> {
            octets.split_first_chunk().map(|(&value, rest)| (location(value), rest))
        }
        match octets.split_first()? {
            (0, rest) => Some((Self::Unknown, rest)),
            (1, rest) => take(rest, Self::Cell),
            (2, rest) => take(rest, Self::TrackingArea),
            (3, rest) => take(rest, Self::Network),
            (4, rest) => take(rest, Self::ServiceArea),
            (5, rest) => take(rest, Self::SingleFrequencyArea),
            (6, rest) => take(rest, Self::Coordinates),
            _ => None,
        }
    }
}

impl FieldValue for Location {
    fn read(value: &[u8]) -> Option<Self> {
        Self::split(value).map(|(location, _)| location)
    }

    fn write(&self, out: &mut Vec<u8>) {
        let (location_type, value): (u8, &[u8]) = match self {
            Self::Unknown => (0, &[]),
            Self::Cell(value) => (1, value),
            Self::TrackingArea(value) => (2, value),
            Self::Network(value) => (3, value),
            Self::ServiceArea(value) => (4, value),
            Self::SingleFrequencyArea(value) => (5, value),
            Self::Coordinates(value) => (6, value),
        };
        out.push(location_type);
        out.extend(value);
    }
}

impl FieldValue for Vec<Location> {
    fn read(value: &[u8]) -> Option<Self> {
        read_list(value, Location::split)
    }

    fn write(&self, out: &mut Vec<u8>) {
        out.push(count(self.len()));
        self.iter().for_each(|location| location.write(out));
    }
}

/// A count, then each text after its length.
impl FieldValue for Vec<String> {
    fn read(value: &[u8]) -> Option<Self> {
        read_list(value, |octets| {
            let (&length, rest) = octets.split_first()?;
            let (text, rest) = rest.split_at_checked(length.into())?;
            Some((String::read(text)?, rest))
        })
    }

    fn write(&self, out: &mut Vec<u8>) {
        out.push(count(self.len()));
        for text in self {
            out.push(count(text.len()));
            text.write(out);
        }
    }
}

/// A count, one spare octet, and the SSRCs. Wireshark expects two spare octets, so we read that too.
impl FieldValue for Vec<Ssrc> {
    fn read(value: &[u8]) -> Option<Self> {
        let (&count, rest) = value.split_first()?;
        let (spare, ssrcs) = rest.as_rchunks();
        (matches!(spare.len(), 1 | 2) && ssrcs.len() == usize::from(count))
            .then(|| ssrcs.iter().map(|&ssrc| Ssrc(u32::from_be_bytes(ssrc))).collect())
    }

    fn write(&self, out: &mut Vec<u8>) {
        out.extend([count(self.len()), 0]);
        out.extend(self.iter().flat_map(|ssrc| ssrc.0.to_be_bytes()));
    }
}

/// More than an octet holds also overflows the field's own length, and the field is left out.
fn count(length: usize) -> u8 {
    u8::try_from(length).unwrap_or(u8::MAX)
}

fn read_list<T>(value: &[u8], split: impl Fn(&[u8]) -> Option<(T, &[u8])>) -> Option<Vec<T>> {
    let (&count, mut rest) = value.split_first()?;
    let next = |_| {
        let item;
        (item, rest) = split(rest)?;
        Some(item)
    };
    (0..count).map(next).collect()
}
