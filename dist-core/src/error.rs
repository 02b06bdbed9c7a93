//! Why a data plane did not start.

use std::io;
use std::net::SocketAddr;

/// An obstacle to starting. The message names it and, where there is one, the remedy.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StartError {
    /// A shard has as many blocks of ports as it can, or finds no free one.
    #[error("the shard has no free ports for another link")]
    NoPorts,
    /// A field of [`Config`](crate::Config) is out of range.
    #[error("the setting {setting} needs {needs}")]
    Setting {
        /// The field.
        setting: &'static str,
        /// What it must be.
        needs: &'static str,
    },
    /// A media port could not be bound.
    #[error("cannot bind UDP {address}: {cause}; {}", bind_remedy(cause))]
    Bind {
        /// The address and port.
        address: SocketAddr,
        /// The kernel's answer.
        cause: io::Error,
    },
    /// A shard could not be pinned.
    #[error("cannot run a shard on CPU {cpu}; choose CPUs that are online and in this cpuset")]
    Cpu {
        /// The CPU.
        cpu: usize,
    },
    /// io_uring does not work here.
    #[error(
        "io_uring is unavailable: {cause}; {}, or use the sockets back end",
        uring_remedy(cause)
    )]
    Uring {
        /// The kernel's answer.
        cause: io::Error,
    },
    /// AF_XDP does not work on the interface.
    #[error(
        "cannot send through AF_XDP on {interface}: cannot {action}: {cause}; {}",
        crate::xdp::remedy(cause)
    )]
    Xdp {
        /// The interface.
        interface: String,
        /// What was attempted.
        action: &'static str,
        /// The kernel's answer.
        cause: io::Error,
    },
    /// The system refused a thread, a descriptor or memory.
    #[error("cannot {action}: {cause}")]
    System {
        /// What was attempted.
        action: &'static str,
        /// The kernel's answer.
        cause: io::Error,
    },
}

impl StartError {
    pub(crate) fn system<E: Into<io::Error>>(action: &'static str) -> impl Fn(E) -> Self {
        move |cause| Self::System { action, cause: cause.into() }
    }
}

fn bind_remedy(cause: &io::Error) -> &'static str {
    match cause.raw_os_error() {
        Some(libc::EADDRINUSE) => "stop the program that has the port, or choose other ports",
        Some(libc::EACCES) => "choose ports from 1024 up",
        Some(libc::EMFILE) => "raise the limit on open files (ulimit -n)",
        _ => "bind an address that this host has",
    }
}

fn uring_remedy(cause: &io::Error) -> &'static str {
    match cause.raw_os_error() {
        Some(libc::EPERM | libc::EACCES | libc::ENOSYS) => {
            "allow it in the seccomp profile and in the sysctl kernel.io_uring_disabled"
        }
        Some(libc::ENOMEM) => "raise the locked-memory limit (RLIMIT_MEMLOCK, ulimit -l)",
        Some(libc::EMFILE) => "raise the limit on open files (ulimit -n)",
        _ => "run Linux 6.1 or later",
    }
}
