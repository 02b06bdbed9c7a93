//! Who is in the cluster, and which of them gets a call.
//!
//! Nodes of different releases read each other's records, so a new field must be optional.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use crate::engine::PARTIES_PER_PERCENT;
use crate::model::NodeRole;

/// How long a node that has lost its lease, and may be alive, has to get another.
pub(crate) const REJOIN_GRACE: Duration = Duration::from_secs(3);
/// How many of the nodes that have left are remembered.
const ABSENTEES: usize = 16;

/// FNV-1a, and the finaliser of SplitMix64. Every release must draw the same, or two nodes could
/// each leave a call to the other. The standard library promises that of none of its hashes.
fn draw(lot: &str, run: u64) -> u64 {
    let mix = |hash: u64, octet: u8| (hash ^ u64::from(octet)).wrapping_mul(0x100_0000_01b3);
    let hash = lot.bytes().chain(run.to_be_bytes()).fold(0xcbf2_9ce4_8422_2325, mix);
    let hash = (hash ^ (hash >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let hash = (hash ^ (hash >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    hash ^ (hash >> 31)
}

/// What a node says of itself. Adoptions name its revision, so it holds nothing that changes often.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Presence {
    pub role: NodeRole,
    /// Tells one run of a node from the next. The ids of its events count on from here.
    pub run: u64,
    /// Its control port at each advertised address. A node with the same needs no new SDP.
    #[serde(rename = "seats")]
    pub control_addresses: Vec<SocketAddr>,
    /// Of the nodes that share a floating address, the last to gain it has the highest.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub term: Option<u64>,
    /// When it last got a lease after losing one, in milliseconds since 1970 by its own clock.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rejoined: Option<u64>,
    /// It keeps the index of owners and heeds a bar, which the first release does not.
    #[serde(default)]
    pub indexes: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct NodeLoad {
    /// The load of its least busy shard.
    pub percent: u64,
    pub is_full: bool,
    pub shards: u64,
    pub calls: u64,
    pub members: u64,
}

/// Who has a call, or last had it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Owner {
    /// Empty when nobody could restore the call.
    pub node: Arc<str>,
    pub run: u64,
    #[serde(rename = "seats")]
    pub control_addresses: Vec<SocketAddr>,
    /// The runs that could not.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub refused_by: Vec<u64>,
}

#[derive(Debug)]
pub(crate) struct Peer {
    pub url: Arc<str>,
    pub presence: Presence,
    pub load: NodeLoad,
    /// Another node has gained its floating address, whatever it says itself.
    pub is_displaced: bool,
    /// Of its presence.
    pub(super) revision: i64,
    /// The calls that we have sent it since it told us its load.
    pub(super) placed: AtomicU64,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Roster {
    /// Those that hold a lease, this one included.
    pub nodes: Vec<Arc<Peer>>,
    /// Those that no longer do, and since when. They may only be cut off from etcd.
    absent: Vec<(Arc<Peer>, Instant)>,
}

impl Presence {
    pub(super) fn shares_address(&self, addresses: &[SocketAddr]) -> bool {
        self.control_addresses.iter().any(|address| addresses.contains(address))
    }

    pub(super) fn displaces(&self, other: &Self) -> bool {
        self.role == NodeRole::Serving
            && self.term > other.term
            && self.shares_address(&other.control_addresses)
    }
}

impl Owner {
    pub(super) fn shares_address(&self, other: &Self) -> bool {
        self.control_addresses.iter().any(|address| other.control_addresses.contains(address))
    }
}

impl Peer {
    pub(crate) fn role(&self) -> NodeRole {
        match self.presence.role {
            NodeRole::Serving if self.is_displaced => NodeRole::Standby,
            role => role,
        }
    }

    pub(crate) fn takes_calls(&self) -> bool {
        self.role() == NodeRole::Serving
    }

    pub(crate) fn count_placement(&self) {
        self.placed.fetch_add(1, Ordering::Relaxed);
    }

    /// As a node weighs its shards, in thousandths of a call.
    fn weight(&self) -> u64 {
        let NodeLoad { percent, shards, calls, members, .. } = self.load;
        let parties = calls + members + self.placed.load(Ordering::Relaxed);
        1000 * percent * PARTIES_PER_PERCENT as u64 + 1000 * parties / shards.max(1)
    }
}

impl Roster {
    pub(crate) fn find(&self, url: &str) -> Option<&Arc<Peer>> {
        self.nodes.iter().find(|peer| *peer.url == *url)
    }

    /// What follows this one, once these are the nodes that hold a lease.
    pub(super) fn next(&self, nodes: Vec<Arc<Peer>>) -> Self {
        let mut next = Self { nodes, absent: Vec::new() };
        let present = self.nodes.iter().map(|peer| (Arc::clone(peer), Instant::now()));
        let known = present.chain(self.absent.iter().cloned());
        next.absent =
            known.filter(|(peer, _)| next.find(&peer.url).is_none()).take(ABSENTEES).collect();
        next
    }

    /// The nodes whose lease has ended within this time.
    pub(crate) fn absent_for(&self, at_most: Duration) -> impl Iterator<Item = &Arc<Peer>> {
        let recent = self.absent.iter().filter(move |(_, since)| since.elapsed() < at_most);
        recent.map(|(peer, _)| peer)
    }

    /// Whether nobody is to take a call from this owner.
    pub(super) fn upholds(&self, owner: &Owner) -> bool {
        self.find(&owner.node).is_some_and(|it| it.takes_calls() && it.presence.run == owner.run)
    }

    /// The nodes that take new calls, least loaded first.
    pub(crate) fn for_new_call(&self) -> Vec<Arc<Peer>> {
        let mut open: Vec<Arc<Peer>> =
            self.nodes.iter().filter(|peer| peer.takes_calls()).cloned().collect();
        open.sort_by_cached_key(|peer| (peer.load.is_full, peer.weight()));
        open
    }

    /// Changes whenever a node comes, goes or says something new of itself.
    pub(super) fn revisions(&self) -> Vec<i64> {
        self.nodes.iter().map(|peer| peer.revision).collect()
    }

    /// Who is to adopt a call whose owner no longer serves it. Every node works this out for itself,
    /// and if two disagree, etcd lets only one of them have it. Without a `lot` to draw by, all that the
    /// owner had goes to one node, also when that fills up on the way.
    pub(super) fn heir(
        &self,
        lot: Option<&str>,
        owner: &Owner,
        waits_for_standby: bool,
    ) -> Option<&Peer> {
        let able = || {
            let nodes = self.nodes.iter().map(Arc::as_ref);
            nodes.filter(|peer| !owner.refused_by.contains(&peer.presence.run))
        };
        let has_address = |peer: &Peer| peer.presence.shares_address(&owner.control_addresses);
        let may_get_address = |peer: &Peer| {
            peer.role() == NodeRole::Standby && has_address(peer) && peer.url != owner.node
        };
        // Rendezvous hashing spreads the calls, whatever each node believes of the others' loads.
        let rank = |peer: &&Peer| {
            let has_room = lot.is_none() || !peer.load.is_full;
            let draw = draw(lot.unwrap_or(&owner.node), peer.presence.run);
            (has_address(peer) || peer.url == owner.node, has_room, draw)
        };
        let heir = able().filter(|peer| peer.takes_calls()).max_by_key(rank)?;
        let is_kept_for_standby =
            waits_for_standby && !has_address(heir) && able().any(may_get_address);
        if is_kept_for_standby { None } else { Some(heir) }
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn every_release_draws_the_same() {
        assert_eq!(super::draw("owners/fire", 1), 0xc3a2_2319_b423_420f);
    }
}
