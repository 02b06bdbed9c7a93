//! The transmission participant in a handset (TS 24.581 6.2).
//!
//! | Machine | Clause | File |
//! |---|---|---|
//! | Transmission | 6.2.4 | `transmission` |
//! | Reception, for each stream | 6.2.5 | `reception` |
//!
//! The standard discards a message that a state has no procedure for. On a link that loses and
//! reorders, that leaves the two sides disagreeing until some long timer runs out. So we add two
//! rules, both with ordinary messages: give back what was granted but is not wanted, and when a
//! message casts doubt on what we believe, ask again.

mod interface;
mod reception;
#[cfg(test)]
mod tests;
mod transmission;

use std::collections::VecDeque;
use std::time::Instant;

pub use self::interface::{
    Action, ClientSettings, Grant, Notice, Output, ReceptionState, Refusal, Retry,
    TransmissionState,
};
use self::reception::Streams;
use self::transmission::Transmission;
use super::{Fields, Kind, Message};
use crate::timers::{Expiry, Timers};
use crate::wire::{AppPacket, Indicator, Source};
use crate::{CallType, Discard, Ssrcs, StreamId};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Timer {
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
    /// T103 with C103.
    ReceptionRequest(StreamId),
    /// T104 with C104.
    ReceptionEndRequest(StreamId),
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
    settings: ClientSettings,
    /// The time of the input being handled.
    now: Instant,
    /// As the server last indicated it.
    call_type: CallType,
    transmission: Transmission,
    streams: Streams,
    timers: Timers<Timer>,
    outputs: VecDeque<Output>,
}

impl Client {
    /// Starts without permission (6.2.4.2.2, 6.2.4.2.3). If the INVITE was a request too, go on
    /// with [`request_implicitly`](Self::request_implicitly) and
    /// [`handle_answer`](Self::handle_answer).
    pub fn new(now: Instant, settings: ClientSettings) -> Self {
        Self {
            call_type: settings.call_type,
            settings,
            now,
            transmission: Transmission::default(),
            streams: Streams::default(),
            timers: Timers::default(),
            outputs: VecDeque::new(),
        }
    }

    /// Does what the user asks. A refusal changes nothing.
    pub fn handle_action(&mut self, now: Instant, action: Action) -> Result<(), Refusal> {
        self.now = now;
        if self.state() == TransmissionState::Releasing {
            return Err(Refusal::Released);
        }
        match action {
            Action::Request { priority } => self.request(priority),
            Action::Release => self.release_transmission(),
            Action::AskPosition => self.ask_position(),
            Action::Accept { stream, priority } => self.accept(&stream, priority),
            Action::EndReception(stream) => self.end_reception(&stream),
        }
    }

    /// Takes one control message from the server.
    pub fn handle_packet(&mut self, now: Instant, packet: AppPacket<'_>) -> Result<(), Discard> {
        self.now = now;
        let message = Message::decode(packet)?;
        if self.state() == TransmissionState::Releasing {
            return Err(Discard::NoProcedure);
        }
        let procedure: fn(&mut Self, &Fields) = match message.kind {
            Kind::TransmissionGranted => Self::on_granted,
            Kind::TransmissionRejected => Self::on_rejected,
            Kind::TransmissionRevoked => Self::on_revoked,
            Kind::QueuePositionInfo => Self::on_position,
            Kind::CancelRequestNotify => Self::on_cancelled,
            Kind::TransmissionEndRequest => Self::on_end_request,
            Kind::TransmissionEndResponse => Self::on_end_response,
            Kind::ReceptionNotification => Self::on_watched,
            Kind::TransmissionIdle => Self::on_idle,
            Kind::TransmissionNotification => Self::on_stream_started,
            Kind::TransmissionEndNotify => Self::on_stream_ended,
            Kind::ReceiveMediaResponse => Self::on_reception_response,
            Kind::ReceptionOverrideNotification => Self::on_overridden,
            Kind::ReceptionEndRequest => Self::on_reception_end_request,
            Kind::ReceptionEndResponse => Self::on_reception_end_response,
            // Only the answer stops a request's repeats, so its acknowledgement changes nothing.
            Kind::Ack => |_, _| {},
            _ => return Err(Discard::NoProcedure),
        };
        // Also for a repeat: it means that the first acknowledgement was lost.
        if let Some(ack) = message.ack(Source::Participant) {
            self.send_message(&ack);
        }
        self.note_call_type(&message);
        procedure(self, &message.fields);
        Ok(())
    }

    /// Runs the timers that are due.
    pub fn handle_timeout(&mut self, now: Instant) {
        self.now = now;
        while let Some((timer, expiry)) = self.timers.pop_due(now) {
            self.on_timer(timer, expiry);
        }
    }

    /// Release step 1 (6.2.4.7, 6.2.5.7): stops media, messages and timers for good. Step 2, once
    /// signalling has ended the call, is to drop the client.
    pub fn release(&mut self) {
        self.enter(TransmissionState::Releasing);
        self.streams = Streams::default();
        self.timers.stop_all();
    }

    /// The next thing for the owner to do.
    pub fn poll_output(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }

    /// When the next timer is due.
    pub fn poll_timeout(&self) -> Option<Instant> {
        self.timers.earliest()
    }

    /// The SSRCs to send media with, while that is permitted.
    pub fn permission(&self) -> Option<Ssrcs> {
        match self.state() {
            TransmissionState::Permitted(grant) => Some(grant.ssrcs),
            _ => None,
        }
    }

    fn on_timer(&mut self, timer: Timer, expiry: Expiry) {
        match (timer, expiry) {
            (Timer::Request, Expiry::Repeat) => self.send_request(),
            (Timer::Request, Expiry::Final) => self.give_up_request(),
            (Timer::EndRequest, Expiry::Repeat) => self.send_end_request(),
            (Timer::EndRequest, Expiry::Final) => self.give_up_ending(),
            (Timer::PositionRequest, Expiry::Repeat) => self.send_position_request(),
            (Timer::PositionRequest, Expiry::Final) => {
                // 6.2.4.9.8.
                self.end_with(Notice::NoAnswer(Kind::QueuePositionRequest));
            }
            (Timer::QueueRefresh, _) => self.check_position(),
            (Timer::Confirmation, _) => self.end_with(Notice::RequestCancelled),
            (Timer::ReceptionRequest(stream), _) => self.on_t103(stream, expiry),
            (Timer::ReceptionEndRequest(stream), _) => self.on_t104(stream, expiry),
        }
    }

    /// A normal call need not be indicated, so these three say as much by leaving the field out.
    fn note_call_type(&mut self, message: &Message) {
        use {CallType::*, Kind::*};
        if !matches!(
            message.kind,
            TransmissionGranted | TransmissionNotification | TransmissionIdle
        ) {
            return;
        }
        let indicator = message.fields.indicator.unwrap_or(Normal.into());
        let gravest_first = [Emergency, ImminentPeril, Broadcast, System];
        let call_type = gravest_first.into_iter().find(|&kind| indicator.shows(kind));
        let call_type = call_type.unwrap_or(Normal);
        if std::mem::replace(&mut self.call_type, call_type) != call_type {
            self.tell(Notice::CallType(call_type));
        }
    }

    /// A call that only became a broadcast later outlives its transmission (6.2.4.6.4).
    fn finish_broadcast(&mut self) {
        if self.settings.call_type == CallType::Broadcast && self.call_type == CallType::Broadcast {
            self.tell(Notice::BroadcastOver);
        }
    }

    fn indicator(&self) -> Option<Indicator> {
        let mut indicator = Indicator::from(self.call_type);
        // 6.2.4.5.3.
        if self.call_type == CallType::Broadcast && self.settings.call_type == CallType::Normal {
            indicator.0 |= Indicator::from(CallType::Normal).0;
        }
        (self.call_type != CallType::Normal).then_some(indicator)
    }

    fn send(&mut self, kind: Kind, mut fields: Fields) {
        if kind != Kind::QueuePositionRequest {
            fields.indicator = self.indicator();
        }
        let is_response =
            matches!(kind, Kind::TransmissionEndResponse | Kind::ReceptionEndResponse);
        let wants_ack = self.settings.request_acks && !is_response;
        self.send_message(&Message { kind, wants_ack, fields });
    }

    fn send_message(&mut self, message: &Message) {
        let datagram = message.encode(self.settings.header_ssrc, self.settings.dialect);
        self.outputs.push_back(Output::Send(datagram));
    }

    fn tell(&mut self, notice: Notice) {
        self.outputs.push_back(Output::Notice(notice));
    }

    fn start_repeats(&mut self, timer: Timer, Retry { interval, sends }: Retry) {
        self.timers.repeat(timer, self.now, interval, sends.into());
    }
}
