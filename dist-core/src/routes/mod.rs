//! A shard's routing tables. Only the shard touches them, as the control thread commands.

#![forbid(unsafe_code)]

mod arena;
mod origin;
mod roaming;
mod sources;
mod trunk;
mod ways;

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use smallvec::SmallVec;

pub(crate) use self::arena::{Arena, Slot};
pub(crate) use self::origin::Origin;
pub(crate) use self::roaming::Roaming;
use self::sources::{Claim, Source, Sources};
use self::trunk::{Identity, Reported, Retired, Seen};
pub(crate) use self::ways::Heard;
use self::ways::RtcpState;
use crate::io::{BlockIndex, Datagram};
use crate::spec::Media;
use crate::worker::{Activity, Feedback, Flow};
use crate::xdp::{Hop, Lane, Pair};
use crate::{DropReason, EndpointCounters, EndpointId, EndpointSpec, Path, StreamId, StreamSpec};

pub(crate) struct Endpoint {
    pub(crate) tag: u64,
    /// Both by [`Media`].
    paths: [Option<Path>; 2],
    pub(crate) lanes: [Lane; 2],
    pub(crate) block: BlockIndex,
    /// Only for a link to another node.
    retired: Option<Box<Retired>>,
    roaming: Option<Box<Roaming>>,
    pub(crate) rtcp: Box<RtcpState>,
    pub(crate) counters: Arc<EndpointCounters>,
    pub(crate) last_stray: Option<Instant>,
    /// The streams that it sends.
    pub(crate) streams: SmallVec<[Slot; 2]>,
    receptions: SmallVec<[Reception; 2]>,
}

/// Where an endpoint stands in a stream's receivers, so that it can leave without a search.
struct Reception {
    stream: Slot,
    position: u32,
    /// By [`Media`]: how far the stream had got when it began, or came off hold.
    since: [u64; 2],
}

impl Endpoint {
    pub(crate) fn new(spec: &EndpointSpec, block: BlockIndex) -> Self {
        let mut rtcp = Box::<RtcpState>::default();
        rtcp.follow(spec);
        Self {
            tag: spec.tag,
            paths: spec.canonical_paths(),
            lanes: Default::default(),
            block,
            retired: spec.own_ports.map(|_| Box::default()),
            roaming: None,
            rtcp,
            counters: Arc::default(),
            last_stray: None,
            streams: SmallVec::new(),
            receptions: SmallVec::new(),
        }
    }

    pub(crate) fn path(&self, media: Media) -> Option<&Path> {
        self.paths[media as usize].as_ref()
    }

    /// The streams that it is entitled to.
    pub(crate) fn receptions(&self) -> impl Iterator<Item = Slot> {
        self.receptions.iter().map(|reception| reception.stream)
    }

    pub(crate) fn streams_received(&self, media: Media) -> impl Iterator<Item = Slot> {
        self.receptions().filter(move |_| self.receives(media))
    }

    pub(crate) fn receives_since(&self, stream: Slot, media: Media) -> Option<u64> {
        Some(self.receptions[self.reception_of(stream)?].since[media as usize])
    }

    fn reception_of(&self, stream: Slot) -> Option<usize> {
        self.receptions.iter().position(|reception| reception.stream == stream)
    }
}

pub(crate) struct Stream {
    pub(crate) id: StreamId,
    pub(crate) spec: StreamSpec,
    pub(crate) sender: Slot,
    pub(crate) receivers: Vec<Slot>,
    pub(crate) activity: Activity,
    /// The packets that wait to be sent, by [`Media`].
    pub(crate) flows: [Flow; 2],
    /// The packets that wait for it to be played out, while it is held.
    pub(crate) held: Option<Vec<Datagram>>,
    identities: [Identity; 2],
    reported: Reported,
    pub(crate) feedback: Feedback,
}

/// Whose a packet is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Owner {
    Stream(Slot),
    /// An endpoint that has no open stream.
    Stray(Slot),
    /// A roaming endpoint, away from its address.
    Roamer(Origin),
    /// A link, with an SSRC that none of its streams was granted. See [`Routes::adopt`].
    Link(Slot),
    Ambiguous,
    Unknown,
}

#[derive(Default)]
pub(crate) struct Routes {
    pub(crate) endpoints: Arena<Endpoint>,
    pub(crate) streams: Arena<Stream>,
    endpoint_slots: BTreeMap<EndpointId, Slot>,
    stream_slots: BTreeMap<StreamId, Slot>,
    endpoint_sources: Sources,
    /// Kept apart from the endpoints' because nearly every packet is found here, and it is small.
    stream_sources: Sources,
    rtcp_sources: Sources,
    /// The roaming endpoints, by SSRC.
    roamers: BTreeSet<(u32, Media, Slot)>,
}

impl Routes {
    pub(crate) fn look_up(
        &mut self,
        (block, media): (BlockIndex, Media),
        from: SocketAddr,
        ssrc: u32,
    ) -> Owner {
        let source = Source::new(block, media, from);
        let stream_claim = self.stream_sources.find(source, Some(ssrc));
        if let Claim::One(stream) = stream_claim {
            self.streams[stream].identities[media as usize].seen = Seen::Granted;
            return Owner::Stream(stream);
        }
        match (stream_claim, self.rtp_origin((block, media), from, ssrc)) {
            (Claim::Several, _) | (_, Err(DropReason::Ambiguous)) => Owner::Ambiguous,
            (_, Err(_)) => Owner::Unknown,
            (_, Ok(origin)) if origin.elsewhere.is_some() => Owner::Roamer(origin),
            (_, Ok(origin)) => self.owner_at(origin.endpoint),
        }
    }

    /// Whose a packet is that is known to be from `endpoint`.
    pub(crate) fn owner_at(&self, endpoint: Slot) -> Owner {
        match self.endpoints[endpoint].streams[..] {
            _ if self.endpoints[endpoint].is_link() => Owner::Link(endpoint),
            [] => Owner::Stray(endpoint),
            [stream] => Owner::Stream(stream),
            _ => Owner::Ambiguous,
        }
    }

    pub(crate) fn endpoint_slot(&self, id: EndpointId) -> Option<Slot> {
        self.endpoint_slots.get(&id).copied()
    }

    pub(crate) fn stream_slot(&self, id: StreamId) -> Option<Slot> {
        self.stream_slots.get(&id).copied()
    }

    pub(crate) fn open_streams(&self) -> usize {
        self.stream_slots.len()
    }

    pub(crate) fn add_endpoint(&mut self, id: EndpointId, endpoint: Box<Endpoint>) {
        let slot = self.endpoints.insert(endpoint);
        self.endpoint_slots.insert(id, slot);
        self.index_endpoint(slot, true);
    }

    pub(crate) fn update_endpoint(
        &mut self,
        id: EndpointId,
        spec: &EndpointSpec,
        block: BlockIndex,
    ) {
        let Some(slot) = self.endpoint_slot(id) else { return };
        self.index_endpoint(slot, false);
        let endpoint = &mut self.endpoints[slot];
        endpoint.tag = spec.tag;
        endpoint.block = block;
        endpoint.rtcp.follow(spec);
        endpoint.retired = spec.own_ports.map(|_| endpoint.retired.take().unwrap_or_default());
        let before = std::mem::replace(&mut endpoint.paths, spec.canonical_paths());
        for media in (0..2).filter(|&media| !before[media].is_some_and(|path| path.receives)) {
            for Reception { stream, since, .. } in &mut endpoint.receptions {
                since[media] = self.streams[*stream].feedback.flows[media].progress.highest;
            }
        }
        let addresses = |path: Option<Path>| path.map(|path| (path.remote, path.local));
        for ((lane, old), new) in endpoint.lanes.iter_mut().zip(before).zip(endpoint.paths) {
            if addresses(old) != addresses(new) {
                lane.unresolve();
            }
        }
        self.index_endpoint(slot, true);
    }

    /// Does nothing to a path that has changed since the resolver heard of it. `sources` has each
    /// medium's port and traffic class.
    pub(crate) fn set_hop(
        &mut self,
        id: EndpointId,
        pair: Pair,
        hop: Option<&Hop>,
        sources: [(u16, u8); 2],
    ) {
        let Some(slot) = self.endpoint_slot(id) else { return };
        let endpoint = &mut self.endpoints[slot];
        for media in Media::ALL {
            if let Some(&path) = endpoint.path(media).filter(|path| Pair::of(path) == pair) {
                endpoint.lanes[media as usize].resolve(hop, sources[media as usize], path.remote);
            }
        }
    }

    /// Its streams must have been removed.
    pub(crate) fn remove_endpoint(&mut self, id: EndpointId) {
        let Some(slot) = self.endpoint_slots.remove(&id) else { return };
        while let Some(reception) = self.endpoints[slot].receptions.last() {
            self.end_reception(reception.stream, slot);
        }
        self.index_endpoint(slot, false);
        self.endpoints.remove(slot);
    }

    /// Does nothing if the sender is gone.
    pub(crate) fn open_stream(
        &mut self,
        id: StreamId,
        spec: StreamSpec,
        now: Instant,
    ) -> Option<Slot> {
        let sender = self.endpoint_slot(spec.sender)?;
        let slot = self.streams.insert(Box::new(Stream {
            id,
            spec,
            sender,
            receivers: Vec::new(),
            activity: Activity::new(now),
            flows: Default::default(),
            held: (spec.hold > 0).then(|| Vec::with_capacity(spec.hold)),
            identities: Default::default(),
            reported: Reported::new(&spec),
            feedback: Feedback::default(),
        }));
        self.stream_slots.insert(id, slot);
        self.endpoints[sender].streams.push(slot);
        self.index_stream(slot, true);
        Some(slot)
    }

    /// Its flows must be empty.
    pub(crate) fn remove_stream(&mut self, slot: Slot) {
        while let Some(&receiver) = self.streams[slot].receivers.last() {
            self.end_reception(slot, receiver);
        }
        self.index_stream(slot, false);
        let stream = self.streams.remove(slot);
        self.stream_slots.remove(&stream.id);
        let sender = &mut self.endpoints[stream.sender];
        sender.streams.retain(|open| *open != slot);
        if let Some(retired) = &mut sender.retired {
            retired.push(&stream);
        }
    }

    /// Returns the slots of the two if the reception is new.
    pub(crate) fn add_receiver(
        &mut self,
        stream: StreamId,
        receiver: EndpointId,
    ) -> Option<(Slot, Slot)> {
        let (slot, receiver) = self.slots(stream, receiver)?;
        let (stream, endpoint) = (&mut self.streams[slot], &mut self.endpoints[receiver]);
        (stream.sender != receiver && endpoint.reception_of(slot).is_none()).then(|| {
            let position = stream.receivers.len() as u32;
            let since = stream.feedback.flows.each_ref().map(|flow| flow.progress.highest);
            endpoint.receptions.push(Reception { stream: slot, position, since });
            stream.receivers.push(receiver);
            (slot, receiver)
        })
    }

    pub(crate) fn remove_receiver(&mut self, stream: StreamId, receiver: EndpointId) {
        if let Some((stream, receiver)) = self.slots(stream, receiver) {
            self.end_reception(stream, receiver);
        }
    }

    fn slots(&self, stream: StreamId, endpoint: EndpointId) -> Option<(Slot, Slot)> {
        self.stream_slot(stream).zip(self.endpoint_slot(endpoint))
    }

    fn end_reception(&mut self, stream: Slot, receiver: Slot) {
        let endpoint = &mut self.endpoints[receiver];
        let Some(index) = endpoint.reception_of(stream) else { return };
        let position = endpoint.receptions.swap_remove(index).position;
        let receivers = &mut self.streams[stream].receivers;
        receivers.swap_remove(position as usize);
        if let Some(&moved) = receivers.get(position as usize) {
            let moved = &mut self.endpoints[moved];
            let index = moved.reception_of(stream).expect("a receiver knows its receptions");
            moved.receptions[index].position = position;
        }
    }

    fn index_endpoint(&mut self, slot: Slot, present: bool) {
        for media in Media::ALL {
            let endpoint = &self.endpoints[slot];
            let Some(&Path { remote, ssrc, .. }) = endpoint.path(media) else { continue };
            let source = |remote| Source::new(endpoint.block, media, remote);
            self.endpoint_sources.set(source(remote), ssrc, slot, present);
            if let Some(rtcp) = endpoint.rtcp_path(media) {
                self.rtcp_sources.set(source(rtcp.remote), ssrc, slot, present);
            }
            if present && endpoint.roaming.is_some() {
                self.roamers.insert((ssrc, media, slot));
            } else {
                self.roamers.remove(&(ssrc, media, slot));
            }
        }
        for stream in self.endpoints[slot].streams.clone() {
            self.index_stream(stream, present);
        }
    }

    fn index_stream(&mut self, slot: Slot, present: bool) {
        let stream = &self.streams[slot];
        let sender = &self.endpoints[stream.sender];
        for media in Media::ALL {
            if let Some(path) = sender.path(media) {
                let source = Source::new(sender.block, media, path.remote);
                self.stream_sources.set(source, stream.spec.ssrc(media), slot, present);
            }
        }
    }
}
