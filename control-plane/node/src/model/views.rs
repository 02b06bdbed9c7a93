//! What the API shows of calls and members.

use std::collections::BTreeMap;

use mcdist_protocol::{CallSettings, CallType, Permission, Reason, Role, Service};
use serde::Serialize;
use utoipa::ToSchema;

use super::{Channel, Id, Learned, MemberOptions, QualityView};

/// For a merge that has had no answer.
pub(crate) const MERGE_HINT: &str = "upstream has not answered. If it is not mcdist it never will: \
    give the link member \"dialect\": {\"standard_link\": true}";

/// A call as it is now.
#[derive(Debug, Serialize, ToSchema)]
pub(crate) struct CallView {
    pub call: Id,
    /// With the reception mode and the codecs that are in force.
    #[serde(flatten)]
    pub settings: CallSettings,
    pub state: CallState,
    pub role: Role,
    /// While the role is `merging`: what may be wrong.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub hint: Option<&'static str>,
    /// The shard that carries its media.
    pub shard: usize,
    pub members: Vec<Id>,
    /// The members that need a new offer. Each one's own `needs_offer` says why.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schema(required = false)]
    pub needs_offer: Vec<Id>,
    /// Oldest first.
    pub transmitters: Vec<TransmitterView>,
    /// Next first.
    pub queue: Vec<QueuedView>,
    /// Summed over its members, past and present.
    pub counters: Counters,
}

/// Whether anybody transmits, or the call has been through release step 1.
#[derive(Clone, Copy, Debug, Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum CallState {
    Idle,
    Taken,
    Releasing,
}

/// One transmission.
#[derive(Debug, Serialize, ToSchema)]
pub(crate) struct TransmitterView {
    pub member: Id,
    /// If `member` is a link to another call: who behind it, unless it asked for privacy.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub user: Option<String>,
    pub priority: u8,
    /// Orders the call's transmitters, and greater is stronger: by a declared emergency or imminent
    /// peril, then an override, then priority.
    pub strength: u32,
    pub audio_ssrc: u32,
    pub video_ssrc: u32,
    /// How many members receive it.
    pub receivers: usize,
    /// Why it has been told to stop, if it has.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub revoking: Option<Reason>,
}

/// One waiting request.
#[derive(Debug, Serialize, ToSchema)]
pub(crate) struct QueuedView {
    pub member: Id,
    /// If `member` is a link to another call: who behind it, unless it asked for privacy.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub user: Option<String>,
    pub priority: u8,
}

/// Traffic, as the node sees it.
#[derive(Clone, Copy, Debug, Default, Serialize, ToSchema)]
pub(crate) struct Counters {
    /// Media packets received.
    pub packets_received: u64,
    /// Media packets received and not forwarded.
    pub packets_dropped: u64,
    /// Copies of media packets sent.
    pub copies_sent: u64,
    /// Control messages received.
    pub messages_received: u64,
    /// Control messages sent.
    pub messages_sent: u64,
}

impl std::ops::Add for Counters {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            packets_received: self.packets_received + other.packets_received,
            packets_dropped: self.packets_dropped + other.packets_dropped,
            copies_sent: self.copies_sent + other.copies_sent,
            messages_received: self.messages_received + other.messages_received,
            messages_sent: self.messages_sent + other.messages_sent,
        }
    }
}

/// Some of the node's calls, in id order.
#[derive(Debug, Serialize, ToSchema)]
pub(crate) struct CallPage {
    pub calls: Vec<CallSummary>,
    /// If there are more: the `after` of the next page.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub next: Option<Id>,
}

/// A call in brief.
#[derive(Debug, Serialize, ToSchema)]
pub(crate) struct CallSummary {
    pub call: Id,
    pub service: Service,
    #[serde(rename = "type")]
    pub call_type: CallType,
    pub state: CallState,
    pub role: Role,
    pub shard: usize,
    pub member_count: usize,
    pub transmitters: Vec<TransmitterView>,
    pub queue: Vec<QueuedView>,
}

/// A member as it is now.
#[derive(Debug, Serialize, ToSchema)]
pub(crate) struct MemberView {
    pub call: Id,
    pub member: Id,
    #[serde(flatten)]
    pub options: MemberOptions,
    /// It has an SRTCP key, which is never shown.
    pub protected: bool,
    pub state: MemberState,
    /// The node's SDP, if it made the latest offer.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub offer: Option<String>,
    /// The node's SDP, if the member made the latest offer.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub answer: Option<String>,
    /// Why the video of its offer was answered with port 0.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub video_declined: Option<String>,
    /// Why its SDP no longer suits the call. A `PUT` without SDP gives an offer that does.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schema(required = false)]
    pub needs_offer: Vec<String>,
    /// Nothing has come from it for the call's `member_silence`.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub silent: bool,
    /// Its copies are being dropped, because they do not leave the node's host.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub stalled: bool,
    pub transmission: Permission,
    /// The transmitters whose streams it receives.
    pub receiving: Vec<Id>,
    pub ssrcs: SsrcsView,
    /// Those of its addresses that have been found behind a NAT.
    pub learned: BTreeMap<Channel, Learned>,
    pub quality: QualityView,
    pub counters: Counters,
}

/// The SSRCs that a member is to send with. A packet needs one for its address to be learned.
#[derive(Debug, Serialize, ToSchema)]
pub(crate) struct SsrcsView {
    pub audio: u32,
    pub video: u32,
    /// For the header of its control messages.
    pub control: u32,
}

/// Whether the node waits for the member's first answer or for it to accept a Connect, has it in the call, or has released it.
#[derive(Clone, Copy, Debug, Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum MemberState {
    Offered,
    Connecting,
    Joined,
    Releasing,
}
