//! Sends what is no part of a round: RTCP, tones and retransmissions. It goes by sockets of its own,
//! and nothing is waited for.

use std::io::IoSlice;
use std::net::SocketAddr;
use std::sync::Arc;

use nix::errno::Errno;

use super::retry::reason_for;
use super::taps::Taps;
use crate::io::{
    BLOCK_SOCKETS, Backend, Body, Destination, Message, Outbox, Outlet, Refusal, Run, Sender,
    Sockets,
};
use crate::routes::{Arena, Endpoint, Slot};
use crate::types::spec::Media;
use crate::types::stats::{Obstacle, ShardCounters};
use crate::{Channel, DropReason};

#[derive(Clone, Copy)]
pub(super) enum Purpose {
    Rtcp(Media),
    Repair(Media),
    Tone,
}

pub(super) struct DirectSender {
    pub(super) taps: Taps,
    sockets: Arc<Sockets>,
    counters: Arc<ShardCounters>,
    /// For the shared ports, by their index.
    senders: [Option<Sender>; BLOCK_SOCKETS],
    messages: Vec<Message>,
    /// For each of those, the place of its sender.
    places: Vec<Option<usize>>,
    refusals: Vec<Refusal>,
}

impl DirectSender {
    pub(super) fn new(sockets: Arc<Sockets>, counters: Arc<ShardCounters>) -> Self {
        let mut senders = [const { None }; BLOCK_SOCKETS];
        for (port, _) in sockets.iter().filter(|(port, _)| port.is_shared()) {
            senders[port.get()] = Some(Sender::for_rtcp(&sockets, port));
        }
        Self {
            senders,
            places: Vec::with_capacity(Outbox::CAPACITY),
            taps: Taps::new(Arc::clone(&sockets)),
            sockets,
            counters,
            messages: Vec::with_capacity(Outbox::CAPACITY),
            refusals: Vec::with_capacity(Outbox::CAPACITY),
        }
    }

    /// Sends `payload` to each recipient that has a way for it, but never back to where it came `from`.
    /// Tells whether there was any.
    pub(super) fn send(
        &mut self,
        backend: &mut dyn Backend,
        endpoints: &Arena<Endpoint>,
        payload: &[u8],
        from: Option<SocketAddr>,
        purpose: Purpose,
        recipients: impl IntoIterator<Item = Slot>,
    ) -> bool {
        let channel = match purpose {
            Purpose::Rtcp(media) => Channel::rtcp(media),
            Purpose::Repair(media) => Channel::rtp(media),
            Purpose::Tone => Channel::Audio,
        };
        let (mut has_any, mut sent) = (false, 0);
        for slot in recipients {
            let endpoint = &endpoints[slot];
            let destination = endpoint.destination(channel, &self.sockets);
            let loops = |destination: &Destination| {
                from.is_some_and(|from| endpoint.is_at(destination.remote, from))
            };
            let Some(mut destination) = destination.filter(|destination| !loops(destination))
            else {
                continue;
            };
            has_any = true;
            // It would only lengthen the queue that has made it late.
            if matches!(purpose, Purpose::Repair(media) if endpoint.counters.has(Obstacle::Stall(media)))
            {
                self.counters.dropped(DropReason::Stalled, 1);
                continue;
            }
            self.taps.leaving(endpoint, &destination, payload);
            let place = match destination.outlet {
                Outlet::Block(port) if let Some(Some(sender)) = self.senders.get(port.get()) => {
                    destination.outlet = sender.outlet();
                    Some(port.get())
                }
                _ => None,
            };
            self.places.push(place);
            self.messages.push(Message::new(
                Body::Original(0..1),
                Run::of_one(payload.len()),
                slot,
                destination,
            ));
            if self.messages.len() == Outbox::CAPACITY {
                sent += self.flush(backend, payload);
            }
        }
        sent += self.flush(backend, payload);
        match purpose {
            Purpose::Rtcp(_) => self.counters.rtcp_sent.add(sent),
            Purpose::Repair(_) => self.counters.retransmissions.add(sent),
            Purpose::Tone => {}
        }
        has_any
    }

    /// Tells how many the kernel took.
    fn flush(&mut self, backend: &mut dyn Backend, payload: &[u8]) -> usize {
        if self.messages.is_empty() {
            return 0;
        }
        let packets = &[IoSlice::new(payload)];
        backend.send(
            &Outbox { packets, rewritten: &[], messages: &self.messages, receipts: None },
            &mut self.refusals,
        );
        let mut sent = self.messages.len();
        for Refusal { message: index, mut errno } in self.refusals.drain(..) {
            let message = &mut self.messages[index];
            let sender = self.places[index].and_then(|place| self.senders[place].as_mut());
            if let Some(sender) = sender.filter(|_| errno == Errno::EAGAIN)
                && let Some(outlet) = sender.instead_of(&message.outlet, &self.sockets)
            {
                message.outlet = outlet;
                match Outbox::send_now(&self.sockets, message, packets) {
                    Ok(()) => continue,
                    Err(again) => errno = again,
                }
            }
            sent -= 1;
            self.counters.dropped(reason_for(errno), 1);
        }
        self.messages.clear();
        self.places.clear();
        sent
    }
}
