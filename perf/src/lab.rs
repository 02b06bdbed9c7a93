//! Measures capacity and delay, each at most once in a run.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use clap::ValueEnum;
use mcdist_bench::{Group, Percentiles};

use crate::climb;
use crate::relay::{Relay, Site};
use crate::rig::{Count, Rig, TOLERATED_LOSS};

/// Where the delay is measured, as shares of the relay's own capacity.
const DELAY_POINTS: [f64; 5] = [0.1, 0.3, 0.5, 0.7, 0.9];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
pub(crate) enum Load {
    Video,
    SpacedVideo,
    Voice,
}

impl Load {
    pub(crate) fn group(self) -> Group {
        match self {
            Self::Video => Group::VIDEO,
            Self::SpacedVideo => Group::SPACED_VIDEO,
            Self::Voice => Group::VOICE,
        }
    }

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Video => "Video",
            Self::SpacedVideo => "Spaced video",
            Self::Voice => "Voice",
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Capacity {
    pub copies_per_second: f64,
    /// The climb ended because the generator could offer no more.
    pub is_lower_bound: bool,
}

/// What a run has found.
#[derive(Debug, Default)]
pub(crate) struct Figures {
    /// Or why there is none.
    pub capacities: BTreeMap<(Load, Relay), Result<Capacity, String>>,
    /// By copies a second, ascending.
    pub delays: BTreeMap<(Load, Relay), Vec<(f64, Percentiles)>>,
}

pub(crate) struct Lab<'a> {
    pub site: &'a Site<'a>,
    /// The length of a capacity trial. Other measurements last a multiple of it.
    pub trial: Duration,
    pub figures: Figures,
}

impl<'a> Lab<'a> {
    /// A relay that is forwarding `groups`.
    pub(crate) fn warm_rig(&self, relay: Relay, groups: &[Group]) -> Result<Rig<'a>> {
        let mut rig = Rig::new(self.site, relay, &[], groups)?;
        rig.warm_up()?;
        Ok(rig)
    }

    /// Copies a second.
    pub(crate) fn capacity(&mut self, load: Load, relay: Relay) -> Result<f64> {
        if !self.figures.capacities.contains_key(&(load, relay)) {
            eprintln!("{}, {}: capacity", load.name(), relay.name());
            let capacity = self.climb(load, relay).map_err(|error| format!("{error:#}"));
            self.figures.capacities.insert((load, relay), capacity);
        }
        match &self.figures.capacities[&(load, relay)] {
            Ok(capacity) => Ok(capacity.copies_per_second),
            Err(why) => Err(anyhow!("{}: {why}", relay.name())),
        }
    }

    pub(crate) fn fastest_peer(&mut self, load: Load) -> Result<(Relay, f64)> {
        let peers = Relay::PEERS.map(|peer| Ok((peer, self.capacity(load, peer)?)));
        let peers = peers.into_iter().collect::<Result<Vec<_>>>()?;
        peers.into_iter().max_by(|one, other| one.1.total_cmp(&other.1)).context("no peers")
    }

    pub(crate) fn trace_delay(&mut self, load: Load, relay: Relay) -> Result<()> {
        let capacity = self.capacity(load, relay)?;
        eprintln!("{}, {}: delay", load.name(), relay.name());
        let mut rig = self.warm_rig(relay, &[load.group()])?;
        let mut curve = Vec::new();
        for rate in DELAY_POINTS.map(|share| share * capacity) {
            let Some(delay) = rig.delay(rate, self.trial.mul_f64(0.7))? else {
                eprintln!("  {:6.0}k/s: too many lost", rate / 1e3);
                continue;
            };
            eprintln!("  {:6.0}k/s: p50 {:.3} ms, p99 {:.3} ms", rate / 1e3, delay.p50, delay.p99);
            curve.push((rate, delay));
        }
        self.figures.delays.insert((load, relay), curve);
        Ok(())
    }

    pub(crate) fn hold(&self, load: Load, relay: Relay, rate: f64) -> Result<()> {
        let mut rig = self.warm_rig(relay, &[load.group()])?;
        eprintln!("{}, {}: holding", load.name(), relay.name());
        self.try_rate(&mut rig, rate).map(drop)
    }

    /// One trial, told on standard error.
    fn try_rate(&self, rig: &mut Rig<'_>, rate: f64) -> Result<Count> {
        let count = rig.count(&[rate], self.trial)?;
        eprintln!(
            "  {:6.0}k/s: {:6.2}% lost, {:3.0}% of a core{}",
            rate / 1e3,
            100.0 * count.loss(),
            100.0 * count.cpu,
            if count.generator_fell_short { ", but the generator fell short" } else { "" },
        );
        Ok(count)
    }

    pub(crate) fn climb(&self, load: Load, relay: Relay) -> Result<Capacity> {
        let mut rig = self.warm_rig(relay, &[load.group()])?;
        rig.check_content(self.trial / 2)?;
        let (mut is_fresh, mut is_lower_bound) = (true, false);
        let copies_per_second = climb::capacity(|rate| {
            // rtpengine stays degraded after an overload.
            if !is_fresh {
                rig.stop();
                rig.warm_up()?;
            }
            let count = self.try_rate(&mut rig, rate)?;
            is_fresh = count.loss() <= TOLERATED_LOSS;
            is_lower_bound = is_fresh && count.generator_fell_short;
            Ok(is_fresh && !count.generator_fell_short)
        })?;
        Ok(Capacity { copies_per_second, is_lower_bound })
    }
}
