//! The flags that only count off the network.

use std::net::SocketAddr;

use clap::builder::BoolishValueParser;
use clap::{Args, ValueEnum, value_parser};
use mcdist_protocol::mcptt::off_network::ConflictSettings;

#[derive(Debug, Args)]
#[command(next_help_heading = "MCPTT with no node")]
pub(crate) struct OffNetworkOptions {
    /// Talk on this multicast group, which takes the place of CALL: name only the MEMBER
    #[arg(long, env = "MCDIST_OFF_NETWORK", value_name = "GROUP:PORT")]
    #[arg(conflicts_with_all = ["create", "address", "srtcp_key_file"])]
    pub off_network: Option<SocketAddr>,

    /// The network interface for the group [default: the one that it is routed to]
    #[arg(long, env = "MCDIST_INTERFACE", value_name = "NAME", requires = "off_network")]
    pub interface: Option<String>,

    /// The kind of call. With --request, a private or broadcast call is started
    #[arg(long, env = "MCDIST_CALL_KIND", value_name = "KIND", requires = "off_network")]
    #[arg(default_value = "group")]
    pub call_kind: CallKind,

    /// The highest priority of any request in the group: its priority-hierarchy [default: 255]
    #[arg(long, env = "MCDIST_MAX_PRIORITY", value_name = "N", requires = "off_network")]
    pub max_priority: Option<u8>,

    /// Go on talking when another talker comes within reach, as the published standard does
    #[arg(long, env = "MCDIST_NO_CONFLICT_PROCEDURE", requires = "off_network")]
    #[arg(value_parser = BoolishValueParser::new())]
    pub no_conflict_procedure: bool,

    /// The Floor Deny cause for "Queue lost", 8 to 254. The whole group needs the same
    #[arg(long, env = "MCDIST_QUEUE_LOST_CAUSE", value_name = "N", requires = "off_network")]
    #[arg(default_value_t = ConflictSettings::default().queue_lost_cause)]
    #[arg(value_parser = value_parser!(u16).range(8..255))]
    pub queue_lost_cause: u16,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub(crate) enum CallKind {
    Group,
    Private,
    Broadcast,
    System,
}
