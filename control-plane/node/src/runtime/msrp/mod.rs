//! The MSRP thread: PoC's texts and files over TCP, away from the control thread.
//!
//! The control thread tells it who is in which call and who has the floor. It takes those orders
//! after each read and before it looks at what was read, so whatever a member sends after a grant
//! or an end is judged by that grant or end.

mod connection;
mod counters;
mod worker;

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use anyhow::Context;
use bytesize::ByteSize;
use clap::Args;
use crossbeam::channel::{self, Receiver, Sender};
use mcdist_protocol::Service;
use mcdist_protocol::msrp::{Limits, SessionId};
use mcdist_protocol::sdp::MessageEnd;
use mio::net::TcpListener;
use mio::{Poll, Waker};

pub(crate) use self::counters::Counters;
pub(crate) use self::worker::Worker;
use super::{Keeper, Place};
use crate::engine::messages::{Order, Report};

/// Reports that may wait for the control thread. T1 makes up for one that finds no room.
const MAX_REPORTS: usize = 4096;

#[derive(Debug, Args)]
#[group(skip)]
#[command(next_help_heading = "PoC texts and files (MSRP)")]
pub(crate) struct Options {
    /// A longer message is refused with 413
    #[arg(long, env = "MCDIST_MAX_MESSAGE", value_name = "SIZE", default_value = "16MiB")]
    max_message: ByteSize,

    /// Memory for what receivers have yet to read. Beyond it, the slowest misses its messages
    #[arg(long, env = "MCDIST_MESSAGE_BUFFER", value_name = "SIZE", default_value = "128MiB")]
    message_buffer: ByteSize,
}

/// The control thread's end. Dropping it stops the worker.
pub(crate) struct MsrpHandle {
    port: u16,
    max_message: u64,
    orders: Sender<Order>,
    reports: Receiver<Report>,
    waker: Arc<Waker>,
}

impl MsrpHandle {
    /// Listens on `port` of each address, or with 0 on one that is free on all. The worker calls
    /// `wake_control` when it has a report.
    pub(crate) fn bind(
        addresses: &[IpAddr],
        port: u16,
        keeper: &Keeper,
        options: &Options,
        counters: Counters,
        wake_control: Box<dyn Fn() + Send>,
    ) -> anyhow::Result<(Self, Worker)> {
        let max_message = options.max_message.as_u64();
        anyhow::ensure!(
            options.message_buffer.as_u64() / 2 >= max_message,
            "--message-buffer needs at least twice --max-message"
        );
        let backlog_octets = options.message_buffer.as_u64().try_into().unwrap_or(usize::MAX);
        let retries = if port == 0 { 16 } else { 0 };
        let found = (0..retries).find_map(|_| listen_on_all(addresses, port, keeper).ok());
        let (port, listeners) = found.map_or_else(|| listen_on_all(addresses, port, keeper), Ok)?;
        let poll = Poll::new()?;
        let waker = Arc::new(Waker::new(poll.registry(), worker::WAKE)?);
        let (orders, order_inbox) = channel::unbounded();
        let (report_outbox, reports) = channel::bounded(MAX_REPORTS);
        let report = move |report| {
            let _ = report_outbox.try_send(report);
            wake_control();
        };
        let limits = Limits::new(max_message, backlog_octets);
        let worker = Worker::new(
            poll,
            Arc::clone(&waker),
            listeners,
            limits,
            order_inbox,
            Box::new(report),
            counters,
        )?;
        Ok((Self { port, max_message, orders, reports, waker }, worker))
    }

    pub(crate) fn port(&self) -> u16 {
        self.port
    }

    /// The node's end of a new member's session, if its service has messages.
    pub(crate) fn new_end(&self, service: Service) -> Option<MessageEnd> {
        let (port, max_size) = (self.port, self.max_message);
        (service == Service::Poc).then(|| MessageEnd::new(port, SessionId::random(), max_size))
    }

    pub(crate) fn order(&self, order: Order) {
        // The worker outlives this, and an eventfd can only refuse when it is already readable.
        let _ = self.orders.send(order);
        let _ = self.waker.wake();
    }

    pub(crate) fn poll_report(&self) -> Option<Report> {
        self.reports.try_recv().ok()
    }
}

impl Drop for MsrpHandle {
    fn drop(&mut self) {
        self.order(Order::Stop);
    }
}

fn listen_on_all(
    addresses: &[IpAddr],
    mut port: u16,
    keeper: &Keeper,
) -> anyhow::Result<(u16, Vec<TcpListener>)> {
    let mut listeners = Vec::new();
    for &ip in addresses {
        let address = SocketAddr::new(ip, port);
        let socket = keeper.open(Place::Tcp(address)).with_context(|| {
            format!("cannot listen for MSRP on TCP {address} (see --bind and --base-port)")
        })?;
        let listener = TcpListener::from_std(socket.into());
        port = listener.local_addr()?.port();
        listeners.push(listener);
    }
    listeners.iter().try_for_each(|listener| keeper.keep(listener))?;
    Ok((port, listeners))
}
