//! What the upstream link has to do with each stream: whether it crosses, and who watches it here.

use std::collections::BTreeMap;

use super::CLIENT_SENDS;
use super::own_track::OwnTrack;
use crate::server::outbox::Outbox;
use crate::server::service::Up;
use crate::server::state::{CallState, Transmission};
use crate::types::StreamName;
use crate::{MemberId, Reception, Route, Ssrc, StreamId};

#[derive(Debug)]
pub(crate) struct Crossings {
    own: OwnTrack,
    streams: BTreeMap<StreamId, Crossing>,
}

#[derive(Debug, Default)]
struct Crossing {
    /// It goes up the link.
    is_copied: bool,
    /// It comes down the link, and its media is arriving.
    is_flowing: bool,
    /// Upstream has nobody ask for it.
    is_automatic: bool,
    /// What upstream calls one of ours, if that is not what members here do.
    name_upstream: Option<StreamName>,
    tenure: Tenure,
    /// What upstream was last told on our own track: whether anybody here or below watches it.
    told_watched: bool,
    /// That is to be told again, even if it has not changed.
    is_due: bool,
    /// How often a standard server is still to be told, unless it answers.
    repeats_left: u8,
    /// The handsets that have asked a standard server for it themselves.
    viewers: BTreeMap<MemberId, Viewing>,
    /// How many of those are [`Viewing::Granted`].
    granted_viewers: usize,
}

/// How long a standard server's stream lasts. It may never say that one has ended.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Tenure {
    /// Until it says so.
    #[default]
    Firm,
    /// Until another is granted, since only an Arbitration Taken has told of it.
    UntilNext,
    /// While its media comes.
    WhileFlowing,
}

/// Where a handset's own request for a stream stands with a standard server.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Viewing {
    Asked,
    Granted,
    ToldToStop,
}

impl Crossings {
    pub(super) fn new(own: OwnTrack) -> Self {
        Self { own, streams: BTreeMap::new() }
    }

    fn of(&mut self, stream: StreamId) -> &mut Crossing {
        self.streams.entry(stream).or_default()
    }

    pub(crate) fn copy(&mut self, out: &mut Outbox, stream: StreamId) {
        if !std::mem::replace(&mut self.of(stream).is_copied, true) {
            out.route(Route::AddReceiver(stream, self.own.link));
        }
    }

    pub(super) fn is_copied(&self, stream: StreamId) -> bool {
        self.streams.get(&stream).is_some_and(|crossing| crossing.is_copied)
    }

    pub(crate) fn set_flowing(&mut self, stream: StreamId, is_flowing: bool) {
        self.of(stream).is_flowing = is_flowing;
    }

    pub(crate) fn is_flowing(&self, stream: StreamId) -> bool {
        self.streams.get(&stream).is_some_and(|crossing| crossing.is_flowing)
    }

    pub(crate) fn set_mode(&mut self, stream: StreamId, mode: Reception) {
        self.of(stream).is_automatic = mode == Reception::Automatic;
    }

    pub(crate) fn is_automatic(&self, stream: StreamId) -> bool {
        self.streams.get(&stream).is_some_and(|crossing| crossing.is_automatic)
    }

    /// Whether a standard server sends it only to those who ask.
    pub(crate) fn needs_asking(&self, held: &Transmission) -> bool {
        held.sender.is_above() && !self.is_automatic(held.stream)
    }

    pub(crate) fn tenure(&self, stream: StreamId) -> Tenure {
        self.streams.get(&stream).map(|crossing| crossing.tenure).unwrap_or_default()
    }

    pub(crate) fn set_tenure(&mut self, stream: StreamId, tenure: Tenure) {
        self.of(stream).tenure = tenure;
    }

    /// At a merge, upstream may grant a live stream other SSRCs than those that it has.
    pub(crate) fn note_grant(
        &mut self,
        held: &Transmission,
        audio: Option<Ssrc>,
        video: Option<Ssrc>,
    ) {
        let own = &held.name;
        let name =
            StreamName::new(own.user.clone(), audio.or(own.audio_ssrc), video.or(own.video_ssrc));
        self.of(held.stream).name_upstream = Some(name).filter(|name| name != own);
    }

    pub(crate) fn name_upstream<'a>(&'a self, held: &'a Transmission) -> &'a StreamName {
        let other = self.streams.get(&held.stream).and_then(|it| it.name_upstream.as_ref());
        other.unwrap_or(&held.name)
    }

    fn tell_audience(
        &self,
        call: &CallState,
        out: &mut Outbox,
        held: &Transmission,
        watches: bool,
    ) {
        self.own.send(call, out, Up::Watch { stream: self.name_upstream(held).clone(), watches });
    }

    pub(super) fn forget(&mut self, stream: StreamId) {
        self.streams.remove(&stream);
    }

    /// At a split. Upstream's streams go on, and are not to count our viewers.
    pub(crate) fn withdraw_audiences(&self, call: &CallState, out: &mut Outbox) {
        for held in call.floor.all() {
            if self.streams.get(&held.stream).is_some_and(|crossing| crossing.told_watched) {
                self.tell_audience(call, out, held, false);
            }
        }
    }

    pub(super) fn close(&mut self, call: &CallState, out: &mut Outbox) {
        for held in call.floor.all().iter().filter(|held| self.is_copied(held.stream)) {
            out.route(Route::RemoveReceiver(held.stream, self.own.link));
        }
        self.streams.clear();
    }

    pub(crate) fn viewing(&self, stream: StreamId, member: MemberId) -> Option<Viewing> {
        self.streams.get(&stream)?.viewers.get(&member).copied()
    }

    pub(crate) fn viewers(&self, stream: StreamId, wanted: Viewing) -> Vec<MemberId> {
        let all = self.streams.get(&stream).into_iter().flat_map(|crossing| &crossing.viewers);
        all.filter(|&(_, &viewing)| viewing == wanted).map(|(&member, _)| member).collect()
    }

    /// Returns where it stood before.
    pub(crate) fn set_viewing(
        &mut self,
        stream: StreamId,
        member: MemberId,
        viewing: Option<Viewing>,
    ) -> Option<Viewing> {
        let crossing = self.of(stream);
        let before = match viewing {
            Some(viewing) => crossing.viewers.insert(member, viewing),
            None => crossing.viewers.remove(&member),
        };
        crossing.granted_viewers += usize::from(viewing == Some(Viewing::Granted));
        crossing.granted_viewers -= usize::from(before == Some(Viewing::Granted));
        before
    }

    pub(crate) fn forget_viewers(&mut self, stream: StreamId) {
        let crossing = self.of(stream);
        crossing.viewers.clear();
        crossing.granted_viewers = 0;
    }

    /// Makes the next [`Self::report_audience`] of this stream tell a node of ours.
    pub(crate) fn repeat_audience(&mut self, stream: StreamId) {
        self.of(stream).is_due = true;
    }

    /// We ask for a stream once, under our own reference, for all its `viewers` here or below who
    /// have not asked upstream themselves.
    pub(super) fn report_audience(
        &mut self,
        call: &CallState,
        out: &mut Outbox,
        held: &Transmission,
        viewers: usize,
    ) {
        let is_standard = call.obeys_standard_server();
        if is_standard && self.is_automatic(held.stream) {
            return;
        }
        let crossing = self.of(held.stream);
        let watches = viewers > crossing.granted_viewers;
        let is_due = std::mem::take(&mut crossing.is_due) && !is_standard;
        if is_due || crossing.told_watched != watches {
            crossing.told_watched = watches;
            crossing.repeats_left = if is_standard { CLIENT_SENDS - 1 } else { 0 };
            self.tell_audience(call, out, held, watches);
        }
    }

    pub(super) fn has_unanswered(&self) -> bool {
        self.streams.values().any(|crossing| crossing.repeats_left > 0)
    }

    pub(super) fn repeat_unanswered(&mut self, call: &CallState, out: &mut Outbox) {
        for held in call.floor.all() {
            if let Some(crossing) = self.streams.get_mut(&held.stream)
                && let Some(left) = crossing.repeats_left.checked_sub(1)
            {
                crossing.repeats_left = left;
                let watches = crossing.told_watched;
                self.tell_audience(call, out, held, watches);
            }
        }
    }

    /// Upstream has answered what we said of this stream, or of one that it does not name.
    pub(crate) fn note_answer(&mut self, stream: Option<StreamId>, watches: bool) {
        for (&id, crossing) in &mut self.streams {
            if crossing.told_watched == watches && stream.is_none_or(|stream| stream == id) {
                crossing.repeats_left = 0;
            }
        }
    }
}
