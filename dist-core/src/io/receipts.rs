//! The copies of the present round that have been sent, for a next run to leave out.
//!
//! A system call that has begun is finished even if its process is killed. So a copy is confirmed
//! just before the call that sends it, and only a kill in the instructions between the two loses it.

use std::cell::Cell;
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;

use super::layout::{Layout, MAX_RECEIPTS, RECEIPT_COUNTS_OFFSETS};
use super::{Destination, Mapping, Outlet};

const RECIPIENT_BITS: u32 = 48;

/// Tells a stream's receivers apart in a way that outlives the process: a hash of their ports.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Recipient(pub(super) u64);

impl Recipient {
    #[inline]
    pub(crate) fn at(destination: &Destination) -> Self {
        // A NAT may use one public port for several phones, if they send to different ports of ours.
        let own_port = match &destination.outlet {
            Outlet::Private(port) => port.address().port(),
            _ => 0,
        };
        Self::new(destination.remote, own_port)
    }

    pub(crate) fn new(remote: SocketAddr, own_port: u16) -> Self {
        let mix = |hash: u64, word: u64| {
            (hash.rotate_left(32) ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15)
        };
        let ports = mix(0, u64::from(remote.port()) << 16 | u64::from(own_port));
        let hash = match remote.ip() {
            IpAddr::V4(ip) => mix(ports, ip.to_bits().into()),
            IpAddr::V6(ip) => mix(mix(ports, (ip.to_bits() >> 64) as u64), ip.to_bits() as u64),
        };
        Self(hash >> (u64::BITS - RECIPIENT_BITS))
    }
}

/// One copy: the buffer of its packet, and who gets it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Receipt(pub(super) u64);

impl Receipt {
    #[inline]
    pub(crate) fn new(buffer: u16, recipient: Recipient) -> Self {
        Self(u64::from(buffer) << RECIPIENT_BITS | recipient.0)
    }

    pub(super) fn buffer(self) -> u16 {
        (self.0 >> RECIPIENT_BITS) as u16
    }

    pub(super) fn recipient(self) -> Recipient {
        Recipient(self.0 & ((1 << RECIPIENT_BITS) - 1))
    }
}

/// A list of them in a shard's memory, in the order in which the kernel is to have the copies.
pub(crate) struct Receipts {
    memory: Rc<Mapping>,
    list_offset: usize,
    count_offset: usize,
    added: Cell<u32>,
}

impl Receipts {
    pub(super) fn new(memory: Rc<Mapping>, layout: Layout, list: usize) -> Self {
        let (list_offset, count_offset) = (layout.receipts(list), RECEIPT_COUNTS_OFFSETS[list]);
        Self { memory, list_offset, count_offset, added: Cell::new(0) }
    }

    #[inline]
    pub(crate) fn add(&self, receipt: Receipt) {
        let added = self.added.get();
        if (added as usize) < MAX_RECEIPTS {
            // SAFETY: the list is aligned, and only this type touches it.
            unsafe { self.memory.store(self.list_offset + 8 * added as usize, receipt.0) };
            self.added.set(added + 1);
        }
    }

    pub(crate) fn added(&self) -> u32 {
        self.added.get()
    }

    /// The first so many count as sent.
    #[inline]
    pub(crate) fn confirm(&self, count: u32) {
        // SAFETY: as in `add`.
        unsafe { self.memory.store(self.count_offset, count) };
    }

    /// For when the round's buffers have been released, and before they are used again.
    pub(crate) fn clear(&self) {
        self.confirm(0);
        self.added.set(0);
    }
}
