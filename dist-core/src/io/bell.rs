//! An eventfd that wakes a thread.

use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::eventfd::{EfdFlags, EventFd};

/// Wakes a thread. It is rung whether or not that sleeps, so no wake-up can be missed.
pub(crate) struct Bell(EventFd);

impl Bell {
    pub(crate) fn new() -> nix::Result<Self> {
        EventFd::from_flags(EfdFlags::EFD_NONBLOCK | EfdFlags::EFD_CLOEXEC).map(Self)
    }

    pub(crate) fn ring(&self) {
        // This fails only when the count is at its maximum, and the bell is then ringing.
        let _ = self.0.write(1);
    }

    /// Waits for it to ring, and silences it.
    pub(crate) fn wait(&self, timeout: Option<Duration>) {
        // After a signal the caller comes round again.
        let _ = ppoll(
            &mut [PollFd::new(self.as_fd(), PollFlags::POLLIN)],
            timeout.map(Into::into),
            None,
        );
        self.silence();
    }

    pub(crate) fn silence(&self) {
        // This fails only when it is silent already.
        let _ = self.0.read();
    }
}

impl AsFd for Bell {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
