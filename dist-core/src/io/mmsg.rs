//! The back end for hosts that deny io_uring: `ppoll`, `recvmmsg` and `sendmmsg`.

use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::sync::Arc;
use std::time::Duration;

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use smallvec::SmallVec;

use super::address::ADDRESS_BYTES;
use super::layout::{ADDRESS_OFFSET, CONTROL_BYTES, CONTROL_OFFSET, PAYLOAD_OFFSET, READ_BATCH};
use super::outbox::empty_header;
use super::private::Listeners;
use super::{
    BLOCK_SOCKETS, Backend, Datagram, MAX_BLOCKS, Outbox, Pool, Port, PrivatePort, RECEIVE_BATCH,
    Refusal, Sockets,
};
use crate::EndpointId;
use crate::io::Bell;

/// Every block's sockets, the bell and the epoll, rounded up to a size that `SmallVec` has.
const MAX_FILES: usize = (MAX_BLOCKS * BLOCK_SOCKETS + 2).next_power_of_two();
/// The most private ports that are read in a turn. The kernel then names the others first.
const PRIVATE_BATCH: usize = 256;

pub(super) struct Mmsg {
    sockets: Arc<Sockets>,
    bell: Arc<Bell>,
    headers: Vec<libc::mmsghdr>,
    /// Private ports are too many to poll one by one.
    epoll: Epoll,
    listeners: Listeners,
    readable: Vec<(RawFd, Port)>,
    /// Moves on at each call, so that a flooded socket cannot take every free buffer every time.
    first_to_read: usize,
}

impl Mmsg {
    pub(super) fn new(sockets: Arc<Sockets>, bell: Arc<Bell>) -> nix::Result<Self> {
        Ok(Self {
            sockets,
            bell,
            headers: Vec::with_capacity(Outbox::CAPACITY),
            epoll: Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?,
            listeners: Listeners::default(),
            readable: Vec::with_capacity(MAX_FILES + PRIVATE_BATCH),
            first_to_read: 0,
        })
    }

    /// Waits, silences the bell, and lists the sockets that can be read.
    fn wait(&self, timeout: Option<Duration>, readable: &mut Vec<(RawFd, Port)>) {
        let sockets = self.sockets.iter().map(|(_, socket)| socket.as_fd());
        let files = [self.bell.as_fd(), self.epoll.0.as_fd()].into_iter().chain(sockets);
        // Filled in place, on the stack: a packet must not allocate.
        let mut polled = SmallVec::<[_; MAX_FILES]>::new();
        polled.extend(files.map(|file| PollFd::new(file, PollFlags::POLLIN)));
        // After a signal nothing is marked ready, and the shard comes round again.
        let _ = ppoll(&mut polled, timeout.map(Into::into), None);
        let is_ready = |file: &PollFd<'_>| file.any() != Some(false);
        if is_ready(&polled[0]) {
            self.bell.silence();
        }
        readable.clear();
        if is_ready(&polled[1]) {
            let mut events = [EpollEvent::empty(); PRIVATE_BATCH];
            let count = self.epoll.wait(&mut events, EpollTimeout::ZERO).unwrap_or(0);
            let files = events[..count].iter().map(|event| event.data() as RawFd);
            readable.extend(files.filter_map(|file| Some((file, self.listeners.port(file)?))));
        }
        for ((index, socket), file) in self.sockets.iter().zip(&polled[2..]) {
            if is_ready(file) {
                readable.push((socket.as_raw_fd(), Port::Block(index)));
            }
        }
    }

    /// Reads one batch, and says whether the socket may hold more.
    fn read(file: RawFd, port: Port, pool: &mut Pool, inbox: &mut Vec<Datagram>) -> bool {
        let headers = pool.begin_batch();
        let buffers: SmallVec<[u16; READ_BATCH]> =
            std::iter::from_fn(|| pool.lend()).take(READ_BATCH).collect();
        let payload = |&buffer| libc::iovec {
            iov_base: pool.start(buffer).wrapping_add(PAYLOAD_OFFSET).cast(),
            iov_len: pool.buffer_bytes() - PAYLOAD_OFFSET,
        };
        let mut payloads: SmallVec<[_; READ_BATCH]> = buffers.iter().map(payload).collect();
        for (index, (&buffer, payload)) in buffers.iter().zip(&mut payloads).enumerate() {
            let (start, mut header) = (pool.start(buffer), empty_header());
            header.msg_name = start.wrapping_add(ADDRESS_OFFSET).cast();
            header.msg_namelen = ADDRESS_BYTES as _;
            header.msg_control = start.wrapping_add(CONTROL_OFFSET).cast();
            header.msg_controllen = CONTROL_BYTES as _;
            header.msg_iov = payload;
            header.msg_iovlen = 1;
            // SAFETY: the pool has aligned room for a batch of headers, which only this call uses.
            unsafe { headers.add(index).write(libc::mmsghdr { msg_hdr: header, msg_len: 0 }) };
        }
        let count = buffers.len() as u32;
        // MSG_TRUNC asks for each datagram's real length.
        // SAFETY: each header points into `payloads` and into a buffer that the pool has lent.
        let read = unsafe {
            libc::recvmmsg(file, headers, count, libc::MSG_TRUNC as _, std::ptr::null_mut())
        };
        let (filled, unused) = buffers.split_at(read.try_into().unwrap_or(0));
        for (index, &buffer) in filled.iter().enumerate() {
            // SAFETY: the buffer was lent above, and the call that filled it has returned.
            inbox
                .push(unsafe { pool.accept(buffer, port, (*headers.add(index)).msg_len as usize) });
        }
        unused.iter().rev().for_each(|&buffer| pool.take_back(buffer));
        filled.len() == READ_BATCH
    }
}

impl Backend for Mmsg {
    fn is_uring(&self) -> bool {
        false
    }

    fn receive(&mut self, pool: &mut Pool, inbox: &mut Vec<Datagram>, timeout: Option<Duration>) {
        let mut readable = std::mem::take(&mut self.readable);
        self.wait(timeout, &mut readable);
        self.first_to_read = self.first_to_read.wrapping_add(1);
        let first = self.first_to_read % readable.len().max(1);
        readable.rotate_left(first);
        while !readable.is_empty() && inbox.len() < RECEIVE_BATCH {
            readable.retain(|&(file, port)| Self::read(file, port, pool, inbox));
        }
        self.readable = readable;
    }

    fn listen(&mut self, port: &PrivatePort, endpoint: EndpointId) {
        let event = EpollEvent::new(EpollFlags::EPOLLIN, port.file() as u64);
        // Should the kernel be out of memory for this, what the port drops is counted there.
        let _ = self.epoll.add(port.socket(), event);
        self.listeners.insert(port, endpoint);
    }

    fn forget(&mut self, port: &PrivatePort) {
        // This fails only if adding it did.
        let _ = self.epoll.delete(port.socket());
        self.listeners.remove(port.file());
    }

    fn send(&mut self, outbox: &Outbox<'_>, refusals: &mut Vec<Refusal>) {
        self.headers.clear();
        self.headers.extend(outbox.headers().map(|msg_hdr| libc::mmsghdr { msg_hdr, msg_len: 0 }));
        let mut next = 0;
        for group in outbox.messages.chunk_by(|one, other| one.outlet == other.outlet) {
            let file = group[0].outlet.socket(&self.sockets).as_raw_fd();
            let end = next + group.len();
            while next < end {
                let rest = &mut self.headers[next..end];
                outbox.confirm(end);
                // SAFETY: the headers point into what `outbox` borrows, which is only read.
                let sent = unsafe { libc::sendmmsg(file, rest.as_mut_ptr(), rest.len() as u32, 0) };
                // The call stops at a message that fails, and gives its error only if it is first.
                next += Errno::result(sent).map_or_else(
                    |errno| {
                        refusals.push(Refusal { message: next, errno });
                        1
                    },
                    |sent| sent as usize,
                );
            }
        }
    }
}
