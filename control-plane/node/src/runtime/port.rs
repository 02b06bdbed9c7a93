//! The control port: one UDP socket for each address family, shared by all calls. A member that has
//! ports of its own has one of these too.

use std::collections::VecDeque;
use std::io::{self, IoSlice, IoSliceMut};
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::Context;
use foldhash::HashMap;
use mio::unix::SourceFd;
use mio::{Interest, Registry, Token};
use nix::errno::Errno;
use nix::libc;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use nix::sys::socket::{
    self, ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage, sockopt,
};
use socket2::Socket;

use super::{Keeper, Place};
use crate::engine::Peer;
use crate::engine::io::Destination;
use crate::engine::metrics::{ControlDrop, Metrics};
use crate::model::Family;

/// Asked of the kernel in each direction: every member of a large call answers a notification at once.
const SOCKET_BUFFER_BYTES: usize = 8 << 20;
/// The same for one member's own port.
const OWN_BUFFER_BYTES: usize = 128 << 10;
/// A socket that fills again sooner than this is held up by the device, and is waited for.
const REPLACEMENT_INTERVAL: Duration = Duration::from_micros(500);
/// Messages that may wait for room in the send buffer.
const MAX_UNSENT: usize = 1 << 16;

/// A datagram that has been read.
pub(super) struct Arrival {
    pub length: usize,
    pub source: SocketAddr,
    /// The member whose own port it came to.
    pub owner: Option<Peer>,
}

struct Listener {
    socket: Socket,
    /// What sends in its place, once it has been full.
    sender: Option<UdpSocket>,
    address: SocketAddr,
    /// The kernel's count of datagrams that found the receive buffer full.
    overflows: AtomicU32,
}

/// One member's port for control messages.
pub(super) struct OwnControlPort(Listener);

impl OwnControlPort {
    /// It has a send buffer to itself, so a full one is its own member's loss.
    pub(super) fn send(&self, to: Destination, datagram: &[u8], metrics: &Metrics) {
        match self.0.send(to, datagram) {
            Ok(_) => metrics.messages_sent.inc(),
            Err(_) => metrics.count_drops(ControlDrop::SendFailed, 1),
        }
    }
}

impl AsFd for OwnControlPort {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.socket.as_fd()
    }
}

pub(crate) struct ControlSockets {
    keeper: Arc<Keeper>,
    number: u16,
    listeners: Vec<Listener>,
    traffic_class: u32,
    /// When a full socket may next be replaced.
    next_replacement: Instant,
    unsent: VecDeque<(Destination, Vec<u8>)>,
    /// The members' own ports that are being read, by number, and what tells which have datagrams.
    own: HashMap<u16, (Arc<OwnControlPort>, Peer)>,
    epoll: Epoll,
    /// Those and the shared port take turns at being first.
    are_own_first: bool,
}

impl ControlSockets {
    /// Port 0 finds one that is free on all of `addresses`.
    pub(crate) fn bind(
        addresses: &[IpAddr],
        port: u16,
        keeper: &Arc<Keeper>,
    ) -> anyhow::Result<Self> {
        let retries = if port == 0 { 16 } else { 0 };
        let mut attempts =
            (0..retries).filter_map(|_| Self::bind_all(addresses, port, keeper).ok());
        attempts.next().map_or_else(|| Self::bind_all(addresses, port, keeper), Ok)
    }

    fn bind_all(
        addresses: &[IpAddr],
        mut number: u16,
        keeper: &Arc<Keeper>,
    ) -> anyhow::Result<Self> {
        let mut listeners = Vec::new();
        for &ip in addresses {
            let address = SocketAddr::new(ip, number);
            let listener =
                Listener::open(address, SOCKET_BUFFER_BYTES, keeper).with_context(|| {
                    format!("cannot bind the control port {address} (see --bind and --base-port)")
                })?;
            number = listener.address.port();
            listeners.push(listener);
        }
        listeners.iter().try_for_each(|listener| keeper.keep(&listener.socket))?;
        Ok(Self {
            keeper: Arc::clone(keeper),
            number,
            listeners,
            traffic_class: 0,
            next_replacement: Instant::now(),
            unsent: VecDeque::new(),
            own: HashMap::default(),
            epoll: Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?,
            are_own_first: false,
        })
    }

    /// Sets the DSCP of all that it sends.
    pub(crate) fn mark(&mut self, dscp: u8) -> io::Result<()> {
        self.traffic_class = u32::from(dscp) << 2;
        self.listeners.iter().try_for_each(|listener| listener.mark(self.traffic_class))
    }

    pub(super) fn bind_own(&self, family: Family, port: u16) -> io::Result<Arc<OwnControlPort>> {
        let shared = self.listeners.iter().find(|it| Family::of(it.address.ip()) == family);
        let ip = shared.ok_or(io::ErrorKind::AddrNotAvailable)?.address.ip();
        let listener = Listener::open(SocketAddr::new(ip, port), OWN_BUFFER_BYTES, &self.keeper)?;
        listener.mark(self.traffic_class)?;
        Ok(Arc::new(OwnControlPort(listener)))
    }

    /// Reads a member's own port from now on.
    pub(super) fn listen(&mut self, port: &Arc<OwnControlPort>, owner: Peer) {
        let number = port.0.address.port();
        // Should the kernel be out of memory for this, the member's messages go unanswered.
        let _ = self.epoll.add(&port.0.socket, EpollEvent::new(EpollFlags::EPOLLIN, number.into()));
        self.own.insert(number, (Arc::clone(port), owner));
    }

    pub(super) fn forget(&mut self, port: &OwnControlPort) {
        // This fails only if adding it did.
        let _ = self.epoll.delete(&port.0.socket);
        self.own.remove(&port.0.address.port());
    }

    pub(crate) fn number(&self) -> u16 {
        self.number
    }

    pub(super) fn register(&self, registry: &Registry) -> io::Result<()> {
        let sockets = self.listeners.iter().map(|listener| listener.socket.as_raw_fd());
        sockets.chain([self.epoll.0.as_raw_fd()]).try_for_each(|file| {
            registry.register(&mut SourceFd(&file), Token(1), Interest::READABLE)
        })
    }

    /// The next datagram, if one waits. The sockets take turns, so a flood at one starves no other.
    pub(super) fn receive(&mut self, buffer: &mut [u8], metrics: &Metrics) -> Option<Arrival> {
        self.are_own_first = !self.are_own_first;
        if self.are_own_first {
            self.receive_own(buffer, metrics).or_else(|| self.receive_shared(buffer, metrics))
        } else {
            self.receive_shared(buffer, metrics).or_else(|| self.receive_own(buffer, metrics))
        }
    }

    fn receive_shared(&mut self, buffer: &mut [u8], metrics: &Metrics) -> Option<Arrival> {
        self.listeners.rotate_left(1);
        self.listeners.iter().find_map(|listener| listener.receive(buffer, metrics))
    }

    fn receive_own(&self, buffer: &mut [u8], metrics: &Metrics) -> Option<Arrival> {
        let mut ready = [EpollEvent::empty()];
        // A datagram with a bad checksum makes a port ready, and is then not there.
        while !self.own.is_empty() && self.epoll.wait(&mut ready, EpollTimeout::ZERO) == Ok(1) {
            let (port, owner) = self.own.get(&(ready[0].data() as u16))?;
            if let Some(arrival) = port.0.receive(buffer, metrics) {
                return Some(Arrival { owner: Some(*owner), ..arrival });
            }
        }
        None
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
            let mut listeners = self.listeners.iter_mut();
            let listener = listeners.find(|it| it.address.is_ipv4() == to.remote.is_ipv4());
            match listener.map(|listener| (listener.send(*to, datagram), listener)) {
                Some((Ok(_), _)) => metrics.messages_sent.inc(),
                // Messages for members that do not answer ARP fill a send buffer for seconds. They
                // are charged to their socket alone, so a new one has room for everybody else.
                Some((Err(Errno::EAGAIN), listener)) => {
                    let now = Instant::now();
                    let is_due = now >= self.next_replacement;
                    let Some(Ok(sender)) = is_due.then(|| dist_core::open_beside(&listener.socket))
                    else {
                        return false;
                    };
                    listener.sender = Some(sender);
                    self.next_replacement = now + REPLACEMENT_INTERVAL;
                    continue;
                }
                Some((Err(_), _)) | None => metrics.count_drops(ControlDrop::SendFailed, 1),
            }
            self.unsent.pop_front();
        }
        true
    }
}

impl Listener {
    fn open(address: SocketAddr, buffer_bytes: usize, keeper: &Keeper) -> io::Result<Self> {
        let socket = keeper.open(Place::Udp(address))?;
        // In the last run it may have been a shard's, which asks for more than there is room for here.
        match address {
            SocketAddr::V4(_) => socket::setsockopt(&socket, sockopt::Ipv4OrigDstAddr, &false)?,
            SocketAddr::V6(_) => socket::setsockopt(&socket, sockopt::Ipv6OrigDstAddr, &false)?,
        }
        socket.set_recv_buffer_size(buffer_bytes)?;
        socket.set_send_buffer_size(buffer_bytes)?;
        socket::setsockopt(&socket, sockopt::RxqOvfl, &1)?;
        let address = socket.local_addr()?.as_socket().unwrap_or(address);
        Ok(Self { socket, sender: None, address, overflows: 0.into() })
    }

    fn mark(&self, class: u32) -> io::Result<()> {
        let socket = &self.socket;
        if self.address.is_ipv4() { socket.set_tos_v4(class) } else { socket.set_tclass_v6(class) }
    }

    fn receive(&self, buffer: &mut [u8], metrics: &Metrics) -> Option<Arrival> {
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
                let new = total.wrapping_sub(self.overflows.swap(total, Relaxed));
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
        Some(Arrival { length: received.bytes, source, owner: None })
    }

    fn send(&self, to: Destination, datagram: &[u8]) -> nix::Result<usize> {
        let send = |ancillary: &[ControlMessage<'_>]| {
            let (slices, remote) = ([IoSlice::new(datagram)], SockaddrStorage::from(to.remote));
            socket::sendmsg(
                self.sender.as_ref().map_or(self.socket.as_raw_fd(), AsRawFd::as_raw_fd),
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
