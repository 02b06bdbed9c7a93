//! Copies runs to their receivers, and accounts for every copy.

use std::io::IoSlice;
use std::net::SocketAddr;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};
use smallvec::SmallVec;

use super::backlog::FlowKey;
use crate::io::{Backend, BlockIndex, Message, Outbox, Refusal, Run, Sockets};
use crate::routes::{Arena, Endpoint, Routes};
use crate::stats::ShardCounters;
use crate::xdp::{Bypass, Payload, XdpSocket};
use crate::{Config, DropReason, EndpointCounters};

/// The most packets in one round.
pub(super) const ROUND_PACKETS: usize = 256;
/// The least `UDP_MAX_SEGMENTS` of any kernel with GSO.
pub(super) const MAX_RUN_PACKETS: usize = 64;
/// A socket counts as writable only once half of its buffer is free, so sending is tried sooner.
const RETRY_INTERVAL: Duration = Duration::from_micros(500);

/// One flow's part in a round.
pub(super) struct Share {
    pub(super) key: FlowKey,
    pub(super) run: Run,
    pub(super) from: SocketAddr,
}

pub(super) struct Egress {
    sockets: Arc<Sockets>,
    counters: Arc<ShardCounters>,
    bypass: Option<Bypass>,
    messages: Vec<Message>,
    refusals: Vec<Refusal>,
    send_wait: Duration,
    /// How long this round has waited for room.
    waited: Duration,
}

impl Egress {
    pub(super) fn new(
        config: &Config,
        sockets: Arc<Sockets>,
        xdp: Option<XdpSocket>,
        counters: Arc<ShardCounters>,
    ) -> Self {
        counters.gso.store(config.gso && sockets.supports_gso(), Relaxed);
        Self {
            sockets,
            counters,
            bypass: xdp.map(|socket| Bypass::new(socket, config.send_wait)),
            messages: Vec::with_capacity(Outbox::CAPACITY),
            refusals: Vec::with_capacity(Outbox::CAPACITY),
            send_wait: config.send_wait,
            waited: Duration::ZERO,
        }
    }

    /// Whether a run may have more than one packet.
    pub(super) fn takes_runs(&self) -> bool {
        self.counters.gso.load(Relaxed)
    }

    /// Whether longer runs are worth waiting for.
    pub(super) fn gains_from_runs(&self) -> bool {
        self.takes_runs() && self.bypass.is_none()
    }

    /// Sends a round, in which no flow has two shares. Returns how long it waited for room.
    pub(super) fn send<'a>(
        &mut self,
        backend: &mut dyn Backend,
        routes: &mut Routes,
        shares: &[Share],
        round: impl Iterator<Item = &'a [u8]>,
    ) -> Duration {
        // Filled in place: `collect` would move all of its kilobytes for every round.
        let mut packets = SmallVec::<[_; ROUND_PACKETS]>::new();
        packets.extend(round.map(IoSlice::new));
        for share in shares {
            self.fan_out(backend, routes, share, &packets);
        }
        if let Some(bypass) = &mut self.bypass {
            bypass.end_round(&self.counters);
        }
        self.flush(backend, &routes.endpoints, &packets);
        std::mem::take(&mut self.waited)
    }

    fn fan_out(
        &mut self,
        backend: &mut dyn Backend,
        routes: &mut Routes,
        Share { key, run, from }: &Share,
        packets: &[IoSlice<'_>],
    ) {
        let stream = &routes.streams[key.stream];
        let (count, segment_bytes) = (run.packets.len(), packets[run.packets.start].len());
        let mut payloads = SmallVec::<[_; MAX_RUN_PACKETS]>::new();
        if self.bypass.is_some() {
            payloads.extend(packets[run.packets.clone()].iter().map(|packet| Payload::new(packet)));
        }
        let mut heard = false;
        for &receiver in &stream.receivers {
            let endpoint = &mut routes.endpoints[receiver];
            let Some(&path) = endpoint.path(key.media).filter(|path| path.receives) else {
                continue;
            };
            heard = true;
            if path.remote.port() == from.port() && path.remote.ip() == from.ip() {
                self.counters.lost(&endpoint.counters, DropReason::Loop, count);
                continue;
            }
            let Some((socket, source)) =
                self.sockets.toward(endpoint.block, path.local, path.remote, key.media)
            else {
                self.counters.lost(&endpoint.counters, DropReason::Unreachable, count);
                continue;
            };
            let lane = &mut endpoint.lanes[key.media as usize];
            if let Some(bypass) = &mut self.bypass
                && endpoint.block == BlockIndex::SHARED
                && bypass.claims(lane, segment_bytes, &self.sockets, socket)
            {
                bypass.send(lane, &payloads, &self.counters, &endpoint.counters);
                continue;
            }
            let mut message =
                Message::new(run, segment_bytes, receiver, socket, source, path.remote);
            message.is_express = true;
            self.messages.push(message);
            if self.messages.len() == Outbox::CAPACITY {
                self.flush(backend, &routes.endpoints, packets);
            }
        }
        if !heard {
            let sender = &routes.endpoints[stream.sender];
            self.counters.lost(&sender.counters, DropReason::NoReceivers, count);
        }
    }

    fn flush(
        &mut self,
        backend: &mut dyn Backend,
        endpoints: &Arena<Endpoint>,
        packets: &[IoSlice<'_>],
    ) {
        if self.messages.is_empty() {
            return;
        }
        let mut messages = std::mem::take(&mut self.messages);
        let mut refusals = std::mem::take(&mut self.refusals);
        backend.send(&Outbox { packets, messages: &messages }, &mut refusals);
        for Refusal { message, errno } in refusals.drain(..) {
            let message = &mut messages[message];
            message.refused = true;
            let run = &packets[message.run.packets.clone()];
            self.recover(message, run, errno, &endpoints[message.receiver].counters);
        }
        for Message { run, receiver, .. } in messages.drain(..).filter(|message| !message.refused) {
            self.count_sent(&endpoints[receiver].counters, run.packets.len(), run.bytes);
        }
        (self.messages, self.refusals) = (messages, refusals);
    }

    /// Does what can be done for `packets`, which the kernel has just refused with `errno`.
    fn recover(
        &mut self,
        message: &Message,
        packets: &[IoSlice<'_>],
        errno: Errno,
        receiver: &EndpointCounters,
    ) {
        let mut outcome = Err(errno);
        while outcome == Err(Errno::EAGAIN) && self.wait_for_room(message) {
            outcome = Outbox::send_now(&self.sockets, message, packets);
        }
        match outcome {
            Ok(()) => {
                let bytes = packets.iter().map(|packet| packet.len()).sum();
                self.count_sent(receiver, packets.len(), bytes);
            }
            // EIO: the device or a transform on the way cannot segment. The others: a segment
            // exceeds this receiver's MTU, and only a lone packet on the port's first socket can
            // be fragmented.
            Err(errno @ (Errno::EIO | Errno::EINVAL | Errno::EMSGSIZE)) if message.is_express => {
                if errno == Errno::EIO && packets.len() > 1 {
                    self.counters.gso.store(false, Relaxed);
                }
                let mut message = message.clone();
                message.is_express = false;
                for packet in packets.chunks(1) {
                    match Outbox::send_now(&self.sockets, &message, packet) {
                        Ok(()) => self.count_sent(receiver, 1, packet[0].len()),
                        Err(errno) => self.recover(&message, packet, errno, receiver),
                    }
                }
            }
            Err(errno) => self.counters.lost(receiver, reason_for(errno), packets.len()),
        }
    }

    /// Waits a little, unless the round has waited all that it may.
    fn wait_for_room(&mut self, message: &Message) -> bool {
        let left = self.send_wait.saturating_sub(self.waited);
        if left.is_zero() {
            return false;
        }
        self.counters.send_waits.add(1);
        let start = Instant::now();
        let socket = PollFd::new(message.outlet(&self.sockets).as_fd(), PollFlags::POLLOUT);
        // However this ends, the next attempt tells whether there is room.
        let _ = ppoll(&mut [socket], Some(left.min(RETRY_INTERVAL).into()), None);
        self.waited += start.elapsed();
        true
    }

    fn count_sent(&self, receiver: &EndpointCounters, copies: usize, bytes: usize) {
        if copies > 1 {
            self.counters.copies_segmented.add(copies);
        }
        self.counters.sent(receiver, copies, bytes);
    }
}

pub(super) fn reason_for(errno: Errno) -> DropReason {
    match errno {
        Errno::EAGAIN | Errno::ENOBUFS | Errno::ENOMEM => DropReason::SendBufferFull,
        Errno::ENETUNREACH | Errno::EHOSTUNREACH | Errno::ENETDOWN | Errno::EADDRNOTAVAIL => {
            DropReason::Unreachable
        }
        _ => DropReason::SendFailed,
    }
}
