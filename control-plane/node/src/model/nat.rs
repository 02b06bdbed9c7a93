//! Where a member behind a NAT may be, and where it has been found.

use std::net::{IpAddr, SocketAddr};

use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// Each is looked through for packets from unknown addresses.
const MAX_RANGES: usize = 32;

/// Address ranges, such as `203.0.113.0/24`, or single addresses.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(try_from = "Vec<String>", into = "Vec<String>")]
#[schema(value_type = Vec<String>)]
pub(crate) struct Ranges(pub Box<[IpNet]>);

impl Ranges {
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn contains(&self, address: IpAddr) -> bool {
        self.0.iter().any(|range| range.contains(&address))
    }
}

impl TryFrom<Vec<String>> for Ranges {
    type Error = String;

    fn try_from(texts: Vec<String>) -> Result<Self, String> {
        if texts.len() > MAX_RANGES {
            return Err(format!("expected at most {MAX_RANGES} ranges"));
        }
        let read = |text: &String| {
            let range = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
            range.map_err(|_| format!("expected a range such as 203.0.113.0/24, not {text:?}"))
        };
        texts.iter().map(read).collect::<Result<_, _>>().map(Self)
    }
}

impl From<Ranges> for Vec<String> {
    fn from(ranges: Ranges) -> Self {
        ranges.0.iter().map(IpNet::to_string).collect()
    }
}

/// Each of a member's addresses. A NAT maps them apart, so they are learned apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Channel {
    Control,
    Audio,
    AudioRtcp,
    Video,
    VideoRtcp,
}

impl Channel {
    pub(crate) const ALL: [Self; 5] =
        [Self::Control, Self::Audio, Self::AudioRtcp, Self::Video, Self::VideoRtcp];
}

impl From<dist_core::Channel> for Channel {
    fn from(channel: dist_core::Channel) -> Self {
        match channel {
            dist_core::Channel::Audio => Self::Audio,
            dist_core::Channel::AudioRtcp => Self::AudioRtcp,
            dist_core::Channel::Video => Self::Video,
            dist_core::Channel::VideoRtcp => Self::VideoRtcp,
        }
    }
}

/// An address that stands in for one in a member's SDP, for as long as the SDP keeps that.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub(crate) struct Learned {
    #[schema(value_type = String)]
    pub signalled: SocketAddr,
    #[schema(value_type = String)]
    pub actual: SocketAddr,
}
