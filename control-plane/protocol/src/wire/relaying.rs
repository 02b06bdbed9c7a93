//! Passing on a message that somebody else wrote.

use super::{AppPacket, FieldReader, FieldValue, write_field};
use crate::{Dialect, Ssrc};

/// The ids of the fields that only our own nodes know.
const PRIVATE_IDS: std::ops::RangeInclusive<u8> = 188..=191;
/// MCPTT's fields as version 13.0 numbered them, which are read under their present ids.
const FORMER_IDS: std::ops::RangeInclusive<u8> = 102..=116;

/// A message that is kept to be passed on.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Quote {
    subtype: u8,
    name: [u8; 4],
    data: Box<[u8]>,
}

impl Quote {
    pub(crate) fn of(packet: AppPacket<'_>) -> Self {
        Self { subtype: packet.subtype, name: packet.name, data: packet.data.into() }
    }

    pub(crate) fn packet(&self) -> AppPacket<'_> {
        AppPacket {
            subtype: self.subtype,
            ssrc: Ssrc::default(),
            name: self.name,
            data: &self.data,
        }
    }
}

impl FieldValue for Box<[u8]> {
    fn read(value: &[u8]) -> Option<Self> {
        Some(value.into())
    }

    fn write(&self, out: &mut Vec<u8>) {
        out.extend(self.iter());
    }
}

/// Adds the fields of `original` that are newer than `last_known_id` to its copy, since a relayed
/// message keeps all its fields (TS 24.581 6.5.4). A reader of an old release may drop a message
/// for one, and gets none.
pub(crate) fn keep_unknown_fields(
    copy: &mut Vec<u8>,
    original: AppPacket<'_>,
    last_known_id: u8,
    dialect: Dialect,
) {
    if dialect.release_13 || dialect.release_16 {
        return;
    }
    for (id, value) in FieldReader(original.data) {
        if id > last_known_id && !PRIVATE_IDS.contains(&id) && !FORMER_IDS.contains(&id) {
            write_field(copy, id, &Box::<[u8]>::from(value));
        }
    }
    super::framing::set_length(copy);
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::{AppPackets, write_app};

    #[test]
    fn a_copy_keeps_the_unknown_fields_but_not_the_private_ones() {
        let data = [0, 2, 5, 0, 77, 1, 9, 0, 189, 2, 1, 1, 200, 0, 1, 7];
        let original = AppPacket { subtype: 0, ssrc: Ssrc(1), name: *b"MCPT", data: &data };
        let mut copy = write_app(0, Ssrc(2), *b"MCPT", |_| {});
        keep_unknown_fields(&mut copy, original, 25, Dialect::default());
        let copy = AppPackets::parse(&copy).unwrap().next().unwrap();
        assert_eq!(copy.data, [77, 1, 9, 0, 200, 0, 1, 7]);
    }
}
