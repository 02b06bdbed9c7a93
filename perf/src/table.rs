//! A run's results as Markdown.

use std::collections::BTreeSet;
use std::fmt::{self, Display, Formatter};
use std::fs;
use std::process::Command;

use crate::lab::{Capacity, Figures, Load};
use crate::relay::Relay;
use crate::targets::Verdict;

pub(crate) struct Results<'a> {
    pub figures: &'a Figures,
    pub verdicts: &'a [Verdict],
    /// Where the plots are, from where the text will be.
    pub plots: &'a str,
}

impl Results<'_> {
    fn write_capacities(&self, out: &mut Formatter<'_>) -> fmt::Result {
        let capacities = &self.figures.capacities;
        let loads: BTreeSet<Load> = capacities.keys().map(|&(load, _)| load).collect();
        let relays: BTreeSet<Relay> = capacities.keys().map(|&(_, relay)| relay).collect();
        let headings: Vec<_> = loads.iter().map(|load| load.name()).collect();
        writeln!(out, "\n| Thousands of copies a second | {} |", headings.join(" | "))?;
        writeln!(out, "|---|{}", "--:|".repeat(loads.len()))?;
        for relay in relays {
            let cell = |&load: &Load| match capacities.get(&(load, relay)) {
                Some(Ok(capacity)) => capacity.to_string(),
                Some(Err(_)) => "failed".to_owned(),
                None => String::new(),
            };
            let cells: Vec<_> = loads.iter().map(cell).collect();
            writeln!(out, "| {} | {} |", relay.name(), cells.join(" | "))?;
        }
        for ((load, relay), capacity) in capacities {
            if let Err(why) = capacity {
                writeln!(out, "\n{}, {} failed: {why}", load.name(), relay.name())?;
            }
        }
        writeln!(out, "\n![Capacity of each relay]({}capacity.svg)", self.plots)
    }

    fn write_verdicts(&self, out: &mut Formatter<'_>) -> fmt::Result {
        writeln!(out, "\n| Target | Measured | Verdict |\n|---|---|---|")?;
        self.verdicts.iter().try_for_each(|Verdict { aim, measured, is_met }| {
            let verdict = match is_met {
                Some(true) => "met",
                Some(false) => "**missed**",
                None => "**not measured**",
            };
            writeln!(out, "| {aim} | {measured} | {verdict} |")
        })
    }
}

impl Display for Results<'_> {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        writeln!(out, "{}", machine())?;
        if !self.figures.capacities.is_empty() {
            self.write_capacities(out)?;
        }
        if !self.figures.delays.is_empty() {
            writeln!(out, "\n![Delay against load]({}delay.svg)", self.plots)?;
        }
        if !self.verdicts.is_empty() {
            self.write_verdicts(out)?;
        }
        Ok(())
    }
}

impl Display for Capacity {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        let bound = if self.is_lower_bound { "at least " } else { "" };
        write!(out, "{bound}{:.0}", self.copies_per_second / 1e3)
    }
}

/// The hardware and the versions.
fn machine() -> String {
    let read = |path| fs::read_to_string(path).unwrap_or_default();
    let processors = read("/proc/cpuinfo");
    let model = processors.lines().find(|line| line.starts_with("model name"));
    let model = model.and_then(|line| line.split_once(": ")).map_or("unknown", |(_, model)| model);
    let cores = processors.lines().filter(|line| line.starts_with("processor")).count();
    let kind = if processors.contains(" hypervisor") { "virtual" } else { "logical" };
    format!(
        "Measured on {cores} {kind} cores ({model}) with Linux {}, GStreamer {} and rtpengine {}.",
        read("/proc/sys/kernel/osrelease").split('-').next().unwrap_or_default().trim(),
        version("gst-launch-1.0"),
        version("rtpengine"),
    )
}

/// The first word of its `--version` that starts with a digit.
fn version(program: &str) -> String {
    let output = Command::new(program).arg("--version").output();
    let text = output.map(|output| [output.stdout, output.stderr].concat()).unwrap_or_default();
    let text = String::from_utf8_lossy(&text);
    let mut words = text.split_whitespace();
    let number = words.find(|word| word.starts_with(|first: char| first.is_ascii_digit()));
    number.and_then(|number| number.split(['-', '+']).next()).unwrap_or("absent").to_owned()
}
