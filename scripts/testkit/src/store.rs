//! A stand-in for systemd's store of descriptors (sd_notify(3), sd_listen_fds(3)).

use std::ffi::OsStr;
use std::io::IoSliceMut;
use std::net::Shutdown;
use std::os::fd::{AsFd, AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread::JoinHandle;

use nix::errno::Errno;
use nix::libc;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg};

const FIRST_PASSED: RawFd = 3;

/// It listens at an abstract `NOTIFY_SOCKET`, in the network namespace where it was made.
#[derive(Debug)]
pub struct DescriptorStore {
    name: String,
    shared: Arc<Shared>,
    thread: Option<JoinHandle<()>>,
}

#[derive(Debug)]
struct Shared {
    socket: UnixDatagram,
    limit: usize,
    stock: Mutex<Stock>,
    is_closed: AtomicBool,
}

#[derive(Debug, Default)]
struct Stock {
    descriptors: Vec<(String, OwnedFd)>,
    is_ready: bool,
}

impl DescriptorStore {
    /// `limit` stands for `FileDescriptorStoreMax=`.
    ///
    /// # Panics
    ///
    /// Here and in every method, if the system refuses.
    #[must_use]
    pub fn new(limit: usize) -> Self {
        static COUNT: AtomicU32 = AtomicU32::new(0);
        let name = format!("mcdist-store-{}-{}", std::process::id(), COUNT.fetch_add(1, Relaxed));
        let socket = UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(&name).unwrap());
        let (stock, is_closed) = Default::default();
        let shared = Arc::new(Shared { socket: socket.unwrap(), limit, stock, is_closed });
        let listener = Arc::clone(&shared);
        let thread = std::thread::spawn(move || {
            while !listener.is_closed.load(Relaxed) {
                let socket = PollFd::new(listener.socket.as_fd(), PollFlags::POLLIN);
                let _ = poll(&mut [socket], PollTimeout::NONE);
                drop(listener.stock());
            }
        });
        Self { name, shared, thread: Some(thread) }
    }

    /// Of the descriptors that it has, sorted.
    #[must_use]
    pub fn names(&self) -> Vec<String> {
        let stock = self.shared.stock();
        let mut names: Vec<_> = stock.descriptors.iter().map(|(name, _)| name.clone()).collect();
        names.sort();
        names
    }

    /// Whether the latest run has said `READY=1`.
    #[must_use]
    pub fn is_ready(&self) -> bool {
        self.shared.stock().is_ready
    }

    /// The next run, which is passed what the store has now. The last must have ended.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut stock = self.shared.stock();
        stock.is_ready = false;
        let stored = stock.descriptors.iter().map(|(name, file)| (name.as_str(), file.as_raw_fd()));
        let (names, mut files): (Vec<_>, Vec<_>) = stored.unzip();
        let mut command = Command::new("sh");
        command.args(["-c", r#"LISTEN_PID=$$ exec "$0" "$@""#]).arg(program);
        command.env("NOTIFY_SOCKET", format!("@{}", self.name));
        command.env("LISTEN_FDS", files.len().to_string()).env("LISTEN_FDNAMES", names.join(":"));
        let end = FIRST_PASSED + files.len() as RawFd;
        // SAFETY: between fork and exec, this makes only system calls, and changes only the child.
        unsafe {
            command.pre_exec(move || {
                // Out of the way first, or one could land on another that has yet to move.
                for file in &mut files {
                    *file = Errno::result(libc::fcntl(*file, libc::F_DUPFD_CLOEXEC, end))?;
                }
                for (place, &file) in (FIRST_PASSED..).zip(&files) {
                    Errno::result(libc::dup2(file, place))?;
                }
                Ok(())
            });
        }
        command
    }
}

impl Drop for DescriptorStore {
    fn drop(&mut self) {
        self.shared.is_closed.store(true, Relaxed);
        let _ = self.shared.socket.shutdown(Shutdown::Both);
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

impl Shared {
    /// As it is after every message that has been sent so far.
    fn stock(&self) -> MutexGuard<'_, Stock> {
        let mut stock = self.stock.lock().unwrap();
        while let Some((text, descriptors)) = self.receive() {
            let says = |line| text.lines().any(|it| it == line);
            let name = text.lines().find_map(|it| it.strip_prefix("FDNAME=")).unwrap_or("stored");
            assert!(!name.contains(':') && name.len() <= 255, "systemd refuses the name {name}");
            stock.is_ready |= says("READY=1");
            if says("FDSTOREREMOVE=1") {
                stock.descriptors.retain(|(stored, _)| stored != name);
            } else if says("FDSTORE=1") {
                stock.descriptors.extend(descriptors.into_iter().map(|it| (name.to_owned(), it)));
                stock.descriptors.truncate(self.limit);
            }
        }
        stock
    }

    fn receive(&self) -> Option<(String, Vec<OwnedFd>)> {
        let (mut text, mut space) = ([0; 4096], nix::cmsg_space!([RawFd; 253]));
        let slices = &mut [IoSliceMut::new(&mut text)];
        let flags = MsgFlags::MSG_DONTWAIT | MsgFlags::MSG_CMSG_CLOEXEC;
        let message =
            recvmsg::<()>(self.socket.as_raw_fd(), slices, Some(&mut space), flags).ok()?;
        let mut descriptors = Vec::new();
        for attachment in message.cmsgs().unwrap() {
            if let ControlMessageOwned::ScmRights(files) = attachment {
                // SAFETY: the kernel has just made these descriptors, and nothing else owns them.
                descriptors.extend(files.into_iter().map(|it| unsafe { OwnedFd::from_raw_fd(it) }));
            }
        }
        let length = message.bytes;
        (length > 0).then(|| (String::from_utf8_lossy(&text[..length]).into_owned(), descriptors))
    }
}
