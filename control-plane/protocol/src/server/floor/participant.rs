//! Floor control towards one participant (6.3.5): its requests and their ends.

use super::{Delivery, FloorServer, media, moderation};
use crate::server::outbox::Timer;
use crate::server::service::{Heading, Input, Notice};
use crate::server::state::PartyId;
use crate::types::{Rank, Request, Urgency};
use crate::wire::{AppPacket, QueueInfo};
use crate::{Discard, ImplicitOutcome, ImplicitRequest, Reason, SsrcsInUse};

/// One party's side of the floor. Its state is read off the floor, so it has none of its own.
pub(crate) struct Participant<'a> {
    server: &'a mut FloorServer,
    id: PartyId,
}

impl<'a> Participant<'a> {
    pub(crate) fn new(server: &'a mut FloorServer, id: impl Into<PartyId>) -> Self {
        Self { server, id: id.into() }
    }

    /// Reads one of its messages, and acknowledges it if asked to.
    pub(crate) fn read(&mut self, packet: AppPacket<'_>) -> Result<Input, Discard> {
        let FloorServer { call, out, links, rules, .. } = &mut *self.server;
        let control = call.roster.control(self.id).ok_or(Discard::NoProcedure)?;
        let heard = out.codec.read(call, self.id, control, packet)?;
        if heard.wants_ack {
            out.send(call, self.id, Notice::Ack(packet));
        }
        // A non-controlling function passes back what upstream waits for (TS 24.581 6.5.4.5).
        if let (Some(track), Some(upstream)) = (heard.owed_upstream, links.upstream()) {
            out.relay(call, upstream.link(), Heading::on(track), packet);
        }
        if let Input::Request { .. } = heard.input {
            if rules.has_track_info && call.roster.is_standard_client(self.id) {
                call.floor.quote_request(self.id, packet);
            }
            if heard.media_ssrc.is_some() && call.roster.links().next().is_some() {
                self.server
                    .learn_ssrcs(self.id, SsrcsInUse { audio: heard.media_ssrc, video: None });
            }
        }
        Ok(heard.input)
    }

    pub(crate) fn on_input(&mut self, input: Input) -> Result<(), Discard> {
        let (server, id) = (&mut *self.server, self.id);
        match input {
            Input::Request { priority, time, introduction } => {
                server.call.floor.note_request(id, time, introduction);
                self.on_request(priority);
            }
            Input::ReleaseAfter(ending) if server.call.floor.of(id).is_some() => {
                media::release_after(server, id, ending);
            }
            Input::Release | Input::ReleaseAfter(_) => self.on_release(),
            Input::Cancel => {
                self.on_release();
                self.server.send(id, Notice::CancelConfirmed);
            }
            // TS 24.581 6.3.5.6.8, an End Response in pending revoke.
            Input::Stopped => server.finish_revoke(id),
            Input::AskPosition => self.on_position_request(),
            Input::GrantAcknowledged => _ = server.out.timers.stop(Timer::Granted(id)),
            Input::CancelRequests(users) => moderation::cancel_requests(server, id, &users),
            Input::RevokeTalker(user) => moderation::revoke_talker(server, id, &user)?,
            Input::Reception(input) => {
                // The reception of one behind a link is its own call's business.
                let member = id.member();
                if id.is_local()
                    || server.call.roster.host(member).is_some_and(|it| it.link.is_none())
                {
                    server.receivers.on_input(&server.call, &mut server.out, member, input);
                }
            }
            Input::Nothing => {}
        }
        Ok(())
    }

    /// A request in a message (6.3.5.3.4, 6.3.5.4.4). Also taken while the participant is thought to
    /// send stray media, where the standards have no procedure: late packets must not cost it its
    /// next request.
    fn on_request(&mut self, priority: Option<u8>) {
        // Its next burst begins, so the rest of its last one is not coming. Those who wait go first.
        if self.server.finish_release(self.id) {
            self.server.settle();
        }
        let result = self.check_company().and_then(|()| self.request(priority, Delivery::Reply));
        if let Err(reason) = result {
            self.server.deny(self.id, reason);
        }
    }

    /// An INVITE is a request when it starts the call (6.3.4.2.2). In push-to-talk so is one that
    /// finds a free place or can wait for one (TS 24.380 6.3.5.2.2), though it never pre-empts. With
    /// an emergency or an imminent peril it always is one, and so is a re-INVITE (6.3.4.4.12).
    pub(super) fn on_invite(&mut self, implicit: ImplicitRequest, is_new: bool) -> ImplicitOutcome {
        let delivery = match implicit {
            ImplicitRequest::None => return ImplicitOutcome::NotTaken,
            ImplicitRequest::AnswerByMessage => Delivery::Reply,
            ImplicitRequest::GrantInAnswer => Delivery::InAnswer,
        };
        let call = &mut self.server.call;
        let starts_call = is_new && !call.floor.has_granted();
        let can_wait = call.roster.may_queue(self.id) && !call.settings.cut_in;
        let joins_in = is_new
            && self.server.rules.late_invite_is_request
            && (call.has_free_place() || can_wait);
        let urgency = Urgency::from(call.settings.call_type).max(call.call_type().into());
        if !starts_call && !joins_in && urgency == Urgency::Normal {
            return ImplicitOutcome::NotTaken;
        }
        call.roster.declare(self.id, urgency);
        let result = match call.floor.of(self.id).and_then(|held| held.revoking) {
            // Its release would undo a grant. What it declared counts for its next request.
            Some(_) => Err(Reason::TooSoon),
            // Whoever starts a call is alone in it until the others have answered.
            None if starts_call => Ok(()),
            None => self.check_company(),
        };
        if let Err(reason) = result.and_then(|()| self.request(None, delivery)) {
            self.server.deny(self.id, reason);
        }
        // The SDP answer tells where the request has come to rest.
        self.server.settle();
        let is_in_answer = delivery == Delivery::InAnswer && self.server.is_ready(self.id);
        match self.server.call.floor.of(self.id) {
            Some(held) if held.edges.held() > 0 => ImplicitOutcome::Preload(held.edges.held()),
            Some(held) if held.is_permitted() && is_in_answer => ImplicitOutcome::Granted,
            _ => ImplicitOutcome::Taken,
        }
    }

    /// For a plain RTP endpoint with `auto_transmit`. It never cuts in, or nobody else could transmit.
    pub(super) fn request_automatically(&mut self) {
        let FloorServer { call, links, .. } = &*self.server;
        let Some(profile) = call.roster.profile(self.id) else { return };
        let would_cut_in = call.is_controlling() && call.settings.cut_in && !call.has_free_place();
        let is_backing_off =
            links.upstream().is_some_and(|it| it.backoffs.must_wait(call.now, self.id));
        let is_waiting = call.floor.queue().contains(self.id) || is_backing_off;
        if profile.auto_transmit && profile.control.is_none() && !is_waiting && !would_cut_in {
            // After a refusal, its next packets ask again.
            let _ = self.request(None, Delivery::Repeated);
        }
    }

    /// The only participant is refused (6.3.4.3.3).
    fn check_company(&self) -> Result<(), Reason> {
        let call = &self.server.call;
        let is_alone =
            !call.roster.has_company() && self.id.is_local() && call.floor.of(self.id).is_none();
        if is_alone { Err(Reason::Alone) } else { Ok(()) }
    }

    /// Takes a request, however it was made. A refusal changes nothing.
    pub(crate) fn request(
        &mut self,
        priority: Option<u8>,
        delivery: Delivery,
    ) -> Result<(), Reason> {
        let call = &mut self.server.call;
        let party = call.roster.party(self.id).filter(|_| call.may_transmit(self.id));
        let party = party.ok_or(Reason::ReceiveOnly)?;
        if party.must_wait && party.declared == Urgency::Normal {
            return Err(Reason::TooSoon);
        }
        let wanted = priority.unwrap_or(self.server.rules.default_priority);
        let rank = Rank::effective(party.declared, wanted, party.profile.max_priority)
            .replacing(call.floor.queue().rank_of(self.id));
        let Some(held) = call.floor.of_mut(self.id) else {
            return self.server.submit(Request { party: self.id, rank }, delivery);
        };
        // A transmitter is granted again (6.3.4.4.8). One that is pending revoke has its answer in
        // the next Revoke.
        if held.revoking.is_none() {
            // An INVITE names no priority, so that of PoC's limited segment follows as a message.
            let is_unranked = held.edges.held() > 0;
            if rank.urgency > held.rank.urgency || (is_unranked && rank > held.rank) {
                held.rank = rank.replacing(Some(held.rank));
            }
            self.server.confirm_grant(self.id, delivery);
        }
        Ok(())
    }

    /// Queue Position Request (6.3.5.4.7).
    fn on_position_request(&mut self) {
        let (server, id) = (&mut *self.server, self.id);
        let FloorServer { call, out, links, revocations, .. } = server;
        if call.floor.is_permitted(id) {
            // It has missed its grant, and a position would leave it waiting.
            server.send_granted(id);
        } else if call.roster.is_behind_node(id) && call.floor.of(id).is_some() {
            // Its own node has missed that it is to stop.
            revocations.repeat(call, out, id);
        } else if call.is_controlling() || !call.floor.queue().contains(id) {
            server.send(id, Notice::Position);
        } else if call.obeys_standard_server() {
            // It is a heartbeat from a node of ours, which upstream must not hear.
            server.answer_with_position(id);
        } else if let Some(upstream) = links.upstream_mut()
            && !upstream.claims.ask_position(call, out, id)
        {
            // It was queued here before a merge, and its turn to be handed over has not come.
            server.relay_position(id, QueueInfo::SOMEWHERE);
        }
    }

    /// A release from a transmitter (6.3.5.5.3, 6.3.5.6.5), or from anybody else (6.3.5.3.7,
    /// 6.3.5.4.5, 6.3.5.7.4). In MCVideo the last three send no End Response, but the client waits
    /// for one (TS 24.581 6.2.4.6), so we do.
    fn on_release(&mut self) {
        let (server, id) = (&mut *self.server, self.id);
        let confirmation = Notice::Released(server.call.ssrcs_of(id));
        if server.call.floor.of(id).is_some() {
            return server.end(id, Reason::Released, Some(confirmation));
        }
        server.revocations.forgive(&server.call, &mut server.out, id);
        server.cancel_request(id, Reason::Released);
        server.send(id, confirmation);
        self.tell_state();
    }

    /// Brings a client up to date. One behind a node of ours hears the news from that.
    fn tell_state(&mut self) {
        let FloorServer { call, out, receivers, .. } = &mut *self.server;
        if call.roster.is_behind_node(self.id) {
            return;
        }
        if call.is_idle() {
            out.announce(call, [self.id], Notice::Idle);
        } else {
            receivers.tell_streams(call, out, self.id);
        }
    }

    /// The grace is over (6.3.4.5.5), and the others are not to be kept waiting.
    pub(crate) fn on_grace_over(&mut self) {
        if !self.server.finish_release(self.id) {
            self.server.revocations.give_up(&mut self.server.out, self.id);
            self.server.finish_revoke(self.id);
        }
    }

    pub(crate) fn on_retry_after_over(&mut self) {
        self.server.call.roster.set_must_wait(self.id, false);
        self.tell_state();
    }
}
