//! The link towards the controlling function.
//!
//! A call gives up control to a node of ours only once a *probe* has come back from a root. The
//! probe is a release under the call's own reference, which ends nothing. If it comes back up a
//! downstream link instead, the links form a loop. A standard server is sent no probe.

use std::collections::BTreeMap;

use super::CLIENT_REPEAT;
use super::backoff::Backoffs;
use super::claims::Claims;
use super::crossings::Crossings;
use super::overheard::Overheard;
use super::own_track::OwnTrack;
use super::reorder::LatestNews;
use crate::server::interface::Role;
use crate::server::outbox::{LinkTimer, Outbox};
use crate::server::service::{Heading, Up};
use crate::server::state::{CallState, PartyId, Transmission};
use crate::types::OwnType;
use crate::wire::TrackInfo;
use crate::{MemberId, Ssrc, SsrcsInUse};

#[derive(Debug)]
pub(crate) struct Upstream {
    pub claims: Claims,
    pub backoffs: Backoffs,
    pub crossings: Crossings,
    pub overheard: Overheard,
    own: OwnTrack,
    /// A probe has come back from a root, and nothing since has cast doubt on that.
    reaches_root: bool,
    is_silent: bool,
    news: LatestNews,
    /// The SSRC of media that waits to be announced.
    unannounced: Option<Ssrc>,
    /// Whom each reference stood for when one was last not found.
    references: BTreeMap<u32, MemberId>,
}

impl Upstream {
    pub(super) fn new(link: MemberId, reference: u32) -> Self {
        let own = OwnTrack { link, reference };
        Self {
            claims: Claims::new(link),
            backoffs: Backoffs::default(),
            crossings: Crossings::new(own),
            overheard: Overheard::default(),
            own,
            reaches_root: false,
            is_silent: false,
            news: LatestNews::default(),
            unannounced: None,
            references: BTreeMap::new(),
        }
    }

    pub(crate) fn link(&self) -> MemberId {
        self.own.link
    }

    /// Whether a message is on a track that begins with this call itself.
    pub(crate) fn is_own(&self, track: &TrackInfo) -> bool {
        track.references.first() == Some(&self.own.reference)
    }

    /// The member or the downstream link that has this temporary identifier (TS 24.581 6.5.2.2).
    pub(crate) fn member_of(&mut self, call: &CallState, reference: u32) -> Option<MemberId> {
        let has_it = |member: &&MemberId| {
            call.roster.host(**member).is_some_and(|profile| profile.temporary_id == reference)
        };
        if self.references.get(&reference).filter(has_it).is_none()
            && call.roster.references().any(|(known, _)| known == reference)
        {
            self.references = call.roster.references().collect();
        }
        self.references.get(&reference).filter(has_it).copied().filter(|&it| it != self.link())
    }

    /// Whether to pass up a release that is none of our business. Only a root may answer a probe,
    /// but other releases should not wait for one that cannot be reached. Below a standard server
    /// we stand in for the root.
    pub(crate) fn takes_release(&self, call: &CallState, track: &TrackInfo) -> bool {
        call.role != Role::Controlling
            && !call.obeys_standard_server()
            && track.has_room()
            && (!self.is_silent || OwnType::Link.is(&track.participant_type))
    }

    pub(crate) fn reaches_root(&self) -> bool {
        self.reaches_root
    }

    pub(crate) fn awaits_root(&self, call: &CallState) -> bool {
        call.role != Role::Controlling && !self.reaches_root
    }

    pub(crate) fn on_root_reached(&mut self, out: &mut Outbox) {
        self.reaches_root = true;
        out.timers.stop(LinkTimer::Probe.into());
    }

    /// Our probe has come round a loop. Until the next one is answered, the root is in doubt.
    pub(crate) fn doubt_root(&mut self) {
        self.reaches_root = false;
    }

    /// Brings the live streams now, and not at the next heartbeat.
    pub(crate) fn ask_for_streams(&self, call: &CallState, out: &mut Outbox) {
        self.own.send(call, out, Up::AskPosition(SsrcsInUse::default()));
    }

    /// Whether news with this sequence number is fresh.
    pub(crate) fn accept_news(&mut self, sequence: u16, announces: bool) -> bool {
        self.news.accept(sequence, announces)
    }

    /// Returns the one that was waiting.
    pub(crate) fn set_unannounced(&mut self, ssrc: Option<Ssrc>) -> Option<Ssrc> {
        std::mem::replace(&mut self.unannounced, ssrc)
    }

    pub(crate) fn is_silent(&self) -> bool {
        self.is_silent
    }

    /// Tells whether it was silent before.
    pub(crate) fn set_silent(&mut self, is_silent: bool) -> bool {
        std::mem::replace(&mut self.is_silent, is_silent)
    }

    /// What answers after a silence may be another process, with another root.
    pub(crate) fn on_silence(&mut self, call: &CallState) {
        self.reaches_root = false;
        self.news = LatestNews::default();
        if call.is_controlling() {
            self.claims.abandon_endings();
        }
    }

    /// The link stays, ready for another merge.
    pub(crate) fn on_split(&mut self, call: &CallState, out: &mut Outbox) {
        self.reaches_root = false;
        self.news = LatestNews::default();
        self.backoffs = Backoffs::default();
        self.unannounced = None;
        out.timers.stop(LinkTimer::Heartbeat(self.link()).into());
        out.timers.stop(LinkTimer::Probe.into());
        self.crossings.close(call, out);
    }

    /// Makes upstream's idea of who transmits and waits here follow ours.
    pub(crate) fn reconcile(&mut self, call: &CallState, out: &mut Outbox) {
        self.claims.reconcile(call, out);
        self.watch_unanswered(call, out);
    }

    /// Likewise its idea of who watches. `viewers` counts those of a stream, here and below.
    pub(crate) fn report_audiences(
        &mut self,
        call: &CallState,
        out: &mut Outbox,
        viewers: impl Fn(&Transmission) -> usize,
    ) {
        if call.is_controlling() {
            return;
        }
        for held in call.floor.all() {
            // After a merge, upstream does not know our own streams until it has granted them.
            if held.sender.is_above() || self.claims.is_granted(held.sender) {
                self.crossings.report_audience(call, out, held, viewers(held));
            }
        }
        if self.crossings.has_unanswered() {
            self.watch_unanswered(call, out);
        }
    }

    fn watch_unanswered(&self, call: &CallState, out: &mut Outbox) {
        let has_unanswered = self.claims.has_unanswered(call);
        let (repeats, interval) = if call.roster.has_standard_upstream() {
            (has_unanswered || self.crossings.has_unanswered(), CLIENT_REPEAT)
        } else {
            // A silent link is left to the heartbeat.
            let repeats = (self.awaits_root(call) || has_unanswered) && !self.is_silent;
            (repeats, call.settings.timers.link_repeat.0)
        };
        out.timers.run_while(repeats, LinkTimer::Unanswered.into(), call.now, interval);
    }

    /// Returns those whose requests are given up.
    pub(crate) fn repeat_unanswered(&mut self, call: &CallState, out: &mut Outbox) -> Vec<PartyId> {
        let mut given_up = Vec::new();
        if call.roster.has_standard_upstream() {
            given_up = self.claims.repeat_as_client(call, out);
            self.crossings.repeat_unanswered(call, out);
        } else {
            if self.awaits_root(call) {
                self.own.send(call, out, Up::Release);
            }
            self.claims.repeat_unanswered(call, out);
        }
        self.watch_unanswered(call, out);
        given_up
    }

    /// The heartbeat.
    pub(super) fn restate(&mut self, call: &CallState, out: &mut Outbox) {
        self.repeat_unanswered(call, out);
        if self.reaches_root {
            self.own.send(call, out, Up::Release);
        }
        self.claims.check_answered(call, out);
        if !call.is_controlling() {
            for held in call.floor.all() {
                self.crossings.repeat_audience(held.stream);
            }
        }
    }

    /// Tells a node of ours that the routes for one of its streams are live, here and below.
    pub(crate) fn report_ready(&self, call: &CallState, out: &mut Outbox, held: &Transmission) {
        if !call.roster.has_standard_upstream() {
            let ssrc = held.name.video_ssrc.or(held.name.audio_ssrc);
            out.send_up(call, self.link(), Heading::default(), Up::Ready(ssrc));
        }
    }

    pub(super) fn on_end(&mut self, ended: &Transmission) {
        self.crossings.forget(ended.stream);
        self.backoffs.on_end(ended.sender);
    }
}
