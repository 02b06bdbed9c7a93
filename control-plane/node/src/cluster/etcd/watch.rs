//! Hearing of changes as they happen.

use std::time::Duration;

use anyhow::{Context, bail, ensure};
use axum::body::BodyDataStream;
use futures_util::StreamExt;
use serde::Deserialize;
use tokio::sync::watch;

use super::messages::{Entry, Header, Streamed, number};

/// Nothing tells a quiet watch from a dead one, so after this long it is replaced.
const SILENCE: Duration = Duration::from_secs(5);

pub(in crate::cluster) struct Watch {
    pub(super) body: BodyDataStream,
    pub(super) unread: Vec<u8>,
    pub(super) prefix: String,
    /// The revision after which it began.
    pub(super) after: i64,
    pub(super) server: usize,
    pub(super) preferred: watch::Receiver<usize>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Message {
    header: Header,
    created: bool,
    canceled: bool,
    cancel_reason: String,
    #[serde(deserialize_with = "number")]
    compact_revision: i64,
    events: Vec<Change>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub(in crate::cluster) struct Change {
    #[serde(rename = "type")]
    kind: String,
    #[serde(rename = "kv")]
    pub entry: Entry,
}

impl Change {
    pub(in crate::cluster) fn is_deletion(&self) -> bool {
        self.kind == "DELETE"
    }
}

impl Watch {
    /// The changes of one or more whole revisions. `None` if it is time for another watch to go on
    /// from there. After an error, what has been heard cannot be built on.
    pub(in crate::cluster) async fn next(&mut self) -> anyhow::Result<Option<Vec<Change>>> {
        let (server, mut preferred) = (self.server, self.preferred.clone());
        let mut message = tokio::select! {
            biased;
            // Other requests have found that its server does not answer.
            _ = preferred.wait_for(|&preferred| preferred != server) => return Ok(None),
            message = self.read() => message?,
            () = tokio::time::sleep(SILENCE) => return Ok(None),
        };
        ensure!(message.compact_revision == 0, "etcd has compacted the changes that come next");
        ensure!(!message.canceled, "etcd has cancelled it: {}", message.cancel_reason);
        ensure!(
            !message.created || message.header.revision >= self.after,
            "etcd's revision has gone back"
        );
        message.events.iter_mut().for_each(|change| change.entry.strip(&self.prefix));
        Ok(Some(message.events))
    }

    /// The gateway writes a message on each line.
    async fn read(&mut self) -> anyhow::Result<Message> {
        loop {
            if let Some(end) = self.unread.iter().position(|&octet| octet == b'\n') {
                let line: Vec<u8> = self.unread.drain(..=end).collect();
                let Ok(Streamed { result }) = serde_json::from_slice(&line) else {
                    bail!("{}", String::from_utf8_lossy(&line[..end.min(200)]).escape_debug());
                };
                return Ok(result);
            }
            self.unread.extend(self.body.next().await.context("etcd has ended it")??);
        }
    }
}
