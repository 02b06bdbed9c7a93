//! A shard's routing tables. Only the shard touches them, as the control thread commands.

#![forbid(unsafe_code)]

mod activity;
mod arena;
mod backlog;
mod departed;
mod directory;
mod endpoint;
mod feedback;
mod key_frames;
mod keypad;
mod latch;
pub(crate) mod link;
mod own_stream;
mod progress;
mod rtcp_state;
mod sharing;
mod sources;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Instant;

use smallvec::SmallVec;

use self::activity::Activity;
pub(crate) use self::activity::SilenceTimers;
pub(crate) use self::arena::{Arena, Slot};
use self::backlog::Flow;
pub(crate) use self::backlog::{Backlog, FlowKey, Packet, Waiting, WorkTime};
use self::directory::Directory;
use self::endpoint::Reception;
pub(crate) use self::endpoint::{Endpoint, ParameterSets, Passage, WatchIndex};
use self::feedback::StreamFeedback;
pub(crate) use self::key_frames::{Asking, BLIND_REPEATS};
pub(crate) use self::keypad::Keypad;
pub(crate) use self::latch::{Latch, Sign, Verdict};
use self::link::{Identity, Reported, Seen};
pub(crate) use self::own_stream::{OwnStream, outranks};
pub(crate) use self::sharing::{note_sender, resume_sharing};
use self::sources::Claim;
use crate::io::{BlockIndex, Port};
use crate::types::reporter::Reporter;
use crate::types::spec::Media;
use crate::xdp::{Hop, Pair};
use crate::{DropReason, EndpointId, EndpointSpec, Path, StreamId, StreamSpec};

pub(crate) struct Stream {
    pub(crate) id: StreamId,
    pub(crate) spec: StreamSpec,
    pub(crate) sender: Slot,
    pub(crate) receivers: Vec<Slot>,
    pub(crate) activity: Activity,
    /// The packets that wait to be sent, by [`Media`].
    pub(crate) flows: [Flow; 2],
    /// The packets that wait for it to be played out, while it is held.
    pub(crate) held: Option<Vec<Packet>>,
    identities: [Identity; 2],
    pub(crate) reported: Reported,
    pub(crate) feedback: StreamFeedback,
}

/// Which of its sender's streams a packet belongs to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Owner {
    Stream(Slot),
    /// The sender has none open.
    Nobody,
    /// The sender is a link, and none of its streams was granted the SSRC. See [`link::adopt`].
    Link,
    /// The sender is a link, which has sent back what it was sent.
    Echo,
    Ambiguous,
}

#[derive(Default)]
pub(crate) struct Routes {
    pub(crate) endpoints: Arena<Endpoint>,
    pub(crate) streams: Arena<Stream>,
    stream_slots: BTreeMap<StreamId, Slot>,
    directory: Directory,
}

impl Routes {
    /// The endpoint that a packet of media points to, and the stream.
    pub(crate) fn look_up(
        &mut self,
        port: Port,
        from: SocketAddr,
        ssrc: u32,
    ) -> Result<(Slot, Owner), DropReason> {
        if let Port::Block(socket) = port {
            let media = socket.media();
            match self.directory.stream_claim(socket, from, ssrc) {
                Claim::One(slot) => {
                    let stream = &mut self.streams[slot];
                    stream.identities[media as usize].seen = Seen::Granted;
                    return Ok((stream.sender, Owner::Stream(slot)));
                }
                Claim::Several => return Err(DropReason::Ambiguous),
                Claim::Nobody => {}
            }
        }
        let endpoint = self.rtp_origin(port, from, ssrc)?;
        Ok((endpoint, self.owner_at(endpoint, port.channel().media(), ssrc)))
    }

    /// Whose a packet is that is known to be from `endpoint`.
    pub(crate) fn owner_at(&mut self, endpoint: Slot, media: Media, ssrc: u32) -> Owner {
        let endpoint = &self.endpoints[endpoint];
        let mut open = endpoint.streams.iter().copied();
        match endpoint.streams[..] {
            [] if !endpoint.is_link() => Owner::Nobody,
            [stream] if !endpoint.is_link() => Owner::Stream(stream),
            _ => match open.find(|&slot| self.streams[slot].spec.ssrc(media) == ssrc) {
                Some(stream) => {
                    self.streams[stream].identities[media as usize].seen = Seen::Granted;
                    Owner::Stream(stream)
                }
                None if endpoint.is_link() => Owner::Link,
                None => Owner::Ambiguous,
            },
        }
    }

    pub(crate) fn rtp_origin(
        &self,
        port: Port,
        from: SocketAddr,
        ssrc: u32,
    ) -> Result<Slot, DropReason> {
        self.directory.rtp_origin(&self.endpoints, port, from, ssrc)
    }

    pub(crate) fn rtcp_origin(
        &self,
        port: Port,
        from: SocketAddr,
        ssrc: u32,
    ) -> Result<Slot, DropReason> {
        self.directory.rtcp_origin(&self.endpoints, port, from, ssrc)
    }

    pub(crate) fn bare_origin(&self, port: Port, from: SocketAddr) -> Option<Slot> {
        self.directory.bare_origin(&self.endpoints, port, from)
    }

    pub(crate) fn is_media_address(&self, address: SocketAddr) -> bool {
        self.directory.is_media_address(address)
    }

    /// After each change to an endpoint.
    pub(crate) fn report_sharers(&mut self, reporter: &mut Reporter) {
        self.directory.report_sharers(&self.endpoints, reporter);
    }

    pub(crate) fn endpoint_slot(&self, id: EndpointId) -> Option<Slot> {
        self.directory.endpoint_slot(id)
    }

    pub(crate) fn stream_slot(&self, id: StreamId) -> Option<Slot> {
        self.stream_slots.get(&id).copied()
    }

    pub(crate) fn open_streams(&self) -> usize {
        self.stream_slots.len()
    }

    pub(crate) fn add_endpoint(&mut self, endpoint: Box<Endpoint>) -> Slot {
        let id = endpoint.id;
        let slot = self.endpoints.insert(endpoint);
        self.directory.enter(id, slot);
        self.directory.index_endpoint(slot, &self.endpoints[slot], &self.streams, true);
        Media::ALL
            .into_iter()
            .for_each(|media| self.directory.arrive(&mut self.endpoints, slot, media));
        slot
    }

    pub(crate) fn update_endpoint(&mut self, slot: Slot, spec: &EndpointSpec, block: BlockIndex) {
        let endpoint = &mut self.endpoints[slot];
        let was_on_hold = Media::ALL.map(|media| !endpoint.receives(media));
        for media in (0..2).filter(|&media| was_on_hold[media]) {
            for Reception { stream, since, .. } in &mut endpoint.receptions {
                since[media] = self.streams[*stream].feedback.flows[media].progress.highest;
            }
        }
        let remote = |path: Option<&Path>| path.map(|path| path.remote);
        let paths = spec.canonical_paths();
        let moves =
            |&media: &Media| remote(endpoint.path(media)) != remote(paths[media as usize].as_ref());
        let moving: SmallVec<[Media; 2]> = Media::ALL.into_iter().filter(moves).collect();
        moving.iter().for_each(|&media| self.directory.depart(&mut self.endpoints[slot], media));
        self.change_endpoint(slot, |endpoint| endpoint.follow(spec, block));
        moving.iter().for_each(|&media| self.directory.arrive(&mut self.endpoints, slot, media));
    }

    /// For a change to anything by which an endpoint is found.
    pub(crate) fn change_endpoint(&mut self, slot: Slot, change: impl FnOnce(&mut Endpoint)) {
        self.directory.index_endpoint(slot, &self.endpoints[slot], &self.streams, false);
        change(&mut self.endpoints[slot]);
        self.directory.index_endpoint(slot, &self.endpoints[slot], &self.streams, true);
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
        let Some(slot) = self.directory.forget(id) else { return };
        while let Some(reception) = self.endpoints[slot].receptions.last() {
            self.end_reception(reception.stream, slot);
        }
        Media::ALL
            .into_iter()
            .for_each(|media| self.directory.depart(&mut self.endpoints[slot], media));
        self.directory.index_endpoint(slot, &self.endpoints[slot], &self.streams, false);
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
            feedback: StreamFeedback::default(),
        }));
        self.stream_slots.insert(id, slot);
        self.endpoints[sender].streams.push(slot);
        self.endpoints[sender].has_had_stream = true;
        self.directory.index_stream(slot, &self.streams[slot], &self.endpoints[sender], true);
        Some(slot)
    }

    /// Its flows must be empty.
    pub(crate) fn remove_stream(&mut self, slot: Slot) {
        while let Some(&receiver) = self.streams[slot].receivers.last() {
            self.end_reception(slot, receiver);
        }

        let stream = self.streams.remove(slot);
        self.stream_slots.remove(&stream.id);
        let sender = &mut self.endpoints[stream.sender];
        self.directory.index_stream(slot, &stream, sender, false);
        sender.streams.retain(|open| *open != slot);
        if let Some(link) = &mut sender.link {
            link.retire(&stream);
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
        let is_entitled = stream.sender != receiver || endpoint.hears_itself();
        (is_entitled && endpoint.reception_of(slot).is_none()).then(|| {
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
        if let Some(link) =
            endpoint.link.as_mut().filter(|_| self.streams[stream].sender != receiver)
        {
            link.note_sent(&self.streams[stream]);
        }
        for media in Media::ALL {
            if let Some(own) =
                endpoint.own_stream_mut(media).filter(|it| it.source() == Some(stream))
            {
                own.carry(None);
            }
        }
        let receivers = &mut self.streams[stream].receivers;
        receivers.swap_remove(position as usize);
        if let Some(&moved) = receivers.get(position as usize) {
            let moved = &mut self.endpoints[moved];
            let index = moved.reception_of(stream).expect("a receiver knows its receptions");
            moved.receptions[index].position = position;
        }
    }
}
