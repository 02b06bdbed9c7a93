//! A service's client machines, joined to sockets and to signalling.

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Instant;

use mcdist_protocol::sdp::{Agreement, Codecs, Local};
use mcdist_protocol::wire::AppPackets;
use mcdist_protocol::{CallType, Ssrc, Ssrcs};

use crate::protection::Protection;
use crate::signalling::{Answer, Dialog};
use crate::sockets::{Port, address_towards};
use crate::{Api, Error, Join, Machine, Medium, Membership, RtpHeader, RtpPort};

pub(crate) const LARGEST_DATAGRAM: usize = 65_535;

/// About what a receive buffer holds. More in one go means a flood, which must not starve control.
pub(crate) const PACKETS_PER_TURN: usize = 4096;

/// What a handset's user hears of.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event<Notice> {
    /// News from its machines.
    Notice(Notice),
    /// An RTP packet from the node. It may come just ahead of the notice of its stream.
    Media(Medium, Vec<u8>),
}

impl<Notice> Event<Notice> {
    /// The same event, with its notice converted if it is one.
    pub fn map<Other>(self, convert: impl FnOnce(Notice) -> Other) -> Event<Other> {
        match self {
            Self::Notice(notice) => Event::Notice(convert(notice)),
            Self::Media(medium, packet) => Event::Media(medium, packet),
        }
    }
}

/// One member of a call. Dropping it leaves the call.
///
/// Call [`next_event`](Self::next_event) until it has none, then [`wait`](crate::wait) on its
/// [`sockets`](Self::sockets) until its [`deadline`](Self::deadline).
#[derive(Debug)]
pub struct Handset<M: Machine> {
    machine: M,
    // Before the ports, so that they close only when the node has stopped sending to them.
    dialog: Dialog,
    ports: Ports,
    protection: Protection,
    events: VecDeque<Event<M::Notice>>,
    buffer: Box<[u8]>,
    discarded: u64,
}

impl<M: Machine> Handset<M> {
    /// Joins a call that exists, with the service and codecs that it has. `tune` may adjust the machines.
    pub fn join(
        api: &Api,
        join: &Join,
        tune: impl FnOnce(&mut M::Settings),
    ) -> Result<Self, Error> {
        let (ports, local) = Ports::open(api, join)?;
        let mut dialog = Dialog::open(api, join, M::SERVICES, local)?;
        // An implicit request carries no priority, and in an urgent call claims the urgency for
        // itself. Where either would be wrong, the request follows as a message.
        let is_urgent = matches!(dialog.call_type, CallType::Emergency | CallType::ImminentPeril);
        // Messages that overtake the answer wait in the socket (TS 24.581 6.2.4.2.2).
        let answer = dialog.offer(join.request == Some(0) && !is_urgent)?;
        ports.connect(&answer.terms)?;

        let header_ssrc = answer.control.header_ssrc.unwrap_or(local.header_ssrc);
        let mut settings = M::settings(dialog.service, header_ssrc, local.ssrcs, dialog.call_type);
        if join.pre_established.is_some() {
            M::await_calls(&mut settings);
        }
        tune(&mut settings);
        let mut handset = Self {
            machine: M::start(settings),
            dialog,
            ports,
            protection: Protection::new(join.srtcp.as_ref()),
            events: VecDeque::new(),
            buffer: vec![0; LARGEST_DATAGRAM].into(),
            discarded: 0,
        };
        if let Some(priority) = join.request {
            handset.take_answer(&answer, priority);
        }
        Ok(handset)
    }

    /// Does what the user asks. Whatever message that takes has left when it returns.
    pub fn act(&mut self, action: M::Action) -> Result<(), M::Refusal> {
        let result = self.machine.act(action);
        self.drain_machine();
        result
    }

    /// Changes the type of the whole call, as an application server would for this member.
    pub fn set_call_type(&mut self, call_type: CallType) -> Result<(), Error> {
        self.dialog.set_call_type(call_type)
    }

    /// Makes the call an emergency or an imminent peril, and asks to transmit with a re-INVITE.
    /// That request outranks every ordinary one.
    pub fn upgrade(&mut self, call_type: CallType) -> Result<(), Error> {
        self.set_call_type(call_type)?;
        let answer = self.dialog.offer(true)?;
        self.take_answer(&answer, u8::MAX);
        Ok(())
    }

    fn take_answer(&mut self, answer: &Answer, priority: u8) {
        self.machine.request_implicitly(priority);
        self.machine.handle_answer(Instant::now(), answer.outcome(), answer.ssrcs());
        self.drain_machine();
    }

    /// Whether it may send media.
    pub fn is_permitted(&self) -> bool {
        self.machine.permission().is_some()
    }

    /// Sends an RTP packet if that is permitted, and tells whether it was. The packet is given the
    /// granted SSRC and the call's payload type, and has left before any later request to end.
    pub fn send_media(&mut self, medium: Medium, packet: &mut [u8]) -> io::Result<bool> {
        let not_rtp = || io::Error::new(ErrorKind::InvalidInput, "not an RTP packet");
        let header = RtpHeader::read(packet).ok_or_else(not_rtp)?;
        let (Some(ssrcs), Some(codec)) = (self.machine.permission(), medium.codec(self.codecs()))
        else {
            return Ok(false);
        };
        RtpHeader { ssrc: medium.ssrc(ssrcs), payload_type: codec.payload_type, ..header }
            .write(packet);
        self.ports.media[medium as usize].port.send(packet).map(|()| true)
    }

    /// The next thing that has happened, if any. It never waits.
    pub fn next_event(&mut self) -> io::Result<Option<Event<M::Notice>>> {
        if self.events.is_empty() {
            self.receive()?;
        }
        Ok(self.events.pop_front())
    }

    fn receive(&mut self) -> io::Result<()> {
        let message = self.ports.control.receive(&mut self.buffer)?.map(|it| it.to_vec());
        // Read after the message and told before it: a stream's last packets precede its end.
        for medium in Medium::ALL {
            self.receive_media(medium)?;
        }
        if let Some(mut message) = message {
            self.handle_control(&mut message);
        }
        self.machine.handle_timeout(Instant::now());
        self.drain_machine();
        Ok(())
    }

    fn receive_media(&mut self, medium: Medium) -> io::Result<()> {
        for _ in 0..PACKETS_PER_TURN {
            match self.ports.media[medium as usize].receive(&mut self.buffer)? {
                Some(packet) if let Some(header) = RtpHeader::read(packet) => {
                    self.machine.handle_media(Instant::now(), header);
                    self.events.push_back(Event::Media(medium, packet.to_vec()));
                }
                Some(_) => self.discarded += 1,
                None => break,
            }
        }
        Ok(())
    }

    fn handle_control(&mut self, datagram: &mut [u8]) {
        let Ok(rtcp) = self.protection.unprotect(datagram) else { return self.discarded += 1 };
        let Ok(packets) = AppPackets::parse(rtcp) else { return self.discarded += 1 };
        for packet in packets {
            if self.machine.handle_packet(Instant::now(), packet).is_err() {
                self.discarded += 1;
            }
        }
    }

    fn drain_machine(&mut self) {
        let send = |datagram: &[u8]| {
            let datagram = self.protection.protect(datagram).map_err(io::Error::other);
            // Like any other loss: the machine's timers repeat it, and in the end tell the user.
            if let Err(error) = datagram.and_then(|datagram| self.ports.control.send(&datagram)) {
                tracing::debug!(%error, "cannot send a control message");
            }
        };
        self.machine.drain(send, |notice| self.events.push_back(Event::Notice(notice)));
    }

    /// What to wait on for the next event.
    pub fn sockets(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        self.ports.media.iter().map(AsFd::as_fd).chain([self.ports.control.socket.as_fd()])
    }

    /// When to look for an event even if no socket has anything.
    pub fn deadline(&self) -> Option<Instant> {
        if self.events.is_empty() { self.machine.poll_timeout() } else { Some(Instant::now()) }
    }

    /// Its machines, to read their state. They are ahead of any events not yet taken.
    pub fn machine(&self) -> &M {
        &self.machine
    }

    /// The codecs that it agreed on.
    pub fn codecs(&self) -> &Codecs {
        &self.dialog.codecs
    }

    /// Its place in the call.
    pub fn membership(&self) -> &Membership {
        &self.dialog.membership
    }

    /// How many datagrams and messages from the node made no sense.
    pub fn discarded(&self) -> u64 {
        self.discarded
    }

    /// Leaves the call, as dropping it does, and tells whether the node heard.
    pub fn leave(mut self) -> Result<(), Error> {
        self.machine.release();
        Ok(self.dialog.leave()?)
    }
}

#[derive(Debug)]
pub(crate) struct Ports {
    /// By [`Medium`].
    pub media: [RtpPort; 2],
    pub control: Port,
}

impl Ports {
    /// With the handset's side of the SDP.
    pub(crate) fn open(api: &Api, join: &Join) -> Result<(Self, Local), Error> {
        let route_error = |error| Error::Route(api.url().to_owned(), error);
        let address = join.address.map_or_else(|| address_towards(&api.host_and_port()), Ok);
        let address = address.map_err(route_error)?;
        let ports = Self::bind(address).map_err(|error| Error::Bind(address, error))?;
        let local = ports.describe(address);
        Ok((ports, local))
    }

    fn bind(address: IpAddr) -> io::Result<Self> {
        if address.is_unspecified() {
            return Err(io::Error::new(ErrorKind::InvalidInput, "the node could not send to it"));
        }
        let any_port = SocketAddr::new(address, 0);
        let media = [RtpPort::bind(any_port)?, RtpPort::bind(any_port)?];
        Ok(Self { media, control: Port::bind(any_port)? })
    }

    fn describe(&self, address: IpAddr) -> Local {
        let random = || Ssrc(fastrand::u32(1..));
        let port = |medium: Medium| self.media[medium as usize].number();
        let ssrcs = Ssrcs { audio: random(), video: random() };
        let mut local = Local::new(address, ssrcs, random(), fastrand::u32(..).into());
        // Each offer counts it up first.
        local.version = 0;
        local.with_ports(port(Medium::Audio), port(Medium::Video), self.control.number)
    }

    /// From here on the kernel passes up only what the node sent.
    pub(crate) fn connect(&self, terms: &Agreement) -> Result<(), Error> {
        let [video, audio] = &self.media;
        let legs = [
            (&video.port, terms.video.as_ref().and_then(|leg| leg.remote)),
            (&audio.port, terms.audio.as_ref().and_then(|leg| leg.remote)),
            (&self.control, terms.control.as_ref().and_then(|leg| leg.remote)),
        ];
        for (port, remote) in legs {
            if let Some(remote) = remote {
                port.socket
                    .connect(remote)
                    .map_err(|error| Error::Route(remote.to_string(), error))?;
            }
        }
        Ok(())
    }
}
