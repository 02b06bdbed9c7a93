//! How requests rank.

use std::cmp::Ordering;

use super::CallType;

/// The kind of call that a request was made to start. It counts before any priority.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Urgency {
    #[default]
    Normal,
    ImminentPeril,
    Emergency,
}

impl From<CallType> for Urgency {
    fn from(call_type: CallType) -> Self {
        match call_type {
            CallType::Emergency => Self::Emergency,
            CallType::ImminentPeril => Self::ImminentPeril,
            CallType::Normal | CallType::Broadcast | CallType::System => Self::Normal,
        }
    }
}

impl CallType {
    /// Whether changing a call from `before` to this type is an upgrade.
    pub fn is_more_urgent_than(self, before: Self) -> bool {
        Urgency::from(self) > Urgency::from(before)
    }
}

impl Urgency {
    /// The type of call that it declares, if any.
    pub(crate) fn call_type(self) -> Option<CallType> {
        match self {
            Self::Normal => None,
            Self::ImminentPeril => Some(CallType::ImminentPeril),
            Self::Emergency => Some(CallType::Emergency),
        }
    }
}

/// The strength of a request, and of the transmission that it becomes. Greater wins.
#[derive(Clone, Copy, Debug, Default, Eq)]
pub(crate) struct Rank {
    pub urgency: Urgency,
    pub priority: u8,
    /// The priority that an urgent rank is left with after a downgrade. Until then it plays no part.
    pub fallback: u8,
}

impl Ord for Rank {
    fn cmp(&self, other: &Self) -> Ordering {
        (self.urgency, self.priority).cmp(&(other.urgency, other.priority))
    }
}

impl PartialOrd for Rank {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Rank {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Rank {
    pub(crate) fn normal(priority: u8) -> Self {
        Self { priority, ..Self::default() }
    }

    /// The effective priority of a member that may have `highest`. A declared emergency has that.
    pub(crate) fn effective(declared: Urgency, wanted: u8, highest: u8) -> Self {
        match declared {
            Urgency::Normal => Self::normal(wanted.min(highest)),
            urgency => Self { urgency, priority: highest, fallback: wanted.min(highest) },
        }
    }

    /// An upgrade falls back to the priority at which its member already transmitted or waited.
    pub(crate) fn replacing(self, earlier: Option<Self>) -> Self {
        match earlier.filter(|_| self.urgency != Urgency::Normal) {
            Some(earlier) => Self { fallback: earlier.capped(Urgency::Normal).priority, ..self },
            None => self,
        }
    }

    /// What is left of it in a call that is no more urgent than `ceiling`.
    pub(crate) fn capped(self, ceiling: Urgency) -> Self {
        match self.urgency.min(ceiling) {
            Urgency::Normal if self.urgency != Urgency::Normal => Self::normal(self.fallback),
            urgency => Self { urgency, ..self },
        }
    }

    /// The same order as one number. An override (TS 24.380 6.3.6) counts before any priority.
    pub(crate) fn strength(self, overrides: bool) -> u32 {
        u32::from_be_bytes([0, self.urgency as u8, overrides.into(), self.priority])
    }

    /// No message has a place for a stream's rank, so a field of our own tells it. The lowest goes
    /// without saying.
    pub(crate) fn to_field(self) -> Option<u16> {
        (self != Self::default()).then(|| u16::from_be_bytes([self.urgency as u8, self.priority]))
    }

    pub(crate) fn from_field(field: Option<u16>) -> Self {
        let [urgency, priority] = field.unwrap_or_default().to_be_bytes();
        let urgent = [Urgency::ImminentPeril, Urgency::Emergency];
        let urgency = urgent.into_iter().find(|&known| known as u8 == urgency).unwrap_or_default();
        Self { urgency, priority, fallback: priority }
    }

    /// Whether a request of this rank may take the place of `holder`. Priorities at or above
    /// `threshold` are pre-emptive, and do not pre-empt each other (TS 24.581 6.3.4.4.7).
    pub(crate) fn preempts(self, holder: Self, threshold: u8) -> bool {
        let class = |rank: Self| (rank.urgency, rank.priority >= threshold);
        class(self) > class(holder)
    }
}
