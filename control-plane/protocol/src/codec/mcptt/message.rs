//! Floor control messages (TS 24.380 8.2.2).

use super::Fields;
use crate::Discard;
use crate::wire::{ACK_BIT, Source, message_table, message_type};

message_table! {
    /// Every floor control message, on the network and off it.
    pub enum Kind {
        /// Floor Request (8.2.4).
        Request = (b"MCPT", 0),
        /// Floor Granted (8.2.5).
        Granted = (b"MCPT", 1),
        /// Floor Taken (8.2.9).
        Taken = (b"MCPT", 2),
        /// Floor Deny (8.2.6).
        Deny = (b"MCPT", 3),
        /// Floor Release (8.2.7).
        Release = (b"MCPT", 4),
        /// Floor Idle (8.2.8).
        Idle = (b"MCPT", 5),
        /// Floor Revoke (8.2.10).
        Revoke = (b"MCPT", 6),
        /// Floor Revoke Request, from Release 19.
        RevokeRequest = (b"MCPT", 7),
        /// Floor Queue Position Request (8.2.11).
        QueuePositionRequest = (b"MCPT", 8),
        /// Floor Queue Position Info (8.2.12).
        QueuePositionInfo = (b"MCPT", 9),
        /// Floor Ack (8.2.13).
        Ack = (b"MCPT", 10),
        /// Unicast Media Flow Control, from Release 17.
        MediaFlowControl = (b"MCPT", 11),
        /// Queued Floor Requests, from Release 17: cancels waiting requests, or tells of that.
        QueuedRequests = (b"MCPT", 14),
        /// Floor Release Multi Talker, from Release 15.
        ReleaseMultiTalker = (b"MCPT", 15),
    }
}

impl Kind {
    /// Whether it has a form that asks for a Floor Ack.
    pub fn may_ask_for_ack(self) -> bool {
        use Kind::*;
        !matches!(
            self,
            Request | Revoke | RevokeRequest | QueuePositionRequest | Ack | ReleaseMultiTalker
        )
    }

    /// The fields of its Floor Ack.
    pub(crate) fn ack_fields(self, source: Source) -> Fields {
        Fields { source: Some(source), message_type: Some(self.to_wire().1), ..Fields::default() }
    }

    /// On the others the bit makes an unknown subtype (8.1.4).
    fn read_ack_bit(self) -> Result<bool, Discard> {
        self.may_ask_for_ack().then_some(true).ok_or(Discard::UnknownMessage)
    }
}

message_type! {
    /// One floor control message.
    pub struct Message(Kind, Fields);
}

impl Message {
    /// The Floor Ack that this message asks for, if it does.
    pub fn ack(&self, source: Source) -> Option<Self> {
        let track_info = self.fields.track_info.clone();
        let fields = Fields { track_info, ..self.kind.ack_fields(source) };
        self.wants_ack.then(|| Self::new(Kind::Ack, fields))
    }

    /// What this acknowledges, if it is a Floor Ack. Some peers leave the acknowledgement bit in
    /// Message Type.
    pub fn acknowledged(&self) -> Option<Kind> {
        let subtype = self.fields.message_type.filter(|_| self.kind == Kind::Ack)?;
        Kind::from_wire(*b"MCPT", subtype & !ACK_BIT)
    }
}
