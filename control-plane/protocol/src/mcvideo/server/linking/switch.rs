//! Becoming a non-controlling function (TS 24.581 6.5.2.3), and controlling again (6.3.2.3).
//!
//! A call gives up control only once a *probe* has come back from a root. The probe is an End
//! Request under the call's own reference: any controlling function answers it, and it ends nothing.
//! If it comes back up a downstream leg instead, the links form a loop.

use std::collections::BTreeMap;

use super::backoff::Refusal;
use super::claims::{Claim, LINK};
use super::mirror::News;
use super::{LinkTimer, Server};
use crate::mcvideo::server::Timer;
use crate::mcvideo::{Fields, Kind, Message};
use crate::wire::{Source, TrackInfo};
use crate::{CallType, Discard, Event, EventKind, MemberId, Reason, Role};

#[derive(Debug)]
pub(super) struct Upstream {
    leg: MemberId,
    /// For what the call asks on its own account.
    own_reference: u32,
    pub role: Role,
    /// A probe has come back from a root, and nothing since has cast doubt on that.
    pub reaches_root: bool,
    pub claims: BTreeMap<MemberId, Claim>,
    /// Claims that we have ended, until upstream confirms it.
    pub endings: Vec<TrackInfo>,
    pub refusals: BTreeMap<MemberId, Refusal>,
    pub news: News,
    /// What upstream's indicator shows, unless that is a normal call.
    pub call_type: Option<CallType>,
}

impl Upstream {
    pub(super) fn new(leg: MemberId, own_reference: u32) -> Self {
        Self {
            leg,
            own_reference,
            role: Role::Controlling,
            reaches_root: false,
            claims: BTreeMap::new(),
            endings: Vec::new(),
            refusals: BTreeMap::new(),
            news: News::default(),
            call_type: None,
        }
    }

    pub(super) fn awaits_root(&self) -> bool {
        self.role != Role::Controlling && !self.reaches_root
    }
}

impl Server {
    pub(in crate::mcvideo::server) fn current_role(&self) -> Role {
        self.links.upstream.as_ref().map_or(Role::Controlling, |upstream| upstream.role)
    }

    /// Whether this call arbitrates.
    pub(in crate::mcvideo::server) fn is_controlling(&self) -> bool {
        self.current_role() != Role::NonControlling
    }

    pub(in crate::mcvideo::server) fn source(&self) -> Source {
        if self.is_controlling() { Source::Controlling } else { Source::NonControlling }
    }

    /// The type of the whole tree's call, or else of this one.
    pub(in crate::mcvideo::server) fn call_type(&self) -> CallType {
        let of_tree = self.links.upstream.as_ref().and_then(|upstream| upstream.call_type);
        of_tree.unwrap_or(self.settings.call_type)
    }

    pub(super) fn upstream_leg(&self) -> Option<MemberId> {
        self.links.upstream.as_ref().map(|upstream| upstream.leg)
    }

    /// An upstream leg is only held ready until the merge, and after a split.
    pub(super) fn expects_word_from(&self, leg: MemberId) -> bool {
        self.upstream_leg() != Some(leg) || self.current_role() != Role::Controlling
    }

    pub(super) fn is_upstream_silent(&self) -> bool {
        self.upstream_leg()
            .and_then(|leg| self.links.legs.get(&leg))
            .is_some_and(|leg| leg.is_silent)
    }

    pub(super) fn own_track(&self) -> Option<TrackInfo> {
        let references = vec![self.links.upstream.as_ref()?.own_reference];
        Some(TrackInfo { queueing: false, participant_type: LINK.to_owned(), references })
    }

    /// Step 2 (6.5.2.3.3). The call goes on arbitrating until its probe is answered.
    pub(in crate::mcvideo::server) fn begin_merge(&mut self) -> Result<(), Reason> {
        let upstream = self.links.upstream.as_mut().ok_or(Reason::NoUpstream)?;
        if upstream.role == Role::Controlling {
            upstream.role = Role::Merging;
            let leg = upstream.leg;
            self.links.legs.entry(leg).and_modify(|leg| leg.is_silent = false);
            self.await_word_from(leg);
            self.beat(leg);
        }
        Ok(())
    }

    pub(super) fn probe(&mut self) {
        if let Some(track) = self.own_track() {
            self.send_upstream(Kind::TransmissionEndRequest, track, Fields::default());
        }
    }

    pub(super) fn is_our_own_probe(&self, track: &TrackInfo) -> bool {
        let own = self.links.upstream.as_ref().map(|upstream| &upstream.own_reference);
        own.is_some() && track.references.first() == own
    }

    /// The newest link of a loop has yet to reach a root, and gives way at once. An older one does
    /// only if its next probe comes round too.
    pub(super) fn on_loop(&mut self) {
        match &mut self.links.upstream {
            Some(upstream) if upstream.reaches_root => {
                upstream.reaches_root = false;
                self.watch_unanswered();
            }
            _ => self.split_for(Reason::Loop),
        }
    }

    /// A message under our own reference.
    pub(super) fn on_answer_to_us(
        &mut self,
        leg: MemberId,
        message: &Message,
    ) -> Result<(), Discard> {
        match message.kind {
            Kind::TransmissionEndResponse => self.on_root_reached(leg),
            // How the standard's text answers the probe (6.3.5.3.7, 6.3.5.4.5).
            Kind::TransmissionIdle | Kind::TransmissionNotification => {
                self.on_root_reached(leg);
                return self.on_news_from_upstream(leg, message);
            }
            Kind::ReceptionEndRequest => {
                self.send_on_leg(
                    leg,
                    &Message::new(Kind::ReceptionEndResponse, message.fields.clone()),
                );
            }
            Kind::QueuePositionInfo | Kind::ReceiveMediaResponse | Kind::ReceptionEndResponse => {}
            _ => return Err(Discard::NoProcedure),
        }
        self.acknowledge(leg, message);
        Ok(())
    }

    fn on_root_reached(&mut self, leg: MemberId) {
        let Some(upstream) = self.links.upstream.as_mut().filter(|upstream| upstream.awaits_root())
        else {
            return;
        };
        upstream.reaches_root = true;
        if std::mem::replace(&mut upstream.role, Role::NonControlling) == Role::Merging {
            self.report(Event::of_member(EventKind::CallMerged, leg));
            self.restart_controlling_timers();
        }
        self.arbitrate();
        // Brings the live streams now, and not at the next heartbeat.
        if let Some(track) = self.own_track() {
            self.send_upstream(Kind::QueuePositionRequest, track, Fields::default());
        }
    }

    /// Transmitters here go on, and the queue keeps its order for a split. But those who have had no
    /// answer would give up waiting, and a later grant would be lost on them.
    pub(super) fn on_upstream_silence(&mut self) {
        let Some(upstream) = &mut self.links.upstream else { return };
        (upstream.reaches_root, upstream.news) = (false, News::default());
        if upstream.role != Role::NonControlling {
            return upstream.endings.clear();
        }
        for request in self.queue.waiting().to_vec() {
            if self.awaits_upstream(request.member) {
                self.reject(request.member, Reason::LinkSilent);
                self.send(request.member, Kind::CancelRequestNotify, Fields::default());
            }
        }
    }

    /// 6.5.4.16, 6.3.2.3: the passive queue becomes the active one, and who has permission keeps it
    /// (6.5.5.4.8). The leg stays, ready for another merge.
    pub(in crate::mcvideo::server) fn split_for(&mut self, reason: Reason) {
        let Some(leg) = self.upstream_leg().filter(|_| self.current_role() != Role::Controlling)
        else {
            return;
        };
        self.report(Event::of_member(EventKind::CallSplit, leg).because(reason));
        self.withdraw_audiences();
        self.end_mirrors(reason);
        self.set_upstream_call_type(None);
        if let Some(upstream) = &mut self.links.upstream {
            (upstream.role, upstream.reaches_root, upstream.news) =
                (Role::Controlling, false, News::default());
            upstream.refusals.clear();
        }
        self.timers.stop(LinkTimer::Heartbeat(leg).into());
        self.stop_spreading_to(leg);
        self.restart_controlling_timers();
        for stream in self.streams() {
            self.update_mode(stream, false);
        }
        self.cap_urgencies();
        self.enforce_rights();
    }

    /// T1, T5, T11 and the Duration run only where the call is arbitrated.
    pub(super) fn restart_controlling_timers(&mut self) {
        self.timers.stop(Timer::Inactivity);
        self.start_inactivity();
        self.watch_reception_inactivity();
        for stream in self.streams() {
            self.watch_audience(stream);
            self.watch_duration(stream);
        }
    }
}
