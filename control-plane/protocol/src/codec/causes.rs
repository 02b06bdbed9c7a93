//! Which number of a Reject Cause field stands for which reason.

use crate::Reason;

/// One message's list.
pub(crate) struct Causes(pub &'static [(u16, Reason)]);

impl Causes {
    pub(crate) fn number(&self, wanted: Reason) -> Option<u16> {
        let &(number, _) = self.0.iter().find(|&&(_, reason)| reason == wanted)?;
        Some(number)
    }

    /// Of any other number we know only that the server wanted it.
    pub(crate) fn reason(&self, wanted: u16) -> Reason {
        let known = self.0.iter().find(|&&(number, _)| number == wanted);
        known.map_or(Reason::Ordered, |&(_, reason)| reason)
    }
}
