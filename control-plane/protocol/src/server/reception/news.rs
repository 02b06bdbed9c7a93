//! Telling members that a stream began or ended, and making sure that they heard.
//!
//! TS 24.581 leaves open what to do when an acknowledgement does not come, and an Ack names no
//! stream. So we count them, and while any is missing repeat everything that it could stand for.

use std::collections::BTreeMap;

use super::audiences::Audiences;
use super::start_repeats;
use crate::MemberId;
use crate::server::outbox::{Outbox, ReceptionTimer};
use crate::server::service::{Notice, ReceptionNotice};
use crate::server::state::{CallState, Transmission};
use crate::types::StreamName;

/// How many ended streams are remembered for a member that acknowledges nothing. In a busy call its
/// repeats keep restarting, and would otherwise grow without end.
const ENDS_REMEMBERED: usize = 16;

#[derive(Debug, Default)]
pub(super) struct News(BTreeMap<MemberId, Unacknowledged>);

/// The notifications that one member has yet to acknowledge.
#[derive(Debug, Default)]
struct Unacknowledged {
    count: usize,
    ended: Vec<StreamName>,
}

impl News {
    /// Media Transmission Notification (TS 24.581 6.3.7.3.3, 6.3.7.4.5).
    pub(super) fn tell_stream(
        &mut self,
        call: &CallState,
        out: &mut Outbox,
        member: MemberId,
        held: &Transmission,
        is_receiving: bool,
    ) {
        let notice = ReceptionNotice::StreamBegan { held, is_receiving };
        out.send(call, member, Notice::Reception(notice));
        self.await_ack(call, out, member);
    }

    /// Transmission End Notify (TS 24.581 6.3.7.3.7, 6.3.7.4.7).
    pub(super) fn tell_end(
        &mut self,
        call: &CallState,
        out: &mut Outbox,
        member: MemberId,
        stream: &StreamName,
    ) {
        out.send(call, member, Notice::Reception(ReceptionNotice::StreamEnded(stream)));
        if let Some(owed) = self.await_ack(call, out, member)
            && !owed.ended.contains(stream)
        {
            if owed.ended.len() == ENDS_REMEMBERED {
                owed.ended.remove(0);
            }
            owed.ended.push(stream.clone());
        }
    }

    fn await_ack(
        &mut self,
        call: &CallState,
        out: &mut Outbox,
        member: MemberId,
    ) -> Option<&mut Unacknowledged> {
        if !call.settings.request_acks || !call.roster.is_handset(member) {
            return None;
        }
        start_repeats(call, out, ReceptionTimer::News(member));
        let owed = self.0.entry(member).or_default();
        owed.count += 1;
        Some(owed)
    }

    pub(super) fn repeat(
        &mut self,
        call: &CallState,
        out: &mut Outbox,
        member: MemberId,
        audiences: &Audiences,
    ) {
        let owed = self.0.entry(member).or_default();
        // A member's streams all bear one name, and the end of the last must not end the next.
        owed.ended.retain(|name| call.floor.all().iter().all(|held| held.name != *name));
        let live = call.floor.all().iter().filter(|held| held.sender.member() != member);
        owed.count = owed.ended.len() + live.clone().count();
        for stream in &owed.ended {
            out.send(call, member, Notice::Reception(ReceptionNotice::StreamEnded(stream)));
        }
        for held in live {
            let is_receiving = audiences.contains(held.stream, member);
            let notice = ReceptionNotice::StreamBegan { held, is_receiving };
            out.send(call, member, Notice::Reception(notice));
        }
    }

    pub(super) fn on_ack(&mut self, out: &mut Outbox, member: MemberId) {
        match self.0.get_mut(&member) {
            Some(owed) if owed.count > 1 => owed.count -= 1,
            _ => self.forget(out, member),
        }
    }

    pub(super) fn forget(&mut self, out: &mut Outbox, member: MemberId) {
        self.0.remove(&member);
        out.timers.stop(ReceptionTimer::News(member).into());
    }
}
