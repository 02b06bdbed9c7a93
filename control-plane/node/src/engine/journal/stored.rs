//! What the store is known to hold.

use std::collections::BTreeSet;
use std::sync::Arc;

use foldhash::HashMap;

use super::saving::save_parties;
use crate::engine::call;
use crate::engine::calls::Calls;
use crate::model::record::{self, CALL, FLOOR};
use crate::model::{Edits, Id, Records, Subject, Write};

#[derive(Default)]
pub(super) struct Stored {
    records: HashMap<Subject, Records>,
    /// What was adopted and could not be restored.
    unwanted: BTreeSet<Subject>,
}

impl Stored {
    pub(super) fn get(&self, subject: &Subject) -> Option<&Records> {
        self.records.get(subject)
    }

    pub(super) fn insert(&mut self, subject: Subject, records: Records) {
        self.records.insert(subject, records);
    }

    /// Its next write leaves it to the other nodes.
    pub(super) fn disown(&mut self, subject: Subject) {
        self.unwanted.insert(subject);
    }

    pub(super) fn forget(&mut self, subject: &Subject) {
        self.records.remove(subject);
        self.unwanted.remove(subject);
    }

    /// The store has carried out `write`.
    pub(super) fn note(&mut self, subject: &Subject, write: &Write) {
        if matches!(write, Write::Erase | Write::Disown) {
            return self.forget(subject);
        }
        let records = self.records.entry(subject.clone()).or_default();
        for (name, text) in write.edits() {
            match text {
                Some(text) => records.insert(name.clone(), Arc::clone(text)),
                None => records.remove(name),
            };
        }
    }

    /// What takes back a write that has failed, in case it got through all the same.
    pub(super) fn opposite_of(&self, subject: &Subject, write: &Write) -> Option<Write> {
        match write {
            Write::Disown => None,
            Write::Create(_) | Write::Reinstate(_) => Some(Write::Erase),
            Write::Update(edits) => {
                let stored = self.get(subject)?;
                let before = edits.keys().map(|name| (name.clone(), stored.get(name).cloned()));
                Some(Write::Update(before.collect()))
            }
            Write::Erase => {
                let stored = self.get(subject)?.iter();
                let all = stored.map(|(name, text)| (name.clone(), Some(text.clone())));
                Some(Write::Reinstate(all.collect()))
            }
        }
    }

    /// The most bytes that it takes to write a session or these members of a call, or to take that back.
    pub(super) fn weigh<'a>(
        &self,
        calls: &Calls,
        subject: &Subject,
        members: impl IntoIterator<Item = &'a Id>,
    ) -> usize {
        let stored = self.get(subject);
        let mut bytes = 0;
        for (name, new) in save_parties(calls, subject, members) {
            let old = stored.and_then(|stored| stored.get(&name));
            bytes += new.iter().chain(old).map(|text| text.len()).max().unwrap_or_default();
        }
        bytes
    }

    /// How a session, or a call with its floor and these of its members, differs from what is stored.
    pub(super) fn difference(
        &self,
        calls: &Calls,
        subject: &Subject,
        members: &BTreeSet<Id>,
    ) -> Option<Write> {
        if self.unwanted.contains(subject) {
            return Some(Write::Disown);
        }
        let stored = self.get(subject);
        if !calls.has(subject) {
            return stored.map(|_| Write::Erase);
        }
        let mut edits: Edits = save_parties(calls, subject, members);
        if let Subject::Call(id) = subject
            && let Ok(call) = calls.get(id)
        {
            edits.insert(CALL.to_owned(), Some(call::record::save(call)));
            edits.insert(FLOOR.to_owned(), Some(record::encode(&call.machines().save())));
        }
        let Some(stored) = stored else {
            edits.retain(|_, text| text.is_some());
            return Some(Write::Create(edits));
        };
        edits.retain(|name, text| stored.get(name) != text.as_ref());
        if edits.is_empty() { None } else { Some(Write::Update(edits)) }
    }
}
