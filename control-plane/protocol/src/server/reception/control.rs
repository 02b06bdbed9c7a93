//! MCVideo's reception control towards each participant (TS 24.581 6.3.7).

use super::audiences::{Audiences, Room};
use super::news::News;
use super::{Receivers, Watcher, start_repeats};
use crate::server::interface::{SavedFloor, SavedTransmission};
use crate::server::outbox::{Outbox, ReceptionTimer, Timer};
use crate::server::service::{Notice, ReceptionInput, ReceptionNotice, ReceptionRefusal};
use crate::server::state::{CallState, Neighbours, PartyId, Transmission};
use crate::types::{Expiry, StreamName};
use crate::{Event, EventKind, MemberId, MemberProfile, Reason, Reception, Route, StreamId};

#[derive(Debug, Default)]
pub(crate) struct ReceptionControl {
    audiences: Audiences,
    news: News,
}

impl ReceptionControl {
    /// Starts the stream for a member that need not ask: a plain RTP endpoint always, and a handset
    /// in automatic mode, as far as the limits allow (TS 24.581 6.3.6.3.3, 6.3.7.3.3).
    fn offer(&mut self, call: &CallState, out: &mut Outbox, member: MemberId, held: &Transmission) {
        let Some(profile) = call.roster.profile(member) else { return };
        let is_due = match profile.control {
            None => profile.receives,
            Some(_) => {
                held.mode == Reception::Automatic
                    && self.room_for(call, member, profile, held, 0) == Ok(Room::Free)
            }
        };
        if is_due && !self.receives(member, held) {
            self.add(out, member, profile, held.stream, 0);
        }
    }

    /// Whether a handset can take another stream, and how it finds room. The limits of those behind
    /// a link are their own server's business.
    fn room_for(
        &self,
        call: &CallState,
        member: MemberId,
        profile: &MemberProfile,
        held: &Transmission,
        priority: u8,
    ) -> Result<Room, ReceptionRefusal> {
        let limits = &call.settings.limits;
        if !profile.receives {
            Err(ReceptionRefusal::SendOnly)
        } else if profile.link.is_some() {
            Ok(Room::Free)
        } else if self.audiences.count_for(member) >= limits.streams_per_member.get().into() {
            Err(ReceptionRefusal::StreamLimit)
        } else {
            Ok(self.audiences.room_in(held.stream, priority, limits))
        }
    }

    fn add(
        &mut self,
        out: &mut Outbox,
        member: MemberId,
        profile: &MemberProfile,
        stream: StreamId,
        priority: u8,
    ) {
        if profile.control.is_some() && profile.link.is_none() {
            self.audiences.add_handset(stream, member, priority);
        } else {
            self.audiences.add_endpoint(stream, member);
        }
        out.timers.stop(ReceptionTimer::Revoke(member, stream).into());
        out.route(Route::AddReceiver(stream, member));
    }

    /// Tells whether the member was receiving the stream (TS 24.581 6.3.6.4.4).
    fn remove(
        &mut self,
        call: &CallState,
        out: &mut Outbox,
        member: MemberId,
        of: &Transmission,
    ) -> bool {
        let was_receiving = self.audiences.remove(of.stream, member);
        if was_receiving {
            out.timers.stop(ReceptionTimer::Granted(member, of.stream).into());
            out.route(Route::RemoveReceiver(of.stream, member));
            self.watch_audience(call, out, of);
        }
        was_receiving
    }

    /// Ends all of a member's receptions without a word to it.
    fn remove_all(&mut self, call: &CallState, out: &mut Outbox, member: MemberId) {
        for held in call.floor.streams_for(member) {
            self.remove(call, out, member, held);
            out.timers.stop(ReceptionTimer::Revoke(member, held.stream).into());
        }
    }

    /// Receive Media Request (TS 24.581 6.3.7.3.4, 6.3.7.4.10). The route comes before the grant,
    /// and a repeated request is granted again.
    fn on_request(
        &mut self,
        call: &CallState,
        out: &mut Outbox,
        member: MemberId,
        name: &StreamName,
        priority: u8,
    ) -> Result<(), ReceptionRefusal> {
        let held = self.stream_asked_for(call, out, member, name);
        let held = held.ok_or(ReceptionRefusal::NoSuchStream)?;
        self.admit(call, out, member, held, priority)?;
        tell(call, out, member, ReceptionNotice::Granted(&held.name));
        start_repeats(call, out, ReceptionTimer::Granted(member, held.stream));
        Ok(())
    }

    /// Routes a stream to a member that has asked for it, without a word to it.
    pub(crate) fn admit(
        &mut self,
        call: &CallState,
        out: &mut Outbox,
        member: MemberId,
        held: &Transmission,
        priority: u8,
    ) -> Result<(), ReceptionRefusal> {
        if let Some(profile) = call.roster.profile(member)
            && !self.receives(member, held)
        {
            let priority = priority.min(profile.control.map_or(0, |it| it.max_reception_priority));
            match self.room_for(call, member, profile, held, priority)? {
                Room::Free => {}
                Room::InPlaceOf(weaker, lost) => self.preempt(call, out, weaker, lost, held),
                Room::None => return Err(ReceptionRefusal::NoRoom),
            }
            self.add(out, member, profile, held.stream, priority);
            self.watch_audience(call, out, held);
            out.report(event(EventKind::ReceptionStarted, member, held));
            tell_transmitter(call, out, member, held);
        }
        Ok(())
    }

    /// Ends a reception without a word to its member. Tells whether there was one.
    pub(crate) fn end(
        &mut self,
        call: &CallState,
        out: &mut Outbox,
        member: MemberId,
        of: &Transmission,
        reason: Reason,
    ) -> bool {
        let was_receiving = self.remove(call, out, member, of);
        if was_receiving {
            out.report(event(EventKind::ReceptionEnded, member, of).because(reason));
        }
        was_receiving
    }

    /// Upstream has taken a stream from those who receive it, so our handsets are told. Returns those
    /// behind links, who have yet to be.
    pub(crate) fn revoke_all(
        &mut self,
        call: &CallState,
        out: &mut Outbox,
        of: &Transmission,
        is_spared: impl Fn(MemberId) -> bool,
    ) -> Vec<Watcher> {
        let watchers = self.audiences.take_watchers(of.stream);
        let members: Vec<(MemberId, u8)> = self.audiences.members(of.stream).collect();
        for (member, _) in members.into_iter().filter(|&(member, _)| !is_spared(member)) {
            if watchers.iter().any(|&(behind, _)| behind == member) {
                self.end(call, out, member, of, Reason::Ordered);
            } else {
                self.revoke(call, out, member, of);
            }
        }
        watchers.into_iter().collect()
    }

    /// Somebody behind a link has begun or ceased to watch. Returns the stream that it means.
    pub(crate) fn on_watch<'a>(
        &mut self,
        call: &'a CallState,
        out: &mut Outbox,
        watcher: Watcher,
        stream: &StreamName,
        watches: bool,
    ) -> Option<&'a Transmission> {
        // If the name leaves it open, it is the one stream for which the message changes anything.
        let all = call.floor.all().iter();
        let changed =
            all.clone().filter(|it| self.audiences.has_watcher(it.stream, &watcher) != watches);
        let held = select(stream, all).or_else(|| select(stream, changed))?;
        // Our own nodes get every stream. A standard one gives what it gets to all its clients
        // (TS 24.581 6.5.4.12), so it is a member here, and gets only what somebody has asked for.
        let host = watcher.0;
        if watches && held.is_for(host) {
            self.admit(call, out, host, held, 0).ok()?;
        }
        self.audiences.set_watcher(held.stream, watcher, watches);
        let is_for_all = held.mode == Reception::Automatic
            && call.roster.profile(host).is_some_and(|profile| profile.link.is_some());
        if !is_for_all && !self.audiences.is_watched_behind(held.stream, host) {
            self.end(call, out, host, held, Reason::Released);
        }
        self.watch_audience(call, out, held);
        Some(held)
    }

    /// Nobody behind this link counts as watching any more.
    pub(crate) fn forget_watchers(&mut self, call: &CallState, out: &mut Outbox, link: MemberId) {
        self.audiences.forget_watchers(link);
        self.run_timers(call, out);
    }

    /// How many receive a stream, here or behind a link. Nobody need ask for an automatic one, so
    /// its sender's neighbours are taken to.
    pub(crate) fn viewers(&self, held: &Transmission) -> usize {
        let has_unseen =
            held.mode == Reception::Automatic && held.neighbours == Neighbours::ServedThere;
        self.audiences.count_with_watchers(held.stream) + usize::from(has_unseen)
    }

    /// The one of a member's receptions that it means by this name.
    pub(crate) fn stream_received<'a>(
        &self,
        call: &'a CallState,
        member: MemberId,
        name: &StreamName,
    ) -> Option<&'a Transmission> {
        select(name, call.floor.all().iter().filter(|held| self.receives(member, held)))
    }

    /// Some clients name no stream. They can only mean one that they do not receive yet or, if they
    /// have them all, one whose response they missed.
    pub(crate) fn stream_asked_for<'a>(
        &self,
        call: &'a CallState,
        out: &Outbox,
        member: MemberId,
        name: &StreamName,
    ) -> Option<&'a Transmission> {
        let others = call.floor.streams_for(member);
        let lacking = others.clone().filter(|held| !self.receives(member, held));
        if *name == StreamName::default() && lacking.clone().next().is_none() {
            return others.max_by_key(|held| is_granting(out, member, held));
        }
        select(name, others).or_else(|| select(name, lacking))
    }

    /// Reception override (TS 24.581 6.3.7.4.6). The client answers with a Reception End Request.
    /// Should it not, ours follows.
    fn preempt(
        &mut self,
        call: &CallState,
        out: &mut Outbox,
        member: MemberId,
        lost: StreamId,
        winner: &Transmission,
    ) {
        let Some(lost) = call.floor.stream(lost) else { return };
        self.end(call, out, member, lost, Reason::Preempted);
        let notice = ReceptionNotice::Overridden { lost: &lost.name, winner: &winner.name };
        tell(call, out, member, notice);
        start_repeats(call, out, ReceptionTimer::Revoke(member, lost.stream));
    }

    /// Media Reception End Request (TS 24.581 6.3.7.4.4, 6.3.7.4.9). A repeat is answered again.
    fn on_release(
        &mut self,
        call: &CallState,
        out: &mut Outbox,
        member: MemberId,
        name: &StreamName,
    ) {
        let ended = self.stream_received(call, member, name);
        if let Some(held) = ended {
            self.end(call, out, member, held, Reason::Released);
        }
        tell(call, out, member, ReceptionNotice::Released(ended.map_or(name, |held| &held.name)));
        // Whatever we asked it to end, it has.
        stop_revoking(call, out, member, name);
    }

    /// Runs T11 while a stream has no receiver. A plain RTP endpoint transmits because signalling
    /// wants it to, so only signalling ends that.
    fn watch_audience(&self, call: &CallState, out: &mut Outbox, held: &Transmission) {
        let is_unwatched = call.is_controlling()
            && self.viewers(held) == 0
            && call.roster.speaks_for_itself(held.sender);
        let after = call.settings.timers.unwatched.0;
        out.timers.run_while(is_unwatched, Timer::Unwatched(held.stream), call.now, after);
        self.watch_inactivity(call, out);
    }

    /// Runs T5 while general reception control is Idle (TS 24.581 6.3.6.3.2, 6.3.6.4.2).
    fn watch_inactivity(&self, call: &CallState, out: &mut Outbox) {
        let is_watched = call.floor.all().iter().any(|held| self.viewers(held) > 0);
        let is_idle = call.is_controlling() && !is_watched;
        let after = call.settings.timers.reception_inactivity.0;
        out.timers.run_while(is_idle, ReceptionTimer::Inactivity.into(), call.now, after);
    }

    fn tell_stream(
        &mut self,
        call: &CallState,
        out: &mut Outbox,
        to: MemberId,
        held: &Transmission,
    ) {
        // A non-controlling function tells its own clients of a grant behind it (TS 24.581 6.5.4.6).
        if held.sender.member() != to {
            self.news.tell_stream(call, out, to, held, self.receives(to, held));
        }
    }
}

impl Receivers for ReceptionControl {
    fn route_stream(&mut self, call: &CallState, out: &mut Outbox, held: &Transmission) {
        for member in call.audience_of(held) {
            self.offer(call, out, member, held);
        }
        self.watch_audience(call, out, held);
    }

    fn announce_stream(&mut self, call: &CallState, out: &mut Outbox, held: &Transmission) {
        for member in call.audience_of(held) {
            self.tell_stream(call, out, member, held);
        }
    }

    /// Its receptions end with it (TS 24.581 6.3.6.3.8, 6.3.6.4.11).
    fn on_end(&mut self, call: &CallState, out: &mut Outbox, ended: &Transmission) {
        self.audiences.remove_stream(ended.stream);
        out.timers.stop(Timer::Unwatched(ended.stream));
        // The member that its sender is behind has told others of it.
        for member in call.roster.members().filter(|&member| ended.sender != member.into()) {
            out.timers.stop(ReceptionTimer::Granted(member, ended.stream).into());
            out.timers.stop(ReceptionTimer::Revoke(member, ended.stream).into());
            self.news.tell_end(call, out, member, &ended.name);
        }
        self.watch_inactivity(call, out);
    }

    fn tell_streams(&mut self, call: &CallState, out: &mut Outbox, party: PartyId) {
        let PartyId::Local(member) = party else { return };
        for held in call.floor.streams_for(member) {
            self.tell_stream(call, out, member, held);
        }
    }

    fn on_profile(
        &mut self,
        call: &CallState,
        out: &mut Outbox,
        member: MemberId,
        before: Option<&MemberProfile>,
    ) -> bool {
        let Some(profile) = call.roster.profile(member) else { return false };
        // A handset keeps its permissions through a hold, so that it need not ask again.
        if !profile.receives && profile.control.is_none() {
            self.remove_all(call, out, member);
        }
        profile.receives && before.is_none_or(|before| !before.receives)
    }

    /// TS 24.581 6.3.7.2.2.
    fn before_entry(&mut self, call: &CallState, out: &mut Outbox, member: MemberId) {
        for held in call.floor.streams_for(member) {
            self.offer(call, out, member, held);
            self.watch_audience(call, out, held);
            self.tell_stream(call, out, member, held);
        }
    }

    fn on_leave(&mut self, call: &CallState, out: &mut Outbox, member: MemberId) {
        self.news.forget(out, member);
        self.remove_all(call, out, member);
        self.forget_watchers(call, out, member);
    }

    fn on_input(&mut self, call: &CallState, out: &mut Outbox, from: MemberId, it: ReceptionInput) {
        match it {
            ReceptionInput::Request { stream, priority } => {
                if let Err(refusal) = self.on_request(call, out, from, &stream, priority) {
                    tell(call, out, from, ReceptionNotice::Refused(&stream, refusal));
                }
            }
            ReceptionInput::GrantAcknowledged => {
                let mut granting = call.floor.all().iter().filter(|it| is_granting(out, from, it));
                // With two under way there is no telling which one arrived.
                if let (Some(held), None) = (granting.next(), granting.next()) {
                    out.timers.stop(ReceptionTimer::Granted(from, held.stream).into());
                }
            }
            ReceptionInput::Release(stream) => self.on_release(call, out, from, &stream),
            ReceptionInput::Stopped(stream) => stop_revoking(call, out, from, &stream),
            ReceptionInput::NewsAcknowledged => self.news.on_ack(out, from),
            // No MCVideo message says this.
            ReceptionInput::WantsMedia(_) => {}
        }
    }

    fn on_timer(&mut self, call: &CallState, out: &mut Outbox, it: ReceptionTimer, expiry: Expiry) {
        match (it, expiry) {
            // Signalling decides whether the call ends (TS 24.581 6.3.6.3.5).
            (ReceptionTimer::Inactivity, _) => {
                out.report(Event::of_call(EventKind::ReceptionInactivity));
                self.watch_inactivity(call, out);
            }
            (ReceptionTimer::Granted(member, stream), Expiry::Repeat) => {
                if let Some(held) = call.floor.stream(stream) {
                    tell(call, out, member, ReceptionNotice::Granted(&held.name));
                }
            }
            (ReceptionTimer::Revoke(member, stream), Expiry::Repeat) => {
                if let Some(held) = call.floor.stream(stream) {
                    tell(call, out, member, ReceptionNotice::Revoke(&held.name));
                }
            }
            (ReceptionTimer::News(member), Expiry::Repeat) => {
                self.news.repeat(call, out, member, &self.audiences);
            }
            (ReceptionTimer::News(member), Expiry::Final) => self.news.forget(out, member),
            // At C6's limit the repeats stop, and what was granted stands (TS 24.581 6.3.6.4.9).
            (ReceptionTimer::Granted(..) | ReceptionTimer::Revoke(..), Expiry::Final) => {}
        }
    }

    fn run_timers(&mut self, call: &CallState, out: &mut Outbox) {
        self.watch_inactivity(call, out);
        for held in call.floor.all() {
            self.watch_audience(call, out, held);
        }
    }

    /// The member keeps its other streams, which TS 24.581 6.3.7.4.8 overlooks.
    fn revoke(&mut self, call: &CallState, out: &mut Outbox, member: MemberId, of: &Transmission) {
        if self.end(call, out, member, of, Reason::Ordered) {
            tell(call, out, member, ReceptionNotice::Revoke(&of.name));
            start_repeats(call, out, ReceptionTimer::Revoke(member, of.stream));
        }
    }

    fn control(&mut self) -> Option<&mut ReceptionControl> {
        Some(self)
    }

    fn receives(&self, member: MemberId, held: &Transmission) -> bool {
        self.audiences.contains(held.stream, member)
    }

    fn count(&self, held: &Transmission) -> usize {
        self.audiences.count(held.stream)
    }

    fn save(&self, call: &CallState, saved: &mut SavedFloor) {
        for (held, saved) in call.floor.all().iter().zip(&mut saved.transmitters) {
            saved.automatic = held.mode == Reception::Automatic;
            for (members, priority) in self.audiences.runs(held.stream) {
                saved.add_receivers(&members, priority);
            }
            // A node of ours says again who watches.
            let watchers = self.audiences.watchers(held.stream);
            let kept = watchers.filter(|(host, _)| call.roster.link(*host).is_none());
            saved.watchers = kept.map(|(host, references)| (host.0, references.clone())).collect();
        }
    }

    fn restore_stream(
        &mut self,
        call: &CallState,
        out: &mut Outbox,
        held: &Transmission,
        saved: &SavedTransmission,
    ) {
        for (member, priority) in saved.receivers.iter().flat_map(|run| run.members()) {
            if let Some(profile) = call.roster.profile(member)
                && !self.receives(member, held)
            {
                self.add(out, member, profile, held.stream, priority);
            }
        }
        for (host, references) in &saved.watchers {
            if call.roster.profile(MemberId(*host)).is_some() {
                self.audiences.set_watcher(
                    held.stream,
                    (MemberId(*host), references.clone()),
                    true,
                );
            }
        }
        self.watch_audience(call, out, held);
    }

    /// A client that knows better than what was saved answers: by asking for the stream again, or
    /// by giving it back.
    fn restate(&mut self, call: &CallState, out: &mut Outbox, member: MemberId) {
        // Without Track Info, a link could pass a response on to nobody.
        let is_link = call.roster.profile(member).is_some_and(|profile| profile.link.is_some());
        for held in call.floor.streams_for(member) {
            if self.receives(member, held) && !is_link {
                tell(call, out, member, ReceptionNotice::Granted(&held.name));
            } else {
                self.tell_stream(call, out, member, held);
            }
        }
    }
}

fn tell(call: &CallState, out: &mut Outbox, member: MemberId, notice: ReceptionNotice<'_>) {
    out.send(call, member, Notice::Reception(notice));
}

/// Media Reception Notification (TS 24.581 6.2.4.5.6), for a transmitter that wants it.
fn tell_transmitter(call: &CallState, out: &mut Outbox, receiver: MemberId, held: &Transmission) {
    let control = call.roster.control(held.sender).filter(|_| held.sender.is_local());
    if control.is_some_and(|it| it.dialect.reception_notifications) {
        let user = call.roster.public_name(receiver.into());
        tell(call, out, held.sender.member(), ReceptionNotice::Watched(user));
    }
}

fn event(kind: EventKind, member: MemberId, held: &Transmission) -> Event {
    Event::of_member(kind, member).about_stream_of(held.sender.member())
}

/// Whether the grant of a reception is still being repeated.
fn is_granting(out: &Outbox, member: MemberId, held: &Transmission) -> bool {
    out.timers.is_running(ReceptionTimer::Granted(member, held.stream).into())
}

/// Media Reception End Response (TS 24.581 6.3.7.3.5, 6.3.7.4.12). The stream stopped before we
/// asked, so only the repeats are left.
fn stop_revoking(call: &CallState, out: &mut Outbox, member: MemberId, name: &StreamName) {
    let timer = |held: &Transmission| ReceptionTimer::Revoke(member, held.stream).into();
    let revoked = call.floor.all().iter().filter(|held| out.timers.is_running(timer(held)));
    if let Some(held) = select(name, revoked) {
        out.timers.stop(timer(held));
    }
}

/// Matches on the names that members were told, so that guessing cannot undo privacy.
fn select<'a>(
    name: &StreamName,
    among: impl Iterator<Item = &'a Transmission> + Clone,
) -> Option<&'a Transmission> {
    name.select(among.map(|held| (held, &held.name)))
}
