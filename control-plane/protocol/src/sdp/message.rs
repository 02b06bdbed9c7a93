//! The `m=message` line of PoC's discrete media (RFC 4975 8).

use std::net::{IpAddr, SocketAddr};

use serde::{Deserialize, Serialize};

use crate::msrp::{Path, SessionId};

/// The writer's own end of an MSRP session.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct MessageEnd {
    /// Where it listens. A handset, which only connects, gives 9 (RFC 4145 4.1).
    pub port: u16,
    /// The secret in its URI.
    pub session: SessionId,
    /// The longest message that it takes, in octets.
    pub max_size: u64,
}

impl MessageEnd {
    /// An end that takes messages of up to `max_size` octets.
    pub const fn new(port: u16, session: SessionId, max_size: u64) -> Self {
        Self { port, session, max_size }
    }

    /// What its SDP says of it, at `address`.
    pub fn path(&self, address: IpAddr) -> Path {
        let uris = self.session.uri(SocketAddr::new(address, self.port));
        Path { uris, accept_types: "*".to_owned(), max_size: Some(self.max_size) }
    }
}

/// A peer's `m=message` line.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct MessageLeg {
    /// Its URI, and what it takes.
    pub path: Path,
    /// Where it waits to be connected to, if it says `a=setup:passive` (RFC 6135).
    pub listens_at: Option<SocketAddr>,
    /// The peer may send.
    pub sends: bool,
    /// The peer wants to receive.
    pub receives: bool,
}
