//! From a datagram on the control port to the machines: whose it is, whether it is authentic, and
//! whether its sender has had its share. What fails any of these gets no reply.

use std::net::SocketAddr;
use std::time::Instant;

use mcdist_protocol::Ssrc;
use mcdist_protocol::srtcp::{Key, KeyId};
use mcdist_protocol::wire::{AppPacket, AppPackets};

use super::engine::Engine;
use super::keys::CallKey;
use crate::metrics::ControlDrop;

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
        if datagram.len() > MAX_DATAGRAM_BYTES {
            return Err(ControlDrop::Oversized);
        }
        let (rtcp, key) = self.unprotect(source, datagram)?;
        let packets = AppPackets::parse(rtcp)?;
        match packets.clone().count() {
            0 => return Err(ControlDrop::KeepAlive),
            1..=MAX_MESSAGES_PER_DATAGRAM => {}
            _ => return Err(ControlDrop::Oversized),
        }
        for packet in packets {
            if let Err(reason) = self.deliver(source, packet, key) {
                self.resources.metrics.count_drops(reason, 1);
            }
        }
        Ok(())
    }

    /// The RTCP in a datagram, and the key that it came under. SRTCP hides all but the first SSRC,
    /// so that and the address choose the key.
    fn unprotect<'a>(
        &mut self,
        source: SocketAddr,
        datagram: &'a mut [u8],
    ) -> Result<(&'a [u8], Option<KeyId>), ControlDrop> {
        let key = Ssrc::of_rtcp(datagram).and_then(|ssrc| {
            let (call, number) = self.resources.peers.identify(source, ssrc).ok()?;
            let of_member = || self.calls.get(&call)?.members.get(&number)?.key.as_ref();
            self.resources.sessions.key_of((call, number)).or_else(of_member)
        });
        match key {
            Some(key) => Ok((self.resources.keyring.unprotect(key, datagram)?, Some(key.id()))),
            None => Ok((datagram, None)),
        }
    }

    fn deliver(
        &mut self,
        source: SocketAddr,
        packet: AppPacket<'_>,
        key: Option<KeyId>,
    ) -> Result<(), ControlDrop> {
        let (call, number) = self.resources.peers.identify(source, packet.ssrc)?;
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
            Ok(handled?)
        });
        handled.unwrap_or(Err(ControlDrop::UnknownSource))
    }
}
