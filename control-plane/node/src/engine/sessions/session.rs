//! One pre-established session: its machine, its key, its timer and its place at the control port.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use mcdist_protocol::pre_established::{self, Invitation, Output, State, Terms};
use mcdist_protocol::srtcp::{MasterKey, Side};
use mcdist_protocol::wire::AppPacket;
use mcdist_protocol::{Discard, Reason};

use super::{Agreed, Number};
use crate::engine::call_key::CallKey;
use crate::engine::context::Context;
use crate::engine::metrics::Fault;
use crate::engine::peers::Peer;
use crate::engine::srtcp::{self, Protection, Recipient};
use crate::engine::timers::Timer;
use crate::model::record;
use crate::model::{Error, Id, Subject};

pub(crate) struct PreEstablished {
    id: Id,
    number: Number,
    agreed: Agreed,
    machine: pre_established::Session,
    protection: Protection,
    /// Signalling has yet to hear that it has another address or other ports.
    owes_word_of_move: bool,
}

/// What became of a Connect.
#[derive(Clone, Copy)]
pub(crate) enum Answer {
    Accepted,
    Failed(Reason),
}

impl PreEstablished {
    pub(super) fn new(
        id: Id,
        number: Number,
        agreed: Agreed,
        terms: Terms,
        cx: &mut Context<'_>,
    ) -> Result<Self, Error> {
        let machine = start_machine(&agreed, terms)?;
        let protection = Protection::default();
        let mut session =
            Self { id, number, agreed, machine, protection, owes_word_of_move: false };
        session.set_key(cx);
        session.enter_control_port(cx);
        Ok(session)
    }

    pub(crate) fn id(&self) -> &Id {
        &self.id
    }

    pub(crate) fn agreed(&self) -> &Agreed {
        &self.agreed
    }

    pub(crate) fn state(&self) -> State {
        self.machine.state()
    }

    pub(crate) fn protection(&self) -> &Protection {
        &self.protection
    }

    pub(crate) fn protection_mut(&mut self) -> &mut Protection {
        &mut self.protection
    }

    pub(crate) fn save(&self) -> Arc<str> {
        record::encode(&self.agreed.record(self.protection.save(), self.call().cloned()))
    }

    /// The one that its handset may believe it is in.
    pub(super) fn call(&self) -> Option<&Invitation> {
        self.machine.call()
    }

    /// For one that is restored. `connected_to` is the call that its handset may believe it is in.
    pub(super) fn take_up(
        &mut self,
        connected_to: Option<Invitation>,
        has_moved: bool,
        cx: &mut Context<'_>,
    ) {
        self.owes_word_of_move = has_moved;
        if let Some(call) = connected_to {
            self.resume(call, cx);
        }
        self.note_unsaved(cx);
    }

    /// Tells whether signalling had yet to hear of a move.
    pub(super) fn take_word_of_move(&mut self) -> bool {
        std::mem::take(&mut self.owes_word_of_move)
    }

    pub(super) fn set_terms(&mut self, agreed: Agreed, terms: Terms, cx: &mut Context<'_>) {
        self.change(cx, |session, _| {
            session.machine.set_terms(terms);
            session.agreed = agreed;
        });
        self.set_key(cx);
    }

    /// It does nothing to a session without a key.
    pub(super) fn replace_key(&mut self, master: &MasterKey, cx: &mut Context<'_>) {
        if self.agreed.replace_key(master) {
            self.set_key(cx);
            self.note_unsaved(cx);
        }
    }

    pub(super) fn connect(&mut self, call: Invitation, cx: &mut Context<'_>) {
        self.change(cx, |session, now| session.machine.connect(now, call));
    }

    /// Takes it that the handset is in this call, and tells it nothing.
    pub(super) fn resume(&mut self, call: Invitation, cx: &mut Context<'_>) {
        self.change(cx, |session, _| session.machine.resume(call));
    }

    pub(super) fn disconnect(&mut self, cx: &mut Context<'_>) {
        self.change(cx, |session, now| session.machine.disconnect(now));
    }

    pub(crate) fn handle_packet(
        &mut self,
        packet: AppPacket<'_>,
        cx: &mut Context<'_>,
    ) -> Result<Option<Answer>, Discard> {
        let mut handled = Ok(());
        let answer =
            self.change(cx, |session, now| handled = session.machine.handle_packet(now, packet));
        handled.map(|()| answer)
    }

    pub(crate) fn handle_timeout(&mut self, cx: &mut Context<'_>) -> Option<Answer> {
        self.change(cx, |session, now| session.machine.handle_timeout(now))
    }

    pub(super) fn free(self, cx: &mut Context<'_>) {
        cx.shared.timers.reset(Timer::Session(self.number), self.machine.poll_timeout(), None);
        self.leave_control_port(cx);
        cx.shared.keys.free(self.protection);
    }

    /// The one way to change its machine: afterwards its messages are sent, its timer is set and its
    /// address is in the right hands. Only a packet or a timeout can bring an answer.
    fn change(
        &mut self,
        cx: &mut Context<'_>,
        change: impl FnOnce(&mut Self, Instant),
    ) -> Option<Answer> {
        let (state, deadline) = (self.state(), self.machine.poll_timeout());
        self.leave_control_port(cx);
        change(self, cx.now);
        if self.state() != state {
            self.note_unsaved(cx);
        }
        cx.shared.timers.reset(Timer::Session(self.number), deadline, self.machine.poll_timeout());
        if self.state() != State::InUse {
            self.enter_control_port(cx);
        }
        loop {
            match self.machine.poll_output()? {
                Output::Send(datagram) => self.send(datagram, cx),
                Output::Accepted => return Some(Answer::Accepted),
                Output::Failed(reason) => return Some(Answer::Failed(reason)),
                unknown => {
                    tracing::error!(session = %self.id, effect = ?unknown, "cannot carry out an unknown effect");
                    cx.shared.metrics.count_fault(Fault::UnknownEffect);
                }
            }
        }
    }

    fn send(&self, datagram: Vec<u8>, cx: &mut Context<'_>) {
        let local = self.agreed.sdp().local();
        let recipient = Recipient {
            peer: self.peer(),
            protection: &self.protection,
            destination: self.agreed.control().0,
            advertised: SocketAddr::new(local.address, local.control_port),
            own_ports: None,
        };
        srtcp::send(recipient, datagram, cx);
    }

    /// A key can be replaced, but not taken away.
    fn set_key(&mut self, cx: &mut Context<'_>) {
        if let Some(master) = &self.agreed.request().srtcp {
            cx.shared.keys.set(&mut self.protection, master, Side::Server);
        }
    }

    fn enter_control_port(&self, cx: &mut Context<'_>) {
        let (destination, ssrcs) = self.agreed.control();
        cx.shared.peers.insert(destination.remote, ssrcs, self.peer(), false);
    }

    fn leave_control_port(&self, cx: &mut Context<'_>) {
        let (destination, ssrcs) = self.agreed.control();
        cx.shared.peers.remove(destination.remote, ssrcs, self.peer());
    }

    fn note_unsaved(&self, cx: &mut Context<'_>) {
        cx.shared.unsaved.note(cx.now, &Subject::Session(self.id.clone()), []);
    }

    fn peer(&self) -> Peer {
        Peer::new(CallKey::SESSIONS, self.number)
    }
}

pub(super) fn start_machine(
    agreed: &Agreed,
    terms: Terms,
) -> Result<pre_established::Session, Error> {
    let machine = pre_established::Session::new(agreed.request().service, terms);
    machine.ok_or_else(|| Error::invalid("service", "this service has no pre-established sessions"))
}
