//! Saving a call, and taking it up again without a word to anybody who has missed nothing.
//!
//! Claims upstream are not saved. A restored call makes them again, and a node of ours takes each as
//! a repeat. A standard server is taken to have them still.

use std::time::Duration;

use crate::server::floor::FloorServer;
use crate::server::interface::{Behind, Merge, Role, SavedFloor, SavedRequest, SavedTransmission};
use crate::server::link::{Answer, Viewing, await_word_from};
use crate::server::outbox::Timer;
use crate::server::state::{CallState, Initiator, PartyId, Transmission};
use crate::server::tree::{self, mirror, role};
use crate::types::{Rank, Request};
use crate::wire::TrackInfo;
use crate::{MemberId, MemberProfile, Reception, Ssrc, Ssrcs, SsrcsInUse};

/// After a restore, members are told how things stand this often.
const RESTATEMENTS: u32 = 2;
/// The wait before each leaves time for a call that has moved to be signalled.
const RESTATE_AFTER: Duration = Duration::from_secs(1);

pub(super) fn save(server: &FloorServer) -> SavedFloor {
    let call = &server.call;
    let waiting = call.floor.queue().waiting().iter();
    let mut saved = SavedFloor {
        transmitters: call.floor.all().iter().map(|held| save_transmission(server, held)).collect(),
        queue: waiting.map(|request| save_request(call, request.party, request.rank)).collect(),
        has_granted: call.floor.has_granted(),
        merge: match call.role {
            Role::Controlling => None,
            Role::Merging => Some(Merge::Begun),
            Role::NonControlling => Some(Merge::Done),
        },
        link_sequences: server.links.save_sequences(),
        ..call.roster.initiator().save()
    };
    server.receivers.save(call, &mut saved);
    saved
}

fn save_transmission(server: &FloorServer, held: &Transmission) -> SavedTransmission {
    let call = &server.call;
    let is_ungranted =
        server.links.claim(held.sender).is_some_and(|it| it.answer() != Answer::Granted);
    let request = save_request(call, held.sender, held.rank);
    let SsrcsInUse { audio, video } = call.floor.ssrcs_in_use(held.sender);
    SavedTransmission {
        audio_ssrc_in_use: audio.map(|ssrc| ssrc.0),
        video_ssrc_in_use: video.map(|ssrc| ssrc.0),
        functional_alias: held.introduction.functional_alias.clone(),
        overrides: held.overrides,
        unconfirmed: is_ungranted && call.obeys_standard_server(),
        goes_up: server.links.is_copied_up(held.stream),
        ..SavedTransmission::new(request, held.ssrcs, held.revoking)
    }
}

fn save_request(call: &CallState, party: PartyId, rank: Rank) -> SavedRequest {
    let behind = save_remote(call, party).map(Box::new);
    SavedRequest { behind, ..SavedRequest::new(party.member(), rank) }
}

/// `None` for one of the call's own members.
fn save_remote(call: &CallState, party: PartyId) -> Option<Behind> {
    let (audio, video) = match party {
        PartyId::Local(_) => return None,
        PartyId::Below { .. } => {
            let ssrcs = call.roster.profile(party)?.ssrcs;
            (Some(ssrcs.audio), Some(ssrcs.video))
        }
        // Upstream's notifications find a mirror by its name, in which an SSRC may be missing.
        PartyId::Above { .. } => {
            let name = &call.floor.of(party)?.name;
            (name.audio_ssrc, name.video_ssrc)
        }
    };
    let track = call.roster.track(party);
    Some(Behind {
        user: call.roster.user_behind(party),
        audio_ssrc: audio.map(|ssrc| ssrc.0),
        video_ssrc: video.map(|ssrc| ssrc.0),
        references: track.map(|track| track.references.clone()).unwrap_or_default(),
        participant_type: track.map(|track| track.participant_type.clone()).unwrap_or_default(),
        queueing: track.is_some_and(|track| track.queueing),
    })
}

pub(super) fn restore(
    server: &mut FloorServer,
    members: Vec<(MemberId, MemberProfile)>,
    saved: &SavedFloor,
) {
    for (member, profile) in members {
        restore_member(server, member, profile);
    }
    *server.call.roster.initiator_mut() = Initiator::restore(saved);
    server.call.floor.restore_has_granted(saved.has_granted);
    server.receivers.restore(&server.call, saved);
    server.links.restore_sequences(&saved.link_sequences);
    match saved.merge {
        Some(Merge::Begun) => _ = role::merge(server),
        Some(Merge::Done) => role::resume(server),
        None => {}
    }
    let senders: Vec<Option<PartyId>> =
        saved.transmitters.iter().map(|it| restore_transmission(server, it)).collect();
    for request in &saved.queue {
        if let Some(party) = restore_party(server, request) {
            // Or a repeat of the request would cost it its rank.
            server.call.roster.declare(party, request.rank().urgency);
            server.call.floor.enqueue(Request { party, rank: request.rank() });
        }
    }
    let mut unconfirmed = Vec::new();
    for (sender, transmission) in senders.into_iter().zip(&saved.transmitters) {
        unconfirmed.extend(sender.filter(|_| transmission.unconfirmed));
        if let (Some(sender), Some(reason)) = (sender, transmission.revoking) {
            server.revoke(sender, reason);
        }
    }
    if server.call.obeys_standard_server() {
        resume_below_standard_server(server, &unconfirmed);
    }
    server.enforce_rights();
    // Nobody waits for an idle floor.
    if !saved.queue.is_empty() {
        server.await_news_of_idle();
    }
    server.out.timers.repeat(Timer::Restate, server.call.now, RESTATE_AFTER, RESTATEMENTS);
}

fn resume_below_standard_server(server: &mut FloorServer, unconfirmed: &[PartyId]) {
    let FloorServer { call, out, links, receivers, .. } = server;
    let Some(upstream) = links.upstream_mut() else { return };
    upstream.claims.restore(call, out, unconfirmed);
    for held in call.floor.all() {
        if !held.sender.is_above() {
            upstream.crossings.copy(out, held.stream);
        } else if upstream.crossings.needs_asking(held) {
            let handsets =
                call.roster.profiles().filter(|(_, it)| it.control.is_some() && it.link.is_none());
            for (member, _) in handsets.filter(|&(member, _)| receivers.receives(member, held)) {
                upstream.crossings.set_viewing(held.stream, member, Some(Viewing::Granted));
            }
        }
    }
}

fn restore_member(server: &mut FloorServer, member: MemberId, profile: MemberProfile) {
    if let Some(direction) = tree::direction_of(&profile) {
        if server.links.add(member, direction, profile.temporary_id) {
            server.call.roster.admit_link(member, profile);
        }
        return;
    }
    server.call.roster.admit(member, profile);
    // It may have had a grant that was not saved, so its media is answered like a late one.
    server.revocations.note_end_of_media(&server.call, member);
}

/// `None` if its member is not in the call.
fn restore_party(server: &mut FloorServer, saved: &SavedRequest) -> Option<PartyId> {
    let FloorServer { call, out, .. } = server;
    let member = MemberId(saved.member);
    let Some(behind) = &saved.behind else {
        return call.roster.profile(member).and(Some(member.into()));
    };
    let Behind { user, audio_ssrc, video_ssrc, references, participant_type, queueing } =
        (**behind).clone();
    let ssrcs =
        Ssrcs { audio: Ssrc(audio_ssrc.unwrap_or(0)), video: Ssrc(video_ssrc.unwrap_or(0)) };
    let track = Some(TrackInfo { queueing, participant_type, references });
    let track = track.filter(|track| !track.references.is_empty());
    let mut profile = call.roster.profile_behind(member, track.as_ref(), user, ssrcs)?;
    if call.roster.link(member).is_some() {
        profile.max_priority = saved.priority;
    }
    await_word_from(call, out, member);
    Some(call.roster.admit_remote(member, track, profile))
}

/// Returns its sender.
fn restore_transmission(server: &mut FloorServer, saved: &SavedTransmission) -> Option<PartyId> {
    let sender = restore_party(server, &saved.request)?;
    let (audio, video) = (saved.audio_ssrc_in_use.map(Ssrc), saved.video_ssrc_in_use.map(Ssrc));
    server.learn_ssrcs(sender, SsrcsInUse { audio, video });
    let mut held = server.new_transmission(sender, saved.request.rank());
    held.set_ssrcs(saved.ssrcs());
    held.introduction.functional_alias.clone_from(&saved.functional_alias);
    held.overrides = saved.overrides && server.call.floor.overrider().is_none();
    if server.rules.has_reception_control {
        held.mode = if saved.automatic { Reception::Automatic } else { Reception::Manual };
    }
    match &saved.request.behind {
        Some(behind) if sender.is_above() => {
            held.name.audio_ssrc = behind.audio_ssrc.map(Ssrc);
            held.name.video_ssrc = behind.video_ssrc.map(Ssrc);
        }
        _ => server.limit_duration(&mut held),
    }
    server.open(held);
    if sender.is_above() {
        mirror::renew_lease(server, sender);
    }
    let held = server.call.floor.of(sender)?;
    if let Some(upstream) = server.links.upstream_mut() {
        upstream.crossings.set_mode(held.stream, held.mode);
        // What waited through a restart is forwarded before upstream could confirm the claim.
        if saved.goes_up {
            upstream.crossings.copy(&mut server.out, held.stream);
        }
    }
    server.receivers.restore_stream(&server.call, &mut server.out, held, saved);
    server.links.restore_stream(&mut server.out, held);
    Some(sender)
}
