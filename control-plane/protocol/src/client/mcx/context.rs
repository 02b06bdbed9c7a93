//! What every part of a client shares: its settings, the time, and where outputs and timers go.

use std::collections::VecDeque;
use std::time::Instant;

use super::{ClientSettings, Notice, Output, Question, Timer};
use crate::codec::{mcptt, mcvideo};
use crate::types::{Retry, StreamName, Timers};
use crate::wire::Indicator;
use crate::{CallType, Service};

#[derive(Debug)]
pub(super) struct Context {
    pub settings: ClientSettings,
    /// The time of the input being handled.
    pub now: Instant,
    pub timers: Timers<Timer>,
    /// As the server last indicated it.
    call_type: CallType,
    /// The user has been told that nobody transmits.
    is_told_idle: bool,
    outputs: VecDeque<Output>,
}

impl Context {
    pub(super) fn new(now: Instant, settings: ClientSettings) -> Self {
        Self {
            call_type: settings.call_type,
            settings,
            now,
            timers: Timers::default(),
            is_told_idle: false,
            outputs: VecDeque::new(),
        }
    }

    pub(super) fn poll_output(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }

    pub(super) fn is_mcptt(&self) -> bool {
        self.settings.service == Service::McPtt
    }

    /// Tells the user that nobody transmits, once until somebody has.
    pub(super) fn tell_idle(&mut self) {
        if !self.is_told_idle {
            self.is_told_idle = true;
            self.tell(Notice::Idle);
        }
    }

    pub(super) fn forget_idle(&mut self) {
        self.is_told_idle = false;
    }

    pub(super) fn tell(&mut self, notice: Notice) {
        self.outputs.push_back(Output::Notice(notice));
    }

    pub(super) fn start_repeats(&mut self, timer: Timer, Retry { interval, sends }: Retry) {
        self.timers.repeat(timer, self.now, interval, sends.into());
    }

    /// A normal call need not be indicated.
    pub(super) fn note_call_type(&mut self, indicator: Option<Indicator>) {
        let call_type = indicator.map(Indicator::call_type).unwrap_or_default();
        if std::mem::replace(&mut self.call_type, call_type) != call_type {
            self.tell(Notice::CallType(call_type));
        }
    }

    /// The indicator of an End Response (TS 24.581 6.2.4.6.4). Its B bit is told even if it is no
    /// news, and its A bit says that the call was not set up as a broadcast.
    pub(super) fn note_call_type_at_end(&mut self, indicator: Indicator) {
        let is_new_broadcast =
            indicator.call_type() == CallType::Broadcast && self.call_type != CallType::Broadcast;
        self.note_call_type(Some(indicator));
        if indicator.shows(CallType::Broadcast) && !is_new_broadcast {
            self.tell(Notice::CallType(CallType::Broadcast));
        }
        if indicator.shows(CallType::Normal) {
            self.settings.call_type = CallType::Normal;
        }
    }

    pub(super) fn call_type(&self) -> CallType {
        self.call_type
    }

    /// A call that only became a broadcast later outlives its transmission (6.2.4.6.4).
    pub(super) fn finish_broadcast(&mut self) {
        if self.settings.call_type == CallType::Broadcast && self.call_type == CallType::Broadcast {
            self.tell(Notice::BroadcastOver);
        }
    }

    fn indicator(&self) -> Option<Indicator> {
        let mut indicator = Indicator::from(self.call_type);
        // A call that only became a broadcast later shows both types (TS 24.581 6.2.4.5.3).
        if self.call_type == CallType::Broadcast && self.settings.call_type == CallType::Normal {
            indicator.0 |= Indicator::from(CallType::Normal).0;
        }
        (self.call_type != CallType::Normal).then_some(indicator)
    }

    /// Sends a request, a release or a Queue Position Request.
    pub(super) fn ask(&mut self, question: Question, priority: u8) {
        let priority = if priority == 0 { None } else { Some(priority) };
        if self.is_mcptt() {
            self.ask_in_mcptt(question, priority);
        } else {
            self.ask_in_mcvideo(question, priority);
        }
    }

    /// Floor Request, Release and Queue Position Request (TS 24.380 6.2.4.3.5, 6.2.4.5.3,
    /// 6.2.4.9.9).
    fn ask_in_mcptt(&mut self, question: Question, priority: Option<u8>) {
        use mcptt::Kind;
        let mut fields = mcptt::Fields::default();
        let kind = match question {
            Question::Release => Kind::Release,
            Question::Position => Kind::QueuePositionRequest,
            _ => {
                fields.priority = priority;
                fields.functional_alias.clone_from(&self.settings.functional_alias);
                fields.location = self.settings.location;
                Kind::Request
            }
        };
        if kind != Kind::QueuePositionRequest {
            fields.indicator = self.indicator();
        }
        let wants_ack = self.settings.request_acks && kind.may_ask_for_ack();
        self.send_mcptt(&mcptt::Message { kind, wants_ack, fields });
    }

    /// Transmission Request, End Request and Queue Position Request (TS 24.581 6.2.4.3.2,
    /// 6.2.4.5.3, 6.2.4.9.3).
    fn ask_in_mcvideo(&mut self, question: Question, priority: Option<u8>) {
        use mcvideo::Kind;
        let mut fields = mcvideo::Fields::default();
        let kind = match question {
            Question::Release => {
                fields = StreamName::new(self.settings.user.clone(), None, None).into();
                Kind::TransmissionEndRequest
            }
            Question::Position => Kind::QueuePositionRequest,
            _ => {
                fields.priority = priority;
                fields.functional_alias.clone_from(&self.settings.functional_alias);
                Kind::TransmissionRequest
            }
        };
        self.say(kind, fields);
    }

    /// Sends an MCVideo message, with the indicator and the wish for an Ack that its kind has.
    pub(super) fn say(&mut self, kind: mcvideo::Kind, mut fields: mcvideo::Fields) {
        use mcvideo::Kind;
        if kind != Kind::QueuePositionRequest {
            fields.indicator = self.indicator();
        }
        let is_response =
            matches!(kind, Kind::TransmissionEndResponse | Kind::ReceptionEndResponse);
        let wants_ack = self.settings.request_acks && !is_response;
        self.send_mcvideo(&mcvideo::Message { kind, wants_ack, fields });
    }

    pub(super) fn send_mcvideo(&mut self, message: &mcvideo::Message) {
        self.send_datagram(message.encode(self.settings.header_ssrc, self.settings.dialect));
    }

    pub(super) fn send_mcptt(&mut self, message: &mcptt::Message) {
        self.send_datagram(message.encode(self.settings.header_ssrc, self.settings.dialect));
    }

    pub(super) fn send_datagram(&mut self, datagram: Vec<u8>) {
        self.outputs.push_back(Output::Send(datagram));
    }
}
