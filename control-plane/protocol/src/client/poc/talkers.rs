//! Whose media an SSRC is, as Taken has told it (PoC User Plane 6.2.8.2.2).

use std::collections::VecDeque;

use crate::Ssrc;
use crate::codec::poc::Taken;

/// Beyond this, the one that talked longest ago is forgotten.
const REMEMBERED: usize = 256;

/// In Taken, for a talker whose SSRC is not known. No client has it (6.2.4).
const UNKNOWN_SSRC: Ssrc = Ssrc(u32::MAX);

/// The latest Taken of each SSRC, newest first.
#[derive(Debug, Default)]
pub(super) struct Talkers(VecDeque<Taken>);

impl Talkers {
    pub(super) fn find(&self, ssrc: Ssrc) -> Option<&Taken> {
        self.0.iter().find(|talker| talker.ssrc == ssrc)
    }

    /// Keeps the names in a Taken. One without any gets those known for its SSRC (6.2.8.5.4).
    pub(super) fn name(&mut self, taken: &mut Taken) {
        let place = self.0.iter().position(|talker| talker.ssrc == taken.ssrc);
        if let Some(known) = place.and_then(|place| self.0.remove(place))
            && !has_names(taken)
        {
            (taken.user, taken.name) = (known.user, known.name);
        }
        if has_names(taken) && taken.ssrc != UNKNOWN_SSRC {
            self.0.push_front(taken.clone());
            self.0.truncate(REMEMBERED);
        }
    }
}

fn has_names(taken: &Taken) -> bool {
    taken.user.iter().chain(&taken.name).any(|name| !name.is_empty())
}
