//! What is known of a call. Reception control, the links and the services only read it.
//!
//! The standards' states are read off it and not stored a second time, so they cannot disagree:
//! general floor control is Idle when the [`Floor`] has no transmission, and a participant is
//! permitted when it has one.

mod above;
mod edges;
mod floor;
mod initiator;
mod party;
mod roster;
mod transmission;

use std::time::Instant;

pub(super) use self::above::Above;
pub(super) use self::edges::{Edges, Ending};
pub(super) use self::floor::Floor;
pub(super) use self::initiator::Initiator;
pub(super) use self::party::PartyId;
pub(super) use self::roster::Roster;
pub(super) use self::transmission::{Introduction, Neighbours, Transmission, whole_seconds};
use crate::server::interface::{CallSettings, Role};
use crate::types::Urgency;
use crate::wire::{Indicator, Source, TrackInfo};
use crate::{CallType, Event, EventKind, MemberId, MemberProfile, Reception, Ssrcs};

#[derive(Debug)]
pub(super) struct CallState {
    pub settings: CallSettings,
    /// The time of the input being handled.
    pub now: Instant,
    pub roster: Roster,
    pub floor: Floor,
    pub role: Role,
    pub above: Above,
}

impl CallState {
    pub(super) fn new(now: Instant, settings: CallSettings) -> Self {
        Self {
            settings,
            now,
            roster: Roster::default(),
            floor: Floor::default(),
            role: Role::Controlling,
            above: Above::default(),
        }
    }

    /// Whether this call arbitrates.
    pub(super) fn is_controlling(&self) -> bool {
        self.role != Role::NonControlling
    }

    /// A server that is not ours arbitrates, so only the standard's messages go up.
    pub(super) fn obeys_standard_server(&self) -> bool {
        !self.is_controlling() && self.roster.has_standard_upstream()
    }

    /// Whether members may be told that nobody transmits.
    pub(super) fn is_idle(&self) -> bool {
        self.floor.is_idle() && !self.above.may_be_busy
    }

    /// What its acknowledgements say that it is.
    pub(super) fn source(&self) -> Source {
        if self.is_controlling() { Source::Controlling } else { Source::NonControlling }
    }

    /// The type of the whole tree's call, or else of this one.
    pub(super) fn call_type(&self) -> CallType {
        match self.above.call_type() {
            CallType::Normal => self.settings.call_type,
            special => special,
        }
    }

    /// Upstream's, for our messages to carry (TS 24.581 6.5.4.6), unless this call's type is graver.
    pub(super) fn indicator_from_above(&self) -> Option<Indicator> {
        self.above.indicator.filter(|it| it.call_type() == self.call_type())
    }

    /// In a broadcast, nobody behind a non-controlling function is invited to ask (TS 24.581 6.5.4.6).
    pub(super) fn is_audience(&self) -> bool {
        !self.is_controlling() && self.call_type() == CallType::Broadcast
    }

    /// The members that a stream may be sent to.
    pub(super) fn audience_of(&self, held: &Transmission) -> impl Iterator<Item = MemberId> {
        self.roster.members().filter(move |&member| held.is_for(member))
    }

    pub(super) fn is_urgent(&self) -> bool {
        Urgency::from(self.call_type()) != Urgency::Normal
    }

    /// The most that a request may declare. A non-controlling function leaves that to the root.
    pub(super) fn highest_urgency(&self) -> Urgency {
        if self.is_controlling() { self.call_type().into() } else { Urgency::Emergency }
    }

    pub(super) fn may_transmit(&self, party: PartyId) -> bool {
        // Upstream could not answer one whose track has no room for our reference.
        let can_ask =
            self.is_controlling() || self.roster.track(party).is_none_or(TrackInfo::has_room);
        let has_right = |profile| self.has_right_to_transmit(party.member(), profile);
        can_ask && self.roster.profile(party).is_some_and(has_right)
    }

    /// The same, with the profile at hand. In a broadcast only the initiator has it.
    pub(super) fn has_right_to_transmit(&self, member: MemberId, profile: &MemberProfile) -> bool {
        let is_broadcast = self.settings.call_type == CallType::Broadcast;
        profile.sends && (!is_broadcast || self.roster.initiator().is(member))
    }

    /// A stream is automatic if either upstream or the call's own settings want that.
    pub(super) fn mode_given(&self, upstream_wants: Reception) -> Reception {
        match upstream_wants {
            Reception::Automatic => Reception::Automatic,
            Reception::Manual => self.settings.reception_mode(),
        }
    }

    /// How many may transmit at once, not counting one that overrides them.
    pub(super) fn places(&self) -> usize {
        self.settings.max_transmitters.get().into()
    }

    pub(super) fn has_free_place(&self) -> bool {
        self.floor.placed().len() < self.places()
    }

    /// Signalling knows a party behind a link only as that link, and by its name.
    pub(super) fn event(&self, kind: EventKind, party: PartyId) -> Event {
        Event { user: self.roster.user_behind(party), ..Event::of_member(kind, party.member()) }
    }

    /// The SSRCs that a party transmits with, or would.
    pub(super) fn ssrcs_of(&self, party: PartyId) -> Ssrcs {
        match self.floor.of(party) {
            Some(held) => held.ssrcs,
            None => self.roster.profile(party).map(|profile| profile.ssrcs).unwrap_or_default(),
        }
    }
}
