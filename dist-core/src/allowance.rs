//! Rate limits that need no timer.

use std::time::{Duration, Instant};

/// How often something may happen.
#[derive(Clone, Copy)]
pub(crate) struct Rate {
    pub(crate) per_second: u32,
    /// How many times at once, after a pause.
    pub(crate) burst: u32,
}

/// A token bucket, kept as the time by which it will have earned what it has spent.
#[derive(Default)]
pub(crate) struct Allowance(Option<Instant>);

impl Allowance {
    /// Takes a token, if there is one.
    pub(crate) fn spend(&mut self, rate: Rate, now: Instant) -> bool {
        let cost = Duration::from_secs(1) / rate.per_second;
        let paid_off = self.0.map_or(now, |before| before.max(now)) + cost;
        let is_covered = paid_off <= now + cost * rate.burst;
        if is_covered {
            self.0 = Some(paid_off);
        }
        is_covered
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_gets_one_burst_and_then_the_rate() {
        let (start, mut allowance) = (Instant::now(), Allowance::default());
        let rate = Rate { per_second: 10, burst: 5 };
        let arrivals = (0..=3000).map(|count| start + Duration::from_millis(count));
        assert_eq!(arrivals.filter(|now| allowance.spend(rate, *now)).count(), 35);
    }
}
