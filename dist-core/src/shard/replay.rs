//! Goes on from where an earlier run ended, before anything more is read.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::time::Instant;

use super::common::Common;
use super::forwarder::Forwarder;
use super::ingress::Ingress;
use super::splices::recipient;
use crate::io::{Leftover, Port, Receipt, Remains, Sockets};
use crate::routes::Routes;
use crate::types::spec::Media;

/// Has each spliced stream that the earlier run sent go on without a leap.
pub(super) fn resume_splices(remains: &Remains, common: &mut Common) {
    if remains.seams.is_empty() {
        return;
    }
    for slot in common.routes.endpoints.slots() {
        for media in Media::ALL {
            let endpoint = &mut common.routes.endpoints[slot];
            if let Some(recipient) = recipient(endpoint, media)
                && let Some(own) = endpoint.own_stream_mut(media)
                && let Some(&seam) = remains.seams.get(&(recipient, own.ssrc()))
            {
                own.resume_at(seam);
                common.splices.note(slot, endpoint, media);
            }
        }
    }
}

/// Forwards those that came to this shard's ports. They are routed as if they had just arrived.
pub(super) fn replay(
    leftovers: &[Leftover],
    sockets: &Sockets,
    ingress: &mut Ingress,
    forwarder: &mut Forwarder,
    now: Instant,
) {
    if leftovers.is_empty() {
        return;
    }
    let ports = ports_by_number(sockets, &forwarder.common.routes);
    for leftover in leftovers {
        let Some(&port) = ports.get(&(leftover.port, leftover.from.is_ipv6())) else { continue };
        if forwarder.common.pool.room() == 0 {
            forwarder.send_all(now);
        }
        let datagram = forwarder.common.pool.adopt(port, leftover.from, &leftover.payload);
        let datagram = datagram.expect("what waits for anything but its turn has half the buffers");
        let receipts = leftover.served.iter().map(|&it| Receipt::new(datagram.buffer(), it));
        forwarder.scheduler.egress.sent_before.extend(receipts);
        ingress.route(forwarder, datagram, now);
        // Its receipts name its buffer, which the next must not get while they stand.
        if !leftover.served.is_empty() {
            forwarder.send_all(now);
            forwarder.scheduler.egress.sent_before.clear();
        }
    }
    forwarder.send_all(now);
}

/// By number, and whether it is IPv6.
fn ports_by_number(sockets: &Sockets, routes: &Routes) -> HashMap<(u16, bool), Port> {
    let key = |address: SocketAddr| (address.port(), address.is_ipv6());
    let blocks = sockets.iter().map(|(index, _)| (key(sockets.address(index)), Port::Block(index)));
    let mut ports: HashMap<_, _> = blocks.collect();
    for slot in routes.endpoints.slots() {
        let endpoint = &routes.endpoints[slot];
        for port in endpoint.private_ports.iter().flat_map(|ports| ports.iter().flatten()) {
            ports.insert(key(port.address()), Port::Private(endpoint.id, port.channel()));
        }
    }
    ports
}
