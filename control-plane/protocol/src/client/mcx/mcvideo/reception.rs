//! Reception control (TS 24.581 6.2.5): a machine for each stream on offer.

use super::crowding::{self, Contest};
use crate::client::mcx::ReceptionState::{Available, PendingEnd, PendingRequest, Receiving};
use crate::client::mcx::{Context, Notice, Question, Refusal, Stream, Streams, Timer};
use crate::codec::mcvideo::{Fields, Kind, cause};
use crate::types::{Expiry, StreamName};
use crate::{Reception, StreamId};

/// The machines' states are those in the list of streams, so it has none of its own.
pub(in crate::client::mcx) struct Receiver<'a> {
    cx: &'a mut Context,
    streams: &'a mut Streams,
}

impl<'a> Receiver<'a> {
    pub(in crate::client::mcx) fn new(cx: &'a mut Context, streams: &'a mut Streams) -> Self {
        Self { cx, streams }
    }

    /// Media Transmission Notification (TS 24.581 6.2.5.3.2).
    pub(in crate::client::mcx) fn on_stream_started(&mut self, fields: &Fields) {
        let name = fields.stream_name();
        let mode = fields.reception_mode.unwrap_or(Reception::Manual);
        let (id, state) = match self.streams.find(&name) {
            Some((id, state)) if self.streams.get(id).name == name => (id, state),
            predecessor => {
                if let Some((id, _)) = predecessor {
                    self.streams.remove(self.cx, id);
                }
                let id = self.streams.add(self.cx, name, fields.functional_alias.clone(), mode);
                self.streams.get(id).strength =
                    crowding::announced_strength(self.cx, fields.priority);
                if crowding::is_at_limit(self.cx, self.streams) {
                    self.streams.get(id).contest = Contest::Entered;
                }
                (id, Available)
            }
        };
        self.streams.get(id).announced_at = self.cx.now;
        match (state, mode) {
            (Available | PendingRequest, Reception::Automatic) => {
                self.streams.start_receiving(self.cx, id)
            }
            // A repeat, or else the member's next transmission after an End Notify that was lost.
            (Receiving, Reception::Manual) => self.request_reception(id),
            _ => {}
        }
    }

    /// Transmission End Notify (TS 24.581 6.2.5.3.4).
    pub(in crate::client::mcx) fn on_stream_ended(&mut self, fields: &Fields) {
        if let Some((id, state)) = self.streams.find(&fields.stream_name()) {
            self.streams.remove(self.cx, id);
            if state == Receiving {
                self.cx.finish_broadcast();
            }
        }
    }

    /// The user accepts a stream (TS 24.581 6.2.5.3.3).
    pub(in crate::client::mcx) fn accept(
        &mut self,
        name: &StreamName,
        priority: u8,
    ) -> Result<(), Refusal> {
        let (id, state) = self.streams.find(name).ok_or(Refusal::NoSuchStream)?;
        let stream = self.streams.get(id);
        let is_next = stream.request_follows || stream.contest == Contest::Won;
        if matches!(state, PendingRequest | Receiving) || is_next {
            return Err(Refusal::AlreadyAccepted);
        }
        stream.priority = priority;
        if state == PendingEnd {
            stream.request_follows = true;
        } else {
            self.start_asking(id);
        }
        Ok(())
    }

    pub(super) fn start_asking(&mut self, id: StreamId) {
        self.streams.enter(self.cx, id, PendingRequest);
        self.request_reception(id);
    }

    /// Also while receiving, to make sure of it: the server grants a repeated request again.
    fn request_reception(&mut self, id: StreamId) {
        if !self.cx.timers.is_running(Timer::ReceptionRequest(id)) {
            self.send_reception_request(id);
            self.cx.start_repeats(Timer::ReceptionRequest(id), self.cx.settings.reception_request);
        }
    }

    fn send_reception_request(&mut self, id: StreamId) {
        let Stream { name, priority, .. } = self.streams.get(id);
        let reception_priority = Some(*priority).filter(|&priority| priority != 0);
        let fields = Fields { reception_priority, ..name.clone().into() };
        self.cx.say(Kind::ReceiveMediaRequest, fields);
    }

    /// T103 has expired (TS 24.581 6.2.5.4.3, 6.2.5.4.4).
    pub(in crate::client::mcx) fn on_t103(&mut self, id: StreamId, expiry: Expiry) {
        if expiry == Expiry::Repeat {
            self.send_reception_request(id);
        } else if self.streams.get(id).state == PendingRequest {
            self.streams.enter(self.cx, id, Available);
            self.cx.tell(Notice::NoAnswer(Question::Receive));
        }
    }

    /// Receive Media Response (TS 24.581 6.2.5.4.2, 6.2.5.4.5).
    pub(in crate::client::mcx) fn on_reception_response(&mut self, fields: &Fields) {
        let name = fields.stream_name();
        let is_granted = fields.result.unwrap_or(fields.reject_cause.is_none());
        let Some((id, state)) = self.streams.find_awaiting(&name, PendingRequest) else {
            if is_granted && name != StreamName::default() {
                self.cx.say(Kind::ReceptionEndRequest, name.into());
            }
            return;
        };
        let was_asking = self.cx.timers.stop(Timer::ReceptionRequest(id));
        match (state, is_granted) {
            (PendingRequest, true) => self.streams.start_receiving(self.cx, id),
            (PendingRequest, false) => {
                let name = self.streams.enter(self.cx, id, Available);
                self.cx.tell(Notice::ReceptionRefused(name, fields.reject_cause.clone()));
                let cause = fields.reject_cause.as_ref().map(|it| it.cause);
                if cause == Some(cause::reception::STREAM_LIMIT) {
                    crowding::on_refused(self.cx, self.streams, id);
                }
            }
            (Receiving, false) if was_asking => self.finish_reception(id),
            // Too late for its request. Unless we give it back, it takes up the downlink.
            (Available, true) => self.start_ending_reception(id),
            _ => {}
        }
    }

    /// The user ends a reception (TS 24.581 6.2.5.4.6, 6.2.5.5.3).
    pub(in crate::client::mcx) fn end_reception(
        &mut self,
        name: &StreamName,
    ) -> Result<(), Refusal> {
        let (id, state) =
            self.streams.find_awaiting(name, Receiving).ok_or(Refusal::NoSuchStream)?;
        if matches!(state, PendingRequest | Receiving) {
            self.start_ending_reception(id);
        } else if !std::mem::take(&mut self.streams.get(id).request_follows) {
            return Err(Refusal::NotReceiving);
        }
        Ok(())
    }

    /// Media Reception Override Notification (TS 24.581 6.2.5.5.4).
    pub(in crate::client::mcx) fn on_overridden(&mut self, fields: &Fields) {
        let mut name = fields.stream_name();
        name.user = fields.overridden_user.clone().or(name.user);
        if let Some((id, Receiving)) = self.streams.find_awaiting(&name, Receiving) {
            self.start_ending_reception(id);
        }
    }

    pub(super) fn start_ending_reception(&mut self, id: StreamId) {
        let stream = self.streams.get(id);
        stream.end_is_news = stream.state != Available;
        let name = self.streams.enter(self.cx, id, PendingEnd);
        self.cx.say(Kind::ReceptionEndRequest, name.into());
        self.cx
            .start_repeats(Timer::ReceptionEndRequest(id), self.cx.settings.reception_end_request);
    }

    /// T104 has expired (TS 24.581 6.2.5.6.2, 6.2.5.6.3).
    pub(in crate::client::mcx) fn on_t104(&mut self, id: StreamId, expiry: Expiry) {
        if expiry == Expiry::Repeat {
            let name = self.streams.name(id);
            return self.cx.say(Kind::ReceptionEndRequest, name.into());
        }
        if self.streams.get(id).end_is_news {
            self.cx.tell(Notice::NoAnswer(Question::EndReception));
        }
        self.finish_reception(id);
    }

    /// The server's Media Reception End Request (TS 24.581 6.2.5.5.5). Answered in any state, since
    /// a repeat means that our response was lost.
    pub(in crate::client::mcx) fn on_reception_end_request(&mut self, fields: &Fields) {
        let name = fields.stream_name();
        self.cx.say(Kind::ReceptionEndResponse, name.clone().into());
        if let Some((id, Receiving)) = self.streams.find_awaiting(&name, Receiving) {
            self.finish_reception(id);
        }
    }

    /// Media Reception End Response (TS 24.581 6.2.5.6.4).
    pub(in crate::client::mcx) fn on_reception_end_response(&mut self, fields: &Fields) {
        match self.streams.find_awaiting(&fields.stream_name(), PendingEnd) {
            Some((id, PendingEnd)) => self.finish_reception(id),
            // A late copy of an earlier End Request may have ended this reception.
            Some((id, Receiving)) => self.request_reception(id),
            _ => {}
        }
    }

    /// A reception is over (TS 24.581 6.2.5.8.1).
    fn finish_reception(&mut self, id: StreamId) {
        let stream = self.streams.get(id);
        let is_news = stream.end_is_news || stream.state == Receiving;
        let request_follows = std::mem::take(&mut stream.request_follows);
        let name = self.streams.enter(
            self.cx,
            id,
            if request_follows { PendingRequest } else { Available },
        );
        if is_news {
            self.cx.tell(Notice::ReceptionEnded(name));
        }
        if request_follows {
            self.request_reception(id);
        } else if is_news {
            self.cx.finish_broadcast();
        }
    }
}
