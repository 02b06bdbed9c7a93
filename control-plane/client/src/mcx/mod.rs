//! A handset for MCVideo and MCPTT: their client machines, joined to the transport.

mod answer;
mod client;
mod machine;

use std::collections::VecDeque;
use std::io;
use std::os::fd::BorrowedFd;
use std::time::Instant;

use mcdist_protocol::sdp::{Codecs, ControlParameters, Local};
use mcdist_protocol::{CallType, Dialect};

use self::answer::Answer;
pub use self::machine::Machine;
use crate::api::Api;
use crate::transport::{Dialog, Input, Join, Medium, Membership, RtpHeader, Unicast};
use crate::{Error, Event};

/// One member of a call. Dropping it leaves the call.
///
/// Call [`next_event`](Self::next_event) until it has none, then [`wait`](crate::wait) on its
/// [`sockets`](Self::sockets) until its [`deadline`](Self::deadline).
#[derive(Debug)]
pub struct Handset<M: Machine> {
    machine: M,
    // Before the transport, so that its ports close only when the node has stopped sending to them.
    dialog: Dialog,
    transport: Unicast,
    queueing: bool,
    dialect: Option<Dialect>,
    events: VecDeque<Event<M::Notice>>,
}

impl<M: Machine> Handset<M> {
    /// Joins a call that exists, with the service and codecs that it has. `tune` may adjust the machines.
    pub fn join(
        api: &Api,
        join: &Join,
        tune: impl FnOnce(&mut M::Settings),
    ) -> Result<Self, Error> {
        let transport = Unicast::open(api, join, &Medium::ALL)?;
        let local = transport.local();
        let mut dialog = Dialog::open(api, join, M::SERVICES)?;
        // An implicit request carries no priority, and in an urgent call claims the urgency for
        // itself. Where either would be wrong, the request follows as a message.
        let is_urgent = matches!(dialog.call_type(), CallType::Emergency | CallType::ImminentPeril);
        let is_implicit = join.request == Some(0) && !is_urgent;
        // Messages that overtake the answer wait in the socket (TS 24.581 6.2.4.2.2).
        let answer = offer(&mut dialog, local, join.queueing, join.dialect, is_implicit)?;
        transport.connect(&answer.terms)?;

        let header_ssrc = answer.control.header_ssrc.unwrap_or(local.header_ssrc);
        let mut settings =
            M::settings(dialog.service(), header_ssrc, local.ssrcs, dialog.call_type());
        M::identify(&mut settings, join, dialog.max_streams());
        if join.pre_established.is_some() {
            M::await_calls(&mut settings);
        }
        tune(&mut settings);
        let mut handset = Self {
            machine: M::start(settings),
            dialog,
            transport,
            queueing: join.queueing,
            dialect: join.dialect,
            events: VecDeque::new(),
        };
        if let Some(priority) = join.request {
            handset.take_answer(&answer, priority);
        }
        Ok(handset)
    }

    /// Does what the user asks. Whatever message that takes has left when it returns.
    pub fn act(&mut self, action: M::Action) -> Result<(), M::Refusal> {
        let result = self.machine.act(action);
        self.drain_machine();
        result
    }

    /// Changes the type of the whole call, as an application server would for this member.
    pub fn set_call_type(&mut self, call_type: CallType) -> Result<(), Error> {
        self.dialog.set_call_type(call_type)
    }

    /// Makes the call an emergency or an imminent peril, and asks to transmit with a re-INVITE.
    /// That request outranks every ordinary one.
    pub fn upgrade(&mut self, call_type: CallType) -> Result<(), Error> {
        self.set_call_type(call_type)?;
        let answer =
            offer(&mut self.dialog, self.transport.local(), self.queueing, self.dialect, true)?;
        self.take_answer(&answer, u8::MAX);
        Ok(())
    }

    fn take_answer(&mut self, answer: &Answer, priority: u8) {
        self.machine.request_implicitly(priority);
        self.machine.handle_answer(Instant::now(), answer.outcome(), answer.ssrcs());
        self.drain_machine();
    }

    /// Whether it may send media.
    pub fn is_permitted(&self) -> bool {
        self.machine.permission().is_some()
    }

    /// Sends an RTP packet if that is permitted, and tells whether it was. The packet is given the
    /// granted SSRC and the call's payload type, and has left before any later request to end.
    pub fn send_media(&mut self, medium: Medium, packet: &mut [u8]) -> io::Result<bool> {
        let header = RtpHeader::require(packet)?;
        let (Some(ssrcs), Some(codec)) = (self.machine.permission(), medium.codec(self.codecs()))
        else {
            return Ok(false);
        };
        RtpHeader { ssrc: medium.ssrc(ssrcs), payload_type: codec.payload_type, ..header }
            .write(packet);
        self.transport.send_media(medium, packet)?;
        Ok(true)
    }

    /// The next thing that has happened, if any. It never waits.
    pub fn next_event(&mut self) -> io::Result<Option<Event<M::Notice>>> {
        if self.events.is_empty() {
            self.receive()?;
        }
        Ok(self.events.pop_front())
    }

    fn receive(&mut self) -> io::Result<()> {
        self.transport.receive(|input| match input {
            Input::Media(medium, header, packet) => {
                self.machine.handle_media(Instant::now(), header);
                self.events.push_back(Event::Media(medium, packet.to_vec()));
                Ok(())
            }
            Input::Control(packet) => self.machine.handle_packet(Instant::now(), packet),
        })?;
        self.machine.handle_timeout(Instant::now());
        self.drain_machine();
        Ok(())
    }

    fn drain_machine(&mut self) {
        self.machine.drain(
            |datagram| self.transport.send_control(datagram),
            |notice| self.events.push_back(Event::Notice(notice)),
        );
    }

    /// What to wait on for the next event.
    pub fn sockets(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        self.transport.sockets()
    }

    /// When to look for an event even if no socket has anything.
    pub fn deadline(&self) -> Option<Instant> {
        if self.events.is_empty() { self.machine.poll_timeout() } else { Some(Instant::now()) }
    }

    /// Its machines, to read their state. They are ahead of any events not yet taken.
    pub fn machine(&self) -> &M {
        &self.machine
    }

    /// The codecs that it agreed on.
    pub fn codecs(&self) -> &Codecs {
        self.dialog.codecs()
    }

    /// Its place in the call.
    pub fn membership(&self) -> &Membership {
        self.dialog.membership()
    }

    /// How many datagrams and messages from the node made no sense.
    pub fn discarded(&self) -> u64 {
        self.transport.discarded()
    }

    /// Leaves the call, as dropping it does, and tells whether the node heard.
    pub fn leave(mut self) -> Result<(), Error> {
        self.machine.release();
        Ok(self.dialog.leave()?)
    }
}

/// An INVITE or a re-INVITE that asks for the highest priorities, which the node then caps.
fn offer(
    dialog: &mut Dialog,
    local: Local,
    queueing: bool,
    dialect: Option<Dialect>,
    implicit_request: bool,
) -> Result<Answer, Error> {
    let mut control = ControlParameters::default();
    control.queueing = queueing;
    control.priority = u8::MAX;
    control.reception_priority = u8::MAX;
    control.implicit_request = implicit_request;
    control.granted = implicit_request;
    let answer = Answer::read(dialog.offer(local, &control, dialect)?)?;
    dialog.settle_codecs(&answer.terms);
    Ok(answer)
}
