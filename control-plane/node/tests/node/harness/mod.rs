//! A node in a process of its own, and members made of bare sockets.

mod client;
mod libsrtp;
mod member;
mod node;

use std::time::{Duration, Instant};

pub(crate) use self::client::{Client, Folder, PlayerPorts, Process};
pub(crate) use self::libsrtp::Libsrtp;
pub(crate) use self::member::{Member, rtp};
pub(crate) use self::node::{EventStream, Node, Reply, mcdist};

/// Only ever waited out by a test that is failing.
pub(crate) const PATIENCE: Duration = Duration::from_secs(30);

pub(crate) const BACK_ENDS: [&str; 2] = ["uring", "sockets"];

#[track_caller]
pub(crate) fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !holds() {
        assert!(Instant::now() < deadline, "never happened: {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}
