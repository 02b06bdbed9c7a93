//! Whose a control message is.

use std::collections::BTreeSet;
use std::net::SocketAddr;

use mcdist_protocol::{MemberId, Ssrc};

use super::keys::CallKey;
use crate::metrics::ControlDrop;

/// A member of some call.
pub(super) type Peer = (CallKey, MemberId);

/// The members, by control address and by the SSRCs that they may put in a message's header: the
/// one that we asked for, and their own (TS 24.581 14, `mc_transmission_ssrc`).
#[derive(Default)]
pub(super) struct Peers {
    entries: BTreeSet<(SocketAddr, Ssrc, Peer)>,
    /// Those whose SSRC must be right even where nobody shares their address.
    strict: BTreeSet<Peer>,
}

impl Peers {
    pub(super) fn insert(
        &mut self,
        address: SocketAddr,
        ssrcs: [Ssrc; 2],
        peer: Peer,
        is_strict: bool,
    ) {
        self.strict.extend(is_strict.then_some(peer));
        self.entries.extend(ssrcs.map(|ssrc| (address, ssrc, peer)));
    }

    pub(super) fn remove(&mut self, address: SocketAddr, ssrcs: [Ssrc; 2], peer: Peer) {
        self.strict.remove(&peer);
        for ssrc in ssrcs {
            self.entries.remove(&(address, ssrc, peer));
        }
    }

    /// The address decides. Only where members share one, as they do behind a participating
    /// function, must the SSRC tell them apart.
    pub(super) fn identify(&self, address: SocketAddr, ssrc: Ssrc) -> Result<Peer, ControlDrop> {
        match self.only(address, Ssrc(0), |_| true) {
            Err(ControlDrop::Ambiguous) => {
                self.only(address, ssrc, |other| other == ssrc).map_err(|_| ControlDrop::Ambiguous)
            }
            Ok(peer)
                if self.strict.contains(&peer)
                    && !self.entries.contains(&(address, ssrc, peer)) =>
            {
                Err(ControlDrop::UnknownSource)
            }
            found => found,
        }
    }

    /// The one member at `address` among the SSRCs from `first` on that are `wanted`.
    fn only(
        &self,
        address: SocketAddr,
        first: Ssrc,
        wanted: impl Fn(Ssrc) -> bool,
    ) -> Result<Peer, ControlDrop> {
        let mut peers = self
            .entries
            .range((address, first, (CallKey::default(), MemberId(0)))..)
            .take_while(|&&(other, ssrc, _)| other == address && wanted(ssrc))
            .map(|&(_, _, peer)| peer);
        let peer = peers.next().ok_or(ControlDrop::UnknownSource)?;
        if peers.all(|other| other == peer) { Ok(peer) } else { Err(ControlDrop::Ambiguous) }
    }
}
