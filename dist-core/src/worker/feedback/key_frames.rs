//! Asks a sender for key frames, at most once in an interval however many want one.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::time::{Duration, Instant};

use crate::StreamId;
use crate::routes::Slot;
use crate::rtcp::{KeyFrameRequest, Outgoing};
use crate::spec::Media;
use crate::worker::Worker;
use crate::worker::backlog::FlowKey;

#[derive(Default)]
pub(super) struct KeyFrames {
    not_before: Option<Instant>,
    /// The strongest request that has come too soon.
    deferred: Option<KeyFrameRequest>,
}

/// When each deferred request is due. One whose stream has gone is dropped then.
pub(in crate::worker) struct Deferred {
    due: BinaryHeap<Reverse<(Instant, StreamId)>>,
    interval: Duration,
}

impl Deferred {
    pub(in crate::worker) fn new(interval: Duration) -> Self {
        Self { due: BinaryHeap::new(), interval }
    }

    /// Every open stream may need a place later, when a packet must not allocate.
    pub(in crate::worker) fn make_room(&mut self, open_streams: usize) {
        self.due.reserve(open_streams);
    }

    pub(in crate::worker) fn next(&self) -> Option<Instant> {
        self.due.peek().map(|timer| timer.0.0)
    }
}

impl Worker {
    /// Tells whether the sender has been asked, or will be.
    pub(super) fn ask_for_key_frame(
        &mut self,
        slot: Slot,
        request: KeyFrameRequest,
        now: Instant,
    ) -> bool {
        let stream = &mut self.routes.streams[slot];
        let sender = &mut self.routes.endpoints[stream.sender];
        // Whoever is there before the first packet has missed nothing.
        let ssrc = stream.feedback.flows[Media::Video as usize].progress.ssrc;
        let ssrc = ssrc.filter(|_| stream.held.is_none() && sender.takes_feedback(Media::Video));
        let (Some(ssrc), Some(&path)) = (ssrc, sender.rtcp_path(Media::Video)) else {
            return false;
        };
        let KeyFrames { not_before, deferred } = &mut stream.feedback.key_frames;
        if let Some(due) = not_before.filter(|due| now < *due || deferred.is_some()) {
            self.key_frames.due.extend(deferred.is_none().then_some(Reverse((due, stream.id))));
            *deferred = Some(request).max(*deferred);
            return true;
        }
        *not_before = Some(now + self.key_frames.interval);
        let request = match (path.pli, path.fir) {
            (true, false) => KeyFrameRequest::PictureLoss,
            (false, true) => KeyFrameRequest::FullIntra,
            _ => request,
        };
        let number = &mut sender.rtcp.fir_number;
        *number = number.wrapping_add((request == KeyFrameRequest::FullIntra).into());
        let compound = Outgoing::key_frame(ssrc, request, *number);
        self.counters.key_frame_requests.add(1);
        self.send_against(FlowKey { stream: slot, media: Media::Video }, &compound);
        true
    }

    pub(in crate::worker) fn ask_for_deferred_key_frames(&mut self, now: Instant) {
        while let Some(&Reverse((_, id))) = self.key_frames.due.peek().filter(|it| it.0.0 <= now) {
            self.key_frames.due.pop();
            if let Some(slot) = self.routes.stream_slot(id)
                && let Some(request) = self.routes.streams[slot].feedback.key_frames.deferred.take()
            {
                self.ask_for_key_frame(slot, request, now);
            }
        }
    }
}
