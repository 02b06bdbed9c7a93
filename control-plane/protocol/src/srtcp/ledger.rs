//! What must be remembered about a key: how far it has sent, and what it has received.

use std::collections::BTreeMap;

use super::SrtcpError;
use crate::Ssrc;

/// Each side has half of the 31-bit indexes.
pub(super) const INDEXES_PER_SIDE: u32 = 1 << 30;

/// A ledger's bound stays between one and two of these ahead of what it has spent.
const BLOCK: u32 = 1 << 17;

/// Replay windows kept for a key, besides two for each of its users. Then the stalest are dropped.
const SPARE_WINDOWS: usize = 8;

/// Which of the two ends we are.
///
/// Both ends have one key, and nothing stops them from writing the same SSRC. So a client counts
/// from 0, as RFC 3711 3.4 says, and a server departs from it and counts in the upper half. Then the
/// two never use the same nonce, and neither believes its own packet when it is sent back.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Side {
    /// A handset, or a node towards the one above it.
    Client,
    /// A node.
    Server,
}

impl Side {
    fn of(index: u32) -> Self {
        if index < INDEXES_PER_SIDE { Self::Client } else { Self::Server }
    }
}

/// One side's state under one key, shared by every member that has the key.
#[derive(Debug)]
pub(super) struct Ledger {
    side: Side,
    /// How many of its side's indexes are spent. One count serves all SSRCs.
    pub spent: u32,
    /// Ahead of `spent`, and seldom changed.
    pub bound: u32,
    /// No store would resume the key below this.
    pub safe_bound: u32,
    /// `spent` is where the ring starts any key, and says nothing of this one.
    pub is_new: bool,
    /// How many [`Key`](super::Key)s are out.
    pub users: usize,
    windows: BTreeMap<Ssrc, Window>,
    /// Packets accepted, as a clock for the windows.
    accepted: u64,
}

/// The replay list of one SSRC (RFC 3711 3.3.2).
#[derive(Clone, Copy, Debug, Default)]
struct Window {
    highest: u32,
    /// Bit *n* stands for the index `highest - n`.
    seen: u128,
    last_used: u64,
}

impl Ledger {
    pub(super) fn new(side: Side, spent: u32) -> Self {
        let bound = spent + 2 * BLOCK;
        Self {
            side,
            spent,
            bound,
            safe_bound: bound,
            is_new: false,
            users: 0,
            windows: BTreeMap::new(),
            accepted: 0,
        }
    }

    pub(super) fn skip_to(&mut self, spent: u32) {
        self.spent = self.spent.max(spent.min(INDEXES_PER_SIDE));
        if self.bound < self.spent + BLOCK {
            self.bound = self.spent + 2 * BLOCK;
        }
    }

    pub(super) fn spend_index(&mut self) -> Result<u32, SrtcpError> {
        if self.spent >= INDEXES_PER_SIDE {
            return Err(SrtcpError::Exhausted);
        }
        self.is_new = false;
        self.skip_to(self.spent + 1);
        Ok(self.spent - 1 + if self.side == Side::Server { INDEXES_PER_SIDE } else { 0 })
    }

    /// Notes an authentic packet, unless it is a replay.
    pub(super) fn accept(&mut self, ssrc: Ssrc, index: u32) -> Result<(), SrtcpError> {
        if Side::of(index) == self.side {
            return Err(SrtcpError::Replayed);
        }
        let window = self.windows.entry(ssrc).or_default();
        window.mark(index)?;
        self.accepted += 1;
        window.last_used = self.accepted;
        self.trim();
        Ok(())
    }

    /// Waits until there are twice too many windows, which spreads its cost.
    pub(super) fn trim(&mut self) {
        let kept = SPARE_WINDOWS + 2 * self.users;
        if self.windows.len() > 2 * kept {
            let mut uses: Vec<u64> = self.windows.values().map(|window| window.last_used).collect();
            let (_, &mut oldest_kept, _) = uses.select_nth_unstable(self.windows.len() - kept);
            self.windows.retain(|_, window| window.last_used >= oldest_kept);
        }
    }
}

impl Window {
    fn mark(&mut self, index: u32) -> Result<(), SrtcpError> {
        if index > self.highest {
            self.seen = self.seen.checked_shl(index - self.highest).unwrap_or(0);
            self.highest = index;
        }
        let bit = 1_u128.checked_shl(self.highest - index).filter(|bit| self.seen & bit == 0);
        self.seen |= bit.ok_or(SrtcpError::Replayed)?;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn neither_side_counts_into_the_others_half() {
        for (side, last) in [(Side::Client, (1 << 30) - 1), (Side::Server, (1 << 31) - 1)] {
            let mut ledger = Ledger::new(side, INDEXES_PER_SIDE - 1);
            assert_eq!(ledger.spend_index(), Ok(last));
            assert_eq!(ledger.spend_index(), Err(SrtcpError::Exhausted));
        }
    }

    #[test]
    fn ever_new_ssrcs_take_bounded_room_and_spare_a_window_in_use() {
        let mut ledger = Ledger::new(Side::Server, 0);
        for round in 1..1000 {
            ledger.accept(Ssrc(0), round).unwrap();
            ledger.accept(Ssrc(round), 0).unwrap();
            assert_eq!(ledger.accept(Ssrc(0), 1), Err(SrtcpError::Replayed));
            assert!(ledger.windows.len() <= 2 * SPARE_WINDOWS);
        }
    }
}
