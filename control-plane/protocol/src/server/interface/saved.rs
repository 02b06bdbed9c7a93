//! A call's floor as plain data, for any service.
//!
//! Its serialised form is part of the stored format, which every later release must read. So a field
//! is never renamed, removed or given another meaning, and a new one is optional.

use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};

use crate::types::{Rank, UNKNOWN_TYPE, Urgency};
use crate::{CallType, MemberId, Reason, Ssrc, Ssrcs};

/// Who transmits, receives and waits: what [`CallControl::save`](super::CallControl::save) gives.
/// It holds no time, so it differs only when one of those does.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct SavedFloor {
    /// Oldest first.
    pub(crate) transmitters: Vec<SavedTransmission>,
    /// Next first.
    pub(crate) queue: Vec<SavedRequest>,
    pub(crate) initiator: Option<u32>,
    /// Signalling took the role away, so it falls to nobody by default.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub(crate) initiator_withdrawn: bool,
    /// Somebody has had a grant, so no INVITE starts the call any more.
    pub(crate) has_granted: bool,
    /// The members that have asked for no media for now.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(crate) paused: Vec<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) merge: Option<Merge>,
    /// For each link, a sequence number ahead of those that it has had.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(crate) link_sequences: Vec<(u32, u16)>,
}

impl SavedFloor {
    /// The same with a request from a member that neither transmits nor waits. A call that is
    /// restored from it grants the request, or has it wait.
    #[must_use]
    pub fn with_request(mut self, MemberId(member): MemberId, priority: u8) -> Self {
        self.queue.push(SavedRequest { member, priority, ..SavedRequest::default() });
        self
    }

    /// The same for the client that has these references behind a standard link.
    #[must_use]
    pub fn with_request_behind(
        mut self,
        MemberId(member): MemberId,
        references: &[u32],
        priority: u8,
    ) -> Self {
        let held = self.transmitters.iter().map(|held| &held.request);
        let has_asked = held.chain(&self.queue).any(|known| {
            known.member == member
                && known.behind.as_ref().is_some_and(|it| it.references == references)
        });
        let behind = Some(Box::new(Behind {
            user: None,
            audio_ssrc: None,
            video_ssrc: None,
            references: references.to_vec(),
            participant_type: UNKNOWN_TYPE.to_owned(),
            queueing: true,
        }));
        if !has_asked {
            self.queue.push(SavedRequest { member, behind, priority, ..SavedRequest::default() });
        }
        self
    }

    /// The same with a merge begun, unless there is one.
    #[must_use]
    pub fn with_merge(self) -> Self {
        Self { merge: self.merge.or(Some(Merge::Begun)), ..self }
    }
}

/// How far control has gone to the call upstream.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Merge {
    Begun,
    Done,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct SavedRequest {
    /// Who asked, or the link that it is behind.
    pub member: u32,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub behind: Option<Box<Behind>>,
    pub priority: u8,
    /// The type of call that it was made to start.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub declares: Option<CallType>,
    /// Its priority once the call is no longer of such a type, if above 0.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub fallback: Option<u8>,
}

/// Somebody behind a link.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Behind {
    pub user: Option<String>,
    pub audio_ssrc: Option<u32>,
    pub video_ssrc: Option<u32>,
    /// Its Track Info. There are no references behind the upstream link.
    pub references: Vec<u32>,
    pub participant_type: String,
    pub queueing: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct SavedTransmission {
    pub request: SavedRequest,
    pub audio_ssrc: u32,
    pub video_ssrc: u32,
    /// What its sender uses in place of those two.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub audio_ssrc_in_use: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub video_ssrc_in_use: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub functional_alias: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub revoking: Option<Reason>,
    /// With reception control: members need not ask for it.
    pub automatic: bool,
    /// With reception control: who receives it.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub receivers: Vec<Run>,
    /// With it too: who has asked for it behind a member, and by which references.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub watchers: Vec<(u32, Vec<u32>)>,
    /// Without: who does not.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub withheld_from: Vec<u32>,
    /// It talks over the others.
    pub overrides: bool,
    /// It has gone on through a merge, and the standard server above has not granted it yet.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub unconfirmed: bool,
    /// The upstream link has granted it, and gets its media.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub goes_up: bool,
}

/// A run of members at one reception priority, so that a large audience takes little room.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Run {
    first: u32,
    last: u32,
    priority: u8,
}

impl SavedRequest {
    pub(crate) fn new(member: MemberId, rank: Rank) -> Self {
        Self {
            member: member.0,
            behind: None,
            priority: rank.priority,
            declares: rank.urgency.call_type(),
            fallback: if rank.fallback > 0 { Some(rank.fallback) } else { None },
        }
    }

    pub(crate) fn rank(&self) -> Rank {
        let urgency = self.declares.map_or(Urgency::Normal, Urgency::from);
        Rank { urgency, priority: self.priority, fallback: self.fallback.unwrap_or(0) }
    }
}

impl SavedTransmission {
    pub(crate) fn new(request: SavedRequest, ssrcs: Ssrcs, revoking: Option<Reason>) -> Self {
        let (audio_ssrc, video_ssrc) = (ssrcs.audio.0, ssrcs.video.0);
        Self { request, audio_ssrc, video_ssrc, revoking, ..Self::default() }
    }

    pub(crate) fn ssrcs(&self) -> Ssrcs {
        Ssrcs { audio: Ssrc(self.audio_ssrc), video: Ssrc(self.video_ssrc) }
    }

    pub(crate) fn add_receivers(&mut self, members: &RangeInclusive<u32>, priority: u8) {
        self.receivers.push(Run { first: *members.start(), last: *members.end(), priority });
    }
}

impl Run {
    pub(crate) fn members(self) -> impl Iterator<Item = (MemberId, u8)> {
        (self.first..=self.last).map(move |member| (MemberId(member), self.priority))
    }
}
