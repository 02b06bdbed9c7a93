//! Telling members that a stream began or ended, and making sure that they heard.
//!
//! The standard leaves open what to do when an acknowledgement does not come, and an Ack names no
//! stream. So we count them, and while any is missing repeat everything that it could stand for.

use super::{Server, Timer};
use crate::mcvideo::{Kind, Message, StreamName};
use crate::timers::Expiry;
use crate::{MemberId, Reception, StreamId};

/// How many ended streams are remembered for a member that acknowledges nothing. In a busy call its
/// repeats keep restarting, and would otherwise grow without end.
const ENDS_REMEMBERED: usize = 16;

/// The notifications that one member has yet to acknowledge.
#[derive(Debug, Default)]
pub(super) struct Unacknowledged {
    count: usize,
    ended: Vec<StreamName>,
}

pub(super) fn is_worth_an_ack(kind: Kind) -> bool {
    matches!(
        kind,
        Kind::TransmissionGranted
            | Kind::ReceiveMediaResponse
            | Kind::TransmissionNotification
            | Kind::TransmissionEndNotify
    )
}

impl Server {
    /// 6.3.7.3.3, 6.3.7.4.5.
    pub(super) fn notify_stream(&mut self, member: MemberId, stream: StreamId) {
        self.send_notification(member, stream);
        self.await_ack(member, None);
    }

    pub(super) fn notify_live_streams(&mut self, member: MemberId) {
        for stream in self.streams_for(member) {
            self.notify_stream(member, stream);
        }
    }

    /// 6.3.7.3.7, 6.3.7.4.7.
    pub(super) fn notify_end(&mut self, member: MemberId, name: &StreamName) {
        self.send(member, Kind::TransmissionEndNotify, name.clone().into());
        self.await_ack(member, Some(name));
    }

    fn send_notification(&mut self, member: MemberId, stream: StreamId) {
        let Some(transmission) = self.transmission(stream) else { return };
        // "Automatic" tells the client that media flows, so a member left out must hear "manual".
        let is_receiving = transmission.audience.contains(member);
        let mode = if is_receiving { transmission.mode } else { Reception::Manual };
        let is_listener = self.is_broadcast() && !self.is_controlling();
        let fields = transmission.notification(mode, self.may_transmit(member) && !is_listener);
        self.send(member, Kind::TransmissionNotification, fields);
    }

    fn await_ack(&mut self, member: MemberId, ended: Option<&StreamName>) {
        if !self.settings.request_acks || !self.is_handset(member) {
            return;
        }
        if let Some(participant) = self.participants.get_mut(&member) {
            let owed = &mut participant.unacknowledged;
            owed.count += 1;
            if let Some(name) = ended.filter(|name| !owed.ended.contains(name)) {
                if owed.ended.len() == ENDS_REMEMBERED {
                    owed.ended.remove(0);
                }
                owed.ended.push(name.clone());
            }
        }
        self.start_reception_repeats(Timer::Notices(member));
    }

    pub(super) fn repeat_notices(&mut self, member: MemberId, expiry: Expiry) {
        let live = self.streams_for(member);
        let Some(participant) = self.participants.get_mut(&member) else { return };
        let mut ended = std::mem::take(&mut participant.unacknowledged).ended;
        if expiry == Expiry::Final {
            return;
        }
        // A member's streams all bear one name, and the end of the last must not end the next.
        ended.retain(|name| self.transmissions.iter().all(|held| held.name != *name));
        participant.unacknowledged =
            Unacknowledged { count: ended.len() + live.len(), ended: ended.clone() };
        for name in ended {
            self.send(member, Kind::TransmissionEndNotify, name.into());
        }
        for stream in live {
            self.send_notification(member, stream);
        }
    }

    pub(super) fn on_ack(&mut self, member: MemberId, ack: &Message) {
        self.relay_ack(member, ack);
        if ack.acknowledges(Kind::TransmissionGranted) {
            self.timers.stop(Timer::Granted(member));
        } else if ack.acknowledges(Kind::ReceiveMediaResponse) {
            let mut repeating = self.streams_for(member);
            repeating
                .retain(|&stream| self.timers.is_running(Timer::ReceptionGranted(member, stream)));
            // With two under way there is no telling which one arrived.
            if let [stream] = repeating[..] {
                self.timers.stop(Timer::ReceptionGranted(member, stream));
            }
        } else if (ack.acknowledges(Kind::TransmissionNotification)
            || ack.acknowledges(Kind::TransmissionEndNotify))
            && let Some(participant) = self.participants.get_mut(&member)
        {
            let owed = &mut participant.unacknowledged;
            owed.count = owed.count.saturating_sub(1);
            if owed.count == 0 {
                owed.ended.clear();
                self.timers.stop(Timer::Notices(member));
            }
        }
    }
}
