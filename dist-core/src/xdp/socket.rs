//! An AF_XDP socket that only sends (the kernel's Documentation/networking/af_xdp.rst).
//!
//! A frame is the kernel's from when it is queued until the completion ring returns it. That holds
//! in copy mode too, where virtio reads the frame in place.

use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::time::{Duration, Instant};

use libc::{SOL_XDP, xdp_desc};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::socket::{MsgFlags, send};
use socket2::{Domain, Socket, Type};

use super::frame::FRAME_BYTES;
use super::ring::{Consumer, Mapped, Producer};
use super::sizes::Sizes;
use super::stock::{Reuse, Stock, offset_of};
use crate::io::{Mapping, option, size_send_buffer};

/// In copy mode the kernel takes only so many frames in a call.
const COPY_BATCH: u32 = 32;
/// What the send buffer is charged in copy mode for a frame of the usual MTU, until it completes.
const CHARGE_BYTES: usize = FRAME_BYTES + 512;
/// The kernel frees a closed socket in the background. So a restart can find the queue busy, and copy
/// mode can find the memory of an attempt at zero-copy still locked.
const BUSY_PATIENCE: Duration = Duration::from_secs(2);
/// So many attempts must fail before the clock is believed, in case the shard was descheduled.
const LEAST_ATTEMPTS: u32 = 2048;
/// A device that completes nothing for this long is not sending. Its driver is only slow to say that
/// the last frames have left.
const QUIET: Duration = Duration::from_micros(500);
/// An address that makes the kernel skip a descriptor.
const VOID: u64 = u64::MAX;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Mode {
    /// The kernel hands frames to the driver while it is asked to send.
    Copy,
    /// The driver takes the frames in its own time.
    ZeroCopy,
}

/// Frames whose descriptors were made void. The kernel may have taken the oldest of them before
/// that: when a driver is busy, it leaves the ring's cursor behind.
struct Abandoned {
    /// The newest first.
    frames: Vec<u64>,
    are_counted: bool,
    /// How many descriptors the kernel had skipped before these.
    skipped_before: u64,
}

pub(crate) struct XdpSocket {
    socket: Socket,
    mode: Mode,
    has_ring: bool,
    transmit: Producer<Mapped<xdp_desc>>,
    completions: Consumer<Mapped<u64>>,
    fill: Producer<Mapped<u64>>,
    frames: Mapping,
    stock: Stock,
    /// The most frames that wait for the kernel to take them.
    batch: u32,
    abandoned: Abandoned,
    /// A wait for the device has run out, and it has completed nothing since.
    is_stuck: bool,
    /// Frames that were queued and will never be sent, since this was last taken.
    pub(super) dropped: usize,
}

impl XdpSocket {
    pub(super) fn bind(interface: u32, queue: u32, mode: Mode, sizes: Sizes) -> io::Result<Self> {
        let start = Instant::now();
        let may_pass = |error: &io::Error| match error.raw_os_error() {
            Some(libc::EBUSY) => true,
            Some(libc::ENOBUFS) => mode == Mode::Copy,
            _ => false,
        };
        loop {
            match Self::try_bind(interface, queue, mode, sizes) {
                Err(error) if may_pass(&error) && start.elapsed() < BUSY_PATIENCE => {
                    std::thread::sleep(Duration::from_millis(2));
                }
                outcome => return outcome,
            }
        }
    }

    fn try_bind(interface: u32, queue: u32, mode: Mode, sizes: Sizes) -> io::Result<Self> {
        let socket = Socket::new(Domain::from(libc::AF_XDP), Type::RAW, None)?;
        let Sizes { mut send_frames, has_ring, .. } = sizes;
        size_send_buffer(&socket, send_frames as usize * CHARGE_BYTES)?;
        if !has_ring {
            // The frames must run out before the buffer does, or that would pass for a busy device.
            let charged_frames = socket.send_buffer_size()? / CHARGE_BYTES;
            send_frames = send_frames.min(charged_frames.max(1) as u32);
        }
        let (flags, batch, receive_frames) = match mode {
            Mode::Copy => (libc::XDP_COPY, COPY_BATCH, 0),
            Mode::ZeroCopy => (libc::XDP_ZEROCOPY, send_frames, sizes.receive_frames),
        };
        let frames = register_frames(&socket, send_frames + receive_frames)?;

        let entries = (send_frames + COPY_BATCH).next_power_of_two();
        let fill_entries = receive_frames.next_power_of_two();
        option::set(&socket, SOL_XDP, libc::XDP_TX_RING, &entries)?;
        option::set(&socket, SOL_XDP, libc::XDP_UMEM_COMPLETION_RING, &entries)?;
        option::set(&socket, SOL_XDP, libc::XDP_UMEM_FILL_RING, &fill_entries)?;
        let bytes: [u8; size_of::<libc::xdp_mmap_offsets>()] =
            option::get(&socket, SOL_XDP, libc::XDP_MMAP_OFFSETS)?;
        // SAFETY: the structure is nothing but integers.
        let layouts: libc::xdp_mmap_offsets = unsafe { std::mem::transmute(bytes) };
        let file = socket.as_fd();
        let transmit = Mapped::new(file, libc::XDP_PGOFF_TX_RING as u64, layouts.tx, entries)?;
        let completions =
            Mapped::new(file, libc::XDP_UMEM_PGOFF_COMPLETION_RING, layouts.cr, entries)?;
        let fill = Mapped::new(file, libc::XDP_UMEM_PGOFF_FILL_RING, layouts.fr, fill_entries)?;
        let mut fill = Producer::new(fill);
        for frame in send_frames..send_frames + receive_frames {
            fill.push(offset_of(frame));
        }

        bind_to_queue(&socket, interface, queue, flags | libc::XDP_USE_NEED_WAKEUP)?;
        Ok(Self {
            socket,
            mode,
            has_ring,
            transmit: Producer::new(transmit),
            completions: Consumer(completions),
            fill,
            frames,
            stock: Stock::new(send_frames, if has_ring { Reuse::Last } else { Reuse::Soon }),
            batch,
            abandoned: Abandoned {
                frames: Vec::with_capacity(COPY_BATCH as usize),
                are_counted: false,
                skipped_before: 0,
            },
            is_stuck: false,
            dropped: 0,
        })
    }

    pub(crate) fn is_zero_copy(&self) -> bool {
        self.mode == Mode::ZeroCopy
    }

    /// Whether the frames that are out are the device's own to send.
    pub(super) fn has_ring(&self) -> bool {
        self.has_ring
    }

    pub(super) fn free_frames(&self) -> usize {
        self.stock.free()
    }

    /// Whether a frame can be queued.
    pub(super) fn has_room(&self) -> bool {
        self.stock.free() > 0
            && self.transmit.unconsumed() < self.batch
            && self.abandoned.frames.is_empty()
    }

    /// Whether the kernel has taken every queued frame.
    pub(super) fn is_flushed(&self) -> bool {
        self.transmit.unconsumed() == 0
    }

    /// Queues the frame that `write` fills and gives the length of. There must be room.
    pub(super) fn queue(&mut self, write: impl FnOnce(&mut [u8; FRAME_BYTES]) -> usize) {
        let frame = self.stock.lend().expect("the caller makes room");
        // SAFETY: the frame was free, so nothing else refers to it and the kernel has given it back.
        let length = write(unsafe { &mut *self.frames.at(frame as usize, FRAME_BYTES).cast() });
        let is_queued =
            self.transmit.push(xdp_desc { addr: frame, len: length as u32, options: 0 });
        assert!(is_queued, "the ring has a place for every frame");
    }

    /// Has the kernel send until `done`. Returns false if it will not, or `patience` runs out. A
    /// device that is stuck is tried, but not waited for again.
    pub(super) fn drive(&mut self, done: fn(&Self) -> bool, patience: Duration) -> bool {
        let (mut attempts, mut deadline) = (0, None);
        while !done(self) {
            if !self.kick() {
                return false;
            }
            self.reap();
            attempts += 1;
            // A call can end at each frame of a batch.
            if self.is_stuck && attempts > COPY_BATCH {
                return done(self);
            }
            if attempts > LEAST_ATTEMPTS {
                let now = Instant::now();
                if now >= *deadline.get_or_insert(now + patience) {
                    self.is_stuck = !done(self);
                    return !self.is_stuck;
                }
            }
        }
        true
    }

    /// Waits for the device to empty its ring, for as long as it is seen to be sending.
    pub(super) fn settle(&mut self, patience: Duration) {
        let start = Instant::now();
        let mut last_completion = start;
        while self.has_ring && !self.is_stuck && !self.stock.is_whole() && self.kick() {
            let now = Instant::now();
            if self.reap() {
                last_completion = now;
            }
            if now - last_completion > QUIET || now - start > patience.max(QUIET) {
                return;
            }
        }
    }

    /// Asks the kernel to send, if it needs asking. Returns false if the interface is down or gone.
    fn kick(&mut self) -> bool {
        if !self.transmit.needs_wakeup() {
            return true;
        }
        match send(self.socket.as_raw_fd(), &[], MsgFlags::MSG_DONTWAIT) {
            Ok(_) | Err(Errno::EAGAIN | Errno::EINTR | Errno::ENOBUFS | Errno::ENOMEM) => {}
            // The driver took a frame and dropped it.
            Err(Errno::EBUSY) => self.dropped += 1,
            Err(_) => return false,
        }
        true
    }

    /// Takes back the frames that the kernel is done with. Tells whether any has completed.
    pub(super) fn reap(&mut self) -> bool {
        let mut any = false;
        self.completions.drain(|frame| any |= self.stock.complete(frame));
        self.is_stuck &= !any;
        if !self.abandoned.frames.is_empty() && self.is_flushed() {
            self.reclaim();
        }
        any
    }

    /// Drops the frames that the kernel has not taken, which would otherwise leave stale whenever
    /// the link returned. In zero-copy mode they are the driver's, and stay.
    pub(super) fn abandon(&mut self) {
        if self.is_zero_copy() || !self.abandoned.frames.is_empty() {
            return;
        }
        let void = |descriptor: xdp_desc| {
            self.abandoned.frames.push(descriptor.addr);
            xdp_desc { addr: VOID, ..descriptor }
        };
        // SAFETY: in copy mode the kernel reads the ring only during a `send` or a `poll` of the
        // socket, and no other thread has it.
        unsafe { self.transmit.amend(void) };
        // Some kernels skip one descriptor in a call.
        let is_up = (0..=self.abandoned.frames.len()).all(|_| self.kick());
        // They are counted once it is known how many were skipped, unless that may be never.
        self.abandoned.are_counted = !is_up;
        if !is_up {
            self.dropped += self.abandoned.frames.len();
        }
        self.reap();
    }

    /// Frees the abandoned frames that the kernel skipped. The others come back as they complete.
    fn reclaim(&mut self) {
        // `struct xdp_statistics` starts with rx_dropped, rx_invalid_descs and tx_invalid_descs.
        let Ok(figures) = option::get::<24>(&self.socket, SOL_XDP, libc::XDP_STATISTICS) else {
            return;
        };
        let total = u64::from_ne_bytes(figures.as_chunks().0[2]);
        let skipped = total - std::mem::replace(&mut self.abandoned.skipped_before, total);
        for frame in self.abandoned.frames.drain(..).take(skipped as usize) {
            self.stock.cancel(frame);
            self.dropped += usize::from(!self.abandoned.are_counted);
        }
    }

    /// A driver that has run short of frames to receive into stops receiving until it is woken.
    pub(super) fn keep_receiving(&self) {
        if self.fill.needs_wakeup() {
            wake_driver(&self.socket);
        }
    }

    /// For [`wake_driver`] while the shard sleeps. Only zero-copy needs that, or allows it.
    pub(super) fn waker(&self) -> io::Result<OwnedFd> {
        assert!(self.is_zero_copy(), "in copy mode a poll would read the ring under `abandon`");
        self.socket.as_fd().try_clone_to_owned()
    }
}

/// Wakes the driver if it has asked for that.
pub(super) fn wake_driver(socket: impl AsFd) {
    // The call does it, whatever its result.
    let _ = poll(&mut [PollFd::new(socket.as_fd(), PollFlags::POLLIN)], PollTimeout::ZERO);
}

fn bind_to_queue(socket: &Socket, interface: u32, queue: u32, flags: u16) -> io::Result<()> {
    let address = libc::sockaddr_xdp {
        sxdp_family: libc::AF_XDP as u16,
        sxdp_flags: flags,
        sxdp_ifindex: interface,
        sxdp_queue_id: queue,
        sxdp_shared_umem_fd: 0,
    };
    let length = size_of_val(&address) as libc::socklen_t;
    // SAFETY: the kernel reads `length` bytes of `address`.
    Errno::result(unsafe { libc::bind(socket.as_raw_fd(), (&raw const address).cast(), length) })?;
    Ok(())
}

fn register_frames(socket: &Socket, count: u32) -> io::Result<Mapping> {
    // The kernel takes only whole pages, of up to 64 KiB.
    let bytes = (count as usize * FRAME_BYTES).next_multiple_of(64 << 10);
    let frames = Mapping::anonymous(bytes)?;
    let registration = libc::xdp_umem_reg {
        addr: frames.at(0, bytes) as u64,
        len: bytes as u64,
        chunk_size: FRAME_BYTES as u32,
        headroom: 0,
        flags: 0,
        tx_metadata_len: 0,
    };
    // The kernel pins the pages, so they stay its own to use even after they are unmapped.
    option::set(socket, SOL_XDP, libc::XDP_UMEM_REG, &registration)?;
    Ok(frames)
}

#[cfg(test)]
mod tests {
    use mcdist_testkit::{Namespace, need_namespaces};

    use super::*;

    #[test]
    fn frames_that_the_link_does_not_take_are_counted_and_never_sent() {
        if !need_namespaces() {
            return;
        }
        let (near, far) = (Namespace::create(), Namespace::create());
        near.link("wire", &[], &far, &[]);
        let index = || nix::net::if_::if_nametoindex("wire").unwrap();
        let bind = || XdpSocket::bind(index(), 0, Mode::Copy, Sizes::new(None));
        let mut socket = near.enter(bind).unwrap();
        let mut offer = |frames, bytes| {
            (0..frames).for_each(|_| socket.queue(|_| bytes));
            let flushed = socket.drive(XdpSocket::is_flushed, Duration::from_secs(30));
            socket.abandon();
            (flushed, std::mem::take(&mut socket.dropped))
        };
        assert_eq!(offer(3, 60), (true, 0));
        assert_eq!(offer(2, 2000), (true, 2), "over the MTU");

        near.run("ip link set wire down");
        assert_eq!(offer(5, 2000), (false, 5));
        near.run("ip link set wire up");
        // Had the five been offered again, the driver would have refused them again.
        assert_eq!(offer(0, 0), (true, 0));
        assert!(socket.stock.is_whole() && socket.has_room());
    }
}
