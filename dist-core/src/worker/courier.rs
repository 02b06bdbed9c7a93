//! Sends what is no part of a round: RTCP and retransmissions. They get one try, by socket.

use std::io::IoSlice;
use std::net::SocketAddr;
use std::sync::Arc;

use super::egress::reason_for;
use super::taps::Taps;
use crate::Channel;
use crate::io::{Backend, Message, Outbox, Refusal, Run, Sockets};
use crate::routes::{Arena, Endpoint, Slot};
use crate::stats::ShardCounters;

pub(super) struct Courier {
    pub(super) taps: Taps,
    sockets: Arc<Sockets>,
    counters: Arc<ShardCounters>,
    messages: Vec<Message>,
    refusals: Vec<Refusal>,
}

impl Courier {
    pub(super) fn new(sockets: Arc<Sockets>, counters: Arc<ShardCounters>) -> Self {
        Self {
            taps: Taps::new(Arc::clone(&sockets)),
            sockets,
            counters,
            messages: Vec::with_capacity(Outbox::CAPACITY),
            refusals: Vec::with_capacity(Outbox::CAPACITY),
        }
    }

    /// Sends `payload` to each recipient that has `channel`, but never back to where it came `from`.
    /// Tells whether there was any.
    pub(super) fn send(
        &mut self,
        backend: &mut dyn Backend,
        endpoints: &Arena<Endpoint>,
        (payload, from): (&[u8], Option<SocketAddr>),
        channel: Channel,
        recipients: impl IntoIterator<Item = Slot>,
    ) -> bool {
        let run = Run { packets: 0..1, bytes: payload.len() };
        let mut has_any = false;
        for slot in recipients {
            let endpoint = &endpoints[slot];
            let way = endpoint.way(channel, &self.sockets).filter(|way| Some(way.remote) != from);
            let Some(way) = way else { continue };
            has_any = true;
            self.taps.record(endpoint, way.local, way.remote, payload);
            self.messages.push(Message::new(&run, 0, slot, way.socket, way.source, way.remote));
            if self.messages.len() == Outbox::CAPACITY {
                self.flush(backend, payload, channel);
            }
        }
        self.flush(backend, payload, channel);
        has_any
    }

    fn flush(&mut self, backend: &mut dyn Backend, payload: &[u8], channel: Channel) {
        if self.messages.is_empty() {
            return;
        }
        let outbox = Outbox { packets: &[IoSlice::new(payload)], messages: &self.messages };
        backend.send(&outbox, &mut self.refusals);
        let counters = &self.counters;
        let sent = if channel.is_rtcp() { &counters.rtcp_sent } else { &counters.retransmissions };
        sent.add(self.messages.len() - self.refusals.len());
        self.messages.clear();
        self.refusals.drain(..).for_each(|it| counters.dropped(reason_for(it.errno), 1));
    }
}
