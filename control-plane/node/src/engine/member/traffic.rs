//! What has come from a member and gone to it, and its share of the control thread.

use std::num::NonZeroU32;
use std::time::Instant;

use dist_core::EndpointCounters;

use crate::engine::limits::Allowance;
use crate::model::Counters;

pub(crate) struct Traffic {
    /// All but what a shard is still counting.
    counted: Counters,
    /// Its datagrams at the control port that held no message, and its MSRP content.
    other_signs_of_life: u64,
    allowance: Allowance,
}

impl Traffic {
    pub(super) fn new(now: Instant) -> Self {
        Self {
            counted: Counters::default(),
            other_signs_of_life: 0,
            allowance: Allowance::new(now),
        }
    }

    /// Counts a control message from it, unless it has had its share.
    pub(crate) fn admit_message(&mut self, now: Instant) -> bool {
        let is_covered = self.allowance.covers_a_message(now);
        self.counted.messages_received += u64::from(is_covered);
        is_covered
    }

    /// For a message that had this many effects.
    pub(crate) fn charge(&mut self, effects: usize, rate: NonZeroU32) {
        self.allowance.charge(effects, rate);
    }

    /// For anything from it that is neither media nor a control message.
    pub(crate) fn count_sign_of_life(&mut self) {
        self.other_signs_of_life += 1;
    }

    pub(super) fn count_sent(&mut self) {
        self.counted.messages_sent += 1;
    }

    pub(super) fn signs_of_life(&self, shard: &EndpointCounters) -> u64 {
        shard.signs_of_life() + self.counted.messages_received + self.other_signs_of_life
    }

    pub(super) fn counters(&self, shard: Option<&EndpointCounters>) -> Counters {
        let Some(shard) = shard else { return self.counted };
        let media = Counters {
            packets_received: shard.packets_received(),
            packets_dropped: shard.packets_dropped(),
            copies_sent: shard.copies_sent(),
            ..Counters::default()
        };
        self.counted + media
    }

    /// Keeps what a shard has counted of an endpoint that goes.
    pub(super) fn keep(&mut self, shard: &EndpointCounters) {
        self.counted = self.counters(Some(shard));
    }
}
