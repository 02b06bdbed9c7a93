//! The API's changes of one batch: applied already, and to be undone unless the batch is written.

use std::collections::{BTreeMap, BTreeSet};

use mcdist_protocol::SavedFloor;

use super::batch::{ENOUGH_BYTES, MAX_CHANGES};
use super::unsaved::Unsaved;
use crate::engine::call::record::save_member;
use crate::engine::call::{Call, Stage};
use crate::engine::calls::Calls;
use crate::engine::replies::Ticket;
use crate::model::record::{self, FLOOR};
use crate::model::{Id, Records, Subject};

#[derive(Default)]
pub(super) struct Changes {
    subjects: BTreeMap<Subject, Undo>,
    /// The requests whose replies wait, each with what it is about.
    tickets: Vec<(Subject, Ticket)>,
    /// The most that it takes to write them.
    bytes: usize,
}

impl Changes {
    pub(super) fn has_room(&self) -> bool {
        self.tickets.len() < MAX_CHANGES && self.bytes < ENOUGH_BYTES
    }

    pub(super) fn is_awaited(&self) -> bool {
        !self.tickets.is_empty()
    }

    pub(super) fn touches(&self, subject: &Subject) -> bool {
        self.subjects.contains_key(subject)
    }

    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(super) fn subjects(&self) -> impl ExactSizeIterator<Item = (&Subject, &Undo)> {
        self.subjects.iter()
    }

    pub(super) fn tickets(&self) -> impl Iterator<Item = Ticket> {
        self.tickets.iter().map(|&(_, ticket)| ticket)
    }

    pub(super) fn add(&mut self, subject: Subject, later: Undo, bytes: usize) {
        self.bytes += bytes;
        match self.subjects.get_mut(&subject) {
            Some(earlier) => earlier.append(later),
            None => {
                self.subjects.insert(subject, later);
            }
        }
    }

    pub(super) fn add_ticket(&mut self, subject: Subject, ticket: Ticket) {
        self.tickets.push((subject, ticket));
    }

    pub(super) fn append(&mut self, later: Self) {
        self.bytes += later.bytes;
        self.tickets.extend(later.tickets);
        for (subject, undo) in later.subjects {
            self.add(subject, undo, 0);
        }
    }

    /// Returns the requests that were about it.
    pub(super) fn remove(&mut self, subject: &Subject) -> Vec<Ticket> {
        self.subjects.remove(subject);
        let removed = self.tickets.extract_if(.., |(about, _)| about == subject);
        removed.map(|(_, ticket)| ticket).collect()
    }
}

/// What it takes, besides the stored records, to undo the changes to one call. A session needs none.
#[derive(Default)]
pub(super) struct Undo {
    members: BTreeSet<Id>,
    floor_before: SavedFloor,
    /// `None` if the call no longer runs.
    floor_after: Option<SavedFloor>,
}

impl Undo {
    pub(super) fn new(call: &Call) -> Self {
        Self { members: BTreeSet::new(), floor_before: call.machines().save(), floor_after: None }
    }

    pub(super) fn touch(&mut self, members: Vec<Id>) {
        self.members.extend(members);
    }

    /// For when the request has been carried out.
    pub(super) fn finish(&mut self, calls: &Calls, subject: &Subject) {
        self.floor_after = running(calls, subject).map(|call| call.machines().save());
    }

    pub(super) fn members(&self) -> &BTreeSet<Id> {
        &self.members
    }

    pub(super) fn into_members(self) -> BTreeSet<Id> {
        self.members
    }

    fn append(&mut self, later: Self) {
        // What handsets did between the two is not the API's to undo.
        if self.floor_after.as_ref().is_some_and(|floor| *floor != later.floor_before) {
            self.floor_before = later.floor_before;
        }
        self.members.extend(later.members);
        self.floor_after = later.floor_after;
    }

    /// Adds to a call's stored records what its handsets have been told since, because that stands.
    pub(super) fn bring_up_to_date(
        &self,
        records: &mut Records,
        calls: &Calls,
        subject: &Subject,
        unsaved: &Unsaved,
    ) {
        let call = running(calls, subject);
        if let Some(stored) = records.get_mut(FLOOR) {
            *stored = match call.map(|call| call.machines().save()) {
                Some(floor) if Some(&floor) != self.floor_after.as_ref() => record::encode(&floor),
                _ => record::encode(&self.floor_before),
            };
        }
        let Some(call) = call else { return };
        for member in unsaved.members(subject).filter(|member| !self.members.contains(member)) {
            if let Some(text) = save_member(call, member) {
                records.insert(record::member_name(member), text);
            }
        }
    }
}

fn running<'a>(calls: &'a Calls, subject: &Subject) -> Option<&'a Call> {
    let Subject::Call(id) = subject else { return None };
    calls.get(id).ok().filter(|call| call.stage() == Stage::Running)
}
