//! All that a part of the server can do outside itself: send, route, report and set a timer.

mod timer;

use std::collections::VecDeque;

pub(super) use self::timer::{LinkTimer, ReceptionTimer, Timer};
use crate::server::service::{Codec, Heading, LinkCodec, Notice, Received, ToDownstream, Up};
use crate::server::state::{CallState, PartyId, Transmission};
use crate::types::Timers;
use crate::wire::{AppPacket, Quote, TrackInfo};
use crate::{ControlProfile, Effect, Event, MemberId, Route};

#[derive(Debug)]
pub(super) struct Outbox {
    pub codec: Box<dyn Codec>,
    pub timers: Timers<Timer>,
    link_codec: &'static dyn LinkCodec,
    effects: VecDeque<Effect>,
}

impl Outbox {
    pub(super) fn new(codec: Box<dyn Codec>, link_codec: &'static dyn LinkCodec) -> Self {
        Self { codec, timers: Timers::default(), link_codec, effects: VecDeque::new() }
    }

    pub(super) fn poll(&mut self) -> Option<Effect> {
        // An idle call keeps no room for the burst that a grant causes.
        if self.effects.is_empty() {
            self.effects.shrink_to_fit();
        }
        self.effects.pop_front()
    }

    pub(super) fn route(&mut self, change: Route) {
        self.effects.push_back(Effect::Route(change));
    }

    pub(super) fn report(&mut self, event: Event) {
        self.effects.push_back(Effect::Event(event));
    }

    /// Plain RTP endpoints are sent nothing.
    pub(super) fn send(&mut self, call: &CallState, to: impl Into<PartyId>, notice: Notice<'_>) {
        let party = to.into();
        let words = match notice {
            Notice::Relayed(packet) => Some(packet),
            // With several talkers, it must list those of this moment.
            Notice::Taken { talker, .. }
                if talker.sender.is_above()
                    && (talker.overrides || call.floor.placed().len() < 2) =>
            {
                talker.granted_in.as_ref().map(Quote::packet)
            }
            Notice::Granted | Notice::Revoke(..) => {
                call.floor.of(party).and_then(|held| words_about(held, notice))
            }
            _ => None,
        };
        self.send_in_words(call, party, notice, words);
    }

    /// To the sender of a transmission that is no longer on the floor.
    pub(super) fn send_last_word(
        &mut self,
        call: &CallState,
        ended: &Transmission,
        it: Notice<'_>,
    ) {
        match it {
            Notice::Revoke(..) => {
                self.send_in_words(call, ended.sender, it, words_about(ended, it))
            }
            _ => self.send(call, ended.sender, it),
        }
    }

    /// `words` is upstream's message that says the same.
    pub(super) fn send_in_words(
        &mut self,
        call: &CallState,
        party: PartyId,
        notice: Notice<'_>,
        words: Option<AppPacket<'_>>,
    ) {
        if let Some(control) = call.roster.control_towards(party)
            && let Some(datagram) = self.codec.write(call, party, control, notice, words)
        {
            self.effects.push_back(Effect::Send { to: party.member(), datagram });
        }
    }

    /// Sends one piece of news, under the next sequence number.
    pub(super) fn announce(
        &mut self,
        call: &CallState,
        audience: impl IntoIterator<Item = impl Into<PartyId>>,
        notice: Notice<'_>,
    ) {
        self.codec.begin_announcement();
        for party in audience {
            self.send(call, party, notice);
        }
    }

    pub(super) fn send_up(&mut self, call: &CallState, link: MemberId, heading: Heading, it: Up) {
        self.send_on_link(call, link, |codec, control| codec.write_up(control, heading, it));
    }

    pub(super) fn send_down(
        &mut self,
        call: &CallState,
        link: MemberId,
        heading: Heading,
        message: ToDownstream,
    ) {
        self.send_on_link(call, link, |codec, control| {
            codec.write_down(call, control, heading, message)
        });
    }

    /// Answers a message from a link, if it asks for an acknowledgement.
    pub(super) fn acknowledge<Body>(
        &mut self,
        call: &CallState,
        link: MemberId,
        message: &Received<'_, Body>,
    ) {
        if message.heading.wants_ack {
            self.send_on_link(call, link, |codec, control| {
                codec.ack(control, call.source(), message.packet)
            });
        }
    }

    /// Passes a message on to a link, under a new heading.
    pub(super) fn relay(
        &mut self,
        call: &CallState,
        link: MemberId,
        heading: Heading,
        message: AppPacket<'_>,
    ) {
        self.send_on_link(call, link, |codec, control| {
            codec.relay(control, heading, message, u8::MAX)
        });
    }

    /// The same for a request. Upstream knows only the link's highest priority, and not the member's.
    pub(super) fn relay_request(
        &mut self,
        call: &CallState,
        link: MemberId,
        track: TrackInfo,
        request: AppPacket<'_>,
        max_priority: u8,
    ) {
        self.send_on_link(call, link, |codec, control| {
            codec.relay(control, Heading::on(track), request, max_priority)
        });
    }

    fn send_on_link(
        &mut self,
        call: &CallState,
        link: MemberId,
        write: impl FnOnce(&dyn LinkCodec, ControlProfile) -> Option<Vec<u8>>,
    ) {
        if let Some(control) = call.roster.host(link).and_then(|link| link.control)
            && let Some(datagram) = write(self.link_codec, control)
        {
            self.effects.push_back(Effect::Send { to: link, datagram });
        }
    }
}

/// How upstream granted or revoked a transmission.
fn words_about<'a>(held: &'a Transmission, notice: Notice<'_>) -> Option<AppPacket<'a>> {
    let quote = if let Notice::Granted = notice { &held.granted_in } else { &held.revoked_in };
    quote.as_ref().map(Quote::packet)
}
