//! The control thread's handle on one shard.

use std::collections::VecDeque;
use std::fmt;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use ipnet::IpNet;

use super::link_ports::LinkPorts;
use super::mailbox::{Command, Mailbox};
use super::taps::Tap;
use crate::io::BlockIndex;
use crate::routes::{Endpoint, Latch};
use crate::types::reporter::Event;
use crate::xdp::Watcher;
use crate::{
    Capture, Channel, EndpointCounters, EndpointId, EndpointSpec, Latching, Monitor, Ports,
    PrivatePort, Report, SplicePosition, StartError, StreamId, StreamSpec, Tone,
};

/// Each goes in a packet of its own, which must not need fragmenting.
const MAX_PARAMETER_SET_BYTES: usize = 1200;
const MAX_PARAMETER_SETS: usize = 16;
/// A sleeping shard is woken for this many, so that its next packet does not wait long for them.
const UNHURRIED_COMMANDS: usize = 16;

/// Writes one shard's routes and reads its reports.
///
/// A packet that is sent to the shard after a method has returned sees that change, with or
/// without [`flush`](Self::flush). A method waits only when the shard is a full queue behind, or
/// when it changes the sender of a stream that is still closing.
///
/// Call `flush` after a group of changes, and [`poll_report`](Self::poll_report) until it is empty
/// whenever the data plane's `wake` function has been called.
pub struct Shard {
    ports: Ports,
    own_ports: LinkPorts,
    monitor: Monitor,
    mailbox: Arc<Mailbox>,
    /// Present if the shard sends through AF_XDP.
    watcher: Option<Watcher>,
    thread: Option<JoinHandle<()>>,
    unflushed: bool,
    /// The senders of the streams whose `Closed` is yet to come, in the order it will.
    closing: VecDeque<EndpointId>,
    /// Reports that were read while waiting for a `Closed`.
    read_ahead: VecDeque<Report>,
}

impl Shard {
    pub(crate) fn new(
        ports: Ports,
        own_ports: LinkPorts,
        monitor: Monitor,
        mailbox: Arc<Mailbox>,
        watcher: Option<Watcher>,
        thread: JoinHandle<()>,
    ) -> Self {
        Self {
            ports,
            own_ports,
            monitor,
            mailbox,
            watcher,
            thread: Some(thread),
            unflushed: false,
            closing: VecDeque::new(),
            read_ahead: VecDeque::new(),
        }
    }

    /// The ports to name in SDP.
    #[must_use]
    pub fn ports(&self) -> Ports {
        self.ports
    }

    /// Opens ports for [`EndpointSpec::own_ports`]: any, or the `wanted` ones that an endpoint had
    /// before a restart. They follow the shards' shared ports, unless those were found freely.
    ///
    /// # Errors
    ///
    /// If they cannot be bound, or the shard already has 254 such blocks.
    pub fn reserve_ports(&mut self, wanted: Option<Ports>) -> Result<Ports, StartError> {
        // A sleeping shard would not hear them.
        self.own_ports.reserve(wanted).inspect(|_| self.mailbox.bell.ring())
    }

    /// Gives ports back once their endpoint has been removed.
    pub fn release_ports(&mut self, ports: Ports) {
        self.own_ports.release(ports);
    }

    /// Whether it has this port open, as a shared one or for a link.
    #[must_use]
    pub fn has_port(&self, port: u16) -> bool {
        self.own_ports.has_port(port)
    }

    /// A view of its counters for other threads.
    #[must_use]
    pub fn monitor(&self) -> Monitor {
        self.monitor.clone()
    }

    /// Makes an endpoint known. It neither transmits nor receives until a stream says so.
    pub fn add_endpoint(&mut self, spec: EndpointSpec) -> (EndpointId, Arc<EndpointCounters>) {
        let id = EndpointId::fresh();
        let endpoint = Box::new(Endpoint::new(id, &spec, self.block_of(&spec)));
        let counters = Arc::clone(&endpoint.counters);
        let was_unflushed = self.unflushed;
        self.send(Command::AddEndpoint(endpoint));
        // A packet that needs this change wakes the shard by itself, but a report's timer must be set.
        let takes_reports = spec.audio_rtcp.iter().chain(&spec.video_rtcp).any(|it| it.reports);
        self.unflushed =
            was_unflushed || takes_reports || self.mailbox.commands.len() >= UNHURRIED_COMMANDS;
        self.watch(id, Some(&spec));
        (id, counters)
    }

    /// Replaces an endpoint's tag and paths. Its streams and receptions follow.
    pub fn update_endpoint(&mut self, id: EndpointId, spec: EndpointSpec) {
        self.await_closes_of(id);
        self.send(Command::UpdateEndpoint(id, Box::new(spec), self.block_of(&spec)));
        self.watch(id, Some(&spec));
    }

    /// [`set_latching`](Self::set_latching) with ranges alone.
    pub fn set_roaming(&mut self, id: EndpointId, ranges: &[IpNet]) {
        self.set_latching(id, &Latching { ranges: ranges.to_vec(), ..Latching::default() });
    }

    /// Takes packets from other addresses than the endpoint has, and reports them as
    /// [`Report::Sighted`]. Where it has been found so far is forgotten.
    ///
    /// At the shared ports a packet needs the SSRC of its path, and one that two such endpoints have
    /// names neither. At a private port the first needs none.
    pub fn set_latching(&mut self, id: EndpointId, latching: &Latching) {
        self.send(Command::SetLatch(id, Latch::new(latching)));
    }

    /// Opens a port for [`set_private_ports`](Self::set_private_ports), at the shard's address in
    /// one family. Datagrams wait there until then.
    ///
    /// # Errors
    ///
    /// If the shard has no address in that family, or the port cannot be bound.
    pub fn bind_private(
        &self,
        channel: Channel,
        is_ipv6: bool,
        port: u16,
    ) -> Result<PrivatePort, StartError> {
        self.own_ports.bind_private(channel, is_ipv6, port)
    }

    /// Has the endpoint use these ports and no others, or the shared ones again if there are none.
    /// Its copies then go through sockets, never AF_XDP.
    pub fn set_private_ports(&mut self, id: EndpointId, ports: &[PrivatePort]) {
        let by_channel = |channel| ports.iter().find(|port| port.channel() == channel).cloned();
        let ports = (!ports.is_empty()).then(|| Box::new(Channel::ALL.map(by_channel)));
        self.send(Command::SetPrivatePorts(id, ports));
    }

    /// Gives the NAL units that a decoder needs for the endpoint's video. A spliced receiver is sent
    /// the first 16, of up to 1,200 bytes each, before its first key frame of that.
    pub fn set_parameter_sets(&mut self, id: EndpointId, sets: &[Vec<u8>]) {
        let fitting = sets.iter().filter(|set| (1..=MAX_PARAMETER_SET_BYTES).contains(&set.len()));
        let sets: Vec<Box<[u8]>> =
            fitting.take(MAX_PARAMETER_SETS).map(|set| set.as_slice().into()).collect();
        self.send(Command::SetParameterSets(id, (!sets.is_empty()).then(|| Arc::new(sets))));
    }

    /// Has a spliced stream go on from beyond the last [`Report::Spliced`] of an earlier run. It does
    /// nothing once the stream has been used.
    pub fn resume_splice(&mut self, id: EndpointId, channel: Channel, position: SplicePosition) {
        self.send(Command::ResumeSplice(id, channel.media(), position));
    }

    /// Takes up the last [`Report::SharesAddress`] of an earlier run.
    pub fn resume_sharing(&mut self, id: EndpointId, channel: Channel, ssrc: Option<u32>) {
        self.send(Command::ResumeSharing(id, channel.media(), ssrc));
    }

    /// Sends a tone to an endpoint that has [`EndpointSpec::floor_keys`] and takes telephone-events.
    pub fn sound(&mut self, id: EndpointId, tone: Tone) {
        self.send(Command::Sound(id, tone));
    }

    /// Records what the endpoints with these tags send and are sent, until the capture ends or is
    /// dropped. Copies are looked for only in the streams with those tags.
    pub fn capture(
        &mut self,
        capture: &Arc<Capture>,
        endpoints: RangeInclusive<u64>,
        streams: RangeInclusive<u64>,
    ) {
        let capture = Arc::downgrade(capture);
        self.send(Command::Tap(Box::new(Tap { capture, endpoints, streams })));
    }

    /// Forgets an endpoint and ends its streams and receptions. That causes no report.
    pub fn remove_endpoint(&mut self, id: EndpointId) {
        self.await_closes_of(id);
        self.send(Command::RemoveEndpoint(id));
        self.watch(id, None);
    }

    /// Lets an endpoint transmit, as yet to nobody.
    pub fn open_stream(&mut self, spec: StreamSpec) -> StreamId {
        self.await_closes_of(spec.sender);
        let id = StreamId::fresh(&spec);
        self.send(Command::OpenStream(id, spec));
        id
    }

    /// Changes [`StreamSpec::urgent`].
    pub fn set_urgent(&mut self, stream: StreamId, urgent: bool) {
        self.send(Command::SetUrgent(stream, urgent));
    }

    /// Changes [`StreamSpec::strength`].
    pub fn set_strength(&mut self, stream: StreamId, strength: u32) {
        self.send(Command::SetStrength(stream, strength));
    }

    /// Says which SSRCs a stream of a link uses in place of its granted ones, as the far node has
    /// seen in [`Report::Ssrcs`]. `None` changes nothing.
    pub fn identify(&mut self, stream: StreamId, audio: Option<u32>, video: Option<u32>) {
        self.send(Command::Identify(stream, [audio, video]));
    }

    /// Copies a stream to `receiver`, unless it already does or that is the stream's sender. If
    /// its video has begun, the sender is asked for a key frame.
    pub fn add_receiver(&mut self, stream: StreamId, receiver: EndpointId) {
        self.send(Command::AddReceiver(stream, receiver));
    }

    /// Stops copying a stream to `receiver`.
    pub fn remove_receiver(&mut self, stream: StreamId, receiver: EndpointId) {
        self.send(Command::RemoveReceiver(stream, receiver));
    }

    /// Asks for [`Report::Reached`] once the stream's audio has got to this sequence number or past it.
    pub fn watch_sequence(&mut self, stream: StreamId, sequence: u16) {
        self.send(Command::WatchSequence(stream, sequence));
    }

    /// Forwards what [`StreamSpec::hold`] kept back, in order, and from then on all as it comes.
    pub fn play_out(&mut self, stream: StreamId) {
        self.send(Command::PlayOut(stream));
    }

    /// Forwards what has reached the shard's sockets by now, removes the route, and then reports
    /// [`Report::Closed`]. Every call is answered once, even if the stream was already gone.
    pub fn close_stream(&mut self, stream: StreamId) {
        self.closing.push_back(stream.sender);
        self.send(Command::CloseStream(stream));
    }

    /// Wakes the shard if changes wait, so that its timers start and closes are answered.
    pub fn flush(&mut self) {
        if std::mem::take(&mut self.unflushed) {
            self.mailbox.bell.ring();
        }
    }

    /// The next report, if there is one.
    pub fn poll_report(&mut self) -> Option<Report> {
        self.read_ahead.pop_front().or_else(|| self.read_report())
    }

    fn read_report(&mut self) -> Option<Report> {
        loop {
            match self.mailbox.events.pop()? {
                Event::Report(report) => {
                    if matches!(report, Report::Closed { .. }) {
                        self.closing.pop_front();
                    }
                    return Some(report);
                }
                Event::BatchRefused(receiver) => tracing::warn!(
                    cpu = self.monitor.cpu,
                    %receiver,
                    "the kernel refused a GSO batch (EIO), as it does under IPsec or without checksum \
                     offload; such receivers are sent their packets one by one"
                ),
            }
        }
    }

    /// Nothing in a packet says whether it came before a close or after the sender's next change.
    /// Finishing the close first keeps the tail of one transmission out of the next.
    fn await_closes_of(&mut self, sender: EndpointId) {
        let Some(last) = self.closing.iter().rposition(|closing| *closing == sender) else {
            return;
        };
        let later = self.closing.len() - last - 1;
        while self.closing.len() > later {
            match self.read_report() {
                Some(report) => self.read_ahead.push_back(report),
                None => self.let_shard_run(),
            }
        }
    }

    fn block_of(&self, spec: &EndpointSpec) -> BlockIndex {
        spec.own_ports
            .and_then(|ports| self.own_ports.index_of(ports))
            .unwrap_or(BlockIndex::SHARED)
    }

    fn watch(&self, id: EndpointId, spec: Option<&EndpointSpec>) {
        if let Some(watcher) = &self.watcher {
            watcher.watch(id, spec);
        }
    }

    pub(super) fn send(&mut self, mut command: Command) {
        while let Err(refused) = self.mailbox.commands.push(command) {
            command = refused;
            self.let_shard_run();
        }
        self.unflushed = true;
    }

    pub(super) fn let_shard_run(&mut self) {
        assert!(self.is_running(), "a shard ends only when told to, or by a panic of its own");
        self.mailbox.bell.ring();
        thread::sleep(Duration::from_micros(20));
    }

    fn is_running(&self) -> bool {
        self.thread.as_ref().is_some_and(|thread| !thread.is_finished())
    }
}

impl Drop for Shard {
    fn drop(&mut self) {
        if self.is_running() {
            self.send(Command::Stop);
            self.flush();
        }
        // A panic in the shard has been printed already.
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

impl fmt::Debug for Shard {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Shard").field("ports", &self.ports).finish_non_exhaustive()
    }
}
