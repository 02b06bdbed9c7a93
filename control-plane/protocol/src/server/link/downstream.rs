//! One link to a non-controlling function of ours, and the streams' way down it.

use std::collections::BTreeSet;

use super::reorder::REORDER_WINDOW;
use crate::server::outbox::Outbox;
use crate::server::service::{Announcement, Heading, ToDownstream};
use crate::server::state::{CallState, Transmission};
use crate::{CallType, MemberId, Route, StreamId};

#[derive(Debug)]
pub(super) struct Downstream {
    link: MemberId,
    /// Numbers what we tell it about streams, so that it can see what was overtaken.
    sequence: u16,
    /// It has answered lately, so a grant should wait for it.
    is_prompt: bool,
    is_silent: bool,
    copied: BTreeSet<StreamId>,
    /// The streams whose grants wait for it. They are not copied to it yet: a camera sends without
    /// waiting, and the far node would take its packets for another's.
    awaited: BTreeSet<StreamId>,
}

impl Downstream {
    pub(super) fn new(link: MemberId) -> Self {
        Self {
            link,
            sequence: 0,
            is_prompt: false,
            is_silent: false,
            copied: BTreeSet::new(),
            awaited: BTreeSet::new(),
        }
    }

    /// Announces a new stream, and waits to hear that the link is ready if that is likely to come.
    pub(super) fn offer(&mut self, call: &CallState, out: &mut Outbox, held: &Transmission) {
        if self.is_prompt && !call.settings.timers.link_repeat.0.is_zero() {
            self.awaited.insert(held.stream);
        } else {
            self.copy(out, held.stream);
        }
        self.announce(call, out, held);
    }

    pub(super) fn copy(&mut self, out: &mut Outbox, stream: StreamId) {
        self.awaited.remove(&stream);
        if self.copied.insert(stream) {
            out.route(Route::AddReceiver(stream, self.link));
        }
    }

    /// No other grant waits for it either, until it is heard again.
    pub(super) fn give_up_waiting(&mut self, out: &mut Outbox, stream: StreamId) {
        self.is_prompt = false;
        self.copy(out, stream);
    }

    /// Tells whether the stream's grant was waiting for it.
    pub(super) fn forget(&mut self, stream: StreamId) -> bool {
        self.copied.remove(&stream);
        self.awaited.remove(&stream)
    }

    pub(super) fn is_copied(&self, stream: StreamId) -> bool {
        self.copied.contains(&stream)
    }

    pub(super) fn is_awaited(&self, stream: StreamId) -> bool {
        self.awaited.contains(&stream)
    }

    pub(super) fn announce(&mut self, call: &CallState, out: &mut Outbox, held: &Transmission) {
        let announcement = Announcement::of(call, held);
        let may_request = call.call_type() != CallType::Broadcast;
        let heading = Heading { wants_ack: self.is_awaited(held.stream), ..self.next_heading() };
        out.send_down(call, self.link, heading, ToDownstream::Stream { announcement, may_request });
    }

    pub(super) fn announce_end(
        &mut self,
        call: &CallState,
        out: &mut Outbox,
        ended: &Transmission,
    ) {
        self.forget(ended.stream);
        let message = ToDownstream::StreamEnded(ended.name.clone());
        out.send_down(call, self.link, self.next_heading(), message);
    }

    /// The heartbeat.
    pub(super) fn restate(&mut self, call: &CallState, out: &mut Outbox) {
        if call.is_idle() {
            out.send_down(call, self.link, self.next_heading(), ToDownstream::Idle);
        }
        for held in call.floor.streams_for(self.link) {
            self.announce(call, out, held);
        }
    }

    /// For what is meant for everybody behind the link.
    fn next_heading(&mut self) -> Heading {
        self.sequence = self.sequence.wrapping_add(1);
        Heading { sequence: Some(self.sequence), ..Heading::default() }
    }

    /// Tells whether it was silent before.
    pub(super) fn set_silent(&mut self, is_silent: bool) -> bool {
        self.is_prompt = !is_silent;
        std::mem::replace(&mut self.is_silent, is_silent)
    }

    /// It stays ahead of the link's for a whole window, so it is seldom written, and what a restored
    /// call says never looks overtaken.
    pub(super) fn sequence_to_save(&self) -> u16 {
        (self.sequence - self.sequence % REORDER_WINDOW).wrapping_add(2 * REORDER_WINDOW)
    }

    pub(super) fn restore_sequence(&mut self, saved: u16) {
        self.sequence = saved;
    }
}
