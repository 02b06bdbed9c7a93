//! Opens a shard's UDP sockets, or takes up those of an earlier run.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;

use nix::sys::socket::{setsockopt, sockopt};
use socket2::{Domain, Socket, Type};

use crate::{Channel, Config, StartError};

/// Whatever keeps a data plane's sockets open when its process ends, so that datagrams wait in them
/// for the next. Only the thread that starts and directs the shards calls it.
pub trait SocketKeeper: Send + Sync {
    /// The UDP socket that an earlier run has left at this address.
    fn take(&self, address: SocketAddr) -> Option<OwnedFd>;

    /// Keeps the socket of one of a shard's shared ports.
    fn keep_shared(&self, socket: Arc<dyn AsFd + Send + Sync>);

    /// Keeps the socket of a link's port, which stays open for as long as its shard runs. A
    /// [`PrivatePort`](crate::PrivatePort) is for its owner to keep.
    fn keep_for_link(&self, socket: Arc<dyn AsFd + Send + Sync>);
}

#[derive(Clone)]
pub(crate) struct Binder {
    pub(crate) config: Config,
    pub(crate) keeper: Option<Arc<dyn SocketKeeper>>,
}

impl Binder {
    pub(super) fn bind(&self, address: SocketAddr, channel: Channel) -> Result<Socket, StartError> {
        let kept = self.keeper.as_ref().and_then(|keeper| keeper.take(address));
        let socket = kept.map_or_else(|| open(address), |kept| Ok(kept.into()))?;
        let tuned = self.tune(&socket, address.ip(), channel);
        tuned.map_err(StartError::system("set a socket's options"))?;
        Ok(socket)
    }

    /// With CAP_NET_ADMIN the sizes may exceed the sysctls. Without, the kernel clamps them.
    fn tune(&self, socket: &Socket, ip: IpAddr, channel: Channel) -> io::Result<()> {
        let config = &self.config;
        // RTCP comes in no bursts, though it piles up during a restart. A sender's report leaves in one.
        if !channel.is_rtcp() {
            size_receive_buffer(socket, config.receive_buffer_bytes)?;
        } else if self.keeper.is_some() {
            size_receive_buffer(socket, config.receive_buffer_bytes / 8)?;
        }
        if self.keeper.is_some() {
            name_port_in_buffers(socket, ip)?;
        }
        let class = config.traffic_class(channel.media()).into();
        if ip.is_ipv4() { socket.set_tos_v4(class) } else { socket.set_tclass_v6(class) }?;
        size_send_buffer(socket, config.send_buffer_bytes)
    }
}

/// Has the kernel write each datagram's port beside it, and nothing else: the socket may have had
/// another use in the earlier run.
fn name_port_in_buffers(socket: &Socket, ip: IpAddr) -> nix::Result<()> {
    setsockopt(socket, sockopt::RxqOvfl, &0)?;
    match ip {
        IpAddr::V4(_) => setsockopt(socket, sockopt::Ipv4OrigDstAddr, &true),
        IpAddr::V6(_) => setsockopt(socket, sockopt::Ipv6OrigDstAddr, &true),
    }
}

pub(super) fn open(address: SocketAddr) -> Result<Socket, StartError> {
    let attempt = || {
        let socket = Socket::new(Domain::for_address(address), Type::DGRAM.nonblocking(), None)?;
        if address.is_ipv6() {
            socket.set_only_v6(true)?;
        }
        socket.bind(&address.into())?;
        Ok(socket)
    };
    attempt().map_err(|cause| StartError::Bind { address, cause })
}

fn size_receive_buffer(socket: &Socket, bytes: usize) -> io::Result<()> {
    setsockopt(socket, sockopt::RcvBufForce, &bytes).or_else(|_| socket.set_recv_buffer_size(bytes))
}

pub(crate) fn size_send_buffer(socket: &Socket, bytes: usize) -> io::Result<()> {
    setsockopt(socket, sockopt::SndBufForce, &bytes).or_else(|_| socket.set_send_buffer_size(bytes))
}
