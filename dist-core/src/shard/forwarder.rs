//! What becomes of a packet once its stream is known.

use std::time::Instant;

use super::common::Common;
use super::feedback::{Arrival, Feedback};
use super::holding::Holding;
use super::outcome::Outcome;
use super::scheduler::Scheduler;
use crate::routes::{FlowKey, Packet, SilenceTimers, Slot};
use crate::types::rtcp::Reading;
use crate::types::spec::Media;
use crate::{Config, DropReason, StreamId, StreamSpec};

pub(super) struct Forwarder {
    pub(super) common: Common,
    pub(super) scheduler: Scheduler,
    pub(super) feedback: Feedback,
    silence: SilenceTimers,
    holding: Holding,
}

impl Forwarder {
    pub(super) fn new(config: &Config, common: Common, scheduler: Scheduler) -> Self {
        let feedback = Feedback::new(config.key_frame_interval);
        Self {
            common,
            scheduler,
            feedback,
            silence: SilenceTimers::default(),
            holding: Holding::default(),
        }
    }

    /// Does nothing if the sender is gone.
    pub(super) fn open_stream(
        &mut self,
        id: StreamId,
        mut spec: StreamSpec,
        now: Instant,
    ) -> Option<Slot> {
        spec.hold = spec.hold.min(self.common.pool.capacity());
        let routes = &mut self.common.routes;
        let slot = routes.open_stream(id, spec, now)?;
        self.silence.opened(routes, slot);
        self.feedback.key_frames.make_room(routes.open_streams());
        Some(slot)
    }

    pub(super) fn admit(&mut self, key: FlowKey, packet: Packet, now: Instant) {
        let stream = &mut self.common.routes.streams[key.stream];
        let sender = &self.common.routes.endpoints[stream.sender];
        let Packet { header, content, picture, .. } = packet;
        sender.counters.received.add(1);
        if !sender.path(key.media).is_some_and(|path| path.sends) {
            sender.counters.dropped.add(1);
            return self.common.discard(packet.datagram, DropReason::WrongDirection);
        }
        if content.is_talking() {
            self.silence.heard(stream, key.media, now, &mut self.common.reporter);
        }
        stream.feedback.flows[key.media as usize].progress.note(header.ssrc, header.sequence);
        stream.reported.note(stream.id, key.media, header.ssrc, now, &mut self.common.reporter);
        if key.media == Media::Audio {
            stream.activity.note_sequence(header.sequence, stream.id, &mut self.common.reporter);
        }
        if stream.held.is_some() {
            self.holding.hold(&mut self.common, key.stream, packet);
        } else {
            self.scheduler.push(stream, key, packet, now);
        }
        if key.media == Media::Video {
            self.feedback.key_frames.note_picture(&mut self.common, key.stream, picture, now);
        }
    }

    pub(super) fn take_rtcp(&mut self, arrival: Arrival<'_>, reading: Reading<'_>) -> Outcome {
        self.feedback.take(&mut self.common, arrival, reading)
    }

    /// Follows the start of a reception, or a change in its receiver.
    pub(super) fn welcome(
        &mut self,
        stream: Slot,
        receiver: Slot,
        lacks_picture: bool,
        now: Instant,
    ) {
        self.feedback.welcome(&mut self.common, stream, receiver, lacks_picture, now);
    }

    pub(super) fn play_out(&mut self, slot: Slot) {
        let stream = &mut self.common.routes.streams[slot];
        for packet in self.holding.release(stream) {
            let key = FlowKey { stream: slot, media: packet.datagram.port.channel().media() };
            self.scheduler.push_ready(stream, key, packet);
        }
    }

    /// Sends all that a stream has waiting, out of turn, and removes it.
    pub(super) fn finish_stream(&mut self, stream: Slot, now: Instant) {
        self.holding.discard(&mut self.common, stream);
        self.scheduler.flush_stream(&mut self.common, &mut self.feedback, stream, now);
        self.common.routes.remove_stream(stream);
    }

    /// Runs the timers, of which those for silence go only as far as the input has been `read`. Then
    /// sends one round and the reports that are due, and tells whether there was anything to send.
    pub(super) fn send(&mut self, read: Instant, now: Instant) -> bool {
        let Self { common, scheduler, feedback, silence, .. } = self;
        silence.expire(&mut common.routes, read, &mut common.reporter);
        feedback.key_frames.ask_deferred(common, now);
        scheduler.end_gathering(&mut common.routes.streams, now);
        let had_media = scheduler.has_work();
        scheduler.send_round(common, feedback, now);
        let had_reports = feedback.reports.send_due(common, now);
        had_media || had_reports
    }

    /// Sends every packet that waits only for its turn.
    pub(super) fn send_all(&mut self, now: Instant) {
        let Self { common, scheduler, feedback, .. } = self;
        while let Some(end) = scheduler.next_gathering_end() {
            scheduler.end_gathering(&mut common.routes.streams, end);
        }
        while scheduler.has_work() {
            scheduler.send_round(common, feedback, now);
        }
    }

    /// When it next has something to do without a packet.
    pub(super) fn deadline(&self) -> Option<Instant> {
        let deadlines = [
            self.silence.next(),
            self.feedback.key_frames.next(),
            self.feedback.reports.next(),
            self.scheduler.next_gathering_end(),
        ];
        deadlines.into_iter().flatten().min()
    }
}
