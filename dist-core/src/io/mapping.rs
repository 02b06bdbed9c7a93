//! Memory that is shared with the kernel.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, RawFd};
use std::ptr::{self, NonNull};

/// A page-aligned mapping, unmapped on drop.
pub(crate) struct Mapping {
    start: NonNull<u8>,
    bytes: usize,
}

// SAFETY: a mapping belongs to the process, not to a thread, and this type only names it.
unsafe impl Send for Mapping {}

impl Mapping {
    /// Zeroed memory that takes up room only once it is touched.
    pub(crate) fn anonymous(bytes: usize) -> io::Result<Self> {
        Self::new(bytes, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS, -1, 0)
    }

    /// Memory that the kernel offers through `file`.
    pub(crate) fn shared(file: BorrowedFd<'_>, offset: u64, bytes: usize) -> io::Result<Self> {
        Self::new(bytes, libc::MAP_SHARED | libc::MAP_POPULATE, file.as_raw_fd(), offset as i64)
    }

    /// The start of a file, which takes up room only once it is touched.
    pub(crate) fn of_file(file: BorrowedFd<'_>, bytes: usize) -> io::Result<Self> {
        Self::new(bytes, libc::MAP_SHARED, file.as_raw_fd(), 0)
    }

    fn new(bytes: usize, flags: i32, file: RawFd, offset: i64) -> io::Result<Self> {
        let access = libc::PROT_READ | libc::PROT_WRITE;
        // SAFETY: the kernel chooses the address, so no existing memory is affected.
        let start = unsafe { libc::mmap(ptr::null_mut(), bytes, access, flags, file, offset) };
        match NonNull::new(start.cast()) {
            Some(mapped) if start != libc::MAP_FAILED => Ok(Self { start: mapped, bytes }),
            _ => Err(io::Error::last_os_error()),
        }
    }

    /// Whether `RLIMIT_MEMLOCK` or `CAP_IPC_LOCK` lets this process lock so much.
    pub(crate) fn may_lock(bytes: usize) -> bool {
        Self::anonymous(bytes).is_ok_and(|trial| {
            // SAFETY: the range is the trial's own, and is never touched. Unmapping it unlocks it.
            unsafe { libc::mlock2(trial.start.as_ptr().cast(), bytes, libc::MLOCK_ONFAULT) == 0 }
        })
    }

    /// A pointer to `bytes` bytes at `offset`, which are checked to lie inside the mapping.
    pub(crate) fn at(&self, offset: usize, bytes: usize) -> *mut u8 {
        assert!(offset <= self.bytes && bytes <= self.bytes - offset, "outside the mapping");
        self.start.as_ptr().wrapping_add(offset)
    }

    /// Writes for a later process to read. Such writes happen in their order, whenever this one is killed.
    ///
    /// # Safety
    ///
    /// `offset` must be aligned for `T`, and nothing else may be using those bytes.
    #[inline]
    pub(crate) unsafe fn store<T: Copy>(&self, offset: usize, value: T) {
        // SAFETY: `at` checks the range, and the caller vouches for the rest.
        unsafe { self.at(offset, size_of::<T>()).cast::<T>().write_volatile(value) };
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: this is the range that `new` mapped, and its users borrow or own `self`.
        unsafe { libc::munmap(self.start.as_ptr().cast(), self.bytes) };
    }
}
