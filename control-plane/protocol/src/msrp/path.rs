//! One end of a session, as its SDP describes it (RFC 4975 6, 8).

use std::fmt;
use std::hash::{BuildHasher, RandomState};
use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

/// A number that no peer can predict: the standard library keys each hasher from the system's
/// random source.
pub(super) fn unguessable() -> u64 {
    RandomState::new().hash_one(())
}

/// The secret part of one of our own URIs. Whoever knows it can bind the session (RFC 4975 14.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SessionId(pub [u64; 2]);

impl SessionId {
    /// A new one.
    pub fn random() -> Self {
        Self([unguessable(), unguessable()])
    }

    /// The URI of this session at `address`.
    pub fn uri(self, address: SocketAddr) -> String {
        format!("msrp://{address}/{self};tcp")
    }
}

impl fmt::Display for SessionId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{:016x}{:016x}", self.0[0], self.0[1])
    }
}

/// The way to a peer, and what it takes.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Path {
    /// `a=path`: URIs with spaces between them, the peer's own last.
    pub uris: String,
    /// `a=accept-types`: media types with spaces between them, such as `text/* image/png`, or `*`.
    pub accept_types: String,
    /// `a=max-size`: the longest message, in octets.
    pub max_size: Option<u64>,
}

impl Path {
    /// A peer that takes anything. `None` unless the last URI is `msrp://host/session;tcp`.
    pub fn new(uris: &str) -> Option<Self> {
        session_of(uris)?;
        Some(Self { uris: uris.to_owned(), accept_types: "*".to_owned(), max_size: None })
    }

    /// Whether `uris` end at this peer. Only the session counts: a NAT may have changed the rest.
    pub(super) fn is_named_by(&self, uris: &str) -> bool {
        session_of(uris) == session_of(&self.uris)
    }

    /// RFC 4975 8.6.
    pub(super) fn accepts(&self, content_type: &str) -> bool {
        let full = content_type.split(';').next().unwrap_or_default().trim();
        let top = full.split('/').next().unwrap_or_default();
        self.accept_types.split(' ').any(|accepted| {
            accepted == "*"
                || accepted.eq_ignore_ascii_case(full)
                || accepted.strip_suffix("/*").is_some_and(|it| it.eq_ignore_ascii_case(top))
        })
    }

    pub(super) fn has_room_for(&self, octets: u64) -> bool {
        self.max_size.is_none_or(|limit| octets <= limit)
    }
}

/// The session id in the last of some URIs.
pub(super) fn session_of(uris: &str) -> Option<&str> {
    let (scheme, rest) = uris.rsplit(' ').next()?.split_once("://")?;
    let (session, parameters) = rest.split_once('/')?.1.split_once(';')?;
    let is_tcp = parameters.split(';').next()?.eq_ignore_ascii_case("tcp");
    (scheme.eq_ignore_ascii_case("msrp") && is_tcp && !session.is_empty()).then_some(session)
}
