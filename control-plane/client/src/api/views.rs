//! What a node shows of itself, its calls and their members.
//!
//! The node may be of another release. So unknown fields are ignored, and services, types and
//! states stay the API's words, of which a newer node may have more.

use std::collections::BTreeMap;

use mcdist_protocol::CallSettings;
use serde::Deserialize;
use serde_json::{Value, json};

/// A node as it is now. Counters are totals since its start.
#[derive(Clone, Debug, Default, Deserialize)]
#[non_exhaustive]
pub struct NodeView {
    /// Its release.
    pub version: String,
    /// `serving`, `draining` or `drained`.
    pub state: String,
    /// The time since its start.
    pub uptime_seconds: f64,
    /// While every shard's load is above this, it takes only urgent calls.
    pub max_load: f32,
    /// How many calls it has.
    pub calls: i64,
    /// How many members they have.
    pub members: i64,
    /// How many of those transmit.
    pub transmitters: i64,
    /// In the order of their numbers.
    pub shards: Vec<ShardView>,
    /// Control messages dropped, by reason.
    pub control_drops: BTreeMap<String, u64>,
}

/// One of a node's shards.
#[derive(Clone, Debug, Default, Deserialize)]
#[non_exhaustive]
pub struct ShardView {
    /// The CPU that it runs on.
    pub cpu: usize,
    /// The back end in use.
    pub backend: String,
    /// Whether it sends with segmentation offload.
    pub gso: bool,
    /// The share of its CPU that it has lately used, from 0 to 1.
    pub load: f32,
    /// Media packets received.
    pub packets_received: u64,
    /// Copies of them sent.
    pub copies_sent: u64,
    /// The octets of those copies.
    pub bytes_sent: u64,
    /// Packets and copies dropped, by reason.
    pub drops: BTreeMap<String, u64>,
}

/// A call as it is now. What the reply leaves out is empty.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct CallView {
    /// Its id.
    pub call: String,
    /// Such as `mcvideo`.
    pub service: String,
    /// Such as `emergency`.
    #[serde(rename = "type")]
    pub call_type: String,
    /// `idle`, `taken` or `releasing`.
    pub state: String,
    /// The shard that carries its media.
    pub shard: usize,
    /// Oldest first.
    pub transmitters: Vec<PartyView>,
    /// Next first.
    pub queue: Vec<PartyView>,
    /// Only in a list, which has none of the fields below.
    pub member_count: usize,
    /// Its members' ids.
    pub members: Vec<String>,
    /// How many of them may transmit at once.
    pub max_transmitters: u8,
    /// The reception mode in force: `manual` or `automatic`.
    pub reception: String,
    /// The `rtpmap` of its audio codec, once that is settled.
    #[serde(deserialize_with = "rtpmap")]
    pub audio: Option<String>,
    /// The same for its video.
    #[serde(deserialize_with = "rtpmap")]
    pub video: Option<String>,
    /// Summed over its members, past and present.
    pub counters: Counters,
    /// All that the node said.
    #[serde(skip)]
    pub json: Value,
}

impl CallView {
    /// Those of its fields that are settings, as far as this library knows them.
    pub(crate) fn settings(&self) -> serde_json::Result<CallSettings> {
        let mut json = self.json.clone();
        if let Some(fields) = json.as_object_mut() {
            fields.retain(|name, value| {
                CallSettings::deserialize(json!({"service": self.service, name: value})).is_ok()
            });
        }
        CallSettings::deserialize(json)
    }
}

fn rtpmap<'de, D: serde::Deserializer<'de>>(codec: D) -> Result<Option<String>, D::Error> {
    #[derive(Deserialize)]
    struct Codec {
        rtpmap: String,
    }
    Ok(Option::<Codec>::deserialize(codec)?.map(|codec| codec.rtpmap))
}

/// One who transmits, or waits to.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct PartyView {
    /// The member's id.
    pub member: String,
    /// How many members receive it.
    pub receivers: usize,
    /// Its effective priority.
    pub priority: u8,
    /// Orders the transmitters, and greater is stronger. An earlier release does not tell it.
    pub strength: Option<u32>,
    /// The SSRC that a transmitter was granted for its audio.
    pub audio_ssrc: Option<u32>,
}

/// A member as it is now. What the reply leaves out is empty.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct MemberView {
    /// Its call's id. Only a pre-established session can be without.
    pub call: Option<String>,
    /// Its id in that call.
    pub member: Option<String>,
    /// Its URI.
    pub user: String,
    /// Such as `offered`, `joined` or `releasing`.
    pub state: String,
    /// The node's SDP, if it made the latest offer.
    pub offer: Option<String>,
    /// The node's SDP, if the member made the latest offer.
    pub answer: Option<String>,
    /// `none`, `queued`, `granted` or `revoking`.
    pub transmission: String,
    /// The transmitters whose streams it receives.
    pub receiving: Vec<String>,
    /// Its traffic.
    pub counters: Counters,
    /// All that the node said.
    #[serde(skip)]
    pub json: Value,
}

/// Traffic, as the node sees it.
#[derive(Clone, Copy, Debug, Default, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Counters {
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_newer_nodes_words_and_fields_do_no_harm() {
        let json = json!({
            "call": "fire", "service": "mcdata", "state": "paused", "colour": "red",
            "audio": { "rtpmap": "EVS/16000", "modes": [1] },
        });
        let call = CallView::deserialize(json).unwrap();
        assert_eq!((call.service.as_str(), call.state.as_str()), ("mcdata", "paused"));
        assert_eq!((call.audio.as_deref(), call.video), (Some("EVS/16000"), None));
    }
}
