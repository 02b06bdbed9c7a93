//! From a datagram on the control port to the machines: whose it is, whether it is authentic, and
//! whether its sender has had its share. What fails any of these gets no reply.

use std::net::SocketAddr;
use std::time::Instant;

use mcdist_protocol::srtcp::{Key, KeyId};
use mcdist_protocol::wire::{AppPacket, AppPackets};
use mcdist_protocol::{Discard, Ssrc};

use super::engine::Engine;
use super::keys::CallKey;
use super::peers::Peer;
use crate::metrics::ControlDrop;
use crate::model::Channel;

/// Several times a message with every field at its longest.
const MAX_DATAGRAM_BYTES: usize = 8192;
/// Each message may be answered, so a datagram full of them would be an amplifier.
const MAX_MESSAGES_PER_DATAGRAM: usize = 8;

impl Engine {
    /// Handles one datagram from the control port. Tells whether there was one.
    pub(super) fn receive_datagram(&mut self, buffer: &mut [u8]) -> bool {
        let received = self.resources.port.receive(buffer, &self.resources.metrics);
        let Some((length, source)) = received else { return false };
        if let Err(reason) = self.take_datagram(source, &mut buffer[..length]) {
            self.resources.metrics.count_drops(reason, 1);
        }
        true
    }

    fn take_datagram(
        &mut self,
        source: SocketAddr,
        datagram: &mut [u8],
    ) -> Result<(), ControlDrop> {
        // SRTCP hides all but the first SSRC, so that and the address choose the key.
        let ssrc = Ssrc::of_rtcp(datagram);
        let resident = self.resources.peers.identify(source, ssrc.unwrap_or_default()).ok();
        // A datagram of zeros is let pass as a keep-alive, but names nobody.
        let named = ssrc.filter(|_| resident.is_none() && datagram[0] != 0);
        let roamer = named.and_then(|ssrc| self.roamer_at(source, ssrc));
        let sender = resident.or(roamer);
        self.record(sender, source, datagram);
        if datagram.len() > MAX_DATAGRAM_BYTES {
            return Err(ControlDrop::Oversized);
        }
        let (rtcp, key) = self.unprotect(sender.filter(|_| ssrc.is_some()), datagram)?;
        let packets = AppPackets::parse(rtcp)?;
        match packets.clone().count() {
            0 => {
                roamer.inspect(|&peer| self.follow(peer, Channel::Control, source));
                return Err(ControlDrop::KeepAlive);
            }
            1..=MAX_MESSAGES_PER_DATAGRAM => {}
            _ => return Err(ControlDrop::Oversized),
        }
        for packet in packets {
            let roamer = roamer.filter(|_| Some(packet.ssrc) == ssrc);
            if let Err(reason) = self.deliver(source, roamer, packet, key) {
                self.resources.metrics.count_drops(reason, 1);
            }
        }
        Ok(())
    }

    fn record(&self, sender: Option<Peer>, source: SocketAddr, datagram: &[u8]) {
        let captures = &self.resources.captures;
        if let Some(peer) = sender.filter(|_| !captures.is_empty())
            && let Some(member) = self.peer(peer)
        {
            captures.record(peer, source, member.control_port(), datagram);
        }
    }

    /// The RTCP in a datagram, and the key that it came under.
    fn unprotect<'a>(
        &mut self,
        sender: Option<Peer>,
        datagram: &'a mut [u8],
    ) -> Result<(&'a [u8], Option<KeyId>), ControlDrop> {
        let key = sender.and_then(|(call, number)| {
            let of_member = || self.calls.get(&call)?.members.get(&number)?.key.as_ref();
            self.resources.sessions.key_of((call, number)).or_else(of_member)
        });
        match key {
            Some(key) => Ok((self.resources.keyring.unprotect(key, datagram)?, Some(key.id()))),
            None => Ok((datagram, None)),
        }
    }

    /// `roamer` is its sender, if that is not yet known to be at `source`.
    fn deliver(
        &mut self,
        source: SocketAddr,
        roamer: Option<Peer>,
        packet: AppPacket<'_>,
        key: Option<KeyId>,
    ) -> Result<(), ControlDrop> {
        let (call, number) =
            roamer.map_or_else(|| self.resources.peers.identify(source, packet.ssrc), Ok)?;
        if call == CallKey::SESSIONS {
            return self.deliver_to_session(number, packet, key);
        }
        let handled = self.change(call, |call, resources| {
            let member = call.members.get_mut(&number).ok_or(ControlDrop::UnknownSource)?;
            // Where members share an address, a later message may name another than the first did.
            if member.key.as_ref().map(Key::id) != key {
                return Err(ControlDrop::NotAuthentic);
            }
            // Only now, so that forgeries cannot use up a protected member's allowance.
            if !member.allowance.covers_a_message(Instant::now()) {
                return Err(ControlDrop::RateLimited);
            }
            resources.metrics.messages_received.inc();
            let handled = call.handle_packet(number, packet);
            let effects = call.collect_effects();
            let member = call.member_mut(number);
            member.allowance.charge(effects, resources.limits.message_rate(member));
            // In time for the reply, which is only queued so far.
            if roamer.is_some()
                && !matches!(handled, Err(Discard::Malformed | Discard::UnknownMessage))
            {
                call.follow(number, Channel::Control, source, resources);
            }
            Ok(handled?)
        });
        if let Some(roamer) = roamer {
            self.displace_others(roamer, Channel::Control);
        }
        handled.unwrap_or(Err(ControlDrop::UnknownSource))
    }
}
