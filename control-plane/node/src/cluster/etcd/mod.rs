//! As much of etcd's v3 API as we use, through its JSON gateway.
//!
//! Any request may be carried out twice, or late, so each write has conditions that make that harmless.

mod gateway;
mod messages;
mod watch;

use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use serde::de::IgnoredAny;
use serde_json::{Value, json};

use self::gateway::Gateway;
pub(super) use self::gateway::{NoSpace, Servers};
pub(super) use self::messages::{Entry, Outcome, Page, Span, Transaction};
use self::messages::{Grant, Streamed};
pub(super) use self::watch::Change;
use self::watch::Watch;
use super::Http;

/// A server that has not answered in this time may be hung.
const PATIENCE: Duration = Duration::from_millis(200);
/// Likewise, when it has many entries to read.
const PAGE_PATIENCE: Duration = Duration::from_millis(700);
/// The most entries in one answer about a span.
const PAGE: usize = 1000;
/// How many calls one transaction may be about. Each needs a few of etcd's 128 operations too.
pub(super) const STEPS: usize = 64;

pub(super) struct Etcd {
    gateway: Gateway,
    /// What all our keys start with.
    prefix: String,
}

/// The parts of a transaction.
impl Etcd {
    fn key(&self, key: &str) -> String {
        BASE64.encode(format!("{}{key}", self.prefix))
    }

    fn span(&self, span: &Span) -> Value {
        json!({ "key": self.key(&span.from), "range_end": self.key(&span.to) })
    }

    /// A key that does not exist has revision 0.
    pub(super) fn has_revision(&self, key: &str, revision: i64) -> Value {
        json!({ "key": self.key(key), "target": "MOD", "mod_revision": revision.to_string() })
    }

    pub(super) fn has_lease(&self, key: &str, lease: i64) -> Value {
        json!({ "key": self.key(key), "target": "LEASE", "lease": lease.to_string() })
    }

    /// No condition on a value holds for a key that does not exist.
    pub(super) fn has_value(&self, key: &str, value: &str) -> Value {
        json!({ "key": self.key(key), "target": "VALUE", "value": BASE64.encode(value) })
    }

    pub(super) fn has_value_above(&self, key: &str, value: &str) -> Value {
        with(self.has_value(key, value), "result", "GREATER")
    }

    pub(super) fn has_value_below(&self, key: &str, value: &str) -> Value {
        with(self.has_value(key, value), "result", "LESS")
    }

    /// With lease 0 the key stays.
    pub(super) fn put(&self, key: &str, value: &str, lease: i64) -> Value {
        let put = json!({ "key": self.key(key), "value": BASE64.encode(value) });
        let put = if lease == 0 { put } else { with(put, "lease", lease.to_string()) };
        Value::from_iter([("request_put", put)])
    }

    /// Gives a key a new revision, and nothing else.
    pub(super) fn touch(&self, key: &str) -> Value {
        json!({ "request_put": { "key": self.key(key), "ignore_value": true, "ignore_lease": true } })
    }

    pub(super) fn delete(&self, key: &str) -> Value {
        json!({ "request_delete_range": { "key": self.key(key) } })
    }

    pub(super) fn delete_all(&self, span: &Span) -> Value {
        json!({ "request_delete_range": self.span(span) })
    }

    pub(super) fn read_key(&self, key: &str) -> Value {
        json!({ "request_range": { "key": self.key(key) } })
    }

    /// With `limit` 0, all of it.
    pub(super) fn read_span(&self, span: &Span, limit: usize) -> Value {
        json!({ "request_range": with(self.span(span), "limit", limit.to_string()) })
    }

    pub(super) fn read_names(&self, span: &Span) -> Value {
        json!({ "request_range": with(self.span(span), "keys_only", true) })
    }

    pub(super) fn count(&self, span: &Span) -> Value {
        json!({ "request_range": with(self.span(span), "count_only", true) })
    }
}

fn with(mut object: Value, field: &str, value: impl Into<Value>) -> Value {
    object[field] = value.into();
    object
}

impl Etcd {
    pub(super) fn new(http: Http, servers: Arc<Servers>, prefix: String) -> Self {
        Self { gateway: Gateway::new(http, servers), prefix }
    }

    pub(super) async fn run(&self, transaction: Transaction) -> anyhow::Result<Outcome> {
        self.run_with(transaction, PATIENCE).await
    }

    /// Runs steps that have no condition.
    pub(super) async fn apply(&self, steps: Vec<Value>) -> anyhow::Result<Outcome> {
        self.run(Transaction::new(Vec::new(), steps)).await
    }

    async fn run_with(&self, what: Transaction, patience: Duration) -> anyhow::Result<Outcome> {
        let mut outcome: Outcome = self.gateway.call("kv/txn", &what.into_json(), patience).await?;
        let entries = outcome.responses.iter_mut().flat_map(|it| &mut it.response_range.entries);
        entries.for_each(|entry| entry.strip(&self.prefix));
        Ok(outcome)
    }

    pub(super) async fn get(&self, key: &str) -> anyhow::Result<Option<Entry>> {
        let request = json!({ "key": self.key(key) });
        let mut page: Page = self.gateway.call("kv/range", &request, PATIENCE).await?;
        Ok(page.entries.pop().map(|entry| Entry { key: key.to_owned(), ..entry }))
    }

    /// Up to `limit` entries of each of at most [`STEPS`] spans.
    pub(super) async fn first_pages(
        &self,
        spans: &[Span],
        limit: usize,
    ) -> anyhow::Result<Vec<Page>> {
        let reads = spans.iter().map(|span| self.read_span(span, limit)).collect();
        let outcome = self.run_with(Transaction::new(Vec::new(), reads), PAGE_PATIENCE).await?;
        Ok(outcome.into_pages().collect())
    }

    /// All the entries of a span, given its first page.
    pub(super) async fn read_on(&self, span: &Span, mut page: Page) -> anyhow::Result<Vec<Entry>> {
        let mut entries = Vec::new();
        loop {
            entries.append(&mut page.entries);
            let Some(last) = entries.last().filter(|_| page.more) else { return Ok(entries) };
            let rest = Span { from: format!("{}\0", last.key), to: span.to.clone() };
            page = self.first_pages(&[rest], PAGE).await?.pop().context("etcd left a span out")?;
        }
    }

    /// All the entries of each span. A long list takes several requests.
    pub(super) async fn list(&self, spans: &[Span]) -> anyhow::Result<Vec<Vec<Entry>>> {
        let mut lists = Vec::new();
        for spans in spans.chunks(STEPS) {
            let pages = self.first_pages(spans, PAGE.div_ceil(spans.len())).await?;
            for (span, page) in spans.iter().zip(pages) {
                lists.push(self.read_on(span, page).await?);
            }
        }
        Ok(lists)
    }

    /// What changes in a span after a revision.
    pub(super) async fn watch(&self, span: &Span, after: i64) -> anyhow::Result<Watch> {
        let request = with(self.span(span), "start_revision", (after + 1).to_string());
        let preferred = self.gateway.preferred();
        let server = *preferred.borrow();
        let body =
            self.gateway.open(server, "watch", &json!({ "create_request": request })).await?;
        let (body, prefix) = (body.into_data_stream(), self.prefix.clone());
        Ok(Watch { body, unread: Vec::new(), prefix, after, server, preferred })
    }

    pub(super) async fn grant_lease(&self, length: Duration) -> anyhow::Result<i64> {
        let request = json!({ "TTL": length.as_secs().to_string() });
        Ok(self.gateway.call::<Grant>("lease/grant", &request, PATIENCE).await?.id)
    }

    /// Tells whether the lease still lives.
    pub(super) async fn renew_lease(&self, id: i64) -> anyhow::Result<bool> {
        let request = json!({ "ID": id.to_string() });
        let reply = self.gateway.call::<Streamed<Grant>>("lease/keepalive", &request, PATIENCE);
        Ok(reply.await?.result.seconds > 0)
    }

    pub(super) async fn revoke_lease(&self, id: i64) -> anyhow::Result<()> {
        let request = json!({ "ID": id.to_string() });
        self.gateway.call::<IgnoredAny>("lease/revoke", &request, PATIENCE).await.map(drop)
    }
}
