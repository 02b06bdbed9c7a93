//! Telling the members who has the floor.

use super::{Notice, Server, Talker, Timer};
use crate::MemberId;

impl Server {
    /// 6.3.4.4.2.
    pub(super) fn announce_talker(&mut self, talker: MemberId) {
        for member in self.call.everyone_but(talker) {
            self.send(member, Notice::Taken(talker));
            self.await_ack(member);
        }
    }

    /// Only while others talk on. The end of the last is told by what follows: Idle, or Taken.
    pub(super) fn announce_end(&mut self, talker: &Talker, was_overriding: bool) {
        if self.call.floor.talkers.is_empty() {
            return;
        }
        let notice = if was_overriding {
            Notice::OverrideEnded
        } else {
            Notice::TalkerStopped(talker.member, talker.ssrcs.audio)
        };
        for member in self.call.everyone_but(talker.member) {
            self.send(member, notice);
        }
        self.announce_state(talker.member);
    }

    /// Brings one member up to date.
    pub(super) fn announce_state(&mut self, member: MemberId) {
        self.send_state(member);
        if !self.call.floor.is_idle() {
            self.await_ack(member);
        }
    }

    /// The Taken for the newest talker also lists the others.
    pub(super) fn send_state(&mut self, member: MemberId) {
        let floor = &self.call.floor;
        if floor.is_idle() {
            return self.send(member, Notice::Idle);
        }
        let newest = floor.talkers.iter().rfind(|talker| talker.member != member);
        let overrider = floor.overrider.as_ref().filter(|talker| talker.member != member);
        for talker in [newest, overrider].map(|it| Some(it?.member)).into_iter().flatten() {
            self.send(member, Notice::Taken(talker));
        }
    }

    fn await_ack(&mut self, member: MemberId) {
        let settings = &self.call.settings;
        if settings.request_acks && self.call.control(member).is_some() {
            let (interval, sends) =
                (settings.timers.reception_repeat.0, settings.timers.reception_sends.get());
            self.timers.repeat(Timer::Taken(member), self.call.now, interval, sends.into());
        }
    }

    /// 6.3.4.3.2.
    pub(super) fn enter_idle(&mut self) {
        self.send_idle();
        let timers = &self.call.settings.timers;
        let (interval, sends) = (timers.idle_repeat.0, timers.idle_sends.get());
        self.timers.repeat(Timer::Idle, self.call.now, interval, sends.into());
        self.start_inactivity();
    }

    /// 6.3.4.3.2, 6.3.4.3.4.
    pub(super) fn send_idle(&mut self) {
        for member in self.call.everyone() {
            self.timers.stop(Timer::Taken(member));
            self.send(member, Notice::Idle);
        }
    }

    pub(super) fn start_inactivity(&mut self) {
        if self.call.floor.is_idle() {
            let after = self.call.settings.timers.inactivity.0;
            self.timers.start(Timer::Inactivity, self.call.now, after);
        }
    }
}
