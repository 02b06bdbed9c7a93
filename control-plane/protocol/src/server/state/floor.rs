//! Who transmits and who waits.

use std::collections::BTreeMap;

use super::{Introduction, PartyId, Transmission};
use crate::types::{Request, RequestQueue, Urgency};
use crate::wire::{AppPacket, QueueInfo, Quote};
use crate::{MemberId, SsrcsInUse, StreamId};

#[derive(Debug, Default)]
pub(crate) struct Floor {
    /// Oldest first, but one that overrides the others is last.
    transmissions: Vec<Transmission>,
    queue: RequestQueue<PartyId>,
    /// Only of the few parties that have any.
    details: BTreeMap<PartyId, Details>,
    /// Grants so far, which also numbers the streams.
    grants: u32,
}

/// What is known of a party's request or transmission, besides its rank.
#[derive(Debug, Default, PartialEq, Eq)]
struct Details {
    /// The NTP time in its latest request.
    asked_at: Option<u64>,
    /// From its latest request, for the notification that follows a grant.
    introduction: Introduction,
    /// Its request as it came, while that waits: a merge passes it on.
    request: Option<Quote>,
    /// Until its transmission ends. A party below may have some before it has one here, if it had
    /// one before a merge.
    ssrcs_in_use: SsrcsInUse,
}

impl Floor {
    pub(crate) fn all(&self) -> &[Transmission] {
        &self.transmissions
    }

    /// Those that have one of the call's places.
    pub(crate) fn placed(&self) -> &[Transmission] {
        let overriders = usize::from(self.overrider().is_some());
        &self.transmissions[..self.transmissions.len() - overriders]
    }

    pub(crate) fn overrider(&self) -> Option<&Transmission> {
        self.transmissions.last().filter(|held| held.overrides)
    }

    pub(crate) fn is_idle(&self) -> bool {
        self.transmissions.is_empty()
    }

    pub(crate) fn of(&self, sender: PartyId) -> Option<&Transmission> {
        self.transmissions.iter().find(|held| held.sender == sender)
    }

    pub(crate) fn of_mut(&mut self, sender: PartyId) -> Option<&mut Transmission> {
        self.transmissions.iter_mut().find(|held| held.sender == sender)
    }

    pub(crate) fn stream(&self, stream: StreamId) -> Option<&Transmission> {
        self.transmissions.iter().find(|held| held.stream == stream)
    }

    pub(crate) fn is_permitted(&self, party: PartyId) -> bool {
        self.of(party).is_some_and(Transmission::is_permitted)
    }

    /// What a member or a link could receive: all but what comes from it.
    pub(crate) fn streams_for(
        &self,
        member: MemberId,
    ) -> impl Iterator<Item = &Transmission> + Clone {
        self.transmissions.iter().filter(move |held| held.is_for(member))
    }

    pub(crate) fn senders(&self) -> Vec<PartyId> {
        self.transmissions.iter().map(|held| held.sender).collect()
    }

    /// Those who wait, then those who transmit.
    pub(crate) fn claimants(&self) -> Vec<PartyId> {
        let waiting = self.queue.waiting().iter().map(|request| request.party);
        waiting.chain(self.senders()).collect()
    }

    /// Whether anybody has had a grant. Until then, an INVITE starts the call.
    pub(crate) fn has_granted(&self) -> bool {
        self.grants > 0
    }

    pub(crate) fn restore_has_granted(&mut self, has_granted: bool) {
        self.grants = has_granted.into();
    }

    pub(crate) fn next_stream(&mut self) -> StreamId {
        self.grants = self.grants.wrapping_add(1);
        StreamId(self.grants)
    }

    /// Takes its sender off the queue.
    pub(crate) fn add(&mut self, held: Transmission) {
        self.dequeue(held.sender);
        let (sender, overrides) = (held.sender, held.overrides);
        self.transmissions.insert(self.placed().len(), Transmission { overrides: false, ..held });
        self.set_overrides(sender, overrides);
    }

    /// Only one overrides. Upstream may name the next before we have heard that the last has stopped.
    pub(crate) fn set_overrides(&mut self, sender: PartyId, overrides: bool) {
        for held in self.transmissions.iter_mut().filter(|it| overrides || it.sender == sender) {
            held.overrides = overrides && held.sender == sender;
        }
        self.transmissions.sort_by_key(|held| held.overrides);
    }

    pub(crate) fn remove(&mut self, sender: PartyId) -> Option<Transmission> {
        let index = self.transmissions.iter().position(|held| held.sender == sender)?;
        self.change_details(sender, |details| {
            details.ssrcs_in_use = SsrcsInUse::default();
            details.request = None;
        });
        Some(self.transmissions.remove(index))
    }

    pub(crate) fn queue(&self) -> &RequestQueue<PartyId> {
        &self.queue
    }

    /// A party's place in the queue, or that it has none.
    pub(crate) fn queue_info(&self, party: PartyId) -> QueueInfo {
        match self.queue.find(party) {
            Some((ahead, request)) => QueueInfo::behind(ahead, request.rank.priority),
            None => QueueInfo::NONE,
        }
    }

    /// Behind its equals, but ahead of those that say that they were made later.
    pub(crate) fn enqueue(&mut self, request: Request<PartyId>) {
        self.queue.insert(request);
        let Some(time) = self.asked_at(request.party) else { return };
        let asked_at = |party| self.details.get(&party)?.asked_at;
        // NTP time wraps in 2036.
        let is_later = |other: u64| other.wrapping_sub(time).cast_signed() > 0;
        self.queue.overtake(request.party, |other| asked_at(other).is_some_and(is_later));
    }

    /// Tells whether the party was waiting.
    pub(crate) fn dequeue(&mut self, party: PartyId) -> bool {
        self.change_details(party, |details| details.request = None);
        self.queue.remove(party).is_some()
    }

    pub(crate) fn cap_urgencies(&mut self, ceiling: Urgency) {
        for held in &mut self.transmissions {
            held.rank = held.rank.capped(ceiling);
        }
        self.queue.cap_urgencies(ceiling);
    }

    pub(crate) fn note_request(&mut self, party: PartyId, time: Option<u64>, it: Introduction) {
        self.change_details(party, |details| {
            details.asked_at = time;
            details.introduction = it;
        });
    }

    pub(crate) fn asked_at(&self, party: PartyId) -> Option<u64> {
        self.details.get(&party)?.asked_at
    }

    pub(crate) fn quote_request(&mut self, party: PartyId, request: AppPacket<'_>) {
        self.change_details(party, |details| details.request = Some(Quote::of(request)));
    }

    pub(crate) fn quoted_request(&self, party: PartyId) -> Option<AppPacket<'_>> {
        Some(self.details.get(&party)?.request.as_ref()?.packet())
    }

    /// That of a party's transmission, or else of its request.
    pub(crate) fn introduction(&self, party: PartyId) -> Option<&Introduction> {
        match self.of(party) {
            Some(held) => Some(&held.introduction),
            None => Some(&self.details.get(&party)?.introduction),
        }
    }

    /// A request's is good for one grant.
    pub(crate) fn take_introduction(&mut self, party: PartyId) -> Introduction {
        self.change_details(party, |details| std::mem::take(&mut details.introduction))
    }

    /// The SSRCs of a sender that ignores those of its grant, as a camera does.
    pub(crate) fn ssrcs_in_use(&self, sender: PartyId) -> SsrcsInUse {
        self.details.get(&sender).map(|details| details.ssrcs_in_use).unwrap_or_default()
    }

    /// Tells whether that is news.
    pub(crate) fn note_ssrcs_in_use(&mut self, sender: PartyId, news: SsrcsInUse) -> bool {
        let known = self.ssrcs_in_use(sender);
        let latest =
            SsrcsInUse { audio: news.audio.or(known.audio), video: news.video.or(known.video) };
        self.change_details(sender, |details| details.ssrcs_in_use = latest);
        latest != known
    }

    pub(crate) fn forget(&mut self, party: PartyId) {
        self.details.remove(&party);
    }

    fn change_details<T>(&mut self, party: PartyId, change: impl FnOnce(&mut Details) -> T) -> T {
        let mut details = self.details.remove(&party).unwrap_or_default();
        let result = change(&mut details);
        if details != Details::default() {
            self.details.insert(party, details);
        }
        result
    }
}
