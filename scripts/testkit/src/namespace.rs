//! Private networks for tests. They need root and `ip`: see [`need_namespaces`].

use std::fs::File;
use std::os::fd::AsRawFd;
use std::process::Command;

use nix::sched::{CloneFlags, setns, unshare};

use crate::{need_root, need_tools};

/// [`need`](crate::need) for what a [`Namespace`] takes.
#[must_use]
pub fn need_namespaces() -> bool {
    need_root() && need_tools(&["ip"])
}

/// A network namespace with its loopback up and no way out.
///
/// It has no name, so tests cannot collide, and it goes with its last user however the test ends.
#[derive(Debug)]
pub struct Namespace(File);

impl Namespace {
    /// Makes one.
    ///
    /// # Panics
    ///
    /// Here and in every method, if the system refuses.
    #[must_use]
    pub fn create() -> Self {
        let namespace = Self(on_own_thread(|| {
            unshare(CloneFlags::CLONE_NEWNET).expect("a new network namespace");
            File::open("/proc/thread-self/ns/net").expect("the namespace's file")
        }));
        // Duplicate address detection would keep IPv6 addresses unusable for a second.
        namespace.run("ip link set lo up; echo 0 > /proc/sys/net/ipv6/conf/default/accept_dad");
        namespace
    }

    /// Calls `work` on a thread inside. The sockets, threads and processes that it makes stay
    /// inside, wherever they are used afterwards.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        on_own_thread(|| {
            setns(&self.0, CloneFlags::CLONE_NEWNET).expect("to enter the namespace");
            work()
        })
    }

    /// Runs a shell script inside, stopping at its first failure, and returns what it printed.
    pub fn run(&self, script: &str) -> String {
        let output = self.enter(|| Command::new("sh").args(["-ec", script]).output()).expect("sh");
        assert!(output.status.success(), "{script}: {}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8_lossy(&output.stdout).into_owned()
    }

    /// Joins this namespace to `peer` by a veth pair whose ends are both called `interface`, gives
    /// the ends their addresses (such as `10.0.0.1/24`), and waits until both are up.
    pub fn link(&self, interface: &str, addresses: &[&str], peer: &Self, peer_addresses: &[&str]) {
        let peer_file = format!("/proc/{}/fd/{}", std::process::id(), peer.0.as_raw_fd());
        self.run(&format!("ip link add {interface} type veth peer {interface} netns {peer_file}"));
        for end in [self, peer] {
            end.run(&format!("ip link set {interface} up"));
        }
        for (end, addresses) in [(self, addresses), (peer, peer_addresses)] {
            end.wait_until(&format!("ip link show {interface} | grep -q 'state UP'"));
            end.add_addresses(interface, addresses);
        }
    }

    /// Adds addresses to an interface that is up, and waits until they can be used. Even without
    /// duplicate detection, the kernel finishes an IPv6 address in the background.
    pub fn add_addresses(&self, interface: &str, addresses: &[&str]) {
        let add = |address| format!("ip address add {address} dev {interface}\n");
        self.run(&addresses.iter().map(add).collect::<String>());
        self.wait_until(&format!("! ip address show {interface} | grep -q tentative"));
    }

    /// Repeats a shell command inside until it succeeds, for 30 seconds at least.
    pub fn wait_until(&self, command: &str) {
        self.run(&format!("for _ in $(seq 1500); do {command} && exit; sleep 0.02; done; exit 1"));
    }
}

fn on_own_thread<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    std::thread::scope(|scope| scope.spawn(work).join())
        .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}
