//! What a process holds, and whether that grows.

use std::{fmt, fs};

use anyhow::{Context, Result};
use bytesize::ByteSize;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Usage {
    pub resident: ByteSize,
    pub descriptors: usize,
}

impl Usage {
    pub(super) fn of(process: u32) -> Result<Self> {
        let status = fs::read_to_string(format!("/proc/{process}/status"))?;
        let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:"));
        let kibibytes = line.and_then(|line| line.split_whitespace().next());
        Ok(Self {
            resident: ByteSize::kib(kibibytes.context("the node has exited")?.parse()?),
            descriptors: fs::read_dir(format!("/proc/{process}/fd"))?.count(),
        })
    }

    fn median(samples: &[Self]) -> Self {
        fn middle<T: Ord + Copy>(values: impl Iterator<Item = T>) -> T {
            let mut values: Vec<T> = values.collect();
            values.sort_unstable();
            values[values.len() / 2]
        }
        Self {
            resident: middle(samples.iter().map(|sample| sample.resident)),
            descriptors: middle(samples.iter().map(|sample| sample.descriptors)),
        }
    }
}

impl fmt::Display for Usage {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{} resident, {} descriptors", self.resident, self.descriptors)
    }
}

/// The medians of a run's second quarter and of its last.
pub(super) struct Trend {
    pub early: Usage,
    pub late: Usage,
}

impl Trend {
    /// From at least four samples, evenly spaced.
    pub(super) fn of(samples: &[Usage]) -> Self {
        let quarter = samples.len() / 4;
        Self {
            early: Usage::median(&samples[quarter..2 * quarter]),
            late: Usage::median(&samples[3 * quarter..]),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_leak_is_a_trend_but_warming_up_and_a_spike_are_not() {
        let trend = |sizes: [u64; 12]| {
            let samples = sizes.map(|size| Usage { resident: ByteSize(size), descriptors: 9 });
            let Trend { early, late } = Trend::of(&samples);
            (early.resident.0, late.resident.0)
        };
        assert_eq!(trend([1, 3, 5, 7, 7, 7, 7, 7, 7, 7, 99, 7]), (7, 7));
        assert_eq!(trend([1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12]), (5, 11));
    }
}
