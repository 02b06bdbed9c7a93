//! An AF_XDP socket that only sends.

use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::time::{Duration, Instant};

use libc::{SOL_XDP, xdp_desc};
use nix::errno::Errno;
use nix::sys::socket::{MsgFlags, send};
use socket2::{Domain, Socket, Type};

use super::frame::FRAME_BYTES;
use super::ring::{Consumer, Mapped, Producer};
use crate::io::{Mapping, option, size_send_buffer};

const RING_ENTRIES: u32 = 1024;
/// The kernel frees the queue of a closed socket in the background, so a restart can find it busy.
const BUSY_PATIENCE: Duration = Duration::from_secs(2);
/// So many attempts must fail before the clock is believed, in case the shard was descheduled.
const LEAST_ATTEMPTS: u32 = 2 * RING_ENTRIES;
/// An address that makes the kernel skip a descriptor.
const VOID: u64 = u64::MAX;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Mode {
    /// The kernel copies each frame while it is asked to send.
    Copy,
    /// The device reads the frames in its own time.
    ZeroCopy,
}

impl Mode {
    /// How many frames are used for sending, in rotation. Few stay in the cache, and in copy mode
    /// the kernel takes only 32 in a call.
    fn frames(self) -> u32 {
        match self {
            Self::Copy => 32,
            Self::ZeroCopy => RING_ENTRIES,
        }
    }
}

pub(crate) struct XdpSocket {
    socket: Socket,
    mode: Mode,
    transmit: Producer<Mapped<xdp_desc>>,
    completions: Consumer<Mapped<u64>>,
    frames: Mapping,
    /// Frames that were queued and that the device has not finished with.
    in_flight: u32,
    /// Frames that were queued and will never be sent, since this was last taken.
    pub(super) dropped: usize,
}

impl XdpSocket {
    pub(super) fn bind(interface: u32, queue: u32, mode: Mode) -> io::Result<Self> {
        let start = Instant::now();
        loop {
            match Self::try_bind(interface, queue, mode) {
                Err(error)
                    if error.raw_os_error() == Some(libc::EBUSY)
                        && start.elapsed() < BUSY_PATIENCE =>
                {
                    std::thread::sleep(Duration::from_millis(20));
                }
                outcome => return outcome,
            }
        }
    }

    fn try_bind(interface: u32, queue: u32, mode: Mode) -> io::Result<Self> {
        let socket = Socket::new(Domain::from(libc::AF_XDP), Type::RAW, None)?;
        // In zero-copy mode the driver also receives into this memory on that queue, and passes
        // copies on to the kernel. Without frames of its own it would receive nothing.
        let (flags, receive_frames) = match mode {
            Mode::Copy => (libc::XDP_COPY, 0),
            Mode::ZeroCopy => (libc::XDP_ZEROCOPY, RING_ENTRIES),
        };
        let frames = register_frames(&socket, mode.frames() + receive_frames)?;
        for ring in [libc::XDP_TX_RING, libc::XDP_UMEM_COMPLETION_RING, libc::XDP_UMEM_FILL_RING] {
            option::set(&socket, SOL_XDP, ring, &RING_ENTRIES)?;
        }
        size_send_buffer(&socket, RING_ENTRIES as usize * FRAME_BYTES)?;
        let bytes: [u8; size_of::<libc::xdp_mmap_offsets>()] =
            option::get(&socket, SOL_XDP, libc::XDP_MMAP_OFFSETS)?;
        // SAFETY: the structure is nothing but integers.
        let layouts: libc::xdp_mmap_offsets = unsafe { std::mem::transmute(bytes) };
        let file = socket.as_fd();
        let transmit = Mapped::new(file, libc::XDP_PGOFF_TX_RING as u64, layouts.tx, RING_ENTRIES)?;
        let completions =
            Mapped::new(file, libc::XDP_UMEM_PGOFF_COMPLETION_RING, layouts.cr, RING_ENTRIES)?;
        let mut fill = Producer::new(Mapped::new(
            file,
            libc::XDP_UMEM_PGOFF_FILL_RING,
            layouts.fr,
            RING_ENTRIES,
        )?);
        for frame in mode.frames()..mode.frames() + receive_frames {
            fill.push(u64::from(frame) * FRAME_BYTES as u64);
        }
        let address = libc::sockaddr_xdp {
            sxdp_family: libc::AF_XDP as u16,
            sxdp_flags: flags,
            sxdp_ifindex: interface,
            sxdp_queue_id: queue,
            sxdp_shared_umem_fd: 0,
        };
        let length = size_of_val(&address) as libc::socklen_t;
        // SAFETY: the kernel reads `length` bytes of `address`.
        Errno::result(unsafe {
            libc::bind(file.as_raw_fd(), (&raw const address).cast(), length)
        })?;
        let (transmit, completions) = (Producer::new(transmit), Consumer(completions));
        Ok(Self { socket, mode, transmit, completions, frames, in_flight: 0, dropped: 0 })
    }

    pub(crate) fn is_zero_copy(&self) -> bool {
        self.mode == Mode::ZeroCopy
    }

    /// Whether the next frame in the rotation is free. A device completes frames in order.
    pub(super) fn has_room(&self) -> bool {
        let in_use = if self.is_zero_copy() { self.in_flight } else { self.transmit.unconsumed() };
        in_use < self.mode.frames()
    }

    /// Whether the kernel has taken every queued frame.
    pub(super) fn is_flushed(&self) -> bool {
        self.transmit.unconsumed() == 0
    }

    /// Whether every queued frame has left.
    pub(super) fn is_settled(&self) -> bool {
        self.in_flight == 0
    }

    /// Queues the frame that `write` fills and gives the length of. There must be room.
    pub(super) fn queue(&mut self, write: impl FnOnce(&mut [u8; FRAME_BYTES]) -> usize) {
        assert!(self.has_room(), "the caller makes room");
        let offset = (self.transmit.position() & (self.mode.frames() - 1)) as usize * FRAME_BYTES;
        // SAFETY: there is room, so the kernel has finished with this frame.
        let length = write(unsafe { &mut *self.frames.at(offset, FRAME_BYTES).cast() });
        let descriptor = xdp_desc { addr: offset as u64, len: length as u32, options: 0 };
        self.in_flight += u32::from(self.transmit.push(descriptor));
    }

    /// Has the kernel send until `done`. Returns false if it will not, or `patience` runs out.
    pub(super) fn drive(&mut self, done: fn(&Self) -> bool, patience: Duration) -> bool {
        let (mut attempts, mut deadline) = (0, None);
        while !done(self) {
            match send(self.socket.as_raw_fd(), &[], MsgFlags::MSG_DONTWAIT) {
                Ok(_) | Err(Errno::EAGAIN | Errno::EINTR | Errno::ENOBUFS) => {}
                // The driver took a frame and dropped it.
                Err(Errno::EBUSY) => self.dropped += 1,
                Err(_) => return false,
            }
            self.completions.drain(|_| self.in_flight = self.in_flight.saturating_sub(1));
            attempts += 1;
            if attempts > LEAST_ATTEMPTS {
                let now = Instant::now();
                if now >= *deadline.get_or_insert(now + patience) {
                    return done(self);
                }
            }
        }
        true
    }

    /// Drops the frames that the kernel has not taken, which would otherwise leave stale whenever
    /// the link returned. In zero-copy mode they are the driver's, and stay.
    pub(super) fn abandon(&mut self) {
        if self.is_zero_copy() {
            return;
        }
        let void = |descriptor: xdp_desc| {
            if descriptor.addr != VOID {
                self.dropped += 1;
                self.in_flight = self.in_flight.saturating_sub(1);
            }
            xdp_desc { addr: VOID, ..descriptor }
        };
        // SAFETY: in copy mode the kernel reads the ring only during this thread's own calls.
        unsafe { self.transmit.amend(void) };
    }
}

fn register_frames(socket: &Socket, count: u32) -> io::Result<Mapping> {
    let bytes = count as usize * FRAME_BYTES;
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
        let bind = || XdpSocket::bind(nix::net::if_::if_nametoindex("wire")?, 0, Mode::Copy);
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
        assert!(socket.is_settled());
    }
}
