//! The Participant Type of Track Info (TS 24.581 9.2.3.13).

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::Service;

/// For want of a group document (TS 24.581 6.5.4.2).
pub(crate) const UNKNOWN_TYPE: &str = "unknown";

/// A member's role in its group, such as `dispatcher`, of at most 64 octets.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(try_from = "String")]
#[schema(value_type = String, examples("dispatcher"))]
pub struct ParticipantType(Box<str>);

impl ParticipantType {
    /// It shares a field of 255 octets with a reference for each link on the way.
    const LONGEST: usize = 64;

    /// As it is written in Track Info.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl TryFrom<String> for ParticipantType {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        if !(1..=Self::LONGEST).contains(&text.len()) || text.chars().any(char::is_control) {
            Err("expected a text of 1 to 64 octets, such as dispatcher")
        } else if OwnType::Link.is(&text) || OwnType::Endpoint.is(&text) {
            Err("links between nodes use this type themselves; choose another")
        } else {
            Ok(Self(text.into()))
        }
    }
}

/// The types that mean something between our own nodes.
#[derive(Clone, Copy, Debug)]
pub(crate) enum OwnType {
    /// What a call asks on its own account.
    Link,
    /// A plain RTP endpoint.
    Endpoint,
}

impl OwnType {
    /// In an MCPTT message, Wireshark misreads a type whose length is a multiple of four.
    pub(crate) fn spelling(self, service: Service) -> &'static str {
        match (self, service) {
            (Self::Link, Service::McVideo) => "link",
            (Self::Link, _) => "mcdist-link",
            (Self::Endpoint, Service::McVideo) => "rtp-endpoint",
            (Self::Endpoint, _) => "plain-rtp",
        }
    }

    pub(crate) fn is(self, text: &str) -> bool {
        text == self.spelling(Service::McVideo) || text == self.spelling(Service::McPtt)
    }
}
