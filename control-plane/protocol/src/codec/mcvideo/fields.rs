//! The fields of MCVideo messages (TS 24.581 9.2.3).

use super::Kind;
use crate::types::{ResultOctet, StreamName, VideoSsrcId};
use crate::wire::{
    FieldReader, FieldValue, Indicator, QueueInfo, RejectCause, Source, TrackInfo, field_table,
};
use crate::{Dialect, Reception, Ssrc};

const RESULT_ID: u8 = 15;
const VIDEO_SSRC_ID: u8 = VideoSsrcId::Binary as u8;
/// One vendor's reader from before Release 18 knows only these fields, and stops at any other.
const IDS_KNOWN_TO_ALL: [u8; 12] = [0, 1, 2, 6, 8, 10, 12, 13, 14, 15, 16, 19];

field_table! {
    /// Every field that a message can carry.
    pub struct Fields {
        /// Duration (9.2.3.3): the seconds that a grant lasts.
        1 => duration: u16,
        /// Transmission Priority (9.2.3.2).
        0 => priority: u8,
        /// Result (9.2.3.17): whether reception is granted.
        15 => result: bool,
        /// Reject Cause (9.2.3.4).
        2 => reject_cause: RejectCause,
        /// Queue Info (9.2.3.5).
        3 => queue_info: QueueInfo,
        /// User ID of the Transmitting User (9.2.3.6).
        4 => transmitting_user: String,
        /// Audio SSRC of the Transmitting User (9.2.3.16), before Release 18 the only SSRC.
        14 => audio_ssrc: Ssrc,
        /// Video SSRC of the Transmitting User (9.2.3.23).
        23 => video_ssrc: Ssrc,
        /// Permission to Request the Transmission (9.2.3.7).
        5 => may_request: bool,
        /// Reception Mode (9.2.3.22).
        22 => reception_mode: Reception,
        /// Reception Priority (9.2.3.19).
        19 => reception_priority: u8,
        /// User ID (9.2.3.8).
        6 => user: String,
        /// Queue Size (9.2.3.15).
        7 => queue_size: u16,
        /// Message Sequence Number (9.2.3.9).
        8 => sequence: u16,
        /// Queued User ID (9.2.3.14).
        9 => queued_user: String,
        /// Source (9.2.3.12).
        10 => source: Source,
        /// Message Name (9.2.3.18) of what is acknowledged.
        16 => message_name: [u8; 4],
        /// Message Type (9.2.3.10): the subtype of what is acknowledged.
        12 => message_type: u8,
        /// Overriding ID (9.2.3.8).
        17 => overriding_user: String,
        /// Overridden ID (9.2.3.8).
        18 => overridden_user: String,
        /// MCVideo Group Identity (9.2.3.20).
        20 => group: String,
        /// Functional Alias (9.2.3.21).
        21 => functional_alias: String,
        /// Transmission Indicator (9.2.3.11).
        13 => indicator: Indicator,
        /// Our own, between nodes: a stream's urgency (0 none, 1 imminent peril, 2 emergency) in
        /// the first octet, and its priority in the second.
        189 => rank: u16,
        /// Our own, between nodes: the SSRC that the audio has in place of the granted one.
        190 => audio_ssrc_in_use: Ssrc,
        /// The same for the video.
        191 => video_ssrc_in_use: Ssrc,
        /// Track Info (9.2.3.13).
        11 => track_info: TrackInfo,
    }
}

impl Fields {
    /// Of the standard's fields.
    pub(crate) const LAST_ID: u8 = VideoSsrcId::Decimal as u8;

    /// Leaves out our own.
    pub(crate) fn standard(self) -> Self {
        Self { rank: None, audio_ssrc_in_use: None, video_ssrc_in_use: None, ..self }
    }

    pub(super) fn read(data: &[u8]) -> Self {
        let mut fields = Self::default();
        for (id, value) in FieldReader(data) {
            let id = if id == VideoSsrcId::Decimal as u8 { VIDEO_SSRC_ID } else { id };
            fields.read_field(id, value);
        }
        fields
    }

    pub(super) fn write(&self, out: &mut Vec<u8>, kind: Kind, dialect: Dialect) {
        let older = dialect.release_16.then(|| self.before_release_18(kind));
        let mut held_back = Vec::new();
        older.as_ref().unwrap_or(self).write_fields(out, |out, start| match &mut out[start..] {
            [id, ..] if dialect.release_16 && !IDS_KNOWN_TO_ALL.contains(id) => {
                held_back.extend(out.drain(start..));
            }
            [id @ VIDEO_SSRC_ID, ..] => *id = dialect.video_ssrc_id as u8,
            [RESULT_ID, _, value @ ..] if dialect.result_octet == ResultOctet::First => {
                value.reverse();
            }
            _ => {}
        });
        out.extend(held_back);
    }

    /// A stream was then named by User ID and one SSRC. Field 4 was the Granted Party's Identity,
    /// which only Arbitration Taken had.
    fn before_release_18(&self, kind: Kind) -> Self {
        let StreamName { user, audio_ssrc, video_ssrc } = self.stream_name();
        let granted_party = self.transmitting_user.clone();
        Self {
            user,
            transmitting_user: granted_party.filter(|_| kind == Kind::ArbitrationTaken),
            audio_ssrc: audio_ssrc.or(video_ssrc),
            video_ssrc: None,
            ..self.clone()
        }
    }

    /// The stream that the message is about. Releases 15 and 16 name its user in User ID.
    pub fn stream_name(&self) -> StreamName {
        StreamName {
            user: self.transmitting_user.clone().or_else(|| self.user.clone()),
            audio_ssrc: self.audio_ssrc,
            video_ssrc: self.video_ssrc,
        }
    }
}

impl From<StreamName> for Fields {
    fn from(StreamName { user, audio_ssrc, video_ssrc }: StreamName) -> Self {
        Self { transmitting_user: user, audio_ssrc, video_ssrc, ..Self::default() }
    }
}

impl FieldValue for Reception {
    fn read(value: &[u8]) -> Option<Self> {
        bool::read(value).map(|manual| if manual { Self::Manual } else { Self::Automatic })
    }

    fn write(&self, out: &mut Vec<u8>) {
        (*self == Self::Manual).write(out);
    }
}
