//! From a datagram on the control port to the machines: whose it is, whether it is authentic, and
//! whether its sender has had its share. What fails any of these gets no reply.

use std::net::SocketAddr;

use mcdist_protocol::srtcp::KeyId;
use mcdist_protocol::wire::{AppPacket, AppPackets};
use mcdist_protocol::{Discard, Ssrc};

use super::call::Call;
use super::call_key::CallKey;
use super::calls::Calls;
use super::context::Context;
use super::metrics::ControlDrop;
use super::peers::Peer;
use super::{joining, latching};
use crate::model::Channel;

/// Several times a message with every field at its longest.
const MAX_DATAGRAM_BYTES: usize = 8192;
/// Each message may be answered, so a datagram full of them would be an amplifier.
const MAX_MESSAGES_PER_DATAGRAM: usize = 8;

/// How a datagram arrived.
#[derive(Clone, Copy)]
pub(crate) struct Origin {
    pub source: SocketAddr,
    /// The member whose own port it came to.
    pub owner: Option<Peer>,
}

/// Whose a datagram seems to be.
#[derive(Clone, Copy)]
struct Sender {
    peer: Peer,
    /// It came from another address than the member has, to which the member may move.
    moved_to: Option<SocketAddr>,
}

pub(super) fn take_datagram(
    calls: &mut Calls,
    origin: Origin,
    datagram: &mut [u8],
    cx: &mut Context<'_>,
) -> Result<(), ControlDrop> {
    // SRTCP hides all but the first SSRC, so that and the address choose the key. A datagram of
    // zeros is let pass as a keep-alive, but names nobody.
    let is_bare = dist_core::is_bare_keep_alive(datagram);
    let is_rtcp = Ssrc::of_rtcp(datagram).is_some() && !is_bare;
    let ssrc = if is_rtcp && datagram[0] != 0 { Ssrc::of_rtcp(datagram) } else { None };
    let sender = sender_of(calls, origin, ssrc, cx);
    if !cx.shared.captures.is_empty()
        && let Some(Sender { peer, .. }) = sender
        && let Some(member) = calls.member(peer)
    {
        cx.shared.captures.record(peer, origin.source, member.control_port(), datagram);
    }
    if origin.owner.is_some() && sender.is_none() {
        return Err(if is_bare { ControlDrop::KeepAlive } else { ControlDrop::UnknownSource });
    }
    if datagram.len() > MAX_DATAGRAM_BYTES {
        return Err(ControlDrop::Oversized);
    }
    let (rtcp, key) = match sender.and_then(|sender| calls.protection(sender.peer)) {
        Some(protection) if is_rtcp => {
            (cx.shared.keys.unprotect(protection, datagram)?, protection.key_id())
        }
        _ => (&*datagram, None),
    };
    let packets = AppPackets::parse(if is_bare { &[] } else { rtcp })?;
    match packets.clone().count() {
        0 => {
            if let Some(sender) = sender {
                take_keep_alive(calls, sender, ssrc, key, cx);
            }
            return Err(ControlDrop::KeepAlive);
        }
        1..=MAX_MESSAGES_PER_DATAGRAM => {}
        _ => return Err(ControlDrop::Oversized),
    }
    for packet in packets {
        // At a member's own port every message is that member's. But where members share an
        // address, a later message may name another than the first did.
        let sender = match sender {
            Some(sender) if origin.owner.is_some() => Ok(sender),
            Some(sender) if sender.moved_to.is_some() && Some(packet.ssrc) == ssrc => Ok(sender),
            _ => known_at(origin.source, packet.ssrc, cx),
        };
        if let Err(reason) = sender.and_then(|sender| deliver(calls, sender, packet, key, cx)) {
            cx.shared.metrics.count_drops(reason, 1);
        }
    }
    Ok(())
}

fn sender_of(
    calls: &Calls,
    origin: Origin,
    ssrc: Option<Ssrc>,
    cx: &mut Context<'_>,
) -> Option<Sender> {
    let source = origin.source;
    if let Some(peer) = origin.owner {
        let member = calls.member(peer)?;
        if member.sends_control_from(source) {
            return Some(Sender { peer, moved_to: None });
        }
        if member.latch().knows_control_ssrc(ssrc) && latching::may_be_at(calls, peer, source, cx) {
            return Some(Sender { peer, moved_to: Some(source) });
        }
        return None;
    }
    if let Ok(sender) = known_at(source, ssrc.unwrap_or_default(), cx) {
        return Some(sender);
    }
    let peer = cx.shared.directory.only_latching_with(ssrc?)?;
    if !latching::may_be_at(calls, peer, source, cx) {
        return None;
    }
    Some(Sender { peer, moved_to: Some(source) })
}

fn known_at(source: SocketAddr, ssrc: Ssrc, cx: &Context<'_>) -> Result<Sender, ControlDrop> {
    Ok(Sender { peer: cx.shared.peers.identify(source, ssrc)?, moved_to: None })
}

/// `key` is the one that the datagram came under.
fn take_keep_alive(
    calls: &mut Calls,
    sender: Sender,
    ssrc: Option<Ssrc>,
    key: Option<KeyId>,
    cx: &mut Context<'_>,
) {
    let peer = sender.peer;
    let Some(member) = calls.member_mut(peer) else { return };
    if member.protection().key_id() != key {
        return;
    }
    member.traffic_mut().count_sign_of_life();
    if let Some(ssrc) = ssrc
        && member.is_new_control_ssrc(ssrc)
    {
        calls.change(peer.call, cx, |call, _| note_control_ssrc(call, peer, ssrc));
    }
    if let Some(address) = sender.moved_to {
        latching::follow(calls, peer, Channel::Control, address, cx);
    }
}

fn deliver(
    calls: &mut Calls,
    sender: Sender,
    packet: AppPacket<'_>,
    key: Option<KeyId>,
    cx: &mut Context<'_>,
) -> Result<(), ControlDrop> {
    let peer = sender.peer;
    if peer.call == CallKey::SESSIONS {
        return joining::deliver(calls, peer.member, packet, key, cx);
    }
    let handled =
        calls.change(peer.call, cx, |call, cx| deliver_to_call(call, sender, packet, key, cx));
    if sender.moved_to.is_some() {
        latching::displace_others(calls, peer, Channel::Control, cx);
    }
    handled.unwrap_or(Err(ControlDrop::UnknownSource))
}

fn deliver_to_call(
    call: &mut Call,
    sender: Sender,
    packet: AppPacket<'_>,
    key: Option<KeyId>,
    cx: &mut Context<'_>,
) -> Result<(), ControlDrop> {
    let (number, ssrc) = (sender.peer.member, packet.ssrc);
    let member = call.member_mut(number).ok_or(ControlDrop::UnknownSource)?;
    // It may be another member than the one whose key opened the datagram.
    if member.protection().key_id() != key {
        return Err(ControlDrop::NotAuthentic);
    }
    // Only now, so that forgeries cannot use up a protected member's allowance.
    if !member.traffic_mut().admit_message(cx.now) {
        return Err(ControlDrop::RateLimited);
    }
    let rate = cx.shared.admission.limits().message_rate(member.options());
    cx.shared.metrics.messages_received.inc();
    let (handled, effects) = call.handle_packet(cx.now, number, packet);
    let member = call.member_mut(number).ok_or(ControlDrop::UnknownSource)?;
    member.traffic_mut().charge(effects, rate);
    if !matches!(handled, Err(Discard::Malformed | Discard::UnknownMessage)) {
        if member.is_new_control_ssrc(ssrc) {
            note_control_ssrc(call, sender.peer, ssrc);
        }
        // In time for the reply, which is only queued so far.
        if let Some(address) = sender.moved_to {
            latching::learn(call, number, Channel::Control, address, cx);
        }
    }
    Ok(handled?)
}

fn note_control_ssrc(call: &mut Call, peer: Peer, ssrc: Ssrc) {
    if let Some(member) = call.edit_member(peer.member) {
        member.note_ssrc(Channel::Control, ssrc.0);
    }
}
