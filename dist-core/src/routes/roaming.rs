//! Endpoints behind a NAT, whose packets may come from other addresses than they have.
//!
//! A shard takes such a packet as the endpoint's, so that none is lost, and tells the control
//! thread. Only that decides whether the endpoint's address moves.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use ipnet::IpNet;

use super::{Routes, Slot};
use crate::allowance::{Allowance, Rate};
use crate::mailbox::Reporter;
use crate::spec::Media;
use crate::{Channel, EndpointId, Report};

/// How soon the same sighting is reported again.
const REPEAT: Duration = Duration::from_millis(250);
const SIGHTINGS: Rate = Rate { per_second: 40, burst: 20 };

pub(crate) struct Roaming {
    ranges: Box<[IpNet]>,
    /// By [`Channel`].
    reported: [Option<(SocketAddr, Instant)>; 4],
    allowance: Allowance,
}

impl Roaming {
    pub(crate) fn new(ranges: &[IpNet]) -> Option<Box<Self>> {
        let allowance = Allowance::default();
        (!ranges.is_empty())
            .then(|| Box::new(Self { ranges: ranges.into(), reported: [None; 4], allowance }))
    }
}

impl Routes {
    pub(crate) fn set_roaming(&mut self, id: EndpointId, roaming: Option<Box<Roaming>>) {
        let Some(slot) = self.endpoint_slot(id) else { return };
        self.index_endpoint(slot, false);
        self.endpoints[slot].roaming = roaming;
        self.index_endpoint(slot, true);
    }

    /// The one roaming endpoint that has this SSRC, if it may be at `from`.
    pub(crate) fn roamer(&self, media: Media, from: SocketAddr, ssrc: u32) -> Option<Slot> {
        let mut claims = self.roamers.range((ssrc, media, 0)..=(ssrc, media, Slot::MAX));
        let &(_, _, slot) = claims.next().filter(|_| claims.next().is_none())?;
        let endpoint = &self.endpoints[slot];
        let is_in_range =
            endpoint.roaming.as_ref()?.ranges.iter().any(|it| it.contains(&from.ip()));
        (is_in_range && endpoint.path(media)?.remote.is_ipv4() == from.is_ipv4()).then_some(slot)
    }

    pub(crate) fn report_sighting(
        &mut self,
        slot: Slot,
        (channel, from): (Channel, SocketAddr),
        now: Instant,
        reporter: &mut Reporter,
    ) {
        let endpoint = &mut self.endpoints[slot];
        let Some(roaming) = &mut endpoint.roaming else { return };
        let reported = &mut roaming.reported[channel as usize];
        let is_news =
            reported.is_none_or(|(address, time)| address != from || now - time >= REPEAT);
        if is_news && roaming.allowance.spend(SIGHTINGS, now) {
            *reported = Some((from, now));
            reporter.report(Report::Sighted { endpoint: endpoint.tag, channel, from });
        }
    }
}
