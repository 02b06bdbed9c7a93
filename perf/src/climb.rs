//! The search for a relay's capacity.

use anyhow::{Result, ensure};

const FIRST_RATE: f64 = 100_000.0;
const LOWEST_RATE: f64 = 10_000.0;
/// Each stage's factor, and the failures in a row that end it. A stage may climb past a rate that
/// failed before, so one disturbed trial does not settle the figure.
const STAGES: [(f64, u32); 3] = [(1.5, 1), (1.12, 1), (1.03, 2)];

/// The highest rate that `passes`, approached from below in ever smaller steps.
pub(crate) fn capacity(mut passes: impl FnMut(f64) -> Result<bool>) -> Result<f64> {
    let mut best = FIRST_RATE;
    while !passes(best)? {
        best /= 2.0;
        ensure!(best >= LOWEST_RATE, "it loses copies at every rate");
    }
    for (factor, patience) in STAGES {
        let mut failures = 0;
        while failures < patience {
            if passes(best * factor)? {
                (best, failures) = (best * factor, 0);
            } else {
                failures += 1;
            }
        }
    }
    Ok(best)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_ends_within_three_percent_below_the_truth_despite_any_one_bad_trial() {
        for truth in [30e3, 173e3, 339e3, 1025e3] {
            for disturbed in 0..20 {
                let mut trials = 0..;
                let found = capacity(|rate| Ok(trials.next() != Some(disturbed) && rate <= truth));
                assert!((truth / 1.03..=truth).contains(&found.unwrap()), "{truth} {disturbed}");
            }
        }
    }

    #[test]
    fn a_relay_that_always_loses_has_no_capacity() {
        assert!(capacity(|_| Ok(false)).is_err());
    }
}
