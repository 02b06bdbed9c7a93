//! What the node tells signalling.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::SystemTime;

use mcdist_protocol::{EventKind, Reason};
use serde::{Serialize, Serializer};
use utoipa::ToSchema;

use super::Id;

/// Something that happened in a call.
#[derive(Clone, Debug, Serialize, ToSchema)]
pub(crate) struct EventRecord {
    #[serde(rename = "type")]
    pub kind: EventKind,
    #[serde(serialize_with = "rfc_3339")]
    #[schema(value_type = String, format = DateTime)]
    pub time: SystemTime,
    /// In all but `session_moved`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub call: Option<Id>,
    /// In `session_moved`: the pre-established session.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub session: Option<Id>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub member: Option<Id>,
    /// If `member` is a link to another call: who behind it, unless it asked for privacy.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub user: Option<String>,
    /// Whose stream, in the events about reception.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub transmitter: Option<Id>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub priority: Option<u8>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<Reason>,
    /// At the end of a PoC burst: how many seconds its talker wants it stored.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub media_lifetime: Option<u32>,
    /// In `merge_unanswered`: what may be wrong.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub hint: Option<&'static str>,
    /// In `call_moved`: the node's new SDP offer to each member. In `session_moved`: to the session.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<BTreeMap<String, String>>)]
    pub offers: Option<Arc<BTreeMap<Id, String>>>,
}

impl EventRecord {
    pub(crate) fn session_moved(time: SystemTime, session: &Id, offer: &str) -> Self {
        Self {
            kind: EventKind::SessionMoved,
            time,
            call: None,
            session: Some(session.clone()),
            member: None,
            user: None,
            transmitter: None,
            priority: None,
            reason: None,
            media_lifetime: None,
            hint: None,
            offers: Some(Arc::new([(session.clone(), offer.to_owned())].into())),
        }
    }
}

fn rfc_3339<S: Serializer>(time: &SystemTime, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_str(&humantime::format_rfc3339_millis(*time))
}

/// The name that an event kind or a reason has in the API.
pub(crate) fn api_name(value: impl Serialize) -> String {
    match serde_json::to_value(value) {
        Ok(serde_json::Value::String(name)) => name,
        _ => String::new(),
    }
}
