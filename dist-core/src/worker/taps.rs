//! Feeds the captures that are running. With none, each hook costs one test.

use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::sync::{Arc, Weak};

use super::egress::Share;
use crate::io::{Datagram, Sockets};
use crate::routes::{Endpoint, Routes};
use crate::{Capture, Channel, rtp};

/// A capture, and the tags of what it is about.
pub(crate) struct Tap {
    pub(crate) capture: Weak<Capture>,
    pub(crate) endpoints: RangeInclusive<u64>,
    pub(crate) streams: RangeInclusive<u64>,
}

pub(super) struct Taps {
    taps: Vec<Tap>,
    sockets: Arc<Sockets>,
}

impl Taps {
    pub(super) fn new(sockets: Arc<Sockets>) -> Self {
        Self { taps: Vec::new(), sockets }
    }

    pub(super) fn add(&mut self, tap: Tap) {
        self.taps.push(tap);
    }

    /// Forgets the captures that have ended, and tells whether any is left.
    pub(super) fn prune(&mut self) -> bool {
        self.taps.retain(|tap| tap.capture.upgrade().is_some_and(|it| it.is_recording()));
        self.are_open()
    }

    pub(super) fn are_open(&self) -> bool {
        !self.taps.is_empty()
    }

    /// For a datagram from or to `endpoint`.
    pub(super) fn record(
        &self,
        endpoint: &Endpoint,
        from: SocketAddr,
        to: SocketAddr,
        data: &[u8],
    ) {
        let taps = self.taps.iter().filter(|tap| tap.endpoints.contains(&endpoint.tag));
        for capture in taps.filter_map(|tap| tap.capture.upgrade()) {
            capture.record(from, to, data);
        }
    }

    /// Whatever an endpoint sends is recorded, however wrong it is.
    pub(super) fn arrived(&self, routes: &Routes, datagram: &Datagram, payload: &[u8]) {
        let (channel, from) = (datagram.socket.channel(), datagram.from);
        let origin = if channel.is_rtcp() || rtp::has_rtcp_type(payload) {
            routes.rtcp_origin(datagram.socket, from, rtp::rtcp_ssrc(payload))
        } else {
            routes.rtp_origin((datagram.socket.block(), channel.media()), from, rtp::ssrc(payload))
        };
        if let Ok(origin) = origin {
            let endpoint = &routes.endpoints[origin.endpoint];
            let mut to = self.sockets.address(datagram.socket);
            if let Some(way) = endpoint.way(Channel::rtp(channel.media()), &self.sockets)
                && way.local.is_ipv4() == to.is_ipv4()
            {
                to.set_ip(way.local.ip());
            }
            self.record(endpoint, from, to, payload);
        }
    }

    /// Records each copy of a packet, as it is about to be offered to the kernel.
    pub(super) fn leaving(&self, routes: &Routes, share: &Share, payload: &[u8]) {
        let (stream, media) = (&routes.streams[share.key.stream], share.key.media);
        if !self.taps.iter().any(|tap| tap.streams.contains(&stream.id.tag)) {
            return;
        }
        for endpoint in stream.receivers.iter().map(|&slot| &routes.endpoints[slot]) {
            if endpoint.receives(media)
                && let Some(way) = endpoint.way(Channel::rtp(media), &self.sockets)
                && way.remote != share.from
            {
                self.record(endpoint, way.local, way.remote, payload);
            }
        }
    }
}
