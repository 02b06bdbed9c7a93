//! The stored format. Every later release must read what this one writes.
//!
//! So a field is never renamed, removed or given another meaning, and a new one is optional.
//! Settings and options are kept as the API spells them, which is bound by the same promise.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use anyhow::{Context, ensure};
use mcdist_protocol::pre_established::Invitation;
use mcdist_protocol::sdp::{Codec, Local};
use mcdist_protocol::{CallSettings, Ssrc, Ssrcs};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::model::{Channel, Id, Learned, Subject};

/// Raised only for a change that an earlier release would misread.
const VERSION: u32 = 1;

/// The key of the store's [`Format`].
pub(crate) const FORMAT: &str = "format";
/// What the key of each call's record starts with.
const CALLS: &str = "calls/";
/// Likewise for pre-established sessions.
const SESSIONS: &str = "sessions/";
/// The name of a session's one record, a [`PreEstablishedRecord`].
pub(crate) const SESSION: &str = "session";
/// The name of a call's [`CallRecord`].
pub(crate) const CALL: &str = "call";
/// The name of a call's [`SavedFloor`](mcdist_protocol::SavedFloor).
pub(crate) const FLOOR: &str = "floor";
/// What the name of each [`MemberRecord`] starts with.
const MEMBERS: &str = "members/";

pub(crate) fn member_name(member: &Id) -> String {
    format!("{MEMBERS}{member}")
}

/// Undoes [`member_name`].
pub(crate) fn member_named(name: &str) -> Option<Id> {
    name.strip_prefix(MEMBERS)?.to_owned().try_into().ok()
}

/// The key of one of a subject's records. With an empty name, what all of them start with.
pub(crate) fn key(subject: &Subject, name: &str) -> String {
    format!("{}{}/{name}", if subject.is_call() { CALLS } else { SESSIONS }, subject.id())
}

/// The first key after all that start with `prefix`, which ends in a slash.
pub(crate) fn end_of(prefix: &str) -> String {
    format!("{}0", prefix.trim_end_matches('/'))
}

/// Undoes [`key`].
pub(crate) fn split_key(key: &str) -> Option<(Subject, &str)> {
    let split = |prefix: &str, subject: fn(Id) -> Subject| {
        let (id, name) = key.strip_prefix(prefix)?.split_once('/')?;
        Some((subject(id.to_owned().try_into().ok()?), name))
    };
    split(CALLS, Subject::Call).or_else(|| split(SESSIONS, Subject::Session))
}

pub(crate) fn encode(record: &impl Serialize) -> Arc<str> {
    serde_json::to_string(record).expect("a record has only strings for keys").into()
}

pub(crate) fn decode<Record: DeserializeOwned>(name: &str, text: &str) -> anyhow::Result<Record> {
    serde_json::from_str(text)
        .with_context(|| format!("the record {name} is damaged, or from a later release"))
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Format {
    version: u32,
}

impl Format {
    pub(crate) const CURRENT: Self = Self { version: VERSION };

    pub(crate) fn check(text: &str) -> anyhow::Result<()> {
        let Self { version } = decode(FORMAT, text)?;
        ensure!(
            version <= VERSION,
            "a later release wrote it in format version {version}, and this one reads up to \
             version {VERSION}"
        );
        Ok(())
    }
}

#[derive(Serialize, Deserialize)]
pub(crate) struct CallRecord {
    /// With a number for each codec, which the first release needs.
    pub settings: CallSettings,
    /// Whether the settings' audio and video were in fact named without one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub unnumbered: Option<[bool; 2]>,
    /// The codecs that its members have agreed on.
    pub audio: Option<Codec>,
    pub video: Option<Codec>,
    /// How often its type has become more urgent.
    #[serde(default)]
    pub upgrades: u32,
    /// It has been through release step 1, and so have all its members.
    pub releasing: bool,
    #[serde(default)]
    pub shard: usize,
    /// Its shard is that of the sessions that join it.
    #[serde(default)]
    pub placed: bool,
    /// How often its members have been given new addresses or ports.
    pub moves: u64,
}

impl CallRecord {
    /// The settings as they were given.
    pub(crate) fn given_settings(&self) -> CallSettings {
        let mut settings = self.settings.clone();
        let codecs = [&mut settings.audio, &mut settings.video];
        for (codec, unnumbered) in codecs.into_iter().zip(self.unnumbered.unwrap_or_default()) {
            if unnumbered {
                *codec = codec.take().map(Codec::unnumbered);
            }
        }
        settings
    }
}

#[derive(Serialize, Deserialize)]
pub(crate) struct MemberRecord {
    /// What the call's floor record knows it by.
    pub number: u32,
    /// The fields of a `PUT` that would give it its options.
    pub options: serde_json::Value,
    pub local: LocalRecord,
    #[serde(rename = "session")]
    pub exchange: Option<ExchangeRecord>,
    /// An offer of the node's that has no answer yet.
    pub open_offer: Option<Box<str>>,
    /// Why the answer in `exchange` has port 0 for video.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub video_declined: Option<Box<str>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub srtcp: Option<SrtcpRecord>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub learned: BTreeMap<Channel, Learned>,
    /// Those of the channels in `local` that are at ports of its own.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub own_ports: Vec<Channel>,
    /// The SSRCs that it has been seen to use there.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub latched_ssrcs: BTreeMap<Channel, u32>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub spliced: BTreeMap<Channel, SpliceRecord>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub shared: BTreeMap<Channel, SharedRecord>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub booking: Option<Booking>,
    pub released: bool,
    /// The call's `moves` when this was written. A move need not wait for every member's record.
    pub moves: u64,
}

/// An address of a member's that a member of another call has had too, and may still send from.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct SharedRecord {
    pub address: SocketAddr,
    /// The SSRC that it uses there, if that is not the one in `local`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ssrc: Option<u32>,
}

/// How far a spliced stream had got, some hundred packets ago at most.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct SpliceRecord {
    pub sequence: u16,
    pub timestamp: u32,
    /// When, in milliseconds since 1970.
    pub time: u64,
}

/// The pre-established session that a member came by, and what its Connect says.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Booking {
    pub session: Id,
    pub connect: Invitation,
}

/// Which member it is in use for is in that member's record alone, so the two cannot disagree.
#[derive(Serialize, Deserialize)]
pub(crate) struct PreEstablishedRecord {
    /// The body of its `PUT`, without the key.
    pub request: serde_json::Value,
    pub answer: Box<str>,
    pub local: LocalRecord,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub srtcp: Option<SrtcpRecord>,
    /// The call that its handset may believe it is in.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub connected_to: Option<Invitation>,
}

/// The node's side of a member's SDP.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct LocalRecord {
    pub address: IpAddr,
    pub audio_port: u16,
    pub video_port: u16,
    pub control_port: u16,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub message: Option<mcdist_protocol::sdp::MessageEnd>,
    pub audio_ssrc: u32,
    pub video_ssrc: u32,
    pub header_ssrc: u32,
    pub session_id: u64,
    pub version: u64,
}

impl From<Local> for LocalRecord {
    fn from(local: Local) -> Self {
        Self {
            address: local.address,
            audio_port: local.audio_port,
            video_port: local.video_port,
            control_port: local.control_port,
            message: local.message,
            audio_ssrc: local.ssrcs.audio.0,
            video_ssrc: local.ssrcs.video.0,
            header_ssrc: local.header_ssrc.0,
            session_id: local.session_id,
            version: local.version,
        }
    }
}

impl From<LocalRecord> for Local {
    fn from(record: LocalRecord) -> Self {
        let ssrcs = Ssrcs { audio: Ssrc(record.audio_ssrc), video: Ssrc(record.video_ssrc) };
        let mut local =
            Self::new(record.address, ssrcs, Ssrc(record.header_ssrc), record.session_id);
        local.message = record.message;
        local.version = record.version;
        local.with_ports(record.audio_port, record.video_port, record.control_port)
    }
}

/// A complete offer and answer.
#[derive(Serialize, Deserialize)]
pub(crate) struct ExchangeRecord {
    pub theirs: Box<str>,
    pub ours: Box<str>,
    pub ours_is: OurPart,
    /// The call's `upgrades` when the node answered.
    #[serde(default)]
    pub upgrades: u32,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum OurPart {
    Offer,
    Answer,
    AnswerTakingRequest,
    AnswerGrantingRequest,
    AnswerAllowingSegment(u16),
}

#[derive(Serialize, Deserialize)]
pub(crate) struct SrtcpRecord {
    /// The `key`, `salt` and `mki`.
    pub master: BTreeMap<String, String>,
    /// The node has used fewer of its indexes than this.
    pub bound: u32,
    /// The [run](super::Run) that wrote this. Each later one may have used more without storing it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub run: Option<u32>,
}
