//! All that the engine can do to the world. The runtime does it with sockets and threads, and the
//! engine's tests only take notes.

use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use dist_core::{
    Capture, Channel, EndpointCounters, EndpointSpec, Latching, Ports, SplicePosition, StartError,
    Tone,
};
use mcdist_protocol::sdp::{Local, MessageEnd};
use mcdist_protocol::{Service, Ssrcs, SsrcsInUse};

use super::messages::Order;
use super::own_ports::{Needs, OwnPorts};
use super::peers::Peer;
use super::replies::Ticket;
use crate::model::{Batch, Error, EventRecord, Family, Id, Load, NodeState, Reply};

pub(crate) trait Io: DataPlane + ControlPort + Network + Msrp + Store + Signalling {}

impl<T: DataPlane + ControlPort + Network + Msrp + Store + Signalling> Io for T {}

/// The shards, each by its index. [`dist_core::Shard`] says what each method and command does.
pub(crate) trait DataPlane {
    fn load(&mut self, shard: usize) -> Load;

    fn shared_ports(&mut self, shard: usize) -> Ports;

    /// Whether any shard has this port open, as a shared one or for a link.
    fn has_media_port(&mut self, port: u16) -> bool;

    fn reserve_ports(&mut self, shard: usize, wanted: Option<Ports>) -> Result<Ports, StartError>;

    fn add_endpoint(
        &mut self,
        shard: usize,
        spec: EndpointSpec,
    ) -> (EndpointHandle, Arc<EndpointCounters>);

    fn open_stream(&mut self, shard: usize, stream: NewStream) -> StreamHandle;

    fn command(&mut self, shard: usize, command: Command<'_>);
}

/// A shard's name for something. Only a real shard can make its ids, so tests use numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Handle<Id> {
    Real(Id),
    #[cfg(test)]
    Fake(u64),
}

pub(crate) type EndpointHandle = Handle<dist_core::EndpointId>;
pub(crate) type StreamHandle = Handle<dist_core::StreamId>;

/// The fields of a [`dist_core::StreamSpec`].
#[derive(Clone, Copy)]
pub(crate) struct NewStream {
    pub tag: u64,
    pub sender: EndpointHandle,
    pub ssrcs: Ssrcs,
    pub silence: Option<Duration>,
    pub report_ssrcs: bool,
    pub urgent: bool,
    pub strength: u32,
    pub hold: usize,
}

pub(crate) enum Command<'a> {
    ReleasePorts(Ports),
    UpdateEndpoint(EndpointHandle, &'a EndpointSpec),
    SetParameterSets(EndpointHandle, &'a [Vec<u8>]),
    SetLatching(EndpointHandle, &'a Latching),
    SetPrivatePorts(EndpointHandle, Option<&'a OwnPorts>),
    ResumeSplice(EndpointHandle, Channel, SplicePosition),
    ResumeSharing(EndpointHandle, Channel, Option<u32>),
    Sound(EndpointHandle, Tone),
    RemoveEndpoint(EndpointHandle),
    SetUrgent(StreamHandle, bool),
    SetStrength(StreamHandle, u32),
    Identify(StreamHandle, SsrcsInUse),
    AddReceiver(StreamHandle, EndpointHandle),
    RemoveReceiver(StreamHandle, EndpointHandle),
    WatchSequence(StreamHandle, u16),
    PlayOut(StreamHandle),
    /// Wakes the shard at once, because a call waits for its report.
    CloseStream(StreamHandle),
    Capture {
        capture: &'a Arc<Capture>,
        members: RangeInclusive<u64>,
        streams: RangeInclusive<u64>,
    },
}

/// The port for control messages that all calls share, and those that members have to themselves.
pub(crate) trait ControlPort {
    fn control_port(&self) -> u16;

    /// Sends from the control port among `from`, or else from the shared one.
    fn send(&mut self, from: Option<&OwnPorts>, to: Destination, datagram: Vec<u8>);

    /// Reads the control port among these from now on, and takes what comes there as `owner`'s.
    fn listen(&mut self, ports: &OwnPorts, owner: Peer);

    fn stop_listening(&mut self, ports: &OwnPorts);
}

/// Where a member's control messages go.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Destination {
    pub remote: SocketAddr,
    /// The address to send from. If unspecified, the kernel chooses.
    pub source: IpAddr,
}

/// The host's addresses, and the ports that it gives to single members.
pub(crate) trait Network {
    /// For an offer, which is made before the member's address is known.
    fn address_for_offer(&self, family: Option<Family>) -> Result<OwnAddress, String>;

    /// For the member at `remote`.
    fn address_facing(&self, remote: SocketAddr) -> Result<OwnAddress, String>;

    /// Whether [`Self::address_facing`] depends on the route, for members of this family.
    fn goes_by_route(&self, family: Family) -> bool;

    /// Whether what is sent to `host` can arrive on the node's sockets.
    fn is_own_address(&self, host: IpAddr) -> bool;

    /// False with `--member-ports off`.
    fn gives_own_ports(&self) -> bool;

    /// Whether a member has this port to itself.
    fn is_member_port(&self, port: u16) -> bool;

    /// Nothing changes if this fails. `is_signalled` tells whether some member's SDP names an
    /// address, which is then not given out though nothing is bound there.
    fn open_own_ports(
        &mut self,
        shard: usize,
        needs: Needs,
        prefer: Prefer<'_>,
        is_signalled: &dyn Fn(SocketAddr) -> bool,
    ) -> Result<Arc<OwnPorts>, Error>;

    /// Keeps them open for a moment, because their call has left memory and may be about to come back.
    fn keep_for_return(&mut self, ports: &OwnPorts);
}

/// The node's address as one member sees it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct OwnAddress {
    /// For the SDP.
    pub advertised: IpAddr,
    /// To send from, where a wildcard bind leaves a choice. Otherwise unspecified.
    pub source: IpAddr,
}

/// The ports that a member is to get, as far as they will do.
#[derive(Clone, Copy)]
pub(crate) enum Prefer<'a> {
    /// Those that it has open, if any.
    Open(Option<&'a OwnPorts>),
    /// Those that its stored SDP names.
    Stored(&'a Local),
}

/// The thread that carries PoC's texts and files.
pub(crate) trait Msrp {
    fn msrp_port(&self) -> u16;

    /// The node's end of a new member's MSRP session, if its service has messages.
    fn new_message_end(&self, service: Service) -> Option<MessageEnd>;

    fn order_msrp(&mut self, order: Order);
}

pub(crate) trait Store {
    /// The engine hands over no other batch until it has had news of this one.
    fn write(&mut self, batch: Arc<Batch>);

    /// Keeps a call's floor record for the next run on this host, until the store has a later one.
    /// It takes no time to speak of, and where nothing outlives the process it does nothing.
    fn note_floor(&mut self, _call: &Id, _record: &dyn Fn() -> Arc<str>) {}
}

/// Whoever directs the node: the API's callers and readers, and the service manager.
pub(crate) trait Signalling {
    /// Called once for each request.
    fn reply(&mut self, ticket: Ticket, outcome: Result<Reply, Error>);

    fn publish(&mut self, event: EventRecord);

    fn announce(&mut self, state: NodeState);

    /// The date, to stamp events and stored positions with. Nothing is decided by it.
    fn wall_time(&self) -> SystemTime;
}
