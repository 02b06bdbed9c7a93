//! All calls, and the pre-established sessions that their members may come by.

use std::collections::BTreeMap;
use std::ops::Bound;

use foldhash::HashMap;
use mcdist_protocol::CallSettings;

use super::call::{Call, effects};
use super::call_key::CallKey;
use super::context::Context;
use super::member::Member;
use super::peers::Peer;
use super::sessions::Sessions;
use super::srtcp::Protection;
use crate::model::{Error, Id, Subject};

#[derive(Default)]
pub(super) struct Calls {
    /// A deleted call loses its id at once, but stays in `calls` until its last effect is done.
    keys: BTreeMap<Id, CallKey>,
    calls: HashMap<CallKey, Box<Call>>,
    last_key: CallKey,
    pub sessions: Sessions,
}

impl Calls {
    pub(super) fn key_of(&self, call: &Id) -> Option<CallKey> {
        self.keys.get(call).copied()
    }

    pub(super) fn has(&self, subject: &Subject) -> bool {
        match subject {
            Subject::Call(id) => self.keys.contains_key(id),
            Subject::Session(id) => self.sessions.get(id).is_some(),
        }
    }

    /// The call that it is, or is in.
    pub(super) fn call_of(&self, subject: &Subject) -> Option<CallKey> {
        match subject {
            Subject::Call(id) => self.key_of(id),
            Subject::Session(id) => Some(self.sessions.occupant(id)?.peer.call),
        }
    }

    pub(super) fn get(&self, id: &Id) -> Result<&Call, Error> {
        let call = self.key_of(id).and_then(|key| self.calls.get(&key));
        call.map(Box::as_ref).ok_or_else(|| Error::no_call(id))
    }

    /// For what is neither stored nor has effects.
    pub(super) fn get_mut(&mut self, id: &Id) -> Option<&mut Call> {
        self.calls.get_mut(self.keys.get(id)?).map(Box::as_mut)
    }

    /// Likewise. Deleted calls that have effects left are among them.
    pub(super) fn all_mut(&mut self) -> impl Iterator<Item = &mut Call> {
        self.calls.values_mut().map(Box::as_mut)
    }

    /// In the order of their ids.
    pub(super) fn after(&self, id: Option<&Id>) -> impl Iterator<Item = &Call> {
        let start = id.map_or(Bound::Unbounded, Bound::Excluded);
        let keys = self.keys.range((start, Bound::Unbounded));
        keys.filter_map(|(_, key)| self.calls.get(key)).map(Box::as_ref)
    }

    pub(super) fn member(&self, peer: Peer) -> Option<&Member> {
        self.calls.get(&peer.call)?.members().get(peer.member)
    }

    /// For what is neither stored nor has effects.
    pub(super) fn member_mut(&mut self, peer: Peer) -> Option<&mut Member> {
        self.calls.get_mut(&peer.call)?.member_mut(peer.member)
    }

    /// Of a member or a session.
    pub(super) fn protection(&self, peer: Peer) -> Option<&Protection> {
        if peer.call == CallKey::SESSIONS {
            return Some(self.sessions.numbered(peer.member)?.protection());
        }
        Some(self.member(peer)?.protection())
    }

    /// Follow it with [`Self::change`].
    pub(super) fn insert(
        &mut self,
        id: &Id,
        shard: usize,
        settings: CallSettings,
        cx: &mut Context<'_>,
    ) -> CallKey {
        self.last_key = self.last_key.next();
        while self.calls.contains_key(&self.last_key) {
            self.last_key = self.last_key.next();
        }
        let key = self.last_key;
        cx.shared.admission.add_call(shard);
        self.keys.insert(id.clone(), key);
        self.calls.insert(key, Box::new(Call::new(cx.now, id.clone(), key, shard, settings)));
        key
    }

    pub(super) fn delete(&mut self, id: &Id, cx: &mut Context<'_>) {
        if let Some(key) = self.keys.remove(id) {
            self.change(key, cx, |call, cx| call.delete(cx.now));
        }
    }

    /// Takes a call or session out of memory without a word to handsets or to signalling. Returns the
    /// sessions that this leaves without their members.
    pub(super) fn evict(&mut self, subject: &Subject, cx: &mut Context<'_>) -> Vec<Id> {
        let mut vacated = Vec::new();
        if let Subject::Session(id) = subject {
            self.sessions.remove(id, cx);
        } else if let Some(key) = self.keys.remove(subject.id()) {
            self.change_with_sessions(key, cx, |call, sessions, cx| {
                for (number, member) in call.members().iter() {
                    if let Some(booking) = member.booking()
                        && sessions.vacate(&booking.session, call.peer(number))
                    {
                        vacated.push(booking.session.clone());
                    }
                }
                call.evict(cx);
            });
        }
        vacated
    }

    /// [`Self::change_with_sessions`], for a change that leaves them alone.
    pub(super) fn change<Output>(
        &mut self,
        key: CallKey,
        cx: &mut Context<'_>,
        change: impl FnOnce(&mut Call, &mut Context<'_>) -> Output,
    ) -> Option<Output> {
        self.change_with_sessions(key, cx, |call, _, cx| change(call, cx))
    }

    /// [`Self::change_with_sessions`], for a request that names the call and may be refused.
    pub(super) fn try_change<Output>(
        &mut self,
        id: &Id,
        cx: &mut Context<'_>,
        change: impl FnOnce(&mut Call, &mut Sessions, &mut Context<'_>) -> Result<Output, Error>,
    ) -> Result<Output, Error> {
        let outcome = self.key_of(id).and_then(|key| self.change_with_sessions(key, cx, change));
        outcome.unwrap_or_else(|| Err(Error::no_call(id)))
    }

    /// The one way to change a call: afterwards its effects are carried out, the journal knows of it
    /// and its timer is set. `None` if there is no such call.
    pub(super) fn change_with_sessions<Output>(
        &mut self,
        key: CallKey,
        cx: &mut Context<'_>,
        change: impl FnOnce(&mut Call, &mut Sessions, &mut Context<'_>) -> Output,
    ) -> Option<Output> {
        let call = self.calls.get_mut(&key)?;
        let output = change(call, &mut self.sessions, cx);
        effects::carry_out(call, &mut self.sessions, cx);
        if call.finish_change(cx) {
            self.calls.remove(&key);
        }
        Some(output)
    }
}
