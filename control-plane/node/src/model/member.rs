//! What signalling says about a member.

use std::net::IpAddr;

use mcdist_protocol::pre_established::Invitation;
use mcdist_protocol::sdp::Policy;
use mcdist_protocol::srtcp::MasterKey;
use mcdist_protocol::{Dialect, ImplicitRequest, Link, ParticipantType};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Error, Id, Ranges};

/// Adds or updates a member. A field that is left out keeps its value.
#[derive(Clone, Debug, Default, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct MemberRequest {
    /// The member's URI. Required at first.
    user: Option<User>,
    /// The member's SDP offer. Without it and without `answer`, the node makes the offer.
    pub offer: Option<String>,
    /// The member's SDP answer to the node's offer.
    pub answer: Option<String>,
    /// A pre-established session, in the place of `user` and SDP.
    pub session: Option<Id>,
    /// With `session`: what its Connect says about the call.
    pub connect: Option<Invitation>,
    /// The handset has accepted a Connect for a call that it started by asking for the floor.
    #[serde(skip)]
    pub implicit: ImplicitRequest,
    /// The address family of an offer that the node makes.
    pub family: Option<Family>,
    /// Protects its control messages from now on. It can be replaced, but not taken away.
    pub srtcp: Option<MasterKey>,
    /// Caps its transmission priority. 255 at first.
    max_priority: Option<u8>,
    /// Caps its reception priority. 255 at first.
    max_reception_priority: Option<u8>,
    /// Reject its requests to transmit.
    receive_only: Option<bool>,
    /// Keep its identity from the other members.
    privacy: Option<bool>,
    /// It is the one member that may transmit in a broadcast call.
    initiator: Option<bool>,
    /// In MCPTT it may cancel the queued requests of others, and have a talker revoked.
    moderator: Option<bool>,
    /// For a plain RTP endpoint: ask on its behalf when it joins and whenever it sends media.
    auto_transmit: Option<bool>,
    /// How to write what implementations disagree on.
    dialect: Option<Dialect>,
    /// The member is another call, and this is where. It cannot change.
    link: Option<Link>,
    /// Its role in the group, which a server upstream is told in Track Info. `unknown` at first.
    participant_type: Option<ParticipantType>,
    /// For a member behind a NAT: where its addresses may be learned from. Nowhere at first.
    learn_from: Option<Ranges>,
    /// Give it ports of its own, at which it is learned without an SSRC. At first that is so if it
    /// has `learn_from`, and SDP that leaves an SSRC unnamed.
    own_ports: Option<bool>,
    /// Its packets may come from other ports of its SDP's address, or from `learn_from`. It is still
    /// sent to as its SDP says.
    asymmetric: Option<bool>,
    /// Send it one continuous stream of each medium, which carries the strongest transmitter.
    splice: Option<bool>,
    /// For a plain phone: `*` asks for the floor and `#` releases it (RFC 4733).
    dtmf_floor: Option<bool>,
}

impl MemberRequest {
    /// Completes a member whose handset has accepted the Connect of its session.
    pub(crate) fn over_session(sdp: &str, srtcp: Option<MasterKey>, requests: bool) -> Self {
        let implicit =
            if requests { ImplicitRequest::AnswerByMessage } else { ImplicitRequest::None };
        Self { answer: Some(sdp.to_owned()), srtcp, implicit, ..Self::default() }
    }

    /// The member's options once this request is applied to those it had.
    pub(crate) fn options(&self, before: Option<&MemberOptions>) -> Result<MemberOptions, Error> {
        let user = self.user.as_ref().or(before.map(|before| &before.user));
        let user = user.ok_or_else(|| Error::invalid("user", "a new member needs its URI"))?;
        let defaults = MemberOptions::new(user.clone());
        let before = before.unwrap_or(&defaults);
        Ok(MemberOptions {
            user: user.clone(),
            max_priority: self.max_priority.unwrap_or(before.max_priority),
            max_reception_priority: self
                .max_reception_priority
                .unwrap_or(before.max_reception_priority),
            receive_only: self.receive_only.unwrap_or(before.receive_only),
            privacy: self.privacy.unwrap_or(before.privacy),
            initiator: self.initiator.unwrap_or(before.initiator),
            moderator: self.moderator.unwrap_or(before.moderator),
            auto_transmit: self.auto_transmit.unwrap_or(before.auto_transmit),
            dialect: self.dialect.unwrap_or(before.dialect),
            link: self.link.or(before.link),
            participant_type: self
                .participant_type
                .clone()
                .or_else(|| before.participant_type.clone()),
            learn_from: self.learn_from.as_ref().unwrap_or(&before.learn_from).clone(),
            own_ports: self.own_ports.or(before.own_ports),
            asymmetric: self.asymmetric.unwrap_or(before.asymmetric),
            splice: self.splice.unwrap_or(before.splice),
            dtmf_floor: self.dtmf_floor.unwrap_or(before.dtmf_floor),
        })
    }
}

/// A member's identity and rights.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, ToSchema)]
pub(crate) struct MemberOptions {
    pub user: User,
    pub(super) max_priority: u8,
    max_reception_priority: u8,
    receive_only: bool,
    pub privacy: bool,
    pub initiator: bool,
    pub moderator: bool,
    pub auto_transmit: bool,
    pub dialect: Dialect,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub link: Option<Link>,
    #[serde(skip_serializing_if = "Ranges::is_empty")]
    pub learn_from: Ranges,
    // These are stored only when set, so that a release without them can adopt any other member.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub own_ports: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub participant_type: Option<ParticipantType>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub asymmetric: bool,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub splice: bool,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub dtmf_floor: bool,
}

impl MemberOptions {
    pub(super) fn new(user: User) -> Self {
        Self {
            user,
            max_priority: u8::MAX,
            max_reception_priority: u8::MAX,
            receive_only: false,
            privacy: false,
            initiator: false,
            moderator: false,
            auto_transmit: false,
            dialect: Dialect::default(),
            link: None,
            participant_type: None,
            learn_from: Ranges::default(),
            own_ports: None,
            asymmetric: false,
            splice: false,
            dtmf_floor: false,
        }
    }

    /// It is the link to a server that announces a stream without waiting for our routes.
    pub(crate) fn is_standard_upstream(&self) -> bool {
        self.link == Some(Link::Upstream) && self.dialect.standard_link
    }

    pub(crate) fn policy(&self) -> Policy {
        let Self { max_priority, max_reception_priority, receive_only, .. } = *self;
        // Some handsets of Release 13 read only the first digit of `mc_priority`.
        let max_priority = if self.dialect.release_13 { max_priority.min(9) } else { max_priority };
        let mut policy = Policy::default();
        policy.max_priority = max_priority;
        policy.max_reception_priority = max_reception_priority;
        policy.receive_only = receive_only;
        policy
    }
}

/// A URI of at most 255 octets, which is what a control message can carry.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(try_from = "String")]
#[schema(value_type = String, examples("sip:engine-7@fire.example"))]
pub(crate) struct User(Box<str>);

impl User {
    pub(crate) fn as_str(&self) -> &str {
        &self.0
    }
}

impl TryFrom<String> for User {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let has_scheme = text
            .split_once(':')
            .is_some_and(|(scheme, rest)| !scheme.is_empty() && !rest.is_empty());
        if text.len() > usize::from(u8::MAX) {
            Err("a URI of more than 255 octets does not fit in a control message")
        } else if !has_scheme
            || text.chars().any(|letter| letter.is_control() || letter.is_whitespace())
        {
            Err("expected a URI, such as sip:engine-7@fire.example")
        } else {
            Ok(Self(text.into()))
        }
    }
}

/// An address family.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Family {
    Ipv4,
    Ipv6,
}

impl Family {
    pub(crate) fn of(address: IpAddr) -> Self {
        if address.is_ipv4() { Self::Ipv4 } else { Self::Ipv6 }
    }
}

impl std::fmt::Display for Family {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str(match self {
            Self::Ipv4 => "IPv4",
            Self::Ipv6 => "IPv6",
        })
    }
}
