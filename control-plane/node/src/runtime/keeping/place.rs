//! Where a socket is bound, which is all that says whether the next run can use it.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use socket2::{Domain, SockRef, Socket, Type};

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Place {
    Udp(SocketAddr),
    Tcp(SocketAddr),
}

impl Place {
    /// `None` for anything but an IP socket.
    pub(super) fn of(socket: impl AsFd) -> Option<Self> {
        let socket = SockRef::from(&socket);
        let address = socket.local_addr().ok()?.as_socket()?;
        Some(if socket.r#type().ok()? == Type::STREAM {
            Self::Tcp(address)
        } else {
            Self::Udp(address)
        })
    }

    /// For the descriptor store, whose names cannot have a colon.
    pub(super) fn name(self) -> String {
        let (transport, address) = match self {
            Self::Udp(address) => ("udp", address),
            Self::Tcp(address) => ("tcp", address),
        };
        format!("{transport}-{}-{}", address.ip(), address.port()).replace(':', "_")
    }

    pub(super) fn is_name(name: &str) -> bool {
        name.starts_with("udp-") || name.starts_with("tcp-")
    }

    /// Whether a socket here is of no use to a node with these addresses, and would also keep it from
    /// binding them, because one of the two is a wildcard.
    pub(super) fn is_in_the_way(self, bound: &[IpAddr], api: SocketAddr) -> bool {
        let (Self::Udp(address) | Self::Tcp(address)) = self;
        let overlaps = |ip: IpAddr| {
            ip != address.ip() && (ip.is_unspecified() || address.ip().is_unspecified())
        };
        match self {
            // The API's wildcard for IPv6 takes IPv4 too.
            Self::Tcp(_) if address.port() == api.port() => overlaps(api.ip()),
            _ => bound.iter().any(|&ip| ip.is_ipv4() == address.is_ipv4() && overlaps(ip)),
        }
    }

    /// Opens a socket here that does not block, and for TCP listens.
    pub(crate) fn open(self) -> io::Result<Socket> {
        let (address, kind) = match self {
            Self::Udp(address) => (address, Type::DGRAM),
            Self::Tcp(address) => (address, Type::STREAM),
        };
        let socket = Socket::new(Domain::for_address(address), kind.nonblocking(), None)?;
        if address.is_ipv6() {
            socket.set_only_v6(true)?;
        }
        socket.set_reuse_address(kind == Type::STREAM)?;
        socket.bind(&address.into())?;
        if kind == Type::STREAM {
            socket.listen(1024)?;
        }
        Ok(socket)
    }

    /// Waits for another process, or the kernel, to close the socket that is here.
    pub(crate) fn await_vacancy(self, deadline: Instant) {
        let is_taken = || self.open().is_err_and(|error| error.kind() == ErrorKind::AddrInUse);
        while is_taken() && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(2));
        }
    }
}
