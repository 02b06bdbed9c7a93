//! Asking for the floor, using it and giving it up: the basic machine with its limited segment
//! (PoC User Plane 6.2.8), queuing (6.2.12) and MSRP (6.2.13).
//!
//! They are one machine: [`Terms`](super::Terms) selects the few steps in which they differ.

use std::time::Duration;

use super::buffer::Buffer;
use super::{Action, Context, Notice, Refusal, State, Timer};
use crate::Discard;
use crate::codec::poc::{Granted, Message, Release, Request, Taken, revoke};
use crate::types::{Expiry, Retry, priority};

const UNLIMITED: u16 = u16::MAX;
const NOT_QUEUED: u16 = 0;
const POSITION_UNKNOWN: u16 = u16::MAX;

#[derive(Debug)]
pub(super) struct Floor {
    state: State,
    /// As first sent, for its repeats (6.2.12.3.4).
    request: Request,
    /// Likewise.
    release: Release,
    position: Option<u16>,
    /// The Alert-Margin of the present burst, in seconds, once a Granted has told it.
    alert_margin: Option<u16>,
    /// It has asked whether it still has the floor.
    is_in_doubt: bool,
    buffer: Buffer,
}

impl Floor {
    pub(super) fn new(state: State) -> Self {
        Self {
            state,
            request: Request::default(),
            release: Release::default(),
            position: None,
            alert_margin: None,
            is_in_doubt: false,
            buffer: Buffer::default(),
        }
    }

    pub(super) fn state(&self) -> State {
        self.state
    }

    /// A pre-established session comes into use. After the user's own REFER, which may also have
    /// been a request, T11 waits for the Connect (PoC User Plane 6.2.9.2.3, 6.2.8.1.1).
    pub(super) fn begin(&mut self, requests: bool) {
        self.state = if requests { State::PendingRequest } else { State::NoPermission };
    }

    pub(super) fn on_connect(&mut self, cx: &mut Context) {
        if self.state == State::PendingRequest && !cx.timers.is_running(Timer::OfState) {
            self.enter(cx, State::PendingRequest);
        }
    }

    pub(super) fn originate(&mut self, cx: &mut Context, granted: bool, preload: u16) {
        if self.state != State::NoPermission {
            return;
        }
        self.buffer.allow_segment(preload);
        self.enter(cx, if preload > 0 { State::LimitedSegment } else { State::PendingRequest });
        if granted {
            self.on_granted(cx, Granted::default());
        }
    }

    pub(super) fn restate_request(&mut self, cx: &mut Context, asked: Request) {
        let is_waiting = matches!(self.state, State::PendingRequest | State::LimitedSegment);
        if is_waiting && cx.terms.max_priority != priority::NONE {
            self.send_request(cx, asked);
        }
    }

    /// The session no longer has RTP.
    pub(super) fn drop_media(&mut self) {
        self.buffer.clear();
        self.release.last_sequence = None;
    }

    pub(super) fn on_action(&mut self, cx: &mut Context, action: Action) -> Result<(), Refusal> {
        use State::*;
        match (action, self.state) {
            (Action::Request(request), NoPermission) => self.request_floor(cx, request)?,
            (Action::Release, PendingRequest | LimitedSegment | Queued | Permitted) => {
                self.release_floor(cx);
            }
            (Action::AskPosition, Queued) => {
                self.position = None;
                cx.send(&Message::QueueStatusRequest);
            }
            (_, state) => return Err(Refusal::State(state)),
        }
        Ok(())
    }

    pub(super) fn on_message(&mut self, cx: &mut Context, message: Message) -> Result<(), Discard> {
        use State::*;
        match (message, self.state) {
            (Message::Granted(granted), PendingRequest | LimitedSegment | Queued) => {
                self.on_granted(cx, granted);
            }
            (Message::Deny { reason, phrase }, PendingRequest | LimitedSegment | Queued) => {
                self.give_up(cx, Notice::Denied { reason, phrase });
            }
            (Message::QueueStatus { position, .. }, PendingRequest | LimitedSegment | Queued)
                if cx.terms.queueing || self.state == Queued =>
            {
                self.on_queue_status(cx, position);
            }
            (
                Message::Revoke { reason, retry_after },
                Permitted | LimitedSegment | PendingRelease,
            ) => self.on_revoke(cx, reason, retry_after),
            (Message::Idle, NoPermission | Queued | PendingRevoke | PendingRelease) => {
                self.on_idle(cx);
            }
            (Message::Idle | Message::Taken(_), Permitted) => self.question_permission(cx),
            (Message::Granted(granted), Permitted) => {
                self.is_in_doubt = false;
                self.set_alert(cx, granted);
            }
            (Message::QueueStatus { .. }, Permitted) if self.is_in_doubt => {
                self.on_revoke(cx, revoke::NO_PERMISSION, 0);
            }
            (Message::Taken(taken), _) => self.on_taken(cx, taken),
            _ => return Err(Discard::NoProcedure),
        }
        Ok(())
    }

    pub(super) fn push_media(&mut self, cx: &Context, packet: Vec<u8>) -> bool {
        use State::*;
        let is_in_burst =
            matches!(self.state, PendingRequest | LimitedSegment | Queued | Permitted);
        is_in_burst && cx.terms.has_rtp && self.buffer.push(packet, cx.settings.buffer_packets)
    }

    pub(super) fn poll_media(&mut self, cx: &mut Context) -> Option<Vec<u8>> {
        match self.state {
            State::PendingRevoke if self.buffer.is_empty() => self.release_floor(cx),
            State::Permitted | State::PendingRevoke => {}
            State::LimitedSegment if self.buffer.has_segment_left() => {}
            _ => return None,
        }
        self.buffer.pop()
    }

    pub(super) fn on_media(&mut self, cx: &mut Context) -> bool {
        if self.state == State::Permitted && !self.is_in_doubt {
            self.question_permission(cx);
        }
        match self.state {
            State::NotInUse | State::Permitted | State::Releasing => false,
            // Only Taken ends a limited segment, but the talker's first packets may overtake that.
            State::NoFloor | State::LimitedSegment => true,
            _ => {
                self.on_other_talker(cx);
                cx.terms.has_rtp
            }
        }
    }

    pub(super) fn on_content(&mut self, cx: &mut Context) {
        if self.state == State::PendingRequest && !cx.terms.queueing {
            self.give_up(cx, Notice::RequestLost);
        }
    }

    pub(super) fn on_state_timer(&mut self, cx: &mut Context, expiry: Expiry) {
        match (self.state, expiry) {
            (State::Permitted, _) => self.on_alert(cx),
            (State::Queued, _) => {
                cx.send(&Message::QueueStatusRequest);
                self.enter(cx, State::Queued);
            }
            // T10 (PoC User Plane 6.2.8.5.1, 6.2.8.5.2, 6.2.13.5.2, 6.2.13.5.3).
            (State::PendingRelease, Expiry::Repeat) => cx.send(&Message::Release(self.release)),
            (State::PendingRelease, Expiry::Final) => self.give_up(cx, Notice::Released),
            // T11 or T21 (PoC User Plane 6.2.8.3.4, 6.2.8.3.5, 6.2.8.9.5, 6.2.8.9.6).
            (_, Expiry::Repeat) => cx.send(&Message::Request(self.request)),
            (_, Expiry::Final) => self.give_up(cx, Notice::RequestLost),
        }
    }

    /// The user asks for the floor (PoC User Plane 6.2.8.2.4, 6.2.12.2.1, 6.2.13.2.4).
    fn request_floor(&mut self, cx: &mut Context, asked: Request) -> Result<(), Refusal> {
        if cx.terms.max_priority == priority::NONE {
            return Err(Refusal::ListenOnly);
        }
        if cx.timers.is_running(Timer::RetryAfter) {
            return Err(Refusal::RetryAfter);
        }
        self.send_request(cx, asked);
        cx.timers.stop(Timer::EndOfMedia);
        self.enter(cx, State::PendingRequest);
        Ok(())
    }

    fn send_request(&mut self, cx: &mut Context, asked: Request) {
        self.request = Request {
            priority: asked.priority.map(|it| it.clamp(priority::NORMAL, cx.terms.max_priority)),
            timestamp: asked.timestamp.filter(|_| cx.terms.queueing && cx.terms.timestamps),
        };
        cx.send(&Message::Request(self.request));
    }

    /// Granted (PoC User Plane 6.2.8.3.1, 6.2.8.9.4, 6.2.12.7.3, 6.2.13.3.1).
    fn on_granted(&mut self, cx: &mut Context, granted: Granted) {
        self.enter(cx, State::Permitted);
        cx.timers.stop(Timer::EndOfMedia);
        cx.forget_floor();
        self.is_in_doubt = false;
        self.alert_margin = None;
        self.set_alert(cx, granted);
        cx.tell(Notice::Granted(granted));
    }

    /// Starts T17, once in a burst. After a grant in the SDP answer, only a later Granted can.
    fn set_alert(&mut self, cx: &mut Context, granted: Granted) {
        if let Some(margin) = granted.alert_margin
            && self.alert_margin.is_none()
            && granted.stop_talking != UNLIMITED
            && cx.terms.has_rtp
        {
            self.alert_margin = Some(margin);
            let t17 = seconds(granted.stop_talking.saturating_sub(margin));
            cx.timers.start(Timer::OfState, cx.now, t17);
        }
    }

    /// By 6.2.8.4 a talker ignores Idle, Taken and media, which may only be late. But T1 ends a
    /// burst without a Revoke, and it would then hear nobody until its user released. The answer to
    /// this is Granted, or that it has no place.
    fn question_permission(&mut self, cx: &mut Context) {
        self.is_in_doubt = true;
        cx.send(&Message::QueueStatusRequest);
    }

    /// T17 has expired (PoC User Plane 6.2.8.4.4).
    fn on_alert(&mut self, cx: &mut Context) {
        match self.alert_margin.filter(|_| cx.terms.has_rtp) {
            None => {}
            Some(0) => self.release_floor(cx),
            Some(margin) => cx.tell(Notice::Alert(margin)),
        }
    }

    /// Queue Status Response (PoC User Plane 6.2.12.3.7). The text has no procedure for it in the
    /// queue, where it is as useful.
    fn on_queue_status(&mut self, cx: &mut Context, position: u16) {
        if position != NOT_QUEUED {
            self.enter(cx, State::Queued);
            if self.position.replace(position) != Some(position) {
                cx.tell(Notice::Queued(Some(position).filter(|&it| it != POSITION_UNKNOWN)));
            }
        } else if self.state == State::Queued {
            // It may have been granted, and the Granted lost: asking again finds out.
            cx.send(&Message::Request(self.request));
            self.enter(cx, State::PendingRequest);
        }
    }

    /// Revoke (PoC User Plane 6.2.8.4.3, 6.2.8.5.6, 6.2.8.9.3, 6.2.13.4.3).
    fn on_revoke(&mut self, cx: &mut Context, reason: u16, retry_after: u16) {
        let retry_after = if reason == revoke::TOO_LONG { retry_after } else { 0 };
        let is_news = retry_after > 0 && !cx.timers.is_running(Timer::RetryAfter);
        if is_news {
            cx.timers.start(Timer::RetryAfter, cx.now, seconds(retry_after));
        }
        if is_news || self.state != State::PendingRelease {
            cx.tell(Notice::Revoked { reason, retry_after });
        }
        if self.state != State::PendingRelease {
            self.enter(cx, State::PendingRevoke);
            if self.buffer.is_empty() || !matches!(reason, revoke::TOO_LONG | revoke::PREEMPTED) {
                self.release_floor(cx);
            }
        }
    }

    fn release_floor(&mut self, cx: &mut Context) {
        let media_lifetime = cx.settings.media_lifetime;
        self.release = match self.state {
            // The end of a burst (PoC User Plane 6.2.8.4.2, 6.2.8.6.5, 6.2.13.4.2).
            State::Permitted | State::PendingRevoke => {
                Release { media_lifetime, last_sequence: self.buffer.last_sequence() }
            }
            // The end of a limited segment (6.2.8.9.7).
            State::LimitedSegment => Release { media_lifetime, last_sequence: None },
            // There was no burst (6.2.8.3.7, 6.2.12.7.5).
            _ => Release::default(),
        };
        cx.send(&Message::Release(self.release));
        self.buffer.clear();
        if self.state == State::Queued {
            self.give_up(cx, Notice::Released);
        } else {
            self.enter(cx, State::PendingRelease);
        }
    }

    /// Idle (PoC User Plane 6.2.8.2.1, 6.2.8.5.3, 6.2.8.6.2, 6.2.13.2.2, 6.2.13.5.1).
    fn on_idle(&mut self, cx: &mut Context) {
        match self.state {
            // Nobody waits for an idle floor, so the server has lost our request.
            State::Queued => cx.send(&Message::QueueStatusRequest),
            State::PendingRelease => {
                cx.timers.stop(Timer::RetryAfter);
                self.give_up(cx, Notice::Released);
            }
            State::PendingRevoke => self.give_up(cx, Notice::Released),
            _ => {}
        }
        cx.timers.stop(Timer::EndOfMedia);
        cx.tell_floor(Notice::Idle);
    }

    /// Taken (PoC User Plane 6.2.8.2.2, 6.2.8.3.2, 6.2.8.5.4, 6.2.8.6.3, 6.2.12.3.2, 6.2.12.7.2,
    /// 6.2.13.2.1).
    fn on_taken(&mut self, cx: &mut Context, mut taken: Taken) {
        cx.talkers.name(&mut taken);
        if taken.wants_ack {
            cx.send(&Message::TakenAck);
        }
        if self.state == State::PendingRelease {
            cx.timers.stop(Timer::RetryAfter);
        }
        self.on_other_talker(cx);
        cx.tell_floor(Notice::Taken(taken));
    }

    /// Taken or media shows that somebody else talks (PoC User Plane 6.2.8.2.3, 6.2.8.3.6,
    /// 6.2.8.5.5, 6.2.8.6.4, 6.2.12.3.6, 6.2.12.7.1).
    fn on_other_talker(&mut self, cx: &mut Context) {
        match self.state {
            State::PendingRequest | State::LimitedSegment if !cx.terms.queueing => {
                self.give_up(cx, Notice::RequestLost);
            }
            // A client that can queue goes on asking, as in 6.2.12.3.2.
            State::LimitedSegment => self.enter(cx, State::PendingRequest),
            State::PendingRevoke | State::PendingRelease => self.give_up(cx, Notice::Released),
            _ => {}
        }
        if cx.terms.has_rtp {
            cx.timers.start(Timer::EndOfMedia, cx.now, cx.settings.end_of_media);
        }
    }

    /// No timer outlives the state that it belongs to, though the text forgets to stop some.
    fn enter(&mut self, cx: &mut Context, state: State) {
        let Retry { interval, sends } = match state {
            State::PendingRequest => cx.settings.request,
            State::LimitedSegment => cx.settings.limited_segment,
            State::PendingRelease => cx.settings.release,
            State::Queued => Retry { interval: cx.settings.queue_refresh, sends: 1 },
            _ => Retry { interval: Duration::ZERO, sends: 0 },
        };
        cx.timers.repeat(Timer::OfState, cx.now, interval, sends.into());
        self.state = state;
    }

    /// Ends the burst or the request, and discards what is left of its media.
    fn give_up(&mut self, cx: &mut Context, notice: Notice) {
        self.forget_burst();
        self.enter(cx, State::NoPermission);
        cx.tell(notice);
    }

    pub(super) fn stop(&mut self, cx: &mut Context, state: State) {
        self.forget_burst();
        cx.forget_session();
        self.state = state;
    }

    fn forget_burst(&mut self) {
        self.buffer.clear();
        self.request = Request::default();
        self.release = Release::default();
        self.position = None;
    }
}

fn seconds(count: u16) -> Duration {
    Duration::from_secs(count.into())
}
