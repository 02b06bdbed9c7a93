//! A handset with no server: the off-network floor participant on a multicast group.

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Instant;

use mcdist_protocol::Discard;
use mcdist_protocol::mcptt::off_network::{Action, Notice, Output, Participant, Refusal, Settings};
use mcdist_protocol::wire::AppPackets;
use socket2::{Domain, InterfaceIndexOrAddress, Socket, Type};

use crate::sockets::Port;
use crate::{Event, Medium, RtpHeader};

/// How many datagrams that bring no event are read in one go.
const DATAGRAMS_PER_TURN: usize = 256;

/// One member of an off-network MCPTT call. It is driven like a [`Handset`](crate::Handset).
///
/// Speech and floor control share the group's port (RFC 5761), so neither overtakes the other.
#[derive(Debug)]
pub struct OffNetworkHandset {
    machine: Participant,
    port: Port,
    group: SocketAddr,
    events: VecDeque<Event<Notice>>,
    buffer: Box<[u8]>,
    unplayed: u64,
    discarded: u64,
}

impl OffNetworkHandset {
    /// Listens to a multicast group, on the interface named or else the one that it is routed to.
    /// [`Action::Join`] or [`Action::Originate`] comes next.
    pub fn open(
        group: SocketAddr,
        interface: Option<&str>,
        settings: Settings,
    ) -> io::Result<Self> {
        let invalid = |why| Err(io::Error::new(ErrorKind::InvalidInput, why));
        if !group.ip().is_multicast() || group.port() == 0 {
            return invalid("it takes a multicast address and a port other than 0");
        }
        if !(1..=u8::MAX.into()).contains(&settings.user.len()) {
            return invalid("a user's URI takes from 1 to 255 octets");
        }
        Ok(Self {
            machine: Participant::new(settings),
            port: Port { socket: subscribe(group, interface)?, number: group.port() },
            group,
            events: VecDeque::new(),
            buffer: vec![0; u16::MAX.into()].into(),
            unplayed: 0,
            discarded: 0,
        })
    }

    /// Does what the user asks. Whatever message that takes has left when it returns.
    pub fn act(&mut self, action: Action) -> Result<(), Refusal> {
        let result = self.machine.handle_action(Instant::now(), action);
        self.drain_machine();
        result
    }

    /// Sends an RTP packet under the handset's SSRC if that is permitted, and tells whether it was.
    pub fn send_media(&mut self, packet: &mut [u8]) -> io::Result<bool> {
        let not_rtp = || io::Error::new(ErrorKind::InvalidInput, "not an RTP packet");
        let header = RtpHeader::read(packet).ok_or_else(not_rtp)?;
        if !self.machine.handle_own_media(Instant::now()) {
            return Ok(false);
        }
        RtpHeader { ssrc: self.machine.settings().ssrc, ..header }.write(packet);
        self.port.socket.send_to(packet, self.group).map(|_| true)
    }

    /// The next thing that has happened, if any. It never waits. Media is the talker's alone, and
    /// follows the notice that names the talker.
    pub fn next_event(&mut self) -> io::Result<Option<Event<Notice>>> {
        // Timers come last: an answer that waits in the socket must not count as missing.
        for _ in 0..DATAGRAMS_PER_TURN {
            if !self.events.is_empty() {
                return Ok(self.events.pop_front());
            }
            let Some(datagram) = self.port.receive(&mut self.buffer)?.map(|it| it.to_vec()) else {
                break;
            };
            self.handle_datagram(datagram);
        }
        self.machine.handle_timeout(Instant::now());
        self.drain_machine();
        Ok(self.events.pop_front())
    }

    fn handle_datagram(&mut self, datagram: Vec<u8>) {
        let now = Instant::now();
        if let Some(RtpHeader { ssrc, .. }) = RtpHeader::read(&datagram) {
            let plays = self.machine.handle_media(now, ssrc);
            self.drain_machine();
            self.unplayed += u64::from(!plays && ssrc != self.machine.settings().ssrc);
            return self.events.extend(plays.then_some(Event::Media(Medium::Audio, datagram)));
        }
        let Ok(packets) = AppPackets::parse(&datagram) else { return self.discarded += 1 };
        for packet in packets {
            // Everybody hears every message, so one without a procedure here is no fault.
            let result = self.machine.handle_packet(now, packet);
            self.discarded += u64::from(result.is_err_and(|why| why != Discard::NoProcedure));
        }
        self.drain_machine();
    }

    fn drain_machine(&mut self) {
        while let Some(output) = self.machine.poll_output() {
            match output {
                Output::Notice(notice) => self.events.push_back(Event::Notice(notice)),
                Output::Send(datagram) => {
                    // Like being out of reach, which the machine is made for.
                    if let Err(error) = self.port.socket.send_to(&datagram, self.group) {
                        tracing::debug!(%error, "cannot send a floor control message");
                    }
                }
                _ => {}
            }
        }
    }

    /// What to wait on for the next event.
    pub fn sockets(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        [self.port.socket.as_fd()].into_iter()
    }

    /// When to look for an event even if no socket has anything.
    pub fn deadline(&self) -> Option<Instant> {
        if self.events.is_empty() { self.machine.poll_timeout() } else { Some(Instant::now()) }
    }

    /// Its machine, to read its state. It is ahead of any events not yet taken.
    pub fn machine(&self) -> &Participant {
        &self.machine
    }

    /// How many RTP packets came from others than the talker that it follows.
    pub fn unplayed(&self) -> u64 {
        self.unplayed
    }

    /// How many datagrams and messages made no sense.
    pub fn discarded(&self) -> u64 {
        self.discarded
    }
}

/// The kernel's defaults do the rest: one hop, and a copy to the group's other sockets on this host.
fn subscribe(group: SocketAddr, interface: Option<&str>) -> io::Result<UdpSocket> {
    let socket = Socket::new(Domain::for_address(group), Type::DGRAM, None)?;
    socket.set_reuse_address(true)?;
    let index = interface.map(nix::net::if_::if_nametoindex).transpose()?;
    if let Some(interface) = interface {
        socket.bind_device(Some(interface.as_bytes()))?;
    }
    // Bound to the group, it gets nothing that is sent to the same port of another address.
    socket.bind(&group.into())?;
    match group {
        SocketAddr::V4(group) => {
            let interface = InterfaceIndexOrAddress::Index(index.unwrap_or(0));
            socket.join_multicast_v4_n(group.ip(), &interface)?;
        }
        SocketAddr::V6(group) => {
            socket.join_multicast_v6(group.ip(), index.unwrap_or(group.scope_id()))?;
        }
    }
    Ok(socket.into())
}
