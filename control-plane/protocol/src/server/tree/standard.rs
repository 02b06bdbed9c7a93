//! What a standard server sends down (TS 24.581 and TS 24.380, 6.5.4.6 to 6.5.4.11).
//!
//! Each message is passed on as it came, and its word is final: it cannot be asked again. The floor
//! here only follows it, so that routes match the permissions and a split finds the passive queue.

use super::viewing::Scope;
use super::{answers, mirror, requests, viewing};
use crate::server::floor::{Delivery, FloorServer};
use crate::server::link::{Answer, Claim};
use crate::server::service::{FromUpstream, Grant, Heading, Notice, Received, Up};
use crate::server::state::PartyId;
use crate::types::{Rank, Request};
use crate::wire::{AppPacket, QueueInfo, Quote, TrackInfo};
use crate::{Discard, MemberId, Reason};

type Message<'a> = Received<'a, FromUpstream>;

pub(super) fn on_message(
    server: &mut FloorServer,
    link: MemberId,
    message: &Message<'_>,
) -> Result<(), Discard> {
    let is_own = |track| server.links.upstream().is_some_and(|upstream| upstream.is_own(track));
    let Some(track) = message.heading.track.as_ref().filter(|track| !is_own(track)) else {
        return on_message_for_all(server, link, message);
    };
    let party = requests::addressee(server, track).filter(|_| !server.call.is_controlling());
    match party {
        // The client acknowledges what it is sent (TS 24.581 6.5.5.3.5).
        Some(party)
            if message.heading.wants_ack && server.call.roster.is_standard_client(party) =>
        {
            server.out.codec.expect_ack(party, message.packet);
        }
        _ => server.out.acknowledge(&server.call, link, message),
    }
    if follow_release(server, link, track, party, message) {
        return Ok(());
    }
    let party = party.ok_or(Discard::NoProcedure)?;
    let is_told = match &message.body {
        Some(body) => follow(server, link, party, body, message),
        None => false,
    };
    if !is_told && server.call.roster.is_standard_client(party) {
        answers::relay(server, party, message);
    }
    Ok(())
}

/// Without Track Info, or on the call's own track.
fn on_message_for_all(
    server: &mut FloorServer,
    link: MemberId,
    message: &Message<'_>,
) -> Result<(), Discard> {
    match &message.body {
        Some(FromUpstream::Watching { stream, is_granted }) => {
            if message.heading.track.is_none() {
                viewing::on_response_to_all(server, stream, *is_granted, message.packet);
            }
            viewing::on_own_answer(server, stream, true);
            if !is_granted {
                viewing::end_for_all(server, stream, Scope::OwnRequest);
            }
        }
        Some(FromUpstream::Unwatched) => viewing::on_own_answer(server, &Default::default(), false),
        Some(FromUpstream::Unwatch(stream)) => {
            answers::on_order_to_unwatch(server, link, message.heading.track.clone(), stream);
        }
        _ => return mirror::on_news(server, link, message),
    }
    server.out.acknowledge(&server.call, link, message);
    Ok(())
}

/// Sees to a release that we sent in a party's name. Tells whether that is all there is to do.
fn follow_release(
    server: &mut FloorServer,
    link: MemberId,
    track: &TrackInfo,
    party: Option<PartyId>,
    message: &Message<'_>,
) -> bool {
    let FloorServer { call, out, links, .. } = server;
    let Some(upstream) = links.upstream_mut() else { return true };
    let was_released = upstream.claims.is_ending(track);
    let is_held_upstream = match message.body {
        Some(FromUpstream::Granted(_) | FromUpstream::Revoked(_) | FromUpstream::Terminated(_)) => {
            true
        }
        Some(FromUpstream::Position(Some(info))) => info.position != QueueInfo::NOT_QUEUED,
        _ => false,
    };
    if !is_held_upstream {
        upstream.claims.confirm_ending(track);
        return was_released && party.is_none();
    }
    // A client that has not asked gives a grant back itself.
    let is_unwanted = party.is_some_and(|party| {
        upstream.claims.get(party).is_none()
            && !(call.roster.is_standard_client(party) && call.may_transmit(party))
    });
    if was_released || is_unwanted {
        out.send_up(call, link, Heading::on(track.clone()), Up::Release);
    }
    was_released || is_unwanted
}

/// Makes the floor follow a message for one party. Tells whether the party has had all that it is
/// to have of the message.
fn follow(
    server: &mut FloorServer,
    link: MemberId,
    party: PartyId,
    body: &FromUpstream,
    message: &Message<'_>,
) -> bool {
    let transmits = server.call.floor.of(party).is_some();
    let is_granted = server.links.claim(party).is_some_and(|it| it.answer() == Answer::Granted);
    match *body {
        FromUpstream::Granted(ref grant) => on_granted(server, party, grant, message),
        FromUpstream::Idle if is_handing_over(server) => {}
        // A transmitter has no procedure for these (TS 24.581 6.5.5.4).
        FromUpstream::Rejected(_) | FromUpstream::Dequeued(_) if is_granted => {}
        FromUpstream::Rejected(reason) => {
            let claim = forget_claim(server, party);
            let was_queued = claim.is_some_and(|claim| !claim.is_unanswered());
            answers::on_rejected(server, party, reason, message.packet, was_queued);
        }
        FromUpstream::Dequeued(reason) if server.call.roster.is_standard_client(party) => {
            drop_claim(server, party, reason);
            let words = Some(message.packet);
            server.out.send_in_words(&server.call, party, Notice::Dequeued(reason), words);
        }
        FromUpstream::Position(Some(position)) if !is_granted => {
            return on_position(server, party, position);
        }
        FromUpstream::Revoked(reason) | FromUpstream::Terminated(reason) if transmits => {
            server.revoke_in_words(party, reason, message.packet);
        }
        FromUpstream::Requeued if transmits && server.call.roster.may_queue(party) => {
            answers::requeue(server, party, QueueInfo::SOMEWHERE);
        }
        FromUpstream::Requeued if transmits => {
            server.revoke_in_words(party, Reason::LimitReached, message.packet);
        }
        FromUpstream::Watching { ref stream, is_granted } if party.is_local() => {
            viewing::on_response(server, party.member(), stream, is_granted, message.packet);
        }
        _ => {
            follow_quietly(server, link, party, body);
            return false;
        }
    }
    true
}

/// For a message that the party gets afterwards, so that its routes are as the message says.
fn follow_quietly(server: &mut FloorServer, link: MemberId, party: PartyId, body: &FromUpstream) {
    match body {
        FromUpstream::Dequeued(reason) => drop_claim(server, party, *reason),
        // Unless it has asked again since.
        FromUpstream::Released
            if server.links.claim(party).is_some_and(Claim::is_granted)
                || server.call.floor.of(party).is_some_and(|held| held.revoked_in.is_some()) =>
        {
            drop_claim(server, party, Reason::Ordered);
        }
        // TS 24.581 6.5.5.4.5, 6.5.5.4.6.
        FromUpstream::Idle => {
            mirror::end_all(server, Reason::Released);
            end_permission(server, party);
            empty_passive_queue(server);
        }
        FromUpstream::OverrideEnded
            if server.call.floor.of(party).is_some_and(|it| it.overrides) =>
        {
            end_permission(server, party);
        }
        FromUpstream::Taken(talker) if !mirror::is_announced(server, party, talker) => {
            end_permission(server, party);
        }
        FromUpstream::Talkers { talkers, is_all: true } => {
            let overrides = server.call.floor.of(party).is_some_and(|held| held.overrides);
            if talkers
                .iter()
                .all(|it| it.overrides == overrides && !mirror::is_announced(server, party, it))
            {
                end_permission(server, party);
            }
        }
        // It may go on to ask for the stream.
        FromUpstream::Stream(announced) => mirror::note_stream(server, link, announced),
        FromUpstream::StreamEnded(name) if server.rules.has_reception_control => {
            mirror::on_stream_ended(server, name);
        }
        FromUpstream::Unwatch(stream) if party.is_local() => {
            viewing::on_order_to_stop(server, party.member(), stream);
        }
        _ => {}
    }
}

/// Granted (6.5.4.6, 6.5.5.3.5).
fn on_granted(server: &mut FloorServer, party: PartyId, grant: &Grant, message: &Message<'_>) {
    assume_claim(server, party, grant.priority.unwrap_or(0));
    mirror::follow_indicator(server, message.indicator);
    let is_new = server.call.floor.of(party).is_none();
    let was_granted = server.links.claim(party).is_some_and(Claim::is_granted);
    let words = Some(Quote::of(message.packet));
    answers::take_grant(server, party, grant, words, Delivery::Reply);
    let FloorServer { call, out, rules, .. } = server;
    match call.floor.of(party) {
        Some(held) if !is_new && held.is_permitted() => {
            server.send_granted(party);
            // It has talked through a merge, and may now be the only one that does.
            if !was_granted && !server.rules.has_reception_control {
                server.announce(party);
            }
        }
        // Clients since Release 15 heed only the Notification that they have had as well.
        Some(talker) if is_new && rules.has_reception_control => {
            let others = call.roster.profiles().filter(|(_, profile)| profile.link.is_none());
            let others = others.map(|(member, _)| member).filter(|&it| it != party.member());
            out.announce(call, others, Notice::Taken { talker, may_request: true });
        }
        _ => {}
    }
}

/// Queue Position Info (6.5.4.11). Tells whether the party has been told enough.
fn on_position(server: &mut FloorServer, party: PartyId, position: QueueInfo) -> bool {
    let is_queued = position.position != QueueInfo::NOT_QUEUED;
    if server.call.floor.of(party).is_some() {
        if is_queued {
            answers::requeue(server, party, position);
        }
        return true;
    }
    if !is_queued {
        // A request that is still on its way is not the one that is meant.
        if server.links.claim(party).is_some_and(|claim| claim.answer() != Answer::Awaited) {
            drop_claim(server, party, Reason::Ordered);
        }
        return false;
    }
    // It has crossed the client's release.
    if server.links.upstream().is_some_and(|upstream| upstream.claims.has_let_go(party)) {
        return false;
    }
    if let Some(request) = assume_claim(server, party, position.priority) {
        server.call.floor.enqueue(request);
    }
    let is_client = server.call.roster.is_standard_client(party);
    if answers::note_queued(server, party, position) && !is_client {
        server.relay_position(party, position);
    }
    false
}

/// An Idle may have crossed a request, and emptied the passive queue of it. Returns the request if
/// we had none.
fn assume_claim(
    server: &mut FloorServer,
    party: PartyId,
    priority: u8,
) -> Option<Request<PartyId>> {
    let upstream = server.links.upstream_mut().filter(|it| it.claims.get(party).is_none())?;
    let request = Request { party, rank: Rank::normal(priority) };
    upstream.claims.assume(&server.call, request);
    Some(request)
}

pub(super) fn forget_claim(server: &mut FloorServer, party: PartyId) -> Option<Claim> {
    server.links.upstream_mut()?.claims.forget(party)
}

/// Upstream has neither a transmission nor a request of this party. A client reads that in
/// upstream's own message, and any other is told by us.
fn drop_claim(server: &mut FloorServer, party: PartyId, reason: Reason) {
    if server.call.roster.is_standard_client(party) {
        server.cancel_request(party, reason);
        server.end(party, reason, None);
    } else {
        answers::on_claim_lost(server, party, reason);
    }
    forget_claim(server, party);
}

pub(super) fn end_permission(server: &mut FloorServer, party: PartyId) {
    if server.call.floor.of(party).is_some() {
        drop_claim(server, party, Reason::Ordered);
    }
}

/// Any Idle does this (6.5.4.8). A request of our own that it may have crossed is repeated.
fn empty_passive_queue(server: &mut FloorServer) {
    for Request { party, .. } in server.call.floor.queue().waiting().to_vec() {
        let call = &server.call;
        if call.roster.is_standard_client(party) || !server.links.awaits_upstream(call, party) {
            drop_claim(server, party, Reason::Ordered);
        }
    }
}

/// An Idle for everybody, once upstream's own streams have been ended.
pub(super) fn on_idle(server: &mut FloorServer, idle: AppPacket<'_>) {
    if is_handing_over(server) {
        return;
    }
    // A grant to override lasts until an Idle that is about the dual floor (TS 24.380 6.5.4.8).
    let overrider =
        server.call.floor.overrider().filter(|it| it.is_permitted()).map(|it| it.sender);
    for party in server.call.floor.senders().into_iter().filter(|&it| Some(it) != overrider) {
        end_permission(server, party);
    }
    empty_passive_queue(server);
    if let Some(upstream) = server.links.upstream_mut() {
        upstream.claims.abandon_endings();
    }
    if overrider.is_none() {
        server.relay_idle(idle);
    }
}

/// News for everybody does not end what a merge is just asking for. The answers decide that.
pub(super) fn is_handing_over(server: &FloorServer) -> bool {
    server.links.upstream().is_some_and(|upstream| upstream.claims.is_handing_over(&server.out))
}

/// A request has had no answer. A client that sent it has given it up by now, and any other party
/// is refused. A transmitter goes on for the members here.
pub(super) fn give_up(server: &mut FloorServer, party: PartyId) {
    if !server.call.floor.queue().contains(party) {
        return;
    }
    if !server.links.awaits_upstream(&server.call, party) {
        // It was handed over in a merge, and believes that it still waits.
        answers::on_claim_lost(server, party, Reason::LinkSilent);
        forget_claim(server, party);
    } else if server.call.floor.quoted_request(party).is_some() {
        drop_claim(server, party, Reason::LinkSilent);
    } else {
        server.deny(party, Reason::LinkSilent);
        server.confirm_refusal(party, Reason::LinkSilent);
    }
}
