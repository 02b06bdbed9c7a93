//! A network that loses, duplicates, delays and so reorders.

use std::time::Duration;

use fastrand::Rng;

use super::clock::ms;

/// The default link is perfect, and takes no time.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Link {
    loss_percent: u8,
    duplicate_percent: u8,
    longest_delay_ms: u64,
}

impl Link {
    /// It loses nothing, but takes a moment.
    pub(super) const SOUND: Self =
        Self { loss_percent: 0, duplicate_percent: 0, longest_delay_ms: 10 };

    pub(super) fn random(rng: &mut Rng) -> Self {
        Self {
            loss_percent: rng.choice([0, 5, 20, 50]).unwrap(),
            duplicate_percent: rng.choice([0, 10, 30]).unwrap(),
            longest_delay_ms: rng.choice([10, 200, 1500]).unwrap(),
        }
    }

    /// How long each copy of one datagram takes. There may be none.
    pub(super) fn delays(self, rng: &mut Rng) -> Vec<Duration> {
        let sent = 1 + usize::from(rng.u8(..100) < self.duplicate_percent);
        let arrived = (0..sent).filter(|_| rng.u8(..100) >= self.loss_percent).count();
        (0..arrived).map(|_| self.delay(rng)).collect()
    }

    pub(super) fn delay(self, rng: &mut Rng) -> Duration {
        ms(rng.u64(..=self.longest_delay_ms))
    }
}
