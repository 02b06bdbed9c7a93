//! A shard's choice between AF_XDP and its sockets, made so that no receiver's order changes.
//!
//! A frame can overtake a packet that waits in a qdisc or for a neighbour, and a packet can
//! overtake a frame in the ring. So a receiver changes way only when the old one is empty.
//!
//! The shard waits only for the device. A virtual one hands frames on to queues where a slow
//! receiver can hold them all, and then the sockets take over.

#![forbid(unsafe_code)]

use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use super::XdpSocket;
use super::frame::{Headers, Hop, Payload};
use crate::io::{BLOCK_SOCKETS, Receipt, Receipts, SocketIndex};
use crate::types::stats::ShardCounters;
use crate::{DropReason, EndpointCounters};

/// The most copies that follow one claim.
const RUN_FRAMES: usize = 64;

/// Counts the rounds of sending, from 1.
type Round = u64;

/// What AF_XDP needs to know of one path.
#[derive(Default)]
pub(crate) struct Lane {
    headers: Option<Box<Headers>>,
    last_by_socket: Round,
    last_by_xdp: Round,
}

impl Lane {
    /// `source` is a port and a traffic class.
    pub(crate) fn resolve(&mut self, hop: Option<&Hop>, source: (u16, u8), remote: SocketAddr) {
        self.headers = hop.and_then(|hop| Headers::new(hop, source, remote)).map(Box::new);
    }

    pub(crate) fn unresolve(&mut self) {
        self.headers = None;
    }
}

pub(crate) struct Bypass {
    socket: XdpSocket,
    send_wait: Duration,
    receipts: Option<Rc<Receipts>>,
    round: Round,
    /// The device has failed this round, which waits for it no more.
    stalled: bool,
    /// Whatever AF_XDP was given before this round has left.
    settled_before: Round,
    /// The same for each socket, and the round in which it was last asked.
    drained_before: [Round; BLOCK_SOCKETS],
    asked: [Round; BLOCK_SOCKETS],
}

impl Bypass {
    pub(crate) fn new(
        socket: XdpSocket,
        send_wait: Duration,
        receipts: Option<Rc<Receipts>>,
    ) -> Self {
        Self {
            socket,
            send_wait,
            receipts,
            round: 1,
            stalled: false,
            settled_before: 1,
            drained_before: [1; BLOCK_SOCKETS],
            asked: [0; BLOCK_SOCKETS],
        }
    }

    /// Decides whether packets of up to `bytes` go through AF_XDP. If not, they may go through
    /// `socket` at once.
    pub(crate) fn claims(
        &mut self,
        lane: &mut Lane,
        bytes: usize,
        socket: SocketIndex,
        has_sent_everything: impl FnOnce() -> bool,
    ) -> bool {
        let carries = lane.headers.as_ref().is_some_and(|headers| headers.carries(bytes));
        if carries
            && self.has_drained(socket, has_sent_everything, lane.last_by_socket)
            && self.takes_run()
        {
            lane.last_by_xdp = self.round;
            return true;
        }
        // A flow has one run in a round, so only earlier rounds can be overtaken.
        if lane.last_by_xdp >= self.settled_before && self.settled_before < self.round {
            self.socket.settle(self.send_wait);
            self.settled_before = self.round;
        }
        lane.last_by_socket = self.round;
        false
    }

    /// False if the kernel has taken the frames and keeps them. A device that will not take them
    /// stays in charge, since the sockets could overtake what it holds.
    fn takes_run(&mut self) -> bool {
        let has_frames = |socket: &XdpSocket| socket.free_frames() >= RUN_FRAMES;
        if has_frames(&self.socket) {
            return true;
        }
        self.socket.reap();
        self.drive(if self.socket.has_ring() { has_frames } else { XdpSocket::is_flushed });
        has_frames(&self.socket) || !self.socket.is_flushed()
    }

    fn has_drained(
        &mut self,
        socket: SocketIndex,
        has_sent_everything: impl FnOnce() -> bool,
        last_used: Round,
    ) -> bool {
        let index = socket.get();
        if last_used >= self.drained_before[index] && self.asked[index] < self.round {
            self.asked[index] = self.round;
            if has_sent_everything() {
                self.drained_before[index] = self.round;
            }
        }
        last_used < self.drained_before[index]
    }

    /// Sends copies to a lane that it [`claims`](Self::claims).
    pub(crate) fn send<'a>(
        &mut self,
        lane: &Lane,
        copies: impl Iterator<Item = (Payload<'a>, Receipt)>,
        counters: &ShardCounters,
        receiver: &EndpointCounters,
    ) {
        let headers = lane.headers.as_ref().expect("a claimed lane is resolved");
        for (payload, receipt) in copies {
            if self.socket.has_room() || self.drive(XdpSocket::has_room) {
                self.socket.queue(|frame| headers.write(payload, frame));
                self.receipts.iter().for_each(|receipts| receipts.add(receipt));
                counters.sent_by_xdp(receiver, payload.len());
            } else {
                counters.lost(receiver, DropReason::SendBufferFull, 1);
            }
        }
    }

    /// Hands the round's last frames to the kernel.
    pub(crate) fn end_round(&mut self, counters: &ShardCounters) {
        if !self.drive(XdpSocket::is_flushed) {
            self.socket.abandon();
        }
        self.socket.keep_receiving();
        counters.dropped(DropReason::Device, std::mem::take(&mut self.socket.dropped));
        self.round += 1;
        self.stalled = false;
    }

    fn drive(&mut self, done: fn(&XdpSocket) -> bool) -> bool {
        self.receipts.iter().for_each(|receipts| receipts.confirm(receipts.added()));
        self.stalled = self.stalled || !self.socket.drive(done, self.send_wait);
        !self.stalled
    }
}
