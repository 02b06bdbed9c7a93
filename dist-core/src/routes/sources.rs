//! An index from where a packet came from to whose it is.

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};

use super::Slot;
use crate::spec::Media;

/// A remote address and the kind of port that it sends to, packed to compare quickly.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Source {
    port_and_media: u64,
    ip_low: u64,
    ip_high: u64,
}

impl Source {
    pub(super) fn new(media: Media, address: SocketAddr) -> Self {
        let ip = match address.ip() {
            IpAddr::V4(ip) => ip.to_ipv6_mapped().to_bits(),
            IpAddr::V6(ip) => ip.to_bits(),
        };
        let port_and_media = u64::from(address.port()) << 1 | media as u64;
        Self { port_and_media, ip_low: ip as u64, ip_high: (ip >> 64) as u64 }
    }
}

pub(super) enum Claim {
    Nobody,
    One(Slot),
    Several,
}

/// A B-tree rather than a hash table: it never rehashes, no choice of keys slows it, and the
/// claims on one address lie together.
#[derive(Default)]
pub(super) struct Sources(BTreeSet<(Source, u32, Slot)>);

impl Sources {
    pub(super) fn set(&mut self, source: Source, ssrc: u32, owner: Slot, present: bool) {
        if present {
            self.0.insert((source, ssrc, owner));
        } else {
            self.0.remove(&(source, ssrc, owner));
        }
    }

    /// Who claims `source` with `ssrc`, or with any SSRC if that is `None`.
    pub(super) fn find(&self, source: Source, ssrc: Option<u32>) -> Claim {
        let mut claims = self
            .0
            .range((source, ssrc.unwrap_or(0), 0)..)
            .take_while(|claim| claim.0 == source && ssrc.is_none_or(|ssrc| ssrc == claim.1));
        match (claims.next(), claims.next()) {
            (None, _) => Claim::Nobody,
            (Some(&(_, _, owner)), None) => Claim::One(owner),
            (Some(_), Some(_)) => Claim::Several,
        }
    }
}
