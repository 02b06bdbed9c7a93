//! A call's streams in the data plane. The floor that opens a member's RTP opens its MSRP too.

use std::time::Duration;

use mcdist_protocol::{CallControl, MemberId, Route, StreamId};

use super::members::Members;
use crate::engine::call_key::CallKey;
use crate::engine::context::Context;
use crate::engine::io::{Command, DataPlane, EndpointHandle, NewStream, StreamHandle};
use crate::engine::messages::{Order, msrp_leg};
use crate::engine::metrics::Fault;
use crate::engine::peers::Peer;
use crate::engine::selection::Change;

/// The most that a plain endpoint's stream keeps while its receivers are added: all of a lead-in.
const OPENING_PACKETS: usize = 1024;

#[derive(Default)]
pub(super) struct Streams {
    open: Vec<Stream>,
    /// Those that could not be opened, with their senders, until the machines close them.
    failed: Vec<(StreamId, MemberId)>,
}

struct Stream {
    id: StreamId,
    in_shard: StreamHandle,
    sender: MemberId,
    /// As the shard has been told it.
    strength: u32,
    /// It is held back until its receivers have been added.
    is_opening: bool,
    /// The MSRP thread has been told of its floor.
    has_messages: bool,
}

/// What of the rest of the call it takes to change a route.
pub(super) struct Scope<'a> {
    pub key: CallKey,
    pub shard: usize,
    /// How long the call keeps its listeners after a burst.
    pub hold: Duration,
    pub members: &'a Members,
    pub machines: &'a dyn CallControl,
}

impl Scope<'_> {
    fn peer(&self, member: MemberId) -> Peer {
        Peer::new(self.key, member)
    }

    fn endpoint(&self, member: MemberId) -> Result<EndpointHandle, Fault> {
        self.members.get(member).and_then(|it| it.endpoint()).ok_or(Fault::RouteFailed)
    }

    fn tell_selection(&self, stream: StreamHandle, change: Change, cx: &mut Context<'_>) {
        cx.selection().follow(self.key, stream, change, self.hold);
    }
}

pub(super) enum Routed {
    Done,
    /// The shard will report when it has closed the stream.
    Closing,
}

impl Streams {
    pub(super) fn len(&self) -> usize {
        self.open.len()
    }

    /// Whether the machines believe this member to have a stream that it has not.
    pub(super) fn has_failed_for(&self, member: MemberId) -> bool {
        self.failed.iter().any(|&(_, sender)| sender == member)
    }

    /// It fails if the route names a member or stream that is not in the data plane.
    pub(super) fn change(
        &mut self,
        route: Route,
        scope: &Scope<'_>,
        cx: &mut Context<'_>,
    ) -> Result<Routed, Fault> {
        let shard = scope.shard;
        match route {
            Route::Open { stream, sender, ssrcs, silence, urgent, hold, .. } => {
                let Ok(endpoint) = scope.endpoint(sender) else {
                    self.failed.push((stream, sender));
                    return Err(Fault::RouteFailed);
                };
                let mut transmitters = scope.machines.status().transmitters.into_iter();
                let new = NewStream {
                    tag: scope.key.tag(stream.0),
                    sender: endpoint,
                    ssrcs,
                    silence,
                    // Of a link's streams, the far node knows better.
                    report_ssrcs: scope.members[sender].options().link.is_none(),
                    urgent,
                    strength: transmitters
                        .find(|it| it.stream == stream)
                        .map_or(0, |it| it.strength),
                    hold: hold.into(),
                };
                self.open(stream, sender, new, scope, cx);
            }
            Route::Identify(stream, ssrcs) => {
                cx.io.command(shard, Command::Identify(self.get(stream)?.in_shard, ssrcs));
            }
            Route::PlayOut(stream) => {
                cx.io.command(shard, Command::PlayOut(self.get(stream)?.in_shard));
            }
            Route::WatchSequence(stream, last) => {
                cx.io.command(shard, Command::WatchSequence(self.get(stream)?.in_shard, last));
            }
            Route::WatchMessages(stream) => {
                let stream = self.get(stream)?;
                if stream.has_messages {
                    cx.io.order_msrp(Order::Watch(msrp_leg(scope.peer(stream.sender))));
                }
            }
            Route::SetUrgent(stream, urgent) => {
                cx.io.command(shard, Command::SetUrgent(self.get(stream)?.in_shard, urgent));
            }
            Route::AddReceiver(stream, member) => {
                let stream = self.get(stream)?.in_shard;
                if cx.shared.listeners.has(scope.peer(member)) {
                    scope.tell_selection(stream, Change::Offered(member), cx);
                } else {
                    cx.io.command(shard, Command::AddReceiver(stream, scope.endpoint(member)?));
                }
            }
            Route::RemoveReceiver(stream, member) => {
                let stream = self.get(stream)?.in_shard;
                cx.io.command(shard, Command::RemoveReceiver(stream, scope.endpoint(member)?));
                scope.tell_selection(stream, Change::Withdrawn(member), cx);
            }
            Route::Close(stream) => return self.close(stream, scope, cx),
            _ => return Err(Fault::UnknownEffect),
        }
        Ok(Routed::Done)
    }

    fn open(
        &mut self,
        id: StreamId,
        sender: MemberId,
        mut new: NewStream,
        scope: &Scope<'_>,
        cx: &mut Context<'_>,
    ) {
        let member = &scope.members[sender];
        let has_messages = member.local().message.is_some();
        if has_messages {
            cx.io.order_msrp(Order::Open(msrp_leg(scope.peer(sender)), id));
        }
        // One that does not wait for our grant may be sending already.
        let sends_ahead = !member.is_handset() || member.options().is_standard_upstream();
        let is_opening = new.hold == 0 && sends_ahead;
        if is_opening {
            new.hold = OPENING_PACKETS;
        }
        let in_shard = cx.io.open_stream(scope.shard, new);
        let strength = new.strength;
        self.open.push(Stream { id, in_shard, sender, strength, is_opening, has_messages });
        scope.tell_selection(in_shard, Change::Opened { sender }, cx);
        cx.shared.admission.census().transmitters.add(1);
    }

    fn close(
        &mut self,
        id: StreamId,
        scope: &Scope<'_>,
        cx: &mut Context<'_>,
    ) -> Result<Routed, Fault> {
        if let Some(index) = self.failed.iter().position(|&(failed, _)| failed == id) {
            self.failed.remove(index);
            return Ok(Routed::Done);
        }
        let index = self.open.iter().position(|it| it.id == id).ok_or(Fault::RouteFailed)?;
        let stream = self.open.remove(index);
        if stream.has_messages {
            cx.io.order_msrp(Order::Close(msrp_leg(scope.peer(stream.sender))));
        }
        if stream.is_opening {
            cx.io.command(scope.shard, Command::PlayOut(stream.in_shard));
        }
        cx.io.command(scope.shard, Command::CloseStream(stream.in_shard));
        scope.tell_selection(stream.in_shard, Change::Closed, cx);
        cx.shared.admission.census().transmitters.subtract(1);
        Ok(Routed::Closing)
    }

    /// For when all the receivers that a grant brings with it have been added.
    pub(super) fn finish_opening(&mut self, shard: usize, plane: &mut dyn DataPlane) {
        for stream in self.open.iter_mut().filter(|stream| stream.is_opening) {
            stream.is_opening = false;
            plane.command(shard, Command::PlayOut(stream.in_shard));
        }
    }

    /// Tells the shard which stream a spliced member is to get, where there is a choice.
    pub(super) fn rank(
        &mut self,
        shard: usize,
        machines: &dyn CallControl,
        plane: &mut dyn DataPlane,
    ) {
        if self.open.len() < 2 {
            return;
        }
        for transmitter in machines.status().transmitters {
            if let Some(stream) = self.open.iter_mut().find(|it| it.id == transmitter.stream)
                && stream.strength != transmitter.strength
            {
                stream.strength = transmitter.strength;
                plane.command(shard, Command::SetStrength(stream.in_shard, stream.strength));
            }
        }
    }

    fn get(&self, id: StreamId) -> Result<&Stream, Fault> {
        self.open.iter().find(|stream| stream.id == id).ok_or(Fault::RouteFailed)
    }
}
