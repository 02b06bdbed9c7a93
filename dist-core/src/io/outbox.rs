//! A batch of messages for the kernel, in the form that both back ends send.

use std::io::IoSlice;
use std::net::{IpAddr, SocketAddr};
use std::ops::Range;
use std::os::fd::AsRawFd;

use nix::errno::Errno;
use socket2::Socket;

use super::address::{self, ADDRESS_BYTES};
use super::{SocketIndex, Sockets};
use crate::routes::Slot;

/// Consecutive packets of one flow that can go to a receiver in one message: all of one length,
/// except that the last may be shorter.
#[derive(Clone, Debug)]
pub(crate) struct Run {
    /// Its place in [`Outbox::packets`].
    pub(crate) packets: Range<usize>,
    pub(crate) bytes: usize,
}

/// One run for one receiver.
#[derive(Clone)]
pub(crate) struct Message {
    pub(crate) run: Run,
    pub(crate) receiver: Slot,
    pub(crate) socket: SocketIndex,
    /// It goes by the port's [express](Sockets::express) socket.
    pub(crate) is_express: bool,
    /// Set once it is known not to have gone out whole at the first attempt.
    pub(crate) refused: bool,
    name: [u8; ADDRESS_BYTES],
    name_length: libc::socklen_t,
    control: Control,
    /// How much of `control` is not about GSO.
    unsegmented_control_length: usize,
}

impl Message {
    /// `source` is given only where the socket's own address does not settle it.
    pub(crate) fn new(
        run: &Run,
        segment_bytes: usize,
        receiver: Slot,
        socket: SocketIndex,
        source: Option<IpAddr>,
        remote: SocketAddr,
    ) -> Self {
        let mut control = Control { bytes: [0; CONTROL_BYTES], length: 0 };
        if let Some(source) = source {
            control.push_source(source);
        }
        let unsegmented_control_length = control.length;
        if run.packets.len() > 1 {
            control.push(libc::SOL_UDP, libc::UDP_SEGMENT, &(segment_bytes as u16).to_ne_bytes());
        }
        let (name, name_length) = address::encode(remote);
        let run = run.clone();
        Self {
            run,
            receiver,
            socket,
            is_express: false,
            refused: false,
            name,
            name_length,
            control,
            unsegmented_control_length,
        }
    }

    pub(crate) fn outlet<'a>(&self, sockets: &'a Sockets) -> &'a Socket {
        if self.is_express { sockets.express(self.socket) } else { sockets.get(self.socket) }
    }

    fn header(&self, packets: &[IoSlice<'_>]) -> libc::msghdr {
        let mut header = empty_header();
        header.msg_name = self.name.as_ptr().cast_mut().cast();
        header.msg_namelen = self.name_length;
        // `IoSlice` is guaranteed to be laid out as `iovec`.
        header.msg_iov = packets.as_ptr().cast_mut().cast();
        header.msg_iovlen = packets.len() as _;
        header.msg_control = self.control.bytes.as_ptr().cast_mut().cast();
        header.msg_controllen =
            if packets.len() > 1 { self.control.length } else { self.unsegmented_control_length }
                as _;
        header
    }
}

pub(super) fn empty_header() -> libc::msghdr {
    // SAFETY: `msghdr` is pointers and integers, for which zero is valid.
    unsafe { std::mem::zeroed() }
}

/// Room for an IPv6 source address and a segment size.
const CONTROL_BYTES: usize = 64;

/// Ancillary data (cmsg(3)).
#[derive(Clone)]
#[repr(C, align(8))]
struct Control {
    bytes: [u8; CONTROL_BYTES],
    length: usize,
}

impl Control {
    fn push(&mut self, level: i32, kind: i32, data: &[u8]) {
        const WORD: usize = size_of::<usize>();
        let length = WORD + 8 + data.len();
        let entry = &mut self.bytes[self.length..][..length];
        entry[..WORD].copy_from_slice(&length.to_ne_bytes());
        entry[WORD..][..4].copy_from_slice(&level.to_ne_bytes());
        entry[WORD + 4..][..4].copy_from_slice(&kind.to_ne_bytes());
        entry[WORD + 8..].copy_from_slice(data);
        self.length += length.next_multiple_of(WORD);
    }

    fn push_source(&mut self, source: IpAddr) {
        match source {
            IpAddr::V4(source) => {
                let mut info = [0; size_of::<libc::in_pktinfo>()];
                info[4..8].copy_from_slice(&source.octets());
                self.push(libc::IPPROTO_IP, libc::IP_PKTINFO, &info);
            }
            IpAddr::V6(source) => {
                let mut info = [0; size_of::<libc::in6_pktinfo>()];
                info[..16].copy_from_slice(&source.octets());
                self.push(libc::IPPROTO_IPV6, libc::IPV6_PKTINFO, &info);
            }
        }
    }
}

/// Messages and the packets that they refer to.
///
/// No two messages carry the same flow to the same receiver. One can therefore be refused and sent
/// again after the others without any receiver seeing a change of order.
pub(crate) struct Outbox<'a> {
    pub(crate) packets: &'a [IoSlice<'a>],
    pub(crate) messages: &'a [Message],
}

impl Outbox<'_> {
    /// The most messages that a back end takes at once.
    pub(crate) const CAPACITY: usize = 256;

    /// The `msghdr` of each message. They point into what the outbox borrows.
    pub(super) fn headers(&self) -> impl Iterator<Item = libc::msghdr> {
        self.messages
            .iter()
            .map(|message| message.header(&self.packets[message.run.packets.clone()]))
    }

    /// Sends some of a message's packets by an ordinary system call, as a GSO batch if several.
    pub(crate) fn send_now(
        sockets: &Sockets,
        message: &Message,
        packets: &[IoSlice<'_>],
    ) -> nix::Result<()> {
        let header = message.header(packets);
        let socket = message.outlet(sockets).as_raw_fd();
        // SAFETY: the header points into `message` and `packets`, which the kernel only reads.
        Errno::result(unsafe { libc::sendmsg(socket, &raw const header, 0) }).map(drop)
    }
}
