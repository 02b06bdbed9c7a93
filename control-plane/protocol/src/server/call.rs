//! The server of one call. It hands each input to the part that it concerns, and then lets the
//! floor settle.

use std::time::Instant;

use crate::server::floor::{Delivery, FloorServer, Participant, media, membership};
use crate::server::interface::{
    CallControl, CallSettings, CallStatus, MediaReport, Order, QueuedStatus, Role, SavedFloor,
    Sealed, TransmitterStatus,
};
use crate::server::link::Links;
use crate::server::outbox::{ReceptionTimer, Timer};
use crate::server::service::Input;
use crate::server::tree::{mirror, requests, role, upward, viewing};
use crate::server::{saving, tree};
use crate::types::Expiry;
use crate::wire::AppPacket;
use crate::{
    Discard, Effect, Event, EventKind, ImplicitOutcome, ImplicitRequest, MemberId, MemberProfile,
    Reason,
};

/// Starts the server machines of a new call, for the service that `settings` names.
pub fn start_call(now: Instant, settings: CallSettings) -> Box<dyn CallControl> {
    Box::new(Call { server: FloorServer::new(now, settings), is_released: false })
}

struct Call {
    server: FloorServer,
    is_released: bool,
}

impl Call {
    /// Runs one input, and whatever follows from it.
    fn take<T>(&mut self, now: Instant, input: impl FnOnce(&mut FloorServer) -> T) -> T {
        self.server.call.now = now;
        let result = input(&mut self.server);
        if !self.is_released {
            self.server.settle();
        }
        result
    }

    /// Each link hears at once of a change that only its heartbeat would tell.
    fn beat_on_all_links(&mut self, now: Instant) {
        self.take(now, |server| server.links.beat_on_all(&server.call, &mut server.out));
    }
}

impl Sealed for Call {}

impl CallControl for Call {
    fn configure(&mut self, now: Instant, settings: CallSettings) {
        if !self.is_released {
            self.take(now, |server| configure(server, settings));
            self.beat_on_all_links(now);
        }
    }

    fn join(
        &mut self,
        now: Instant,
        member: MemberId,
        profile: MemberProfile,
        implicit: ImplicitRequest,
    ) -> ImplicitOutcome {
        if self.is_released {
            return ImplicitOutcome::NotTaken;
        }
        self.take(now, |server| {
            // A downstream link that turns standard, or back, starts afresh.
            let direction = tree::direction_of(&profile);
            if direction.is_some() != server.call.roster.link(member).is_some() {
                dismiss(server, member);
            }
            if let Some(direction) = direction {
                tree::admit(server, member, direction, profile);
                return ImplicitOutcome::NotTaken;
            }
            // A link's own INVITE does not say who behind it would be asking.
            let implicit = if profile.link.is_some() { ImplicitRequest::None } else { implicit };
            membership::admit(server, member, profile, implicit)
        })
    }

    fn leave(&mut self, now: Instant, member: MemberId) {
        self.take(now, |server| dismiss(server, member));
    }

    /// Enters G: Releasing (6.3.4.6.2).
    fn release(&mut self, now: Instant) {
        self.is_released = true;
        self.take(now, |server| {
            server.call.roster.remove_members();
            for party in server.call.floor.claimants() {
                server.cancel_request(party, Reason::Left);
                server.end(party, Reason::Left, None);
            }
            // Upstream is told that nobody here transmits or waits any more (TS 24.581 6.5.4.14).
            if let Some(upstream) = server.links.upstream_mut() {
                upstream.reconcile(&server.call, &mut server.out);
            }
            server.links = Links::default();
            server.call.roster.remove_links();
            server.call.role = Role::Controlling;
            server.out.timers.stop_all();
        });
    }

    fn handle_packet(
        &mut self,
        now: Instant,
        from: MemberId,
        packet: AppPacket<'_>,
    ) -> Result<(), Discard> {
        let server = &mut self.server;
        server.call.now = now;
        if tree::takes(server, from, packet) {
            return self.take(now, |server| tree::on_packet(server, from, packet));
        }
        let is_link = server.call.roster.profile(from).is_some_and(|it| it.link.is_some());
        match Participant::new(server, from).read(packet)? {
            // Every member answers each grant with one of these, and they cannot move the floor.
            input @ Input::Reception(_) => {
                upward::on_input(server, from.into(), packet, input)?;
                server.report_audiences();
                Ok(())
            }
            // Without Track Info, a grant could not be passed on to whoever asked.
            Input::Request { .. } if is_link => Err(Discard::NoProcedure),
            input => self.take(now, |server| upward::on_input(server, from.into(), packet, input)),
        }
    }

    fn handle_media(&mut self, now: Instant, report: MediaReport) {
        self.take(now, |server| match report {
            MediaReport::Stray(member) => media::on_stray(server, member),
            MediaReport::Unannounced(link, ssrc) => mirror::on_unannounced(server, link, ssrc),
            MediaReport::Active(stream)
            | MediaReport::Silent(stream)
            | MediaReport::Ssrcs(stream, _)
            | MediaReport::Reached(stream)
            | MediaReport::Content(stream)
            | MediaReport::MessagesDone(stream) => match server.call.floor.stream(stream) {
                Some(held) if held.sender.is_above() => mirror::on_media(server, report),
                Some(held) => media::on_report(server, held.sender, report),
                None => {}
            },
        });
    }

    fn handle_order(&mut self, now: Instant, member: MemberId, order: Order) -> Result<(), Reason> {
        self.take(now, |server| on_order(server, member, order))
    }

    fn request_behind(
        &mut self,
        now: Instant,
        link: MemberId,
        references: &[u32],
        priority: u8,
        upgrade: bool,
    ) -> Result<(), Reason> {
        self.take(now, |server| requests::on_order(server, link, references, priority, upgrade))
    }

    fn merge(&mut self, now: Instant) -> Result<(), Reason> {
        self.take(now, role::merge)
    }

    fn split(&mut self, now: Instant) {
        self.take(now, |server| role::split(server, Reason::Ordered));
    }

    fn role(&self) -> Role {
        self.server.call.role
    }

    fn is_urgent(&self) -> bool {
        self.server.call.is_urgent()
    }

    fn handle_timeout(&mut self, now: Instant) {
        self.server.call.now = now;
        while let Some((timer, expiry)) = self.server.out.timers.pop_due(now) {
            on_timer(&mut self.server, timer, expiry);
            // Every member may have one of these, and they only repeat a message.
            if !matches!(timer, Timer::Reception(_)) {
                self.server.settle();
            }
        }
    }

    fn poll_effect(&mut self) -> Option<Effect> {
        self.server.out.poll()
    }

    fn poll_timeout(&self) -> Option<Instant> {
        self.server.out.timers.earliest()
    }

    fn status(&self) -> CallStatus {
        let FloorServer { call, receivers, links, .. } = &self.server;
        let transmitters = call.floor.all().iter().map(|held| TransmitterStatus {
            member: held.sender.member(),
            user: call.roster.user_behind(held.sender),
            stream: held.stream,
            priority: held.rank.priority,
            strength: held.rank.strength(held.overrides),
            ssrcs: held.ssrcs,
            receivers: receivers.count(held) + links.copies(held.stream),
            revoking: held.revoking,
        });
        let queue = call.floor.queue().waiting().iter().map(|request| QueuedStatus {
            member: request.party.member(),
            user: call.roster.user_behind(request.party),
            priority: request.rank.priority,
        });
        CallStatus { transmitters: transmitters.collect(), queue: queue.collect() }
    }

    fn receptions(&self, member: MemberId) -> Vec<MemberId> {
        let FloorServer { call, receivers, .. } = &self.server;
        let received = call.floor.all().iter().filter(|held| receivers.receives(member, held));
        received.map(|held| held.sender.member()).collect()
    }

    fn save(&self) -> SavedFloor {
        saving::save(&self.server)
    }

    fn restore(
        &mut self,
        now: Instant,
        members: Vec<(MemberId, MemberProfile)>,
        saved: &SavedFloor,
    ) {
        self.take(now, |server| saving::restore(server, members, saved));
        self.beat_on_all_links(now);
    }
}

fn dismiss(server: &mut FloorServer, member: MemberId) {
    if server.call.roster.link(member).is_some() {
        return tree::dismiss(server, member);
    }
    viewing::withdraw(server, member, |_| true);
    membership::dismiss(server, member);
}

fn configure(server: &mut FloorServer, settings: CallSettings) {
    let was_urgent = server.call.is_urgent();
    let before = std::mem::replace(&mut server.call.settings, settings).timers;
    if server.call.settings.timers.inactivity != before.inactivity {
        server.start_inactivity();
    }
    if server.call.settings.timers.reception_inactivity != before.reception_inactivity {
        server.out.timers.stop(ReceptionTimer::Inactivity.into());
        server.receivers.run_timers(&server.call, &mut server.out);
    }
    server.apply_call_type(was_urgent);
    server.cap_urgencies();
    server.enforce_rights();
}

fn on_order(server: &mut FloorServer, member: MemberId, order: Order) -> Result<(), Reason> {
    let roster = &server.call.roster;
    let is_link = roster.host(member).ok_or(Reason::Left)?.link.is_some();
    match order {
        // Those behind a link ask for themselves.
        Order::Transmit { .. } | Order::Request if is_link => return Err(Reason::ReceiveOnly),
        // Signalling knows who else will come, so being alone is no reason to refuse.
        Order::Transmit { priority } => {
            Participant::new(server, member).request(Some(priority), Delivery::Repeated)?;
        }
        Order::Request => Participant::new(server, member).request(None, Delivery::Repeated)?,
        Order::StopTransmitting | Order::Release => {
            let reason = if order == Order::Release { Reason::Released } else { Reason::Ordered };
            for party in std::iter::once(member.into()).chain(roster.parties_behind(member)) {
                server.withdraw(party, reason);
            }
        }
        Order::StopReceiving { transmitter } => {
            viewing::withdraw(server, member, |held| held.sender.member() == transmitter);
            let FloorServer { call, out, receivers, .. } = server;
            for held in call.floor.all().iter().filter(|it| it.sender.member() == transmitter) {
                receivers.revoke(call, out, member, held);
            }
        }
    }
    Ok(())
}

fn on_timer(server: &mut FloorServer, timer: Timer, expiry: Expiry) {
    let FloorServer { call, out, receivers, revocations, .. } = server;
    match (timer, expiry) {
        (Timer::StopTalking(party), _) => server.revoke(party, Reason::TooLong),
        (Timer::RevokeGrace(party), _) => Participant::new(server, party).on_grace_over(),
        (Timer::RetryAfter(party), _) => Participant::new(server, party).on_retry_after_over(),
        (Timer::ContentSilence(party), _) => media::end_if_over(server, party),
        // Signalling decides whether the call ends (6.3.4.3.5).
        (Timer::Inactivity, _) => {
            out.report(Event::of_call(EventKind::Inactivity));
            server.start_inactivity();
        }
        // Nobody receives the stream (TS 24.581 6.3.4.4.13).
        (Timer::Unwatched(stream), _) => {
            if let Some(sender) = call.floor.stream(stream).map(|held| held.sender) {
                server.revoke(sender, Reason::Unwatched);
            }
        }
        (Timer::Restate, _) => server.restate(),
        (Timer::Reception(timer), _) => receivers.on_timer(call, out, timer, expiry),
        (Timer::Link(timer), _) => tree::on_timer(server, timer, expiry),
        (Timer::Idle, Expiry::Repeat) => server.send_idle(),
        (Timer::Revoke(party), Expiry::Repeat) => revocations.repeat(call, out, party),
        (Timer::Granted(party), Expiry::Repeat) => server.send_granted(party),
        // At a counter's limit the repeats stop. A grant stands until silence ends it (6.3.4.4.10).
        (Timer::Idle | Timer::Revoke(_) | Timer::Granted(_), Expiry::Final) => {}
    }
}
