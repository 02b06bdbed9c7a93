//! Socket options that `socket2` and `nix` do not cover.

use std::io;
use std::os::fd::{AsFd, AsRawFd};

use nix::errno::Errno;

/// Reads an option that is an array of bytes. Those that the kernel does not write stay zero.
pub(crate) fn get<const BYTES: usize>(
    socket: impl AsFd,
    level: i32,
    name: i32,
) -> io::Result<[u8; BYTES]> {
    let mut value = [0; BYTES];
    let mut length = BYTES as libc::socklen_t;
    let socket = socket.as_fd().as_raw_fd();
    // SAFETY: the kernel writes at most `length` bytes to `value`.
    Errno::result(unsafe {
        libc::getsockopt(socket, level, name, value.as_mut_ptr().cast(), &raw mut length)
    })?;
    Ok(value)
}

/// Sets an option to a value that has no padding.
pub(crate) fn set<T>(socket: impl AsFd, level: i32, name: i32, value: &T) -> io::Result<()> {
    let (socket, length) = (socket.as_fd().as_raw_fd(), size_of::<T>() as libc::socklen_t);
    // SAFETY: the kernel reads `length` bytes of `value`.
    Errno::result(unsafe {
        libc::setsockopt(socket, level, name, std::ptr::from_ref(value).cast(), length)
    })?;
    Ok(())
}
