//! The calls and sessions that the control thread has, is about to get, or has asked to create.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::etcd::Entry;
use super::owners::Title;
use crate::model::{News, Records, Subject, record};
use crate::store::Reporter;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Stage {
    /// A write that creates or erases it has been sent, and may or may not have passed.
    InDoubt,
    /// It has been claimed, and its records are being read.
    Arriving,
    /// The control thread has it, and its owner is barred, but it is not claimed yet.
    Borrowed,
    Carried,
    /// etcd has lost it, and the control thread is to create it again.
    Forgotten,
}

pub(super) struct Holding {
    pub stage: Stage,
    /// When it became ours, or its owner was barred.
    pub revision: i64,
    /// Its former owner's record, if it was adopted.
    pub former: Option<Title>,
}

pub(super) struct Holdings {
    all: BTreeMap<Subject, Holding>,
    reporter: Arc<Reporter>,
    reclaiming: Reclaiming,
}

/// How far the calls of this node's earlier run have got.
#[derive(PartialEq)]
enum Reclaiming {
    Begun,
    /// The control thread is to be told when none is arriving any more.
    Claimed,
    Told,
}

impl Holdings {
    pub(super) fn new(reporter: Arc<Reporter>) -> Self {
        Self { all: BTreeMap::new(), reporter, reclaiming: Reclaiming::Begun }
    }

    pub(super) fn get(&self, subject: &Subject) -> Option<&Holding> {
        self.all.get(subject)
    }

    pub(super) fn stage(&self, subject: &Subject) -> Option<Stage> {
        self.get(subject).map(|holding| holding.stage)
    }

    pub(super) fn carried(&self) -> Vec<Subject> {
        let carried = self.all.iter().filter(|(_, holding)| holding.stage == Stage::Carried);
        carried.map(|(subject, _)| subject.clone()).collect()
    }

    pub(super) fn set(&mut self, subject: &Subject, stage: Stage, revision: i64) {
        self.all.insert(subject.clone(), Holding { stage, revision, former: None });
    }

    pub(super) fn remove(&mut self, subject: &Subject) {
        self.all.remove(subject);
    }

    /// Has the control thread drop it, if it has it.
    pub(super) fn lose(&mut self, subject: &Subject) {
        if self
            .all
            .remove(subject)
            .is_some_and(|it| matches!(it.stage, Stage::Borrowed | Stage::Carried))
        {
            self.reporter.tell(News::Lost(subject.clone()));
        }
        self.tell_if_reclaimed();
    }

    fn take(&mut self, former: Title, stage: Stage, revision: i64) {
        // We may have a copy from before another node had it.
        self.lose(&former.subject);
        self.all.insert(former.subject.clone(), Holding { stage, revision, former: Some(former) });
    }

    pub(super) fn expect(&mut self, former: Title, revision: i64) {
        self.take(former, Stage::Arriving, revision);
    }

    pub(super) fn borrow(&mut self, former: Title, barred_at: i64, entries: Vec<Entry>) {
        let subject = former.subject.clone();
        self.take(former, Stage::Borrowed, barred_at);
        self.reporter.tell(News::Adopted(subject, records(entries)));
    }

    /// What was borrowed has been claimed.
    pub(super) fn keep(&mut self, subject: &Subject, revision: i64) {
        if let Some(holding) = self.all.get_mut(subject) {
            (holding.stage, holding.revision) = (Stage::Carried, revision);
        }
    }

    /// Hands the control thread what was claimed at `revision`, unless it has been lost since.
    /// Without its records it is forgotten.
    pub(super) fn arrive(&mut self, subject: Subject, revision: i64, entries: Option<Vec<Entry>>) {
        let is_awaited = |it: &&mut Holding| (it.stage, it.revision) == (Stage::Arriving, revision);
        let Some(holding) = self.all.get_mut(&subject).filter(is_awaited) else { return };
        let Some(entries) = entries else { return self.lose(&subject) };
        holding.stage = Stage::Carried;
        self.reporter.tell(News::Adopted(subject, records(entries)));
        self.tell_if_reclaimed();
    }

    /// To be called once what an earlier run of this node left has been claimed.
    pub(super) fn finish_reclaiming(&mut self) {
        if self.reclaiming == Reclaiming::Begun {
            self.reclaiming = Reclaiming::Claimed;
        }
        self.tell_if_reclaimed();
    }

    fn tell_if_reclaimed(&mut self) {
        if self.reclaiming == Reclaiming::Claimed
            && self.all.values().all(|holding| holding.stage != Stage::Arriving)
        {
            self.reclaiming = Reclaiming::Told;
            self.reporter.tell(News::Reclaimed);
        }
    }

    /// Has the control thread put right what etcd has of it, since `revision` or not at all.
    pub(super) fn rewrite(&mut self, subject: Subject, found: Option<(i64, Vec<Entry>)>) {
        match &found {
            Some((revision, _)) => self.set(&subject, Stage::Carried, *revision),
            None => self.set(&subject, Stage::Forgotten, 0),
        }
        self.reporter.tell(News::Holds(subject, found.map(|(_, entries)| records(entries))));
    }
}

fn records(entries: Vec<Entry>) -> Records {
    let record = |it: Entry| Some((record::split_key(&it.key)?.1.to_owned(), it.value.into()));
    entries.into_iter().filter_map(record).collect()
}
