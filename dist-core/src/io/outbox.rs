//! A batch of messages for the kernel, in the form that both back ends send.

use std::io::IoSlice;
use std::net::{IpAddr, SocketAddr};
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::rc::Rc;

use nix::errno::Errno;
use socket2::Socket;

use super::address::{self, ADDRESS_BYTES};
use super::{PrivatePort, Receipts, SocketIndex, Sockets};

/// The shape of consecutive packets of one flow that can go to a receiver in one message: all of
/// one length, except that the last may be shorter.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Run {
    pub(crate) packets: usize,
    pub(crate) segment_bytes: usize,
    pub(crate) bytes: usize,
}

impl Run {
    pub(crate) fn of_one(bytes: usize) -> Self {
        Self { packets: 1, segment_bytes: bytes, bytes }
    }
}

/// Where a message's packets lie.
#[derive(Clone, Debug)]
pub(crate) enum Body {
    /// As they came: this part of [`Outbox::packets`].
    Original(Range<usize>),
    /// Changed for their receiver, and end to end: this one of [`Outbox::rewritten`].
    Rewritten(usize),
}

/// The socket that a message leaves by.
#[derive(Clone, Debug)]
pub(crate) enum Outlet {
    /// The one that receives at that port.
    Block(SocketIndex),
    Private(PrivatePort),
    /// That of a [`Sender`](super::Sender).
    Sender(Rc<Socket>),
}

impl Outlet {
    /// The port, if it is one that the shard's endpoints share.
    #[inline]
    pub(crate) fn shared_port(&self) -> Option<SocketIndex> {
        match *self {
            Self::Block(port) if port.is_shared() => Some(port),
            _ => None,
        }
    }

    pub(crate) fn socket<'a>(&'a self, sockets: &'a Sockets) -> &'a Socket {
        match self {
            Self::Block(index) => sockets.get(*index),
            Self::Private(port) => port.socket(),
            Self::Sender(socket) => socket,
        }
    }
}

impl PartialEq for Outlet {
    fn eq(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Block(one), Self::Block(other)) => one == other,
            (Self::Private(one), Self::Private(other)) => one == other,
            (Self::Sender(one), Self::Sender(other)) => Rc::ptr_eq(one, other),
            _ => false,
        }
    }
}

/// How a datagram gets to an endpoint.
pub(crate) struct Destination {
    pub(crate) outlet: Outlet,
    /// The source to ask for, where the socket does not settle it.
    pub(crate) source: Option<IpAddr>,
    pub(crate) remote: SocketAddr,
}

impl Destination {
    /// What a datagram has as its source, as far as the shard knows.
    pub(crate) fn local(&self, sockets: &Sockets) -> SocketAddr {
        let bound = match &self.outlet {
            Outlet::Block(socket) => sockets.address(*socket),
            Outlet::Private(port) => port.address(),
            Outlet::Sender(_) => {
                unreachable!("a destination names a port, and a socket is chosen later")
            }
        };
        SocketAddr::new(self.source.unwrap_or(bound.ip()), bound.port())
    }
}

/// One run for one receiver.
#[derive(Clone)]
pub(crate) struct Message {
    pub(crate) body: Body,
    pub(crate) run: Run,
    /// The receiver's slot in the routes.
    pub(crate) receiver: u32,
    pub(crate) outlet: Outlet,
    /// How many of [`Outbox::receipts`] are for it and for earlier messages.
    pub(crate) receipts: u32,
    name: [u8; ADDRESS_BYTES],
    name_length: libc::socklen_t,
    control: Control,
    /// How much of `control` is not about GSO.
    unsegmented_control_length: usize,
}

impl Message {
    pub(crate) fn new(body: Body, run: Run, receiver: u32, destination: Destination) -> Self {
        let mut control = Control { bytes: [0; CONTROL_BYTES], length: 0 };
        if let Some(source) = destination.source {
            control.push_source(source);
        }
        let unsegmented_control_length = control.length;
        if run.packets > 1 {
            let size = run.segment_bytes as u16;
            control.push(libc::SOL_UDP, libc::UDP_SEGMENT, &size.to_ne_bytes());
        }
        let (name, name_length) = address::encode(destination.remote);
        Self {
            body,
            run,
            receiver,
            outlet: destination.outlet,
            receipts: 0,
            name,
            name_length,
            control,
            unsegmented_control_length,
        }
    }

    fn header(&self, slices: &[IoSlice<'_>], is_segmented: bool) -> libc::msghdr {
        let mut header = empty_header();
        header.msg_name = self.name.as_ptr().cast_mut().cast();
        header.msg_namelen = self.name_length;
        // `IoSlice` is guaranteed to be laid out as `iovec`.
        header.msg_iov = slices.as_ptr().cast_mut().cast();
        header.msg_iovlen = slices.len() as _;
        header.msg_control = self.control.bytes.as_ptr().cast_mut().cast();
        header.msg_controllen =
            if is_segmented { self.control.length } else { self.unsegmented_control_length } as _;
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
    pub(crate) rewritten: &'a [IoSlice<'a>],
    pub(crate) messages: &'a [Message],
    pub(crate) receipts: Option<&'a Receipts>,
}

impl<'a> Outbox<'a> {
    /// The most messages that a back end takes at once.
    pub(crate) const CAPACITY: usize = 256;

    /// The octets of a message.
    pub(crate) fn slices(&self, message: &Message) -> &'a [IoSlice<'a>] {
        match &message.body {
            Body::Original(packets) => &self.packets[packets.clone()],
            Body::Rewritten(index) => std::slice::from_ref(&self.rewritten[*index]),
        }
    }

    /// Call it last thing before the system call that takes the first so many messages.
    #[inline]
    pub(super) fn confirm(&self, messages: usize) {
        if let (Some(receipts), Some(last)) = (self.receipts, self.messages[..messages].last()) {
            receipts.confirm(last.receipts);
        }
    }

    /// The `msghdr` of each message. They point into what the outbox borrows.
    pub(super) fn headers(&self) -> impl Iterator<Item = libc::msghdr> {
        let header = |it: &Message| it.header(self.slices(it), it.run.packets > 1);
        self.messages.iter().map(header)
    }

    /// Sends some of a message's packets by an ordinary system call, as a GSO batch if several.
    pub(crate) fn send_now(
        sockets: &Sockets,
        message: &Message,
        packets: &[IoSlice<'_>],
    ) -> nix::Result<()> {
        let header = message.header(packets, packets.len() > 1);
        let socket = message.outlet.socket(sockets).as_raw_fd();
        // SAFETY: the header points into `message` and `packets`, which the kernel only reads.
        Errno::result(unsafe { libc::sendmsg(socket, &raw const header, 0) }).map(drop)
    }
}
