//! What every part of a client shares: its settings, the time, and where outputs and timers go.

use std::collections::VecDeque;
use std::time::Instant;

use super::talkers::Talkers;
use super::{ClientSettings, Notice, Output, Terms, Timer};
use crate::codec::poc::{Connect, Message};
use crate::types::Timers;

#[derive(Debug)]
pub(super) struct Context {
    pub settings: ClientSettings,
    pub terms: Terms,
    /// The time of the input being handled.
    pub now: Instant,
    pub timers: Timers<Timer>,
    pub talkers: Talkers,
    /// The last Idle or Taken that the user was told of.
    floor: Option<Notice>,
    /// What the user was told of the session that the pre-established one is in use for.
    connect: Option<Connect>,
    outputs: VecDeque<Output>,
}

impl Context {
    pub(super) fn new(now: Instant, settings: ClientSettings, terms: Terms) -> Self {
        let (timers, outputs) = (Timers::default(), VecDeque::new());
        let talkers = Talkers::default();
        Self { settings, terms, now, timers, talkers, floor: None, connect: None, outputs }
    }

    pub(super) fn poll_output(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }

    pub(super) fn send(&mut self, message: &Message) {
        let datagram = message.encode(self.settings.ssrc, self.settings.dialect);
        self.outputs.push_back(Output::Send(datagram));
    }

    pub(super) fn tell(&mut self, notice: Notice) {
        self.outputs.push_back(Output::Notice(notice));
    }

    /// Tells of an Idle or a Taken, unless it is a repeat.
    pub(super) fn tell_floor(&mut self, notice: Notice) {
        if self.floor.as_ref() != Some(&notice) {
            self.floor = Some(notice.clone());
            self.tell(notice);
        }
    }

    /// Likewise of a Connect.
    pub(super) fn tell_connected(&mut self, connect: Connect) {
        if self.connect.as_ref() != Some(&connect) {
            self.connect = Some(connect.clone());
            self.tell(Notice::Connected(connect));
        }
    }

    /// The next Idle or Taken is news, whatever it says.
    pub(super) fn forget_floor(&mut self) {
        self.floor = None;
    }

    /// So is the next Connect, no timer runs, and no talker is known.
    pub(super) fn forget_session(&mut self) {
        self.timers.stop_all();
        self.floor = None;
        self.connect = None;
        self.talkers = Talkers::default();
    }
}
