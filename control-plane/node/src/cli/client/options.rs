//! The flags of `mcdist client`.

use std::net::IpAddr;
use std::num::NonZeroU8;
use std::path::PathBuf;
use std::time::Duration;

use clap::builder::{ArgPredicate, BoolishValueParser};
use clap::{Args, ValueEnum, value_parser};
use mcdist_protocol::{CallType, Dialect, Service};

use super::off_network::OffNetworkOptions;
use super::tuning::Tuning;
use super::{command, poc};
use crate::ApiOptions;

#[derive(Debug, Args)]
#[command(after_help = format!("Commands, one to a line of standard input:\n{}\n{}", command::HELP, poc::HELP))]
pub(crate) struct Options {
    /// The call to join. In PoC, several with commas between them
    #[arg(env = "MCDIST_CALL", required = false, required_unless_present = "off_network")]
    #[arg(default_value_if("off_network", ArgPredicate::IsPresent, ""))]
    pub call: String,

    /// The id to join under. It replaces a member of that id [default: client-PID]
    #[arg(env = "MCDIST_MEMBER")]
    pub member: Option<String>,

    #[command(flatten)]
    pub api: ApiOptions,

    /// Set up a pre-established session with the id CALL, in MCPTT or with --service poc, and take
    /// each call connected to it. In PoC, several with commas between them
    #[arg(long, env = "MCDIST_PRE_ESTABLISHED", value_parser = BoolishValueParser::new())]
    #[arg(conflicts_with_all = ["member", "create", "request", "emergency", "imminent_peril"])]
    pub pre_established: bool,

    /// With --pre-established: what to say to each call that is connected [default: accept]
    #[arg(long, env = "MCDIST_ANSWER", value_name = "HOW", requires = "pre_established")]
    pub answer: Option<Answer>,

    /// Set the call up if the node does not have it
    #[arg(long, env = "MCDIST_CREATE", value_parser = BoolishValueParser::new())]
    pub create: bool,

    /// With --create: mcvideo, mcptt or poc. A call that exists has its own [default: mcvideo]
    #[arg(long, env = "MCDIST_SERVICE", value_name = "NAME")]
    #[arg(value_parser = parse_service)]
    pub service: Option<Service>,

    /// With --create: how many members may transmit at once
    #[arg(long, env = "MCDIST_MAX_TRANSMITTERS", value_name = "N", requires = "create")]
    pub max_transmitters: Option<NonZeroU8>,

    /// The URI that other members see [default: sip:MEMBER@mcdist.invalid]
    #[arg(long, env = "MCDIST_USER", value_name = "URI")]
    pub user: Option<String>,

    /// This client's address for media and control [default: the one that reaches the API]
    #[arg(long, env = "MCDIST_ADDRESS", value_name = "ADDR")]
    pub address: Option<IpAddr>,

    /// Protect control messages with the key in this file: KEY SALT [MKI], in hexadecimal
    #[arg(long, env = "MCDIST_SRTCP_KEY_FILE", value_name = "FILE")]
    pub srtcp_key_file: Option<PathBuf>,

    /// MCVideo: write messages as a handset from before Release 18, and have the node do so too
    #[arg(long, env = "MCDIST_RELEASE_16", value_parser = BoolishValueParser::new())]
    #[arg(conflicts_with = "off_network")]
    pub release_16: bool,

    /// MCVideo: have the node tell who accepts this client's stream
    #[arg(long, env = "MCDIST_SHOW_VIEWERS", value_parser = BoolishValueParser::new())]
    #[arg(conflicts_with = "off_network")]
    pub show_viewers: bool,

    #[command(flatten)]
    pub conduct: Conduct,

    #[command(flatten)]
    pub tuning: Tuning,

    #[command(flatten)]
    pub bridge: Bridge,

    #[command(flatten)]
    pub poc: poc::Options,

    #[command(flatten)]
    pub off_network: OffNetworkOptions,
}

/// What a pre-established session says to a Connect.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum)]
pub(crate) enum Answer {
    #[default]
    Accept,
    Busy,
    Decline,
}

impl Answer {
    pub(super) fn describe(self) -> &'static str {
        match self {
            Self::Accept => "calls are accepted",
            Self::Busy => "calls are refused: busy",
            Self::Decline => "calls are refused: not accepted",
        }
    }
}

/// What the client does without being told again.
#[derive(Clone, Debug, Args)]
#[command(next_help_heading = "Transmitting and receiving")]
pub(crate) struct Conduct {
    /// Ask to transmit on joining
    #[arg(long, env = "MCDIST_REQUEST", value_parser = BoolishValueParser::new())]
    pub request: bool,

    /// Declare an emergency on joining, and ask to transmit ahead of everybody
    #[arg(long, env = "MCDIST_EMERGENCY", value_parser = BoolishValueParser::new())]
    pub emergency: bool,

    /// Declare an imminent peril on joining, and ask to transmit ahead of all but an emergency
    #[arg(long, env = "MCDIST_IMMINENT_PERIL", value_parser = BoolishValueParser::new())]
    pub imminent_peril: bool,

    /// The priority of requests to transmit, 0 to 255
    #[arg(long, env = "MCDIST_PRIORITY", value_name = "N", default_value_t = 0)]
    pub priority: u8,

    /// Release each transmission this long after its grant
    #[arg(long, env = "MCDIST_RELEASE_AFTER", value_name = "TIME", value_parser = parse_time)]
    pub release_after: Option<Duration>,

    /// Be rejected rather than queued
    #[arg(long, env = "MCDIST_NO_QUEUE", value_parser = BoolishValueParser::new())]
    pub no_queue: bool,

    /// How often to ask for the position while queued
    #[arg(long, env = "MCDIST_POSITION_EVERY", value_name = "TIME", value_parser = parse_time)]
    #[arg(default_value = "10s")]
    pub position_every: Duration,

    /// Hold a queued grant this long for `request` to confirm it [default: take it at once]
    #[arg(long, env = "MCDIST_CONFIRM_WITHIN", value_name = "TIME", value_parser = parse_time)]
    pub confirm_within: Option<Duration>,

    /// Accept every stream
    #[arg(long, env = "MCDIST_ACCEPT", value_parser = BoolishValueParser::new())]
    pub accept: bool,

    /// The priority of requests to receive, 0 to 255
    #[arg(long, env = "MCDIST_RECEPTION_PRIORITY", value_name = "N", default_value_t = 0)]
    pub reception_priority: u8,

    /// End each reception this long after it began
    #[arg(long, env = "MCDIST_END_AFTER", value_name = "TIME", value_parser = parse_time)]
    pub end_after: Option<Duration>,

    /// Leave the call this long after joining
    #[arg(long, env = "MCDIST_LEAVE_AFTER", value_name = "TIME", value_parser = parse_time)]
    pub leave_after: Option<Duration>,

    /// How long a request waits for its answer before it is sent again (T100 to T104; with
    /// --off-network T201, and 40ms)
    #[arg(long, env = "MCDIST_RETRY_AFTER", value_name = "TIME", value_parser = parse_time)]
    #[arg(default_value = "1s", default_value_if("off_network", ArgPredicate::IsPresent, "40ms"))]
    pub retry_after: Duration,

    /// How many times a request is sent (C100 to C104)
    #[arg(long, env = "MCDIST_TRIES", value_name = "N", default_value = "3")]
    pub tries: NonZeroU8,
}

#[derive(Debug, Args)]
#[command(next_help_heading = "Media, as RTP on 127.0.0.1")]
pub(crate) struct Bridge {
    /// Take the video to transmit on PORT, and the audio on PORT+2. 0 finds free ports
    #[arg(long, env = "MCDIST_CAMERA", value_name = "PORT")]
    #[arg(value_parser = value_parser!(u16).range(..=65_532))]
    pub camera: Option<u16>,

    /// Send received video to PORT and audio to PORT+2, and write an SDP file for the player
    #[arg(long, env = "MCDIST_SCREEN", value_name = "PORT")]
    #[arg(value_parser = value_parser!(u16).range(1..=65_472))]
    pub screen: Option<u16>,

    /// How many streams to show at once. Each further screen is four ports higher
    #[arg(long, env = "MCDIST_SCREENS", value_name = "N", default_value_t = 1)]
    #[arg(requires = "screen", value_parser = value_parser!(u16).range(1..=16))]
    pub screens: u16,

    /// The first screen's SDP file. The second's name ends in -2, and so on [default: MEMBER.sdp]
    #[arg(long, env = "MCDIST_SDP", value_name = "FILE", requires = "screen")]
    pub sdp: Option<PathBuf>,
}

impl Conduct {
    /// What it declares on joining.
    pub(super) fn declared(&self) -> Option<CallType> {
        let peril = self.imminent_peril.then_some(CallType::ImminentPeril);
        self.emergency.then_some(CallType::Emergency).or(peril)
    }
}

impl Options {
    /// `None` leaves the node's own, and so works with a node of any release.
    pub(super) fn dialect(&self) -> Option<Dialect> {
        let mut dialect = Dialect::default();
        dialect.release_16 = self.release_16;
        dialect.reception_notifications = self.show_viewers;
        Some(dialect).filter(|&dialect| dialect != Dialect::default())
    }

    /// Whether it has a job that outlasts its standard input.
    pub(super) fn is_driven_by_flags(&self) -> bool {
        let Conduct { request, accept, leave_after, .. } = self.conduct;
        let asks = request || self.conduct.declared().is_some();
        let bridges = self.bridge.camera.or(self.bridge.screen).is_some();
        self.pre_established || asks || accept || leave_after.is_some() || bridges
    }
}

pub(super) fn parse_service(name: &str) -> serde_json::Result<Service> {
    serde_json::from_value(name.into())
}

pub(super) fn parse_time(text: &str) -> Result<Duration, &'static str> {
    let allowed = Duration::from_millis(1)..=Duration::from_secs(365 * 24 * 3600);
    let time = humantime::parse_duration(text).ok().filter(|time| allowed.contains(time));
    time.ok_or("expected a time with its unit, such as 500ms or 30s, from 1ms to 365d")
}
