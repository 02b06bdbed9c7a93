//! Follows a member behind a NAT to where its packets really come from.
//!
//! A shard or the control port finds that a valid packet has come from its ranges, with its SSRC or
//! to its own port. Whether its address then moves is decided here.

mod directory;
mod latch;

use std::net::SocketAddr;

use mcdist_protocol::{Event, EventKind, MemberId};

pub(super) use self::directory::Directory;
use self::directory::Place;
pub(super) use self::latch::{Holder, Latch};
use super::call::Call;
use super::calls::Calls;
use super::context::Context;
use super::own_ports::has_socket_at;
use super::peers::Peer;
use crate::model::Channel;

/// Whether `address` is in the member's ranges, and is neither another user's nor the node's own.
pub(super) fn may_be_at(
    calls: &Calls,
    peer: Peer,
    address: SocketAddr,
    cx: &mut Context<'_>,
) -> bool {
    let Some(member) = calls.member(peer) else { return false };
    member.options().learn_from.contains(address.ip())
        && other_users_at(calls, peer, Place::signalled(address), &cx.shared.directory)
            .next()
            .is_none()
        && !has_socket_at(address, cx.io)
}

/// Moves one of a member's addresses, if it may go there. All else about the member stays.
pub(super) fn follow(
    calls: &mut Calls,
    peer: Peer,
    channel: Channel,
    address: SocketAddr,
    cx: &mut Context<'_>,
) {
    if may_be_at(calls, peer, address, cx) {
        calls.change(peer.call, cx, |call, cx| learn(call, peer.member, channel, address, cx));
        displace_others(calls, peer, channel, cx);
    }
}

/// For an address that the member [may be at](may_be_at).
pub(super) fn learn(
    call: &mut Call,
    number: MemberId,
    channel: Channel,
    address: SocketAddr,
    cx: &mut Context<'_>,
) {
    if let Some(member) = call.member_mut(number)
        && let Some(kind) = member.learn(cx.now, channel, address)
    {
        relocate(call, number, kind, cx);
    }
}

/// A NAT has given its address to `peer`, so another user's media must no longer go there. That
/// one is learned again from its next packet.
pub(super) fn displace_others(
    calls: &mut Calls,
    peer: Peer,
    channel: Channel,
    cx: &mut Context<'_>,
) {
    let Some(member) = calls.member(peer) else { return };
    let Some(place) = member.latch().learned_place(channel, member.local()) else { return };
    let others: Vec<Peer> = other_users_at(calls, peer, place, &cx.shared.directory).collect();
    for other in others {
        calls.change(other.call, cx, |call, cx| {
            if let Some(member) = call.member_mut(other.member)
                && member.unlearn(channel)
            {
                relocate(call, other.member, EventKind::AddressChanged, cx);
            }
        });
    }
}

/// One handset may be in several calls from one port, but no two users share a place.
fn other_users_at(
    calls: &Calls,
    peer: Peer,
    place: Place,
    directory: &Directory,
) -> impl Iterator<Item = Peer> {
    let user = move |peer| calls.member(peer).map(|member| &member.options().user);
    directory.members_at(place).filter(move |&other| user(other) != user(peer))
}

/// Puts a change in what has been learned into effect.
fn relocate(call: &mut Call, number: MemberId, kind: EventKind, cx: &mut Context<'_>) {
    let (peer, shard) = (call.peer(number), call.shard());
    if call.edit_member(number).is_some_and(|member| member.relocate(peer, shard, cx)) {
        call.then_report(Event::of_member(kind, number));
    }
}
