//! Reception, where upstream has a say in it.
//!
//! TS 24.581 6.5 predates reception control. We pass a handset's messages about it to a standard
//! server by the same rules as the others, if the stream is upstream's and is not automatic. For
//! all who do not ask upstream themselves, the call asks once on its own track.

use super::upward;
use crate::server::floor::FloorServer;
use crate::server::link::{Viewing, track_of};
use crate::server::service::{Heading, Notice, ReceptionInput, ReceptionNotice, ToDownstream, Up};
use crate::server::state::{CallState, PartyId, Transmission};
use crate::types::{StreamName, UNKNOWN_TYPE};
use crate::wire::{AppPacket, TrackInfo};
use crate::{MemberId, Reason, StreamId};

/// Tells whether a handset's message has gone up, and is answered from there.
pub(super) fn pass_on(
    server: &mut FloorServer,
    party: PartyId,
    packet: AppPacket<'_>,
    wish: &ReceptionInput,
) -> bool {
    let FloorServer { call, out, links, receivers, .. } = server;
    let (PartyId::Local(member), Some(upstream), Some(control)) =
        (party, links.upstream_mut(), receivers.control())
    else {
        return false;
    };
    let (link, crossings) = (upstream.link(), &mut upstream.crossings);
    match wish {
        ReceptionInput::Request { stream, .. } => {
            let held = control.stream_asked_for(call, out, member, stream);
            let Some(held) = held.filter(|held| crossings.needs_asking(held)) else { return false };
            let (Some(track), Some(terms)) = (track_of(call, party), call.roster.control(party))
            else {
                return false;
            };
            if crossings.viewing(held.stream, member) != Some(Viewing::Granted) {
                crossings.set_viewing(held.stream, member, Some(Viewing::Asked));
            }
            out.relay_request(call, link, track, packet, terms.max_reception_priority);
            return true;
        }
        ReceptionInput::Release(name) | ReceptionInput::Stopped(name) => {
            let asked = |stream| crossings.viewing(stream, member).is_some();
            let Some(held) = select(call, name, asked) else { return false };
            crossings.set_viewing(held.stream, member, None);
            control.end(call, out, member, held, Reason::Released);
        }
        _ => return false,
    }
    upward::pass_on(server, party, packet);
    true
}

/// A standard server's Receive Media Response to one handset. The route comes before the grant.
pub(super) fn on_response(
    server: &mut FloorServer,
    member: MemberId,
    name: &StreamName,
    is_granted: bool,
    response: AppPacket<'_>,
) {
    let FloorServer { call, out, links, receivers, .. } = server;
    let (Some(upstream), Some(control)) = (links.upstream_mut(), receivers.control()) else {
        return;
    };
    let crossings = &mut upstream.crossings;
    let find = |viewing| select(call, name, |it| crossings.viewing(it, member) == Some(viewing));
    // Any other is a repeat that the handset has no more use for.
    let Some(held) = find(Viewing::Asked).or_else(|| find(Viewing::Granted)) else { return };
    let stream = held.stream;
    if !is_granted {
        crossings.set_viewing(stream, member, None);
        control.end(call, out, member, held, Reason::Ordered);
        return out.send(call, member, Notice::Relayed(response));
    }
    crossings.set_viewing(stream, member, Some(Viewing::Granted));
    match control.admit(call, out, member, held, 0) {
        Ok(()) => out.send(call, member, Notice::Relayed(response)),
        // The limits on reception are this call's own.
        Err(refusal) => {
            out.send(
                call,
                member,
                Notice::Reception(ReceptionNotice::Refused(&held.name, refusal)),
            );
            withdraw(server, member, |held| held.stream == stream);
        }
    }
}

/// The same without Track Info, which may be for any handset that has asked.
pub(super) fn on_response_to_all(
    server: &mut FloorServer,
    name: &StreamName,
    is_granted: bool,
    response: AppPacket<'_>,
) {
    let (Some(held), Some(upstream)) =
        (select(&server.call, name, |_| true), server.links.upstream())
    else {
        return;
    };
    for member in upstream.crossings.viewers(held.stream, Viewing::Asked) {
        on_response(server, member, name, is_granted, response);
    }
}

/// A standard server ends one handset's reception. The stream stops before the handset is told.
pub(super) fn on_order_to_stop(server: &mut FloorServer, member: MemberId, name: &StreamName) {
    let FloorServer { call, out, links, receivers, .. } = server;
    if let (Some(upstream), Some(control)) = (links.upstream_mut(), receivers.control())
        && let Some(held) = control.stream_received(call, member, name)
    {
        upstream.crossings.set_viewing(held.stream, member, Some(Viewing::ToldToStop));
        control.end(call, out, member, held, Reason::Ordered);
    }
}

/// Upstream has answered on the call's own track.
pub(super) fn on_own_answer(server: &mut FloorServer, name: &StreamName, watches: bool) {
    let stream = select(&server.call, name, |_| true).map(|held| held.stream);
    if let Some(upstream) = server.links.upstream_mut() {
        upstream.crossings.note_answer(stream, watches);
    }
}

/// Whom a refusal or an order to stop is meant for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Scope {
    /// Those who have not asked upstream themselves.
    OwnRequest,
    Everybody,
}

/// Upstream has refused one of its streams to the call, or has taken it away.
pub(super) fn end_for_all(server: &mut FloorServer, name: &StreamName, scope: Scope) {
    let FloorServer { call, out, links, receivers, .. } = server;
    let held = select(call, name, |_| true).filter(|held| held.sender.is_above());
    let (Some(held), Some(upstream), Some(control)) =
        (held, links.upstream_mut(), receivers.control())
    else {
        return;
    };
    if scope == Scope::Everybody {
        upstream.crossings.forget_viewers(held.stream);
    }
    let is_spared =
        |member| upstream.crossings.viewing(held.stream, member) == Some(Viewing::Granted);
    for (link, references) in control.revoke_all(call, out, held, is_spared) {
        let participant_type = UNKNOWN_TYPE.to_owned();
        let heading = Heading::on(TrackInfo { queueing: false, participant_type, references });
        out.send_down(call, link, heading, ToDownstream::Unwatch(held.name.clone()));
    }
}

/// Ends at a standard server what a handset has asked of it, where the handset will not.
pub(crate) fn withdraw(
    server: &mut FloorServer,
    member: MemberId,
    is_meant: impl Fn(&Transmission) -> bool,
) {
    let FloorServer { call, out, links, .. } = server;
    let Some(upstream) = links.upstream_mut().filter(|_| call.obeys_standard_server()) else {
        return;
    };
    for held in call.floor.all().iter().filter(|held| is_meant(held)) {
        if upstream.crossings.set_viewing(held.stream, member, None).is_some()
            && let Some(track) = track_of(call, member.into())
        {
            let message = Up::Watch { stream: held.name.clone(), watches: false };
            out.send_up(call, upstream.link(), Heading::on(track), message);
        }
    }
}

fn select<'a>(
    call: &'a CallState,
    name: &StreamName,
    is_possible: impl Fn(StreamId) -> bool,
) -> Option<&'a Transmission> {
    let possible = call.floor.all().iter().filter(|held| is_possible(held.stream));
    name.select(possible.map(|held| (held, &held.name)))
}
