//! What a client here says that only upstream can answer (TS 24.581 6.5.4.2 to 6.5.4.4).
//!
//! A node of ours hears of requests and releases as claims, which are seen through for the client.
//! A standard server gets the client's own messages and answers them, so that the client's timers
//! cover the link too.

use super::viewing;
use crate::server::floor::{FloorServer, Participant};
use crate::server::link::track_of;
use crate::server::service::{Heading, Input};
use crate::server::state::PartyId;
use crate::wire::AppPacket;
use crate::{Discard, Reason};

/// Takes any party's message, which means `input`.
pub(crate) fn on_input(
    server: &mut FloorServer,
    party: PartyId,
    packet: AppPacket<'_>,
    input: Input,
) -> Result<(), Discard> {
    if server.call.is_controlling() {
        return Participant::new(server, party).on_input(input);
    }
    if is_moderation_for_root(server, party, &input) {
        pass_on(server, party, packet);
        return Ok(());
    }
    if !server.call.obeys_standard_server() || !server.call.roster.is_standard_client(party) {
        return Participant::new(server, party).on_input(input);
    }
    let held = server.call.floor.of(party);
    match input {
        Input::Request { .. } if held.is_none() => on_request(server, party, input)?,
        // The answer to our own Revoke of stray media stays here (TS 24.581 6.5.5.3.10).
        Input::Release if !server.revocations.awaits_release(party) => {
            let_go(server, party, packet);
        }
        Input::Stopped if held.is_some_and(|held| held.revoked_in.is_some()) => {
            let_go(server, party, packet);
        }
        Input::Stopped | Input::AskPosition if held.is_none() => pass_on(server, party, packet),
        Input::Reception(ref wish) if viewing::pass_on(server, party, packet, wish) => {}
        // Of these the standard discards a transmitter's request, and would leave one that has
        // missed its grant waiting.
        _ => Participant::new(server, party).on_input(input)?,
    }
    Ok(())
}

/// The root has the whole queue and all the talkers. It heeds a link that is a `moderator`.
fn is_moderation_for_root(server: &FloorServer, party: PartyId, input: &Input) -> bool {
    let call = &server.call;
    let Some(profile) = call.roster.profile(party).filter(|profile| profile.moderator) else {
        return false;
    };
    match input {
        Input::CancelRequests(users) => {
            users.is_empty() || users.iter().any(|user| *user != profile.user)
        }
        Input::RevokeTalker(user) => {
            let own = call.floor.all().iter().filter(|held| !held.sender.is_above());
            own.filter_map(|held| call.roster.profile(held.sender)).all(|it| it.user != *user)
        }
        _ => false,
    }
}

/// A first request goes up as a new claim, once the floor settles. A repeat goes up now.
fn on_request(server: &mut FloorServer, party: PartyId, request: Input) -> Result<(), Discard> {
    let before = server.call.floor.queue().rank_of(party);
    Participant::new(server, party).on_input(request)?;
    if let Some(upstream) = server.links.upstream_mut()
        && before.is_some()
        && before == server.call.floor.queue().rank_of(party)
    {
        upstream.claims.repeat_request(&server.call, &mut server.out, party);
    }
    Ok(())
}

/// Its media stops here and now. The confirmation is upstream's to give (TS 24.581 6.5.5.4.3).
fn let_go(server: &mut FloorServer, party: PartyId, packet: AppPacket<'_>) {
    if let Some(upstream) = server.links.upstream_mut() {
        upstream.claims.note_release(&server.call, party);
    }
    server.cancel_request(party, Reason::Released);
    server.end(party, Reason::Released, None);
    pass_on(server, party, packet);
}

/// With all its fields, and the party's reference added. We have given any acknowledgement.
pub(super) fn pass_on(server: &mut FloorServer, party: PartyId, packet: AppPacket<'_>) {
    if let (Some(upstream), Some(track)) = (server.links.upstream(), track_of(&server.call, party))
    {
        server.out.relay(&server.call, upstream.link(), Heading::on(track), packet);
    }
}
