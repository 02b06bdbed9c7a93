//! Chooses what to send next, and what to shed.

use super::Worker;
use super::backlog::{FlowKey, Waiting};
use super::egress::{MAX_RUN_PACKETS, ROUND_PACKETS, Share};
use crate::DropReason;
use crate::io::Run;
use crate::routes::Slot;
use crate::spec::Media;

/// A round ends at about this many copies, so that voice and commands wait a millisecond or so.
const ROUND_COPIES: usize = 384;
/// The most that one UDP datagram holds over IPv4.
const MAX_RUN_BYTES: usize = 65_507;
/// A run for a large audience is kept to this many copies, since nothing can interrupt it...
const MAX_RUN_COPIES: usize = 2048;
/// ...but to no fewer packets than this, or GSO would gain too little.
const MIN_RUN_LIMIT: usize = 8;

impl Worker {
    /// Sends one run each from the flows of the most important class, in turn.
    pub(super) fn send_round(&mut self) {
        let Some((class, flows)) = self.backlog.first_class() else { return };
        let mut copies = 0;
        for _ in 0..flows {
            let Some(key) = self.backlog.take_turn(class) else { break };
            let (worked, shed_after) = (self.worked, self.shed_after);
            self.shed_while(key, |waiting| worked - waiting.read_at > shed_after);
            copies += self.take_run(key);
            self.backlog.enlist(&mut self.routes.streams[key.stream], key);
            if copies >= ROUND_COPIES || self.round.len() + MAX_RUN_PACKETS > ROUND_PACKETS {
                break;
            }
        }
        self.send_taken();
    }

    /// Sends all that a stream has waiting, out of turn, and removes it.
    pub(super) fn finish_stream(&mut self, stream: Slot) {
        self.discard_held(stream);
        for media in Media::ALL {
            let key = FlowKey { stream, media };
            while self.backlog.withdraw(&mut self.routes.streams[stream], key) {
                self.take_run(key);
                self.send_taken();
            }
        }
        self.routes.remove_stream(stream);
    }

    /// Under lasting overload, frees buffers at the cost of the least important flows. Otherwise
    /// the sockets would fill, and the kernel would drop without regard to importance. A passing
    /// burst is left to wait there.
    pub(super) fn make_room(&mut self) {
        if self.backlog.first_class().is_none() {
            self.last_caught_up = self.worked;
        }
        let overloaded = self.worked - self.last_caught_up > self.shed_after;
        while overloaded && self.pool.room() < self.pool.capacity() / 4 {
            let Some(key) = self.backlog.take_least_important() else { break };
            // Only the oldest packets go, so that a flow that is alone keeps the shard busy.
            let mut excess = self.pool.capacity() / 4 - self.pool.room();
            self.shed_while(key, |_| {
                excess.checked_sub(1).inspect(|left| excess = *left).is_some()
            });
            self.backlog.enlist(&mut self.routes.streams[key.stream], key);
        }
    }

    fn shed_while(&mut self, key: FlowKey, mut doomed: impl FnMut(&Waiting) -> bool) {
        let stream = &mut self.routes.streams[key.stream];
        let flow = &mut stream.flows[key.media as usize];
        while let Some(datagram) = self.backlog.pop_if(flow, &mut doomed) {
            let sender = &self.routes.endpoints[stream.sender];
            self.counters.lost(&sender.counters, DropReason::Overload, 1);
            self.pool.release(datagram);
        }
    }

    /// Moves the longest run from the head of a flow into the round, and returns its copies.
    fn take_run(&mut self, key: FlowKey) -> usize {
        let stream = &mut self.routes.streams[key.stream];
        let audience = stream.receivers.len().max(1);
        let flow = &mut stream.flows[key.media as usize];
        let Some(first) = self.backlog.pop_if(flow, |_| true) else { return 0 };
        let (segment, from) = (first.len(), first.from);
        let limit = if self.egress.takes_runs() {
            (MAX_RUN_COPIES / audience).clamp(MIN_RUN_LIMIT, MAX_RUN_PACKETS)
        } else {
            1
        };
        let mut run = Run { packets: self.round.len()..self.round.len() + 1, bytes: segment };
        self.round.push(first);
        // A packet shorter than the first ends the run.
        while run.packets.len() < limit && run.bytes == run.packets.len() * segment {
            let fits = |Waiting { datagram, .. }: &Waiting| {
                datagram.len() <= segment.min(MAX_RUN_BYTES - run.bytes) && datagram.from == from
            };
            let Some(next) = self.backlog.pop_if(flow, fits) else { break };
            run.packets.end += 1;
            run.bytes += next.len();
            self.round.push(next);
        }
        let copies = run.packets.len() * audience;
        self.shares.push(Share { key, run, from });
        copies
    }

    fn send_taken(&mut self) {
        self.cache_round();
        if self.courier.taps.are_open() {
            for share in &self.shares {
                for datagram in &self.round[share.run.packets.clone()] {
                    self.courier.taps.leaving(&self.routes, share, self.pool.payload(datagram));
                }
            }
        }
        let packets = self.round.iter().map(|datagram| self.pool.payload(datagram));
        let backend = &mut *self.backend;
        self.worked += self.egress.send(backend, &mut self.routes, &self.shares, packets);
        self.shares.clear();
        self.round.drain(..).for_each(|datagram| self.pool.release(datagram));
    }
}
