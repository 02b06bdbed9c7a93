//! Telling a party to stop until it does: in pending revoke (6.3.5.6), and when it sends media
//! without permission (6.3.5.7). One pair of timers serves both.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use crate::server::outbox::{Outbox, Timer};
use crate::server::service::{Notice, Rules};
use crate::server::state::{CallState, PartyId};
use crate::{Event, EventKind, MemberId};

/// Media and control take different paths, so a transmission's last packets can arrive after its
/// end. For this long they are dropped without a reproach.
const MEDIA_IN_FLIGHT: Duration = Duration::from_millis(500);

/// Only of the call's own members. Of one behind a link, its own node knows.
#[derive(Debug, Default)]
pub(crate) struct Revocations(BTreeMap<MemberId, Conduct>);

/// Signalling is told each thing once, however long it goes on.
#[derive(Debug, Default)]
struct Conduct {
    stopped_at: Option<Instant>,
    is_reported_stray: bool,
    is_reported_unresponsive: bool,
}

impl Revocations {
    /// Sends the first Revoke (6.3.5.6.2, 6.3.5.7.2).
    pub(super) fn start(&self, call: &CallState, out: &mut Outbox, party: PartyId) {
        self.repeat(call, out, party);
        let timers = &call.settings.timers;
        // Even without a grace, stray media gets one answer in a while and not one per report.
        let grace =
            if timers.revoke_grace.0.is_zero() { MEDIA_IN_FLIGHT } else { timers.revoke_grace.0 };
        out.timers.repeat(Timer::Revoke(party), call.now, timers.revoke_repeat.0, u32::MAX);
        out.timers.start(Timer::RevokeGrace(party), call.now, grace);
    }

    /// Sends another (6.3.5.6.3, 6.3.5.7.3).
    pub(crate) fn repeat(&self, call: &CallState, out: &mut Outbox, party: PartyId) {
        let reason = call.floor.of(party).and_then(|held| held.revoking);
        out.send(call, party, Notice::Revoke(reason, call.ssrcs_of(party)));
    }

    pub(super) fn stop(&self, out: &mut Outbox, party: PartyId) {
        out.timers.stop(Timer::Revoke(party));
        out.timers.stop(Timer::RevokeGrace(party));
    }

    /// It has ignored being told to stop. The notes to TS 24.581 6.3.5.6.3 advise disconnecting such
    /// a client, which is signalling's to do.
    pub(super) fn give_up(&mut self, out: &mut Outbox, party: PartyId) {
        self.stop(out, party);
        let PartyId::Local(member) = party else { return };
        let conduct = self.0.entry(member).or_default();
        if !conduct.is_reported_unresponsive {
            conduct.is_reported_unresponsive = true;
            out.report(Event::of_member(EventKind::MemberUnresponsive, member));
        }
    }

    /// From now on its media is stray, once what is in flight has arrived.
    pub(crate) fn note_end_of_media(&mut self, call: &CallState, member: MemberId) {
        if call.roster.profile(member).is_some() {
            self.0.entry(member).or_default().stopped_at = Some(call.now);
        }
    }

    /// It has been told to stop sending stray media, and has yet to answer (TS 24.581 6.5.5.3.9).
    pub(crate) fn awaits_release(&self, party: PartyId) -> bool {
        party.is_local() && self.0.get(&party.member()).is_some_and(|it| it.is_reported_stray)
    }

    /// Media from a handset that has no permission (6.3.5.3.8, 6.3.5.4.6).
    pub(super) fn on_stray_media(
        &mut self,
        call: &CallState,
        out: &mut Outbox,
        rules: &Rules,
        member: MemberId,
    ) {
        let is_at_fault = match self.0.get(&member).and_then(|conduct| conduct.stopped_at) {
            Some(stopped_at) => call.now.duration_since(stopped_at) >= MEDIA_IN_FLIGHT,
            // A non-controlling function makes no exception for an idle call (TS 24.581 6.5.5.3.9).
            None => {
                rules.revokes_stray_media_when_idle
                    || !call.floor.is_idle()
                    || !call.is_controlling()
            }
        };
        if !is_at_fault || out.timers.is_running(Timer::RevokeGrace(member.into())) {
            return;
        }
        self.start(call, out, member.into());
        let conduct = self.0.entry(member).or_default();
        let goes_without_saying =
            conduct.is_reported_unresponsive && !rules.reports_stray_media_of_unresponsive;
        if !conduct.is_reported_stray && !goes_without_saying {
            conduct.is_reported_stray = true;
            out.report(Event::of_member(EventKind::StrayMedia, member));
        }
    }

    /// Leaves the state "not permitted but sends media".
    pub(super) fn forgive(&mut self, call: &CallState, out: &mut Outbox, party: PartyId) {
        self.stop(out, party);
        if let PartyId::Local(member) = party
            && let Some(conduct) = self.0.get_mut(&member)
            && (conduct.is_reported_stray || conduct.is_reported_unresponsive)
        {
            *conduct = Conduct { stopped_at: Some(call.now), ..Conduct::default() };
        }
    }

    pub(super) fn forget(&mut self, out: &mut Outbox, party: PartyId) {
        self.stop(out, party);
        if let PartyId::Local(member) = party {
            self.0.remove(&member);
        }
    }
}
