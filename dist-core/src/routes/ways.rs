//! Where an endpoint is reached on each channel, and what RTCP it can take.

use std::net::{IpAddr, SocketAddr};

use super::Endpoint;
use crate::allowance::Allowance;
use crate::io::{SocketIndex, Sockets};
use crate::spec::Media;
use crate::{Channel, EndpointSpec, RtcpPath};

/// An endpoint's RTCP, kept apart from what a fan-out reads.
#[derive(Default)]
pub(crate) struct RtcpState {
    /// Both by [`Media`].
    paths: [Option<RtcpPath>; 2],
    pub(crate) heard: [Heard; 2],
    pub(crate) is_anonymous: bool,
    /// Of the last FIR that it was sent.
    pub(crate) fir_number: u8,
    pub(crate) datagrams: Allowance,
    pub(crate) retransmissions: Allowance,
}

/// The kind of RTCP that last came from an endpoint.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Heard {
    #[default]
    Nothing,
    Plain,
    Sealed,
}

impl RtcpState {
    pub(super) fn follow(&mut self, spec: &EndpointSpec) {
        self.paths = [spec.audio_rtcp, spec.video_rtcp];
        for path in self.paths.iter_mut().flatten() {
            path.remote.set_ip(path.remote.ip().to_canonical());
        }
        self.is_anonymous = spec.anonymous;
    }
}

/// How a datagram gets to an endpoint.
pub(crate) struct Way {
    pub(crate) socket: SocketIndex,
    /// The source to ask for, where the socket does not settle it.
    pub(crate) source: Option<IpAddr>,
    pub(crate) local: SocketAddr,
    pub(crate) remote: SocketAddr,
}

impl Endpoint {
    pub(crate) fn is_link(&self) -> bool {
        self.retired.is_some()
    }

    pub(crate) fn receives(&self, media: Media) -> bool {
        self.path(media).is_some_and(|path| path.receives)
    }

    pub(crate) fn rtcp_path(&self, media: Media) -> Option<&RtcpPath> {
        self.rtcp.paths[media as usize].as_ref()
    }

    /// The shard's port that its RTCP uses.
    pub(crate) fn rtcp_channel(&self, media: Media) -> Option<Channel> {
        let is_multiplexed = self.rtcp_path(media)?.multiplexed;
        Some(if is_multiplexed { Channel::rtp(media) } else { Channel::rtcp(media) })
    }

    /// A link carries the RTCP of many, in both kinds.
    pub(crate) fn takes_plain_rtcp(&self, media: Media) -> bool {
        self.rtcp_path(media).is_some_and(|path| !path.secure)
            && (self.is_link() || self.rtcp.heard[media as usize] != Heard::Sealed)
    }

    /// Nothing is sent unasked to a port that the endpoint has given no sign of reading.
    pub(crate) fn takes_feedback(&self, media: Media) -> bool {
        let has_agreed = self.rtcp_path(media).is_some_and(|it| it.nack || it.pli || it.fir);
        self.takes_plain_rtcp(media)
            && (has_agreed || self.rtcp.heard[media as usize] == Heard::Plain)
    }

    pub(crate) fn way(&self, channel: Channel, sockets: &Sockets) -> Option<Way> {
        let media = channel.media();
        let path = self.path(media)?;
        let (remote, port) = if channel.is_rtcp() {
            (self.rtcp_path(media)?.remote, self.rtcp_channel(media)?)
        } else {
            (path.remote, channel)
        };
        let (socket, source) = sockets.toward(self.block, path.local, remote, media)?;
        let socket = socket.beside(port);
        let bound = sockets.address(socket);
        let local = SocketAddr::new(source.unwrap_or(bound.ip()), bound.port());
        Some(Way { socket, source, local, remote })
    }
}
