//! Ports that each belong to one endpoint, so that whatever arrives there can only be its own.

#![forbid(unsafe_code)]

use std::net::SocketAddr;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError, Weak};

use socket2::Socket;

use super::sockets::{holding_media, memory_figure};
use super::{BLOCK_SOCKETS, Binder, Port, Sockets};
use crate::{Channel, EndpointId, StartError};

/// A socket from [`Shard::bind_private`](crate::Shard::bind_private). It closes when neither the
/// shard nor any clone has it.
#[derive(Clone, Debug)]
pub struct PrivatePort(Arc<Bound>);

#[derive(Debug)]
struct Bound {
    socket: Socket,
    address: SocketAddr,
    channel: Channel,
    drops: Arc<PrivateDrops>,
}

impl PrivatePort {
    pub(crate) fn bind(
        address: SocketAddr,
        channel: Channel,
        binder: &Binder,
        sockets: &Sockets,
    ) -> Result<Self, StartError> {
        let socket = binder.bind(address, channel)?;
        let failed = StartError::system("set a socket up");
        let address = socket.local_addr().map_err(&failed)?.as_socket().unwrap_or(address);
        let drops = Arc::clone(&sockets.private_drops);
        let bound = Arc::new(Bound { socket, address, channel, drops });
        bound.drops.watch(&bound);
        Ok(Self(bound))
    }

    /// What it is bound to.
    #[must_use]
    pub fn address(&self) -> SocketAddr {
        self.0.address
    }

    /// What it is for.
    #[must_use]
    pub fn channel(&self) -> Channel {
        self.0.channel
    }

    /// Which of an endpoint's ports, by [`Channel`], are for RTP and have datagrams waiting.
    pub(crate) fn holding_media(ports: &[Option<Self>; 4]) -> [bool; BLOCK_SOCKETS] {
        holding_media(std::array::from_fn(|place| Some(ports.get(place)?.as_ref()?.socket())))
    }

    pub(super) fn socket(&self) -> &Socket {
        &self.0.socket
    }

    pub(super) fn file(&self) -> RawFd {
        self.0.socket.as_raw_fd()
    }
}

impl AsFd for PrivatePort {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.socket.as_fd()
    }
}

impl PartialEq for PrivatePort {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl Eq for PrivatePort {}

impl Bound {
    fn kernel_drops(&self) -> u64 {
        memory_figure(&self.socket, libc::SK_MEMINFO_DROPS).map_or(0, u64::from)
    }
}

impl Drop for Bound {
    fn drop(&mut self) {
        self.drops.of_closed.fetch_add(self.kernel_drops(), Relaxed);
    }
}

/// What the kernel has dropped at a shard's private ports. The shard never takes the lock.
#[derive(Debug, Default)]
pub(super) struct PrivateDrops {
    open: Mutex<Vec<Weak<Bound>>>,
    of_closed: AtomicU64,
}

impl PrivateDrops {
    fn watch(&self, port: &Arc<Bound>) {
        let mut open = self.open.lock().unwrap_or_else(PoisonError::into_inner);
        if open.len() == open.capacity() {
            open.retain(|port| port.strong_count() > 0);
            let room = open.len();
            open.reserve(room);
        }
        open.push(Arc::downgrade(port));
    }

    pub(super) fn total(&self) -> u64 {
        // Read first, so that a port that closes meanwhile is not counted twice.
        let of_closed = self.of_closed.load(Relaxed);
        let open = self.open.lock().unwrap_or_else(PoisonError::into_inner).clone();
        of_closed + open.iter().filter_map(Weak::upgrade).map(|it| it.kernel_drops()).sum::<u64>()
    }
}

/// The private ports that a back end reads, by descriptor.
#[derive(Default)]
pub(super) struct Listeners {
    by_file: Vec<Option<Listener>>,
    count: usize,
}

struct Listener {
    port: PrivatePort,
    endpoint: EndpointId,
    /// It is kept only until the kernel has finished reading it.
    is_retired: bool,
}

impl Listeners {
    pub(super) fn len(&self) -> usize {
        self.count
    }

    /// Tells whether the port is new here.
    pub(super) fn insert(&mut self, port: &PrivatePort, endpoint: EndpointId) -> bool {
        let file = port.file() as usize;
        if file >= self.by_file.len() {
            self.by_file.resize_with(file + 1, || None);
        }
        let listener = Listener { port: port.clone(), endpoint, is_retired: false };
        let is_new = self.by_file[file].replace(listener).is_none();
        self.count += usize::from(is_new);
        is_new
    }

    pub(super) fn retire(&mut self, file: RawFd) {
        if let Some(Some(listener)) = self.by_file.get_mut(file as usize) {
            listener.is_retired = true;
        }
    }

    pub(super) fn remove(&mut self, file: RawFd) {
        let removed = self.by_file.get_mut(file as usize).and_then(Option::take);
        self.count -= usize::from(removed.is_some());
    }

    /// `None` if it is not to be read any more.
    pub(super) fn port(&self, file: RawFd) -> Option<Port> {
        self.last_port(file).filter(|_| self.get(file).is_some_and(|it| !it.is_retired))
    }

    /// What it was, even if it is retired.
    pub(super) fn last_port(&self, file: RawFd) -> Option<Port> {
        self.get(file).map(|it| Port::Private(it.endpoint, it.port.channel()))
    }

    fn get(&self, file: RawFd) -> Option<&Listener> {
        self.by_file.get(file as usize)?.as_ref()
    }
}
