//! What each receiver of a run is sent: the packets as they came, renumbered, or spliced.

use std::net::SocketAddr;
use std::ops::Range;
use std::time::Instant;

use super::egress::{Egress, Round};
use super::splices::Splices;
use crate::DropReason;
use crate::io::{Port, Run};
use crate::routes::{Arena, Endpoint, FlowKey, Packet, ParameterSets, Slot, Stream, outranks};
use crate::types::format::Content;
use crate::types::reporter::Reporter;
use crate::types::rtp::{FIXED_HEADER_BYTES, Header};
use crate::types::stats::ShardCounters;

/// One flow's part in a round. Its packets have one source and one payload type.
pub(super) struct Share {
    pub(super) key: FlowKey,
    /// Its place in the round.
    pub(super) packets: Range<usize>,
    pub(super) run: Run,
    /// The address that must not be sent it.
    pub(super) loops_at: Option<SocketAddr>,
    /// Set when a spliced receiver has been switched to it.
    pub(super) has_newcomer: bool,
}

/// One share on its way to its receivers.
pub(super) struct FanOut<'a, 'round> {
    pub(super) egress: &'a mut Egress,
    pub(super) round: &'a mut Round<'round>,
    pub(super) streams: &'a Arena<Stream>,
    pub(super) share: &'a mut Share,
    pub(super) packets: &'a [Packet],
    pub(super) counters: &'a ShardCounters,
    pub(super) reporter: &'a mut Reporter,
    pub(super) splices: &'a Splices,
    pub(super) now: Instant,
}

impl FanOut<'_, '_> {
    pub(super) fn send(mut self) {
        let FlowKey { stream, media } = self.share.key;
        let (stream, count) = (&self.streams[stream], self.packets.len());
        let Packet { header, mut content, .. } = self.packets[0];
        let sender = &self.round.endpoints[stream.sender];
        let parameter_sets = sender.parameter_sets.clone();
        if sender.format(media).is_some_and(|format| format.secure) {
            content = Content::Unknown;
        }
        self.egress.begin_share(self.round, self.share, self.packets);
        let mut heard = false;
        for &receiver in &stream.receivers {
            let endpoint = &self.round.endpoints[receiver];
            let Some(path) = endpoint.path(media).filter(|path| path.receives) else { continue };
            heard = true;
            let number = content.number_for(path.format.as_ref(), header.payload_type);
            if self.share.loops_at.is_some_and(|from| endpoint.is_at(path.remote, from)) {
                self.counters.lost(&endpoint.counters, DropReason::Loop, count);
            } else if endpoint.is_spliced(media) {
                self.splice(receiver, number, parameter_sets.as_ref());
            } else {
                match number {
                    Some(number) if number == header.payload_type => {
                        self.egress.send_original(self.round, self.share, receiver);
                    }
                    Some(number) => self.rewrite(receiver, |_, packet| {
                        Some(Header { payload_type: number, ..packet.header })
                    }),
                    None => self.count_withheld(),
                }
            }
        }
        let sender = &self.round.endpoints[stream.sender].counters;
        if content == Content::FloorKey {
            self.counters.lost(sender, DropReason::FloorKey, count);
        } else if !heard {
            self.counters.lost(sender, DropReason::NoReceivers, count);
        }
    }

    fn count_withheld(&self) {
        if self.packets[0].content != Content::FloorKey {
            self.counters.dropped(DropReason::NotAgreed, self.packets.len());
        }
    }

    /// Sends the run under the headers that `change` gives, and without the packets that get none.
    fn rewrite(
        &mut self,
        receiver: Slot,
        mut change: impl FnMut(&mut Endpoint, &Packet) -> Option<Header>,
    ) {
        let Run { segment_bytes, bytes, .. } = self.share.run;
        let start = self.egress.begin_rewriting(self.round, bytes);
        let endpoint = &mut self.round.endpoints[receiver];
        let originals = &self.round.packets[self.share.packets.clone()];
        for (packet, original) in self.packets.iter().zip(originals) {
            match change(endpoint, packet) {
                Some(header) => header.write(self.egress.append(original)),
                None => self.counters.dropped(DropReason::SplicedOut, 1),
            }
        }
        self.egress.send_rewritten(
            self.round,
            start,
            segment_bytes,
            receiver,
            self.share.key.media,
        );
    }

    fn splice(&mut self, receiver: Slot, number: Option<u8>, sets: Option<&ParameterSets>) {
        let (media, now) = (self.share.key.media, self.now);
        if !self.carries(receiver) {
            return self.counters.dropped(DropReason::SplicedOut, self.packets.len());
        }
        let Some(own) = self.round.endpoints[receiver].own_stream_mut(media) else { return };
        let Some(payload_type) = number else {
            self.packets.iter().for_each(|packet| own.skip(packet.header));
            self.splices.note(receiver, &self.round.endpoints[receiver], media);
            return self.count_withheld();
        };
        let first = &self.packets[0];
        if first.picture.opens_key_frame() && std::mem::take(&mut own.lacks_parameter_sets) {
            for set in sets.into_iter().flat_map(|sets| sets.iter()) {
                self.send_parameter_set(receiver, Header { payload_type, ..first.header }, set);
            }
        }
        self.rewrite(receiver, |endpoint, packet| {
            let header = Header { payload_type, ..packet.header };
            endpoint.own_stream_mut(media)?.place(header, packet.datagram.len(), media, now)
        });
        self.splices.note(receiver, &self.round.endpoints[receiver], media);
        self.round.endpoints[receiver].report_splice(media, now, self.reporter);
    }

    /// Whether a spliced receiver is to have this share. It is switched to it if need be.
    fn carries(&mut self, receiver: Slot) -> bool {
        let FlowKey { stream, media } = self.share.key;
        let endpoint = &mut self.round.endpoints[receiver];
        let Some(own) = endpoint.own_stream(media) else { return false };
        if own.source() == Some(stream) {
            return true;
        }
        let first = &self.packets[0];
        let wins = first.content.is_talking()
            && outranks(stream, own.source(), endpoint, media, self.streams, self.now);
        if wins {
            self.share.has_newcomer = true;
            endpoint.own_stream_mut(media).into_iter().for_each(|own| own.carry(Some(stream)));
        }
        wins
    }

    /// As a single NAL unit packet (RFC 6184 5.6, RFC 7798 4.4.1), ahead of `next`.
    fn send_parameter_set(&mut self, receiver: Slot, next: Header, set: &[u8]) {
        let (media, bytes) = (self.share.key.media, FIXED_HEADER_BYTES + set.len());
        let start = self.egress.begin_rewriting(self.round, bytes);
        let Some(own) = self.round.endpoints[receiver].own_stream_mut(media) else { return };
        self.egress.append(&own.insert_before(next, bytes, self.now).to_bytes());
        self.egress.append(set);
        self.egress.send_rewritten(self.round, start, bytes, receiver, media);
        // An outbox may have only one message of a flow for each receiver.
        self.egress.flush(self.round);
    }
}

/// Whether the packet may have come from a port that a receiver has too.
pub(super) fn may_loop(port: Port) -> bool {
    // A NAT may use one public port for several phones, if they send to different ports of ours.
    matches!(port, Port::Block(_))
}
