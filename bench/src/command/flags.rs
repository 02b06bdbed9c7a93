//! The command line.

use std::net::{IpAddr, Ipv4Addr};
use std::num::NonZeroUsize;
use std::time::Duration;

use anyhow::{Result, ensure};
use bytesize::ByteSize;
use clap::builder::{BoolishValueParser, RangedU64ValueParser};
use clap::{Parser, Subcommand, ValueEnum};
use mcdist_protocol::Reception;
use serde::Serialize;

use crate::media::packet::{LONGEST, SHORTEST};
use crate::{Group, Hosts, Shape};

/// Beyond what one process can hold the state of.
const MOST_MEMBERS: usize = 5_000_000;
const DEFAULT_IDLE_CALLS: usize = 100;

/// Puts an mcdist node under load, and reports throughput, loss, order and delay.
///
/// Members join through the API and ask for permission over the wire. Packets leave on a fixed
/// schedule, whatever the node does. Without --api it starts a node of its own on loopback.
#[derive(Debug, Parser)]
#[command(name = "mcdist-bench", version, allow_negative_numbers = true)]
// A variable of its own, so that the node which other commands use is not loaded by mistake.
#[command(mut_arg("api", |flag| {
    flag.env("MCDIST_BENCH_API").help("The node to drive [default: a node of its own]")
}))]
#[command(args_conflicts_with_subcommands = true, disable_help_subcommand = true)]
pub(super) struct Flags {
    #[command(subcommand)]
    pub mode: Option<Mode>,
    #[command(flatten)]
    pub api: mcdist::ApiOptions,
    /// Flags of `mcdist serve` for its own node, such as "--io sockets"
    #[arg(long, env = "MCDIST_BENCH_SERVE", value_name = "FLAGS")]
    #[arg(allow_hyphen_values = true, conflicts_with = "api")]
    pub serve: Option<String>,
    /// How long to send
    #[arg(long, env = "MCDIST_BENCH_DURATION", default_value = "3s", value_parser = duration)]
    pub duration: Duration,
    /// Print the report as JSON
    #[arg(long, env = "MCDIST_BENCH_JSON", value_parser = BoolishValueParser::new())]
    pub json: bool,
    /// Show no progress
    #[arg(long, env = "MCDIST_BENCH_QUIET", value_parser = BoolishValueParser::new())]
    pub quiet: bool,

    /// The load that the other media flags default to
    #[arg(long, env = "MCDIST_BENCH_PROFILE", default_value = "video", help_heading = "Media")]
    pub profile: Profile,
    /// Calls with media, each with one sender
    #[arg(long, env = "MCDIST_BENCH_CALLS", value_name = "N", help_heading = "Media")]
    #[arg(value_parser = count(0))]
    calls: Option<usize>,
    /// Receivers in each
    #[arg(long, env = "MCDIST_BENCH_RECEIVERS", value_name = "N", help_heading = "Media")]
    #[arg(value_parser = count(1))]
    receivers: Option<usize>,
    /// Each sender's frames a second [default: 25 for video, 50 for voice]
    #[arg(long, env = "MCDIST_BENCH_FRAME_RATE", value_name = "RATE", help_heading = "Media")]
    #[arg(value_parser = rate)]
    frame_rate: Option<f64>,
    /// Copies a second in all, such as 500k, instead of a frame rate
    #[arg(long, env = "MCDIST_BENCH_COPIES", value_name = "RATE", help_heading = "Media")]
    #[arg(value_parser = rate, conflicts_with = "frame_rate")]
    copies: Option<f64>,
    /// Packets in a frame
    #[arg(long, env = "MCDIST_BENCH_FRAME_PACKETS", value_name = "N", help_heading = "Media")]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=10_000))]
    frame_packets: Option<u32>,
    /// A packet with its RTP header, such as 1200B
    #[arg(long, env = "MCDIST_BENCH_PACKET_SIZE", value_name = "SIZE", help_heading = "Media")]
    #[arg(value_parser = packet_size)]
    packet_size: Option<usize>,
    /// From one packet of a frame to the next, such as 250us
    #[arg(long, env = "MCDIST_BENCH_SPACING", value_name = "DURATION", help_heading = "Media")]
    #[arg(value_parser = humantime::parse_duration)]
    spacing: Option<Duration>,
    /// Whether receivers must ask for the stream
    #[arg(long, env = "MCDIST_BENCH_RECEPTION", default_value = "manual", help_heading = "Media")]
    reception: ReceptionMode,

    /// Transmission requests a second, which the idle calls make in turn
    #[arg(long, env = "MCDIST_BENCH_REQUESTS", value_name = "RATE", help_heading = "Requests")]
    #[arg(value_parser = rate)]
    pub requests: Option<f64>,
    /// Further calls, without media [default: 100 with --requests, else 0]
    #[arg(long, env = "MCDIST_BENCH_IDLE_CALLS", value_name = "N", help_heading = "Requests")]
    #[arg(value_parser = count(0))]
    idle_calls: Option<usize>,
    /// Members in each
    #[arg(long, env = "MCDIST_BENCH_IDLE_MEMBERS", value_name = "N", help_heading = "Requests")]
    #[arg(value_parser = count(2), default_value_t = 10)]
    idle_members: usize,

    /// The members' address [default: the one that reaches the API]
    #[arg(long, env = "MCDIST_BENCH_LOCAL", value_name = "IP", help_heading = "Generator")]
    pub local: Option<IpAddr>,
    /// Give each receiver its own IPv4 address, counting up from this one
    #[arg(
        long,
        env = "MCDIST_BENCH_FIRST_RECEIVER",
        value_name = "IP",
        help_heading = "Generator"
    )]
    pub first_receiver: Option<Ipv4Addr>,
    /// Members of different calls share sockets rather than exceed this
    #[arg(long, env = "MCDIST_BENCH_MAX_SOCKETS", value_name = "N", help_heading = "Generator")]
    #[arg(value_parser = count(3), default_value_t = Hosts::DEFAULT_MAX_SOCKETS)]
    pub max_sockets: usize,
    /// Threads that read the receivers' sockets
    #[arg(long, env = "MCDIST_BENCH_LISTENERS", value_name = "N", help_heading = "Generator")]
    #[arg(value_parser = clap::value_parser!(u8).range(1..=64), default_value_t = 1)]
    listeners: u8,
    /// At the end, copies still missing are lost once none has arrived for this long
    #[arg(long, env = "MCDIST_BENCH_LINGER", value_name = "DURATION", help_heading = "Generator")]
    #[arg(value_parser = duration, default_value = "1s")]
    pub linger: Duration,
}

#[derive(Debug, Subcommand)]
pub(super) enum Mode {
    /// Churn calls, members and talkers on the real binary, and look for misdelivery and leaks
    Soak(crate::soak::Flags),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Profile {
    /// 10 calls of 50 receivers; frames of 8 packets of 1,200 B
    Video,
    /// The same, with a frame's packets 250us apart
    SpacedVideo,
    /// 100 calls of 20 receivers; packets of 72 B
    Voice,
}

#[derive(Clone, Copy, Debug, ValueEnum)]
enum ReceptionMode {
    Manual,
    Automatic,
}

impl Flags {
    /// The calls with media, and the idle ones.
    pub(super) fn groups(&self) -> Result<[Group; 2]> {
        let standard = match self.profile {
            Profile::Video => Group::VIDEO,
            Profile::SpacedVideo => Group::SPACED_VIDEO,
            Profile::Voice => Group::VOICE,
        };
        let media = Group {
            calls: self.calls.unwrap_or(standard.calls),
            receivers: self.receivers.unwrap_or(standard.receivers),
            shape: Shape {
                packet_bytes: self.packet_size.unwrap_or(standard.shape.packet_bytes),
                frame_packets: self.frame_packets.unwrap_or(standard.shape.frame_packets),
                spacing: self.spacing.unwrap_or(standard.shape.spacing),
                ..standard.shape
            },
            ..standard
        };
        let idle_calls = self.idle_calls.or(self.requests.map(|_| DEFAULT_IDLE_CALLS));
        let idle =
            Group { shape: media.shape, ..Group::idle(idle_calls.unwrap_or(0), self.idle_members) };
        ensure!(self.requests.is_none() || idle.calls > 0, "--requests needs --idle-calls above 0");
        let members: usize = [media, idle].iter().map(|it| it.calls * (it.receivers + 1)).sum();
        ensure!(members > 0, "nothing to do: give --calls or --idle-calls above 0");
        ensure!(
            members <= MOST_MEMBERS,
            "that makes {members} members; the most is {MOST_MEMBERS}"
        );
        Ok([media, idle])
    }

    pub(super) fn frame_rate(&self, media: &Group) -> f64 {
        let standard = if self.profile == Profile::Voice { 50.0 } else { 25.0 };
        let for_copies = self.copies.filter(|_| media.calls > 0).map(|it| media.frame_rate(it));
        self.frame_rate.or(for_copies).unwrap_or(standard)
    }

    pub(super) fn reception(&self) -> Reception {
        match self.reception {
            ReceptionMode::Manual => Reception::Manual,
            ReceptionMode::Automatic => Reception::Automatic,
        }
    }

    pub(super) fn listeners(&self) -> NonZeroUsize {
        NonZeroUsize::new(self.listeners.into()).expect("the parser's range starts at 1")
    }
}

fn count(least: u64) -> RangedU64ValueParser<usize> {
    RangedU64ValueParser::new().range(least..=MOST_MEMBERS as u64)
}

pub(crate) fn duration(text: &str) -> Result<Duration, &'static str> {
    let sensible = Duration::from_millis(1)..=Duration::from_secs(7 * 24 * 3600);
    let duration = humantime::parse_duration(text).ok().filter(|it| sensible.contains(it));
    duration.ok_or("expected a duration with its unit, from 1ms to 7d, such as 10s")
}

fn packet_size(text: &str) -> Result<usize, String> {
    let bytes = text.parse::<ByteSize>().ok().map(|size| size.as_u64() as usize);
    let bytes = bytes.filter(|bytes| (SHORTEST..=LONGEST).contains(bytes));
    bytes.ok_or_else(|| format!("expected a size from {SHORTEST}B to {LONGEST}B"))
}

fn rate(text: &str) -> Result<f64, &'static str> {
    let text = text.strip_suffix("/s").unwrap_or(text);
    let scaled = |suffix, scale| text.strip_suffix(suffix).map(|number| (number, scale));
    let (number, scale) = scaled('k', 1e3).or(scaled('M', 1e6)).unwrap_or((text, 1.0));
    let rate = number.parse::<f64>().ok().map(|number| number * scale);
    let rate = rate.filter(|rate| (0.001..=100e6).contains(rate));
    rate.ok_or("expected a number a second from 0.001 to 100M, such as 25 or 500k")
}
