//! What the store is known to hold, and what it may hold since a write failed.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use foldhash::HashMap;

use crate::model::{Records, Subject, Write};

#[derive(Default)]
pub(super) struct Stored {
    records: HashMap<Subject, Records>,
    /// The names of records that may have any text, or none.
    doubts: BTreeMap<Subject, BTreeSet<String>>,
    fates: BTreeMap<Subject, Fate>,
}

/// What is to become of a call or session in the store, other than to follow the one in memory.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Fate {
    /// Whatever the store has of it must go, before another of the same id can be written.
    Erase,
    /// It was adopted and could not be restored, and is left to the other nodes.
    Disown,
    /// It is being restored.
    Untouched,
}

impl Stored {
    pub(super) fn get(&self, subject: &Subject) -> Option<&Records> {
        self.records.get(subject)
    }

    pub(super) fn fate(&self, subject: &Subject) -> Option<Fate> {
        self.fates.get(subject).copied()
    }

    pub(super) fn to_erase(&self) -> impl Iterator<Item = &Subject> {
        self.fates.iter().filter(|&(_, &fate)| fate == Fate::Erase).map(|(subject, _)| subject)
    }

    pub(super) fn doubts(&self) -> &BTreeMap<Subject, BTreeSet<String>> {
        &self.doubts
    }

    /// Whether the store is sure to have this text, or no such record.
    pub(super) fn has(&self, subject: &Subject, name: &str, text: Option<&Arc<str>>) -> bool {
        self.get(subject).and_then(|records| records.get(name)) == text
            && self.doubts.get(subject).is_none_or(|names| !names.contains(name))
    }

    pub(super) fn insert(&mut self, subject: Subject, records: Records) {
        self.forget(&subject);
        self.records.insert(subject, records);
    }

    pub(super) fn set_fate(&mut self, subject: Subject, fate: Fate) {
        self.doubts.remove(&subject);
        self.fates.insert(subject, fate);
    }

    pub(super) fn forget(&mut self, subject: &Subject) {
        self.records.remove(subject);
        self.doubts.remove(subject);
        self.fates.remove(subject);
    }

    /// They are written again, ahead of all else.
    pub(super) fn doubt<'a>(&mut self, subject: &Subject, names: impl Iterator<Item = &'a str>) {
        let mut names = names.map(str::to_owned).peekable();
        if names.peek().is_some() && self.get(subject).is_some() && self.fate(subject).is_none() {
            self.doubts.entry(subject.clone()).or_default().extend(names);
        }
    }

    /// The store has carried out `write`.
    pub(super) fn note(&mut self, subject: &Subject, write: &Write) {
        let records = match write {
            Write::Erase | Write::Disown => return self.forget(subject),
            Write::HandOver(_) => return,
            Write::Create(_) => self.records.entry(subject.clone()).or_default(),
            Write::Update(_) => match self.records.get_mut(subject) {
                Some(records) => records,
                None => return,
            },
        };
        for (name, text) in write.edits() {
            match text {
                Some(text) => records.insert(name.clone(), Arc::clone(text)),
                None => records.remove(name),
            };
        }
        if let Some(names) = self.doubts.get_mut(subject) {
            write.names().for_each(|name| _ = names.remove(name));
            if names.is_empty() {
                self.doubts.remove(subject);
            }
        }
    }

    /// The store may or may not have carried out `write`.
    pub(super) fn note_failure(&mut self, subject: &Subject, write: &Write) {
        match write {
            Write::Create(_) | Write::Erase => self.set_fate(subject.clone(), Fate::Erase),
            Write::Update(_) => self.doubt(subject, write.names()),
            Write::Disown | Write::HandOver(_) => {}
        }
    }
}
