//! What signalling has decided about each call and session while this node has had it. A handover
//! may come late or twice, and must not undo any of that.

use std::collections::VecDeque;
use std::hash::{DefaultHasher, Hash, Hasher};

use foldhash::HashMap;

use super::change::{Cause, Change, Item};
use crate::engine::journal::{Aspect, Stamp};
use crate::model::Subject;

/// For each call.
const MAX_REMOVALS: usize = 4096;
/// For the node.
const MAX_HANDOVERS: usize = 4096;

#[derive(Default)]
pub(crate) struct Tenures {
    all: HashMap<Subject, Tenure>,
    /// The handovers that have been taken in, oldest first.
    taken_in: VecDeque<(u64, Subject)>,
}

impl Tenures {
    /// For one that the node has.
    pub(crate) fn of(&mut self, subject: &Subject) -> &mut Tenure {
        self.all.entry(subject.clone()).or_default()
    }

    /// It has been set up here.
    pub(crate) fn begin(&mut self, subject: &Subject, at: Stamp) {
        self.all.insert(subject.clone(), Tenure { made_at: Some(at), ..Tenure::default() });
    }

    /// It has been deleted.
    pub(crate) fn end(&mut self, subject: &Subject) {
        self.all.remove(subject);
    }

    /// It is another node's. If it comes back, it may lack what was taken in and not yet stored.
    pub(crate) fn give_up(&mut self, subject: &Subject) {
        self.end(subject);
        self.taken_in.retain(|(_, about)| about != subject);
    }

    /// Tells whether it is new.
    pub(super) fn note_handover(&mut self, subject: &Subject, id: u64) -> bool {
        if self.taken_in.iter().any(|&(taken, _)| taken == id) {
            return false;
        }
        if self.taken_in.len() == MAX_HANDOVERS {
            self.taken_in.pop_front();
        }
        self.taken_in.push_back((id, subject.clone()));
        true
    }
}

#[derive(Default)]
pub(crate) struct Tenure {
    /// `None` if it was adopted.
    made_at: Option<Stamp>,
    /// Signalling has asked for anything in it but a removal.
    is_wanted: bool,
    /// When it last did, for the call and the members that it still has.
    granted: HashMap<Aspect, Stamp>,
    /// The latest removals, oldest first. Every call gathers these, so an aspect is only a hash.
    removed: VecDeque<(u64, Stamp)>,
}

impl Tenure {
    pub(crate) fn note(&mut self, aspect: &Aspect, takes_away: bool, at: Stamp) {
        if !takes_away {
            self.is_wanted = true;
            let latest = self.granted.entry(aspect.clone()).or_default();
            *latest = at.max(*latest);
            return;
        }
        if let Aspect::Member(member) = aspect {
            self.granted.remove(aspect);
            self.granted.remove(&Aspect::Transmission(member.clone()));
        }
        let (hash, at) = (hash_of(aspect), self.removed_at(aspect).map_or(at, |it| it.max(at)));
        self.removed.retain(|&(other, _)| other != hash);
        if self.removed.len() == MAX_REMOVALS {
            self.removed.pop_front();
        }
        self.removed.push_back((hash, at));
    }

    /// Whether another node's `change` still stands. The call has the member that it names under
    /// `own_session_id`. For `was_stored`, see [`Handover`](super::change::Handover).
    pub(super) fn admits(
        &self,
        Change { item, cause }: &Change,
        was_stored: bool,
        own_session_id: Option<u64>,
    ) -> bool {
        let aspect = item.aspect();
        let member = aspect.member().cloned();
        let Cause::Promised(at) = *cause else {
            // Signalling tries again after a refusal, and may have had better luck here.
            return match (item, member) {
                (Item::Deleted, _) => !self.is_wanted,
                (Item::Left { .. } | Item::Joined { .. }, Some(member)) => {
                    !self.has_decided(&aspect)
                        && !self.granted.contains_key(&Aspect::Transmission(member))
                }
                _ => !self.has_decided(&aspect),
            };
        };
        let is_made_since = self.made_at.is_some_and(|made_at| made_at > at);
        match item {
            Item::Left { session_id: Some(id), .. } if Some(*id) == own_session_id => true,
            Item::Left { session_id, .. } => {
                self.granted.get(&aspect).map_or(session_id.is_none(), |&joined| joined <= at)
            }
            Item::Deleted => !is_made_since,
            _ if item.takes_away() => true,
            // It was for a call that has been deleted.
            _ if was_stored && is_made_since => false,
            _ => {
                let left_at = member.and_then(|member| self.removed_at(&Aspect::Member(member)));
                self.removed_at(&aspect).max(left_at).is_none_or(|removed_at| removed_at < at)
            }
        }
    }

    fn has_decided(&self, aspect: &Aspect) -> bool {
        self.granted.contains_key(aspect) || self.removed_at(aspect).is_some()
    }

    fn removed_at(&self, aspect: &Aspect) -> Option<Stamp> {
        let hash = hash_of(aspect);
        self.removed.iter().find(|&&(other, _)| other == hash).map(|&(_, at)| at)
    }
}

fn hash_of(aspect: &Aspect) -> u64 {
    let mut hasher = DefaultHasher::new();
    aspect.hash(&mut hasher);
    hasher.finish()
}
