//! What a request is given by chance, or from a pool.
//!
//! With a store, a request is thought through twice: to write its records, and once those are durable
//! to carry it out. This makes both come to the same, and nobody outside can see any of it meanwhile.

use std::sync::Arc;

use dist_core::Ports;
use mcdist_protocol::MemberId;
use mcdist_protocol::sdp::Local;

use super::context::Context;
use super::io::{Command, Prefer};
use super::own_ports::{Needs, OwnPorts};
use crate::model::Error;

/// End it with [`Self::give_back`].
#[derive(Default)]
pub(crate) struct Draws {
    /// Of a new call, which weighs on it already.
    shard: Option<usize>,
    /// Of a new member.
    number: Option<MemberId>,
    /// Its SSRCs, its session id and its end of an MSRP session. The same for a new session.
    local: Option<Local>,
    /// With the shard that they are on.
    link_ports: Option<(usize, Ports)>,
    own_ports: Option<Arc<OwnPorts>>,
}

impl Draws {
    pub(super) fn shard(&mut self, least_busy: usize, cx: &mut Context<'_>) -> usize {
        *self.shard.get_or_insert_with(|| {
            cx.shared.admission.expect_call(least_busy);
            least_busy
        })
    }

    pub(super) fn number(&mut self, draw: impl FnOnce() -> MemberId) -> MemberId {
        *self.number.get_or_insert_with(draw)
    }

    pub(super) fn local(&mut self, draw: impl FnOnce() -> Local) -> Local {
        *self.local.get_or_insert_with(draw)
    }

    pub(super) fn link_ports(
        &mut self,
        shard: usize,
        cx: &mut Context<'_>,
    ) -> Result<Ports, Error> {
        match self.link_ports {
            Some((on, ports)) if on == shard => return Ok(ports),
            _ => self.release_link_ports(cx),
        }
        let reserved = cx.io.reserve_ports(shard, None);
        let ports = reserved.map_err(|error| Error::unavailable(error.to_string()))?;
        self.link_ports = Some((shard, ports));
        Ok(ports)
    }

    /// A new member has them now.
    pub(super) fn part_with_link_ports(&mut self) {
        self.link_ports = None;
    }

    /// What `needs` asks for, from those that the member `has` as far as they will do.
    pub(super) fn own_ports(
        &mut self,
        shard: usize,
        needs: Needs,
        has: Option<&OwnPorts>,
        cx: &mut Context<'_>,
    ) -> Result<Arc<OwnPorts>, Error> {
        let prefer = Prefer::Open(self.own_ports.as_deref().or(has));
        let ports = OwnPorts::open(shard, needs, prefer, cx)?;
        Ok(Arc::clone(self.own_ports.insert(ports)))
    }

    /// Frees whatever has not become a call's or a member's.
    pub(super) fn give_back(mut self, cx: &mut Context<'_>) {
        self.release_link_ports(cx);
        if let Some(shard) = self.shard {
            cx.shared.admission.stop_expecting_call(shard);
        }
    }

    fn release_link_ports(&mut self, cx: &mut Context<'_>) {
        if let Some((shard, ports)) = self.link_ports.take() {
            cx.io.command(shard, Command::ReleasePorts(ports));
        }
    }
}
