//! What comes up a link. The link is one member standing for many, told apart by Track Info. So is
//! any other member that sends Track Info, such as a server that was not declared a link.

use super::{role, upward};
use crate::server::floor::{Delivery, FloorServer, Participant, media};
use crate::server::interface::MediaReport;
use crate::server::service::{Heading, Input, Received, Requester, ToDownstream, Up};
use crate::server::state::PartyId;
use crate::types::{OwnType, StreamName, UNKNOWN_TYPE, Urgency};
use crate::wire::TrackInfo;
use crate::{Discard, MemberId, Reason, Ssrc, Ssrcs};

/// More than the longest default queue and the most transmitters together.
const MAX_REMOTE_PARTIES: usize = 1024;
/// A standard client may still owe an acknowledgement, so it is kept while there are no more.
const IDLE_CLIENTS_KEPT: usize = 64;

pub(super) fn on_message(
    server: &mut FloorServer,
    host: MemberId,
    message: &Received<'_, Up>,
) -> Result<(), Discard> {
    let FloorServer { call, out, links, .. } = server;
    let is_node = call.roster.link(host).is_some();
    if let (Some(Up::Ready(ssrc)), true) = (&message.body, is_node) {
        links.on_ready(call, out, host, *ssrc);
        return Ok(());
    }
    let track = message.heading.track.as_ref().ok_or(Discard::NoProcedure)?;
    if links.upstream().is_some_and(|upstream| upstream.is_own(track)) {
        role::on_loop(server);
        return Ok(());
    }
    // It has come up this link before, round a loop.
    if call.roster.host(host).is_some_and(|it| track.references.contains(&it.temporary_id)) {
        // The loop may be gone, and a release is repeated until it is answered.
        if matches!(message.body, Some(Up::Release)) && !OwnType::Link.is(&track.participant_type) {
            out.send_down(call, host, Heading::on(track.clone()), ToDownstream::Released);
        }
        return Ok(());
    }
    let known = call.roster.party_on_track(host, track);
    let has_room = known.is_some() || call.roster.remote_parties().len() < MAX_REMOTE_PARTIES;
    let party = match (&message.body, known) {
        (Some(Up::Watch { stream, watches }), _) => {
            out.acknowledge(call, host, message);
            on_watch(server, host, track, stream, *watches);
            return Ok(());
        }
        (Some(Up::Request(requester)), _) if has_room => enrol(server, host, track, requester),
        (_, Some(party)) => Some(party),
        (Some(Up::Request(_)), None) => {
            return on_message_of_stranger(server, host, track, message);
        }
        (Some(Up::Moderation), None) => enrol(server, host, track, &Requester::default()),
        (_, None) if !is_node => enrol(server, host, track, &Requester::default()),
        (_, None) => return on_message_of_stranger(server, host, track, message),
    };
    let party = party.ok_or(Discard::NoProcedure)?;
    let mut input = Participant::new(server, party).read(message.packet)?;
    if let (Some(body), true) = (&message.body, is_node) {
        take_nodes_word(server, party, body, &mut input);
    }
    upward::on_input(server, party, message.packet, input)
}

/// Signalling asks for somebody behind a standard link.
pub(crate) fn on_order(
    server: &mut FloorServer,
    link: MemberId,
    references: &[u32],
    priority: u8,
    upgrade: bool,
) -> Result<(), Reason> {
    forget_idle_parties(server);
    let roster = &server.call.roster;
    let of_link = roster.profile(link).filter(|it| it.is_standard_link()).ok_or(Reason::Left)?;
    let track = TrackInfo {
        queueing: of_link.control.is_some_and(|control| control.queueing),
        participant_type: UNKNOWN_TYPE.to_owned(),
        references: references.to_vec(),
    };
    let party = match roster.party_on_track(link, &track) {
        Some(party) => party,
        None if !track.has_room() || roster.remote_parties().len() >= MAX_REMOTE_PARTIES => {
            return Err(Reason::QueueFull);
        }
        None => enrol(server, link, &track, &Requester::default()).ok_or(Reason::Left)?,
    };
    let before = server.call.roster.party(party).map(|known| known.declared).unwrap_or_default();
    if upgrade {
        server.call.roster.declare(party, server.call.call_type().into());
    }
    let result = Participant::new(server, party).request(Some(priority), Delivery::Repeated);
    if result.is_err() {
        server.call.roster.declare(party, before);
    }
    result
}

/// What a node of ours says of a party besides the standard's message.
fn take_nodes_word(server: &mut FloorServer, party: PartyId, body: &Up, input: &mut Input) {
    match (body, input) {
        (Up::Request(requester), Input::Request { priority, .. }) => {
            server.learn_ssrcs(party, requester.ssrcs_in_use);
            // An urgent request comes at its member's highest priority, which must not outlast the
            // urgency. The profile has that priority; what the member asked for, a link does not say.
            if requester.urgency != Urgency::Normal {
                *priority = None;
            }
        }
        (Up::AskPosition(ssrcs_in_use), _) => {
            server.learn_ssrcs(party, *ssrcs_in_use);
            // MSRP does not cross links, so only the heartbeat shows that a burst of it goes on.
            if let Some(held) = server.call.floor.of(party).filter(|_| server.rules.has_messages) {
                media::on_report(server, party, MediaReport::Content(held.stream));
            }
        }
        _ => {}
    }
}

/// Describes a requester afresh from its request.
pub(super) fn enrol(
    server: &mut FloorServer,
    host: MemberId,
    track: &TrackInfo,
    requester: &Requester,
) -> Option<PartyId> {
    let call = &mut server.call;
    let is_node = call.roster.link(host).is_some();
    let reference = *track.references.first()?;
    let ssrcs = Ssrcs {
        audio: requester.audio_ssrc.unwrap_or(Ssrc(reference)),
        video: requester.video_ssrc.unwrap_or(Ssrc(!reference)),
    };
    let mut profile =
        call.roster.profile_behind(host, Some(track), requester.user.clone(), ssrcs)?;
    if is_node {
        profile.max_priority = profile.max_priority.min(requester.priority.unwrap_or(0));
    }
    let party = match call.roster.party_on_track(host, track) {
        Some(party) => {
            call.roster.describe(party, track.clone(), profile);
            party
        }
        None => call.roster.admit_remote(host, Some(track.clone()), profile),
    };
    // Our nodes pass on what signalling declared. A standard one passes on its client's Indicator,
    // which every client of an emergency call sets.
    if is_node {
        call.roster.declare(party, requester.urgency.min(call.highest_urgency()));
    }
    Some(party)
}

/// The party that a message from upstream is for: its track's last reference picks a member, and
/// the rest somebody behind that (TS 24.581 6.5.4.6).
pub(super) fn addressee(server: &mut FloorServer, track: &TrackInfo) -> Option<PartyId> {
    let mut track = track.clone();
    let member = server.links.upstream_mut()?.member_of(&server.call, track.references.pop()?)?;
    if track.references.is_empty() {
        return server.call.roster.profile(member).and(Some(member.into()));
    }
    let known = server.call.roster.party_on_track(member, &track);
    known.or_else(|| enrol(server, member, &track, &Requester::default()))
}

/// A party behind a link is kept only while the floor has something to do with it.
pub(super) fn forget_idle_parties(server: &mut FloorServer) {
    let call = &server.call;
    let is_crowded = call.roster.remote_parties().len() > IDLE_CLIENTS_KEPT;
    let is_idle = |&party: &PartyId| {
        (is_crowded || !call.roster.is_standard_client(party))
            && call.floor.of(party).is_none()
            && !call.floor.queue().contains(party)
            && !call.roster.must_wait(party)
    };
    let idle: Vec<PartyId> = call.roster.remote_parties().filter(is_idle).collect();
    for party in idle {
        server.forget(party);
    }
}

/// From somebody who neither transmits nor waits here.
fn on_message_of_stranger(
    server: &mut FloorServer,
    link: MemberId,
    track: &TrackInfo,
    message: &Received<'_, Up>,
) -> Result<(), Discard> {
    let FloorServer { call, out, links, .. } = server;
    let answer = match message.body.as_ref().ok_or(Discard::NoProcedure)? {
        Up::Request(_) => ToDownstream::Overloaded,
        // It is passed up (TS 24.581 6.5.5.3.10). Only the root answers, which makes it the probe.
        Up::Release => match links.upstream() {
            Some(upstream) if upstream.takes_release(call, track) => {
                let mut track = track.clone();
                track.references.extend(call.roster.link(link).map(|it| it.temporary_id));
                let heading =
                    Heading { wants_ack: message.heading.wants_ack, ..Heading::on(track) };
                out.relay(call, upstream.link(), heading, message.packet);
                return Ok(());
            }
            _ => ToDownstream::Released,
        },
        // A call asks this for itself once it is ready for our streams.
        Up::AskPosition(_) => {
            links.restate_streams_to(call, out, link);
            ToDownstream::NotQueued
        }
        // Late answers to a party that is gone.
        Up::Stopped | Up::Unwatched(_) | Up::Watch { .. } | Up::Ready(_) | Up::Moderation => {
            return Ok(());
        }
    };
    out.acknowledge(call, link, message);
    out.send_down(call, link, Heading::on(track.clone()), answer);
    Ok(())
}

/// A node of ours decides on reception itself, and only tells us whether anybody watches.
fn on_watch(
    server: &mut FloorServer,
    link: MemberId,
    track: &TrackInfo,
    name: &StreamName,
    watches: bool,
) {
    let FloorServer { call, out, receivers, .. } = server;
    let Some(control) = receivers.control() else { return };
    let held = control.on_watch(call, out, (link, track.references.clone()), name, watches);
    let stream = held.map_or(name, |held| &held.name).clone();
    let answer = if watches {
        ToDownstream::Watching { stream, exists: held.is_some() }
    } else {
        ToDownstream::Unwatched(stream)
    };
    out.send_down(call, link, Heading::on(track.clone()), answer);
}
