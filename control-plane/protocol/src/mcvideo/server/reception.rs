//! Gr, general reception control (TS 24.581 6.3.6): each stream's audience, and the call's limits.

use std::collections::{BTreeMap, BTreeSet};

use super::arbitration::Transmission;
use super::{Server, Timer};
use crate::{MemberId, Reception, Route, StreamId};

/// The receivers of one stream.
#[derive(Debug, Default)]
pub(super) struct Audience {
    /// With their reception priorities. C11 is their number.
    handsets: BTreeMap<MemberId, u8>,
    /// Plain RTP endpoints, to which no limit applies.
    endpoints: BTreeSet<MemberId>,
}

impl Audience {
    pub(super) fn len(&self) -> usize {
        self.handsets.len() + self.endpoints.len()
    }

    /// With their reception priorities.
    pub(super) fn members(&self) -> impl Iterator<Item = (MemberId, u8)> {
        let handsets = self.handsets.iter().map(|(&member, &priority)| (member, priority));
        handsets.chain(self.endpoints.iter().map(|&member| (member, 0)))
    }

    pub(super) fn contains(&self, member: MemberId) -> bool {
        self.handsets.contains_key(&member) || self.endpoints.contains(&member)
    }
}

/// Whether the limits leave room for one more handset in a stream's audience.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Room {
    Free,
    /// If this reception, of a lower priority, gives way.
    InPlaceOf(MemberId, StreamId),
    None,
}

impl Server {
    /// 6.3.6.3.6, 6.3.6.4.3.
    pub(super) fn room_in(&self, stream: StreamId, priority: u8) -> Room {
        let limits = &self.settings.limits;
        let is_reached = |limit: Option<u32>, streams: &[Transmission]| {
            let count = streams.iter().map(|held| held.audience.handsets.len());
            limit.is_some_and(|limit| count.sum::<usize>() >= limit as usize)
        };
        let this_stream = self.transmission(stream).map_or(&[][..], std::slice::from_ref);
        let crowded = if is_reached(limits.receivers_per_stream, this_stream) {
            this_stream
        } else if is_reached(limits.receptions, &self.transmissions) {
            &self.transmissions
        } else {
            return Room::Free;
        };
        if priority == 0 {
            return Room::None;
        }
        let receptions = crowded.iter().flat_map(|held| {
            held.audience
                .handsets
                .iter()
                .map(|(&member, &priority)| (priority, member, held.stream))
        });
        match receptions.min() {
            Some((lowest, member, stream)) if lowest < priority => Room::InPlaceOf(member, stream),
            _ => Room::None,
        }
    }

    /// Starts the stream for those of `members` that need not ask: plain RTP endpoints always, and
    /// handsets in automatic mode, as far as the limits allow (6.3.6.3.3, 6.3.7.3.3).
    pub(super) fn add_automatic_receivers(&mut self, stream: StreamId, members: &[MemberId]) {
        let Some(mode) = self.transmission(stream).map(|held| held.mode) else { return };
        for &member in members {
            let is_due = if self.is_handset(member) {
                mode == Reception::Automatic
                    && self.check_receiver(member).is_ok()
                    && self.room_in(stream, 0) == Room::Free
            } else {
                self.can_receive(member)
            };
            if is_due {
                self.add_receiver(member, stream, 0);
            }
        }
        self.watch_audience(stream);
    }

    /// A live stream is automatic for as long as the call's settings or upstream want that.
    pub(super) fn update_mode(&mut self, stream: StreamId, is_automatic_upstream: bool) {
        if is_automatic_upstream || self.settings.reception_mode() == Reception::Automatic {
            self.make_automatic(stream);
        } else if let Some(held) =
            self.transmission_mut(stream).filter(|held| held.mode == Reception::Automatic)
        {
            // Its audience stays, and those who come later ask.
            held.mode = Reception::Manual;
            self.restate_streams_to_all();
        }
    }

    /// When a call becomes urgent, nobody should have to ask for what is already being shown.
    fn make_automatic(&mut self, stream: StreamId) {
        let Some(held) =
            self.transmission_mut(stream).filter(|held| held.mode == Reception::Manual)
        else {
            return;
        };
        held.mode = Reception::Automatic;
        let sender = held.sender;
        let others = self.everyone_but(sender);
        self.add_automatic_receivers(stream, &others);
        for member in others {
            self.notify_stream(member, stream);
        }
        self.restate_streams_to_all();
    }

    pub(super) fn add_receiver(&mut self, member: MemberId, stream: StreamId, priority: u8) {
        let is_handset = self.is_handset(member);
        let Some(held) =
            self.transmission_mut(stream).filter(|held| !held.audience.contains(member))
        else {
            return;
        };
        if is_handset {
            held.audience.handsets.insert(member, priority);
        } else {
            held.audience.endpoints.insert(member);
        }
        self.timers.stop(Timer::ReceptionEnd(member, stream));
        self.route(Route::AddReceiver(stream, member));
        self.watch_audience(stream);
    }

    /// 6.3.6.4.4. Tells whether the member was receiving the stream.
    pub(super) fn remove_receiver(&mut self, member: MemberId, stream: StreamId) -> bool {
        let was_receiving =
            self.transmission_mut(stream).is_some_and(|Transmission { audience, .. }| {
                audience.handsets.remove(&member).is_some() || audience.endpoints.remove(&member)
            });
        if was_receiving {
            self.timers.stop(Timer::ReceptionGranted(member, stream));
            self.route(Route::RemoveReceiver(stream, member));
            self.watch_audience(stream);
        }
        was_receiving
    }

    /// 6.3.6.3.8, 6.3.6.4.11, for a transmission that is already off the list.
    pub(super) fn end_all_receptions(&mut self, ended: &Transmission) {
        self.timers.stop(Timer::Unwatched(ended.stream));
        for member in self.everyone_but(ended.sender) {
            self.timers.stop(Timer::ReceptionGranted(member, ended.stream));
            self.timers.stop(Timer::ReceptionEnd(member, ended.stream));
            self.notify_end(member, &ended.name);
        }
        self.watch_reception_inactivity();
    }

    /// Runs T11 while a stream has no receiver. A plain RTP endpoint transmits because signalling
    /// wants it to, so only signalling ends that.
    pub(super) fn watch_audience(&mut self, stream: StreamId) {
        self.tell_upstream_of_audience(stream, false);
        let is_unwatched = self.is_controlling()
            && self
                .transmission(stream)
                .is_some_and(|held| !held.is_watched() && self.speaks_for_itself(held.sender));
        let after = self.settings.timers.unwatched.0;
        self.timers.run_while(is_unwatched, Timer::Unwatched(stream), self.now, after);
        self.watch_reception_inactivity();
    }

    /// Runs T5 while Gr is Idle (6.3.6.3.2, 6.3.6.4.2).
    pub(super) fn watch_reception_inactivity(&mut self) {
        let is_idle =
            self.is_controlling() && !self.transmissions.iter().any(Transmission::is_watched);
        let after = self.settings.timers.reception_inactivity.0;
        self.timers.run_while(is_idle, Timer::ReceptionInactivity, self.now, after);
    }
}
