//! What a member's shard has reported, for a later endpoint to go on from.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::{Duration, UNIX_EPOCH};

use dist_core::{Channel as MediaChannel, EndpointSpec, SplicePosition};
use mcdist_protocol::sdp::Agreement;

use crate::engine::io::{Command, EndpointHandle, Io};
use crate::model::record::{MemberRecord, SharedRecord, SpliceRecord};
use crate::model::{Channel, MemberOptions};

/// A spliced stream starts this much further on each time, since the run before may have used so many
/// numbers before it stored any.
const UNSTORED_PACKETS: u16 = 256;

#[derive(Default)]
pub(crate) struct Resumption {
    /// The media whose address a member of another call has had too. Behind a gateway that is
    /// so for every member, and a map would take 500 octets for each.
    shared: Box<[(Channel, SharedRecord)]>,
    /// How far its spliced streams have got.
    spliced: Box<[(Channel, SplicePosition)]>,
}

impl Resumption {
    pub(super) fn restored(record: &MemberRecord) -> Self {
        let skip = |(&channel, stored): (&Channel, &SpliceRecord)| {
            let sequence = stored.sequence.wrapping_add(UNSTORED_PACKETS);
            let time = UNIX_EPOCH + Duration::from_millis(stored.time);
            (channel, SplicePosition::new(sequence, stored.timestamp, time))
        };
        let shared = record.shared.iter().map(|(&channel, &it)| (channel, it)).collect();
        Self { shared, spliced: record.spliced.iter().map(skip).collect() }
    }

    pub(super) fn save_shared(&self) -> BTreeMap<Channel, SharedRecord> {
        self.shared.iter().copied().collect()
    }

    pub(super) fn save_spliced(&self) -> BTreeMap<Channel, SpliceRecord> {
        let save = |&SplicePosition { sequence, timestamp, time, .. }| {
            let time = time.duration_since(UNIX_EPOCH).unwrap_or_default().as_millis() as u64;
            SpliceRecord { sequence, timestamp, time }
        };
        self.spliced.iter().map(|(channel, position)| (*channel, save(position))).collect()
    }

    /// A report without an SSRC leaves the one that is known at that address.
    pub(crate) fn note_sharing(
        &mut self,
        channel: Channel,
        address: SocketAddr,
        ssrc: Option<u32>,
    ) {
        if let Some((_, known)) = self.shared.iter_mut().find(|(it, _)| *it == channel) {
            let known_ssrc = known.ssrc.filter(|_| known.address == address);
            *known = SharedRecord { address, ssrc: ssrc.or(known_ssrc) };
        } else {
            self.shared =
                [&self.shared[..], &[(channel, SharedRecord { address, ssrc })]].concat().into();
        }
    }

    pub(crate) fn note_splice(&mut self, channel: Channel, position: SplicePosition) {
        match self.spliced.iter_mut().find(|(it, _)| *it == channel) {
            Some((_, known)) => *known = position,
            None => self.spliced = [&self.spliced[..], &[(channel, position)]].concat().into(),
        }
    }

    /// Forgets the sharing of addresses that the member no longer has.
    pub(super) fn follow(&mut self, spec: &EndpointSpec) {
        let mut shared = std::mem::take(&mut self.shared).into_vec();
        shared.retain(|&(channel, shared)| {
            let path = if channel == Channel::Video { spec.video } else { spec.audio };
            path.is_some_and(|path| path.remote == shared.address)
        });
        self.shared = shared.into();
    }

    /// For a new endpoint.
    pub(super) fn resume_sharing(&self, shard: usize, endpoint: EndpointHandle, io: &mut dyn Io) {
        for &(channel, shared) in &self.shared {
            io.command(shard, Command::ResumeSharing(endpoint, medium(channel), shared.ssrc));
        }
    }

    pub(super) fn resume_splices(
        &mut self,
        options: &MemberOptions,
        agreement: &Agreement,
        shard: usize,
        endpoint: EndpointHandle,
        io: &mut dyn Io,
    ) {
        // Stored with the member, so that a restart in its first moments has something to go on from.
        let has_tones = options.dtmf_floor;
        for (channel, is_wanted) in [
            (Channel::Audio, agreement.audio.is_some() && (options.splice || has_tones)),
            (Channel::Video, agreement.video.is_some() && options.splice),
        ] {
            if is_wanted && self.spliced.iter().all(|(it, _)| *it != channel) {
                let (sequence, timestamp) = (fastrand::u16(..1 << 14), fastrand::u32(..1 << 30));
                let start = SplicePosition::new(sequence, timestamp, io.wall_time());
                self.note_splice(channel, start);
            }
        }
        for &(channel, position) in &self.spliced {
            io.command(shard, Command::ResumeSplice(endpoint, medium(channel), position));
        }
    }
}

fn medium(channel: Channel) -> MediaChannel {
    if channel == Channel::Video { MediaChannel::Video } else { MediaChannel::Audio }
}
