//! An `Io` that only takes notes.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use dist_core::{EndpointCounters, EndpointSpec, Ports, StartError};
use mcdist_protocol::sdp::MessageEnd;
use mcdist_protocol::{EventKind, Service};

use crate::engine::io::{
    self, Command, Destination, EndpointHandle, Handle, NewStream, OwnAddress, Prefer, StreamHandle,
};
use crate::engine::{Needs, OwnPorts, Peer, Ticket, messages};
use crate::model::{Batch, Error, EventRecord, Family, Load, NodeState, Reply};

pub(super) const CONTROL_PORT: u16 = 5000;

/// What the engine did.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum Act {
    Sent(SocketAddr, Vec<u8>),
    Opened,
    ReceiverAdded,
    Closed,
    Published(EventKind),
    Replied(Ticket),
    Announced(NodeState),
}

pub(super) struct Fake {
    pub address: IpAddr,
    /// Bound to a wildcard, and with no route to this member.
    pub unroutable: Option<IpAddr>,
    pub acts: Vec<Act>,
    pub events: Vec<EventRecord>,
    pub replies: BTreeMap<u64, Result<Reply, Error>>,
    /// The batch that the store has not answered.
    pub batch: Option<Arc<Batch>>,
    /// The tags of the streams whose closing the shard has not reported.
    pub closing: Vec<u64>,
    endpoints: BTreeMap<u64, EndpointSpec>,
    streams: BTreeMap<u64, Stream>,
    last_handle: u64,
}

struct Stream {
    tag: u64,
    sender: u64,
    receivers: BTreeSet<u64>,
}

impl Fake {
    pub(super) fn new(address: IpAddr) -> Self {
        Self {
            address,
            unroutable: None,
            acts: Vec::new(),
            events: Vec::new(),
            replies: BTreeMap::new(),
            batch: None,
            closing: Vec::new(),
            endpoints: BTreeMap::new(),
            streams: BTreeMap::new(),
            last_handle: 0,
        }
    }

    /// The audio address of each endpoint, in order.
    pub(super) fn endpoints(&self) -> Vec<SocketAddr> {
        let addresses: BTreeSet<_> = self.endpoints.keys().map(|&id| self.audio_of(id)).collect();
        addresses.into_iter().collect()
    }

    /// What the shard calls the endpoint at this audio address in its reports.
    pub(super) fn tag_at(&self, audio: SocketAddr) -> u64 {
        self.endpoints.iter().find(|&(&id, _)| self.audio_of(id) == audio).unwrap().1.tag
    }

    /// From which audio address to which the shard would copy.
    pub(super) fn routes(&self) -> Vec<(SocketAddr, SocketAddr)> {
        let mut routes = Vec::new();
        for Stream { sender, receivers, .. } in self.streams.values() {
            routes.extend(receivers.iter().map(|&to| (self.audio_of(*sender), self.audio_of(to))));
        }
        routes.sort();
        routes
    }

    pub(super) fn stream_tags(&self) -> Vec<u64> {
        self.streams.values().map(|stream| stream.tag).collect()
    }

    fn audio_of(&self, endpoint: u64) -> SocketAddr {
        self.endpoints[&endpoint].audio.unwrap().remote
    }
}

fn number<Id>(handle: Handle<Id>) -> u64 {
    let Handle::Fake(number) = handle else { panic!("the fake gave out no real handle") };
    number
}

impl io::DataPlane for Fake {
    fn load(&mut self, _: usize) -> Load {
        Load(0.0)
    }

    fn shared_ports(&mut self, _: usize) -> Ports {
        Ports { audio: 5002, video: 5004 }
    }

    fn has_media_port(&mut self, port: u16) -> bool {
        (5002..5006).contains(&port)
    }

    fn reserve_ports(&mut self, _: usize, _: Option<Ports>) -> Result<Ports, StartError> {
        Ok(Ports { audio: 5010, video: 5012 })
    }

    fn add_endpoint(
        &mut self,
        _: usize,
        spec: EndpointSpec,
    ) -> (EndpointHandle, Arc<EndpointCounters>) {
        self.last_handle += 1;
        self.endpoints.insert(self.last_handle, spec);
        (Handle::Fake(self.last_handle), Arc::default())
    }

    fn open_stream(&mut self, _: usize, new: NewStream) -> StreamHandle {
        self.last_handle += 1;
        let stream =
            Stream { tag: new.tag, sender: number(new.sender), receivers: BTreeSet::new() };
        self.streams.insert(self.last_handle, stream);
        self.acts.push(Act::Opened);
        Handle::Fake(self.last_handle)
    }

    fn command(&mut self, _: usize, command: Command<'_>) {
        match command {
            Command::UpdateEndpoint(id, spec) => {
                self.endpoints.insert(number(id), *spec);
            }
            Command::RemoveEndpoint(id) => {
                self.endpoints.remove(&number(id));
                self.streams.retain(|_, stream| stream.sender != number(id));
                for stream in self.streams.values_mut() {
                    stream.receivers.remove(&number(id));
                }
            }
            Command::AddReceiver(stream, id) => {
                self.streams.get_mut(&number(stream)).unwrap().receivers.insert(number(id));
                self.acts.push(Act::ReceiverAdded);
            }
            Command::RemoveReceiver(stream, id) => {
                self.streams.get_mut(&number(stream)).unwrap().receivers.remove(&number(id));
            }
            Command::CloseStream(stream) => {
                self.closing.push(self.streams.remove(&number(stream)).unwrap().tag);
                self.acts.push(Act::Closed);
            }
            // The rest do not change who hears whom.
            _ => {}
        }
    }
}

impl io::ControlPort for Fake {
    fn control_port(&self) -> u16 {
        CONTROL_PORT
    }

    fn send(&mut self, _: Option<&OwnPorts>, to: Destination, datagram: Vec<u8>) {
        self.acts.push(Act::Sent(to.remote, datagram));
    }

    fn listen(&mut self, _: &OwnPorts, _: Peer) {}

    fn stop_listening(&mut self, _: &OwnPorts) {}
}

impl io::Network for Fake {
    fn address_for_offer(&self, _: Option<Family>) -> Result<OwnAddress, String> {
        Ok(OwnAddress { advertised: self.address, source: self.address })
    }

    fn address_facing(&self, remote: SocketAddr) -> Result<OwnAddress, String> {
        if self.unroutable == Some(remote.ip()) {
            return Err("no route".to_owned());
        }
        self.address_for_offer(None)
    }

    fn goes_by_route(&self, _: Family) -> bool {
        self.unroutable.is_some()
    }

    fn is_own_address(&self, host: IpAddr) -> bool {
        host == self.address
    }

    fn gives_own_ports(&self) -> bool {
        false
    }

    fn is_member_port(&self, _: u16) -> bool {
        false
    }

    fn open_own_ports(
        &mut self,
        _: usize,
        _: Needs,
        _: Prefer<'_>,
        _: &dyn Fn(SocketAddr) -> bool,
    ) -> Result<Arc<OwnPorts>, Error> {
        panic!("the fake gives no member ports of its own")
    }

    fn keep_for_return(&mut self, _: &OwnPorts) {}
}

impl io::Msrp for Fake {
    fn msrp_port(&self) -> u16 {
        CONTROL_PORT + 1
    }

    fn new_message_end(&self, _: Service) -> Option<MessageEnd> {
        None
    }

    fn order_msrp(&mut self, _: messages::Order) {}
}

impl io::Store for Fake {
    fn write(&mut self, batch: Arc<Batch>) {
        assert!(self.batch.replace(batch).is_none(), "two batches are under way");
    }
}

impl io::Signalling for Fake {
    fn reply(&mut self, ticket: Ticket, outcome: Result<Reply, Error>) {
        assert!(!self.acts.contains(&Act::Replied(ticket)), "a second reply");
        self.acts.push(Act::Replied(ticket));
        self.replies.insert(ticket.0, outcome);
    }

    fn publish(&mut self, event: EventRecord) {
        self.acts.push(Act::Published(event.kind));
        self.events.push(event);
    }

    fn announce(&mut self, state: NodeState) {
        self.acts.push(Act::Announced(state));
    }

    /// One clock for all nodes, which moves on whenever it is read.
    fn wall_time(&self) -> SystemTime {
        static READINGS: AtomicU64 = AtomicU64::new(1);
        UNIX_EPOCH + Duration::from_micros(READINGS.fetch_add(1, Ordering::Relaxed))
    }
}
