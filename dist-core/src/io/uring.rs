//! The io_uring back end: a multishot receive on each socket, and sends in batches.
//!
//! The ring defers its work (`IORING_SETUP_DEFER_TASKRUN`), so datagrams are read only while
//! `receive` asks for completions. Sends carry `MSG_DONTWAIT`, so they are over when their
//! submission returns. Otherwise the kernel would retry them later, in any order.

use std::io;
use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::sync::Arc;
use std::time::Duration;

use io_uring::types::{CancelBuilder, Fd, Fixed, SubmitArgs, Timespec};
use io_uring::{EnterFlags, IoUring, cqueue, opcode, squeue};
use nix::errno::Errno;

use super::address::ADDRESS_BYTES;
use super::buffer_ring::BufferRing;
use super::layout::{CONTROL_BYTES, LENGTH_OFFSET};
use super::outbox::empty_header;
use super::private::Listeners;
use super::{
    BLOCK_SOCKETS, Backend, Datagram, MAX_BLOCKS, Outbox, Pool, Port, PrivatePort, RECEIVE_BATCH,
    Refusal, SocketIndex, Sockets,
};
use crate::EndpointId;
use crate::io::Bell;

/// A request that outlasts a turn, or that ends one. A send's user data is its message's index.
#[derive(Clone, Copy)]
enum Request {
    Bell,
    Block(SocketIndex),
    Private(RawFd),
    /// Of a private port's receive.
    Cancel(RawFd),
}

impl Request {
    fn user_data(self) -> u64 {
        match self {
            Self::Bell => 0,
            Self::Block(socket) => 1 << 32 | u64::from(socket.0),
            Self::Private(file) => 2 << 32 | file as u64,
            Self::Cancel(file) => 3 << 32 | file as u64,
        }
    }

    fn from_user_data(data: u64) -> Self {
        match data >> 32 {
            0 => Self::Bell,
            1 => Self::Block(SocketIndex(data as u16)),
            2 => Self::Private(data as RawFd),
            _ => Self::Cancel(data as RawFd),
        }
    }
}

/// The registered files are the bell, and then the sockets of the shared block.
const BELL_FILE: Fixed = Fixed(0);

pub(super) struct Uring {
    ring: IoUring,
    buffers: BufferRing,
    /// Tells a multishot receive how much room to leave before the payload.
    receive_layout: Box<libc::msghdr>,
    sockets: Arc<Sockets>,
    /// How many blocks have been given their receives.
    blocks: usize,
    /// A private port stays here until its receive has ended, so that its descriptor is not reused.
    listeners: Listeners,
    /// The requests to submit at the next receive.
    unarmed: Vec<Request>,
    headers: Vec<libc::msghdr>,
    /// The sockets outlive the process, so nobody waits for the ring to let go of them.
    is_kept: bool,
}

impl Uring {
    /// Fails unless this thread can really use everything that the back end needs.
    pub(super) fn new(
        sockets: &Arc<Sockets>,
        bell: &Bell,
        pool: &Pool,
        is_kept: bool,
    ) -> io::Result<Self> {
        let ring = IoUring::builder()
            .setup_single_issuer()
            .setup_defer_taskrun()
            .setup_taskrun_flag()
            .setup_submit_all()
            // Room for a completion for every buffer and every block's sockets. Should private ports
            // end more requests than that at once, the kernel keeps the rest for the next receive.
            .setup_cqsize(2 * pool.capacity().max(MAX_BLOCKS * BLOCK_SOCKETS + 1) as u32)
            .build(Outbox::CAPACITY as u32)?;
        let mut files = vec![bell.as_fd().as_raw_fd()];
        let shared = sockets.iter().filter(|(index, _)| index.is_shared());
        files.extend(shared.map(|(_, socket)| socket.as_raw_fd()));
        // SAFETY: `drop` unregisters it, or cancels the receives, before any field is dropped.
        let buffers = unsafe { BufferRing::register(&ring, pool) }?;
        let mut receive_layout = Box::new(empty_header());
        receive_layout.msg_namelen = ADDRESS_BYTES as _;
        receive_layout.msg_controllen = CONTROL_BYTES as _;
        let uring = Self {
            ring,
            buffers,
            receive_layout,
            sockets: Arc::clone(sockets),
            blocks: 0,
            listeners: Listeners::default(),
            unarmed: vec![Request::Bell],
            headers: Vec::with_capacity(Outbox::CAPACITY),
            is_kept,
        };
        uring.ring.submitter().register_files(&files)?;
        uring.ring.submit()?;
        Ok(uring)
    }

    /// Starts a multishot request on each file that is new, or whose last one has ended.
    fn arm(&mut self) {
        for (index, block) in self.sockets.blocks_from(self.blocks) {
            self.blocks += 1;
            self.unarmed.reserve(self.blocks * BLOCK_SOCKETS + self.listeners.len());
            self.unarmed.extend(block.sockets(index).map(|(socket, _)| Request::Block(socket)));
        }
        while let Some(request) = self.unarmed.pop() {
            // The two ways to name a file are different types. MSG_TRUNC asks for each datagram's
            // real length.
            macro_rules! receive {
                ($file:expr) => {
                    opcode::RecvMsgMulti::new($file, &*self.receive_layout, BufferRing::GROUP)
                        .flags(libc::MSG_TRUNC as u32)
                        .build()
                };
            }
            let entry = match request {
                // Each write completes this once, so the bell need never be read.
                Request::Bell => {
                    opcode::PollAdd::new(BELL_FILE, libc::POLLIN as u32).multi(true).build()
                }
                Request::Block(socket) if socket.is_shared() => {
                    receive!(Fixed(1 + u32::from(socket.0)))
                }
                Request::Block(socket) => receive!(Fd(self.sockets.get(socket).as_raw_fd())),
                Request::Private(file) if self.listeners.port(file).is_some() => receive!(Fd(file)),
                Request::Private(file) => {
                    self.listeners.remove(file);
                    continue;
                }
                Request::Cancel(file) => {
                    opcode::AsyncCancel::new(Request::Private(file).user_data()).build()
                }
            };
            if self.ring.submission().is_full() {
                self.submit();
            }
            // SAFETY: the kernel copies the layout as it takes the request, and the buffers live until
            // `drop` has taken them back.
            unsafe { self.ring.submission().push(&entry.user_data(request.user_data())) }
                .expect("the submission queue has just been given room");
        }
    }

    /// Submits whatever is queued, lets the kernel receive, and waits for one completion.
    fn collect(&mut self, timeout: Option<Duration>) {
        let mut flags = EnterFlags::empty();
        // A shard that waits for packets is idle, and should not show as waiting for a disk.
        flags.set(EnterFlags::NO_IOWAIT, self.ring.params().is_feature_no_iowait());
        let limit = timeout.map(Timespec::from);
        let arguments = match &limit {
            Some(limit) => SubmitArgs::new().timespec(limit),
            None => SubmitArgs::new(),
        };
        if timeout == Some(Duration::ZERO) {
            self.enter(EnterFlags::GETEVENTS);
        } else {
            expect_transient(
                self.ring.submitter().submit_with_args_and_flags(1, &arguments, flags),
            );
        }
        self.submit();
    }

    /// Returns only when the kernel has taken every queued request.
    fn submit(&mut self) {
        while !self.ring.submission().is_empty() {
            self.enter(EnterFlags::empty());
        }
    }

    fn enter(&mut self, flags: EnterFlags) {
        let queued = self.ring.submission().len() as u32;
        // SAFETY: no argument is passed, and each request was vouched for when it was queued.
        expect_transient(unsafe {
            self.ring.submitter().enter::<libc::sigset_t>(queued, 0, flags.bits(), None)
        });
    }

    fn reap(&mut self, pool: &mut Pool, inbox: &mut Vec<Datagram>) {
        for completion in self.ring.completion() {
            let request = Request::from_user_data(completion.user_data());
            let port = match request {
                Request::Bell => None,
                Request::Block(socket) => Some(Port::Block(socket)),
                Request::Private(file) => self.listeners.last_port(file),
                Request::Cancel(_) => continue,
            };
            if !cqueue::more(completion.flags()) {
                self.unarmed.push(request);
            }
            let Some(buffer) = cqueue::buffer_select(completion.flags()) else { continue };
            let Some(port) = port.filter(|_| completion.result() >= 0) else {
                pool.discard(buffer);
                continue;
            };
            // SAFETY: the completion hands back a buffer that `refill` lent. It is aligned, and
            // starts with the header that the kernel wrote.
            inbox.push(unsafe {
                let length = pool.start(buffer).add(LENGTH_OFFSET).cast::<u32>().read();
                pool.accept(buffer, port, length as usize)
            });
        }
    }
}

impl Backend for Uring {
    fn is_uring(&self) -> bool {
        true
    }

    fn receive(
        &mut self,
        pool: &mut Pool,
        inbox: &mut Vec<Datagram>,
        mut timeout: Option<Duration>,
    ) {
        self.buffers.refill(pool);
        while pool.room() > 0 && inbox.len() < RECEIVE_BATCH {
            let before = inbox.len();
            self.arm();
            self.collect(timeout);
            self.reap(pool, inbox);
            // Linux 6.12 leaves a busy socket after a few dozen datagrams, and flags that; 6.1 reads
            // on while it has buffers. The flag can also stay up with no work behind it.
            if inbox.len() == before || !self.ring.submission().taskrun() {
                break;
            }
            timeout = Some(Duration::ZERO);
        }
    }

    fn listen(&mut self, port: &PrivatePort, endpoint: EndpointId) {
        // One that was forgotten a moment ago still has its receive, or will be given a new one.
        if self.listeners.insert(port, endpoint) {
            self.unarmed.reserve(self.blocks * BLOCK_SOCKETS + self.listeners.len());
            self.unarmed.push(Request::Private(port.file()));
        }
    }

    fn forget(&mut self, port: &PrivatePort) {
        self.listeners.retire(port.file());
        self.unarmed.push(Request::Cancel(port.file()));
    }

    fn send(&mut self, outbox: &Outbox<'_>, refusals: &mut Vec<Refusal>) {
        self.headers.clear();
        self.headers.extend(outbox.headers());
        let mut queue = self.ring.submission();
        for (index, (message, header)) in outbox.messages.iter().zip(&self.headers).enumerate() {
            let socket = Fd(message.outlet.socket(&self.sockets).as_raw_fd());
            let request = if header.msg_controllen == 0 {
                // This spares the kernel copying a `msghdr` and an `iovec`.
                let packet = &outbox.slices(message)[0];
                opcode::Send::new(socket, packet.as_ptr(), packet.len() as u32)
                    .dest_addr(header.msg_name.cast())
                    .dest_addr_len(header.msg_namelen)
                    .flags(libc::MSG_DONTWAIT)
                    .build()
            } else {
                opcode::SendMsg::new(socket, header).flags(libc::MSG_DONTWAIT as u32).build()
            };
            let request = request.flags(squeue::Flags::SKIP_SUCCESS).user_data(index as u64);
            // SAFETY: the request points into `headers` and `outbox`, and ends within `submit`.
            unsafe { queue.push(&request) }.expect("the submission queue holds a whole outbox");
        }
        drop(queue);
        outbox.confirm(outbox.messages.len());
        self.submit();
        refusals.extend(self.ring.completion().map(|completion| Refusal {
            message: completion.user_data() as usize,
            errno: Errno::from_raw(-completion.result()),
        }));
    }
}

impl Drop for Uring {
    /// The kernel tears a closed ring down in the background, which would keep the ports bound.
    fn drop(&mut self) {
        let submitter = self.ring.submitter();
        // Without buffers, the receives can take nothing from sockets that may outlive us.
        let is_harmless = submitter.unregister_buf_ring(BufferRing::GROUP).is_ok();
        // Cancelling takes the kernel the square of their number: seconds, with many private ports.
        if is_harmless && self.is_kept {
            return;
        }
        let _ = submitter.register_sync_cancel(None, CancelBuilder::any());
        // SAFETY: this submits nothing and passes no argument. It runs the cancellations.
        let _ =
            unsafe { submitter.enter::<libc::sigset_t>(0, 0, EnterFlags::GETEVENTS.bits(), None) };
        let _ = submitter.unregister_files();
    }
}

fn expect_transient(outcome: io::Result<usize>) {
    if let Err(error) = outcome {
        let transient = [libc::ETIME, libc::EINTR, libc::EAGAIN, libc::EBUSY, libc::ENOMEM];
        let errno = error.raw_os_error().unwrap_or(0);
        assert!(transient.contains(&errno), "a ring that was set up stays usable: {error}");
    }
}
