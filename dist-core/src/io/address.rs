//! Socket addresses as the kernel lays them out (`sockaddr_in` and `sockaddr_in6`).

#![forbid(unsafe_code)]

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};

const IPV4: [u8; 2] = (libc::AF_INET as u16).to_ne_bytes();
const IPV6: [u8; 2] = (libc::AF_INET6 as u16).to_ne_bytes();

pub(super) const ADDRESS_BYTES: usize = size_of::<libc::sockaddr_in6>();

/// The bytes of `address`, and how many of them count.
pub(super) fn encode(address: SocketAddr) -> ([u8; ADDRESS_BYTES], libc::socklen_t) {
    let mut bytes = [0; ADDRESS_BYTES];
    bytes[2..4].copy_from_slice(&address.port().to_be_bytes());
    match address {
        SocketAddr::V4(address) => {
            bytes[..2].copy_from_slice(&IPV4);
            bytes[4..8].copy_from_slice(&address.ip().octets());
            (bytes, size_of::<libc::sockaddr_in>() as _)
        }
        SocketAddr::V6(address) => {
            bytes[..2].copy_from_slice(&IPV6);
            bytes[8..24].copy_from_slice(&address.ip().octets());
            bytes[24..].copy_from_slice(&address.scope_id().to_ne_bytes());
            (bytes, ADDRESS_BYTES as _)
        }
    }
}

/// The address and port that a UDP socket wrote. The IPv6 scope plays no part in routing.
pub(super) fn decode(bytes: &[u8; ADDRESS_BYTES]) -> SocketAddr {
    let port = u16::from_be_bytes([bytes[2], bytes[3]]);
    if bytes[..2] == IPV4 {
        (Ipv4Addr::new(bytes[4], bytes[5], bytes[6], bytes[7]), port).into()
    } else {
        (Ipv6Addr::from(std::array::from_fn::<u8, 16, _>(|index| bytes[8 + index])), port).into()
    }
}
