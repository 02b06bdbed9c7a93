//! The node's ports: those that one member has to itself, and those that no member may name.
//!
//! A member's SDP must not turn the node's packets back on the node, where they could go round for
//! ever or pass for another member's.

use std::any::Any;
use std::net::SocketAddr;
use std::sync::Arc;

use mcdist_protocol::sdp::{Agreement, Local};

use super::context::Context;
use super::io::{Io, Prefer};
use super::offer_answer::Terms;
use crate::model::{Channel, Error, Family};

const MEDIA_CHANNELS: [[Channel; 2]; 2] =
    [[Channel::Audio, Channel::AudioRtcp], [Channel::Video, Channel::VideoRtcp]];

/// Which ports a member is to have.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Needs {
    pub family: Family,
    /// For audio and for video, if it has that: whether RTCP has a port of its own.
    pub media: [Option<bool>; 2],
    pub control: bool,
}

impl Needs {
    pub(super) fn of(Terms { agreement, own, .. }: &Terms) -> Self {
        let media = [&agreement.audio, &agreement.video].map(|line| Some(!line.as_ref()?.rtcp_mux));
        Self { family: Family::of(own.advertised), media, control: agreement.control.is_some() }
    }

    /// One port for each of `channels`.
    pub(super) fn for_channels(channels: &[Channel], family: Family) -> Self {
        let has = |channel| channels.contains(&channel);
        let media = MEDIA_CHANNELS.map(|[rtp, rtcp]| has(rtp).then(|| has(rtcp)));
        Self { family, media, control: has(Channel::Control) }
    }

    /// Undoes [`Self::for_channels`].
    pub(super) fn channels(self) -> Vec<Channel> {
        let mut channels = if self.control { vec![Channel::Control] } else { Vec::new() };
        for ([rtp, rtcp], has_rtcp) in MEDIA_CHANNELS.into_iter().zip(self.media) {
            match has_rtcp {
                Some(true) => channels.extend([rtp, rtcp]),
                Some(false) => channels.push(rtp),
                None => {}
            }
        }
        channels
    }
}

/// A member's own ports. Whatever arrives there is that member's, with no SSRC to say so.
pub(crate) struct OwnPorts {
    /// What it has, for the same ports to be opened after a restart.
    pub needs: Needs,
    /// For audio, video and control.
    pub numbers: [Option<u16>; 3],
    /// Keeps them open. Only the [`Io`] that made it looks inside.
    pub sockets: Box<dyn Any + Send + Sync>,
}

impl OwnPorts {
    pub(super) fn open(
        shard: usize,
        needs: Needs,
        prefer: Prefer<'_>,
        cx: &mut Context<'_>,
    ) -> Result<Arc<Self>, Error> {
        let directory = &cx.shared.directory;
        cx.io.open_own_ports(shard, needs, prefer, &|address| directory.is_signalled(address))
    }

    /// `local` with these ports in the place of its own.
    pub(super) fn put_in(&self, local: Local) -> Local {
        let [audio, video, control] = self.numbers;
        local.with_ports(
            audio.unwrap_or(local.audio_port),
            video.unwrap_or(local.video_port),
            control.unwrap_or(local.control_port),
        )
    }
}

/// Refuses terms that would have the node send to one of its own ports. Only a link to another
/// call of this node may name the control port.
pub(super) fn keep_off_own_ports(
    agreement: &mut Agreement,
    is_link: bool,
    cx: &mut Context<'_>,
) -> Result<(), String> {
    let control = agreement.control.as_ref().and_then(|line| line.remote);
    let mut remotes = vec![control.filter(|it| !is_link || it.port() != cx.io.control_port())];
    for line in agreement.audio.iter_mut().chain(&mut agreement.video) {
        // A member that merely has the port below one of ours has asked for nothing wrong.
        if let (Some(rtp), Some(rtcp)) = (line.remote, line.rtcp)
            && rtcp == SocketAddr::new(rtp.ip(), rtp.port().wrapping_add(1))
            && listens_at(rtcp, cx)
        {
            line.rtcp = None;
        }
        remotes.extend([line.remote, line.rtcp]);
    }
    match remotes.into_iter().flatten().find(|&remote| listens_at(remote, cx)) {
        Some(remote) => Err(format!("{remote} is one of the node's own ports")),
        None => Ok(()),
    }
}

/// Unlike SDP, which a link needs for it, learning may not name a link's ports either.
pub(super) fn has_socket_at(address: SocketAddr, io: &mut dyn Io) -> bool {
    let port = address.port();
    let is_our_number =
        port == io.control_port() || io.is_member_port(port) || io.has_media_port(port);
    is_our_number && io.is_own_address(address.ip())
}

fn listens_at(address: SocketAddr, cx: &mut Context<'_>) -> bool {
    let port = address.port();
    let is_shared_for_media = (0..cx.shared.admission.shards()).any(|shard| {
        let ports = cx.io.shared_ports(shard);
        [ports.audio, ports.video].iter().any(|&rtp| matches!(port.checked_sub(rtp), Some(0 | 1)))
    });
    let is_our_number =
        is_shared_for_media || port == cx.io.control_port() || cx.io.is_member_port(port);
    is_our_number && cx.io.is_own_address(address.ip())
}
