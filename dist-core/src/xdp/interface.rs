//! What the kernel says of a network interface.

use std::io;
use std::os::fd::AsRawFd;

use nix::errno::Errno;
use socket2::{Domain, Socket, Type};

use super::frame::Mac;

const ETHTOOL_GCHANNELS: u32 = 0x3c;

/// The state of an interface that can send.
#[derive(Clone, Copy)]
pub(super) struct Link {
    pub(super) mac: Mac,
    pub(super) mtu: u32,
}

#[derive(Clone)]
pub(super) struct Interface {
    name: String,
    index: u32,
}

impl Interface {
    pub(super) fn find(name: &str) -> io::Result<Self> {
        let interface = Self { name: name.to_owned(), index: nix::net::if_::if_nametoindex(name)? };
        interface.mac().map(|_| interface)
    }

    pub(super) fn name(&self) -> &str {
        &self.name
    }

    pub(super) fn index(&self) -> u32 {
        self.index
    }

    /// `None` while it is down, has no carrier, or is gone.
    pub(super) fn link(&self) -> Option<Link> {
        let (flags, mtu) =
            (self.ask(libc::SIOCGIFFLAGS, None).ok()?, self.ask(libc::SIOCGIFMTU, None).ok()?);
        // SAFETY: these are the fields that the two requests fill.
        let (flags, mtu) = unsafe { (flags.ifr_ifru.ifru_flags, mtu.ifr_ifru.ifru_mtu) };
        let link = Link { mac: self.mac().ok()?, mtu: mtu as u32 };
        (i32::from(flags) & libc::IFF_RUNNING != 0).then_some(link)
    }

    /// One, if the driver does not say.
    pub(super) fn transmit_queues(&self) -> usize {
        // `struct ethtool_channels`: the command, four maxima, then the four counts.
        let mut channels = [ETHTOOL_GCHANNELS, 0, 0, 0, 0, 0, 0, 0, 0];
        let _ = self.ask(libc::SIOCETHTOOL, Some(&mut channels));
        let [.., _receive, transmit, _other, combined] = channels;
        (transmit + combined).max(1) as usize
    }

    fn mac(&self) -> io::Result<Mac> {
        // SAFETY: this is the field that the request fills.
        let address = unsafe { self.ask(libc::SIOCGIFHWADDR, None)?.ifr_ifru.ifru_hwaddr };
        if address.sa_family != libc::ARPHRD_ETHER {
            return Err(io::Error::other("it is not Ethernet"));
        }
        Ok(std::array::from_fn(|index| address.sa_data[index] as u8))
    }

    /// Makes one of the reading requests of netdevice(7).
    fn ask(
        &self,
        request: libc::c_ulong,
        channels: Option<&mut [u32; 9]>,
    ) -> io::Result<libc::ifreq> {
        let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
        // SAFETY: `ifreq` is integers and pointers, for which zero is valid.
        let mut argument: libc::ifreq = unsafe { std::mem::zeroed() };
        for (place, byte) in
            argument.ifr_name[..libc::IFNAMSIZ - 1].iter_mut().zip(self.name.bytes())
        {
            *place = byte as libc::c_char;
        }
        if let Some(channels) = channels {
            argument.ifr_ifru.ifru_data = channels.as_mut_ptr().cast();
        }
        // SAFETY: the requests in this file write only to `argument` and to `channels`.
        Errno::result(unsafe { libc::ioctl(socket.as_raw_fd(), request as _, &raw mut argument) })?;
        Ok(argument)
    }
}
