//! The shard's thread. It is the one forwarding path, whatever the back end.
//!
//! Each turn reads what has arrived, applies the control thread's commands, routes, and sends one
//! round. Commands come after reading and before routing, so a packet that was sent after a
//! command was queued cannot be routed without it.

#[cfg(test)]
mod tests;

use std::fs::File;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::closing::{Closing, Inlet};
use super::commands::Commands;
use super::common::Common;
use super::direct_sender::DirectSender;
use super::egress::Egress;
use super::forwarder::Forwarder;
use super::horizon::Horizon;
use super::ingress::Ingress;
use super::load::thread_cpu_time;
use super::mailbox::{Command, Mailbox};
use super::replay::{replay, resume_splices};
use super::scheduler::Scheduler;
use super::splices::Splices;
use crate::io::{self, BLOCK_SOCKETS, Datagram, Pool, Sockets};
use crate::routes::Routes;
use crate::types::reporter::{Event, Reporter, Wake};
use crate::types::spec::Media;
use crate::types::stats::ShardCounters;
use crate::xdp::XdpSocket;
use crate::{Config, PrivatePort, Report, Shortfall, StartError};

/// How soon to try again when the control thread has let its queue of reports fill.
const REPORT_RETRY: Duration = Duration::from_millis(2);

/// What a worker is given by the thread that starts it.
pub(crate) struct Parts {
    pub(crate) config: Config,
    pub(crate) sockets: Arc<Sockets>,
    pub(crate) mailbox: Arc<Mailbox>,
    pub(crate) counters: Arc<ShardCounters>,
    pub(crate) xdp: Option<XdpSocket>,
    pub(crate) wake: Wake,
    /// Its sockets and its memory outlive the process, and it starts paused.
    pub(crate) is_kept: bool,
}

/// What a worker has to say to the thread that starts it.
pub(crate) struct Started {
    pub(crate) backend: &'static str,
    /// What the kernel has denied it.
    pub(crate) warnings: Vec<Shortfall>,
    pub(crate) memory: Option<File>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    /// It reads nothing, because its routes are not all there.
    Paused,
    Running,
    Stopping,
}

pub(crate) struct Worker {
    phase: Phase,
    sockets: Arc<Sockets>,
    mailbox: Arc<Mailbox>,
    ingress: Ingress,
    forwarder: Forwarder,
    horizon: Horizon,
    closing: Closing,
    /// For AF_XDP's headers: each medium's shared port and traffic class.
    sources: [(u16, u8); 2],
    cpu_time: Duration,
    last_busy: Instant,
    busy_poll: Duration,
}

impl Worker {
    pub(crate) fn new(parts: Parts) -> Result<(Self, Started), StartError> {
        let Parts { config, sockets, mailbox, counters, xdp, wake, is_kept } = parts;
        let mut warnings = Vec::new();
        let (pool, memory) = map_buffers(&config, is_kept, &mut warnings)?;
        let (backend, warning) =
            io::open_backend(&config, &sockets, &mailbox.bell, &pool, is_kept)?;
        let name = match (backend.is_uring(), xdp.as_ref().map(XdpSocket::is_zero_copy)) {
            (true, None) => "uring",
            (true, Some(false)) => "uring+xdp-copy",
            (true, Some(true)) => "uring+xdp-zero-copy",
            (false, None) => "sockets",
            (false, Some(false)) => "sockets+xdp-copy",
            (false, Some(true)) => "sockets+xdp-zero-copy",
        };
        let receipts = is_kept.then(|| pool.receipts());
        let egress =
            Egress::new(&config, Arc::clone(&sockets), xdp, receipts, Arc::clone(&counters));
        warnings.extend(warning);
        if !egress.outlets.are_open() {
            warnings.push(Shortfall::new(
                "cannot open more sockets on the media ports, so a receiver whose packets do not \
                 leave can fill the send buffer for everybody",
                "allow AF_INET6 sockets (without ipv6.disable=1)",
            ));
        }
        let common = Common {
            backend,
            splices: Splices(is_kept.then(|| pool.seams())),
            pool,
            routes: Routes::default(),
            direct: DirectSender::new(Arc::clone(&sockets), Arc::clone(&counters)),
            reporter: Reporter::new(Arc::clone(&mailbox.events), wake),
            counters,
        };
        let now = Instant::now();
        let worker = Self {
            phase: if is_kept { Phase::Paused } else { Phase::Running },
            ingress: Ingress::new(config.buffers),
            forwarder: Forwarder::new(&config, common, Scheduler::new(&config, egress, now)),
            horizon: Horizon::new(sockets.datagram_limit(), now),
            closing: Closing::new(sockets.datagram_limit()),
            sources: Media::ALL.map(|it| (sockets.ports().of(it), config.traffic_class(it))),
            cpu_time: thread_cpu_time(),
            last_busy: now,
            busy_poll: config.busy_poll,
            sockets,
            mailbox,
        };
        Ok((worker, Started { backend: name, warnings, memory }))
    }

    pub(crate) fn run(mut self) {
        while self.phase == Phase::Paused {
            self.paused_turn();
        }
        let mut inbox = Vec::with_capacity(self.forwarder.common.pool.capacity());
        while self.phase == Phase::Running {
            self.turn(&mut inbox);
        }
        self.forwarder.send_all(Instant::now());
    }

    /// Applies one command, or waits for one.
    fn paused_turn(&mut self) {
        let Some(command) = self.mailbox.commands.pop() else {
            let reporter = &mut self.forwarder.common.reporter;
            reporter.flush();
            return self.mailbox.bell.wait(reporter.is_behind().then_some(REPORT_RETRY));
        };
        let now = Instant::now();
        self.apply(command, now);
        // A stream that ends before the shard has begun has no claim to what waits.
        if !self.closing.is_empty() {
            self.closing.observe(|_| [false; BLOCK_SOCKETS]);
            self.finish_closes(now);
        }
    }

    fn turn(&mut self, inbox: &mut Vec<Datagram>) {
        self.receive(inbox);
        let now = Instant::now();
        self.forwarder.scheduler.begin_turn(now);
        // Commands that come later than this count are later than every packet in the inbox.
        let commands = self.mailbox.commands.len();
        for _ in 0..commands {
            let Some(command) = self.mailbox.commands.pop() else { break };
            self.apply(command, now);
        }
        self.observe_closes();
        let had_input = commands > 0 || !inbox.is_empty();
        let Common { direct, routes, pool, .. } = &mut self.forwarder.common;
        if direct.taps.prune() {
            for datagram in inbox.iter() {
                direct.taps.arrived(routes, datagram, pool.payload(datagram));
            }
        }
        for datagram in inbox.drain(..) {
            self.ingress.route(&mut self.forwarder, datagram, now);
        }
        self.ingress.attend_to_alarms(&mut self.forwarder, self.horizon.get(), now);
        self.finish_closes(now);
        let had_output = self.forwarder.send(self.horizon.get(), now);
        self.account(had_input || had_output, now);
        self.forwarder.scheduler.check_caught_up(self.horizon.get());
        self.forwarder.scheduler.make_room(&mut self.forwarder.common);
        if let Some(receiver) = self.forwarder.scheduler.egress.take_news_of_refusal() {
            self.forwarder.common.reporter.send(Event::BatchRefused(receiver));
        }
        self.forwarder.common.reporter.flush();
    }

    fn apply(&mut self, command: Command, now: Instant) {
        let Self { ingress, forwarder, closing, sources, .. } = self;
        match command {
            Command::Stop => self.phase = Phase::Stopping,
            Command::Resume(remains) => {
                if let Some(remains) = remains {
                    forwarder.scheduler.catch_up(now);
                    resume_splices(&remains, &mut forwarder.common);
                    replay(&remains.leftovers, &self.sockets, ingress, forwarder, now);
                }
                self.phase = Phase::Running;
                // The pause may have silenced it for commands that still wait.
                self.mailbox.bell.ring();
            }
            command => {
                Commands { ingress, forwarder, closing, sources: *sources }.apply(command, now);
                forwarder.common.routes.report_sharers(&mut forwarder.common.reporter);
            }
        }
    }

    fn receive(&mut self, inbox: &mut Vec<Datagram>) {
        let began = Instant::now();
        let timeout = self.timeout(began);
        let Common { backend, pool, counters, .. } = &mut self.forwarder.common;
        if pool.room() > 0 {
            backend.receive(pool, inbox, timeout);
            counters.buffer_exhaustions.add(usize::from(pool.room() == 0));
        }
        self.horizon.advance(began, inbox.len(), pool.room() > 0);
        inbox.iter().for_each(|datagram| self.closing.count_read(datagram.port));
    }

    /// How long the shard may sleep. With nothing to do, that is for ever.
    fn timeout(&self, now: Instant) -> Option<Duration> {
        let has_work = self.forwarder.scheduler.has_work() || !self.closing.is_empty();
        if has_work || now - self.last_busy < self.busy_poll {
            return Some(Duration::ZERO);
        }
        let retry = self.forwarder.common.reporter.is_behind().then(|| now + REPORT_RETRY);
        let deadlines = [self.ingress.alarms.next(), self.forwarder.deadline(), retry];
        deadlines.into_iter().flatten().min().map(|deadline| deadline - now)
    }

    fn observe_closes(&mut self) {
        let routes = &self.forwarder.common.routes;
        self.closing.observe(|inlet| match inlet {
            Inlet::Block(block) => self.sockets.holding_media(block),
            Inlet::Private(id) => {
                let endpoint = routes.endpoint_slot(id).map(|slot| &routes.endpoints[slot]);
                let ports = endpoint.and_then(|endpoint| endpoint.private_ports.as_deref());
                ports.map_or([false; BLOCK_SOCKETS], PrivatePort::holding_media)
            }
        });
    }

    fn finish_closes(&mut self, now: Instant) {
        while let Some(id) = self.closing.pop_due() {
            if let Some(stream) = self.forwarder.common.routes.stream_slot(id) {
                self.ingress.finish_stream(&mut self.forwarder, stream, now);
            }
            self.forwarder.common.reporter.report(Report::Closed { stream: id.tag });
        }
        // A handset may be waiting for this, so it does not wait for the round.
        self.forwarder.common.reporter.flush();
    }

    fn account(&mut self, busy: bool, now: Instant) {
        let before = std::mem::replace(&mut self.cpu_time, thread_cpu_time());
        if busy {
            let spent = self.cpu_time - before;
            self.last_busy = now;
            self.forwarder.scheduler.add_work(spent);
            self.forwarder.common.counters.load.add(spent, now);
            self.forwarder.common.counters.busy_nanoseconds.add(spent.as_nanos() as usize);
        }
    }
}

/// In a file if they are to outlive the process, and that can be had.
fn map_buffers(
    config: &Config,
    is_kept: bool,
    warnings: &mut Vec<Shortfall>,
) -> Result<(Pool, Option<File>), StartError> {
    match is_kept.then(|| Pool::lasting(config.buffers, config.max_packet_bytes)) {
        Some(Ok((pool, file))) => return Ok((pool, Some(file))),
        Some(Err(cause)) => warnings.push(Shortfall::new(
            format!("packets that have been read will not outlive a crash: {cause}"),
            "allow memfd_create",
        )),
        None => {}
    }
    let pool = Pool::new(config.buffers, config.max_packet_bytes);
    Ok((pool.map_err(StartError::system("map the packet buffers"))?, None))
}
