//! An MSRP endpoint on a TCP connection that never makes its owner wait.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{IpAddr, SocketAddr, TcpStream};
use std::time::{Duration, Instant};

use mcdist_protocol::msrp::Endpoint;
use socket2::{Domain, Socket, Type};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// A response to an earlier chunk normally wakes us sooner.
const WRITE_RETRY: Duration = Duration::from_millis(20);
/// Reads, and writes, before speech and the floor get a turn.
const STEPS_PER_TURN: usize = 16;

#[derive(Debug)]
pub(super) struct Link {
    pub endpoint: Endpoint,
    pub stream: TcpStream,
    unsent: Vec<u8>,
    write_at: Option<Instant>,
}

impl Link {
    pub(super) fn open(from: IpAddr, to: SocketAddr, endpoint: Endpoint) -> io::Result<Self> {
        let socket = Socket::new(Domain::for_address(to), Type::STREAM, None)?;
        socket.bind(&SocketAddr::new(from, 0).into())?;
        socket.connect_timeout(&to.into(), CONNECT_TIMEOUT)?;
        let stream = TcpStream::from(socket);
        stream.set_nodelay(true)?;
        stream.set_nonblocking(true)?;
        Ok(Self { endpoint, stream, unsent: Vec::new(), write_at: None })
    }

    pub(super) fn read(&mut self, buffer: &mut [u8]) -> io::Result<()> {
        for _ in 0..STEPS_PER_TURN {
            match self.stream.read(buffer) {
                Ok(0) => return Err(io::Error::other("the node closed it")),
                Ok(length) => {
                    let read = self.endpoint.receive(Instant::now(), &buffer[..length]);
                    read.map_err(io::Error::other)?;
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                Err(error) => return Err(error),
            }
        }
        self.endpoint.handle_timeout(Instant::now());
        Ok(())
    }

    pub(super) fn write(&mut self) -> io::Result<()> {
        self.write_at = Some(Instant::now());
        for _ in 0..STEPS_PER_TURN {
            if self.unsent.is_empty() {
                self.endpoint.transmit(&mut self.unsent);
            }
            if self.unsent.is_empty() {
                self.write_at = None;
                break;
            }
            match self.stream.write(&self.unsent) {
                Ok(length) => drop(self.unsent.drain(..length)),
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    self.write_at = Some(Instant::now() + WRITE_RETRY);
                    break;
                }
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        self.write_at.or(self.endpoint.poll_timeout())
    }
}
