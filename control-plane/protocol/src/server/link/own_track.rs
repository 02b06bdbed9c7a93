//! The track of what a non-controlling function asks on its own account.

use crate::MemberId;
use crate::server::outbox::Outbox;
use crate::server::service::{Heading, Up};
use crate::server::state::CallState;
use crate::types::{OwnType, UNKNOWN_TYPE};
use crate::wire::TrackInfo;

#[derive(Clone, Copy, Debug)]
pub(super) struct OwnTrack {
    pub link: MemberId,
    pub reference: u32,
}

impl OwnTrack {
    pub(super) fn send(self, call: &CallState, out: &mut Outbox, message: Up) {
        let participant_type = if call.roster.has_standard_upstream() {
            UNKNOWN_TYPE
        } else {
            OwnType::Link.spelling(call.settings.service)
        };
        let track = TrackInfo {
            queueing: false,
            participant_type: participant_type.to_owned(),
            references: vec![self.reference],
        };
        out.send_up(call, self.link, Heading::on(track), message);
    }
}
