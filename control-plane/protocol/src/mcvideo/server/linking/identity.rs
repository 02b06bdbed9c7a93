//! The SSRCs of a sender that ignores those of its grant, as a camera does.
//!
//! A link's streams differ only by SSRC, and only the sender's own node knows it by its address. So
//! that node says what it sees, and each other node passes it on the way that the stream goes: at
//! once, and in every later Notification, Request and Queue Position Request.

use super::Server;
use super::claims::Answer;
use crate::mcvideo::Fields;
use crate::{MemberId, Route, Ssrc, Ssrcs, SsrcsInUse};

impl From<&Fields> for SsrcsInUse {
    fn from(fields: &Fields) -> Self {
        Self { audio: fields.audio_ssrc_in_use, video: fields.video_ssrc_in_use }
    }
}

impl Server {
    pub(in crate::mcvideo::server) fn ssrcs_in_use(&self, sender: MemberId) -> SsrcsInUse {
        self.participants.get(&sender).map(|it| it.ssrcs_in_use).unwrap_or_default()
    }

    pub(super) fn with_ssrcs_in_use(&self, sender: MemberId, fields: Fields) -> Fields {
        let SsrcsInUse { audio, video } = self.ssrcs_in_use(sender);
        Fields { audio_ssrc_in_use: audio, video_ssrc_in_use: video, ..fields }
    }

    /// A proxy may be told of before it has a transmission here, if it had one before a merge.
    pub(in crate::mcvideo::server) fn learn_ssrcs(&mut self, sender: MemberId, news: SsrcsInUse) {
        let Some(participant) = self.participants.get_mut(&sender) else { return };
        let known = &mut participant.ssrcs_in_use;
        let SsrcsInUse { audio, video } = *known;
        let latest = SsrcsInUse { audio: news.audio.or(audio), video: news.video.or(video) };
        if std::mem::replace(known, latest) == latest {
            return;
        }
        if let Some(stream) = self.transmission_of(sender).map(|held| held.stream) {
            self.identify(sender);
            for leg in self.legs_onward(sender) {
                self.notify_leg(leg, stream);
            }
        }
        match self.claim(sender).map(|claim| claim.answer) {
            Some(Answer::Awaited) => self.send_request(sender),
            Some(_) => self.ask_position(sender),
            None => {}
        }
    }

    /// At a merge, upstream may find a stream's SSRCs taken and grant others. Its sender goes on
    /// with those that it has.
    pub(super) fn keep_ssrcs(&mut self, sender: MemberId, own: Ssrcs, granted: &Fields) {
        let kept = |own, granted: Option<Ssrc>| granted.filter(|&it| it != own).map(|_| own);
        let known = self.ssrcs_in_use(sender);
        let audio = known.audio.or(kept(own.audio, granted.audio_ssrc));
        let video = known.video.or(kept(own.video, granted.video_ssrc));
        self.learn_ssrcs(sender, SsrcsInUse { audio, video });
    }

    /// Tells the distributor what is known of a stream that comes over a link.
    pub(in crate::mcvideo::server) fn identify(&mut self, sender: MemberId) {
        let ssrcs = self.ssrcs_in_use(sender);
        if let Some(held) = self.transmission_of(sender)
            && self.is_proxy(sender)
            && ssrcs != SsrcsInUse::default()
        {
            self.route(Route::Identify(held.stream, ssrcs));
        }
    }
}
