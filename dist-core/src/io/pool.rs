//! A shard's packet buffers. A packet is read into one once, and every copy is sent from there.

use std::fs::File;
use std::io;
use std::net::SocketAddr;
use std::os::fd::AsFd;
use std::rc::Rc;

use nix::sys::memfd::{MFdFlags, memfd_create};

use super::address::{self, ADDRESS_BYTES};
use super::layout::{
    ADDRESS_OFFSET, HEADERS_OFFSET, LENGTH_OFFSET, Layout, MAGIC, PAYLOAD_OFFSET, READ_BATCH,
    SIZES_OFFSET,
};
use super::mapping::Mapping;
use super::{Port, Receipts, Seams};

/// A received datagram, and the sole right to its buffer until [`Pool::release`] takes it.
pub(crate) struct Datagram {
    buffer: u16,
    pub(crate) port: Port,
    /// It was longer than a packet may be, and `length` is not all of it.
    pub(crate) truncated: bool,
    length: u16,
    pub(crate) from: SocketAddr,
}

impl Datagram {
    pub(crate) fn len(&self) -> usize {
        self.length.into()
    }

    /// A number below [`Pool::capacity`] that no other live datagram has.
    pub(crate) fn buffer(&self) -> u16 {
        self.buffer
    }
}

/// Each buffer is free, lent to the kernel, or held by one [`Datagram`].
pub(crate) struct Pool {
    memory: Rc<Mapping>,
    layout: Layout,
    free: Vec<u16>,
    held: usize,
    /// Of the next buffer to be lent.
    serial: u64,
}

impl Pool {
    pub(crate) fn new(buffers: usize, max_packet_bytes: usize) -> io::Result<Self> {
        let layout = Layout { buffers, max_packet_bytes };
        Ok(Self::within(Mapping::anonymous(layout.bytes())?, layout))
    }

    /// One whose memory is a file, in which the next run finds this one's
    /// [remains](super::Remains).
    pub(crate) fn lasting(buffers: usize, max_packet_bytes: usize) -> io::Result<(Self, File)> {
        let layout = Layout { buffers, max_packet_bytes };
        let file = File::from(memfd_create("mcdist-packets", MFdFlags::MFD_CLOEXEC)?);
        file.set_len(layout.bytes() as u64)?;
        let pool = Self::within(Mapping::of_file(file.as_fd(), layout.bytes())?, layout);
        // SAFETY: the places are aligned, and nothing else has the memory yet.
        unsafe {
            pool.memory.store(SIZES_OFFSET, [buffers as u32, max_packet_bytes as u32]);
            pool.memory.store(0, MAGIC);
        }
        Ok((pool, file))
    }

    fn within(memory: Mapping, layout: Layout) -> Self {
        let free = (0..layout.buffers).rev().map(|buffer| buffer as u16).collect();
        Self { memory: Rc::new(memory), layout, free, held: 0, serial: 1 }
    }

    /// The lists for sockets and for AF_XDP.
    pub(crate) fn receipts(&self) -> [Rc<Receipts>; 2] {
        [0, 1].map(|list| Rc::new(Receipts::new(self.memory(), self.layout, list)))
    }

    pub(crate) fn seams(&self) -> Seams {
        Seams::new(self.memory(), self.layout)
    }

    pub(crate) fn capacity(&self) -> usize {
        self.layout.buffers
    }

    /// How many more datagrams it can hold.
    pub(crate) fn room(&self) -> usize {
        self.capacity() - self.held
    }

    pub(crate) fn payload<'a>(&'a self, datagram: &'a Datagram) -> &'a [u8] {
        let start = self.start(datagram.buffer).wrapping_add(PAYLOAD_OFFSET);
        // SAFETY: `accept` kept the length inside the buffer, and nothing writes to a buffer
        // while a datagram holds it.
        unsafe { std::slice::from_raw_parts(start, datagram.len()) }
    }

    pub(crate) fn release(&mut self, datagram: Datagram) {
        self.held -= 1;
        self.discard(datagram.buffer);
    }

    /// Takes a datagram that an earlier run has read. Its buffer stays marked as empty, so that a
    /// packet which ends a run cannot end every later one.
    pub(crate) fn adopt(
        &mut self,
        port: Port,
        from: SocketAddr,
        payload: &[u8],
    ) -> Option<Datagram> {
        let buffer = self.free.pop()?;
        let datagram = self.hold(buffer, port, from, payload.len());
        let place = self.start(buffer).wrapping_add(PAYLOAD_OFFSET);
        // SAFETY: the buffer was free, and `hold` has kept the length inside it.
        unsafe { place.copy_from_nonoverlapping(payload.as_ptr(), datagram.len()) };
        Some(datagram)
    }

    /// Takes back a buffer that the kernel may have written to.
    pub(super) fn discard(&mut self, buffer: u16) {
        self.take_back(buffer);
        let start = self.layout.buffer(buffer.into());
        // SAFETY: a buffer is aligned, and no reference reaches the part before its payload.
        unsafe {
            self.memory.store(start + ADDRESS_OFFSET, 0_u16);
            self.memory.store(start, 0_u32);
        }
    }

    /// Room for the headers of a `recvmmsg` into the buffers that are lent next.
    pub(super) fn begin_batch(&mut self) -> *mut libc::mmsghdr {
        // A buffer's serial number then says which header is its own.
        self.serial = self.serial.next_multiple_of(READ_BATCH as u64);
        self.memory.at(HEADERS_OFFSET, READ_BATCH * size_of::<libc::mmsghdr>()).cast()
    }

    /// A free buffer for the kernel to fill. It comes back by `accept` or `take_back`.
    pub(super) fn lend(&mut self) -> Option<u16> {
        let buffer = self.free.pop()?;
        self.set_serial(buffer, self.serial);
        self.serial += 1;
        Some(buffer)
    }

    pub(super) fn take_back(&mut self, unused: u16) {
        self.set_serial(unused, 0);
        self.free.push(unused);
    }

    fn set_serial(&self, buffer: u16, serial: u64) {
        // SAFETY: the serial numbers are aligned, and only this writes them.
        unsafe { self.memory.store(self.layout.serial(buffer.into()), serial) };
    }

    /// Takes a buffer that the kernel has filled from a datagram of `length` bytes.
    ///
    /// # Safety
    ///
    /// `buffer` must come from `lend`, and the kernel must have finished with it.
    pub(super) unsafe fn accept(&mut self, buffer: u16, port: Port, length: usize) -> Datagram {
        let start = self.layout.buffer(buffer.into());
        let name = self.memory.at(start + ADDRESS_OFFSET, ADDRESS_BYTES).cast();
        // SAFETY: all this lies inside the buffer, which is aligned and which the caller says is quiet.
        let from = unsafe {
            self.memory.store(start + LENGTH_OFFSET, length as u32);
            self.memory.store(start, 1_u32);
            address::decode(&*name)
        };
        self.hold(buffer, port, from, length)
    }

    fn hold(&mut self, buffer: u16, port: Port, from: SocketAddr, length: usize) -> Datagram {
        self.held += 1;
        let kept = length.min(self.layout.max_packet_bytes);
        Datagram { buffer, port, truncated: kept < length, length: kept as u16, from }
    }

    /// The first of a buffer's [`buffer_bytes`](Self::buffer_bytes).
    pub(super) fn start(&self, buffer: u16) -> *mut u8 {
        self.memory.at(self.layout.buffer(buffer.into()), self.buffer_bytes())
    }

    pub(super) fn buffer_bytes(&self) -> usize {
        PAYLOAD_OFFSET + self.layout.max_packet_bytes
    }

    /// Keeps the buffers mapped for as long as the kernel might write to them.
    pub(super) fn memory(&self) -> Rc<Mapping> {
        Rc::clone(&self.memory)
    }
}
