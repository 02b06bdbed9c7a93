//! How strong a participant's own request or burst is, and what an urgent one is still owed.

use crate::Ssrc;
use crate::types::Urgency;

/// A conflict is settled by priority alone, and both sides must keep to that rule. So the two
/// highest priorities stand for the urgent kinds of call.
const EMERGENCY_PRIORITY: u8 = 255;
const PERIL_PRIORITY: u8 = 254;
const HIGHEST_OTHER_PRIORITY: u8 = 253;

#[derive(Clone, Debug, Default)]
pub(super) struct Standing {
    /// What the user asked for, or less if less was granted.
    priority: u8,
    /// It was made by declaring an emergency or an imminent peril, and so is not given up lightly.
    pub is_declared: bool,
    /// It has yet to be put to whoever has the floor next.
    pub is_owed: bool,
    /// Who denied it last, and whether that one has been heard talking since.
    denier: Option<(Ssrc, bool)>,
}

impl Standing {
    pub(super) fn new(priority: u8) -> Self {
        Self { priority, ..Self::default() }
    }

    pub(super) fn lower_to(&mut self, granted: u8) {
        self.priority = self.priority.min(granted);
    }

    /// Its priority in a request, before the group's limit.
    pub(super) fn priority(&self, urgency: Urgency) -> u8 {
        if self.is_declared { self.priority_in_conflict(urgency) } else { self.priority }
    }

    pub(super) fn priority_in_conflict(&self, urgency: Urgency) -> u8 {
        match urgency {
            Urgency::Emergency => EMERGENCY_PRIORITY,
            Urgency::ImminentPeril => PERIL_PRIORITY,
            Urgency::Normal => self.priority.min(HIGHEST_OTHER_PRIORITY),
        }
    }

    pub(super) fn note_request(&mut self) {
        self.is_owed = false;
        self.denier = None;
    }

    pub(super) fn note_media(&mut self, talker: Ssrc) {
        if self.denier == Some((talker, false)) {
            self.denier = Some((talker, true));
        }
    }

    /// Tells whether to ask on in spite of a Floor Deny. Whoever hands the floor over denies every
    /// request, however urgent, so only one that talks between two denials has judged it.
    pub(super) fn outlasts_denial(&mut self, denier: Ssrc) -> bool {
        self.is_declared && self.denier.replace((denier, false)) != Some((denier, true))
    }
}
