//! What the last run left with the service manager.

use std::collections::BTreeSet;
use std::fs::File;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsFd, OwnedFd};

use dist_core::Bundle;
use foldhash::HashMap;
use nix::fcntl::{FcntlArg, fcntl};
use nix::sys::resource::{Resource, getrlimit};

use super::Place;

// The names in the store, but for those of sockets, which are their places.
pub(super) const BUNDLE: &str = "bundle";
pub(super) const PACKETS: &str = "packets";
pub(super) const FLOORS: &str = "floors";
pub(super) const WITNESS: &str = "witness";

/// More than a node opens as it starts, and than a shard makes room for.
const SPARE_DESCRIPTORS: usize = 4096;

#[derive(Default)]
pub(crate) struct Legacy {
    /// What the store has, as far as it is ours.
    pub(super) names: BTreeSet<String>,
    /// Those of the store and of the bundles that nobody has taken up yet.
    pub(super) sockets: HashMap<Place, OwnedFd>,
    pub(super) bundles: Vec<Bundle>,
    /// Each shard's memory.
    pub(super) packets: Vec<File>,
    pub(super) floors: Option<File>,
}

impl Legacy {
    /// Call it before the process opens a descriptor or starts a thread.
    pub(crate) fn receive() -> Self {
        let mut legacy = Self::default();
        let names = std::env::var("LISTEN_FDNAMES").unwrap_or_default();
        for (descriptor, name) in dist_core::passed_descriptors().into_iter().zip(names.split(':'))
        {
            match name {
                BUNDLE => legacy.bundles.push(descriptor.into()),
                PACKETS => legacy.packets.push(descriptor.into()),
                FLOORS => legacy.floors = Some(descriptor.into()),
                WITNESS => {}
                _ if Place::is_name(name) => legacy.add_socket(descriptor),
                _ => continue,
            }
            legacy.names.insert(name.to_owned());
        }
        if !legacy.is_empty() {
            grow_descriptor_table(SPARE_DESCRIPTORS + legacy.bundles.len() * Bundle::CAPACITY);
        }
        legacy
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.names.is_empty()
    }

    /// Opens the bundles, and lets go of the sockets that would keep the node from binding these
    /// addresses. Returns the places of those that the manager has too.
    pub(super) fn unpack(&mut self, bound: &[IpAddr], api: SocketAddr) -> Vec<Place> {
        let is_in_the_way = |place: &Place| place.is_in_the_way(bound, api);
        let obstacles = self.sockets.extract_if(|place, _| is_in_the_way(place));
        let obstacles = obstacles.map(|(place, _)| place).collect();
        let mut unpacked = Vec::new();
        for bundle in &self.bundles {
            let outcome = bundle.contents().and_then(|mut sockets| {
                let count = sockets.len();
                sockets.retain(|socket| !Place::of(socket).as_ref().is_some_and(is_in_the_way));
                if sockets.len() < count {
                    bundle.fill(&sockets.iter().map(AsFd::as_fd).collect::<Vec<_>>())?;
                }
                Ok(sockets)
            });
            match outcome {
                Ok(sockets) => unpacked.extend(sockets),
                Err(error) => {
                    tracing::warn!(%error, "cannot take up some ports of members or links");
                    // They can then be bound afresh.
                    let _ = bundle.fill(&[]);
                }
            }
        }
        unpacked.into_iter().for_each(|socket| self.add_socket(socket));
        obstacles
    }

    fn add_socket(&mut self, socket: OwnedFd) {
        self.sockets.extend(Place::of(&socket).map(|place| (place, socket)));
    }
}

/// Once a process has threads, each doubling of the table waits for an RCU grace period, which takes
/// longer than restoring a hundred calls.
fn grow_descriptor_table(size: usize) {
    let limit = getrlimit(Resource::RLIMIT_NOFILE).map_or(1024, |(soft, _)| soft);
    let highest = limit.min(size as u64).saturating_sub(1) as i32;
    let _ =
        fcntl(std::io::stderr(), FcntlArg::F_DUPFD_CLOEXEC(highest)).and_then(nix::unistd::close);
}
