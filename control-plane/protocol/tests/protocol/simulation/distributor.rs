//! A model of the media distributor. It knows only what [`Route`]s tell it, and fails on one that
//! makes no sense.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use mcdist_protocol::{MediaReport, MemberId, Route, StreamId};

#[derive(Debug)]
pub(super) struct Stream {
    pub id: StreamId,
    pub sender: MemberId,
    pub receivers: BTreeSet<MemberId>,
    pub urgent: bool,
    silence: Option<Duration>,
    heard_at: Instant,
    is_active: bool,
}

#[derive(Debug, Default)]
pub(super) struct Distributor {
    /// Oldest first.
    pub streams: Vec<Stream>,
}

impl Distributor {
    pub(super) fn apply(&mut self, now: Instant, route: Route) {
        match route {
            Route::Open { stream: id, sender, silence, urgent, .. } => {
                assert!(self.stream_of(sender).is_none(), "a second stream for {sender:?}");
                let (receivers, heard_at, is_active) = (BTreeSet::new(), now, false);
                self.streams.push(Stream {
                    id,
                    sender,
                    receivers,
                    urgent,
                    silence,
                    heard_at,
                    is_active,
                });
            }
            Route::SetUrgent(id, urgent) => self.stream(id).urgent = urgent,
            Route::AddReceiver(id, member) => assert!(self.stream(id).receivers.insert(member)),
            Route::RemoveReceiver(id, member) => assert!(self.stream(id).receivers.remove(&member)),
            Route::Close(id) => {
                let sender = self.stream(id).sender;
                self.streams.retain(|stream| stream.sender != sender);
            }
            other => panic!("the model does not know {other:?}"),
        }
    }

    pub(super) fn stream(&mut self, id: StreamId) -> &mut Stream {
        self.streams.iter_mut().find(|stream| stream.id == id).expect("the stream is not open")
    }

    pub(super) fn stream_of(&self, sender: MemberId) -> Option<&Stream> {
        self.streams.iter().find(|stream| stream.sender == sender)
    }

    pub(super) fn forwards(&self, sender: MemberId, receiver: MemberId) -> bool {
        self.stream_of(sender).is_some_and(|stream| stream.receivers.contains(&receiver))
    }

    /// Takes a packet of media.
    pub(super) fn hear(&mut self, now: Instant, sender: MemberId) -> Option<MediaReport> {
        let Some(stream) = self.streams.iter_mut().find(|stream| stream.sender == sender) else {
            return Some(MediaReport::Stray(sender));
        };
        stream.heard_at = now;
        (!std::mem::replace(&mut stream.is_active, true)).then_some(MediaReport::Active(stream.id))
    }

    /// Reports each silence once.
    pub(super) fn silences(&mut self, now: Instant) -> Vec<MediaReport> {
        let silent = self.streams.iter_mut().filter_map(|stream| {
            let has_passed = |limit: &mut Duration| now - stream.heard_at >= *limit;
            stream.silence.take_if(has_passed).map(|_| MediaReport::Silent(stream.id))
        });
        silent.collect()
    }
}
