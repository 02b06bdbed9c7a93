//! A handset's side of MCVideo transmission control (TS 24.581 6.2) and of MCPTT floor control
//! (TS 24.380 6.2).
//!
//! They share the machine that asks to transmit, and the list of the others' streams. Each
//! service's own module reads and words its messages, and adds what only it has.
//!
//! The standards discard a message that a state has no procedure for. On a link that loses and
//! reorders, that leaves the two sides disagreeing until some long timer runs out. So we add two
//! rules, both with ordinary messages: give back what was granted but is not wanted, and when a
//! message casts doubt on what we believe, ask again.

mod context;
mod interface;
mod mcptt;
mod mcvideo;
mod streams;
mod transmission;

use std::time::Instant;

use self::context::Context;
pub use self::interface::{
    Action, ClientSettings, Grant, Notice, Output, Question, ReceptionState, Refusal,
    TransmissionState,
};
use self::mcptt::McPtt;
use self::mcvideo::crowding::{self, Contest};
use self::mcvideo::{McVideo, Receiver};
use self::streams::{Stream, Streams};
use self::transmission::Transmission;
use crate::types::StreamName;
use crate::wire::AppPacket;
use crate::{CallType, Discard, ImplicitOutcome, Service, Ssrc, Ssrcs, StreamId};

/// Numbered as in MCVideo, unless only MCPTT has them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Timer {
    Transmission(TransmissionTimer),
    /// T103 with C103.
    ReceptionRequest(StreamId),
    /// T104 with C104.
    ReceptionEndRequest(StreamId),
    /// MCPTT's T103.
    EndOfMedia(StreamId),
    /// MCPTT's T134.
    CancelQueued,
    /// Repeats a Unicast Media Flow Control.
    Listen,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum TransmissionTimer {
    /// T100 with C100.
    Request,
    /// T101 with C101.
    EndRequest,
    /// T102 with C102.
    PositionRequest,
    /// Until we next ask for the position unprompted.
    QueueRefresh,
    /// The user's time to confirm a queued grant.
    Confirmation,
}

impl From<TransmissionTimer> for Timer {
    fn from(timer: TransmissionTimer) -> Self {
        Self::Transmission(timer)
    }
}

/// A handset's transmission and reception control in one call.
///
/// Make one when offer and answer are complete, and then feed it any messages that came earlier
/// (6.2.4.2.2). After any method that changes it, drain [`poll_output`](Self::poll_output), and
/// arrange to call [`handle_timeout`](Self::handle_timeout) at
/// [`poll_timeout`](Self::poll_timeout). Send media only while [`permission`](Self::permission)
/// allows.
#[derive(Debug)]
pub struct Client {
    cx: Context,
    transmission: Transmission,
    streams: Streams,
    mcptt: McPtt,
    mcvideo: McVideo,
}

impl Client {
    /// Starts without permission (6.2.4.2.2, 6.2.4.2.3). If the INVITE was a request too, go on
    /// with [`request_implicitly`](Self::request_implicitly) and
    /// [`handle_answer`](Self::handle_answer).
    pub fn new(now: Instant, settings: ClientSettings) -> Self {
        Self {
            cx: Context::new(now, settings),
            transmission: Transmission::default(),
            streams: Streams::default(),
            mcptt: McPtt::default(),
            mcvideo: McVideo::default(),
        }
    }

    /// An offer with `mc_implicit_request` has been sent: the first, or that of an upgrade to an
    /// emergency. The server's messages may arrive before [its answer](Self::handle_answer).
    /// `priority` is for any explicit request that follows from it.
    pub fn request_implicitly(&mut self, priority: u8) {
        self.transmission.request_implicitly(&mut self.cx, priority);
    }

    /// Takes the answer to that offer, with its `mc_audio_ssrc` and `mc_video_ssrc` (14.4). If the
    /// offer was not taken as a request, or failed, the client asks with a message.
    ///
    /// Whoever starts a broadcast call waits for the grant like anybody else, though 6.2.4.2.2 lets
    /// it send at once: only the grant says that its first packets will be forwarded.
    pub fn handle_answer(&mut self, now: Instant, outcome: ImplicitOutcome, ssrcs: Option<Ssrcs>) {
        self.cx.now = now;
        self.transmission.handle_answer(&mut self.cx, outcome, ssrcs);
    }

    /// Does what the user asks. A refusal changes nothing.
    pub fn handle_action(&mut self, now: Instant, action: Action) -> Result<(), Refusal> {
        let Self { cx, transmission, streams, mcptt, .. } = self;
        cx.now = now;
        if transmission.state() == TransmissionState::Releasing {
            return Err(Refusal::Released);
        }
        if let (Action::AnswerCalls(reply), Some(_)) = (&action, cx.settings.pre_established) {
            cx.settings.pre_established = Some(*reply);
            return Ok(());
        }
        if mcptt.awaits_call(cx) {
            return Err(Refusal::NoCall);
        }
        match action {
            Action::Request { priority } => transmission.request(cx, priority),
            Action::Release => transmission.release(cx),
            Action::AskPosition => transmission.ask_position(cx),
            _ if cx.is_mcptt() => mcptt.on_action(cx, action),
            Action::Accept { stream, priority } => {
                Receiver::new(cx, streams).accept(&stream, priority)
            }
            Action::EndReception(stream) => Receiver::new(cx, streams).end_reception(&stream),
            Action::RankStreams(strengths) => {
                crowding::rank(cx, streams, &strengths);
                crowding::settle(cx, streams);
                Ok(())
            }
            _ => Err(Refusal::OtherService),
        }
    }

    /// Takes one control message from the server.
    pub fn handle_packet(&mut self, now: Instant, packet: AppPacket<'_>) -> Result<(), Discard> {
        let Self { cx, transmission, streams, mcptt, mcvideo } = self;
        cx.now = now;
        match transmission.state() {
            TransmissionState::Releasing => Err(Discard::NoProcedure),
            _ if cx.is_mcptt() => mcptt.on_packet(cx, transmission, streams, packet),
            _ => {
                mcvideo.on_packet(cx, transmission, streams, packet)?;
                crowding::settle(cx, streams);
                Ok(())
            }
        }
    }

    /// Takes note of an RTP packet from the server. Only MCPTT needs it, for T103.
    pub fn handle_media(&mut self, now: Instant, ssrc: Ssrc) {
        self.cx.now = now;
        if self.cx.is_mcptt() && self.state() != TransmissionState::Releasing {
            self.mcptt.on_media(&mut self.cx, &mut self.streams, ssrc);
        }
    }

    /// Runs the timers that are due.
    pub fn handle_timeout(&mut self, now: Instant) {
        let Self { cx, transmission, streams, mcptt, .. } = self;
        cx.now = now;
        while let Some((timer, expiry)) = cx.timers.pop_due(now) {
            match timer {
                Timer::Transmission(timer) => transmission.on_timer(cx, timer, expiry),
                Timer::ReceptionRequest(id) => Receiver::new(cx, streams).on_t103(id, expiry),
                Timer::ReceptionEndRequest(id) => Receiver::new(cx, streams).on_t104(id, expiry),
                Timer::EndOfMedia(id) => mcptt.on_end_of_media(cx, streams, id),
                Timer::CancelQueued => cx.tell(Notice::NoAnswer(Question::CancelQueued)),
                Timer::Listen => mcptt.repeat_flow_control(cx, expiry),
            }
        }
        crowding::settle(cx, streams);
    }

    /// Release step 1 (6.2.4.7, 6.2.5.7): stops media, messages and timers for good. Step 2, once
    /// signalling has ended the call, is to drop the client.
    pub fn release(&mut self) {
        self.transmission.enter(&mut self.cx, TransmissionState::Releasing);
        self.streams = Streams::default();
        self.cx.timers.stop_all();
    }

    /// The next thing for the owner to do.
    pub fn poll_output(&mut self) -> Option<Output> {
        self.cx.poll_output()
    }

    /// When the next timer is due.
    pub fn poll_timeout(&self) -> Option<Instant> {
        self.cx.timers.earliest()
    }

    /// Where it stands with transmitting.
    pub fn state(&self) -> TransmissionState {
        self.transmission.state()
    }

    /// The SSRCs to send media with, while that is permitted.
    pub fn permission(&self) -> Option<Ssrcs> {
        self.transmission.permission()
    }

    /// The other members' streams, oldest first, and where it stands with each.
    pub fn streams(&self) -> impl Iterator<Item = (&StreamName, ReceptionState)> {
        self.streams.iter().map(|(_, stream)| (&stream.name, stream.state))
    }

    /// Whether a stream has found it at its limit, and waits for an [`Action::RankStreams`].
    pub fn awaits_ranks(&self) -> bool {
        self.streams.iter().any(|(_, stream)| stream.contest == Contest::Entered)
    }

    /// Whether it receives all the streams that it may, and another is on offer.
    pub fn is_crowded(&self) -> bool {
        crowding::is_at_limit(&self.cx, &self.streams)
            && self.streams().any(|(_, state)| state == ReceptionState::Available)
    }

    /// The kind of call, as the server last indicated it.
    pub fn call_type(&self) -> CallType {
        self.cx.call_type()
    }

    /// Its service.
    pub fn service(&self) -> Service {
        self.cx.settings.service
    }
}
