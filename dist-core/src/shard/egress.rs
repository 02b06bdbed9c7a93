//! Copies runs to their receivers, and accounts for every copy.

use std::collections::HashSet;
use std::io::IoSlice;
use std::net::SocketAddr;
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use smallvec::SmallVec;

use super::fan_out::Share;
use super::outlets::Outlets;
use super::retry::{Attempt, Retry};
use super::taps::Taps;
use crate::io::{
    Backend, Body, Destination, Message, Outbox, Receipt, Receipts, Recipient, Refusal, Run,
    Sockets,
};
use crate::routes::{Arena, Endpoint, Packet, Slot};
use crate::types::spec::Media;
use crate::types::stats::ShardCounters;
use crate::xdp::{Bypass, Payload, XdpSocket};
use crate::{Channel, Config, DropReason};

/// The most packets in one round.
pub(super) const ROUND_PACKETS: usize = 256;
/// The least `UDP_MAX_SEGMENTS` of any kernel with GSO.
pub(super) const MAX_RUN_PACKETS: usize = 64;
/// Room for the longest run twice over, and little enough to stay in the cache.
const REWRITTEN_BYTES: usize = 128 << 10;

/// What the sending of one round works on. No flow has two shares in it.
pub(super) struct Round<'a> {
    pub(super) backend: &'a mut dyn Backend,
    pub(super) endpoints: &'a mut Arena<Endpoint>,
    pub(super) packets: &'a [IoSlice<'a>],
    /// Present while a capture covers the share that is being sent.
    pub(super) taps: Option<&'a Taps>,
    /// That share's stream is.
    pub(super) is_urgent: bool,
}

pub(super) struct Egress {
    sockets: Arc<Sockets>,
    counters: Arc<ShardCounters>,
    pub(super) outlets: Outlets,
    retry: Retry,
    bypass: Option<Bypass>,
    /// For AF_XDP: the checksums of the share that is being sent, which serve all its copies.
    sums: Vec<u16>,
    /// The buffers of that share.
    buffers: Vec<u16>,
    /// For sockets and for AF_XDP, if the shard's memory outlives it.
    receipts: Option<[Rc<Receipts>; 2]>,
    /// The copies that an earlier run has sent of the packet that is being replayed.
    pub(super) sent_before: HashSet<Receipt>,
    messages: Vec<Message>,
    /// One for each of those.
    attempts: Vec<Attempt>,
    refusals: Vec<Refusal>,
    /// Runs with changed headers, end to end, and where those of `messages` lie.
    rewritten: Vec<u8>,
    rewritten_runs: Vec<Range<usize>>,
}

impl Egress {
    pub(super) fn new(
        config: &Config,
        sockets: Arc<Sockets>,
        xdp: Option<XdpSocket>,
        receipts: Option<[Rc<Receipts>; 2]>,
        counters: Arc<ShardCounters>,
    ) -> Self {
        counters.gso.store(config.gso && sockets.supports_gso(), Relaxed);
        Self {
            outlets: Outlets::new(Arc::clone(&sockets)),
            retry: Retry::new(config.send_wait, Arc::clone(&sockets), Arc::clone(&counters)),
            attempts: Vec::with_capacity(Outbox::CAPACITY),
            sockets,
            counters,
            bypass: xdp.map(|socket| {
                Bypass::new(socket, config.send_wait, receipts.clone().map(|[_, it]| it))
            }),
            buffers: Vec::with_capacity(MAX_RUN_PACKETS),
            receipts,
            sent_before: HashSet::new(),
            sums: Vec::with_capacity(MAX_RUN_PACKETS),
            messages: Vec::with_capacity(Outbox::CAPACITY),
            refusals: Vec::with_capacity(Outbox::CAPACITY),
            rewritten: Vec::with_capacity(REWRITTEN_BYTES),
            rewritten_runs: Vec::with_capacity(Outbox::CAPACITY),
        }
    }

    /// Whether a run may have more than one packet.
    pub(super) fn takes_runs(&self) -> bool {
        self.counters.gso.load(Relaxed) && self.sent_before.is_empty()
    }

    /// Whether longer runs are worth waiting for.
    pub(super) fn gains_from_runs(&self) -> bool {
        self.takes_runs() && self.bypass.is_none()
    }

    /// A receiver whose route has refused a batch, the first time that one does.
    pub(super) fn take_news_of_refusal(&mut self) -> Option<SocketAddr> {
        self.retry.take_news_of_refusal()
    }

    pub(super) fn begin_round(&mut self, now: Instant) {
        self.outlets.rest(now);
    }

    pub(super) fn begin_share(&mut self, round: &Round<'_>, share: &Share, packets: &[Packet]) {
        self.buffers.clear();
        self.buffers.extend(packets.iter().map(|packet| packet.datagram.buffer()));
        if self.bypass.is_some() {
            self.sums.clear();
            self.sums
                .extend(round.packets[share.packets.clone()].iter().map(|it| Payload::sum(it)));
        }
    }

    /// Sends the rest of a round. Returns how long it waited for room.
    pub(super) fn end_round(&mut self, round: &mut Round<'_>) -> Duration {
        if let Some(bypass) = &mut self.bypass {
            bypass.end_round(&self.counters);
        }
        self.flush(round);
        self.outlets.decide(round.endpoints);
        self.retry.end_round()
    }

    /// For when the round's buffers have been released.
    pub(super) fn clear_receipts(&self) {
        self.receipts.iter().flatten().for_each(|receipts| receipts.clear());
    }

    /// Sends a share as it came, from the buffers that it was read into.
    #[inline]
    pub(super) fn send_original(&mut self, round: &mut Round<'_>, share: &Share, receiver: Slot) {
        let body = Body::Original(share.packets.clone());
        self.send(round, body, share.run, receiver, share.key.media);
    }

    /// Makes room for a run of `bytes`, and tells where it will start.
    pub(super) fn begin_rewriting(&mut self, round: &mut Round<'_>, bytes: usize) -> usize {
        if self.rewritten.len() + bytes > REWRITTEN_BYTES {
            self.flush(round);
        }
        self.rewritten.len()
    }

    /// Adds to the run that is being rewritten, and returns the copy.
    pub(super) fn append(&mut self, octets: &[u8]) -> &mut [u8] {
        let start = self.rewritten.len();
        self.rewritten.extend_from_slice(octets);
        &mut self.rewritten[start..]
    }

    /// Sends all that has been appended since `start`, as packets of `segment_bytes`.
    pub(super) fn send_rewritten(
        &mut self,
        round: &mut Round<'_>,
        start: usize,
        segment_bytes: usize,
        receiver: Slot,
        media: Media,
    ) {
        let bytes = self.rewritten.len() - start;
        if bytes == 0 {
            return;
        }
        let run = Run { packets: bytes.div_ceil(segment_bytes), segment_bytes, bytes };
        let body = Body::Rewritten(self.rewritten_runs.len());
        self.rewritten_runs.push(start..start + bytes);
        if !self.send(round, body, run, receiver, media) {
            self.rewritten_runs.pop();
            self.rewritten.truncate(start);
        }
    }

    /// Tells whether it went into the outbox.
    #[inline]
    fn send(
        &mut self,
        round: &mut Round<'_>,
        body: Body,
        run: Run,
        receiver: Slot,
        media: Media,
    ) -> bool {
        let endpoint = &mut round.endpoints[receiver];
        let Some(destination) = endpoint.destination(Channel::rtp(media), &self.sockets) else {
            self.counters.lost(&endpoint.counters, DropReason::Unreachable, run.packets);
            return false;
        };
        let recipient = self.receipts.as_ref().map(|_| Recipient::at(&destination));
        let receipt = |buffer| Receipt::new(buffer, recipient.unwrap_or_default());
        if !self.sent_before.is_empty() && self.sent_before.contains(&receipt(self.buffers[0])) {
            return false;
        }
        let packet = |index: usize| match &body {
            Body::Original(packets) => &*round.packets[packets.start + index],
            Body::Rewritten(place) => {
                let rest = &self.rewritten[self.rewritten_runs[*place].clone()];
                let rest = &rest[index * run.segment_bytes..];
                &rest[..rest.len().min(run.segment_bytes)]
            }
        };
        if let Some(taps) = round.taps {
            (0..run.packets).for_each(|index| taps.leaving(endpoint, &destination, packet(index)));
        }
        let shared = destination.outlet.shared_port();
        let lane = &mut endpoint.lanes[media as usize];
        if let (Some(bypass), Some(port)) = (&mut self.bypass, shared)
            && bypass
                .claims(lane, run.segment_bytes, port, || self.outlets.have_sent_everything(port))
        {
            let payloads = (0..run.packets).map(|index| match body {
                Body::Original(_) => Payload::with_sum(packet(index), self.sums[index]),
                Body::Rewritten(_) => Payload::new(packet(index)),
            });
            let copies = payloads.zip(self.buffers.iter().copied().map(receipt));
            bypass.send(lane, copies, &self.counters, &endpoint.counters);
            self.outlets.release(endpoint, media);
            return false;
        }
        let chosen =
            self.outlets.choose(receiver, endpoint, media, destination.outlet, round.is_urgent);
        let Some((outlet, class)) = chosen else {
            self.counters.lost(&endpoint.counters, DropReason::Stalled, run.packets);
            return false;
        };
        let mut message =
            Message::new(body.clone(), run, receiver, Destination { outlet, ..destination });
        if let Some([receipts, _]) = &self.receipts {
            self.buffers.iter().for_each(|&buffer| receipts.add(receipt(buffer)));
            message.receipts = receipts.added();
        }
        let attempt = Attempt { media, class, port: shared, is_refused: false };
        if run.packets > 1 && endpoint.passages[media as usize].refuses_batches {
            let packets: SmallVec<[_; MAX_RUN_PACKETS]> =
                (0..run.packets).map(|index| IoSlice::new(packet(index))).collect();
            self.retry.send_singly(message, attempt, &packets, endpoint, &mut self.outlets);
            return false;
        }
        self.messages.push(message);
        self.attempts.push(attempt);
        if self.messages.len() == Outbox::CAPACITY {
            self.flush(round);
        }
        true
    }

    pub(super) fn flush(&mut self, round: &mut Round<'_>) {
        if self.messages.is_empty() {
            return;
        }
        let mut messages = std::mem::take(&mut self.messages);
        let mut refusals = std::mem::take(&mut self.refusals);
        let mut octets = std::mem::take(&mut self.rewritten);
        // Filled in place: `collect` would move all of its kilobytes.
        let mut rewritten = SmallVec::<[_; Outbox::CAPACITY]>::new();
        rewritten.extend(self.rewritten_runs.drain(..).map(|run| IoSlice::new(&octets[run])));
        let receipts = self.receipts.as_ref().map(|[receipts, _]| &**receipts);
        let outbox =
            Outbox { packets: round.packets, rewritten: &rewritten, messages: &messages, receipts };
        round.backend.send(&outbox, &mut refusals);
        for Refusal { message: index, errno } in refusals.drain(..) {
            let (message, attempt) = (&messages[index], &mut self.attempts[index]);
            attempt.is_refused = true;
            let whole = outbox.slices(message).iter();
            let each = whole.flat_map(|it| it.chunks(message.run.segment_bytes)).map(IoSlice::new);
            let packets: SmallVec<[_; MAX_RUN_PACKETS]> = each.collect();
            let (endpoint, outlets) = (&mut round.endpoints[message.receiver], &mut self.outlets);
            self.retry.recover(message.clone(), *attempt, errno, &packets, endpoint, outlets);
        }
        for (Message { run, receiver, .. }, attempt) in
            messages.drain(..).zip(self.attempts.drain(..))
        {
            if !attempt.is_refused {
                self.retry.count_sent(
                    &round.endpoints[receiver],
                    attempt.media,
                    run.packets,
                    run.bytes,
                );
            }
        }
        drop(rewritten);
        octets.clear();
        (self.messages, self.refusals, self.rewritten) = (messages, refusals, octets);
    }
}
