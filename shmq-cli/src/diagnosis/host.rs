//! Checks of what the queue depends on: its file's permissions, its filesystem and the clock.

use std::fs::{self, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::sys::statfs::{FsType, HUGETLBFS_MAGIC, OVERLAYFS_SUPER_MAGIC, TMPFS_MAGIC, statfs};
use nix::unistd::{AccessFlags, Gid, Group, Uid, User, eaccess};
use shmq_text::value::show_size;

use super::finding::{Outcome, failure, ok, warning};

pub(super) fn permissions(path: &Path, file: &Metadata) -> Outcome {
    let user =
        User::from_uid(Uid::from_raw(file.uid())).ok().flatten().map_or(file.uid().to_string(), |user| user.name);
    let group = Group::from_gid(Gid::from_raw(file.gid())).ok().flatten();
    let group = group.map_or(file.gid().to_string(), |group| group.name);
    let mode = file.mode() & 0o777;
    let message = format!("mode {mode:04o}, owner {user}, group {group}");
    if mode & 0o002 != 0 {
        warning(message + ": any user can forge or spoil records", "`chmod o-w` it, and put the producers in its group")
    } else if mode & 0o060 == 0o020 {
        warning(message + ": the group cannot append without read permission", "`chmod g+r` it")
    } else if let Err(errno) = eaccess(path, AccessFlags::W_OK) {
        let remedy = match errno {
            Errno::EROFS => "to append or drain, mount its folder writable".into(),
            _ => format!("to append or drain, be user {user}, or be in group {group} and have it `chmod g+rw`"),
        };
        warning(format!("{message}: you can only inspect it ({})", errno.desc().to_lowercase()), remedy)
    } else {
        ok(message)
    }
}

pub(super) fn filesystem(path: &Path) -> nix::Result<Outcome> {
    const RAMFS_MAGIC: FsType = FsType(0x8584_58f6_u32 as _);
    let remedy = "keep a queue that is in use on a tmpfs, such as /dev/shm; for a copy it does not matter";
    Ok(match statfs(path)?.filesystem_type() {
        TMPFS_MAGIC | HUGETLBFS_MAGIC | RAMFS_MAGIC => ok("in memory"),
        OVERLAYFS_SUPER_MAGIC => warning(
            "overlayfs: producers of release 0.1.0 are not safe here and lose records, and writeback can stall appends",
            remedy,
        ),
        _ => warning("not a tmpfs, so writeback to disk can stall appends", remedy),
    })
}

pub(super) fn space(path: &Path, file: &Metadata) -> nix::Result<Outcome> {
    let found = nix::sys::statvfs::statvfs(path)?;
    let bytes = |blocks| (blocks as u128 * found.fragment_size() as u128) as u64;
    let total = bytes(found.blocks());
    let free = bytes(found.blocks_available());
    let holes = file.len().saturating_sub(file.blocks() * 512);
    let message = format!("its filesystem has {} free of {}", show_size(free), show_size(total));
    let make_room = "delete files there, or enlarge it (for a tmpfs: mount -o remount,size=...)";
    Ok(if total == 0 {
        ok("its filesystem has no size limit")
    } else if holes > free {
        failure(
            format!("{message}, and {} of the queue are not allocated: producers may get SIGBUS", show_size(holes)),
            make_room,
        )
    } else if free < total / 10 {
        warning(format!("{message}: nearly full, so new queues may not fit"), make_room)
    } else {
        ok(message)
    })
}

pub(super) fn clock(is_quick: bool) -> Outcome {
    judge_clock(&clock_source(), clock_step(), is_quick)
}

fn clock_source() -> String {
    let name = fs::read_to_string("/sys/devices/system/clocksource/clocksource0/current_clocksource");
    name.map_or("unknown".into(), |name| name.trim().into())
}

/// The smallest step of the clock. `clock_getres` tells of the timers instead.
fn clock_step() -> Duration {
    let step = |_| {
        let start = Instant::now();
        (0..1_000_000).map(|_| start.elapsed()).find(|step| !step.is_zero())
    };
    (0..16).filter_map(step).min().unwrap_or(Duration::from_secs(1))
}

fn judge_clock(source: &str, step: Duration, is_quick: bool) -> Outcome {
    let remedy = "create the queue with --order ticket, or choose another clock source";
    if source.ends_with("jiffies") || step > Duration::from_micros(20) {
        warning(
            format!("source {source} is coarse: processes that append within one tick may come out in either order"),
            remedy,
        )
    } else if matches!(source, "hpet" | "acpi_pm") {
        warning(format!("source {source} is slow: every append makes a system call to read it"), remedy)
    } else if is_quick && source != "tsc" {
        ok(format!("source {source}, not tsc, so quick order is no faster here than clock order"))
    } else {
        ok(format!("source {source}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::diagnosis::Verdict;

    #[test]
    fn a_coarse_or_slow_clock_is_a_warning() {
        let verdict = |source, micros| judge_clock(source, Duration::from_micros(micros), false).0;
        assert_eq!(verdict("tsc", 1), Verdict::Ok);
        assert_eq!(
            [verdict("unknown", 4000), verdict("refined-jiffies", 1), verdict("hpet", 1)],
            [Verdict::Warning; 3]
        );
    }

    #[test]
    fn quick_order_without_the_counter_is_pointed_out() {
        let says_so = |source| judge_clock(source, Duration::ZERO, true).1.contains("no faster");
        assert_eq!(["kvm-clock", "tsc"].map(says_so), [true, false]);
    }
}
