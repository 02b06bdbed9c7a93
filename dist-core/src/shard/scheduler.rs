//! Chooses what to send next, and what to shed.

use std::io::IoSlice;
use std::time::{Duration, Instant};

use smallvec::SmallVec;

use super::common::Common;
use super::egress::{Egress, MAX_RUN_PACKETS, ROUND_PACKETS, Round};
use super::fan_out::{FanOut, Share, may_loop};
use super::feedback::Feedback;
use super::load::GatherWait;
use crate::io::Run;
use crate::routes::{Arena, Backlog, FlowKey, Packet, Slot, Stream, Waiting, WorkTime};
use crate::types::spec::Media;
use crate::{Config, DropReason};

/// A round ends at about this many copies, so that voice and commands wait a millisecond or so.
const ROUND_COPIES: usize = 384;
/// The most that one UDP datagram holds over IPv4.
const MAX_RUN_BYTES: usize = 65_507;
/// A run for a large audience is kept to this many copies, since nothing can interrupt it...
const MAX_RUN_COPIES: usize = 2048;
/// ...but to no fewer packets than this, or GSO would gain too little.
const MIN_RUN_LIMIT: usize = 8;
/// What has piled up in a restart is no sign of overload. None of it is shed, unless it is more work
/// than this.
const CATCHING_UP: Duration = Duration::from_secs(2);

pub(super) struct Scheduler {
    pub(super) egress: Egress,
    backlog: Backlog,
    /// The packets of the round that is being put together, and whose they are.
    round: Vec<Packet>,
    shares: Vec<Share>,
    gather_wait: GatherWait,
    worked: WorkTime,
    last_caught_up: WorkTime,
    shed_after: Duration,
    /// Until it has caught up after a restart: when it began to, and how long it had worked by then.
    catching_up: Option<(Instant, WorkTime)>,
}

impl Scheduler {
    pub(super) fn new(config: &Config, egress: Egress, now: Instant) -> Self {
        Self {
            egress,
            backlog: Backlog::new(config.buffers),
            round: Vec::with_capacity(ROUND_PACKETS),
            shares: Vec::with_capacity(ROUND_PACKETS),
            gather_wait: GatherWait::new(config.gather, now),
            worked: WorkTime::ZERO,
            last_caught_up: WorkTime::ZERO,
            shed_after: config.shed_after,
            catching_up: None,
        }
    }

    pub(super) fn begin_turn(&mut self, now: Instant) {
        self.gather_wait.advance(now);
    }

    pub(super) fn catch_up(&mut self, now: Instant) {
        self.catching_up = Some((now, self.worked));
    }

    /// The shard has `read` its input up to then.
    pub(super) fn check_caught_up(&mut self, read: Instant) {
        let (is_idle, worked) = (!self.has_work(), self.worked);
        self.catching_up.take_if(|&mut (began, worked_before)| {
            (is_idle && read > began) || worked - worked_before > CATCHING_UP
        });
    }

    /// Counts time that the shard has spent working. Packets age by that.
    pub(super) fn add_work(&mut self, spent: Duration) {
        self.worked += spent;
        self.gather_wait.add_busy(spent);
    }

    #[cfg(test)]
    pub(super) fn hold_gather_wait_at(&mut self, step: u32) {
        self.gather_wait.hold_at(step);
    }

    pub(super) fn has_work(&self) -> bool {
        self.backlog.first_class().is_some()
    }

    /// Queues a packet that has just come. A busy shard may let it wait for the rest of its frame.
    pub(super) fn push(&mut self, stream: &mut Stream, key: FlowKey, packet: Packet, now: Instant) {
        let wait = self.gather_wait.get();
        let frame_goes_on = key.media == Media::Video && !packet.header.marker;
        let gathers = frame_goes_on
            && !stream.spec.urgent
            && !wait.is_zero()
            && self.egress.gains_from_runs();
        self.backlog.push(stream, key, packet, self.worked, gathers.then(|| now + wait));
    }

    /// Queues one that has waited already.
    pub(super) fn push_ready(&mut self, stream: &mut Stream, key: FlowKey, packet: Packet) {
        self.backlog.push(stream, key, packet, self.worked, None);
    }

    pub(super) fn set_urgent(&mut self, stream: &mut Stream, slot: Slot, urgent: bool) {
        self.backlog.set_urgent(stream, slot, urgent);
    }

    pub(super) fn next_gathering_end(&self) -> Option<Instant> {
        self.backlog.next_gathering_end()
    }

    pub(super) fn end_gathering(&mut self, streams: &mut Arena<Stream>, now: Instant) {
        self.backlog.end_gathering(streams, now);
    }

    /// Sends one run each from the flows of the most important class, in turn.
    pub(super) fn send_round(
        &mut self,
        common: &mut Common,
        feedback: &mut Feedback,
        now: Instant,
    ) {
        let Some((class, flows)) = self.backlog.first_class() else { return };
        let mut copies = 0;
        for _ in 0..flows {
            let Some(key) = self.backlog.take_turn(class) else { break };
            let (worked, shed_after) = (self.worked, self.shed_after);
            if self.catching_up.is_none() {
                self.shed_while(common, key, |waiting| worked - waiting.read_at > shed_after);
            }
            copies += self.take_run(common, key);
            self.backlog.enlist(&mut common.routes.streams[key.stream], key);
            if copies >= ROUND_COPIES || self.round.len() + MAX_RUN_PACKETS > ROUND_PACKETS {
                break;
            }
        }
        self.send_taken(common, feedback, now);
    }

    /// Sends all that a stream has waiting, out of turn.
    pub(super) fn flush_stream(
        &mut self,
        common: &mut Common,
        feedback: &mut Feedback,
        stream: Slot,
        now: Instant,
    ) {
        for media in Media::ALL {
            let key = FlowKey { stream, media };
            while self.backlog.withdraw(&mut common.routes.streams[stream], key) {
                self.take_run(common, key);
                self.send_taken(common, feedback, now);
            }
        }
    }

    /// Under lasting overload, frees buffers at the cost of the least important flows. Otherwise
    /// the sockets would fill, and the kernel would drop without regard to importance. A passing
    /// burst is left to wait there.
    pub(super) fn make_room(&mut self, common: &mut Common) {
        if self.backlog.first_class().is_none() || self.catching_up.is_some() {
            self.last_caught_up = self.worked;
        }
        let overloaded = self.worked - self.last_caught_up > self.shed_after;
        while overloaded && common.pool.room() < common.pool.capacity() / 4 {
            let Some(key) = self.backlog.take_least_important() else { break };
            // Only the oldest packets go, so that a flow that is alone keeps the shard busy.
            let mut excess = common.pool.capacity() / 4 - common.pool.room();
            self.shed_while(common, key, |_| {
                let is_excess = excess > 0;
                excess -= usize::from(is_excess);
                is_excess
            });
            self.backlog.enlist(&mut common.routes.streams[key.stream], key);
        }
    }

    fn shed_while(
        &mut self,
        common: &mut Common,
        key: FlowKey,
        mut doomed: impl FnMut(&Waiting) -> bool,
    ) {
        let stream = &mut common.routes.streams[key.stream];
        let flow = &mut stream.flows[key.media as usize];
        while let Some(packet) = self.backlog.pop_if(flow, &mut doomed) {
            let sender = &common.routes.endpoints[stream.sender];
            common.counters.lost(&sender.counters, DropReason::Overload, 1);
            common.pool.release(packet.datagram);
        }
    }

    /// Moves the longest run from the head of a flow into the round, and returns its copies.
    fn take_run(&mut self, common: &mut Common, key: FlowKey) -> usize {
        let stream = &mut common.routes.streams[key.stream];
        let audience = stream.receivers.len().max(1);
        let has_parameter_sets = common.routes.endpoints[stream.sender].parameter_sets.is_some();
        let flow = &mut stream.flows[key.media as usize];
        let Some(first) = self.backlog.pop_if(flow, |_| true) else { return 0 };
        let (segment, from, port) =
            (first.datagram.len(), first.datagram.from, first.datagram.port);
        let kind = (first.header.payload_type, first.content);
        let limit = if self.egress.takes_runs() {
            (MAX_RUN_COPIES / audience).clamp(MIN_RUN_LIMIT, MAX_RUN_PACKETS)
        } else {
            1
        };
        let (start, mut run) = (self.round.len(), Run::of_one(segment));
        self.round.push(first);
        // A packet shorter than the first ends the run.
        while run.packets < limit && run.bytes == run.packets * segment {
            let fits = |Waiting { packet, .. }: &Waiting| {
                packet.datagram.len() <= segment.min(MAX_RUN_BYTES - run.bytes)
                    && packet.datagram.from == from
                    && (packet.header.payload_type, packet.content) == kind
                    // A spliced receiver may have to be sent them just before this.
                    && !(has_parameter_sets && packet.picture.opens_key_frame())
            };
            let Some(next) = self.backlog.pop_if(flow, fits) else { break };
            run.packets += 1;
            run.bytes += next.datagram.len();
            self.round.push(next);
        }
        let (packets, loops_at) = (start..self.round.len(), may_loop(port).then_some(from));
        self.shares.push(Share { key, packets, run, loops_at, has_newcomer: false });
        run.packets * audience
    }

    fn send_taken(&mut self, common: &mut Common, feedback: &mut Feedback, now: Instant) {
        feedback.repairs.cache_round(common, &self.shares, &self.round);
        // Filled in place: `collect` would move all of its kilobytes for every round.
        let mut slices = SmallVec::<[_; ROUND_PACKETS]>::new();
        slices.extend(self.round.iter().map(|it| IoSlice::new(common.pool.payload(&it.datagram))));
        let (backend, endpoints) = (&mut *common.backend, &mut common.routes.endpoints);
        let mut round =
            Round { backend, endpoints, packets: &slices, taps: None, is_urgent: false };
        self.egress.begin_round(now);
        let (streams, taps) = (&common.routes.streams, &common.direct.taps);
        for share in &mut self.shares {
            round.taps = taps.cover(&streams[share.key.stream]).then_some(taps);
            round.is_urgent = streams[share.key.stream].spec.urgent;
            let fan_out = FanOut {
                egress: &mut self.egress,
                round: &mut round,
                streams,
                packets: &self.round[share.packets.clone()],
                share,
                counters: &common.counters,
                reporter: &mut common.reporter,
                splices: &common.splices,
                now,
            };
            fan_out.send();
        }
        self.worked += self.egress.end_round(&mut round);
        drop(slices);
        while let Some(Share { key, packets, has_newcomer, .. }) = self.shares.pop() {
            if has_newcomer && key.media == Media::Video {
                feedback.key_frames.note_switch(
                    common,
                    key.stream,
                    &self.round[packets.start],
                    now,
                );
            }
        }
        self.round.drain(..).for_each(|packet| common.pool.release(packet.datagram));
        self.egress.clear_receipts();
    }
}
