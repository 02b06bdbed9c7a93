//! The PoC client. Clause numbers are those of PoC User Plane 6.2, its procedures.
//!
//! | Machine | Clause | File |
//! |---|---|---|
//! | Basic with limited segment, queuing, and MSRP | 6.2.8, 6.2.12, 6.2.13 | `floor` |
//! | Pre-established session | 6.2.9 | `pre_established` |
//! | Simultaneous sessions, per client and per session | 6.2.10, 6.2.11 | `simultaneous` |

mod buffer;
mod context;
mod floor;
mod interface;
mod pre_established;
mod simultaneous;
mod talkers;

use std::time::Instant;

use self::context::Context;
use self::floor::Floor;
pub use self::interface::{Action, ClientSettings, Notice, Output, Refusal, State, Terms};
pub use self::simultaneous::{Focus, Sessions};
use crate::codec::poc::{Message, Request, Taken};
use crate::wire::AppPacket;
use crate::{Discard, Ssrc};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Timer {
    /// T10, T11, T17, T21, or the time until we ask for the position: whichever the state has.
    OfState,
    /// T12.
    RetryAfter,
    /// T13.
    EndOfMedia,
}

/// A handset's part in one floor control entity of one session.
///
/// Make one when offer and answer are complete, and then feed it any messages that came earlier
/// (6.2.8.1.1). After any method that changes it, drain [`poll_media`](Self::poll_media) and
/// [`poll_output`](Self::poll_output), and arrange to call
/// [`handle_timeout`](Self::handle_timeout) at [`poll_timeout`](Self::poll_timeout).
#[derive(Debug)]
pub struct Client {
    cx: Context,
    floor: Floor,
}

impl Client {
    /// Starts as a client that was invited, joins a chat or rejoins (6.2.8.1.2, 6.2.9.1.1,
    /// 6.2.13.1.1). If its INVITE was a request, go on with [`originate`](Self::originate).
    pub fn new(now: Instant, settings: ClientSettings, terms: Terms) -> Self {
        let cx = Context::new(now, settings, terms);
        Self { floor: Floor::new(first_state(&cx)), cx }
    }

    /// Takes what the answer to an INVITE said of its implicit request: that it is `granted`, or
    /// that `preload` packets may precede the grant (6.2.8.1.1).
    pub fn originate(&mut self, now: Instant, granted: bool, preload: u16) {
        self.cx.now = now;
        self.floor.originate(&mut self.cx, granted, preload);
    }

    /// An INVITE names no priority. If that request still waits, this makes it again with one.
    pub fn restate_request(&mut self, now: Instant, request: Request) {
        self.cx.now = now;
        self.floor.restate_request(&mut self.cx, request);
    }

    /// Takes the outcome of a session modification (6.2.4A). `None` ends the floor control entity,
    /// or is the refusal of a new one.
    pub fn modify(&mut self, now: Instant, terms: Option<Terms>) {
        let Self { cx, floor } = self;
        cx.now = now;
        match (terms, floor.state()) {
            (_, State::Releasing) => {}
            (None, _) => floor.stop(cx, State::NoFloor),
            (Some(terms), State::NoFloor) => {
                cx.terms = terms;
                *floor = Floor::new(first_state(cx));
            }
            (Some(terms), _) => {
                cx.terms = terms;
                if !terms.has_rtp {
                    floor.drop_media();
                }
            }
        }
    }

    /// Release stage 1 (6.2.8.7.2). Dropping the client is stage 2.
    pub fn release(&mut self) {
        self.floor.stop(&mut self.cx, State::Releasing);
    }

    /// Does what the user asks. A refusal changes nothing.
    pub fn handle_action(&mut self, now: Instant, action: Action) -> Result<(), Refusal> {
        let Self { cx, floor } = self;
        cx.now = now;
        match action {
            Action::SetLifetime(seconds) => cx.settings.media_lifetime = seconds,
            Action::SetAcceptance(acceptance) if cx.settings.pre_established.is_some() => {
                cx.settings.pre_established = Some(acceptance);
            }
            Action::Refer { requests } if floor.state() == State::NotInUse => floor.begin(requests),
            Action::Leave if pre_established::is_in_use(cx, floor) => {
                floor.stop(cx, State::NotInUse)
            }
            _ => floor.on_action(cx, action)?,
        }
        Ok(())
    }

    /// Takes one control message from the server.
    pub fn handle_packet(&mut self, now: Instant, packet: AppPacket<'_>) -> Result<(), Discard> {
        let Self { cx, floor } = self;
        cx.now = now;
        let message = Message::decode(packet, cx.settings.dialect)?;
        if matches!(message, Message::Taken(_)) {
            pre_established::use_without_connect(cx, floor);
        }
        match (message, floor.state()) {
            (_, State::NoFloor | State::Releasing) => Err(Discard::NoProcedure),
            (Message::Connect(connect), _) => pre_established::on_connect(cx, floor, connect),
            (Message::Disconnect, _) => {
                pre_established::on_disconnect(cx, floor);
                Ok(())
            }
            (_, State::NotInUse) => Err(Discard::NoProcedure),
            (message, _) => floor.on_message(cx, message),
        }
    }

    /// An RTP packet has come. Tells whether to render it.
    pub fn handle_media(&mut self, now: Instant) -> bool {
        let Self { cx, floor } = self;
        cx.now = now;
        pre_established::use_without_connect(cx, floor);
        floor.on_media(cx)
    }

    /// An MSRP SEND with content has come (6.2.13.2.3, 6.2.13.3.3). It is answered in any state,
    /// since TCP can deliver it long after its burst.
    pub fn handle_content(&mut self, now: Instant) {
        self.cx.now = now;
        self.floor.on_content(&mut self.cx);
    }

    /// Runs the timers that are due.
    pub fn handle_timeout(&mut self, now: Instant) {
        let Self { cx, floor } = self;
        cx.now = now;
        while let Some((timer, expiry)) = cx.timers.pop_due(now) {
            match timer {
                Timer::OfState => floor.on_state_timer(cx, expiry),
                Timer::EndOfMedia => cx.tell_floor(Notice::Idle),
                Timer::RetryAfter => {}
            }
        }
    }

    /// Takes an RTP packet of the user's, and tells whether it could. It can from the request to
    /// the end of the burst, as far as its buffer goes.
    pub fn push_media(&mut self, packet: Vec<u8>) -> bool {
        self.floor.push_media(&self.cx, packet)
    }

    /// The next RTP packet to send, ahead of any output (6.2.8.4.1, 6.2.8.6.1, 6.2.8.9.2).
    pub fn poll_media(&mut self, now: Instant) -> Option<Vec<u8>> {
        self.cx.now = now;
        self.floor.poll_media(&mut self.cx)
    }

    /// The next thing for the owner to do.
    pub fn poll_output(&mut self) -> Option<Output> {
        self.cx.poll_output()
    }

    /// When the next timer is due.
    pub fn poll_timeout(&self) -> Option<Instant> {
        self.cx.timers.earliest()
    }

    /// Its state. MSRP content may be sent only while that is [`State::Permitted`] (6.2.13.4.1).
    pub fn state(&self) -> State {
        self.floor.state()
    }

    /// The Taken that last put a name to media with this SSRC (6.2.8.2.3).
    pub fn talker(&self, ssrc: Ssrc) -> Option<&Taken> {
        self.cx.talkers.find(ssrc)
    }

    /// The SSRC of its messages and media.
    pub fn ssrc(&self) -> Ssrc {
        self.cx.settings.ssrc
    }
}

fn first_state(cx: &Context) -> State {
    if cx.settings.pre_established.is_some() { State::NotInUse } else { State::NoPermission }
}
