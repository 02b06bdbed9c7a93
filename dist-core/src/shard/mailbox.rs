//! The two bounded queues between a shard and the control thread.

use std::sync::Arc;

use crossbeam::queue::ArrayQueue;

use super::taps::Tap;
use crate::io::{Bell, BlockIndex, Remains};
use crate::routes::{Endpoint, Latch, ParameterSets};
use crate::types::reporter::Event;
use crate::types::spec::Media;
use crate::xdp::{Hop, HopSink, Pair};
use crate::{EndpointId, EndpointSpec, PrivatePort, SplicePosition, StreamId, StreamSpec, Tone};

/// A shard applies every waiting command before it routes, so this also bounds that pause.
const COMMAND_CAPACITY: usize = 1024;
const EVENT_CAPACITY: usize = 4096;

pub(crate) enum Command {
    AddEndpoint(Box<Endpoint>),
    UpdateEndpoint(EndpointId, Box<EndpointSpec>, BlockIndex),
    SetLatch(EndpointId, Option<Box<Latch>>),
    SetPrivatePorts(EndpointId, Option<Box<[Option<PrivatePort>; 4]>>),
    SetParameterSets(EndpointId, Option<ParameterSets>),
    ResumeSplice(EndpointId, Media, SplicePosition),
    ResumeSharing(EndpointId, Media, Option<u32>),
    Sound(EndpointId, Tone),
    RemoveEndpoint(EndpointId),
    OpenStream(StreamId, StreamSpec),
    SetUrgent(StreamId, bool),
    SetStrength(StreamId, u32),
    Identify(StreamId, [Option<u32>; 2]),
    AddReceiver(StreamId, EndpointId),
    RemoveReceiver(StreamId, EndpointId),
    WatchSequence(StreamId, u16),
    PlayOut(StreamId),
    CloseStream(StreamId),
    /// From the resolver: how the endpoint's paths with this pair are reached through AF_XDP.
    SetHop(EndpointId, Pair, Option<Hop>),
    Tap(Box<Tap>),
    /// Ends the pause that it was started in. With what every shard of the earlier run has left, if
    /// there was one.
    Resume(Option<Arc<Remains>>),
    Stop,
}

pub(crate) struct Mailbox {
    pub(crate) commands: ArrayQueue<Command>,
    pub(crate) events: Arc<ArrayQueue<Event>>,
    pub(crate) bell: Arc<Bell>,
}

impl Mailbox {
    pub(crate) fn new() -> nix::Result<Self> {
        Ok(Self {
            commands: ArrayQueue::new(COMMAND_CAPACITY),
            events: Arc::new(ArrayQueue::new(EVENT_CAPACITY)),
            bell: Arc::new(Bell::new()?),
        })
    }
}

impl HopSink for Mailbox {
    /// Leaves half of the queue to the control thread.
    fn offer(&self, id: EndpointId, pair: Pair, hop: Option<Hop>) -> bool {
        let has_room = self.commands.len() < self.commands.capacity() / 2;
        let is_taken = has_room && self.commands.push(Command::SetHop(id, pair, hop)).is_ok();
        // A shard applies its commands before it next sends, so it is woken only to make room.
        if !is_taken {
            self.bell.ring();
        }
        is_taken
    }
}
