//! A shard's UDP ports: one block that its endpoints share, and one for each link.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsFd;
use std::sync::{Arc, OnceLock};

use nix::poll::{PollFd, PollFlags, PollTimeout};
use nix::sys::socket::{getsockopt, sockopt};
use smallvec::SmallVec;
use socket2::Socket;

use super::binder::{Binder, open};
use super::option;
use super::private::PrivateDrops;
use crate::types::config::PORTS_PER_SHARD;
use crate::types::spec::Media;
use crate::{Channel, Config, Ports, Shortfall, StartError};

pub(crate) const BLOCK_SOCKETS: usize = 2 * PORTS_PER_SHARD as usize;
pub(crate) const MAX_BLOCKS: usize = 255;

/// Less than the kernel charges to a socket's buffer for even an empty datagram.
const LEAST_CHARGE_BYTES: usize = 256;
const SEARCH_ATTEMPTS: usize = 200;

/// A block's place in [`Sockets`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct BlockIndex(u8);

impl BlockIndex {
    pub(crate) const SHARED: Self = Self(0);

    pub(crate) fn get(self) -> usize {
        self.0.into()
    }

    pub(crate) fn socket(self, place: usize) -> SocketIndex {
        SocketIndex((self.get() * BLOCK_SOCKETS + place) as u16)
    }
}

/// A socket's place in [`Sockets`]: block by block, the four ports of the first address and then of
/// the second.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct SocketIndex(pub(super) u16);

impl SocketIndex {
    pub(crate) fn get(self) -> usize {
        self.0.into()
    }

    pub(crate) fn media(self) -> Media {
        if self.0 & 2 == 0 { Media::Audio } else { Media::Video }
    }

    pub(crate) fn is_rtcp(self) -> bool {
        self.0 & 1 != 0
    }

    pub(crate) fn channel(self) -> Channel {
        Channel::ALL[usize::from(self.0 % PORTS_PER_SHARD)]
    }

    pub(crate) fn block(self) -> BlockIndex {
        BlockIndex((self.get() / BLOCK_SOCKETS) as u8)
    }

    pub(crate) fn is_shared(self) -> bool {
        self.block() == BlockIndex::SHARED
    }
}

/// Four ports, on each of the node's addresses.
#[derive(Debug)]
pub(crate) struct Block {
    sockets: Vec<Arc<Socket>>,
    addresses: Vec<IpAddr>,
    first_port: u16,
}

impl Block {
    pub(crate) fn bind(binder: &Binder, first_port: u16) -> Result<Self, StartError> {
        let addresses: Vec<_> = binder.config.bind.iter().map(IpAddr::to_canonical).collect();
        let mut sockets = Vec::new();
        for &ip in &addresses {
            for offset in 0..PORTS_PER_SHARD {
                let address = (ip, first_port + offset).into();
                sockets.push(Arc::new(binder.bind(address, SocketIndex(offset).channel())?));
            }
        }
        Ok(Self { sockets, addresses, first_port })
    }

    /// Binds a block around a port that the kernel says is free.
    pub(crate) fn bind_anywhere(binder: &Binder) -> Result<Self, StartError> {
        let mut attempts = 0;
        loop {
            let probe = open((binder.config.bind[0].to_canonical(), 0).into())?.local_addr();
            let probe = probe.map_err(StartError::system("read a socket's address"))?;
            let port = probe.as_socket().expect("a UDP socket has an IP address").port();
            match Self::bind(binder, port - port % PORTS_PER_SHARD) {
                Err(StartError::Bind { cause, .. })
                    if cause.kind() == io::ErrorKind::AddrInUse && attempts < SEARCH_ATTEMPTS =>
                {
                    attempts += 1;
                }
                outcome => return outcome,
            }
        }
    }

    pub(crate) fn ports(&self) -> Ports {
        Ports { audio: self.first_port, video: self.first_port + 2 }
    }

    pub(crate) fn sockets(
        &self,
        index: BlockIndex,
    ) -> impl Iterator<Item = (SocketIndex, &Socket)> {
        self.sockets.iter().enumerate().map(move |(place, socket)| (index.socket(place), &**socket))
    }

    /// For a [`SocketKeeper`](crate::SocketKeeper).
    pub(crate) fn shares(&self) -> impl Iterator<Item = Arc<dyn AsFd + Send + Sync>> {
        self.sockets.iter().map(|socket| Arc::clone(socket) as _)
    }
}

/// The control thread adds blocks, in order, and none goes before the shard does.
#[derive(Debug)]
pub(crate) struct Sockets {
    blocks: Box<[OnceLock<Block>]>,
    pub(super) private_drops: Arc<PrivateDrops>,
}

impl Sockets {
    pub(crate) fn new(shared: Block) -> Self {
        let others = (1..MAX_BLOCKS).map(|_| OnceLock::new());
        let blocks = [shared.into()].into_iter().chain(others).collect();
        Self { blocks, private_drops: Arc::default() }
    }

    pub(crate) fn add(&self, block: Block) -> Result<&Block, StartError> {
        let place =
            self.blocks.iter().find(|place| place.get().is_none()).ok_or(StartError::NoPorts)?;
        Ok(place.get_or_init(|| block))
    }

    pub(crate) fn blocks(&self) -> impl Iterator<Item = (BlockIndex, &Block)> {
        self.blocks_from(0)
    }

    pub(crate) fn blocks_from(&self, first: usize) -> impl Iterator<Item = (BlockIndex, &Block)> {
        (first..MAX_BLOCKS)
            .map_while(|index| Some((BlockIndex(index as u8), self.blocks[index].get()?)))
    }

    fn block(&self, index: usize) -> &Block {
        self.blocks[index].get().expect("an index is made only for a block that is there")
    }

    /// The shared ports.
    pub(crate) fn ports(&self) -> Ports {
        self.block(0).ports()
    }

    pub(crate) fn get(&self, index: SocketIndex) -> &Socket {
        &self.block(index.get() / BLOCK_SOCKETS).sockets[index.get() % BLOCK_SOCKETS]
    }

    /// What a socket is bound to.
    pub(crate) fn address(&self, index: SocketIndex) -> SocketAddr {
        let block = self.block(index.get() / BLOCK_SOCKETS);
        let family = index.get() % BLOCK_SOCKETS / usize::from(PORTS_PER_SHARD);
        SocketAddr::new(block.addresses[family], block.first_port + index.channel() as u16)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (SocketIndex, &Socket)> {
        self.blocks().flat_map(|(index, block)| block.sockets(index))
    }

    /// A block's socket for `channel`, in the family of `remote`.
    pub(crate) fn toward(
        &self,
        block: BlockIndex,
        channel: Channel,
        remote: SocketAddr,
    ) -> Option<(SocketIndex, IpAddr)> {
        let addresses = &self.block(block.get()).addresses;
        let family = addresses.iter().position(|ip| ip.is_ipv4() == remote.is_ipv4())?;
        let socket = block.socket(family * usize::from(PORTS_PER_SHARD) + channel as usize);
        Some((socket, addresses[family]))
    }

    pub(crate) fn supports_gso(&self) -> bool {
        getsockopt(self.get(SocketIndex(0)), sockopt::UdpGsoSegment).is_ok()
    }

    /// Which of a block's sockets are for RTP and have datagrams waiting.
    pub(crate) fn holding_media(&self, block: BlockIndex) -> [bool; BLOCK_SOCKETS] {
        let sockets = &self.block(block.get()).sockets;
        holding_media(std::array::from_fn(|place| sockets.get(place).map(Arc::as_ref)))
    }

    /// More datagrams than an RTP socket can hold.
    pub(crate) fn datagram_limit(&self) -> u64 {
        let bytes = self.get(SocketIndex(0)).recv_buffer_size().unwrap_or(i32::MAX as usize);
        (bytes / LEAST_CHARGE_BYTES + 1) as u64
    }

    pub(crate) fn kernel_drops(&self) -> u64 {
        let drops = |(_, socket)| memory_figure(socket, libc::SK_MEMINFO_DROPS);
        self.iter().filter_map(drops).map(u64::from).sum::<u64>() + self.private_drops.total()
    }

    /// Says which buffers the kernel made smaller than `config` asks.
    pub(crate) fn warnings(&self, config: &Config) -> impl Iterator<Item = Shortfall> {
        let socket = self.get(SocketIndex(0));
        [
            ("receive", "rmem_max", config.receive_buffer_bytes, socket.recv_buffer_size()),
            ("send", "wmem_max", config.send_buffer_bytes, socket.send_buffer_size()),
        ]
        .into_iter()
        .filter_map(|(kind, sysctl, asked, reported)| {
            // Linux reports twice what it granted (socket(7)).
            let granted = reported.ok()? / 2;
            (granted < asked).then(|| {
                Shortfall::new(
                    format!("the {kind} buffer is {granted} bytes, not {asked}, so bursts may be dropped"),
                    format!("run `sysctl -w net.core.{sysctl}={asked}`"),
                )
            })
        })
    }
}

/// Which of these sockets, laid out as a block's are, are for RTP and have datagrams waiting.
pub(super) fn holding_media(sockets: [Option<&Socket>; BLOCK_SOCKETS]) -> [bool; BLOCK_SOCKETS] {
    let is_for_rtp = |place: usize| !SocketIndex(place as u16).is_rtcp();
    let watched = || {
        (0..BLOCK_SOCKETS).filter(|&it| is_for_rtp(it)).filter_map(|it| Some((it, sockets[it]?)))
    };
    let mut polled: SmallVec<[_; BLOCK_SOCKETS]> =
        watched().map(|(_, socket)| PollFd::new(socket.as_fd(), PollFlags::POLLIN)).collect();
    let failed = nix::poll::poll(&mut polled, PollTimeout::ZERO).is_err();
    let mut holding = [false; BLOCK_SOCKETS];
    for ((place, _), socket) in watched().zip(&polled) {
        holding[place] = failed || socket.any() != Some(false);
    }
    holding
}

/// One of the figures that `ss --memory` shows.
pub(super) fn memory_figure(socket: &Socket, figure: i32) -> Option<u32> {
    const BYTES: usize = 4 * (libc::SK_MEMINFO_DROPS as usize + 1);
    let figures = option::get::<BYTES>(socket, libc::SOL_SOCKET, libc::SO_MEMINFO).ok()?;
    Some(u32::from_ne_bytes(figures.as_chunks().0[figure as usize]))
}
