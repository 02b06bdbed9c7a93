//! Runs every member's control machine on one thread.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use mcdist_protocol::wire::{AppPacket, AppPackets};
use mcdist_protocol::{Ssrc, Ssrcs};
use mio::{Events, Poll};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};

use super::machine::Machine;
use crate::socket::{Reader, Socket};

const LONGEST_MESSAGE: usize = 2048;

/// What can happen to a member's machine.
#[derive(Clone, Copy, Debug)]
pub(super) enum Input<'a> {
    Request,
    Release,
    Packet(AppPacket<'a>),
    Timeout,
}

/// What its user learns.
#[derive(Clone, Debug)]
pub(super) enum News {
    Granted(Ssrcs),
    Released,
    Receiving,
    /// A request was refused, or never answered.
    Failed(String),
}

/// News, and where and when it came.
#[derive(Debug)]
pub(super) struct Event {
    pub member: usize,
    pub news: News,
    /// The wall time at which the message reached its socket, if a message brought it.
    pub arrival: Duration,
}

/// The control sockets. Member `n` uses socket `n`, counting round if there are fewer.
pub(super) struct Ports {
    sockets: Vec<Socket>,
    poll: Poll,
    /// Chosen at random, so that two generators on one node do not collide.
    first_ssrc: u32,
}

impl Ports {
    pub(super) fn bind(host: IpAddr, count: usize) -> Result<Self> {
        let poll = Poll::new()?;
        let bind = |token| {
            let socket = Socket::bind(host).context("binding the control ports")?;
            socket.watch(&poll, token).map(|()| socket)
        };
        let sockets = (0..count).map(bind).collect::<Result<_>>()?;
        Ok(Self { sockets, poll, first_ssrc: fastrand::u32(1..1 << 30) })
    }

    pub(super) fn of(&self, member: usize) -> &Socket {
        &self.sockets[member % self.sockets.len()]
    }

    /// What the node is to put in the header of messages to `member`.
    pub(super) fn header_ssrc(&self, member: usize) -> Ssrc {
        Ssrc(self.first_ssrc + member as u32)
    }

    fn member_with(&self, header_ssrc: Ssrc) -> usize {
        header_ssrc.0.wrapping_sub(self.first_ssrc) as usize
    }
}

/// A member that has joined.
#[derive(Debug)]
pub(super) struct Handset {
    pub machine: Machine,
    /// The node's control port.
    pub node: SocketAddr,
}

struct Machines {
    handsets: Vec<Handset>,
    /// May hold deadlines that have since been cancelled: a machine ignores an early timeout.
    deadlines: BinaryHeap<Reverse<(Instant, usize)>>,
    events: Vec<Event>,
}

impl Machines {
    fn handle(&mut self, ports: &Ports, member: usize, input: Input<'_>, arrival: Duration) {
        let Some(Handset { machine, node }) = self.handsets.get_mut(member) else { return };
        let (now, deadline_before) = (Instant::now(), machine.poll_timeout());
        machine.handle(now, input);
        // A message that cannot be sent is repeated, like one that is lost.
        let send = |datagram: &[u8]| drop(ports.of(member).udp.send_to(datagram, *node));
        while let Some(news) = machine.poll(now, send) {
            self.events.push(Event { member, news, arrival });
        }
        if let Some(deadline) = machine.poll_timeout().filter(|&new| Some(new) != deadline_before) {
            self.deadlines.push(Reverse((deadline, member)));
        }
    }
}

/// Every member, by its number.
pub(super) struct Handsets {
    ports: Ports,
    machines: Machines,
    ready: Events,
    reader: Reader,
}

impl Handsets {
    pub(super) fn new(ports: Ports, handsets: Vec<Handset>) -> Self {
        Self {
            ready: Events::with_capacity(ports.sockets.len()),
            ports,
            machines: Machines { handsets, deadlines: BinaryHeap::new(), events: Vec::new() },
            reader: Reader::new(LONGEST_MESSAGE),
        }
    }

    pub(super) fn act(&mut self, member: usize, input: Input<'_>) {
        self.machines.handle(&self.ports, member, input, Duration::ZERO);
    }

    /// Waits at most `patience` for messages, and returns the news from them and from the timers.
    pub(super) fn turn(&mut self, patience: Duration) -> Result<Vec<Event>> {
        // epoll's own timeout is in whole milliseconds, too coarse to pace requests by.
        let mut epoll = [PollFd::new(self.ports.poll.registry().as_fd(), PollFlags::POLLIN)];
        match ppoll(&mut epoll, Some(patience.into()), None) {
            Ok(_) | Err(Errno::EINTR) => {}
            Err(error) => return Err(error).context("waiting for control messages"),
        }
        self.ports.poll.poll(&mut self.ready, Some(Duration::ZERO))?;
        let Self { ports, machines, ready, reader } = self;
        for event in ready.iter() {
            reader.drain(&ports.sockets[event.token().0], |datagram, arrival| {
                for packet in AppPackets::parse(datagram).into_iter().flatten() {
                    let member = ports.member_with(packet.ssrc);
                    machines.handle(ports, member, Input::Packet(packet), arrival);
                }
            })?;
        }
        let now = Instant::now();
        while let Some(&Reverse((deadline, member))) = machines.deadlines.peek()
            && deadline <= now
        {
            machines.deadlines.pop();
            machines.handle(ports, member, Input::Timeout, Duration::ZERO);
        }
        Ok(std::mem::take(&mut machines.events))
    }
}
