//! What must hold of each parser, whatever it is fed. Each module has a `check`, which panics if it
//! does not, and `seeds` to start from. libFuzzer drives them, and so do this crate's seeded tests.

pub mod control;
pub mod msrp;
pub mod rtp;
pub mod sdp;
pub mod srtcp;
pub mod text;

use mcdist_protocol::Service;

/// A name, its seeds and its check.
pub type Target = (&'static str, fn() -> Vec<Vec<u8>>, fn(&[u8]));

pub const TARGETS: [Target; 6] = [
    ("control", control::seeds, control::check),
    ("msrp", msrp::seeds, msrp::check),
    ("rtp", rtp::seeds, rtp::check),
    ("sdp", sdp::seeds, sdp::check),
    ("srtcp", srtcp::seeds, srtcp::check),
    ("text", text::seeds, text::check),
];

const SERVICES: [Service; 3] = [Service::McVideo, Service::McPtt, Service::Poc];

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::sample::{Index, select};
    use proptest::test_runner::{Config, RngSeed, TestRunner};

    /// A seed in which some places are overwritten, cut out, or given a piece of another seed.
    fn damaged(seeds: Vec<Vec<u8>>) -> impl Strategy<Value = Vec<u8>> {
        let edits = vec((0..3_u8, any::<[Index; 2]>(), any::<u8>()), 0..6);
        (select(seeds.clone()), select(seeds), edits).prop_map(|(mut input, other, edits)| {
            for (kind, [here, there], octet) in edits {
                let at = here.index(input.len() + 1);
                let (removed, inserted) = match kind {
                    0 => (1, &[octet][..]),
                    1 => (usize::from(octet % 16), &[][..]),
                    _ => (0, &other[there.index(other.len())..]),
                };
                let inserted = inserted.iter().copied().take(40);
                input.splice(at..input.len().min(at + removed), inserted);
            }
            input
        })
    }

    #[test]
    fn every_check_holds_for_its_seeds_and_for_damaged_ones() {
        for (name, seeds, check) in super::TARGETS {
            seeds().iter().for_each(|seed| check(seed));
            let (rng_seed, failure_persistence) = (RngSeed::Fixed(7714), None);
            let config = Config { cases: 1000, rng_seed, failure_persistence, ..Config::default() };
            let outcome = TestRunner::new(config).run(&damaged(seeds()), |input| {
                check(&input);
                Ok(())
            });
            assert!(outcome.is_ok(), "{name}: {outcome:?}");
        }
    }
}
