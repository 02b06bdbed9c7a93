//! The records of who owns what. Each is kept twice: by its call, which is what counts, and in an
//! index by its owner, so that one node's calls are found without reading the others'.

use std::sync::Arc;

use serde_json::Value;

use super::etcd::{Entry, Etcd, STEPS, Span, Transaction};
use super::keys::{self, HELD, OWNERS};
use super::roster::Owner;
use crate::model::{Subject, record};

/// One such record, as it was read.
#[derive(Clone)]
pub(super) struct Title {
    pub subject: Subject,
    pub owner: Owner,
    text: String,
}

pub(super) struct Owners {
    pub etcd: Arc<Etcd>,
    pub us: Owner,
    us_in_words: Arc<str>,
}

impl Title {
    pub(super) fn read(entry: Entry) -> Option<Self> {
        let (subject, owner) = (keys::subject_of(&entry.key)?, entry.decode().ok()?);
        Some(Self { subject, owner, text: entry.value })
    }
}

/// The parts of a transaction.
impl Owners {
    pub(super) fn is_ours(&self, subject: &Subject) -> Value {
        self.etcd.has_value(&keys::owner(subject), &self.us_in_words)
    }

    fn still_stands(&self, title: &Title) -> Value {
        self.etcd.has_value(&keys::owner(&title.subject), &title.text)
    }

    fn give(&self, subject: &Subject, from: Option<u64>, to: u64, text: &str) -> Vec<Value> {
        let left = from.filter(|&from| from != to);
        let left = left.map(|from| self.etcd.delete(&keys::held(from, subject)));
        let puts = [keys::owner(subject), keys::held(to, subject)];
        puts.iter().map(|key| self.etcd.put(key, text, 0)).chain(left).collect()
    }

    /// Makes a new call ours.
    pub(super) fn create(&self, subject: &Subject) -> Transaction {
        let conditions = vec![self.etcd.has_revision(&keys::owner(subject), 0)];
        Transaction::new(conditions, self.give(subject, None, self.us.run, &self.us_in_words))
    }

    /// Makes another's call ours.
    pub(super) fn claim(&self, title: &Title) -> Transaction {
        let steps =
            self.give(&title.subject, Some(title.owner.run), self.us.run, &self.us_in_words);
        Transaction::new(vec![self.still_stands(title)], steps)
    }

    /// Leaves a call to the runs that have not yet failed to restore it.
    pub(super) fn disown(&self, subject: &Subject, refused_by: &[u64]) -> Vec<Value> {
        let nobody =
            Owner { refused_by: [refused_by, &[self.us.run]].concat(), ..Owner::default() };
        self.give(subject, Some(self.us.run), nobody.run, &record::encode(&nobody))
    }

    pub(super) fn erase(&self, subject: &Subject) -> Vec<Value> {
        [keys::owner(subject), keys::held(self.us.run, subject)]
            .map(|key| self.etcd.delete(&key))
            .into()
    }
}

impl Owners {
    pub(super) fn new(etcd: Arc<Etcd>, us: Owner) -> Self {
        Self { etcd, us_in_words: record::encode(&us), us }
    }

    pub(super) fn names_us(&self, entry: &Entry) -> bool {
        entry.value == *self.us_in_words
    }

    async fn list(&self, spans: &[Span]) -> anyhow::Result<Vec<Title>> {
        Ok(self.etcd.list(spans).await?.into_iter().flatten().filter_map(Title::read).collect())
    }

    /// What the index has for this run.
    pub(super) async fn of_ours(&self) -> anyhow::Result<Vec<Title>> {
        self.list(&[keys::held_by(self.us.run)]).await
    }

    /// What the index has for all runs but these: the spans between theirs.
    pub(super) async fn of_all_but(&self, mut runs: Vec<u64>) -> anyhow::Result<Vec<Title>> {
        runs.sort_unstable();
        runs.dedup();
        let (mut gaps, mut rest) = (Vec::new(), Span::under(HELD));
        for Span { from, to } in runs.into_iter().map(keys::held_by) {
            gaps.push(Span { from: std::mem::replace(&mut rest.from, to), to: from });
        }
        gaps.push(rest);
        self.list(&gaps).await
    }

    /// Every call's, if the index lacks some. It does while the first release owns any.
    pub(super) async fn all_unless_indexed(&self) -> anyhow::Result<Option<Vec<Title>>> {
        let spans = [OWNERS, HELD].map(Span::under);
        let outcome = self.etcd.apply(spans.iter().map(|it| self.etcd.count(it)).collect()).await?;
        let counts: Vec<i64> = outcome.into_pages().map(|page| page.count).collect();
        if counts.first() == counts.last() {
            return Ok(None);
        }
        self.list(&spans[..1]).await.map(Some)
    }

    /// Takes those out of the index that are no longer true, as when the first release has adopted them.
    pub(super) async fn prune(&self, titles: &[Title]) -> anyhow::Result<()> {
        let prune = |title: &Title| {
            let otherwise = vec![self.etcd.delete(&keys::held(title.owner.run, &title.subject))];
            Transaction { conditions: vec![self.still_stands(title)], steps: Vec::new(), otherwise }
        };
        for titles in titles.chunks(STEPS) {
            self.etcd.apply(titles.iter().map(|title| prune(title).into_step()).collect()).await?;
        }
        Ok(())
    }
}
