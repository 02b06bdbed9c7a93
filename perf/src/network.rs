//! Two network namespaces joined by veth, and the firewall that counts copies at the far end.

use std::fmt::Write;
use std::fs::{self, File};
use std::net::Ipv4Addr;
use std::num::NonZeroUsize;
use std::os::fd::AsRawFd;

use anyhow::{Context, Result};
use mcdist_bench::{Group, Hosts};
use mcdist_testkit::Namespace;
use serde_json::Value;

/// The name of both ends.
pub(crate) const INTERFACE: &str = "wire";
pub(crate) const RELAY: Ipv4Addr = Ipv4Addr::new(10, 77, 0, 1);
const GENERATOR: Ipv4Addr = Ipv4Addr::new(10, 77, 0, 2);
/// Each receiver has its own address from here on, behind the generator as its gateway.
const FIRST_RECEIVER: Ipv4Addr = Ipv4Addr::new(10, 78, 0, 16);
const RECEIVERS: &str = "10.78.0.0/16";
/// From here on are hosts on the relay's own link that do not answer ARP...
pub(crate) const DEAD_NEIGHBOURS: Ipv4Addr = Ipv4Addr::new(10, 79, 1, 1);
/// ...and from here on, hosts behind a link of 2 Mbit/s.
pub(crate) const SLOW_VIEWERS: Ipv4Addr = Ipv4Addr::new(10, 80, 0, 1);
const UDP_HEADER_BYTES: usize = 8;

pub(crate) const HOSTS: Hosts = Hosts {
    local: std::net::IpAddr::V4(GENERATOR),
    first_receiver: Some(FIRST_RECEIVER),
    max_sockets: Hosts::DEFAULT_MAX_SOCKETS,
};

/// Which receivers get their copies. The rest are dropped as they arrive, because the kernel would
/// do the receiving on the relay's core.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Audience {
    Nobody,
    Sample,
    Everybody,
}

impl Audience {
    /// A power of two, of which the first receiver's address is a multiple.
    const SAMPLE_EVERY: usize = 16;

    pub(crate) fn every(self) -> Option<NonZeroUsize> {
        NonZeroUsize::new(match self {
            Self::Nobody => 0,
            Self::Sample => Self::SAMPLE_EVERY,
            Self::Everybody => 1,
        })
    }
}

/// The namespaces have no names, and go with their last process however it ends.
pub(crate) struct Network {
    pub generator: Namespace,
    relay: Namespace,
    relay_file: File,
}

impl Network {
    pub(crate) fn create() -> Result<Self> {
        let (relay, generator) = (Namespace::create(), Namespace::create());
        relay.link(INTERFACE, &[&format!("{RELAY}/24")], &generator, &[&format!("{GENERATOR}/24")]);
        // Otherwise a GSO batch would cross as one packet, and cost next to nothing.
        let segment = format!("ethtool -K {INTERFACE} tx-udp-segmentation off gso off gro off");
        relay.run(&format!("{segment}; ip route add {RECEIVERS} via {GENERATOR}"));
        generator.run(&format!("{segment}; ip route add local {RECEIVERS} dev lo"));
        let relay_file = relay.enter(|| File::open("/proc/thread-self/ns/net"))?;
        Ok(Self { generator, relay, relay_file })
    }

    /// Lays the routes to [`DEAD_NEIGHBOURS`] and [`SLOW_VIEWERS`], until the result is dropped.
    pub(crate) fn add_troubles(&self) -> Troubles<'_> {
        self.relay.run(&format!(
            "ip route add 10.79.0.0/16 dev {INTERFACE}
             ip route add 10.80.0.0/24 via {GENERATOR}
             tc qdisc add dev {INTERFACE} root handle 1: htb
             tc class add dev {INTERFACE} parent 1: classid 1:1 htb rate 2mbit
             tc filter add dev {INTERFACE} parent 1: protocol ip u32 match ip dst 10.80.0.0/24 flowid 1:1"
        ));
        Troubles(&self.relay)
    }

    /// Calls `work` in the relay's namespace.
    pub(crate) fn at_relay<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        self.relay.enter(work)
    }

    /// The file by which `nsenter` gets into the relay's namespace.
    pub(crate) fn relay_namespace(&self) -> String {
        format!("/proc/{}/fd/{}", std::process::id(), self.relay_file.as_raw_fd())
    }

    /// Starts each group's count afresh. Only a datagram of the group's own size counts.
    pub(crate) fn admit(&self, audience: Audience, groups: &[Group]) {
        let mut rules = String::new();
        if let Some(every) = audience.every() {
            let mask = Ipv4Addr::from_bits(every.get() as u32 - 1);
            let _ = writeln!(rules, "ip daddr & {mask} == 0.0.0.0 accept");
        }
        let mut next = FIRST_RECEIVER.to_bits();
        for group in groups {
            let first = Ipv4Addr::from_bits(next);
            next += (group.calls * group.receivers) as u32;
            let (last, length) = (Ipv4Addr::from_bits(next - 1), group.shape.packet_bytes);
            let length = length + UDP_HEADER_BYTES;
            let _ = writeln!(rules, "ip daddr {first}-{last} udp length {length} counter drop");
        }
        self.generator.run(&format!(
            "echo 'add table netdev far
             add chain netdev far copies {{ type filter hook ingress device {INTERFACE} priority 0; }}
             flush chain netdev far copies
             table netdev far {{ chain copies {{\n{rules} }}; }}' | nft -f -"
        ));
    }

    /// The copies dropped since [`admit`](Self::admit), by group.
    pub(crate) fn copies(&self) -> Result<Vec<u64>> {
        let listing: Value =
            serde_json::from_str(&self.generator.run("nft --json list chain netdev far copies"))?;
        let entries = listing["nftables"].as_array().context("nft listed nothing")?;
        let statements = entries.iter().filter_map(|entry| entry["rule"]["expr"].as_array());
        Ok(statements.flatten().filter_map(|it| it["counter"]["packets"].as_u64()).collect())
    }
}

pub(crate) struct Troubles<'a>(&'a Namespace);

impl Drop for Troubles<'_> {
    fn drop(&mut self) {
        self.0.run(&format!(
            "tc qdisc del dev {INTERFACE} root; ip route del 10.79.0.0/16; ip route del 10.80.0.0/24"
        ));
    }
}

/// Every packet that has come in at the calling thread's end. Unlike [`Network::copies`] it takes
/// no time to read, so it can tell what had arrived by a deadline.
pub(crate) fn packets_arrived() -> Result<u64> {
    let table = fs::read_to_string("/proc/thread-self/net/dev")?;
    let row = table.lines().find_map(|line| line.trim().strip_prefix(INTERFACE)?.strip_prefix(':'));
    Ok(row
        .and_then(|row| row.split_whitespace().nth(1))
        .context("no interface counters")?
        .parse()?)
}
