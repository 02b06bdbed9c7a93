//! What is said to etcd's JSON gateway, and what it answers. It leaves out whatever is zero, false or
//! empty, and spells numbers as text.

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use serde::de::{DeserializeOwned, Error};
use serde::{Deserialize, Deserializer};
use serde_json::Value;

use crate::model::record;

/// The keys from one up to, but not including, another.
#[derive(Clone)]
pub(in crate::cluster) struct Span {
    pub from: String,
    pub to: String,
}

/// Conditions, what to do if they all hold, and what if not.
#[derive(Default)]
pub(in crate::cluster) struct Transaction {
    pub conditions: Vec<Value>,
    pub steps: Vec<Value>,
    pub otherwise: Vec<Value>,
}

/// What came of a [`Transaction`].
#[derive(Default, Deserialize)]
#[serde(default)]
pub(in crate::cluster) struct Outcome {
    pub succeeded: bool,
    header: Header,
    pub(super) responses: Vec<Response>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct Header {
    #[serde(deserialize_with = "number")]
    pub revision: i64,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct Response {
    pub response_range: Page,
    response_txn: Option<Box<Outcome>>,
}

/// The first entries of a [`Span`].
#[derive(Default, Deserialize)]
#[serde(default)]
pub(in crate::cluster) struct Page {
    #[serde(rename = "kvs")]
    pub entries: Vec<Entry>,
    pub more: bool,
    /// Of the whole span.
    #[serde(deserialize_with = "number")]
    pub count: i64,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub(in crate::cluster) struct Entry {
    /// Without the prefix.
    #[serde(deserialize_with = "text")]
    pub key: String,
    #[serde(deserialize_with = "text")]
    pub value: String,
    #[serde(deserialize_with = "number")]
    pub mod_revision: i64,
    #[serde(deserialize_with = "number")]
    pub lease: i64,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct Grant {
    #[serde(rename = "ID", deserialize_with = "number")]
    pub id: i64,
    #[serde(rename = "TTL", deserialize_with = "number")]
    pub seconds: i64,
}

/// One message of a streamed reply.
#[derive(Deserialize)]
pub(super) struct Streamed<Message> {
    pub result: Message,
}

pub(super) fn number<'de, D: Deserializer<'de>>(deserializer: D) -> Result<i64, D::Error> {
    String::deserialize(deserializer)?.parse().map_err(D::Error::custom)
}

fn text<'de, D: Deserializer<'de>>(deserializer: D) -> Result<String, D::Error> {
    let octets = BASE64.decode(String::deserialize(deserializer)?).map_err(D::Error::custom)?;
    Ok(String::from_utf8(octets)
        .unwrap_or_else(|error| String::from_utf8_lossy(error.as_bytes()).into_owned()))
}

impl Span {
    /// All that start with `prefix`, which ends in a slash.
    pub(in crate::cluster) fn under(prefix: &str) -> Self {
        Self { from: prefix.to_owned(), to: record::end_of(prefix) }
    }
}

impl Entry {
    pub(in crate::cluster) fn decode<Record: DeserializeOwned>(&self) -> anyhow::Result<Record> {
        record::decode(&self.key, &self.value)
    }

    pub(super) fn strip(&mut self, prefix: &str) {
        if self.key.starts_with(prefix) {
            self.key.drain(..prefix.len());
        }
    }
}

impl Transaction {
    pub(in crate::cluster) fn new(conditions: Vec<Value>, steps: Vec<Value>) -> Self {
        Self { conditions, steps, otherwise: Vec::new() }
    }

    /// As a step of another.
    pub(in crate::cluster) fn into_step(self) -> Value {
        Value::from_iter([("request_txn", self.into_json())])
    }

    pub(super) fn into_json(self) -> Value {
        let parts =
            [("compare", self.conditions), ("success", self.steps), ("failure", self.otherwise)];
        parts.into_iter().filter(|(_, part)| !part.is_empty()).collect()
    }
}

impl Outcome {
    pub(in crate::cluster) fn revision(&self) -> i64 {
        self.header.revision
    }

    /// Whether each step that is a transaction of its own succeeded.
    pub(in crate::cluster) fn steps_succeeded(&self) -> bool {
        self.responses.iter().flat_map(|it| &it.response_txn).all(|step| step.succeeded)
    }

    /// What each step has read.
    pub(in crate::cluster) fn into_pages(self) -> impl Iterator<Item = Page> {
        self.responses.into_iter().map(|response| response.response_range)
    }

    /// Likewise, where each step has read one key.
    pub(in crate::cluster) fn into_entries(self) -> impl Iterator<Item = Option<Entry>> {
        self.into_pages().map(|mut page| page.entries.pop())
    }
}
