//! A member's UDP socket, which tells when the kernel received each datagram.

use std::io::IoSliceMut;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result};
use mio::unix::SourceFd;
use mio::{Interest, Poll, Token};
use nix::errno::Errno;
use nix::sys::socket::{
    ControlMessageOwned, MsgFlags, MultiHeaders, getsockopt, recvmmsg, setsockopt, sockopt,
};
use nix::sys::time::TimeSpec;
use nix::{getsockopt_impl, libc, sockopt_impl};

/// Asked for in both directions. The kernel may grant less, and charges only for what is used.
const BUFFER_BYTES: usize = 4 << 20;
const BATCH: usize = 32;

sockopt_impl!(
    /// The kernel's accounts of a socket, its drops among them.
    MemoryInfo,
    GetOnly,
    libc::SOL_SOCKET,
    libc::SO_MEMINFO,
    [u32; libc::SK_MEMINFO_DROPS as usize + 1]
);

#[derive(Debug)]
pub(crate) struct Socket {
    pub udp: UdpSocket,
    pub address: SocketAddr,
}

impl Socket {
    pub(crate) fn bind(host: IpAddr) -> Result<Self> {
        let udp = UdpSocket::bind((host, 0)).with_context(|| format!("no UDP port on {host}"))?;
        udp.set_nonblocking(true)?;
        setsockopt(&udp, sockopt::RcvBuf, &BUFFER_BYTES)?;
        setsockopt(&udp, sockopt::SndBuf, &BUFFER_BYTES)?;
        Ok(Self { address: udp.local_addr()?, udp })
    }

    /// Has `poll` report arrivals under `token`, and the kernel note their times.
    pub(crate) fn watch(&self, poll: &Poll, token: usize) -> Result<()> {
        setsockopt(&self.udp, sockopt::ReceiveTimestampns, &true)?;
        let mut source = SourceFd(&self.udp.as_raw_fd());
        Ok(poll.registry().register(&mut source, Token(token), Interest::READABLE)?)
    }

    /// Datagrams that reached this socket and found no room, since it was bound.
    pub(crate) fn drops(&self) -> Result<u64> {
        let [.., drops] = getsockopt(&self.udp, MemoryInfo)?;
        Ok(drops.into())
    }
}

/// Buffers for reading sockets in batches.
pub(crate) struct Reader {
    buffers: [Vec<u8>; BATCH],
}

impl Reader {
    /// Longer datagrams are cut to `longest`.
    pub(crate) fn new(longest: usize) -> Self {
        Self { buffers: std::array::from_fn(|_| vec![0; longest]) }
    }

    /// Empties a watched socket, giving `take` each datagram and the wall time of its arrival.
    pub(crate) fn drain(
        &mut self,
        socket: &Socket,
        mut take: impl FnMut(&[u8], Duration),
    ) -> Result<()> {
        // Keeping these would tie the reader to one thread.
        let mut headers = MultiHeaders::<()>::preallocate(BATCH, Some(nix::cmsg_space!(TimeSpec)));
        loop {
            let mut slices = self.buffers.each_mut().map(|buffer| [IoSliceMut::new(buffer)]);
            let (file, flags) = (socket.udp.as_raw_fd(), MsgFlags::empty());
            let batch = match recvmmsg(file, &mut headers, &mut slices, flags, None) {
                Err(Errno::EAGAIN) => return Ok(()),
                batch => batch.context("receiving")?,
            };
            let mut count = 0;
            for message in batch {
                let Some(ControlMessageOwned::ScmTimestampns(arrival)) = message.cmsgs()?.next()
                else {
                    anyhow::bail!("the kernel gave a datagram no arrival time");
                };
                take(message.iovs().next().unwrap_or_default(), arrival.into());
                count += 1;
            }
            if count < BATCH {
                return Ok(());
            }
        }
    }
}

/// The start of a run on two clocks: the steady one paces, and arrivals are on the wall's.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Start {
    pub steady: Instant,
    pub wall: Duration,
}

impl Start {
    pub(crate) fn now() -> Self {
        // Being descheduled between the two readings would skew every delay of the run.
        let attempts = std::iter::repeat_with(|| {
            let steady = Instant::now();
            let wall = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
            (steady.elapsed(), Self { steady, wall })
        });
        attempts.take(3).min_by_key(|&(gap, _)| gap).expect("there were three").1
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use super::*;

    #[test]
    fn what_a_full_socket_drops_is_counted() {
        let (socket, poll) =
            (Socket::bind(Ipv4Addr::LOCALHOST.into()).unwrap(), Poll::new().unwrap());
        socket.watch(&poll, 0).unwrap();
        setsockopt(&socket.udp, sockopt::RcvBuf, &4096).unwrap();
        for _ in 0..100 {
            socket.udp.send_to(&[0; 1000], socket.address).unwrap();
        }
        let (mut reader, mut read, began) = (Reader::new(1000), 0, Instant::now());
        while read + socket.drops().unwrap() < 100 {
            assert!(
                began.elapsed() < Duration::from_secs(30),
                "some datagrams are unaccounted for"
            );
            reader.drain(&socket, |_, _| read += 1).unwrap();
        }
        assert!((1..100).contains(&read), "{read}");
        assert_eq!(socket.drops().unwrap(), 100 - read);
    }
}
