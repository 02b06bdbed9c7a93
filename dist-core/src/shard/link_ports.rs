//! Blocks of ports for single endpoints, beside the block that a shard's endpoints share.

use std::io::ErrorKind;
use std::sync::Arc;

use crate::io::{Binder, Block, BlockIndex, Sockets};
use crate::types::config::PORTS_PER_SHARD;
use crate::{Channel, Ports, PrivatePort, StartError};

/// How many blocks that another program holds may be passed over.
const ATTEMPTS: usize = 64;

/// A block that is given back stays open for the next taker, so a shard never has to let go of a
/// socket that it is reading.
pub(crate) struct LinkPorts {
    sockets: Arc<Sockets>,
    binder: Binder,
    spare: Vec<Ports>,
}

impl LinkPorts {
    pub(crate) fn new(sockets: Arc<Sockets>, binder: Binder) -> Self {
        Self { sockets, binder, spare: Vec::new() }
    }

    pub(crate) fn reserve(&mut self, wanted: Option<Ports>) -> Result<Ports, StartError> {
        if let Some(place) =
            self.spare.iter().rposition(|&spare| wanted.is_none_or(|it| it == spare))
        {
            return Ok(self.spare.swap_remove(place));
        }
        let block = match wanted {
            Some(ports) => Block::bind(&self.binder, ports.audio)?,
            None if self.binder.config.first_port == 0 => Block::bind_anywhere(&self.binder)?,
            None => self.bind_next()?,
        };
        let block = self.sockets.add(block)?;
        if let Some(keeper) = &self.binder.keeper {
            block.shares().for_each(|socket| keeper.keep_for_link(socket));
        }
        Ok(block.ports())
    }

    /// The shards take turns at the blocks that follow their shared ones.
    fn bind_next(&self) -> Result<Block, StartError> {
        let stride = usize::from(PORTS_PER_SHARD) * self.binder.config.cpus.len();
        let firsts = (self.sockets.ports().audio..=u16::MAX - PORTS_PER_SHARD).step_by(stride);
        let unused =
            firsts.filter(|&audio| self.index_of(Ports { audio, video: audio + 2 }).is_none());
        for first_port in unused.take(ATTEMPTS) {
            match Block::bind(&self.binder, first_port) {
                Err(StartError::Bind { cause, .. }) if cause.kind() == ErrorKind::AddrInUse => {}
                outcome => return outcome,
            }
        }
        Err(StartError::NoPorts)
    }

    pub(crate) fn bind_private(
        &self,
        channel: Channel,
        is_ipv6: bool,
        port: u16,
    ) -> Result<PrivatePort, StartError> {
        let mut addresses = self.binder.config.bind.iter().map(|ip| ip.to_canonical());
        let ip = addresses.find(|ip| ip.is_ipv6() == is_ipv6).ok_or(StartError::Setting {
            setting: "bind",
            needs: "an address in the family of each private port",
        })?;
        PrivatePort::bind((ip, port).into(), channel, &self.binder, &self.sockets)
    }

    pub(crate) fn release(&mut self, ports: Ports) {
        if self.index_of(ports).is_some_and(|index| index != BlockIndex::SHARED)
            && !self.spare.contains(&ports)
        {
            self.spare.push(ports);
        }
    }

    pub(crate) fn has_port(&self, port: u16) -> bool {
        let offsets = self.sockets.blocks().map(|(_, it)| port.wrapping_sub(it.ports().audio));
        offsets.min().is_some_and(|offset| offset < PORTS_PER_SHARD)
    }

    pub(crate) fn index_of(&self, ports: Ports) -> Option<BlockIndex> {
        self.sockets.blocks().find(|(_, block)| block.ports() == ports).map(|(index, _)| index)
    }
}
