//! Becoming a non-controlling function (TS 24.581 6.5.2.3), and controlling again (6.3.2.3).

use std::time::Duration;

use super::mirror;
use crate::server::floor::FloorServer;
use crate::server::interface::Role;
use crate::server::link::{Claim, Overheard, await_word_from};
use crate::server::outbox::{LinkTimer, Timer};
use crate::server::state::PartyId;
use crate::{Event, EventKind, Reason, Reception};

/// How long a merge may go unanswered before signalling is told, if `link_silence` is off.
const PROBE_PATIENCE: Duration = Duration::from_secs(3);

/// Step 2 of a merge (TS 24.581 6.5.2.3.3). Below a node of ours, the call goes on arbitrating until
/// its probe is answered.
pub(crate) fn merge(server: &mut FloorServer) -> Result<(), Reason> {
    let FloorServer { call, out, links, .. } = server;
    let upstream = links.upstream_mut().ok_or(Reason::NoUpstream)?;
    if call.role != Role::Controlling {
        return Ok(());
    }
    call.role = Role::Merging;
    upstream.set_silent(false);
    if call.roster.has_standard_upstream() {
        on_root_reached(server);
        return Ok(());
    }
    let link = upstream.link();
    let patience = Some(call.settings.timers.link_silence.0).filter(|time| !time.is_zero());
    out.timers.start(LinkTimer::Probe.into(), call.now, patience.unwrap_or(PROBE_PATIENCE));
    await_word_from(call, out, link);
    links.beat(call, out, link);
    Ok(())
}

/// For a restored call that had handed control over. It must not arbitrate while its probe is on
/// its way.
pub(crate) fn resume(server: &mut FloorServer) {
    let Some(upstream) = server.links.upstream_mut() else { return };
    if server.call.roster.has_standard_upstream() {
        upstream.on_root_reached(&mut server.out);
    } else {
        _ = merge(server);
        server.out.timers.stop(LinkTimer::Probe.into());
    }
    hand_over(server);
}

/// A root has answered our probe, or is a standard server and needs none.
pub(super) fn on_root_reached(server: &mut FloorServer) {
    let Some(upstream) = server.links.upstream_mut().filter(|it| it.awaits_root(&server.call))
    else {
        return;
    };
    upstream.on_root_reached(&mut server.out);
    let (link, overheard) = (upstream.link(), std::mem::take(&mut upstream.overheard));
    if server.call.role == Role::Merging {
        server.out.report(Event::of_member(EventKind::CallMerged, link));
        hand_over(server);
    }
    // Our claims go first, so that the streams that upstream then tells of allow for them.
    if let Some(upstream) = server.links.upstream_mut()
        && server.call.obeys_standard_server()
    {
        upstream.claims.hand_over(&server.call, &mut server.out);
        // Its Idle messages are the ones that count from here on.
        server.out.timers.stop(Timer::Idle);
        return mirror::catch_up(server, link, &overheard);
    }
    server.settle();
    if let Some(upstream) = server.links.upstream() {
        upstream.ask_for_streams(&server.call, &mut server.out);
    }
}

/// From now on, upstream arbitrates.
fn hand_over(server: &mut FloorServer) {
    server.call.role = Role::NonControlling;
    server.restart_controlling_timers();
    server.enforce_rights();
}

/// What we sent up has come back up a downstream link. The newest link of a loop has yet to reach a
/// root, and gives way at once. An older one does only if its next probe comes round too.
pub(super) fn on_loop(server: &mut FloorServer) {
    match server.links.upstream_mut() {
        Some(upstream) if upstream.reaches_root() && !server.call.obeys_standard_server() => {
            upstream.doubt_root();
        }
        _ => split(server, Reason::Loop),
    }
}

/// For a merge that is to be made anew. One that had not been answered ends without an event.
pub(super) fn undo_merge(server: &mut FloorServer) {
    if server.call.role == Role::NonControlling {
        split(server, Reason::Ordered);
    } else if let Some(upstream) = server.links.upstream_mut() {
        server.call.role = Role::Controlling;
        upstream.on_split(&server.call, &mut server.out);
    }
    if let Some(upstream) = server.links.upstream_mut() {
        upstream.claims.forget_all();
        server.out.timers.stop(LinkTimer::Silence(upstream.link()).into());
    }
}

/// The passive queue becomes the active one (TS 24.581 6.5.4.16, 6.3.2.3), and who has permission
/// keeps it (6.5.5.4.8).
pub(crate) fn split(server: &mut FloorServer, reason: Reason) {
    let FloorServer { call, out, links, .. } = server;
    let Some(upstream) = links.upstream_mut().filter(|_| call.role != Role::Controlling) else {
        return;
    };
    let had_control = call.is_controlling();
    let waiting = call.floor.queue().waiting().iter().map(|request| request.party);
    let is_unanswered = |&party: &PartyId| {
        !party.is_local()
            && call.roster.is_standard_client(party)
            && upstream.claims.get(party).is_none_or(Claim::is_unanswered)
    };
    let unanswered: Vec<PartyId> = waiting.filter(|_| !had_control).filter(is_unanswered).collect();
    out.report(Event::of_member(EventKind::CallSplit, upstream.link()).because(reason));
    // A standard server learns of a split from signalling, which ends the leg.
    if call.roster.has_standard_upstream() {
        upstream.claims.leave_behind();
    } else {
        upstream.crossings.withdraw_audiences(call, out);
    }
    if !had_control {
        upstream.overheard = Overheard::of(call, &upstream.crossings);
    }
    mirror::end_all(server, reason);
    mirror::follow_indicator(server, None);
    server.call.role = Role::Controlling;
    server.call.above.may_be_busy = false;
    if let Some(upstream) = server.links.upstream_mut() {
        upstream.on_split(&server.call, &mut server.out);
    }
    if !had_control {
        server.take_control();
    }
    for sender in server.call.floor.senders() {
        server.update_mode(sender, Reception::Manual);
    }
    server.cap_urgencies();
    server.enforce_rights();
    // A standard server below asks only so often, and upstream's answer will not come now.
    for party in unanswered {
        server.answer_with_position(party);
    }
}
