//! The control port: one UDP socket for each address family, shared by all calls.

use std::collections::VecDeque;
use std::io::{self, IoSlice, IoSliceMut};
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsRawFd;

use anyhow::Context;
use mio::unix::SourceFd;
use mio::{Interest, Registry, Token};
use nix::errno::Errno;
use nix::libc;
use nix::sys::socket::{
    self, ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage, sockopt,
};
use socket2::{Domain, Socket, Type};

use crate::metrics::{ControlDrop, Metrics};

/// Asked of the kernel in each direction: every member of a large call answers a notification at once.
const SOCKET_BUFFER_BYTES: usize = 8 << 20;
/// Messages that may wait for room in the send buffer.
const MAX_UNSENT: usize = 1 << 16;

/// Where a member's control messages go.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Destination {
    pub remote: SocketAddr,
    /// The address to send from. If unspecified, the kernel chooses.
    pub source: IpAddr,
}

struct Listener {
    socket: Socket,
    is_ipv4: bool,
    /// The kernel's count of datagrams that found the receive buffer full.
    overflows: u32,
}

pub(crate) struct ControlPort {
    number: u16,
    listeners: Vec<Listener>,
    unsent: VecDeque<(Destination, Vec<u8>)>,
}

impl ControlPort {
    /// Port 0 finds one that is free on all of `addresses`.
    pub(crate) fn bind(addresses: &[IpAddr], port: u16) -> anyhow::Result<Self> {
        let retries = if port == 0 { 16 } else { 0 };
        let mut attempts = (0..retries).filter_map(|_| Self::bind_all(addresses, port).ok());
        attempts.next().map_or_else(|| Self::bind_all(addresses, port), Ok)
    }

    fn bind_all(addresses: &[IpAddr], mut number: u16) -> anyhow::Result<Self> {
        let mut listeners = Vec::new();
        for &ip in addresses {
            let address = SocketAddr::new(ip, number);
            let socket = open(address).with_context(|| {
                format!("cannot bind the control port {address} (see --bind and --base-port)")
            })?;
            number = socket.local_addr()?.as_socket().map_or(number, |bound| bound.port());
            listeners.push(Listener { socket, is_ipv4: ip.is_ipv4(), overflows: 0 });
        }
        Ok(Self { number, listeners, unsent: VecDeque::new() })
    }

    /// Sets the DSCP of all that it sends.
    pub(crate) fn mark(&self, dscp: u8) -> io::Result<()> {
        let class = u32::from(dscp) << 2;
        self.listeners.iter().try_for_each(|Listener { socket, is_ipv4, .. }| {
            if *is_ipv4 { socket.set_tos_v4(class) } else { socket.set_tclass_v6(class) }
        })
    }

    pub(crate) fn number(&self) -> u16 {
        self.number
    }

    pub(super) fn register(&self, registry: &Registry) -> io::Result<()> {
        self.listeners.iter().try_for_each(|Listener { socket, .. }| {
            registry.register(&mut SourceFd(&socket.as_raw_fd()), Token(1), Interest::READABLE)
        })
    }

    /// The next datagram's length and source, if one waits.
    pub(super) fn receive(
        &mut self,
        buffer: &mut [u8],
        metrics: &Metrics,
    ) -> Option<(usize, SocketAddr)> {
        // The families take turns at being first, so a flood in one does not starve the other.
        self.listeners.rotate_left(1);
        self.listeners.iter_mut().find_map(|listener| listener.receive(buffer, metrics))
    }

    /// Sends a datagram now, or in its turn once the send buffer has room.
    pub(super) fn send(&mut self, to: Destination, datagram: Vec<u8>, metrics: &Metrics) {
        if self.unsent.len() == MAX_UNSENT {
            return metrics.count_drops(ControlDrop::SendFailed, 1);
        }
        self.unsent.push_back((to, datagram));
        if self.unsent.len() == 1 {
            self.flush(metrics);
        }
    }

    /// Tells whether everything has been sent.
    pub(super) fn flush(&mut self, metrics: &Metrics) -> bool {
        while let Some((to, datagram)) = self.unsent.front() {
            let listener =
                self.listeners.iter().find(|listener| listener.is_ipv4 == to.remote.is_ipv4());
            match listener.map(|listener| listener.send(*to, datagram)) {
                Some(Ok(_)) => metrics.messages_sent.inc(),
                Some(Err(Errno::EAGAIN)) => return false,
                Some(Err(_)) | None => metrics.count_drops(ControlDrop::SendFailed, 1),
            }
            self.unsent.pop_front();
        }
        true
    }
}

fn open(address: SocketAddr) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM.nonblocking(), None)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    socket.set_recv_buffer_size(SOCKET_BUFFER_BYTES)?;
    socket.set_send_buffer_size(SOCKET_BUFFER_BYTES)?;
    socket::setsockopt(&socket, sockopt::RxqOvfl, &1)?;
    socket.bind(&address.into())?;
    Ok(socket)
}

impl Listener {
    fn receive(&mut self, buffer: &mut [u8], metrics: &Metrics) -> Option<(usize, SocketAddr)> {
        let mut ancillary = nix::cmsg_space!(u32);
        let mut slices = [IoSliceMut::new(buffer)];
        let received = socket::recvmsg::<SockaddrStorage>(
            self.socket.as_raw_fd(),
            &mut slices,
            Some(&mut ancillary),
            MsgFlags::empty(),
        )
        .ok()?;
        for message in received.cmsgs().into_iter().flatten() {
            if let ControlMessageOwned::RxqOvfl(total) = message {
                let new = total.wrapping_sub(std::mem::replace(&mut self.overflows, total));
                metrics.count_drops(ControlDrop::ReceiveBufferFull, new.into());
            }
        }
        let source = received.address?;
        // Without IPv6's flow label and scope, which an address in SDP does not have.
        let source = match source.as_sockaddr_in() {
            Some(ipv4) => SocketAddr::new(ipv4.ip().into(), ipv4.port()),
            None => source
                .as_sockaddr_in6()
                .map(|ipv6| SocketAddr::new(ipv6.ip().into(), ipv6.port()))?,
        };
        Some((received.bytes, source))
    }

    fn send(&self, to: Destination, datagram: &[u8]) -> nix::Result<usize> {
        let send = |ancillary: &[ControlMessage<'_>]| {
            let (slices, remote) = ([IoSlice::new(datagram)], SockaddrStorage::from(to.remote));
            socket::sendmsg(
                self.socket.as_raw_fd(),
                &slices,
                ancillary,
                MsgFlags::empty(),
                Some(&remote),
            )
        };
        match to.source {
            source if source.is_unspecified() => send(&[]),
            IpAddr::V4(source) => send(&[ControlMessage::Ipv4PacketInfo(&libc::in_pktinfo {
                ipi_ifindex: 0,
                ipi_spec_dst: libc::in_addr { s_addr: source.to_bits().to_be() },
                ipi_addr: libc::in_addr { s_addr: 0 },
            })]),
            IpAddr::V6(source) => send(&[ControlMessage::Ipv6PacketInfo(&libc::in6_pktinfo {
                ipi6_ifindex: 0,
                ipi6_addr: libc::in6_addr { s6_addr: source.octets() },
            })]),
        }
    }
}
