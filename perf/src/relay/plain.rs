//! The yardstick: a loop that reads a packet and hands its copies to one `sendmmsg`, without GSO.
//! It checks nothing, and knows a call by its SSRC alone.

use std::io::IoSlice;
use std::net::{SocketAddrV4, UdpSocket};
use std::os::fd::AsRawFd;

use anyhow::Result;
use mcdist_bench::{Crowd, Uplink};
use nix::sys::socket::{MsgFlags, MultiHeaders, SockaddrIn, sendmmsg, setsockopt, sockopt};

use super::{SOCKET_BUFFER_BYTES, comma_separated, uplink};
use crate::network::RELAY;

const PORT: u16 = 20_000;

pub(super) fn uplinks(crowd: &Crowd) -> Vec<Uplink> {
    (0..crowd.addresses().len()).map(|call| uplink(call, PORT)).collect()
}

/// This program again, which then calls [`serve`].
pub(super) fn command(crowd: &Crowd) -> Result<Vec<String>> {
    let program = std::env::current_exe()?.to_string_lossy().into_owned();
    let calls = crowd.addresses().map(|call| comma_separated(&call.receivers));
    Ok([program, "--plain-loop".to_owned()].into_iter().chain(calls).collect())
}

/// Relays until it is killed. Each of `calls` is a list of receivers.
pub(crate) fn serve(calls: &[String]) -> Result<()> {
    let parse = |receiver: &str| Ok(Some(receiver.parse::<SocketAddrV4>()?.into()));
    let calls = calls.iter().map(|call| call.split(',').map(parse).collect());
    let calls: Vec<Vec<Option<SockaddrIn>>> = calls.collect::<Result<_>>()?;
    let socket = UdpSocket::bind((RELAY, PORT))?;
    setsockopt(&socket, sockopt::RcvBuf, &SOCKET_BUFFER_BYTES)?;
    setsockopt(&socket, sockopt::SndBuf, &SOCKET_BUFFER_BYTES)?;
    let mut headers =
        MultiHeaders::preallocate(calls.iter().map(Vec::len).max().unwrap_or(0), None);
    let mut buffer = [0; 2048];
    loop {
        let length = socket.recv(&mut buffer)?;
        let ssrc = u32::from_be_bytes([buffer[8], buffer[9], buffer[10], buffer[11]]);
        if let Some(receivers) = calls.get(ssrc.wrapping_sub(1) as usize) {
            let packet = [IoSlice::new(&buffer[..length])];
            let copies = std::iter::repeat(&packet);
            sendmmsg(socket.as_raw_fd(), &mut headers, copies, receivers, [], MsgFlags::empty())?;
        }
    }
}
