//! A second socket on an RTP port, which only sends, and so can do it more cheaply.
//!
//! Whenever a sent packet is freed, the kernel wakes whoever waits on its socket, and a multishot
//! receive always waits. And a socket that may fragment hashes an IPv4 identification for each
//! packet. This one does neither: what is too long for its path goes by the port's first socket.

use std::io;

use nix::sys::socket::{setsockopt, sockopt};
use socket2::{Domain, Socket, Type};

use super::option;

/// For a socket that was bound without sharing, which has shown that the port is ours alone.
pub(super) fn open_beside(receiver: &Socket) -> io::Result<Socket> {
    let address = receiver.local_addr()?;
    let express = Socket::new(address.domain(), Type::DGRAM.nonblocking(), None)?;
    if address.domain() == Domain::IPV6 {
        express.set_only_v6(true)?;
    } else {
        option::set(&express, libc::IPPROTO_IP, libc::IP_MTU_DISCOVER, &libc::IP_PMTUDISC_DO)?;
    }
    receiver.set_reuse_port(true)?;
    express.set_reuse_port(true)?;
    express.bind(&address)?;
    // The program says which of the port's sockets gets a datagram (socket(7)): always the first.
    let code = (libc::BPF_RET | libc::BPF_K) as u16;
    let mut first = libc::sock_filter { code, jt: 0, jf: 0, k: 0 };
    let program = libc::sock_fprog { len: 1, filter: &raw mut first };
    setsockopt(receiver, sockopt::AttachReusePortCbpf, &program)?;
    Ok(express)
}
