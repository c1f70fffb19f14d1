//! Lowering and lifting the soft resource limits of a running daemon.

use std::{fs, ptr};

use nix::sys::resource::{Resource, getrlimit, setrlimit};

/// `RLIMIT_NPROC` does not bind root. A daemon that is to run out of threads is therefore given stacks of this size,
/// and `RLIMIT_AS` leaves it room for smaller things but not for another stack.
pub const LARGE_STACK: u64 = 128 << 20;

/// A limit, relative to what the daemon uses when it is lowered.
#[derive(Clone, Copy, Debug)]
pub enum Limit {
    Descriptors { spare: u64 },
    Memory { spare_kib: u64 },
    Threads,
}

/// The limits that are lowered. They hold for the next daemon too.
#[derive(Default)]
pub struct Limits {
    descriptors: Option<u64>,
    address_space: Option<u64>,
    threads: Option<u64>,
}

/// The episodes that run at once need more descriptors than the usual soft limit.
pub fn allow_many_descriptors() {
    let (_, hard) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, hard, hard).unwrap();
}

/// The limit under which the process can open `spare` more files.
fn descriptor_limit(pid: u32, spare: u64) -> Option<u64> {
    let entries = fs::read_dir(format!("/proc/{pid}/fd")).ok()?.flatten();
    let open: Vec<u64> = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).collect();
    (0..).filter(|number| !open.contains(number)).nth(spare as usize)
}

fn mapped_bytes(pid: u32) -> Option<u64> {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
    let size = status.lines().find_map(|line| line.strip_prefix("VmSize:"))?;
    Some(size.split_whitespace().next()?.parse::<u64>().ok()? << 10)
}

/// `None` gives the process this one's own limit.
fn set_soft_limit(pid: u32, resource: Resource, soft: Option<u64>) {
    let (own, hard) = getrlimit(resource).unwrap();
    let limit = libc::rlimit { rlim_cur: soft.unwrap_or(own).min(hard), rlim_max: hard };
    // SAFETY: `limit` outlives the call, and the old limit is not asked for.
    let outcome = unsafe { libc::prlimit(pid as libc::pid_t, resource as _, &limit, ptr::null_mut()) };
    let error = std::io::Error::last_os_error();
    assert!(outcome == 0 || error.raw_os_error() == Some(libc::ESRCH), "cannot set {resource:?}: {error}");
}

impl Limits {
    pub fn are_lowered(&self) -> bool {
        self.descriptors.or(self.address_space).or(self.threads).is_some()
    }

    pub fn lower(&mut self, pid: u32, limit: Limit) {
        match limit {
            Limit::Descriptors { spare } => self.descriptors = descriptor_limit(pid, spare),
            Limit::Memory { spare_kib } => self.address_space = mapped_bytes(pid).map(|used| used + (spare_kib << 10)),
            Limit::Threads => {
                self.threads = Some(1);
                self.address_space = mapped_bytes(pid).map(|used| used + LARGE_STACK * 3 / 4);
            }
        }
    }

    /// `pid` is that of a child that has not been waited for.
    pub fn impose(&self, pid: u32) {
        set_soft_limit(pid, Resource::RLIMIT_CORE, Some(0));
        set_soft_limit(pid, Resource::RLIMIT_NOFILE, self.descriptors);
        set_soft_limit(pid, Resource::RLIMIT_AS, self.address_space);
        set_soft_limit(pid, Resource::RLIMIT_NPROC, self.threads);
    }
}
