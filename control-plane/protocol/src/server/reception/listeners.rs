//! Push-to-talk: everybody who can and wants to hears every talker, and is told who has the floor.

use std::collections::BTreeSet;

use super::{Receivers, start_repeats};
use crate::server::interface::{SavedFloor, SavedTransmission};
use crate::server::outbox::{Outbox, ReceptionTimer};
use crate::server::service::{Notice, ReceptionInput};
use crate::server::state::{CallState, PartyId, Transmission};
use crate::types::Expiry;
use crate::{Event, EventKind, MemberId, MemberProfile, Reason, Route, StreamId};

#[derive(Debug, Default)]
pub(super) struct Listeners {
    /// Those who can receive media and want it.
    listening: BTreeSet<MemberId>,
    /// Those who have asked for no media for now, since they hear the call some other way.
    paused: BTreeSet<MemberId>,
    /// Whom signalling has taken out of the audience of which burst.
    muted: BTreeSet<(StreamId, MemberId)>,
}

impl Listeners {
    fn is_left_out(&self, member: MemberId, held: &Transmission) -> bool {
        !held.is_for(member) || self.muted.contains(&(held.stream, member))
    }

    fn muted_for(&self, stream: StreamId) -> impl Iterator<Item = MemberId> {
        let all = (stream, MemberId(0))..=(stream, MemberId(u32::MAX));
        self.muted.range(all).map(|&(_, member)| member)
    }

    fn wants_media(&self, call: &CallState, member: MemberId) -> bool {
        let can_receive = call.roster.profile(member).is_some_and(|profile| profile.receives);
        can_receive && !self.paused.contains(&member)
    }

    /// Makes the routes to a member follow its wishes. Tells whether it has begun to listen.
    fn update(&mut self, call: &CallState, out: &mut Outbox, member: MemberId) -> bool {
        let listens = self.wants_media(call, member);
        let has_changed =
            if listens { self.listening.insert(member) } else { self.listening.remove(&member) };
        if has_changed {
            let change = if listens { Route::AddReceiver } else { Route::RemoveReceiver };
            for held in call.floor.all().iter().filter(|held| !self.is_left_out(member, held)) {
                out.route(change(held.stream, member));
            }
        }
        has_changed && listens
    }
}

impl Receivers for Listeners {
    fn route_stream(&mut self, _: &CallState, out: &mut Outbox, held: &Transmission) {
        for &member in self.listening.iter().filter(|&&member| !self.is_left_out(member, held)) {
            out.route(Route::AddReceiver(held.stream, member));
        }
    }

    /// Floor Taken, on entering G: Floor Taken (TS 24.380 6.3.4.4.2).
    fn announce_stream(&mut self, call: &CallState, out: &mut Outbox, held: &Transmission) {
        // A non-controlling function tells its own clients of its talker (TS 24.380 6.5.4.6).
        let origin = held.sender.member();
        for (member, profile) in call.roster.profiles().filter(|&(member, _)| member != origin) {
            let may_request = call.has_right_to_transmit(member, profile);
            out.send(call, member, Notice::Taken { talker: held, may_request });
            await_ack(call, out, member);
        }
    }

    /// Everybody is told again, now without the mark of dual floor.
    fn on_promotion(&mut self, call: &CallState, out: &mut Outbox, held: &Transmission) {
        if held.is_permitted() {
            out.send(call, held.sender, Notice::Granted);
        }
        self.announce_stream(call, out, held);
    }

    fn on_end(&mut self, call: &CallState, out: &mut Outbox, ended: &Transmission) {
        self.muted.retain(|&(stream, _)| stream != ended.stream);
        // The end of the last talker is told by what follows: Idle, or Taken.
        if call.floor.placed().is_empty() {
            return;
        }
        // That of a talker here is told by the standard server that granted it.
        if ended.is_granted_by_server() {
            return;
        }
        let notice =
            if ended.overrides { Notice::OverrideEnded } else { Notice::TalkerStopped(ended) };
        for member in call.roster.members().filter(|&member| ended.sender != member.into()) {
            out.send(call, member, notice);
        }
        if call.roster.is_standard_client(ended.sender) {
            self.tell_streams(call, out, ended.sender);
        }
    }

    fn on_idle(&mut self, call: &CallState, out: &mut Outbox) {
        for member in call.roster.members() {
            out.timers.stop(ReceptionTimer::News(member).into());
        }
    }

    fn tell_streams(&mut self, call: &CallState, out: &mut Outbox, party: PartyId) {
        send_talkers(call, out, party);
        if let PartyId::Local(member) = party {
            await_ack(call, out, member);
        }
    }

    fn on_profile(
        &mut self,
        call: &CallState,
        out: &mut Outbox,
        member: MemberId,
        _: Option<&MemberProfile>,
    ) -> bool {
        self.update(call, out, member)
    }

    /// A Taken ahead of the answer to its request would read as a refusal.
    fn after_entry(&mut self, call: &CallState, out: &mut Outbox, member: MemberId) {
        self.tell_streams(call, out, member.into());
    }

    fn on_leave(&mut self, call: &CallState, out: &mut Outbox, member: MemberId) {
        self.update(call, out, member);
        self.paused.remove(&member);
        out.timers.stop(ReceptionTimer::News(member).into());
    }

    fn on_input(&mut self, call: &CallState, out: &mut Outbox, from: MemberId, it: ReceptionInput) {
        match it {
            ReceptionInput::NewsAcknowledged => {
                out.timers.stop(ReceptionTimer::News(from).into());
            }
            ReceptionInput::WantsMedia(wanted) => {
                if wanted {
                    self.paused.remove(&from);
                } else {
                    self.paused.insert(from);
                }
                self.update(call, out, from);
            }
            // No push-to-talk message says these.
            ReceptionInput::Request { .. }
            | ReceptionInput::GrantAcknowledged
            | ReceptionInput::Release(_)
            | ReceptionInput::Stopped(_) => {}
        }
    }

    fn on_timer(&mut self, call: &CallState, out: &mut Outbox, it: ReceptionTimer, expiry: Expiry) {
        if let (ReceptionTimer::News(member), Expiry::Repeat) = (it, expiry) {
            send_talkers(call, out, member.into());
        }
    }

    /// Keeps the rest of one burst from a member.
    fn revoke(&mut self, _: &CallState, out: &mut Outbox, member: MemberId, of: &Transmission) {
        if self.receives(member, of) {
            self.muted.insert((of.stream, member));
            out.route(Route::RemoveReceiver(of.stream, member));
            let event = Event::of_member(EventKind::ReceptionEnded, member);
            out.report(event.about_stream_of(of.sender.member()).because(Reason::Ordered));
        }
    }

    fn receives(&self, member: MemberId, held: &Transmission) -> bool {
        self.listening.contains(&member) && !self.is_left_out(member, held)
    }

    fn count(&self, held: &Transmission) -> usize {
        let origin = Some(held.sender.member()).filter(|&member| !held.is_for(member));
        let left_out = self.muted_for(held.stream).chain(origin);
        self.listening.len() - left_out.filter(|member| self.listening.contains(member)).count()
    }

    fn save(&self, call: &CallState, saved: &mut SavedFloor) {
        saved.paused = self.paused.iter().map(|member| member.0).collect();
        for (held, saved) in call.floor.all().iter().zip(&mut saved.transmitters) {
            saved.withheld_from = self.muted_for(held.stream).map(|member| member.0).collect();
        }
    }

    fn restore(&mut self, call: &CallState, saved: &SavedFloor) {
        let paused = saved.paused.iter().copied().map(MemberId);
        self.paused = paused.filter(|&member| call.roster.profile(member).is_some()).collect();
        self.listening = call.roster.members().filter(|&it| self.wants_media(call, it)).collect();
    }

    fn restore_stream(
        &mut self,
        call: &CallState,
        out: &mut Outbox,
        held: &Transmission,
        saved: &SavedTransmission,
    ) {
        self.muted
            .extend(saved.withheld_from.iter().map(|&member| (held.stream, MemberId(member))));
        self.route_stream(call, out, held);
    }

    fn restate(&mut self, call: &CallState, out: &mut Outbox, member: MemberId) {
        if call.floor.of(member.into()).is_none() {
            send_talkers(call, out, member.into());
        }
    }
}

/// The Taken for the newest talker also lists the others, but not one that overrides them.
fn send_talkers(call: &CallState, out: &mut Outbox, to: PartyId) {
    // One for everybody behind a member would end the permission of a talker among them.
    let is_other = |held: &&Transmission| held.sender != to && to != held.sender.member().into();
    let newest = call.floor.placed().iter().rfind(is_other);
    let may_request = call.may_transmit(to);
    for talker in newest.into_iter().chain(call.floor.overrider().filter(is_other)) {
        out.send(call, to, Notice::Taken { talker, may_request });
    }
}

fn await_ack(call: &CallState, out: &mut Outbox, member: MemberId) {
    if call.settings.request_acks && call.roster.is_handset(member) {
        start_repeats(call, out, ReceptionTimer::News(member));
    }
}
