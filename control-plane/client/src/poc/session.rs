//! One PoC session: its dialogue with the node, its floor, its speech and its messages.
//!
//! Clauses are those of the OMA PoC User Plane.

use std::io;
use std::os::fd::BorrowedFd;
use std::time::Instant;

use mcdist_protocol::msrp::{self, Content, Endpoint, Status};
use mcdist_protocol::poc::{
    Acceptance, Action, Client, ClientSettings, Output, Preference, Refusal, Request, State, Taken,
    Terms, priority,
};
use mcdist_protocol::sdp::{Agreement, Codecs, ControlParameters, MessageEnd};
use mcdist_protocol::{Service, Ssrc};

use super::msrp_connection::MsrpConnection;
use super::{Event, Media, Setup};
use crate::Error;
use crate::api::Api;
use crate::transport::{Dialog, Input, Join, Medium, Membership, RtpHeader, Unicast};

/// The port in the SDP of an end that only connects (RFC 4145 4.1).
const DISCARD_PORT: u16 = 9;

/// Why a message was not taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum SendError {
    /// The session has no MSRP connection.
    #[error("the session has no messages")]
    NoMessages,
    /// An earlier message is still under way.
    #[error("a message is still being sent")]
    Busy,
    /// The floor cannot be asked for.
    #[error(transparent)]
    Floor(#[from] Refusal),
}

#[derive(Debug)]
struct Outbox {
    /// `None` once it is being sent.
    content: Option<Content>,
    /// The floor was asked for just for this.
    releases: bool,
}

/// What an offer is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Purpose {
    /// To join, and in that to ask for the floor.
    Originate,
    /// To join, or to change the session's terms.
    Negotiate,
    /// To rank the call. Over a pre-established session, that is the one that it is in use for.
    Rank,
}

/// One of a [`Phone`](super::Phone)'s sessions.
#[derive(Debug)]
pub struct PocSession {
    machine: Client,
    // Before the transport, so that its ports close only when the node has stopped sending to them.
    dialog: Dialog,
    transport: Unicast,
    connection: Option<MsrpConnection>,
    /// Our end of the MSRP session in the latest offer.
    message_end: Option<MessageEnd>,
    setup: Setup,
    queueing: bool,
    preference: Preference,
    /// Some offer since its last call ended has made it primary or locked it in.
    was_ranked: bool,
    is_in_call: bool,
    /// Its call has ended, and its phone has yet to take that in.
    has_ended: bool,
    outbox: Option<Outbox>,
    events: Vec<Event>,
}

impl PocSession {
    pub(super) fn join(
        api: &Api,
        join: &Join,
        setup: Setup,
        tune: impl FnOnce(&mut ClientSettings),
    ) -> Result<Self, Error> {
        let transport = Unicast::open(api, join, &[Medium::Audio])?;
        let mut settings = ClientSettings::new(transport.local().ssrcs.audio);
        settings.dialect = setup.dialect;
        settings.pre_established = join.pre_established.map(|_| Acceptance::Accepted);
        tune(&mut settings);
        let mut session = Self {
            machine: Client::new(Instant::now(), settings, Terms::default()),
            dialog: Dialog::open(api, join, &[Service::Poc])?,
            transport,
            connection: None,
            message_end: None,
            setup,
            queueing: join.queueing,
            preference: Preference::default(),
            was_ranked: false,
            is_in_call: false,
            has_ended: false,
            outbox: None,
            events: Vec::new(),
        };
        // An INVITE names no priority, so a higher one must follow as a message. Only for a limited
        // segment, which no message can ask for, is the INVITE a request as well.
        let is_high = join.request.is_some_and(|level| level > priority::NORMAL);
        let originates = match join.request {
            Some(_) if is_high => setup.preload > 0 && !session.dialog.has_company()?,
            request => request.is_some(),
        };
        let purpose = if originates { Purpose::Originate } else { Purpose::Negotiate };
        // Messages that overtake the answer wait in the socket (6.2.8.1.1).
        let terms = session.exchange(setup.media, Preference::default(), purpose)?;
        match (terms.control, join.request) {
            (Some(control), Some(level)) if originates => {
                let ControlParameters { granted, preload, .. } = control.parameters;
                session.machine.originate(Instant::now(), granted, preload);
                if is_high {
                    session.machine.restate_request(Instant::now(), super::request(level));
                }
            }
            // One that may only listen is in the session all the same.
            (_, Some(level)) => _ = session.act(Action::Request(super::request(level))),
            (_, None) => {}
        }
        session.flush();
        Ok(session)
    }

    /// The rank that the node was last told.
    pub(super) fn preference(&self) -> Preference {
        self.preference
    }

    /// A re-INVITE that changes what it has.
    pub(super) fn set_media(&mut self, media: Media) -> Result<(), Error> {
        self.offer(media, self.preference, Purpose::Negotiate)
    }

    /// A re-INVITE that changes its rank.
    pub(super) fn set_preference(&mut self, preference: Preference) -> Result<(), Error> {
        self.was_ranked |= preference != Preference::default();
        self.offer(self.media(), preference, Purpose::Rank)
    }

    /// Tells, once, that a Disconnect or the user has ended its call.
    pub(super) fn take_end(&mut self) -> bool {
        std::mem::take(&mut self.has_ended)
    }

    /// The part of the control plane in that end (6.2.8.7.1). A pre-established session stays, and
    /// its next call must not inherit the rank.
    pub(super) fn finish_call(&mut self) -> Result<(), Error> {
        self.preference = Preference::default();
        if !self.is_pre_established() {
            self.dialog.leave()?;
        } else if std::mem::take(&mut self.was_ranked) {
            self.set_preference(Preference::default())?;
        }
        Ok(())
    }

    fn offer(&mut self, media: Media, rank: Preference, purpose: Purpose) -> Result<(), Error> {
        // It has left the call, and an offer would bring it back.
        if self.state() != State::Releasing {
            self.exchange(media, rank, purpose)?;
            self.flush();
        }
        Ok(())
    }

    fn exchange(
        &mut self,
        media: Media,
        preference: Preference,
        purpose: Purpose,
    ) -> Result<Agreement, Error> {
        let originates = purpose == Purpose::Originate;
        let mut control = ControlParameters::default();
        control.queueing = self.queueing;
        control.timestamps = self.queueing;
        control.primary = preference.primary;
        control.locked = preference.locked;
        control.priority = priority::PREEMPTIVE;
        control.granted = originates;
        control.preload = if originates { self.setup.preload } else { 0 };

        let end = match self.message_end {
            Some(end) if self.connection.is_some() => end,
            // Each connection is a new MSRP session (RFC 4975 8.4).
            _ => MessageEnd::new(DISCARD_PORT, msrp::SessionId::random(), self.setup.max_message),
        };
        self.message_end = Some(end);

        // What is not wanted keeps its line, with port 0 (RFC 3264 8.2).
        let mut local = self.transport.local();
        let mut offered_end = end;
        if !media.audio {
            local.audio_port = 0;
        }
        if !media.floor {
            local.control_port = 0;
        }
        if !media.messages {
            offered_end.port = 0;
        }
        local.message = Some(offered_end);
        let dialect = Some(self.setup.dialect);
        let terms = if purpose == Purpose::Rank && self.is_pre_established() {
            self.dialog.offer_in_call(local, &control, dialect)?
        } else {
            self.dialog.offer(local, &control, dialect)?
        };
        self.preference = preference;
        self.adopt(&terms, end)?;
        Ok(terms)
    }

    /// Starts and stops media and the floor as the answer says (6.2.4A.1, 6.2.4A.2).
    fn adopt(&mut self, terms: &Agreement, own_end: MessageEnd) -> Result<(), Error> {
        let Agreement { audio, control, message, .. } = terms;
        self.setup.media =
            Media { audio: audio.is_some(), messages: message.is_some(), floor: control.is_some() };
        self.transport.connect(terms)?;
        self.machine.modify(Instant::now(), Terms::agreed(terms));
        let address = self.transport.local().address;
        match message.as_ref().and_then(|line| Some((line.listens_at?, &line.path))) {
            Some((node, path)) if self.connection.is_none() => {
                let endpoint = Endpoint::new(own_end.path(address), path.clone());
                let connection = MsrpConnection::open(address, node, endpoint)
                    .map_err(|error| Error::Route(node.to_string(), error))?;
                self.connection = Some(connection);
            }
            Some(_) => {}
            None => self.connection = None,
        }
        Ok(())
    }

    /// Does what the user asks. Whatever message that takes has left when it returns.
    pub fn act(&mut self, action: Action) -> Result<(), Refusal> {
        let result = self.machine.handle_action(Instant::now(), action);
        self.flush();
        result
    }

    /// Starts a call over this pre-established session, and asks for its floor (6.2.9.2.3).
    pub fn refer(&mut self, call: &str) -> Result<(), Error> {
        self.send_refer(call, true)
    }

    /// The same without asking for the floor: for a chat, or a call that it rejoins (6.2.4).
    pub fn refer_to_chat(&mut self, call: &str) -> Result<(), Error> {
        self.send_refer(call, false)
    }

    fn send_refer(&mut self, call: &str, requests: bool) -> Result<(), Error> {
        self.dialog.refer(call, requests)?;
        // The node has refused it unless the session was free. The Connect waits in the socket.
        let _ = self.act(Action::Refer { requests });
        Ok(())
    }

    /// Leaves that call, or one that it was connected to, and keeps the session (6.2.9.3.4).
    pub fn hang_up(&mut self) -> Result<(), Error> {
        if self.act(Action::Leave).is_ok() {
            self.dialog.hang_up()?;
        }
        Ok(())
    }

    /// Takes an RTP packet, and tells whether it could: from the request to the end of the burst.
    /// It is given the session's SSRC and payload type, and sent as soon as that is permitted.
    pub fn send_audio(&mut self, packet: &mut [u8]) -> io::Result<bool> {
        let header = RtpHeader::require(packet)?;
        let Some(codec) = &self.codecs().audio else { return Ok(false) };
        let (ssrc, payload_type) = (self.machine.ssrc(), codec.payload_type);
        RtpHeader { ssrc, payload_type, ..header }.write(packet);
        let is_taken = self.machine.push_media(packet.to_vec());
        self.flush();
        Ok(is_taken)
    }

    /// Sends a text or a file. Unless the user has the floor or has asked for it, it makes
    /// `request` first and releases afterwards. [`Event::Sent`] or [`Event::NotSent`] follows.
    pub fn send(&mut self, content: Content, request: Request) -> Result<(), SendError> {
        use State::*;
        if self.connection.is_none() {
            return Err(SendError::NoMessages);
        }
        if self.is_sending() {
            return Err(SendError::Busy);
        }
        let state = self.machine.state();
        let releases = !matches!(state, PendingRequest | LimitedSegment | Queued | Permitted);
        if releases {
            self.machine.handle_action(Instant::now(), Action::Request(request))?;
        }
        self.outbox = Some(Outbox { content: Some(content), releases });
        self.flush();
        Ok(())
    }

    /// Whether a message waits for the floor, or is under way.
    pub fn is_sending(&self) -> bool {
        self.outbox.is_some()
    }

    /// Whether it asked for the floor only to send a message, so that the user does not mean to talk.
    pub fn is_only_sending(&self) -> bool {
        self.outbox.as_ref().is_some_and(|outbox| outbox.releases)
    }

    pub(super) fn receive(&mut self) -> io::Result<impl Iterator<Item = Event>> {
        self.use_connection(MsrpConnection::read);
        self.transport.receive(|input| {
            match input {
                Input::Media(_, _, packet) => {
                    if self.machine.handle_media(Instant::now()) {
                        self.events.push(Event::Audio(packet.to_vec()));
                    }
                }
                // A message that the state has no procedure for is no fault in PoC (6.2.8).
                Input::Control(packet) => _ = self.machine.handle_packet(Instant::now(), packet),
            }
            Ok(())
        })?;
        self.machine.handle_timeout(Instant::now());
        self.flush();
        // Read first and told last: only the Taken that preceded a text names its sender.
        self.events.sort_by_key(|event| matches!(event, Event::Received(_)));
        Ok(self.events.drain(..))
    }

    /// Reads or writes, and acts on what follows from that.
    fn use_connection(&mut self, step: fn(&mut MsrpConnection) -> io::Result<()>) {
        let Some(connection) = &mut self.connection else { return };
        let mut outcome = step(connection);
        while let Some(notice) = self.connection.as_mut().and_then(MsrpConnection::poll_notice) {
            match notice {
                msrp::Notice::Bound(status) if status != Status::OK => {
                    outcome = Err(io::Error::other(format!("the node answered {status}")));
                }
                msrp::Notice::Arriving => self.machine.handle_content(Instant::now()),
                msrp::Notice::Received(content) => self.events.push(Event::Received(content)),
                msrp::Notice::Incomplete => self.events.push(Event::Incomplete),
                msrp::Notice::Sent(Status::OK) => self.finish_sending(Event::Sent),
                msrp::Notice::Sent(status) => self.finish_sending(Event::NotSent(Some(status))),
                _ => {}
            }
        }
        if let Err(error) = outcome {
            self.connection = None;
            self.events.push(Event::MessagesLost(error.to_string()));
        }
    }

    fn finish_sending(&mut self, outcome: Event) {
        let Some(outbox) = self.outbox.take() else { return };
        self.events.push(outcome);
        if outbox.releases {
            // It is refused if the floor is already gone.
            let _ = self.machine.handle_action(Instant::now(), Action::Release);
        }
    }

    /// Sends a message only with the floor (6.2.13.4.1, 6.2.13.4.3).
    fn follow_floor(&mut self) {
        let Some(outbox) = &mut self.outbox else { return };
        match (self.machine.state(), &mut self.connection) {
            (State::PendingRequest | State::LimitedSegment | State::Queued, Some(_)) => {}
            (State::Permitted, Some(connection)) => {
                if let Some(content) = outbox.content.take() {
                    connection.send(content);
                }
            }
            (_, connection) => {
                if let Some(connection) = connection {
                    connection.abandon();
                }
                self.finish_sending(Event::NotSent(None));
            }
        }
    }

    /// A failed send is like any other loss: timers repeat what matters, and tell the user.
    fn flush(&mut self) {
        self.follow_floor();
        self.use_connection(MsrpConnection::write);
        self.follow_floor();
        while let Some(packet) = self.machine.poll_media(Instant::now()) {
            let _ = self.transport.send_media(Medium::Audio, &packet);
        }
        while let Some(output) = self.machine.poll_output() {
            match output {
                Output::Send(datagram) => self.transport.send_control(&datagram),
                Output::Notice(notice) => self.events.push(Event::Floor(notice)),
                _ => {}
            }
        }
        let was_in_call = self.is_in_call;
        self.is_in_call = !matches!(self.state(), State::NotInUse | State::Releasing);
        self.has_ended |= was_in_call && !self.is_in_call;
    }

    pub(super) fn sockets(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        self.transport.sockets().chain(self.connection.as_ref().map(MsrpConnection::socket))
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        let waiting = (self.has_ended || !self.events.is_empty()).then(Instant::now);
        let of_connection = self.connection.as_ref().and_then(MsrpConnection::deadline);
        [waiting, of_connection, self.machine.poll_timeout()].into_iter().flatten().min()
    }

    /// The state of its floor. It is ahead of any events not yet taken.
    pub fn state(&self) -> State {
        self.machine.state()
    }

    /// Whether calls come and go over it.
    pub fn is_pre_established(&self) -> bool {
        self.dialog.is_pre_established()
    }

    /// The Taken that put a name to the speech with this SSRC.
    pub fn talker(&self, ssrc: Ssrc) -> Option<&Taken> {
        self.machine.talker(ssrc)
    }

    /// What it has at present.
    pub fn media(&self) -> Media {
        self.setup.media
    }

    /// The codec of its speech.
    pub fn codecs(&self) -> &Codecs {
        self.dialog.codecs()
    }

    /// Its place in the call.
    pub fn membership(&self) -> &Membership {
        self.dialog.membership()
    }

    /// How many datagrams from the node made no sense.
    pub fn discarded(&self) -> u64 {
        self.transport.discarded()
    }

    pub(super) fn leave(mut self) -> Result<(), Error> {
        self.machine.release();
        Ok(self.dialog.leave()?)
    }
}
