//! What the node tells its service manager (sd_notify(3)).

use std::io::{self, IoSlice};
use std::os::fd::{AsRawFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::UnixDatagram;
use std::time::Duration;

use nix::sys::socket::{ControlMessage, MsgFlags, UnixAddr, sendmsg};

/// For a manager that has let its queue fill.
const PATIENCE: Duration = Duration::from_secs(10);

pub(crate) struct ServiceManager {
    socket: UnixDatagram,
    address: UnixAddr,
}

impl ServiceManager {
    /// The one at `NOTIFY_SOCKET`: a path, or after an `@` a name in the abstract namespace.
    pub(crate) fn from_environment() -> io::Result<Option<Self>> {
        let Some(name) = std::env::var_os("NOTIFY_SOCKET") else { return Ok(None) };
        let address = match name.as_bytes().strip_prefix(b"@") {
            Some(name) => UnixAddr::new_abstract(name)?,
            None => UnixAddr::new(name.as_os_str())?,
        };
        let socket = UnixDatagram::unbound()?;
        socket.set_write_timeout(Some(PATIENCE))?;
        Ok(Some(Self { socket, address }))
    }

    /// Each of `lines` is a `NAME=value`.
    pub(crate) fn notify(&self, lines: &[&str]) -> io::Result<()> {
        self.send(lines, None, MsgFlags::empty())
    }

    /// Adds to the descriptors that the next run is passed.
    pub(super) fn store(&self, name: &str, descriptor: BorrowedFd<'_>) -> io::Result<()> {
        self.send_to_store(name, descriptor, MsgFlags::empty())
    }

    /// The same, but fails with `WouldBlock` rather than wait for the manager.
    pub(super) fn try_store(&self, name: &str, descriptor: BorrowedFd<'_>) -> io::Result<()> {
        self.send_to_store(name, descriptor, MsgFlags::MSG_DONTWAIT)
    }

    /// Has it close every stored descriptor of this name.
    pub(super) fn remove(&self, name: &str) -> io::Result<()> {
        self.notify(&["FDSTOREREMOVE=1", &format!("FDNAME={name}")])
    }

    fn send_to_store(
        &self,
        name: &str,
        descriptor: BorrowedFd<'_>,
        flags: MsgFlags,
    ) -> io::Result<()> {
        // A manager that polled a socket would cost the kernel a wake-up call for each packet.
        self.send(&["FDSTORE=1", &format!("FDNAME={name}"), "FDPOLL=0"], Some(descriptor), flags)
    }

    fn send(
        &self,
        lines: &[&str],
        descriptor: Option<BorrowedFd<'_>>,
        flags: MsgFlags,
    ) -> io::Result<()> {
        let text = lines.join("\n") + "\n";
        let files = descriptor.map(|descriptor| [descriptor.as_raw_fd()]);
        let attachment = files.as_ref().map(|files| ControlMessage::ScmRights(files));
        let (socket, text) = (self.socket.as_raw_fd(), [IoSlice::new(text.as_bytes())]);
        sendmsg(socket, &text, attachment.as_slice(), flags, Some(&self.address))?;
        Ok(())
    }
}
