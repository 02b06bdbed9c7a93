//! The engine's `Io`, made of real shards, sockets and channels.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::SystemTime;

use crossbeam::channel::Sender;
use dist_core::{
    DataPlane, EndpointCounters, EndpointSpec, Ports, Report, Shard, StartError, StreamSpec,
};
use foldhash::HashMap;
use mcdist_protocol::Service;
use mcdist_protocol::sdp::MessageEnd;

use super::control::ReplyTo;
use super::events::EventLog;
use super::keeping::Floors;
use super::member_ports::{MemberSockets, Opener};
use super::msrp::MsrpHandle;
use super::{Addresses, ControlSockets, Keeper, MemberPorts};
use crate::engine::io::{
    self, Command, Destination, EndpointHandle, Handle, NewStream, OwnAddress, Prefer, StreamHandle,
};
use crate::engine::metrics::Metrics;
use crate::engine::{Needs, Origin, OwnPorts, Peer, Ticket, messages};
use crate::model::{Batch, Error, EventRecord, Family, Id, Load, NodeState, Reply};
use crate::store::Store;

/// What a [`Host`] is made of.
pub(crate) struct Parts {
    pub plane: DataPlane,
    pub port: ControlSockets,
    pub msrp: MsrpHandle,
    pub addresses: Addresses,
    pub member_ports: MemberPorts,
    pub keeper: Arc<Keeper>,
    pub events: EventLog,
    /// Hears of each change of the node's state.
    pub states: Sender<NodeState>,
    pub metrics: Arc<Metrics>,
}

pub(crate) struct Host {
    parts: Parts,
    waiting: HashMap<Ticket, ReplyTo>,
    last_ticket: Ticket,
    store: Option<Store>,
    pub(super) floors: Floors,
}

impl Host {
    pub(crate) fn new(parts: Parts) -> Self {
        let floors = parts.keeper.floors();
        Self { parts, floors, waiting: HashMap::default(), last_ticket: Ticket(0), store: None }
    }

    pub(super) fn set_store(&mut self, store: Store) {
        self.store = Some(store);
    }

    pub(super) fn store(&self) -> Option<&Store> {
        self.store.as_ref()
    }

    pub(super) fn expect_reply(&mut self, reply_to: ReplyTo) -> Ticket {
        self.last_ticket.0 += 1;
        self.waiting.insert(self.last_ticket, reply_to);
        self.last_ticket
    }

    /// The next datagram at a control port, and its length.
    pub(super) fn receive(&mut self, buffer: &mut [u8]) -> Option<(Origin, usize)> {
        let arrival = self.parts.port.receive(buffer, &self.parts.metrics)?;
        Some((Origin { source: arrival.source, owner: arrival.owner }, arrival.length))
    }

    pub(super) fn shards(&mut self) -> usize {
        self.parts.plane.shards().len()
    }

    pub(super) fn poll_report(&mut self, shard: usize) -> Option<Report> {
        self.shard(shard).poll_report()
    }

    pub(super) fn poll_msrp_report(&self) -> Option<messages::Report> {
        self.parts.msrp.poll_report()
    }

    /// Ends a turn: wakes the shards that have changes, and tells whether every message has been sent.
    pub(super) fn flush(&mut self) -> bool {
        self.parts.member_ports.end_turn();
        self.parts.plane.shards().iter_mut().for_each(Shard::flush);
        self.parts.port.flush(&self.parts.metrics) & self.parts.keeper.flush()
    }

    /// See [`Keeper::settle`].
    pub(super) fn settle(&mut self) {
        self.parts.keeper.settle(&mut self.parts.plane, &mut self.floors);
    }

    /// Closes all but the shards.
    pub(super) fn into_plane(self) -> DataPlane {
        self.parts.plane
    }

    fn shard(&mut self, index: usize) -> &mut Shard {
        &mut self.parts.plane.shards()[index]
    }
}

fn real<Id>(handle: Handle<Id>) -> Id {
    match handle {
        Handle::Real(id) => id,
        #[cfg(test)]
        Handle::Fake(_) => unreachable!("the engine has only the handles that its host gave it"),
    }
}

impl io::DataPlane for Host {
    fn load(&mut self, shard: usize) -> Load {
        Load(self.shard(shard).monitor().load())
    }

    fn shared_ports(&mut self, shard: usize) -> Ports {
        self.shard(shard).ports()
    }

    fn has_media_port(&mut self, port: u16) -> bool {
        self.parts.plane.shards().iter().any(|shard| shard.has_port(port))
    }

    fn reserve_ports(&mut self, shard: usize, wanted: Option<Ports>) -> Result<Ports, StartError> {
        self.shard(shard).reserve_ports(wanted)
    }

    fn add_endpoint(
        &mut self,
        shard: usize,
        spec: EndpointSpec,
    ) -> (EndpointHandle, Arc<EndpointCounters>) {
        let (id, counters) = self.shard(shard).add_endpoint(spec);
        (Handle::Real(id), counters)
    }

    fn open_stream(&mut self, shard: usize, stream: NewStream) -> StreamHandle {
        let mut spec = StreamSpec::new(stream.tag, real(stream.sender));
        spec.audio_ssrc = stream.ssrcs.audio.0;
        spec.video_ssrc = stream.ssrcs.video.0;
        spec.silence = stream.silence;
        spec.report_ssrcs = stream.report_ssrcs;
        spec.urgent = stream.urgent;
        spec.strength = stream.strength;
        spec.hold = stream.hold;
        Handle::Real(self.shard(shard).open_stream(spec))
    }

    fn command(&mut self, shard: usize, command: Command<'_>) {
        let shard = self.shard(shard);
        match command {
            Command::ReleasePorts(ports) => shard.release_ports(ports),
            Command::UpdateEndpoint(id, spec) => shard.update_endpoint(real(id), *spec),
            Command::SetParameterSets(id, sets) => shard.set_parameter_sets(real(id), sets),
            Command::SetLatching(id, latching) => shard.set_latching(real(id), latching),
            Command::SetPrivatePorts(id, ports) => {
                let ports = ports.map(|ports| MemberSockets::of(ports).media());
                shard.set_private_ports(real(id), &ports.unwrap_or_default());
            }
            Command::ResumeSplice(id, channel, at) => shard.resume_splice(real(id), channel, at),
            Command::ResumeSharing(id, channel, ssrc) => {
                shard.resume_sharing(real(id), channel, ssrc)
            }
            Command::Sound(id, tone) => shard.sound(real(id), tone),
            Command::RemoveEndpoint(id) => shard.remove_endpoint(real(id)),
            Command::SetUrgent(stream, urgent) => shard.set_urgent(real(stream), urgent),
            Command::SetStrength(stream, strength) => shard.set_strength(real(stream), strength),
            Command::Identify(stream, ssrcs) => {
                shard.identify(
                    real(stream),
                    ssrcs.audio.map(|it| it.0),
                    ssrcs.video.map(|it| it.0),
                );
            }
            Command::AddReceiver(stream, id) => shard.add_receiver(real(stream), real(id)),
            Command::RemoveReceiver(stream, id) => shard.remove_receiver(real(stream), real(id)),
            Command::WatchSequence(stream, last) => shard.watch_sequence(real(stream), last),
            Command::PlayOut(stream) => shard.play_out(real(stream)),
            Command::CloseStream(stream) => {
                shard.close_stream(real(stream));
                shard.flush();
            }
            Command::Capture { capture, members, streams } => {
                shard.capture(capture, members, streams)
            }
        }
    }
}

impl io::ControlPort for Host {
    fn control_port(&self) -> u16 {
        self.parts.port.number()
    }

    fn send(&mut self, from: Option<&OwnPorts>, to: Destination, datagram: Vec<u8>) {
        match from.and_then(|ports| MemberSockets::of(ports).control()) {
            Some(port) => port.send(to, &datagram, &self.parts.metrics),
            None => self.parts.port.send(to, datagram, &self.parts.metrics),
        }
    }

    fn listen(&mut self, ports: &OwnPorts, owner: Peer) {
        if let Some(port) = MemberSockets::of(ports).control() {
            self.parts.port.listen(port, owner);
        }
    }

    fn stop_listening(&mut self, ports: &OwnPorts) {
        if let Some(port) = MemberSockets::of(ports).control() {
            self.parts.port.forget(port);
        }
    }
}

impl io::Network for Host {
    fn address_for_offer(&self, family: Option<Family>) -> Result<OwnAddress, String> {
        self.parts.addresses.for_offer(family)
    }

    fn address_facing(&self, remote: SocketAddr) -> Result<OwnAddress, String> {
        self.parts.addresses.facing(remote)
    }

    fn goes_by_route(&self, family: Family) -> bool {
        self.parts.addresses.go_by_route(family)
    }

    fn is_own_address(&self, host: IpAddr) -> bool {
        self.parts.addresses.include(host)
    }

    fn gives_own_ports(&self) -> bool {
        !self.parts.member_ports.is_off()
    }

    fn is_member_port(&self, port: u16) -> bool {
        self.parts.member_ports.has(port)
    }

    fn open_own_ports(
        &mut self,
        shard: usize,
        needs: Needs,
        prefer: Prefer<'_>,
        is_signalled: &dyn Fn(SocketAddr) -> bool,
    ) -> Result<Arc<OwnPorts>, Error> {
        let Parts { plane, port, addresses, member_ports, .. } = &mut self.parts;
        let hosts = addresses.with_loopback();
        let is_named = |port| hosts.iter().any(|&host| is_signalled(SocketAddr::new(host, port)));
        let opener = Opener { shard: &plane.shards()[shard], control: port, is_named: &is_named };
        let sockets = match prefer {
            Prefer::Open(had) => member_ports.open(had.map(MemberSockets::of), needs, &opener),
            Prefer::Stored(was) => member_ports.reopen(was, needs, &opener),
        };
        Ok(Arc::new(sockets?.into()))
    }

    fn keep_for_return(&mut self, ports: &OwnPorts) {
        self.parts.member_ports.keep_for_return(MemberSockets::of(ports).clone());
    }
}

impl io::Msrp for Host {
    fn msrp_port(&self) -> u16 {
        self.parts.msrp.port()
    }

    fn new_message_end(&self, service: Service) -> Option<MessageEnd> {
        self.parts.msrp.new_end(service)
    }

    fn order_msrp(&mut self, order: messages::Order) {
        self.parts.msrp.order(order);
    }
}

impl io::Store for Host {
    fn write(&mut self, batch: Arc<Batch>) {
        let store = self.store.as_ref().expect("only an engine with a store writes");
        self.floors.expect(&batch);
        store.batches.send(batch).expect("the store outlives us");
    }

    fn note_floor(&mut self, call: &Id, record: &dyn Fn() -> Arc<str>) {
        if self.store.is_some() && self.floors.is_open() {
            self.floors.note(call, &record());
        }
    }
}

impl io::Signalling for Host {
    fn reply(&mut self, ticket: Ticket, outcome: Result<Reply, Error>) {
        if let Some(reply_to) = self.waiting.remove(&ticket) {
            // The caller may have hung up.
            let _ = reply_to.send(outcome);
        }
    }

    fn publish(&mut self, event: EventRecord) {
        self.parts.events.append(event);
    }

    fn announce(&mut self, state: NodeState) {
        // Whoever watches goes first when the node stops.
        let _ = self.parts.states.send(state);
    }

    fn wall_time(&self) -> SystemTime {
        SystemTime::now()
    }
}
