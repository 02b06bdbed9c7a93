//! A call's links to other calls, across nodes or within one (TS 24.581 6.5).
//!
//! Linked calls form a tree. Its root is the controlling function and alone arbitrates. Every other
//! call is a non-controlling function with one [`Upstream`] link. Any may have [`Downstream`] links.
//!
//! The standard has the non-controlling function keep no state and repeat nothing. But one datagram
//! lost on a link would then mislead everybody behind it, so two nodes of ours repeat what is
//! unanswered, and restate the rest at every heartbeat. A standard server gets none of that. Above
//! us it is an [`Upstream`] too, and below us it is a member like any handset.
//!
//! Every stream crosses every [`Downstream`] link, once, but never the link that it came by. So the
//! route of a receiver behind a link is live as soon as its own node says so. Route before grant
//! holds for the whole tree: a grant waits until each link has acknowledged the stream, and a call
//! does that only when its own links have.

mod backoff;
mod claims;
mod crossings;
mod downstream;
mod overheard;
mod own_track;
mod reorder;
mod upstream;

use std::collections::BTreeMap;
use std::time::Duration;

pub(super) use self::claims::{Answer, Claim, track_of};
pub(super) use self::crossings::{Tenure, Viewing};
use self::downstream::Downstream;
pub(super) use self::overheard::Overheard;
pub(super) use self::upstream::Upstream;
use crate::server::interface::Role;
use crate::server::outbox::{LinkTimer, Outbox};
use crate::server::service::Notice;
use crate::server::state::{CallState, PartyId, Transmission};
use crate::types::Expiry;
use crate::{Event, EventKind, Link, MemberId, Route, Ssrc, SsrcsInUse, StreamId};

/// A link is silent after this many heartbeats without a word.
const BEATS_PER_SILENCE: u32 = 3;
/// How many announcements a link may leave unanswered before a grant goes ahead without it.
const ANNOUNCEMENT_SENDS: u32 = 3;
/// The usual value of a client's T100 and T101 (TS 24.581 11.1.1).
const CLIENT_REPEAT: Duration = Duration::from_secs(1);
/// How often a client sends a message that is not answered: C100 and its kin (TS 24.581 11.2.1).
const CLIENT_SENDS: u8 = 3;
/// As many transmitters as a call can have.
pub(super) const MAX_MIRRORS: usize = u8::MAX as usize;

#[derive(Debug, Default)]
pub(super) struct Links {
    upstream: Option<Box<Upstream>>,
    downstream: BTreeMap<MemberId, Downstream>,
}

impl Links {
    /// Refuses a second upstream link.
    pub(super) fn add(&mut self, link: MemberId, direction: Link, reference: u32) -> bool {
        match direction {
            Link::Upstream if self.upstream.is_some() => return false,
            Link::Upstream => self.upstream = Some(Box::new(Upstream::new(link, reference))),
            Link::Downstream => _ = self.downstream.insert(link, Downstream::new(link)),
        }
        true
    }

    /// Gives a new downstream link the live streams.
    pub(super) fn greet(&mut self, call: &CallState, out: &mut Outbox, link: MemberId) {
        let Some(downstream) = self.downstream.get_mut(&link) else { return };
        for held in call.floor.streams_for(link) {
            downstream.copy(out, held.stream);
        }
        self.beat(call, out, link);
    }

    pub(super) fn remove(&mut self, call: &CallState, out: &mut Outbox, link: MemberId) {
        out.timers.stop(LinkTimer::Heartbeat(link).into());
        out.timers.stop(LinkTimer::Silence(link).into());
        if self.is_upstream(link) {
            self.upstream = None;
            out.timers.stop(LinkTimer::Unanswered.into());
            out.timers.stop(LinkTimer::Unannounced.into());
        }
        let Some(mut removed) = self.downstream.remove(&link) else { return };
        for held in call.floor.all() {
            if removed.is_copied(held.stream) {
                out.route(Route::RemoveReceiver(held.stream, link));
            }
            if removed.forget(held.stream) {
                self.finish_waiting(call, out, held);
            }
        }
    }

    pub(super) fn upstream(&self) -> Option<&Upstream> {
        self.upstream.as_deref()
    }

    pub(super) fn upstream_mut(&mut self) -> Option<&mut Upstream> {
        self.upstream.as_deref_mut()
    }

    pub(super) fn is_upstream(&self, link: MemberId) -> bool {
        self.upstream().is_some_and(|upstream| upstream.link() == link)
    }

    pub(super) fn claim(&self, party: PartyId) -> Option<&Claim> {
        self.upstream()?.claims.get(party)
    }

    pub(super) fn claim_mut(&mut self, party: PartyId) -> Option<&mut Claim> {
        self.upstream_mut()?.claims.get_mut(party)
    }

    /// Upstream has yet to say what became of a party's request.
    pub(super) fn awaits_upstream(&self, call: &CallState, party: PartyId) -> bool {
        !call.is_controlling() && self.claim(party).is_none_or(Claim::is_unanswered)
    }

    /// Routes a new stream across the links and tells them of it.
    pub(super) fn on_grant(&mut self, call: &CallState, out: &mut Outbox, held: &Transmission) {
        if let Some(upstream) = self.upstream_mut()
            && upstream.claims.is_granted(held.sender)
        {
            upstream.crossings.copy(out, held.stream);
        }
        for downstream in self.onward(held) {
            downstream.offer(call, out, held);
        }
        if self.is_awaited(held.stream) {
            let (timer, interval) =
                (LinkTimer::Announcement(held.stream), call.settings.timers.link_repeat.0);
            out.timers.repeat(timer.into(), call.now, interval, ANNOUNCEMENT_SENDS);
        }
    }

    /// Routes a restored stream to the links below.
    pub(super) fn restore_stream(&mut self, out: &mut Outbox, held: &Transmission) {
        for downstream in self.onward(held) {
            downstream.copy(out, held.stream);
        }
    }

    /// For a transmission that is no longer on the floor.
    pub(super) fn on_end(&mut self, call: &CallState, out: &mut Outbox, ended: &Transmission) {
        for timer in [LinkTimer::Announcement, LinkTimer::Lease, LinkTimer::Overstay] {
            out.timers.stop(timer(ended.stream).into());
        }
        if let Some(upstream) = self.upstream_mut() {
            upstream.on_end(ended);
        }
        for downstream in self.onward(ended) {
            downstream.announce_end(call, out, ended);
        }
    }

    /// A link's streams differ only by SSRC, and only the sender's own node knows it by its address.
    /// So that node says what it sees, and each other node passes it on the way that the stream
    /// goes: at once, and in every later announcement, request and question.
    pub(super) fn on_new_ssrcs(&mut self, call: &CallState, out: &mut Outbox, sender: PartyId) {
        if let Some(held) = call.floor.of(sender) {
            identify(call, out, held);
            for downstream in self.onward(held) {
                downstream.announce(call, out, held);
            }
        }
        if let Some(upstream) = self.upstream() {
            upstream.claims.restate(call, out, sender);
        }
    }

    /// Whether a stream's grant waits for a link.
    pub(super) fn is_awaited(&self, stream: StreamId) -> bool {
        self.downstream.values().any(|downstream| downstream.is_awaited(stream))
    }

    pub(super) fn is_copied_up(&self, stream: StreamId) -> bool {
        self.upstream().is_some_and(|upstream| upstream.crossings.is_copied(stream))
    }

    /// How many links a stream is copied to.
    pub(super) fn copies(&self, stream: StreamId) -> usize {
        let down = self.downstream.values().filter(|downstream| downstream.is_copied(stream));
        down.count() + usize::from(self.is_copied_up(stream))
    }

    /// Our own nodes name the stream in their acknowledgement. One that names none stands for all.
    pub(super) fn on_ready(
        &mut self,
        call: &CallState,
        out: &mut Outbox,
        link: MemberId,
        ssrc: Option<Ssrc>,
    ) {
        for held in call.floor.all() {
            if ssrc.is_none_or(|ssrc| held.name.has(ssrc))
                && let Some(downstream) = self.downstream.get_mut(&link)
                && downstream.is_awaited(held.stream)
            {
                downstream.copy(out, held.stream);
                self.finish_waiting(call, out, held);
            }
        }
    }

    pub(super) fn on_announcement_timer(
        &mut self,
        call: &CallState,
        out: &mut Outbox,
        stream: StreamId,
        expiry: Expiry,
    ) {
        let Some(held) = call.floor.stream(stream) else { return };
        for downstream in self.downstream.values_mut().filter(|it| it.is_awaited(stream)) {
            match expiry {
                Expiry::Repeat => downstream.announce(call, out, held),
                Expiry::Final => downstream.give_up_waiting(out, stream),
            }
        }
        self.finish_waiting(call, out, held);
    }

    /// Lets a grant go ahead, if it waits for no other link.
    fn finish_waiting(&self, call: &CallState, out: &mut Outbox, held: &Transmission) {
        if self.is_awaited(held.stream) {
            return;
        }
        out.timers.stop(LinkTimer::Announcement(held.stream).into());
        match self.upstream() {
            Some(upstream) if held.sender.is_above() => upstream.report_ready(call, out, held),
            _ if held.is_permitted() => out.send(call, held.sender, Notice::Granted),
            _ => {}
        }
    }

    /// The links that lead away from the root, but for the one that a stream comes by.
    fn onward(&mut self, held: &Transmission) -> impl Iterator<Item = &mut Downstream> {
        let origin = held.sender.member();
        self.downstream.iter_mut().filter(move |&(&link, _)| link != origin).map(|(_, it)| it)
    }

    pub(super) fn restate_streams(&mut self, call: &CallState, out: &mut Outbox) {
        for downstream in self.downstream.values_mut() {
            downstream.restate(call, out);
        }
    }

    pub(super) fn restate_streams_to(
        &mut self,
        call: &CallState,
        out: &mut Outbox,
        link: MemberId,
    ) {
        if let Some(downstream) = self.downstream.get_mut(&link) {
            downstream.restate(call, out);
        }
    }

    /// Restates everything to a node of ours, now and at each heartbeat from now on.
    pub(super) fn beat(&mut self, call: &CallState, out: &mut Outbox, link: MemberId) {
        if !has_heartbeat(call, link) {
            return;
        }
        let interval = call.settings.timers.link_silence.0 / BEATS_PER_SILENCE;
        out.timers.start(LinkTimer::Heartbeat(link).into(), call.now, interval);
        match self.upstream_mut() {
            Some(upstream) if upstream.link() == link => upstream.restate(call, out),
            _ => self.restate_streams_to(call, out, link),
        }
    }

    pub(super) fn beat_on_all(&mut self, call: &CallState, out: &mut Outbox) {
        for link in call.roster.links() {
            if self.expects_word_from(call, link) {
                self.beat(call, out, link);
            }
        }
    }

    pub(super) fn hear_from(&mut self, call: &CallState, out: &mut Outbox, link: MemberId) {
        if self.set_silent(link, false) && self.expects_word_from(call, link) {
            out.report(Event::of_member(EventKind::LinkRestored, link));
        }
        await_word_from(call, out, link);
    }

    pub(super) fn on_silence(&mut self, call: &CallState, out: &mut Outbox, link: MemberId) {
        self.set_silent(link, true);
        if self.expects_word_from(call, link) {
            out.report(Event::of_member(EventKind::LinkSilent, link));
        }
    }

    /// Tells whether it was silent before.
    fn set_silent(&mut self, link: MemberId, is_silent: bool) -> bool {
        match (self.downstream.get_mut(&link), &mut self.upstream) {
            (Some(downstream), _) => downstream.set_silent(is_silent),
            (None, Some(upstream)) => upstream.set_silent(is_silent),
            (None, None) => false,
        }
    }

    /// An upstream link is only held ready until the merge, and after a split.
    fn expects_word_from(&self, call: &CallState, link: MemberId) -> bool {
        !self.is_upstream(link) || call.role != Role::Controlling
    }

    pub(super) fn save_sequences(&self) -> Vec<(u32, u16)> {
        self.downstream.iter().map(|(link, it)| (link.0, it.sequence_to_save())).collect()
    }

    pub(super) fn restore_sequences(&mut self, saved: &[(u32, u16)]) {
        for &(link, sequence) in saved {
            if let Some(downstream) = self.downstream.get_mut(&MemberId(link)) {
                downstream.restore_sequence(sequence);
            }
        }
    }
}

fn has_heartbeat(call: &CallState, link: MemberId) -> bool {
    call.roster.link(link).is_some_and(|profile| !profile.is_standard_link())
}

/// A standard server may be quiet for as long as it is asked nothing.
pub(super) fn await_word_from(call: &CallState, out: &mut Outbox, link: MemberId) {
    let timer = LinkTimer::Silence(link).into();
    if has_heartbeat(call, link) {
        out.timers.start(timer, call.now, call.settings.timers.link_silence.0);
    } else {
        out.timers.stop(timer);
    }
}

/// Tells the distributor what is known of a stream that comes over a link.
pub(super) fn identify(call: &CallState, out: &mut Outbox, held: &Transmission) {
    let ssrcs = call.floor.ssrcs_in_use(held.sender);
    if !held.sender.is_local() && ssrcs != SsrcsInUse::default() {
        out.route(Route::Identify(held.stream, ssrcs));
    }
}
