//! The names that callers give to calls and members.

use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize, Serializer};
use utoipa::ToSchema;

/// The id of a call or a member: 1 to 128 of `A-Z a-z 0-9 . _ ~ : @ + -`.
// So it needs no escaping in a URL, a log line or a terminal.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Deserialize, ToSchema)]
#[serde(try_from = "String")]
#[schema(value_type = String)]
pub(crate) struct Id(Arc<str>);

impl TryFrom<String> for Id {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let is_allowed = |octet: u8| octet.is_ascii_alphanumeric() || b"._~:@+-".contains(&octet);
        // HTTP clients would resolve these two as path segments.
        let is_dots = matches!(&*text, "." | "..");
        if (1..=128).contains(&text.len()) && text.bytes().all(is_allowed) && !is_dots {
            Ok(Self(text.into()))
        } else {
            Err("an id is 1 to 128 of A-Z a-z 0-9 . _ ~ : @ + -")
        }
    }
}

impl Serialize for Id {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&self.0)
    }
}

impl fmt::Display for Id {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

/// What is stored and owned as one. Calls sort first, and are restored first.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Subject {
    Call(Id),
    /// A pre-established one.
    Session(Id),
}

impl Subject {
    pub(crate) fn id(&self) -> &Id {
        let (Self::Call(id) | Self::Session(id)) = self;
        id
    }

    pub(crate) fn is_call(&self) -> bool {
        matches!(self, Self::Call(_))
    }
}

impl fmt::Display for Subject {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{} {}", if self.is_call() { "call" } else { "session" }, self.id())
    }
}
