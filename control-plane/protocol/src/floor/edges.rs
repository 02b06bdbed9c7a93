//! What PoC adds at the edges of a burst. Before its grant, a limited segment may be sent, and is
//! held. After its Release, the media that the Release overtook is awaited.

use super::{Notice, Server, Talker, Timer};
use crate::{MemberId, Reason, Route, StreamId};

/// What a talker says in giving up the floor.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Ending {
    /// Of its last RTP packet.
    pub last_sequence: Option<u16>,
    /// How many seconds the burst is to be stored.
    pub media_lifetime: Option<u32>,
}

/// How far a burst is from having started, and from having ended.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Edges {
    /// How many packets are held until somebody can hear them. The talker has no Granted yet.
    pub held: u16,
    /// Set while it is pending release.
    pub ending: Option<Ending>,
    awaits_packet: bool,
    awaits_message: bool,
    /// T1 has expired as far as RTP goes.
    is_silent: bool,
}

impl Edges {
    pub(super) fn holding(held: u16) -> Self {
        Self { held, ..Self::default() }
    }
}

impl Server {
    /// The size of the limited segment that a member may send if it is granted now.
    pub(super) fn segment_for(&self, member: MemberId) -> u16 {
        let is_alone = self.call.participants.len() == 1 && self.call.floor.grants == 0;
        let asked = self.call.control(member).filter(|_| is_alone).map_or(0, |it| it.preload);
        asked.min(self.call.settings.limits.preload)
    }

    /// Another member has come, and has been told who talks.
    pub(super) fn play_out_segment(&mut self) {
        let has_company = self.call.participants.len() > 1;
        let held = self.call.floor.all_mut().find(|talker| talker.edges.held > 0 && has_company);
        let Some(talker) = held else { return };
        talker.edges.held = 0;
        let (member, stream) = (talker.member, talker.stream);
        // The wait is not counted against its time.
        if talker.began_at.take().is_some() {
            self.on_first_media(stream);
        }
        self.route(Route::PlayOut(stream));
        if self.call.floor.is_permitted(member) {
            self.send(member, Notice::Granted);
        }
    }

    /// The burst ends once the packet that its Release names has been forwarded, and any MSRP
    /// message under way. If those never come, T1 ends it.
    pub(super) fn on_release_after(&mut self, member: MemberId, ending: Ending) {
        let can_wait = !self.burst_timers(false).0.is_zero();
        let has_messages = self.call.profile(member).is_some_and(|it| it.sends_messages);
        let Some(Talker { edges, stream, .. }) = self.call.floor.talker_mut(member) else {
            return self.on_release(member);
        };
        if edges.ending.is_some() {
            return;
        }
        let (stream, can_wait) = (*stream, can_wait && edges.held == 0);
        let last_sequence = ending.last_sequence.filter(|_| can_wait);
        edges.ending = Some(ending);
        edges.awaits_packet = last_sequence.is_some();
        edges.awaits_message = has_messages && can_wait;
        if edges.awaits_message {
            self.route(Route::WatchMessages(stream));
        }
        if let Some(sequence) = last_sequence {
            self.route(Route::WatchSequence(stream, sequence));
        }
        self.timers.stop(Timer::Granted(member));
        self.timers.stop(Timer::Revoke(member));
        self.change_edges(stream, |_| {});
    }

    /// Ends a burst that is pending release without waiting any longer. Tells whether it was.
    /// Follow it with [`Self::arbitrate`].
    pub(super) fn stop_waiting(&mut self, member: MemberId) -> bool {
        let is_pending = self.call.floor.talker(member).is_some_and(|it| it.edges.ending.is_some());
        if is_pending {
            self.end_burst(member, Reason::Released, None);
        }
        is_pending
    }

    pub(super) fn on_last_packet(&mut self, stream: StreamId) {
        self.change_edges(stream, |edges| edges.awaits_packet = false);
    }

    pub(super) fn on_last_message(&mut self, stream: StreamId) {
        self.change_edges(stream, |edges| edges.awaits_message = false);
    }

    /// MSRP content restarts T1 as RTP does, so the two run one each, and both must expire.
    pub(super) fn on_content(&mut self, stream: StreamId) {
        self.on_first_media(stream);
        if let Some(talker) = self.call.floor.all().find(|talker| talker.stream == stream) {
            let silence = self.burst_timers(false).0;
            self.timers.start(Timer::ContentSilence(talker.member), self.call.now, silence);
        }
    }

    pub(super) fn on_content_silence(&mut self, member: MemberId) {
        if let Some(talker) = self.call.floor.talker(member) {
            self.change_edges(talker.stream, |_| {});
        }
    }

    pub(super) fn note_rtp(&mut self, stream: StreamId, is_silent: bool) {
        self.change_edges(stream, |edges| edges.is_silent = is_silent);
    }

    /// Ends the burst if the change leaves it nothing to go on for.
    fn change_edges(&mut self, stream: StreamId, change: impl FnOnce(&mut Edges)) {
        let talker = self.call.floor.all_mut().find(|talker| talker.stream == stream);
        let Some(Talker { edges, member, .. }) = talker else { return };
        change(edges);
        if edges.ending.is_some() && !edges.awaits_packet && !edges.awaits_message {
            let member = *member;
            self.stop_waiting(member);
            self.arbitrate();
        } else if edges.is_silent && !self.timers.is_running(Timer::ContentSilence(*member)) {
            self.on_silence(stream);
        }
    }
}
