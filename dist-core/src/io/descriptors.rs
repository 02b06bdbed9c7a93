//! Descriptors that come from another process.

use std::io::{self, IoSlice, IoSliceMut};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use nix::errno::Errno;
use nix::sys::socket::{ControlMessage, ControlMessageOwned, MsgFlags, recv, recvmsg, sendmsg};
use nix::time::{ClockId, clock_gettime};
use socket2::{Domain, SockAddr, Socket, Type};

/// The first descriptor after standard error.
const FIRST_PASSED: RawFd = 3;

/// The descriptors that a service manager has passed to this process, in the order of
/// `LISTEN_FDNAMES` (sd_listen_fds(3)). Only the first call gets them, and it must come before the
/// process opens any of its own.
#[must_use]
pub fn passed_descriptors() -> Vec<OwnedFd> {
    static ARE_TAKEN: AtomicBool = AtomicBool::new(false);
    let number = |name| std::env::var(name).ok()?.parse::<u32>().ok();
    if number("LISTEN_PID") != Some(std::process::id()) || ARE_TAKEN.swap(true, Relaxed) {
        return Vec::new();
    }
    let take = |file| {
        // SAFETY: this only sets a flag, and fails if the descriptor is not open.
        Errno::result(unsafe { libc::fcntl(file, libc::F_SETFD, libc::FD_CLOEXEC) }).ok()?;
        // SAFETY: it is open, the manager says that it is ours, and it is taken only once.
        Some(unsafe { OwnedFd::from_raw_fd(file) })
    };
    (FIRST_PASSED..).take(number("LISTEN_FDS").unwrap_or(0) as usize).map_while(take).collect()
}

/// One descriptor that keeps many open, for as long as any process has it.
///
/// It is a Unix socket that is connected to itself. The others are attached to a message that waits
/// in it (`SCM_RIGHTS`, unix(7)), where they count against the user's limit on open files.
#[derive(Debug)]
pub struct Bundle(Socket);

impl Bundle {
    /// The most descriptors that Linux attaches to a message.
    pub const CAPACITY: usize = 253;

    /// An empty one.
    ///
    /// # Errors
    ///
    /// If the process is out of descriptors.
    pub fn new() -> io::Result<Self> {
        let socket = Socket::new(Domain::UNIX, Type::DGRAM, None)?;
        // The kernel makes up a name. Once it is connected, nobody else can send to that.
        socket.bind(&SockAddr::unix("")?)?;
        socket.connect(&socket.local_addr()?)?;
        let bundle = Self(socket);
        bundle.fill(&[])?;
        Ok(bundle)
    }

    /// Copies of the descriptors in it. They also stay there.
    ///
    /// # Errors
    ///
    /// If the process is out of descriptors, or this is no bundle.
    pub fn contents(&self) -> io::Result<Vec<OwnedFd>> {
        let (mut stamp, mut space) = ([0; 16], nix::cmsg_space!([RawFd; Bundle::CAPACITY]));
        let slices = &mut [IoSliceMut::new(&mut stamp)];
        let flags = MsgFlags::MSG_PEEK | MsgFlags::MSG_DONTWAIT | MsgFlags::MSG_CMSG_CLOEXEC;
        let message = match recvmsg::<()>(self.0.as_raw_fd(), slices, Some(&mut space), flags) {
            Err(Errno::EAGAIN) => return Ok(Vec::new()),
            message => message?,
        };
        let mut contents = Vec::new();
        for attachment in message.cmsgs()? {
            if let ControlMessageOwned::ScmRights(files) = attachment {
                // SAFETY: the kernel has just made these descriptors, and nothing else owns them.
                contents.extend(files.into_iter().map(|it| unsafe { OwnedFd::from_raw_fd(it) }));
            }
        }
        Ok(contents)
    }

    /// Makes these its contents. The new message is there before the old one goes, so a process that
    /// is killed meanwhile leaves one or the other.
    ///
    /// # Errors
    ///
    /// If they are too many for a bundle or for the user's limit. It is then empty.
    pub fn fill(&self, contents: &[BorrowedFd<'_>]) -> io::Result<()> {
        let socket = self.0.as_raw_fd();
        let now = std::time::Duration::from(clock_gettime(ClockId::CLOCK_MONOTONIC)?);
        let stamp = now.as_nanos().to_ne_bytes();
        let files: Vec<RawFd> = contents.iter().map(AsRawFd::as_raw_fd).collect();
        let attachment = [ControlMessage::ScmRights(&files)];
        let flags = MsgFlags::MSG_DONTWAIT;
        let sent = sendmsg::<()>(socket, &[IoSlice::new(&stamp)], &attachment, flags, None);
        let mut first = [0; 16];
        while recv(socket, &mut first, flags | MsgFlags::MSG_PEEK).is_ok() && first != stamp {
            // With no room for its attachments, the kernel closes them.
            recv(socket, &mut first, flags)?;
        }
        Ok(sent.map(drop)?)
    }
}

impl From<OwnedFd> for Bundle {
    fn from(descriptor: OwnedFd) -> Self {
        Self(descriptor.into())
    }
}

impl AsFd for Bundle {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

#[cfg(test)]
mod tests {
    use std::io::{Read, Write};
    use std::os::unix::net::UnixStream;

    use super::*;

    #[test]
    fn a_bundle_keeps_open_what_it_was_last_filled_with() {
        let pairs = (0..Bundle::CAPACITY).map(|_| UnixStream::pair().unwrap());
        let (kept, mut peers): (Vec<_>, Vec<_>) = pairs.unzip();
        let bundle = Bundle::new().unwrap();
        assert!(bundle.contents().unwrap().is_empty());
        bundle.fill(&kept.iter().map(AsFd::as_fd).collect::<Vec<_>>()).unwrap();
        drop(kept);
        peers[1].write_all(b"waited").unwrap();

        assert_eq!(bundle.contents().unwrap().len(), Bundle::CAPACITY);
        let mut second = UnixStream::from(bundle.contents().unwrap().swap_remove(1));
        let mut text = [0; 6];
        second.read_exact(&mut text).unwrap();
        assert_eq!(&text, b"waited");

        bundle.fill(&[second.as_fd()]).unwrap();
        drop(second);
        assert_eq!(peers[0].read(&mut text).unwrap(), 0, "it is closed");
        peers[1].write_all(b"open").unwrap();
        assert_eq!(bundle.contents().unwrap().len(), 1);
    }
}
