//! What the server machines know about a member.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Dialect, ParticipantType, Ssrc, Ssrcs};

/// Stands for a member that asked for privacy (RFC 3323).
pub(crate) const ANONYMOUS: &str = "sip:anonymous@anonymous.invalid";

/// A member's identity and rights, from signalling and from its SDP.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct MemberProfile {
    /// Its URI, of at most 255 octets.
    pub user: String,
    /// The SSRCs that it is to transmit with, unique in the call.
    pub ssrcs: Ssrcs,
    /// Its own SDP names that audio SSRC. PoC has no way to tell a member one that the node drew.
    pub names_audio_ssrc: bool,
    /// Its highest effective priority. Zero for a handset that negotiated none.
    pub max_priority: u8,
    /// Whether it may transmit at all.
    pub sends: bool,
    /// Whether MSRP messages are among what it may send.
    pub sends_messages: bool,
    /// Whether it can receive at present.
    pub receives: bool,
    /// Keep its identity from the other members.
    pub privacy: bool,
    /// It started the call: in a broadcast call, the one member that may transmit.
    pub initiator: bool,
    /// In MCPTT it may cancel the queued requests of others, and have a talker revoked.
    pub moderator: bool,
    /// For a plain RTP endpoint: ask on its behalf when it joins and whenever it sends media.
    pub auto_transmit: bool,
    /// `None` for a plain RTP endpoint.
    pub control: Option<ControlProfile>,
    /// Set if the member is another call (TS 24.581 6.5). It never changes.
    pub link: Option<Link>,
    /// Random, and unique in the call: what Track Info knows it by (TS 24.581 6.5.2.2).
    pub temporary_id: u32,
    /// For Track Info, from the group document (TS 24.581 6.5.4.2).
    pub participant_type: Option<ParticipantType>,
}

impl MemberProfile {
    /// A plain RTP endpoint that may send and receive, at any priority.
    pub fn new(user: impl Into<String>, ssrcs: Ssrcs) -> Self {
        Self {
            user: user.into(),
            ssrcs,
            names_audio_ssrc: true,
            max_priority: u8::MAX,
            sends: true,
            sends_messages: false,
            receives: true,
            privacy: false,
            initiator: false,
            moderator: false,
            auto_transmit: false,
            control: None,
            link: None,
            temporary_id: ssrcs.audio.0,
            participant_type: None,
        }
    }

    /// Of somebody behind a link, whose name comes with it unless it asked for privacy.
    pub(crate) fn behind_link(user: Option<String>, ssrcs: Ssrcs) -> Self {
        Self { privacy: user.is_none(), ..Self::new(user.unwrap_or_default(), ssrcs) }
    }

    /// It is a link, and its far end knows only the standard's procedures.
    pub(crate) fn is_standard_link(&self) -> bool {
        self.link.is_some() && self.control.is_some_and(|control| control.dialect.standard_link)
    }
}

/// Where the call at the other end of a link is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Link {
    /// Towards the controlling function. A call has at most one such link.
    Upstream,
    /// Away from it: the other call is a non-controlling function.
    Downstream,
}

/// What a member's `m=application` line settled.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct ControlProfile {
    /// Its requests may wait in the queue (`mc_queueing`).
    pub queueing: bool,
    /// PoC: the times in its requests order the queue (`timestamp`).
    pub timestamps: bool,
    /// PoC: how many packets it would like to send ahead of its first grant (`mb_seg_preload`).
    pub preload: u16,
    /// Its highest reception priority (`mc_reception_priority`).
    pub max_reception_priority: u8,
    /// For the header of messages to it: the `mc_transmission_ssrc` that it gave, or else ours.
    pub header_ssrc: Ssrc,
    /// How to write messages to it.
    pub dialect: Dialect,
}

/// Whether an INVITE is also a request to transmit (TS 24.581 14.3.4, 14.3.5).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum ImplicitRequest {
    /// It is not.
    #[default]
    None,
    /// `mc_implicit_request`: a message must answer it.
    AnswerByMessage,
    /// `mc_implicit_request` with `mc_granted`: the SDP answer may grant it.
    GrantInAnswer,
}

/// What the SDP answer is to say about an [`ImplicitRequest`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum ImplicitOutcome {
    /// There was none, or it was not taken as a request.
    #[default]
    NotTaken,
    /// It was taken as a request, and a message answers it.
    Taken,
    /// The SDP answer is the grant.
    Granted,
    /// PoC: it was taken, and this many packets may be sent ahead of the grant.
    Preload(u16),
}
