//! A member's place in the data plane and at a control port.

use std::net::SocketAddr;
use std::sync::Arc;

use dist_core::{EndpointCounters, EndpointSpec, Latching};

use crate::engine::context::Context;
use crate::engine::io::{Command, Destination, EndpointHandle, Io};
use crate::engine::own_ports::OwnPorts;
use crate::engine::peers::{HeaderSsrcs, Peer};
use crate::engine::srtcp::{self, Protection, Recipient};

pub(super) struct Connection {
    peer: Peer,
    endpoint: EndpointHandle,
    counters: Arc<EndpointCounters>,
    /// `None` for a plain RTP endpoint, or on hold.
    control: Option<ControlPath>,
    /// Its own ports, while the one for control messages is being read.
    own_control: Option<Arc<OwnPorts>>,
    /// The shard has been told of ports, of latching, or of parameter sets.
    has_extras: bool,
}

#[derive(Clone, Copy)]
pub(super) struct ControlPath {
    pub destination: Destination,
    /// What it is known by there.
    pub ssrcs: HeaderSsrcs,
    /// Its SSRC must be right even where nobody shares its address.
    pub is_strict: bool,
}

impl Connection {
    pub(super) fn open(peer: Peer, shard: usize, spec: EndpointSpec, io: &mut dyn Io) -> Self {
        let (endpoint, counters) = io.add_endpoint(shard, spec);
        Self { peer, endpoint, counters, control: None, own_control: None, has_extras: false }
    }

    pub(super) fn endpoint(&self) -> EndpointHandle {
        self.endpoint
    }

    pub(super) fn counters(&self) -> &EndpointCounters {
        &self.counters
    }

    pub(super) fn control_address(&self) -> Option<SocketAddr> {
        Some(self.control?.destination.remote)
    }

    /// Makes the member known at `own_control`, or else at the shared port, and nowhere else.
    pub(super) fn set_control(
        &mut self,
        control: Option<ControlPath>,
        own_control: Option<Arc<OwnPorts>>,
        cx: &mut Context<'_>,
    ) {
        if let Some(path) = self.control {
            cx.shared.peers.remove(path.destination.remote, path.ssrcs, self.peer);
        }
        if let Some(ports) = &self.own_control {
            cx.io.stop_listening(ports);
        }
        if let Some(ports) = &own_control {
            cx.io.listen(ports, self.peer);
        } else if let Some(path) = control {
            cx.shared.peers.insert(path.destination.remote, path.ssrcs, self.peer, path.is_strict);
        }
        (self.control, self.own_control) = (control, own_control);
    }

    /// Tells the shard what few members have, and what learning an address does not change.
    pub(super) fn set_extras(
        &mut self,
        shard: usize,
        sets: &[Vec<u8>],
        latching: Option<Latching>,
        own_ports: Option<&OwnPorts>,
        io: &mut dyn Io,
    ) {
        let has_extras = latching.is_some() || own_ports.is_some() || !sets.is_empty();
        if has_extras || self.has_extras {
            io.command(shard, Command::SetParameterSets(self.endpoint, sets));
            io.command(shard, Command::SetLatching(self.endpoint, &latching.unwrap_or_default()));
            io.command(shard, Command::SetPrivatePorts(self.endpoint, own_ports));
        }
        self.has_extras = has_extras;
    }

    /// Tells whether it went. A plain RTP endpoint, or a member on hold, is sent nothing.
    pub(super) fn send(
        &self,
        datagram: Vec<u8>,
        protection: &Protection,
        advertised: SocketAddr,
        cx: &mut Context<'_>,
    ) -> bool {
        let Some(ControlPath { destination, .. }) = self.control else { return false };
        let own_ports = self.own_control.as_deref();
        let recipient =
            Recipient { peer: self.peer, protection, destination, advertised, own_ports };
        srtcp::send(recipient, datagram, cx)
    }
}
