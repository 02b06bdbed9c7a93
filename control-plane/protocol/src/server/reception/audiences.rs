//! Each stream's receivers, and the call's limits on them: general reception control
//! (TS 24.581 6.3.6).

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;

use super::Watcher;
use super::runs::Runs;
use crate::server::interface::Limits;
use crate::{MemberId, StreamId};

/// Another implementation's link may ask once for each of its viewers.
const MAX_WATCHERS: usize = 1 << 16;

#[derive(Debug, Default)]
pub(super) struct Audiences(BTreeMap<StreamId, Audience>);

#[derive(Debug, Default)]
struct Audience {
    /// With their reception priorities. C11 is their number.
    handsets: BTreeMap<MemberId, u8>,
    /// Plain RTP endpoints and standard links, to which no limit applies.
    endpoints: BTreeSet<MemberId>,
    /// Both of those again.
    runs: Runs,
    /// Their own calls decide on their reception. They count only as somebody who watches.
    watchers: BTreeSet<Watcher>,
}

/// Whether the limits leave room for one more handset in a stream's audience.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Room {
    Free,
    /// If this reception, of a lower priority, gives way.
    InPlaceOf(MemberId, StreamId),
    None,
}

impl Audience {
    fn contains(&self, member: MemberId) -> bool {
        self.handsets.contains_key(&member) || self.endpoints.contains(&member)
    }
}

impl Audiences {
    pub(super) fn add_handset(&mut self, stream: StreamId, member: MemberId, priority: u8) {
        let audience = self.0.entry(stream).or_default();
        if audience.handsets.insert(member, priority).is_some() {
            audience.runs.remove(member);
        }
        audience.runs.add(member, priority);
    }

    pub(super) fn add_endpoint(&mut self, stream: StreamId, member: MemberId) {
        let audience = self.0.entry(stream).or_default();
        if audience.endpoints.insert(member) {
            audience.runs.add(member, 0);
        }
    }

    /// Tells whether the member was receiving the stream.
    pub(super) fn remove(&mut self, stream: StreamId, member: MemberId) -> bool {
        let Some(audience) = self.0.get_mut(&stream) else { return false };
        audience.runs.remove(member);
        audience.handsets.remove(&member).is_some() || audience.endpoints.remove(&member)
    }

    pub(super) fn remove_stream(&mut self, stream: StreamId) {
        self.0.remove(&stream);
    }

    pub(super) fn contains(&self, stream: StreamId, member: MemberId) -> bool {
        self.0.get(&stream).is_some_and(|audience| audience.contains(member))
    }

    pub(super) fn count(&self, stream: StreamId) -> usize {
        self.0.get(&stream).map_or(0, |it| it.handsets.len() + it.endpoints.len())
    }

    /// C9, the length of a participant's Active SSRC List.
    pub(super) fn count_for(&self, member: MemberId) -> usize {
        self.0.values().filter(|audience| audience.contains(member)).count()
    }

    /// With their reception priorities.
    pub(super) fn members(&self, stream: StreamId) -> impl Iterator<Item = (MemberId, u8)> {
        self.0.get(&stream).into_iter().flat_map(|audience| {
            let handsets = audience.handsets.iter().map(|(&member, &priority)| (member, priority));
            handsets.chain(audience.endpoints.iter().map(|&member| (member, 0)))
        })
    }

    /// The same in runs, by their numbers.
    pub(super) fn runs(&self, stream: StreamId) -> impl Iterator<Item = (RangeInclusive<u32>, u8)> {
        self.0.get(&stream).into_iter().flat_map(|audience| audience.runs.iter())
    }

    /// Whether a Receive Media Request finds room (TS 24.581 6.3.6.3.6, 6.3.6.4.3).
    pub(super) fn room_in(&self, stream: StreamId, priority: u8, limits: &Limits) -> Room {
        let (this_stream, all) = (stream..=stream, StreamId(0)..=StreamId(u32::MAX));
        let is_reached = |limit: Option<u32>, streams| {
            let Some(limit) = limit else { return false };
            let counts = self.0.range(streams).map(|(_, audience)| audience.handsets.len());
            counts.sum::<usize>() >= limit as usize
        };
        let crowded = if is_reached(limits.receivers_per_stream, this_stream.clone()) {
            this_stream
        } else if is_reached(limits.receptions, all.clone()) {
            all
        } else {
            return Room::Free;
        };
        // Nothing is below it, which spares a search for each member of a large call.
        if priority == 0 {
            return Room::None;
        }
        let receptions = self.0.range(crowded).flat_map(|(&stream, audience)| {
            audience.handsets.iter().map(move |(&member, &priority)| (priority, member, stream))
        });
        match receptions.min() {
            Some((lowest, member, stream)) if lowest < priority => Room::InPlaceOf(member, stream),
            _ => Room::None,
        }
    }

    /// How many receive a stream, here or behind a link.
    pub(super) fn count_with_watchers(&self, stream: StreamId) -> usize {
        self.count(stream) + self.0.get(&stream).map_or(0, |audience| audience.watchers.len())
    }

    pub(super) fn has_watcher(&self, stream: StreamId, watcher: &Watcher) -> bool {
        self.0.get(&stream).is_some_and(|audience| audience.watchers.contains(watcher))
    }

    pub(super) fn is_watched_behind(&self, stream: StreamId, link: MemberId) -> bool {
        let first =
            self.0.get(&stream).and_then(|it| it.watchers.range((link, Vec::new())..).next());
        first.is_some_and(|&(behind, _)| behind == link)
    }

    pub(super) fn watchers(&self, stream: StreamId) -> impl Iterator<Item = &Watcher> {
        self.0.get(&stream).into_iter().flat_map(|audience| &audience.watchers)
    }

    pub(super) fn take_watchers(&mut self, stream: StreamId) -> BTreeSet<Watcher> {
        self.0.get_mut(&stream).map(|it| std::mem::take(&mut it.watchers)).unwrap_or_default()
    }

    pub(super) fn set_watcher(&mut self, stream: StreamId, watcher: Watcher, watches: bool) {
        let watchers = &mut self.0.entry(stream).or_default().watchers;
        if !watches {
            watchers.remove(&watcher);
        } else if watchers.len() < MAX_WATCHERS {
            watchers.insert(watcher);
        }
    }

    pub(super) fn forget_watchers(&mut self, link: MemberId) {
        for audience in self.0.values_mut() {
            audience.watchers.retain(|&(behind, _)| behind != link);
        }
    }
}
