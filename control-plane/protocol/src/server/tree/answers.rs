//! What a node of ours sends down the upstream link for one party (TS 24.581 6.5.4.6 to 6.5.4.11),
//! and what a grant, a position and a refusal do to the floor on any link.
//!
//! The participant's states of TS 24.581 6.5.5 are those of 6.3.5: it has permission while it has a
//! transmission. Another user's grant leaves that alone, although 6.5.5.4.6 says otherwise, since
//! several may transmit at once.

use std::time::Duration;

use super::viewing::Scope;
use super::{mirror, requests, role, viewing};
use crate::server::floor::{Delivery, FloorServer, media};
use crate::server::link::{Answer, Claim};
use crate::server::outbox::LinkTimer;
use crate::server::service::{FromUpstream, Grant, Heading, Notice, Place, Received, Up};
use crate::server::state::PartyId;
use crate::types::{Rank, Request, StreamName};
use crate::wire::{AppPacket, QueueInfo, Quote, TrackInfo};
use crate::{Discard, EventKind, MemberId, Reason, Ssrc, Ssrcs, SsrcsInUse, StreamId};

type Message<'a> = Received<'a, FromUpstream>;

pub(super) fn on_message(
    server: &mut FloorServer,
    link: MemberId,
    message: &Message<'_>,
) -> Result<(), Discard> {
    let (Some(track), Some(upstream)) = (&message.heading.track, server.links.upstream()) else {
        return mirror::on_news(server, link, message);
    };
    if upstream.is_own(track) && track.references.len() == 1 {
        return on_answer_to_us(server, link, track, message);
    }
    match upstream.claims.party_on_track(track) {
        _ if matches!(message.body, Some(FromUpstream::Verdict)) => {
            if let Some(party) = requests::addressee(server, track) {
                relay(server, party, message);
            }
        }
        Some(party) => on_answer(server, link, party, message)?,
        None => on_answer_without_claim(server, link, track, message),
    }
    Ok(())
}

/// A message under the call's own reference.
fn on_answer_to_us(
    server: &mut FloorServer,
    link: MemberId,
    track: &TrackInfo,
    message: &Message<'_>,
) -> Result<(), Discard> {
    match &message.body {
        Some(FromUpstream::Released) => role::on_root_reached(server),
        // How the standard's text answers a release from one that does not transmit, as our probe
        // is (TS 24.581 6.3.5.3.7, 6.3.5.4.5).
        Some(FromUpstream::Idle | FromUpstream::Stream(_) | FromUpstream::Talkers { .. }) => {
            role::on_root_reached(server);
            return mirror::on_news(server, link, message);
        }
        Some(FromUpstream::Unwatch(stream)) => {
            on_order_to_unwatch(server, link, Some(track.clone()), stream);
        }
        Some(
            FromUpstream::Position(_) | FromUpstream::Watching { .. } | FromUpstream::Unwatched,
        ) => {}
        _ => return Err(Discard::NoProcedure),
    }
    server.out.acknowledge(&server.call, link, message);
    Ok(())
}

/// Media Reception End Request, for the whole call.
pub(super) fn on_order_to_unwatch(
    server: &mut FloorServer,
    link: MemberId,
    track: Option<TrackInfo>,
    stream: &StreamName,
) {
    let scope = if track.is_some() { Scope::OwnRequest } else { Scope::Everybody };
    viewing::end_for_all(server, stream, scope);
    let heading = Heading { track, ..Heading::default() };
    server.out.send_up(&server.call, link, heading, Up::Unwatched(stream.clone()));
}

/// Passes a message on as it came. An Idle or a Taken gets our own sequence number
/// (TS 24.581 6.5.4.8, 6.5.4.9).
pub(super) fn relay(server: &mut FloorServer, party: PartyId, message: &Message<'_>) {
    let notice = Notice::Relayed(message.packet);
    match message.body {
        Some(FromUpstream::Idle | FromUpstream::Taken(_)) => {
            server.out.announce(&server.call, [party], notice);
        }
        _ => server.send(party, notice),
    }
}

fn on_answer(
    server: &mut FloorServer,
    link: MemberId,
    party: PartyId,
    message: &Message<'_>,
) -> Result<(), Discard> {
    let is_granted = server.links.claim(party).is_some_and(Claim::is_granted);
    // The participant acknowledges what it is sent (TS 24.581 6.5.5.3.5). Of the rest we are the reader.
    let is_passed_on = match message.body {
        Some(FromUpstream::Position(_)) => false,
        Some(FromUpstream::Granted(_)) if is_granted => false,
        _ => server.call.roster.is_handset(party),
    };
    if message.heading.wants_ack && is_passed_on {
        server.out.codec.expect_ack(party, message.packet);
    } else {
        server.out.acknowledge(&server.call, link, message);
    }
    let Some(body) = &message.body else { return Ok(()) };
    match *body {
        FromUpstream::Granted(ref grant) => {
            mirror::follow_indicator(server, message.indicator);
            on_granted(server, party, grant);
        }
        FromUpstream::Position(info) => {
            on_position(server, party, info.ok_or(Discard::NoProcedure)?)
        }
        FromUpstream::Rejected(reason) if !is_granted => {
            // If it was queued here before a merge, it believes that it still is.
            on_rejected(server, party, reason, message.packet, true);
        }
        FromUpstream::Dequeued(reason) if !is_granted => on_claim_lost(server, party, reason),
        FromUpstream::StreamEnded(_) if is_granted => on_claim_lost(server, party, Reason::Ordered),
        FromUpstream::Requeued => requeue(server, party, QueueInfo::SOMEWHERE),
        FromUpstream::Revoked(reason) | FromUpstream::Terminated(reason) => {
            server.revoke_in_words(party, reason, message.packet);
        }
        FromUpstream::Idle | FromUpstream::Taken(_) | FromUpstream::Talkers { .. } => {
            relay(server, party, message);
        }
        // Answers to an earlier claim on the same track.
        _ => {}
    }
    Ok(())
}

fn on_granted(server: &mut FloorServer, party: PartyId, grant: &Grant) {
    let Some(claim) = server.links.claim(party) else { return };
    let delivery = if claim.is_unanswered() { Delivery::Reply } else { Delivery::Repeated };
    // A link that has just handed its transmitter to us waits for an answer too.
    let is_handed_over = claim.answer() == Answer::Awaited && server.call.floor.is_permitted(party);
    take_grant(server, party, grant, None, delivery);
    if is_handed_over && server.call.roster.is_behind_node(party) {
        server.send_granted(party);
    }
}

/// Granted (TS 24.581 6.5.4.6, 6.5.5.3.5). A party that already transmits is not told.
pub(super) fn take_grant(
    server: &mut FloorServer,
    party: PartyId,
    grant: &Grant,
    words: Option<Quote>,
    delivery: Delivery,
) {
    let Some(claim) = server.links.claim_mut(party) else { return };
    let (before, was_granted) = (claim.answer(), claim.is_granted());
    let rank = claim.grant(grant.priority);
    let duration = grant.seconds.map(|seconds| Duration::from_secs(seconds.into()));
    let ends_at = duration.and_then(|duration| server.call.now.checked_add(duration));
    let overrides = grant.place == Place::Overriding;
    // A node of ours repeats a grant at each heartbeat, and later news may overtake that.
    let has_moved = server.call.floor.of(party).is_some_and(|held| held.overrides != overrides);
    if !was_granted || has_moved || server.call.obeys_standard_server() {
        mirror::make_way_for(server, party, grant);
    }

    if let Some(held) = server.call.floor.of_mut(party) {
        // It has been transmitting since before a merge, or this is a repeat.
        (held.rank, held.ends_at, held.allowance, held.granted_in) = (rank, ends_at, None, words);
        let (stream, ssrcs) = (held.stream, held.ssrcs);
        keep_ssrcs(server, party, ssrcs, grant);
        server.out.timers.stop(LinkTimer::Overstay(stream).into());
        if let Some(upstream) = server.links.upstream_mut() {
            upstream.crossings.copy(&mut server.out, stream);
            if before != Answer::Granted {
                upstream.crossings.repeat_audience(stream);
            }
        }
        server.update_mode(party, grant.mode);
        server.set_overrides(party, overrides);
        media::play_out_segment(server);
    } else {
        let mut held = server.new_transmission(party, rank);
        held.set_ssrcs(Ssrcs {
            audio: grant.audio_ssrc.unwrap_or(held.ssrcs.audio),
            video: grant.video_ssrc.unwrap_or(held.ssrcs.video),
        });
        (held.ends_at, held.overrides, held.granted_in) = (ends_at, overrides, words);
        held.mode = server.call.mode_given(grant.mode);
        server.start(held, delivery);
    }
    if let (Some(held), Some(upstream)) = (server.call.floor.of(party), server.links.upstream_mut())
    {
        upstream.crossings.set_mode(held.stream, grant.mode);
        upstream.crossings.note_grant(held, grant.audio_ssrc, grant.video_ssrc);
    }
}

/// At a merge, upstream may find a stream's SSRCs taken and grant others. Its sender goes on with
/// those that it has.
fn keep_ssrcs(server: &mut FloorServer, party: PartyId, own: Ssrcs, grant: &Grant) {
    let kept = |own: Ssrc, granted: Option<Ssrc>| if granted? == own { None } else { Some(own) };
    let known = server.call.floor.ssrcs_in_use(party);
    let audio = known.audio.or(kept(own.audio, grant.audio_ssrc));
    let video = known.video.or(kept(own.video, grant.video_ssrc));
    server.learn_ssrcs(party, SsrcsInUse { audio, video });
}

/// Queue Position Info (TS 24.581 6.5.4.11).
fn on_position(server: &mut FloorServer, party: PartyId, position: QueueInfo) {
    let Some(upstream) = server.links.upstream_mut() else { return };
    let Some(claim) = upstream.claims.get_mut(party) else { return };
    match (claim.answer(), position.position) {
        (Answer::Granted, _) => {
            claim.doubt();
            upstream.claims.restate(&server.call, &mut server.out, party);
        }
        // About an earlier claim: our request is still on its way.
        (Answer::Awaited, QueueInfo::NOT_QUEUED) => {}
        (_, QueueInfo::NOT_QUEUED) => on_claim_lost(server, party, Reason::Ordered),
        _ if server.call.floor.of(party).is_some() => requeue(server, party, position),
        _ => keep_waiting(server, party, position),
    }
}

fn keep_waiting(server: &mut FloorServer, party: PartyId, position: QueueInfo) {
    let Some(claim) = server.links.claim_mut(party) else { return };
    let queued = claim.queue(position);
    if queued.tell_party {
        server.relay_position(party, position);
    }
    if queued.tell_signalling {
        report_queued(server, party, position);
    }
}

/// The same without a word to the party. Tells whether it waits for one.
pub(super) fn note_queued(server: &mut FloorServer, party: PartyId, position: QueueInfo) -> bool {
    let Some(claim) = server.links.claim_mut(party) else { return false };
    let queued = claim.queue(position);
    if queued.tell_signalling {
        report_queued(server, party, position);
    }
    queued.tell_party
}

fn report_queued(server: &mut FloorServer, party: PartyId, position: QueueInfo) {
    let event = server.call.event(EventKind::RequestQueued, party);
    server.out.report(event.at_priority(position.priority));
}

/// A merge has brought more transmitters than the call allows, and this one is to wait. One that
/// cannot go back into the queue waits only for a place that is being freed for it, and goes on
/// meanwhile.
pub(super) fn requeue(server: &mut FloorServer, party: PartyId, position: QueueInfo) {
    let FloorServer { call, out, links, rules, .. } = server;
    let (Some(held), Some(claim)) = (call.floor.of(party), links.claim_mut(party)) else { return };
    let may_queue = call.roster.may_queue(party) && held.is_permitted();
    let preempts = held.rank.preempts(Rank::default(), call.settings.preempt_threshold());
    if may_queue && rules.can_requeue {
        let request = Request { party, rank: held.rank };
        server.end(party, Reason::LimitReached, Some(Notice::Requeued));
        server.call.floor.enqueue(request);
        keep_waiting(server, party, position);
    } else if may_queue && !preempts {
        server.cut_off(party, Reason::LimitReached);
    } else {
        claim.note_position(position);
        if may_queue {
            // Upstream may only have queued it behind an equal, and will not say so.
            let timers = &call.settings.timers;
            let patience = timers.revoke_grace.0 + timers.link_repeat.0 + Duration::from_secs(1);
            out.timers.run_while(true, LinkTimer::Overstay(held.stream).into(), call.now, patience);
        }
    }
}

pub(super) fn end_overstay(server: &mut FloorServer, stream: StreamId) {
    if let Some(held) = server.call.floor.stream(stream).filter(|_| !server.call.is_controlling()) {
        server.cut_off(held.sender, Reason::LimitReached);
    }
}

/// Transmission Rejected (TS 24.581 6.5.4.7).
pub(super) fn on_rejected(
    server: &mut FloorServer,
    party: PartyId,
    reason: Reason,
    rejection: AppPacket<'_>,
    may_believe_it_waits: bool,
) {
    if server.call.floor.of(party).is_some() {
        return server.cut_off(party, reason);
    }
    if let Some(upstream) = server.links.upstream_mut() {
        upstream.backoffs.on_refusal(&server.call, party, reason);
    }
    server.call.floor.dequeue(party);
    server.out.send_in_words(&server.call, party, Notice::Deny(reason), Some(rejection));
    if may_believe_it_waits {
        server.confirm_refusal(party, reason);
    }
    server.out.report(server.call.event(EventKind::RequestRejected, party).because(reason));
}

/// Upstream has neither a transmission nor a request of this party.
pub(super) fn on_claim_lost(server: &mut FloorServer, party: PartyId, reason: Reason) {
    match server.call.floor.of(party) {
        Some(held) => server.cut_off(party, held.revoking.unwrap_or(reason)),
        None => server.withdraw(party, reason),
    }
}

fn on_answer_without_claim(
    server: &mut FloorServer,
    link: MemberId,
    track: &TrackInfo,
    message: &Message<'_>,
) {
    let FloorServer { call, out, links, .. } = server;
    out.acknowledge(call, link, message);
    let Some(body) = &message.body else { return };
    let mut track = track.clone();
    match body {
        FromUpstream::Position(None | Some(QueueInfo { position: QueueInfo::NOT_QUEUED, .. })) => {}
        // Upstream takes somebody to transmit or wait who does not.
        FromUpstream::Granted(_)
        | FromUpstream::Revoked(_)
        | FromUpstream::Requeued
        | FromUpstream::Position(_) => out.send_up(call, link, Heading::on(track), Up::Release),
        FromUpstream::Terminated(_) => out.send_up(call, link, Heading::on(track), Up::Stopped),
        // A release is confirmed, ours or one that we passed up. The standard's text does that with
        // the others (TS 24.581 6.3.5.3.7, 6.3.5.4.5).
        FromUpstream::Released
        | FromUpstream::Idle
        | FromUpstream::Stream(_)
        | FromUpstream::Talkers { .. } => {
            let Some(upstream) = links.upstream_mut() else { return };
            upstream.claims.confirm_ending(&track);
            let reference = track.references.pop();
            if let Some(onward) = reference.and_then(|it| upstream.member_of(call, it))
                && call.roster.link(onward).is_some()
                && !track.references.is_empty()
            {
                out.relay(call, onward, Heading::on(track), message.packet);
            }
        }
        _ => {}
    }
}
