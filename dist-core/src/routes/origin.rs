//! Which endpoint a datagram is from, whether or not it has a stream.

use std::net::SocketAddr;

use super::sources::{Claim, Source, Sources};
use super::{Routes, Slot};
use crate::io::{BlockIndex, SocketIndex};
use crate::spec::Media;
use crate::{Channel, DropReason};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Origin {
    pub(crate) endpoint: Slot,
    /// If it is not at its address: the channel whose address that may change.
    pub(crate) elsewhere: Option<Channel>,
}

impl Routes {
    /// For a datagram that is not RTCP.
    pub(crate) fn rtp_origin(
        &self,
        (block, media): (BlockIndex, Media),
        from: SocketAddr,
        ssrc: u32,
    ) -> Result<Origin, DropReason> {
        self.origin(&self.endpoint_sources, (block, media), from, ssrc, |_| {
            Some(Channel::rtp(media))
        })
    }

    /// For RTCP that came to `socket`.
    pub(crate) fn rtcp_origin(
        &self,
        socket: SocketIndex,
        from: SocketAddr,
        ssrc: u32,
    ) -> Result<Origin, DropReason> {
        let (block, media, channel) = (socket.block(), socket.media(), socket.channel());
        // RTCP on the RTP port tells where media is only if the two were agreed to share it.
        let moves =
            |slot: Slot| self.endpoints[slot].rtcp_channel(media).filter(|it| *it == channel);
        self.origin(&self.rtcp_sources, (block, media), from, ssrc, moves)
            .or_else(|_| self.origin(&self.endpoint_sources, (block, media), from, ssrc, |_| None))
    }

    fn origin(
        &self,
        sources: &Sources,
        (block, media): (BlockIndex, Media),
        from: SocketAddr,
        ssrc: u32,
        moves: impl Fn(Slot) -> Option<Channel>,
    ) -> Result<Origin, DropReason> {
        let source = Source::new(block, media, from);
        let resident = match sources.find(source, Some(ssrc)) {
            Claim::One(endpoint) => return Ok(Origin { endpoint, elsewhere: None }),
            Claim::Several => return Err(DropReason::Ambiguous),
            Claim::Nobody => sources.find(source, None),
        };
        let visitor = || {
            let endpoint = self.roamer(media, from, ssrc)?;
            Some(Origin { endpoint, elsewhere: Some(moves(endpoint)?) })
        };
        match resident {
            // A NAT may have given a roamer's port to another since. But a transmitter may use any
            // SSRC, and a wrong guess between the two would put its media into the other's call.
            Claim::One(endpoint) => {
                let resident = &self.endpoints[endpoint];
                match resident.roaming.as_ref().and_then(|_| visitor()) {
                    None => Ok(Origin { endpoint, elsewhere: None }),
                    Some(visitor) if resident.streams.is_empty() => Ok(visitor),
                    Some(_) => Err(DropReason::Ambiguous),
                }
            }
            Claim::Several => visitor().ok_or(DropReason::Ambiguous),
            Claim::Nobody => visitor().ok_or(DropReason::UnknownSource),
        }
    }
}
