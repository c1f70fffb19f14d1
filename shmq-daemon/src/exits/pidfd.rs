//! A descriptor for one process, which tells its status even after its parent has reaped it.

use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use nix::sys::resource::{Resource, getrlimit};
use shmq_core::internal::Exit;

/// How many are open, for all queues.
static OPEN: AtomicU64 = AtomicU64::new(0);

/// The kernel's `struct pidfd_info`, as of Linux 6.15.
#[repr(C)]
#[derive(Default)]
struct Info {
    mask: u64,
    cgroup: u64,
    ids: [u32; 11],
    wait_status: i32,
}

const PIDFD_GET_INFO: libc::Ioctl = nix::request_code_readwrite!(0xff, 11, size_of::<Info>());
const PIDFD_INFO_EXIT: u64 = 1 << 3;

pub(super) struct Pidfd(OwnedFd);

impl Pidfd {
    /// For whichever process has `pid` now. Sinks come first, so pidfds get a quarter of the descriptors at most.
    pub(super) fn open(pid: u32) -> Option<Self> {
        getrlimit(Resource::RLIMIT_NOFILE)
            .ok()
            .filter(|(limit, _)| (OPEN.load(Relaxed) as libc::rlim_t) < limit / 4)?;
        // SAFETY: the call touches no memory.
        let number =
            i32::try_from(unsafe { libc::syscall(libc::SYS_pidfd_open, pid, 0) }).ok().filter(|&fd| fd >= 0)?;
        OPEN.fetch_add(1, Relaxed);
        // SAFETY: the descriptor is new, and nothing else owns it.
        Some(Self(unsafe { OwnedFd::from_raw_fd(number) }))
    }

    /// `None` until the process has been reaped, and where the kernel or a sandbox does not tell.
    pub(super) fn exit(&self) -> Option<Exit> {
        let mut info = Info { mask: PIDFD_INFO_EXIT, ..Info::default() };
        // SAFETY: the request names the size of `info`, and the kernel writes no more.
        let is_answered = unsafe { libc::ioctl(self.0.as_raw_fd(), PIDFD_GET_INFO, &raw mut info) } == 0;
        (is_answered && info.mask & PIDFD_INFO_EXIT != 0).then(|| Exit::of_wait_status(info.wait_status))
    }
}

impl AsFd for Pidfd {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl Drop for Pidfd {
    fn drop(&mut self) {
        OPEN.fetch_sub(1, Relaxed);
    }
}
