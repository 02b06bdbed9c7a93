//! Calls linked into a tree, across nodes or within one (TS 24.581 6.5).
//!
//! The root is the controlling function and alone arbitrates. Every other call is a non-controlling
//! function with one upstream leg. Any of them may have downstream legs.
//!
//! A call keeps the same list of transmissions and the same queue in either role, which is why a
//! merge or a split loses neither. Only who fills them changes: the arbiter, or the answers that
//! come from upstream. Whoever transmits or waits behind a leg has a participant of its own here, a
//! *proxy*, so the machines of 6.3 treat it like any other.
//!
//! | File | Job |
//! |---|---|
//! | `downstream` | Requests that come up a leg, by Track Info |
//! | `spread` | Each stream's way down the other legs |
//! | `claims` | Our own requests upstream (6.5.4.2 to 6.5.4.5) |
//! | `upstream` | The answers to them (6.5.4.6 to 6.5.4.11, 6.5.5) |
//! | `mirror` | The streams that come from upstream (6.5.4.8, 6.5.4.9, 6.5.4.12) |
//! | `identity` | The SSRCs of a sender that ignores its grant |
//! | `backoff` | How soon a camera that upstream refused asks again |
//! | `switch` | Merge, split and loops (6.5.2.3, 6.3.2.3) |
//! | `saving` | What outlives the process |
//!
//! The standard has the non-controlling function keep no state and repeat nothing. But one datagram
//! lost on a leg would then mislead everybody behind it, so both ends repeat what is unanswered,
//! and restate the rest at every heartbeat.

mod backoff;
mod claims;
mod downstream;
mod identity;
mod mirror;
mod saving;
mod spread;
mod switch;
mod upstream;

use std::collections::BTreeMap;

pub(super) use self::spread::Spread;
use self::switch::Upstream;
use super::membership::Participant;
use super::{Server, Timer};
use crate::mcvideo::{Fields, Kind, Message};
use crate::timers::Expiry;
use crate::wire::TrackInfo;
use crate::{Discard, Event, EventKind, Link, MemberId, MemberProfile, Reason, StreamId};

/// A leg is silent after this many heartbeats without a word.
const BEATS_PER_SILENCE: u32 = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum LinkTimer {
    Heartbeat(MemberId),
    Silence(MemberId),
    /// Repeats what upstream has not answered.
    Unanswered,
    /// Repeats a notification to the legs that its grant waits for.
    Spread(StreamId),
    /// Runs from upstream's last mention of a stream.
    Lease(StreamId),
}

impl From<LinkTimer> for Timer {
    fn from(timer: LinkTimer) -> Self {
        Self::Link(timer)
    }
}

#[derive(Debug, Default)]
pub(super) struct Links {
    legs: BTreeMap<MemberId, Leg>,
    upstream: Option<Box<Upstream>>,
    proxies: BTreeMap<MemberId, Proxy>,
    proxies_so_far: u32,
}

#[derive(Debug)]
struct Leg {
    profile: MemberProfile,
    /// Numbers what we tell it about streams, so that it can see what was overtaken.
    sequence: u16,
    /// It has answered lately, so a grant should wait for it.
    is_prompt: bool,
    is_silent: bool,
}

/// The way to a participant that is behind a leg.
#[derive(Debug)]
struct Proxy {
    leg: MemberId,
    /// `None` behind the upstream leg, where the participant only stands for a stream.
    track: Option<TrackInfo>,
}

impl Server {
    pub(super) fn has_legs(&self) -> bool {
        !self.links.legs.is_empty()
    }

    pub(super) fn is_leg(&self, member: MemberId) -> bool {
        self.links.legs.contains_key(&member)
    }

    pub(super) fn is_proxy(&self, member: MemberId) -> bool {
        self.links.proxies.contains_key(&member)
    }

    /// The member that the node knows: a proxy's leg, or else the participant itself.
    pub(super) fn origin(&self, member: MemberId) -> MemberId {
        self.links.proxies.get(&member).map_or(member, |proxy| proxy.leg)
    }

    /// The participants that signalling means by `member`.
    pub(super) fn standing_for(&self, member: MemberId) -> Vec<MemberId> {
        let proxies = self.links.proxies.iter().filter(|(_, proxy)| proxy.leg == member);
        proxies.map(|(&proxy, _)| proxy).chain(self.profile(member).map(|_| member)).collect()
    }

    /// Who a proxy stands for, unless it asked for privacy.
    pub(super) fn user_behind(&self, member: MemberId) -> Option<String> {
        let profile = self.profile(member).filter(|_| self.is_proxy(member))?;
        (!profile.privacy).then(|| profile.user.clone())
    }

    /// For the upstream leg this is step 1 of a merge (6.5.2.3.2).
    pub(super) fn admit_leg(&mut self, member: MemberId, link: Link, profile: MemberProfile) {
        let was_named = self.links.legs.get(&member).is_some_and(|leg| leg.profile.initiator);
        self.initiator.follow(member, was_named, &profile);
        if let Some(leg) = self.links.legs.get_mut(&member) {
            let sends = profile.sends;
            leg.profile = profile;
            for proxy in self.standing_for(member) {
                self.participants.entry(proxy).and_modify(|it| it.profile.sends = sends);
            }
            return self.enforce_rights();
        }
        self.add_leg(member, link, profile);
        if link == Link::Downstream {
            self.spread_live_streams(member);
            self.start_heartbeat(member);
        }
        if self.initiator.is(member) {
            self.enforce_rights();
        }
    }

    pub(super) fn add_leg(&mut self, member: MemberId, link: Link, profile: MemberProfile) {
        if link == Link::Upstream {
            if self.links.upstream.is_some() {
                return;
            }
            self.links.upstream = Some(Box::new(Upstream::new(member, profile.temporary_id)));
        }
        self.links
            .legs
            .insert(member, Leg { profile, sequence: 0, is_prompt: false, is_silent: false });
    }

    pub(super) fn dismiss_leg(&mut self, leg: MemberId) {
        if self.upstream_leg() == Some(leg) {
            self.split_for(Reason::Left);
            self.links.upstream = None;
            self.timers.stop(LinkTimer::Unanswered.into());
        }
        self.links.legs.remove(&leg);
        self.timers.stop(LinkTimer::Heartbeat(leg).into());
        self.timers.stop(LinkTimer::Silence(leg).into());
        self.stop_spreading_to(leg);
        let proxies = self.standing_for(leg);
        // The queue first, or its places would go to those who are leaving with them.
        for &proxy in &proxies {
            self.cancel_request(proxy, Reason::Left);
        }
        for &proxy in &proxies {
            self.end_transmission(proxy, Reason::Left, None);
        }
        self.arbitrate();
        self.forget_idle_proxies();
    }

    /// Release step 1 (6.5.4.14). Upstream is told that nobody here transmits or waits any more.
    pub(super) fn release_legs(&mut self) {
        self.reconcile_claims();
        self.links = Links::default();
    }

    /// Proxies are numbered down from the top, far from the numbers that the node gives out.
    fn add_proxy(&mut self, proxy: Proxy, profile: MemberProfile) -> MemberId {
        self.links.proxies_so_far = self.links.proxies_so_far.wrapping_add(1) & (u32::MAX >> 1);
        let member = MemberId(u32::MAX - self.links.proxies_so_far);
        self.links.proxies.insert(member, proxy);
        self.participants.insert(member, Participant::new(profile));
        member
    }

    fn forget_idle_proxies(&mut self) {
        let is_idle = |&proxy: &MemberId| {
            self.transmission_of(proxy).is_none() && self.queue.find(proxy).is_none()
        };
        for proxy in self.links.proxies.keys().copied().filter(is_idle).collect::<Vec<MemberId>>() {
            self.links.proxies.remove(&proxy);
            self.participants.remove(&proxy);
        }
    }

    /// One that only stands for a stream from upstream is sent nothing.
    pub(super) fn send_to_proxy(&mut self, to: MemberId, mut message: Message) {
        if let Some(Proxy { leg, track: Some(track) }) = self.links.proxies.get(&to) {
            message.fields.track_info = Some(track.clone());
            self.send_on_leg(*leg, &message);
        }
    }

    fn send_on_leg(&mut self, leg: MemberId, message: &Message) {
        if let Some(control) = self.links.legs.get(&leg).and_then(|leg| leg.profile.control) {
            self.send_datagram(leg, control, message);
        }
    }

    fn send_tracked(&mut self, leg: MemberId, kind: Kind, track: TrackInfo, fields: Fields) {
        self.send_on_leg(leg, &Message::new(kind, Fields { track_info: Some(track), ..fields }));
    }

    /// Answers a message that asks for an acknowledgement, back along its track.
    fn acknowledge(&mut self, leg: MemberId, message: &Message) {
        if let Some(mut ack) = message.ack(self.source()) {
            ack.fields.track_info.clone_from(&message.fields.track_info);
            self.send_on_leg(leg, &ack);
        }
    }

    pub(super) fn on_leg_message(
        &mut self,
        leg: MemberId,
        message: &Message,
    ) -> Result<(), Discard> {
        self.forget_idle_proxies();
        self.hear_from(leg);
        if self.upstream_leg() == Some(leg) {
            self.on_upstream_message(leg, message)
        } else {
            self.on_downstream_message(leg, message)
        }
    }

    fn hear_from(&mut self, member: MemberId) {
        let Some(leg) = self.links.legs.get_mut(&member) else { return };
        leg.is_prompt = true;
        if std::mem::take(&mut leg.is_silent) && self.expects_word_from(member) {
            self.report(Event::of_member(EventKind::LinkRestored, member));
        }
        self.await_word_from(member);
    }

    fn await_word_from(&mut self, leg: MemberId) {
        self.timers.start(
            LinkTimer::Silence(leg).into(),
            self.now,
            self.settings.timers.link_silence.0,
        );
    }

    fn start_heartbeat(&mut self, leg: MemberId) {
        let interval = self.settings.timers.link_silence.0 / BEATS_PER_SILENCE;
        self.timers.start(LinkTimer::Heartbeat(leg).into(), self.now, interval);
    }

    /// Restates everything to every leg, now and at each heartbeat from now on.
    pub(super) fn beat_on_all_legs(&mut self) {
        let legs = self.links.legs.keys().copied().filter(|&leg| self.expects_word_from(leg));
        for leg in legs.collect::<Vec<MemberId>>() {
            self.beat(leg);
        }
    }

    fn beat(&mut self, leg: MemberId) {
        self.start_heartbeat(leg);
        if self.upstream_leg() == Some(leg) {
            self.restate_claims();
        } else {
            self.restate_streams(leg);
        }
    }

    fn on_leg_silence(&mut self, member: MemberId) {
        let Some(leg) = self.links.legs.get_mut(&member) else { return };
        (leg.is_silent, leg.is_prompt) = (true, false);
        if self.expects_word_from(member) {
            self.report(Event::of_member(EventKind::LinkSilent, member));
        }
        if self.upstream_leg() == Some(member) {
            self.on_upstream_silence();
        } else {
            // A grant would only stall the queue. Its transmitters last as long as their media.
            for proxy in self.standing_for(member) {
                self.cancel_request(proxy, Reason::LinkSilent);
            }
            // If it returns, its heartbeat says who still watches.
            self.forget_watchers_behind(member);
        }
        self.arbitrate();
    }

    pub(super) fn on_link_timer(&mut self, timer: LinkTimer, expiry: Expiry) {
        match timer {
            LinkTimer::Heartbeat(leg) => self.beat(leg),
            LinkTimer::Silence(leg) => self.on_leg_silence(leg),
            LinkTimer::Unanswered => self.repeat_unanswered(),
            LinkTimer::Spread(stream) => self.on_spread_timer(stream, expiry),
            LinkTimer::Lease(stream) => self.expire_mirror(stream),
        }
    }
}
