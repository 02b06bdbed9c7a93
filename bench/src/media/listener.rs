//! Reads the members' media sockets, and judges every datagram.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use anyhow::Result;
use mio::{Events, Poll};

use super::packet::Stamp;
use super::{Progress, Stream};
use crate::percentiles::Delays;
use crate::socket::{Reader, Socket, Start};

/// The kernel notes arrival times, so reading late costs no accuracy. Napping, where waiting on the
/// sockets would be natural, spares a relay on this host the cost of waking us for each copy.
const NAP: Duration = Duration::from_millis(1);
/// The packet types that RFC 5761 4 keeps for RTCP.
const RTCP_TYPES: std::ops::RangeInclusive<u8> = 192..=223;

/// A socket, and what may come to it.
#[derive(Debug)]
pub(super) struct Inbox<'a> {
    socket: &'a Socket,
    /// By call, ascending.
    entitled: Vec<(usize, Window)>,
}

impl<'a> Inbox<'a> {
    pub(super) fn new(socket: &'a Socket) -> Self {
        Self { socket, entitled: Vec::new() }
    }

    pub(super) fn entitle(&mut self, call: usize) {
        self.entitled.push((call, Window::default()));
    }
}

/// What arrived.
#[derive(Debug, Default)]
pub(super) struct Heard {
    /// Intact copies at the right place, each counted once.
    pub delivered: u64,
    pub reordered: u64,
    pub duplicated: u64,
    pub corrupt: u64,
    pub misdelivered: u64,
    pub socket_drops: u64,
    pub since_due: Delays,
    pub since_sent: Delays,
}

impl Heard {
    pub(super) fn merge(&mut self, other: &Self) {
        self.delivered += other.delivered;
        self.reordered += other.reordered;
        self.duplicated += other.duplicated;
        self.corrupt += other.corrupt;
        self.misdelivered += other.misdelivered;
        self.socket_drops += other.socket_drops;
        self.since_due.merge(&other.since_due);
        self.since_sent.merge(&other.since_sent);
    }

    fn judge(
        &mut self,
        packet: &[u8],
        arrival: Duration,
        streams: &[Stream<'_>],
        entitled: &mut [(usize, Window)],
    ) {
        if packet.get(1).is_some_and(|packet_type| RTCP_TYPES.contains(packet_type)) {
            return;
        }
        let intact = Stamp::read(packet).and_then(|stamp| {
            let stream = streams.get(stamp.call)?;
            stream.format.wrote(stamp, packet).then_some((stamp, stream))
        });
        let Some((stamp, stream)) = intact else {
            self.corrupt += 1;
            return;
        };
        if stamp.sequence < stream.first_sequence {
            return; // Left over from an earlier run, which counted it as lost.
        }
        let Ok(position) = entitled.binary_search_by_key(&stamp.call, |&(call, _)| call) else {
            self.misdelivered += 1;
            return;
        };
        match entitled[position].1.admit(stamp.sequence) {
            Order::Next => {}
            Order::Reordered => self.reordered += 1,
            Order::Duplicate => {
                self.duplicated += 1;
                return;
            }
        }
        self.delivered += 1;
        self.since_due.record(arrival.saturating_sub(stamp.due));
        self.since_sent.record(arrival.saturating_sub(stamp.sent));
    }
}

/// One thread's share of the inboxes.
pub(super) struct Listener<'a> {
    inboxes: Vec<Inbox<'a>>,
    poll: Poll,
    drops_before: u64,
}

impl<'a> Listener<'a> {
    pub(super) fn new(inboxes: Vec<Inbox<'a>>) -> Result<Self> {
        let poll = Poll::new()?;
        for (token, inbox) in inboxes.iter().enumerate() {
            inbox.socket.watch(&poll, token)?;
        }
        Ok(Self { drops_before: drops(&inboxes)?, inboxes, poll })
    }

    /// Listens until `finished` is set, and then empties the sockets once more.
    pub(super) fn run(
        mut self,
        streams: &[Stream<'_>],
        start: Start,
        progress: &Progress,
        finished: &AtomicBool,
    ) -> Result<Heard> {
        let longest = streams.iter().map(|stream| stream.format.shape.packet_bytes).max();
        // The spare octet shows a packet that has grown.
        let mut reader = Reader::new(longest.unwrap_or(0) + 1);
        let mut events = Events::with_capacity(self.inboxes.len().max(1));
        let mut heard = Heard::default();
        loop {
            let (is_last_round, before) = (finished.load(Relaxed), heard.delivered);
            self.poll.poll(&mut events, Some(Duration::ZERO))?;
            for event in &events {
                let Inbox { socket, entitled } = &mut self.inboxes[event.token().0];
                reader.drain(socket, |packet, arrival| {
                    heard.judge(packet, arrival.saturating_sub(start.wall), streams, entitled);
                })?;
            }
            progress.delivered.fetch_add(heard.delivered - before, Relaxed);
            if is_last_round {
                heard.socket_drops = drops(&self.inboxes)? - self.drops_before;
                return Ok(heard);
            }
            thread::sleep(NAP);
        }
    }
}

fn drops(inboxes: &[Inbox<'_>]) -> Result<u64> {
    inboxes.iter().map(|inbox| inbox.socket.drops()).sum()
}

#[derive(Debug, PartialEq, Eq)]
enum Order {
    Next,
    Reordered,
    Duplicate,
}

/// Which of a stream's last 128 packets one receiver has had.
#[derive(Debug, Default)]
struct Window {
    highest: u64,
    /// Bit `n` stands for `highest - n`.
    seen: u128,
}

impl Window {
    /// A packet from before the window counts as reordered, even if it is a duplicate.
    fn admit(&mut self, sequence: u64) -> Order {
        let distance = u32::try_from(sequence.abs_diff(self.highest)).unwrap_or(u32::MAX);
        if sequence > self.highest || self.seen == 0 {
            *self = Self { highest: sequence, seen: self.seen.unbounded_shl(distance) | 1 };
            return Order::Next;
        }
        let bit = 1u128.unbounded_shl(distance);
        let was_seen = self.seen & bit != 0;
        self.seen |= bit;
        if was_seen { Order::Duplicate } else { Order::Reordered }
    }
}
