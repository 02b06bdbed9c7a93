//! Which of the node's addresses a member is given, and is sent from.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};

use anyhow::{Context, bail, ensure};

use crate::engine::io::OwnAddress;
use crate::model::Family;

#[derive(Clone, Copy, Debug)]
struct Binding {
    bound: IpAddr,
    /// `None` for a wildcard with nothing advertised: then the route to each member decides.
    fixed: Option<OwnAddress>,
}

/// The node's bound and advertised addresses, at most one of each in a family.
#[derive(Clone, Debug)]
pub(crate) struct Addresses(Vec<Binding>);

impl Addresses {
    /// With nothing to `bind`, the node stays on loopback.
    pub(crate) fn new(bind: &[IpAddr], advertise: &[IpAddr]) -> anyhow::Result<Self> {
        let mut bind = one_for_each_family(bind).context("--bind")?;
        let advertise = one_for_each_family(advertise).context("--advertise")?;
        if bind.is_empty() {
            bind.push(Ipv4Addr::LOCALHOST.into());
            if is_ours(Ipv6Addr::LOCALHOST.into()) {
                bind.push(Ipv6Addr::LOCALHOST.into());
            }
        }
        for &address in &advertise {
            let family = Family::of(address);
            ensure!(!address.is_unspecified(), "--advertise: members cannot send to {address}");
            ensure!(
                bind.iter().any(|&bound| Family::of(bound) == family),
                "--advertise {address} needs an {family} address in --bind"
            );
        }
        let bindings = bind.into_iter().map(|bound| {
            let advertised =
                advertise.iter().find(|&&address| Family::of(address) == Family::of(bound));
            Binding::new(bound, advertised.copied())
        });
        Ok(Self(bindings.collect()))
    }

    /// The advertised addresses will be the host's whenever they are used, if not yet.
    pub(crate) fn float(&mut self) {
        for Binding { bound, fixed } in &mut self.0 {
            if let Some(own) = fixed.as_mut().filter(|_| bound.is_unspecified()) {
                own.source = own.advertised;
            }
        }
    }

    /// Those that do not depend on the member.
    pub(crate) fn advertised(&self) -> impl Iterator<Item = IpAddr> {
        self.0.iter().filter_map(|binding| Some(binding.fixed?.advertised))
    }

    pub(crate) fn bound(&self) -> Vec<IpAddr> {
        self.0.iter().map(|binding| binding.bound).collect()
    }

    /// Each that a member's SDP could name for this host.
    pub(super) fn with_loopback(&self) -> Vec<IpAddr> {
        let loopback = [Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()];
        self.advertised().chain(self.bound()).chain(loopback).collect()
    }

    /// Whether what is sent to `host` can arrive on the node's sockets.
    pub(super) fn include(&self, host: IpAddr) -> bool {
        let host = host.to_canonical();
        self.binding(Family::of(host)).is_ok_and(|Binding { bound, fixed }| {
            host == bound
                || fixed.is_some_and(|own| own.advertised == host)
                || (bound.is_unspecified() && is_ours(host))
        })
    }

    /// For an offer, which is made before the member's address is known.
    pub(super) fn for_offer(&self, family: Option<Family>) -> Result<OwnAddress, String> {
        let binding = match family {
            Some(family) => self.binding(family)?,
            None => self.0[0],
        };
        binding.fixed.ok_or_else(|| {
            format!(
                "the node is bound to {}, so it needs --advertise to make an offer",
                binding.bound
            )
        })
    }

    /// Whether the route to each member of this family decides.
    pub(super) fn go_by_route(&self, family: Family) -> bool {
        self.binding(family).is_ok_and(|binding| binding.fixed.is_none())
    }

    /// For the member at `remote`.
    pub(super) fn facing(&self, remote: SocketAddr) -> Result<OwnAddress, String> {
        let Binding { bound, fixed } = self.binding(Family::of(remote.ip()))?;
        let host = remote.ip();
        match fixed {
            Some(_) if bound.is_loopback() && !host.is_loopback() && !is_ours(host) => {
                Err(format!("the node is bound to {bound}, which cannot reach {host}; see --bind"))
            }
            Some(own) => Ok(own),
            None => route_source(bound, remote)
                .map(|source| OwnAddress { advertised: source, source })
                .map_err(|error| format!("the node has no route to {host}: {error}")),
        }
    }

    fn binding(&self, family: Family) -> Result<Binding, String> {
        let binding = self.0.iter().find(|binding| Family::of(binding.bound) == family);
        binding.copied().ok_or_else(|| format!("the node has no {family} address; see --bind"))
    }
}

impl Binding {
    fn new(bound: IpAddr, advertised: Option<IpAddr>) -> Self {
        let kernels_choice = match bound {
            IpAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
            IpAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
        };
        let advertised =
            if bound.is_unspecified() { advertised } else { advertised.or(Some(bound)) };
        let fixed = advertised.map(|advertised| {
            // Behind a NAT the advertised address is not ours to send from.
            let can_choose = bound.is_unspecified() && is_ours(advertised);
            OwnAddress { advertised, source: if can_choose { advertised } else { kernels_choice } }
        });
        Self { bound, fixed }
    }
}

/// IPv4 first, which makes it the default for offers.
fn one_for_each_family(addresses: &[IpAddr]) -> anyhow::Result<Vec<IpAddr>> {
    let mut addresses: Vec<IpAddr> = addresses.iter().map(IpAddr::to_canonical).collect();
    addresses.sort();
    addresses.dedup();
    if let Some(group) = addresses.iter().find(|address| address.is_multicast()) {
        bail!("{group} is a multicast address");
    }
    match addresses[..] {
        [] | [_] | [IpAddr::V4(_), IpAddr::V6(_)] => Ok(addresses),
        _ => bail!("give at most one IPv4 and one IPv6 address"),
    }
}

/// Whether an interface has this address. Binding would not tell, where `ip_nonlocal_bind` is set.
pub(crate) fn is_assigned(address: IpAddr) -> bool {
    let mut assigned = nix::ifaddrs::getifaddrs().into_iter().flatten().filter_map(|it| it.address);
    assigned.any(|assigned| match address {
        IpAddr::V4(address) => assigned.as_sockaddr_in().is_some_and(|it| it.ip() == address),
        IpAddr::V6(address) => assigned.as_sockaddr_in6().is_some_and(|it| it.ip() == address),
    })
}

fn is_ours(address: IpAddr) -> bool {
    UdpSocket::bind((address, 0)).is_ok()
}

/// Connecting a UDP socket sends nothing, but makes the kernel choose a source address.
fn route_source(wildcard: IpAddr, remote: SocketAddr) -> io::Result<IpAddr> {
    let socket = UdpSocket::bind((wildcard, 0))?;
    socket.connect(remote)?;
    Ok(socket.local_addr()?.ip())
}
