//! The links' part in saving and restoring a call. Claims are not saved: a restored call makes them
//! again, and upstream takes each as a repeat.

use super::mirror::REORDER_WINDOW;
use super::{LinkTimer, Proxy, Server};
use crate::call::{Behind, Merge};
use crate::mcvideo::server::arbitration::Transmission;
use crate::queue::Rank;
use crate::wire::TrackInfo;
use crate::{ControlProfile, MemberId, MemberProfile, Role, Ssrc, Ssrcs, StreamId};

impl Server {
    pub(in crate::mcvideo::server) fn save_merge(&self) -> Option<Merge> {
        match self.current_role() {
            Role::Controlling => None,
            Role::Merging => Some(Merge::Begun),
            Role::NonControlling => Some(Merge::Done),
        }
    }

    /// `None` for one of the call's own participants.
    pub(in crate::mcvideo::server) fn save_proxy(&self, member: MemberId) -> Option<Behind> {
        let track = self.links.proxies.get(&member)?.track.as_ref();
        let own = self.profile(member)?.ssrcs;
        // Upstream's notifications find a mirror by its name, in which an SSRC may be missing.
        let (audio, video) = match self.transmission_of(member).filter(|_| track.is_none()) {
            Some(held) => (held.name.audio_ssrc, held.name.video_ssrc),
            None => (Some(own.audio), Some(own.video)),
        };
        Some(Behind {
            user: self.user_behind(member),
            audio_ssrc: audio.map(|ssrc| ssrc.0),
            video_ssrc: video.map(|ssrc| ssrc.0),
            references: track.map(|track| track.references.clone()).unwrap_or_default(),
            participant_type: track.map(|it| it.participant_type.clone()).unwrap_or_default(),
            queueing: track.is_some_and(|track| track.queueing),
        })
    }

    /// Each stays ahead of its leg's for a whole window, so it is seldom written, and what a restored
    /// call says never looks overtaken.
    pub(in crate::mcvideo::server) fn save_sequences(&self) -> Vec<(u32, u16)> {
        let ahead = |now: u16| (now - now % REORDER_WINDOW).wrapping_add(2 * REORDER_WINDOW);
        self.links.legs.iter().map(|(member, leg)| (member.0, ahead(leg.sequence))).collect()
    }

    pub(in crate::mcvideo::server) fn restore_sequences(&mut self, saved: &[(u32, u16)]) {
        for &(member, sequence) in saved {
            self.links.legs.entry(MemberId(member)).and_modify(|leg| leg.sequence = sequence);
        }
    }

    /// A call that has handed control over must not arbitrate while its probe is on its way.
    pub(in crate::mcvideo::server) fn restore_merge(&mut self, merge: Option<Merge>) {
        if merge.is_some()
            && self.begin_merge().is_ok()
            && merge == Some(Merge::Done)
            && let Some(upstream) = &mut self.links.upstream
        {
            upstream.role = Role::NonControlling;
            self.restart_controlling_timers();
        }
    }

    pub(in crate::mcvideo::server) fn restore_proxy(
        &mut self,
        leg: MemberId,
        behind: &Behind,
        rank: Rank,
    ) -> Option<MemberId> {
        let own = &self.links.legs.get(&leg)?.profile;
        let Behind { user, references, participant_type, queueing, .. } = behind.clone();
        let [audio, video] = [behind.audio_ssrc, behind.video_ssrc].map(Option::unwrap_or_default);
        let ssrcs = Ssrcs { audio: Ssrc(audio), video: Ssrc(video) };
        let track = (!references.is_empty()).then_some(TrackInfo {
            queueing,
            participant_type,
            references,
        });
        let control = own.control.filter(|_| track.is_some());
        let profile = MemberProfile {
            max_priority: rank.priority,
            sends: own.sends,
            privacy: user.is_none(),
            control: control.map(|control| ControlProfile { queueing, ..control }),
            ..MemberProfile::new(user.unwrap_or_default(), ssrcs)
        };
        self.await_word_from(leg);
        Some(self.add_proxy(Proxy { leg, track }, profile))
    }

    pub(in crate::mcvideo::server) fn restore_mirror(
        &mut self,
        held: &mut Transmission,
        behind: &Behind,
    ) {
        held.name.audio_ssrc = behind.audio_ssrc.map(Ssrc);
        held.name.video_ssrc = behind.video_ssrc.map(Ssrc);
        held.ends_at = None;
        let lease = self.settings.timers.link_silence.0;
        self.timers.start(LinkTimer::Lease(held.stream).into(), self.now, lease);
    }

    /// The upstream leg gets the stream once it has granted the claim again.
    pub(in crate::mcvideo::server) fn restore_spread(
        &mut self,
        stream: StreamId,
        sender: MemberId,
    ) {
        for leg in self.legs_onward(sender) {
            self.copy_to_leg(stream, leg);
        }
    }
}
