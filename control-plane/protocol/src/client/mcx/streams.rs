//! The other members' streams, as far as a client knows them.

use std::collections::BTreeMap;
use std::time::Instant;

use super::ReceptionState::{self, Available, Receiving};
use super::mcvideo::crowding::Contest;
use super::{Context, Notice, Timer};
use crate::types::StreamName;
use crate::{Reception, StreamId};

/// No call has more transmitters. Beyond this the oldest stream must have ended unnoticed.
const MAX_STREAMS: usize = 255;

#[derive(Debug, Default)]
pub(super) struct Streams {
    /// Oldest first. The ids are our own.
    known: BTreeMap<StreamId, Stream>,
    announced: u32,
}

#[derive(Debug)]
pub(super) struct Stream {
    pub name: StreamName,
    pub state: ReceptionState,
    pub announced_at: Instant,
    /// When its media last came, or its announcement.
    pub heard_at: Instant,
    /// It is the overriding talker of a dual floor.
    pub overrides: bool,
    /// Of the user's latest request.
    pub priority: u8,
    /// The user waits to hear that the reception has ended.
    pub end_is_news: bool,
    /// The user accepted anew while pending end. That request must not overtake the End Request.
    pub request_follows: bool,
    /// How it ranks among the streams. Greater is stronger.
    pub strength: u32,
    pub contest: Contest,
    /// The user has been told that the limit keeps it out.
    pub is_passed_over: bool,
}

impl Streams {
    pub(super) fn find(&self, name: &StreamName) -> Option<(StreamId, ReceptionState)> {
        name.select(self.known.iter().map(|(&id, stream)| ((id, stream.state), &stream.name)))
    }

    /// For an answer, which may name no stream: there may be only one that awaits it.
    pub(super) fn find_awaiting(
        &self,
        name: &StreamName,
        state: ReceptionState,
    ) -> Option<(StreamId, ReceptionState)> {
        let awaiting = self.known.iter().filter(|(_, stream)| stream.state == state);
        let among_those = name.select(awaiting.map(|(&id, stream)| ((id, state), &stream.name)));
        self.find(name).or(among_those)
    }

    pub(super) fn get(&mut self, id: StreamId) -> &mut Stream {
        self.known.get_mut(&id).expect("an id and its timers go when its stream does")
    }

    pub(super) fn name(&mut self, id: StreamId) -> StreamName {
        self.get(id).name.clone()
    }

    /// Oldest first.
    pub(super) fn iter(&self) -> impl DoubleEndedIterator<Item = (StreamId, &Stream)> {
        self.known.iter().map(|(&id, stream)| (id, stream))
    }

    pub(super) fn is_empty(&self) -> bool {
        self.known.is_empty()
    }

    pub(super) fn add(
        &mut self,
        cx: &mut Context,
        name: StreamName,
        functional_alias: Option<String>,
        mode: Reception,
    ) -> StreamId {
        if self.known.len() == MAX_STREAMS
            && let Some(&oldest) = self.known.keys().next()
        {
            self.remove(cx, oldest);
        }
        cx.forget_idle();
        self.announced = self.announced.wrapping_add(1);
        let id = StreamId(self.announced);
        let stream = Stream {
            name: name.clone(),
            state: Available,
            announced_at: cx.now,
            heard_at: cx.now,
            overrides: false,
            priority: 0,
            end_is_news: false,
            request_follows: false,
            strength: 0,
            contest: Contest::None,
            is_passed_over: false,
        };
        self.known.insert(id, stream);
        cx.tell(Notice::StreamStarted { stream: name, functional_alias, mode });
        id
    }

    pub(super) fn remove(&mut self, cx: &mut Context, id: StreamId) {
        let name = self.enter(cx, id, Available);
        self.known.remove(&id);
        cx.tell(Notice::StreamEnded(name));
    }

    pub(super) fn remove_if(&mut self, cx: &mut Context, has_ended: impl Fn(&Stream) -> bool) {
        let ended = self.known.iter().filter(|(_, stream)| has_ended(stream));
        for id in ended.map(|(&id, _)| id).collect::<Vec<_>>() {
            self.remove(cx, id);
        }
    }

    pub(super) fn start_receiving(&mut self, cx: &mut Context, id: StreamId) {
        let name = self.enter(cx, id, Receiving);
        cx.tell(Notice::ReceptionStarted(name));
    }

    /// Stops the timers of the state that it leaves, and returns the stream's name for a notice.
    pub(super) fn enter(
        &mut self,
        cx: &mut Context,
        id: StreamId,
        state: ReceptionState,
    ) -> StreamName {
        cx.timers.stop(Timer::ReceptionRequest(id));
        cx.timers.stop(Timer::ReceptionEndRequest(id));
        cx.timers.stop(Timer::EndOfMedia(id));
        self.get(id).state = state;
        self.get(id).contest = Contest::None;
        self.name(id)
    }
}
