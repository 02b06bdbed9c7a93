//! Timers and counters, set by the names that the standards give them.

use std::time::Duration;

use anyhow::{Context, bail};
use clap::Args;
use mcdist_protocol::client::Retry;

use super::options::parse_time;

#[derive(Clone, Debug, Args)]
#[command(next_help_heading = "Timers and counters")]
pub(crate) struct Tuning {
    /// Set timers, such as T203=5s,T208=2s. MCVideo: T100 to T104. MCPTT: T100, T101, T103, T104.
    /// Off the network: T201, T203 to T208, T230, T233. PoC: T10, T11, T13, T21
    #[arg(long, env = "MCDIST_TIMER", value_name = "NAME=TIME", value_delimiter = ',')]
    #[arg(value_parser = parse_timer)]
    timer: Vec<(String, Duration)>,

    /// Set counters, such as C205=6. MCVideo: C100 to C104. MCPTT: C100, C101, C104. Off the
    /// network: C201, C204, C205, C20x. PoC: C10, C11, C21
    #[arg(long, env = "MCDIST_COUNTER", value_name = "NAME=N", value_delimiter = ',')]
    #[arg(value_parser = parse_counter)]
    counter: Vec<(String, u16)>,
}

/// A machine's timers and counters, each under its name.
#[derive(Default)]
pub(super) struct Dials<'a> {
    timers: Vec<(String, &'a mut Duration)>,
    counters: Vec<(String, Counter<'a>)>,
}

enum Counter<'a> {
    Sends(&'a mut u8),
    Packets(&'a mut u16),
}

impl<'a> Dials<'a> {
    pub(super) fn timer(mut self, number: u16, time: &'a mut Duration) -> Self {
        self.timers.push((format!("T{number}"), time));
        self
    }

    /// A timer, and the counter of the same number.
    pub(super) fn retry(mut self, number: u16, retry: &'a mut Retry) -> Self {
        self.counters.push((format!("C{number}"), Counter::Sends(&mut retry.sends)));
        self.timer(number, &mut retry.interval)
    }

    pub(super) fn packets(mut self, name: &str, count: &'a mut u16) -> Self {
        self.counters.push((name.to_owned(), Counter::Packets(count)));
        self
    }
}

impl Tuning {
    pub(super) fn apply(&self, mut dials: Dials<'_>) -> anyhow::Result<()> {
        for (name, time) in &self.timer {
            **find(&mut dials.timers, "--timer", name)? = *time;
        }
        for (name, count) in &self.counter {
            match find(&mut dials.counters, "--counter", name)? {
                Counter::Packets(packets) => **packets = *count,
                Counter::Sends(sends) => {
                    let count = u8::try_from(*count).ok();
                    **sends = count.with_context(|| format!("--counter {name} is at most 255"))?;
                }
            }
        }
        Ok(())
    }

    /// Whether it sets the timer or the counter of this number.
    pub(super) fn sets(&self, number: u16) -> bool {
        let timers = self.timer.iter().map(|(name, _)| name);
        let mut names = timers.chain(self.counter.iter().map(|(name, _)| name));
        names.any(|name| name.get(1..) == Some(&number.to_string()))
    }
}

/// A setting that the standard advises against is used all the same.
pub(super) fn warn(words: &str) {
    eprintln!("warning: {words}");
}

fn find<'a, Dial>(
    dials: &'a mut [(String, Dial)],
    flag: &str,
    name: &str,
) -> anyhow::Result<&'a mut Dial> {
    let Some(place) = dials.iter().position(|(known, _)| known.eq_ignore_ascii_case(name)) else {
        let known: Vec<&str> = dials.iter().map(|(known, _)| known.as_str()).collect();
        bail!("{flag} {name} is none of this call's: it has {}", known.join(", "));
    };
    Ok(&mut dials[place].1)
}

fn parse_timer(text: &str) -> Result<(String, Duration), &'static str> {
    let (name, time) = text.split_once('=').ok_or("expected NAME=TIME, such as T203=5s")?;
    Ok((name.trim().to_owned(), parse_time(time.trim())?))
}

fn parse_counter(text: &str) -> Result<(String, u16), &'static str> {
    let (name, count) = text.split_once('=').ok_or("expected NAME=N, such as C205=6")?;
    let count = count.trim().parse().ok().filter(|&count| count > 0);
    Ok((name.trim().to_owned(), count.ok_or("expected a count from 1 to 65535")?))
}
