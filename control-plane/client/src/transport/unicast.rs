//! A handset's ports towards its node: one for each medium, and one for control.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsFd, BorrowedFd};

use mcdist_protocol::sdp::{Agreement, Local};
use mcdist_protocol::{Discard, Ssrc, Ssrcs};

use super::input::{Input, handle_control};
use super::protection::Protection;
use super::sockets::{LARGEST_DATAGRAM, Port};
use super::{Join, Medium, RtpHeader, RtpPort};
use crate::Error;
use crate::api::Api;

/// About what a receive buffer holds. More in one go means a flood, which must not starve control.
const PACKETS_PER_TURN: usize = 4096;

#[derive(Debug)]
pub(crate) struct Unicast {
    /// By [`Medium`].
    media: [RtpPort; 2],
    /// The media whose ports are read.
    in_use: &'static [Medium],
    control: Port,
    protection: Protection,
    local: Local,
    buffer: Box<[u8]>,
    discarded: u64,
}

impl Unicast {
    pub(crate) fn open(api: &Api, join: &Join, in_use: &'static [Medium]) -> Result<Self, Error> {
        let address = match join.address {
            Some(address) => address,
            None => api.local_address().map_err(|error| Error::Route(api.url().into(), error))?,
        };
        Self::bind(address, join, in_use).map_err(|error| Error::Bind(address, error))
    }

    fn bind(address: IpAddr, join: &Join, in_use: &'static [Medium]) -> io::Result<Self> {
        if address.is_unspecified() {
            return Err(io::Error::new(ErrorKind::InvalidInput, "the node could not send to it"));
        }
        let any_port = SocketAddr::new(address, 0);
        let video = RtpPort::bind(any_port)?;
        let audio = RtpPort::bind(any_port)?;
        let control = Port::bind(any_port)?;
        // PoC keeps all ones for a talker that is not known (PoC User Plane 6.2.4).
        let random = || Ssrc(fastrand::u32(1..u32::MAX));
        let ssrcs = Ssrcs { audio: random(), video: random() };
        let local = Local::new(address, ssrcs, random(), fastrand::u32(..).into());
        Ok(Self {
            local: local.with_ports(audio.number(), video.number(), control.number),
            media: [video, audio],
            in_use,
            control,
            protection: Protection::new(join.srtcp.as_ref()),
            buffer: vec![0; LARGEST_DATAGRAM].into(),
            discarded: 0,
        })
    }

    /// The handset's side of the SDP.
    pub(crate) fn local(&self) -> Local {
        self.local
    }

    /// From here on the kernel passes up only what the node sent.
    pub(crate) fn connect(&self, terms: &Agreement) -> Result<(), Error> {
        let [video, audio] = &self.media;
        let remotes = [
            (&video.port, terms.video.as_ref().and_then(|line| line.remote)),
            (&audio.port, terms.audio.as_ref().and_then(|line| line.remote)),
            (&self.control, terms.control.as_ref().and_then(|line| line.remote)),
        ];
        for (port, remote) in remotes {
            let Some(remote) = remote else { continue };
            port.socket.connect(remote).map_err(|error| Error::Route(remote.to_string(), error))?;
        }
        Ok(())
    }

    pub(crate) fn send_media(&self, medium: Medium, packet: &[u8]) -> io::Result<()> {
        self.media[medium as usize].port.send(packet)
    }

    /// A failure is like any other loss: the machine's timers repeat it, and in the end tell the user.
    pub(crate) fn send_control(&mut self, rtcp: &[u8]) {
        let datagram = self.protection.protect(rtcp).map_err(io::Error::other);
        if let Err(error) = datagram.and_then(|datagram| self.control.send(&datagram)) {
            tracing::debug!(%error, "cannot send a control message");
        }
    }

    /// Gives `handle` the media that waits and then one datagram's messages, and counts what it
    /// discards. It never waits.
    pub(crate) fn receive(
        &mut self,
        mut handle: impl FnMut(Input<'_>) -> Result<(), Discard>,
    ) -> io::Result<()> {
        let control = self.control.receive(&mut self.buffer)?.map(|datagram| datagram.to_vec());
        // Read after the message and told before it: a stream's last packets precede its end.
        for &medium in self.in_use {
            for _ in 0..PACKETS_PER_TURN {
                let Some(packet) = self.media[medium as usize].receive(&mut self.buffer)? else {
                    break;
                };
                let is_taken = match RtpHeader::read(packet) {
                    Some(header) => handle(Input::Media(medium, header, packet)).is_ok(),
                    None => false,
                };
                if !is_taken {
                    self.discarded += 1;
                }
            }
        }
        if let Some(mut datagram) = control {
            self.discarded += match self.protection.unprotect(&mut datagram) {
                Ok(rtcp) => handle_control(rtcp, handle),
                Err(_) => 1,
            };
        }
        Ok(())
    }

    pub(crate) fn sockets(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        let media = self.in_use.iter().map(|&medium| self.media[medium as usize].as_fd());
        media.chain([self.control.socket.as_fd()])
    }

    /// How many datagrams and messages made no sense.
    pub(crate) fn discarded(&self) -> u64 {
        self.discarded
    }
}
