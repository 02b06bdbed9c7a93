//! The kernel's side of a shard: sockets, buffers and the two back ends.

mod address;
mod bell;
mod binder;
mod buffer_ring;
mod descriptors;
mod layout;
mod mapping;
mod mmsg;
pub(crate) mod option;
mod outbox;
mod parking;
mod pool;
mod private;
mod receipts;
mod remains;
mod seams;
mod sender;
mod sockets;
mod uring;

use std::sync::Arc;
use std::time::Duration;

use nix::errno::Errno;

pub(crate) use self::bell::Bell;
pub use self::binder::SocketKeeper;
pub(crate) use self::binder::{Binder, size_send_buffer};
pub use self::descriptors::{Bundle, passed_descriptors};
pub(crate) use self::mapping::Mapping;
use self::mmsg::Mmsg;
pub(crate) use self::outbox::{Body, Destination, Message, Outbox, Outlet, Run};
pub(crate) use self::parking::{Parking, Queue};
pub(crate) use self::pool::{Datagram, Pool};
pub use self::private::PrivatePort;
pub(crate) use self::receipts::{Receipt, Receipts, Recipient};
pub(crate) use self::remains::{Leftover, Remains};
pub(crate) use self::seams::Seams;
pub use self::sender::open_beside;
pub(crate) use self::sender::{Sender, fragmenting, queued_bytes};
pub(crate) use self::sockets::{
    BLOCK_SOCKETS, Block, BlockIndex, MAX_BLOCKS, SocketIndex, Sockets,
};
use self::uring::Uring;

use crate::{Channel, Config, EndpointId, Io, Shortfall, StartError};

/// The most datagrams that a back end aims to read before the shard turns to sending.
const RECEIVE_BATCH: usize = 1024;

/// Where a datagram arrived.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Port {
    /// One of the shard's shared ports, or of a link's.
    Block(SocketIndex),
    Private(EndpointId, Channel),
}

impl Port {
    pub(crate) fn channel(self) -> Channel {
        match self {
            Self::Block(socket) => socket.channel(),
            Self::Private(_, channel) => channel,
        }
    }
}

/// A message of the outbox that the kernel refused.
pub(crate) struct Refusal {
    pub(crate) message: usize,
    pub(crate) errno: Errno,
}

/// A way to move batches of datagrams. Every decision about them is taken elsewhere.
pub(crate) trait Backend {
    fn is_uring(&self) -> bool;

    /// Appends what has arrived to `inbox`, in order for each socket. If nothing has, it waits for
    /// a datagram, the bell or the timeout. Datagrams leave the sockets only here.
    fn receive(&mut self, pool: &mut Pool, inbox: &mut Vec<Datagram>, timeout: Option<Duration>);

    /// Reads a private port from now on, as that endpoint's.
    fn listen(&mut self, port: &PrivatePort, endpoint: EndpointId);

    /// Stops that, and soon lets go of the port.
    fn forget(&mut self, port: &PrivatePort);

    /// Offers each message to the kernel once, without waiting. None is in flight on return.
    fn send(&mut self, outbox: &Outbox<'_>, refusals: &mut Vec<Refusal>);
}

/// The back end that `config` asks for, and a warning if it had to step down.
pub(crate) fn open_backend(
    config: &Config,
    sockets: &Arc<Sockets>,
    bell: &Arc<Bell>,
    pool: &Pool,
    is_kept: bool,
) -> Result<(Box<dyn Backend>, Option<Shortfall>), StartError> {
    let mmsg = || {
        let mmsg = Mmsg::new(Arc::clone(sockets), Arc::clone(bell));
        mmsg.map(Box::new).map_err(StartError::system("create an epoll instance"))
    };
    if config.io == Io::Sockets {
        return Ok((mmsg()?, None));
    }
    match Uring::new(sockets, bell, pool, is_kept).map_err(|cause| StartError::Uring { cause }) {
        Ok(uring) => Ok((Box::new(uring), None)),
        Err(error) if config.io == Io::Auto => {
            Ok((mmsg()?, Some(error.shortfall().after("falling back to recvmmsg and sendmmsg:"))))
        }
        Err(error) => Err(error),
    }
}
