//! The ring through which io_uring is given buffers to receive into.

use std::io;
use std::rc::Rc;
use std::sync::atomic::{AtomicU16, Ordering};

use io_uring::IoUring;
use io_uring::types::BufRingEntry;

use super::Pool;
use super::mapping::Mapping;

pub(super) struct BufferRing {
    entries: Mapping,
    capacity: usize,
    tail: u16,
    _buffers: Rc<Mapping>,
}

impl BufferRing {
    pub(super) const GROUP: u16 = 0;

    /// Registers an empty ring with room for all of `pool`.
    ///
    /// # Safety
    ///
    /// The result must outlive every receive that is submitted to `ring`, or be unregistered first.
    pub(super) unsafe fn register(ring: &IoUring, pool: &Pool) -> io::Result<Self> {
        let capacity = pool.capacity();
        let entries = Mapping::anonymous(capacity * size_of::<BufRingEntry>())?;
        let address = entries.at(0, 0) as u64;
        // SAFETY: the mapping is page-aligned and holds `capacity` entries; the caller keeps it.
        unsafe {
            ring.submitter().register_buf_ring_with_flags(address, capacity as u16, Self::GROUP, 0)
        }?;
        Ok(Self { entries, capacity, tail: 0, _buffers: pool.memory() })
    }

    /// Lends the kernel every free buffer.
    pub(super) fn refill(&mut self, pool: &mut Pool) {
        while let Some(buffer) = pool.lend() {
            // SAFETY: the ring has a place for every buffer, so the kernel is done with this one.
            let entry = unsafe { &mut *self.entry(usize::from(self.tail) % self.capacity) };
            entry.set_addr(pool.start(buffer) as u64);
            entry.set_len(pool.buffer_bytes() as u32);
            entry.set_bid(buffer);
            self.tail = self.tail.wrapping_add(1);
        }
        // SAFETY: the tail is an aligned field of the first entry, which the kernel only reads.
        let tail = unsafe { AtomicU16::from_ptr(BufRingEntry::tail(self.entry(0)).cast_mut()) };
        tail.store(self.tail, Ordering::Release);
    }

    fn entry(&self, index: usize) -> *mut BufRingEntry {
        self.entries.at(index * size_of::<BufRingEntry>(), size_of::<BufRingEntry>()).cast()
    }
}
