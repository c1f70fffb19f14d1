//! Private mount and network namespaces.
//!
//! libc's `syslog` and LTTng use fixed paths (`/dev/log`, `/run/lttng`, `/dev/shm`). With a `/dev`
//! and a `/run` of its own the benchmark cannot reach the machine's services through them, and
//! whatever a killed peer leaves there goes when the benchmark ends.

use super::Missing;
use anyhow::{Context, Result};
use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, unshare};
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{ForkResult, fork, getegid, geteuid};
use std::fs::{self, File};
use std::os::fd::AsRawFd;

pub const DATAGRAM_BACKLOG: &str = "/proc/sys/net/unix/max_dgram_qlen";
const HIDDEN: [&str; 2] = ["/dev", "/run"];

/// Whether `/dev` and `/run` are the benchmark's own.
pub struct Namespaces {
    private: bool,
}

impl Namespaces {
    /// Moves this process, which must have one thread, into namespaces of its own where that is
    /// permitted. A child tries first, since there is no way back from half-way.
    pub fn enter() -> Result<Self> {
        // SAFETY: the process has one thread, so its child may do anything.
        let ForkResult::Parent { child } = (unsafe { fork() })? else {
            let outcome = unshare_and_mount().inspect_err(|error| eprintln!("shmq-bench: {error:#}"));
            // SAFETY: leaving at once keeps the child from running its parent's destructors.
            unsafe { libc::_exit(outcome.is_err().into()) }
        };
        let private = waitpid(child, None)? == WaitStatus::Exited(child, 0);
        if private {
            unshare_and_mount()?;
        }
        Ok(Self { private })
    }

    /// Fails unless `folder` is one that only the benchmark sees.
    pub fn require_private(&self, folder: &str) -> Result<()> {
        let hidden = fs::canonicalize(folder).is_ok_and(|path| HIDDEN.iter().any(|hidden| path.starts_with(hidden)));
        if self.private && hidden {
            return Ok(());
        }
        Err(Missing::error(format!("it needs a private {folder}; allow user namespaces, or run as root")))
    }
}

fn unshare_and_mount() -> Result<()> {
    let user = geteuid();
    let group = getegid();
    let mut flags = CloneFlags::CLONE_NEWNS | CloneFlags::CLONE_NEWNET;
    flags.set(CloneFlags::CLONE_NEWUSER, !user.is_root());
    unshare(flags).context("cannot make private namespaces")?;
    if !user.is_root() {
        fs::write("/proc/self/setgroups", "deny")?;
        fs::write("/proc/self/uid_map", format!("{user} {user} 1"))?;
        fs::write("/proc/self/gid_map", format!("{group} {group} 1"))?;
    }
    let none = None::<&str>;
    mount(none, "/", none, MsFlags::MS_REC | MsFlags::MS_PRIVATE, none).context("cannot make the mounts private")?;

    let devices = ["/dev/null", "/dev/zero", "/dev/random", "/dev/urandom"].map(|path| (path, File::open(path)));
    // The default mode is sticky, which would keep an ordinary user from writing to `/dev/null`.
    for folder in HIDDEN {
        mount(Some("tmpfs"), folder, Some("tmpfs"), MsFlags::empty(), Some("size=90%,mode=755"))
            .with_context(|| format!("cannot mount a private {folder}"))?;
    }
    fs::create_dir("/dev/shm")?;
    for (path, device) in devices {
        let device = device?;
        File::create(path)?;
        let source = format!("/proc/self/fd/{}", device.as_raw_fd());
        mount(Some(&*source), path, none, MsFlags::MS_BIND, none).with_context(|| format!("cannot keep {path}"))?;
    }
    // The kernel's default of 10 datagrams would hobble the socket peers; systemd sets 512. The
    // setting belongs to the new network namespace, and the report states the value in force.
    let _ = fs::write(DATAGRAM_BACKLOG, "512");
    Ok(())
}
