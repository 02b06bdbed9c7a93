//! The fields of floor control messages (TS 24.380 8.2.3).

use super::{Kind, Location, MediaFlow, QueuePurpose, QueuedUser, cause};
use crate::wire::{
    FieldReader, FieldValue, Indicator, QueueInfo, RejectCause, Source, TrackInfo, field_table,
    write_field,
};
use crate::{Dialect, Ssrc};

const REJECT_CAUSE_ID: u8 = 2;
const QUEUE_INFO_ID: u8 = 3;
const QUEUE_SIZE_ID: u8 = 7;
const QUEUED_USER_ID: u8 = 9;
const INDICATOR_ID: u8 = 13;
const SSRC_ID: u8 = 14;
const FIRST_ID_AFTER_RELEASE_13: u8 = 15;

/// The last position that Queue Info can express. It also keeps a message within a datagram.
const LONGEST_QUEUE: usize = 253;

field_table! {
    /// Every field that a floor control message can carry.
    pub struct Fields {
        /// Duration: the seconds that a grant lasts.
        1 => duration: u16,
        /// Granted Party's Identity: who talks.
        4 => granted_party: String,
        /// Permission to Request the Floor.
        5 => may_request: bool,
        /// Audio SSRC of Granted Participant. Off the network, also of one that is queued.
        14 => ssrc: Ssrc,
        /// Floor Priority.
        0 => priority: u8,
        /// Reject Cause.
        2 => reject_cause: RejectCause,
        /// User ID.
        6 => user: String,
        /// Queue Size and the entries after it: the queue that an off-network grant hands over.
        7 => queue: Vec<QueuedUser>,
        /// Queued User ID.
        9 => queued_user: String,
        /// Queue Info.
        3 => queue_info: QueueInfo,
        /// Message Sequence Number.
        8 => sequence: u16,
        /// Source.
        10 => source: Source,
        /// Message Type: the subtype of what is acknowledged.
        12 => message_type: u8,
        /// Queued Floor Requests Purpose.
        21 => purpose: QueuePurpose,
        /// List of Queued Users.
        22 => queued_users: Vec<String>,
        /// Response State: one of [`cause::cancellation`](super::cause::cancellation).
        23 => response_state: u16,
        /// Media Flow Control Indicator.
        24 => media_flow: MediaFlow,
        /// Floor Revoke Request User ID: whose floor to take away.
        25 => revoked_user: String,
        /// Track Info.
        11 => track_info: TrackInfo,
        /// Floor Indicator.
        13 => indicator: Indicator,
        /// List of Granted Users.
        15 => granted_users: Vec<String>,
        /// List of SSRCs, in the order of the granted users.
        16 => granted_ssrcs: Vec<Ssrc>,
        /// Functional Alias.
        17 => functional_alias: String,
        /// List of Functional Aliases, in the order of the granted users.
        18 => functional_aliases: Vec<String>,
        /// Location.
        19 => location: Location,
        /// List of Locations, in the order of the granted users.
        20 => locations: Vec<Location>,
        /// Our own, between nodes: the NTP time of a PoC request.
        188 => asked_at: u64,
        /// Our own, between nodes: a talker's urgency (0 none, 1 imminent peril, 2 emergency) in
        /// the first octet, and its priority in the second.
        189 => rank: u16,
        /// Our own, between nodes: the SSRC that a talker uses in place of the granted one.
        190 => ssrc_in_use: Ssrc,
    }
}

impl Fields {
    /// Of the standard's fields.
    pub(crate) const LAST_ID: u8 = 25;

    /// Leaves out our own.
    pub(crate) fn standard(self) -> Self {
        Self { asked_at: None, rank: None, ssrc_in_use: None, ..self }
    }

    pub(super) fn read(data: &[u8]) -> Self {
        let mut fields = Self::default();
        let mut reader = FieldReader(data);
        while let Some((id, value)) = reader.next().filter(|&field| field != (0, &[])) {
            let id = current_id(id);
            let starts_queue = id == QUEUE_SIZE_ID && fields.queue.is_none();
            fields.read_field(id, value);
            if let Some(queue) = fields.queue.as_mut().filter(|_| starts_queue) {
                let size = u16::read(value).map_or(0, usize::from).min(LONGEST_QUEUE);
                queue.extend(std::iter::from_fn(|| read_queued_user(&mut reader)).take(size));
            }
        }
        fields
    }

    pub(super) fn write(&self, out: &mut Vec<u8>, kind: Kind, dialect: Dialect) {
        let is_unwelcome = |id| {
            let is_refusal = matches!(kind, Kind::Deny | Kind::Revoke);
            id >= FIRST_ID_AFTER_RELEASE_13 || (id == INDICATOR_ID && is_refusal)
        };
        // Some peers read fields in the standard's order, in which the SSRC has no one place.
        let mut held_back = Vec::new();
        self.write_fields(out, |out, start| match (out.get(start).copied(), kind) {
            (Some(id), _) if dialect.release_13 && is_unwelcome(id) => out.truncate(start),
            (Some(REJECT_CAUSE_ID), _) if dialect.release_13 => add_phrase(out, start, kind),
            (Some(SSRC_ID), Kind::Taken | Kind::QueuePositionInfo | Kind::ReleaseMultiTalker) => {
                held_back = out.split_off(start);
            }
            (Some(QUEUED_USER_ID), Kind::QueuePositionInfo) => {
                out.splice(start..start, std::mem::take(&mut held_back));
            }
            (Some(QUEUE_SIZE_ID), _) => write_queue(out, self.queue.as_deref().unwrap_or_default()),
            _ => {}
        });
        out.extend(held_back);
    }
}

/// Gives the Reject Cause at `start` a phrase if it has none. The phrase is optional, but the MCOP
/// client crashes without one.
fn add_phrase(out: &mut Vec<u8>, start: usize, kind: Kind) {
    let [id, 2, high, low] = out[start..] else { return };
    let cause = u16::from_be_bytes([high, low]);
    let phrase = match kind {
        Kind::Revoke => cause::revoke::phrase(cause),
        _ => cause::deny::phrase(cause),
    };
    out.truncate(start);
    write_field(out, id, &RejectCause { cause, phrase: phrase.to_owned() });
}

/// Version 13.0 numbered the fields from 102, and had no 107.
fn current_id(id: u8) -> u8 {
    match id {
        102..=106 => id - 102,
        108..=116 => id - 103,
        _ => id,
    }
}

/// The Queue Size field alone. The entries are fields of their own, which follow it.
impl FieldValue for Vec<QueuedUser> {
    fn read(value: &[u8]) -> Option<Self> {
        u16::read(value).map(|_| Self::new())
    }

    fn write(&self, out: &mut Vec<u8>) {
        (self.len().min(LONGEST_QUEUE) as u16).write(out);
    }
}

fn write_queue(out: &mut Vec<u8>, queue: &[QueuedUser]) {
    for entry in queue.iter().take(LONGEST_QUEUE) {
        write_field(out, SSRC_ID, &entry.ssrc);
        write_field(out, QUEUED_USER_ID, &entry.user);
        write_field(out, QUEUE_INFO_ID, &entry.info);
    }
}

/// Takes nothing from `reader` unless a whole entry is next.
fn read_queued_user(reader: &mut FieldReader<'_>) -> Option<QueuedUser> {
    fn next<T: FieldValue>(reader: &mut FieldReader<'_>, wanted: u8) -> Option<T> {
        reader.next().filter(|&(id, _)| current_id(id) == wanted).and_then(|(_, it)| T::read(it))
    }
    let (ssrc, rest) = match *reader.0 {
        [SSRC_ID, 6, a, b, c, d, 0, 0, ref rest @ ..] => ([a, b, c, d], rest),
        // Before the SSRC had a field, it stood bare.
        [a, b, c, d, ref rest @ ..] => ([a, b, c, d], rest),
        _ => return None,
    };
    let mut ahead = FieldReader(rest);
    let entry = QueuedUser {
        ssrc: Ssrc(u32::from_be_bytes(ssrc)),
        user: next(&mut ahead, QUEUED_USER_ID)?,
        info: next(&mut ahead, QUEUE_INFO_ID)?,
    };
    *reader = ahead;
    Some(entry)
}
