//! The calls and sessions that may differ from what the store holds, and when each is to be written.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::{Duration, Instant};

use foldhash::HashMap;

use super::precedence::Aspect;
use crate::model::{Error, Id, Subject};

/// How long what no reply waits for may stay unwritten.
const LAG: Duration = Duration::from_millis(50);
const RETRY_AFTER: Duration = Duration::from_secs(1);

/// Calls and sessions, each with some of its members.
pub(super) type Touched = BTreeMap<Subject, BTreeSet<Id>>;

/// Adds what a request names, whether or not it has changed that.
pub(super) fn touch(touched: &mut Touched, subject: &Subject, aspect: Option<&Aspect>) {
    touched.entry(subject.clone()).or_default().extend(aspect.and_then(Aspect::member).cloned());
}

/// Without a store it notes nothing.
#[derive(Default)]
pub(crate) struct Unsaved {
    has_store: bool,
    /// Each with those of its members that may differ.
    behind: HashMap<Subject, BTreeSet<Id>>,
    /// When each of them is due, soonest first.
    due: VecDeque<(Instant, Subject)>,
    /// While a request is being carried out: what it has touched.
    request: Option<Touched>,
    /// What changes are refused with, while the store does not work.
    refusal: Option<Error>,
}

impl Unsaved {
    pub(crate) fn start(&mut self) {
        self.has_store = true;
    }

    /// Whether changes can be stored, or need not be.
    pub(crate) fn check_store(&self) -> Result<(), Error> {
        self.refusal.clone().map_or(Ok(()), Err)
    }

    pub(super) fn set_store_fault(&mut self, reason: Option<&str>) {
        self.refusal = reason.map(|reason| {
            let detail = format!("calls go on, but this change cannot be stored: {reason}");
            Error::unavailable(detail).retry_after(RETRY_AFTER)
        });
    }

    /// To be called after anything is done to a call, with the members whose records may have changed.
    pub(crate) fn after_change(&mut self, now: Instant, call: &Id, members: Vec<Id>) {
        if self.has_store {
            self.note(now, &Subject::Call(call.clone()), members);
        }
    }

    pub(crate) fn note(
        &mut self,
        now: Instant,
        subject: &Subject,
        members: impl IntoIterator<Item = Id>,
    ) {
        if let Some(touched) = &mut self.request {
            touched.entry(subject.clone()).or_default().extend(members);
        } else if let Some(behind) = self.behind.get_mut(subject) {
            behind.extend(members);
        } else if self.has_store {
            self.behind.insert(subject.clone(), members.into_iter().collect());
            self.due.push_back((now + LAG, subject.clone()));
        }
    }

    pub(super) fn note_touched(&mut self, now: Instant, touched: &Touched) {
        for (subject, members) in touched {
            self.note(now, subject, members.iter().cloned());
        }
    }

    /// What is noted until [`Self::end_request`] is kept apart, and is not due.
    pub(super) fn begin_request(&mut self) {
        self.request = Some(Touched::new());
    }

    pub(super) fn end_request(&mut self) -> Touched {
        self.request.take().unwrap_or_default()
    }

    pub(super) fn has(&self, subject: &Subject) -> bool {
        self.behind.contains_key(subject)
    }

    pub(super) fn next_due(&self) -> Option<Instant> {
        self.due.front().map(|&(due, _)| due)
    }

    /// Takes one of a call's members, to be written: the next of `first` that may differ, or else any.
    pub(super) fn take_member(
        &mut self,
        subject: &Subject,
        first: &mut impl Iterator<Item = Id>,
    ) -> Option<Id> {
        let behind = self.behind.get_mut(subject)?;
        first.find(|member| behind.remove(member)).or_else(|| behind.pop_first())
    }

    /// Takes the one that is due first out of the queue. Follow it with [`Self::finish_turn`].
    pub(super) fn take_turn(&mut self) -> Option<Subject> {
        self.due.pop_front().map(|(_, subject)| subject)
    }

    /// If members are left it goes behind the others that are due, so that a large call does not
    /// hold their floors up.
    pub(super) fn finish_turn(&mut self, now: Instant, subject: Subject) {
        if self.behind.get(&subject).is_none_or(BTreeSet::is_empty) {
            self.behind.remove(&subject);
        } else {
            let place = self.due.partition_point(|&(due, _)| due <= now);
            self.due.insert(place, (now, subject));
        }
    }
}
