//! A call's part in a tree of linked calls (TS 24.581 6.5): what the other calls do to its floor.
//!
//! A call keeps the same transmissions and the same queue in either role, which is why a merge or a
//! split loses neither. Only who fills them changes: the arbiter, or the answers that come from
//! upstream. Whoever transmits or waits behind a link is a party here, like any member.
//!
//! | File | Takes |
//! |---|---|
//! | `requests` | What comes up from behind a link, with Track Info |
//! | `upward` | What a client here says that only upstream can answer |
//! | `answers` | What a node of ours sends down for one party |
//! | `standard` | What a standard server does |
//! | `viewing` | Reception, where upstream has a say in it |
//! | `mirror` | What comes down for everybody: upstream's streams |
//! | `role` | Merge, split, probes and loops |

mod answers;
pub(super) mod mirror;
pub(super) mod requests;
pub(super) mod role;
mod standard;
pub(super) mod upward;
pub(super) mod viewing;

use crate::server::floor::{FloorServer, media, membership};
use crate::server::interface::Role;
use crate::server::outbox::LinkTimer;
use crate::types::Expiry;
use crate::wire::AppPacket;
use crate::{Discard, Event, EventKind, Link, MemberId, MemberProfile, Reason};

/// `None` for a member of the call's own, which a standard downstream link counts as.
pub(super) fn direction_of(profile: &MemberProfile) -> Option<Link> {
    profile.link.filter(|&direction| direction == Link::Upstream || !profile.is_standard_link())
}

/// For the upstream link this is step 1 of a merge (TS 24.581 6.5.2.3.2).
pub(super) fn admit(
    server: &mut FloorServer,
    link: MemberId,
    direction: Link,
    profile: MemberProfile,
) {
    let known = server.call.roster.link(link);
    let (is_new, was_named) = (known.is_none(), known.is_some_and(|known| known.initiator));
    // A merge is made by one set of procedures or by the other.
    let merges_anew = server.call.role != Role::Controlling
        && known.is_some_and(|known| known.is_standard_link() != profile.is_standard_link());
    if merges_anew {
        role::undo_merge(server);
    }
    let FloorServer { call, out, links, .. } = server;
    if is_new && !links.add(link, direction, profile.temporary_id) {
        return;
    }
    call.roster.initiator_mut().follow(link, was_named, &profile);
    call.roster.admit_link(link, profile);
    if is_new {
        links.greet(call, out, link);
    }
    server.enforce_rights();
    if merges_anew {
        _ = role::merge(server);
    }
    if direction == Link::Downstream {
        media::play_out_segment(server);
    }
}

pub(super) fn dismiss(server: &mut FloorServer, link: MemberId) {
    if server.links.is_upstream(link) {
        role::split(server, Reason::Left);
        // While the link is still there to carry the releases of our claims.
        server.settle();
    }
    server.call.roster.disconnect(link);
    server.links.remove(&server.call, &mut server.out, link);
    forget_watchers(server, link);
    membership::remove_those_behind(server, link);
    server.call.roster.remove_link(link);
}

fn forget_watchers(server: &mut FloorServer, link: MemberId) {
    if let Some(control) = server.receivers.control() {
        control.forget_watchers(&server.call, &mut server.out, link);
    }
}

/// Whether a message is from a link, or from somebody behind a member.
pub(super) fn takes(server: &FloorServer, from: MemberId, packet: AppPacket<'_>) -> bool {
    let has_track = || {
        let message = server.rules.links.read_up(packet);
        message.is_ok_and(|message| message.heading.track.is_some())
    };
    server.call.roster.link(from).is_some()
        || (server.rules.has_track_info
            && packet.may_have_track_info()
            && server.call.roster.is_handset(from)
            && has_track())
}

pub(super) fn on_packet(
    server: &mut FloorServer,
    from: MemberId,
    packet: AppPacket<'_>,
) -> Result<(), Discard> {
    if !server.links.is_upstream(from) {
        let message = server.rules.links.read_up(packet)?;
        hear_from(server, from);
        return requests::on_message(server, from, &message);
    }
    let message = server.rules.links.read_down(packet)?;
    hear_from(server, from);
    if server.call.roster.has_standard_upstream() {
        standard::on_message(server, from, &message)
    } else {
        answers::on_message(server, from, &message)
    }
}

fn hear_from(server: &mut FloorServer, from: MemberId) {
    requests::forget_idle_parties(server);
    server.links.hear_from(&server.call, &mut server.out, from);
}

pub(super) fn on_timer(server: &mut FloorServer, timer: LinkTimer, expiry: Expiry) {
    let FloorServer { call, out, links, .. } = server;
    match timer {
        LinkTimer::Heartbeat(link) => links.beat(call, out, link),
        LinkTimer::Silence(link) => on_silence(server, link),
        LinkTimer::Unanswered => {
            let given_up = links.upstream_mut().map(|it| it.repeat_unanswered(call, out));
            for party in given_up.unwrap_or_default() {
                standard::give_up(server, party);
            }
        }
        LinkTimer::Announcement(stream) => links.on_announcement_timer(call, out, stream, expiry),
        LinkTimer::Lease(stream) => mirror::expire(server, stream),
        LinkTimer::Probe => {
            if let Some(upstream) = links.upstream() {
                out.report(Event::of_member(EventKind::MergeUnanswered, upstream.link()));
            }
        }
        LinkTimer::HandOver => {}
        LinkTimer::Overstay(stream) => answers::end_overstay(server, stream),
        LinkTimer::Unannounced => mirror::start_unannounced(server),
    }
}

fn on_silence(server: &mut FloorServer, link: MemberId) {
    server.links.on_silence(&server.call, &mut server.out, link);
    let Some(upstream) = server.links.upstream_mut().filter(|it| it.link() == link) else {
        // A grant would only stall the queue. The link's transmitters last as long as their media.
        for party in server.call.roster.parties_behind(link) {
            server.cancel_request(party, Reason::LinkSilent);
        }
        // If it returns, its heartbeat says who still watches.
        return forget_watchers(server, link);
    };
    // Its clients have timers of their own.
    if server.call.roster.has_standard_upstream() {
        return;
    }
    upstream.on_silence(&server.call);
    // Transmitters here go on, and the queue keeps its order for a split. But those who have had no
    // answer would give up waiting, and a later grant would be lost on them.
    for request in server.call.floor.queue().waiting().to_vec() {
        if server.links.awaits_upstream(&server.call, request.party) {
            server.deny(request.party, Reason::LinkSilent);
            server.confirm_refusal(request.party, Reason::LinkSilent);
        }
    }
    if server.call.above.may_be_busy {
        server.await_news_of_idle();
    }
}
