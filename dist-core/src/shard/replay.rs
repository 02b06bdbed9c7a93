//! Forwards what an earlier run had read and not sent, before anything more is read.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::time::Instant;

use super::forwarder::Forwarder;
use super::ingress::Ingress;
use crate::io::{Leftover, Port, Receipt, Sockets};
use crate::routes::Routes;

/// Takes those that came to this shard's ports. They are routed as if they had just arrived.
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
    for endpoint in routes.endpoints.iter() {
        for port in endpoint.private_ports.iter().flat_map(|ports| ports.iter().flatten()) {
            ports.insert(key(port.address()), Port::Private(endpoint.id, port.channel()));
        }
    }
    ports
}
