//! What /proc tells of the boot, of namespaces and of processes.
//!
//! Nothing here allocates, so it may run in a forked child or a signal handler.

use std::ffi::CStr;
use std::fs::File;
use std::io::{Read, Write};

use nix::fcntl::OFlag;
use nix::sys::stat::Mode;

use super::large_file::{fstat, stat};

fn open(path: &CStr) -> Option<File> {
    nix::fcntl::open(path, OFlag::O_RDONLY | OFlag::O_CLOEXEC | OFlag::O_NONBLOCK, Mode::empty()).ok().map(File::from)
}

fn read<'a>(mut file: &File, buffer: &'a mut [u8]) -> Option<&'a [u8]> {
    let len = file.read(buffer).ok()?;
    Some(&buffer[..len])
}

fn inode(path: &CStr) -> Option<u64> {
    stat(path).ok().map(|status| status.st_ino as _)
}

/// The first 64 bits of the kernel's boot id. systemd-nspawn and LXC mount a file with an id of the
/// container's own over it, which says nothing of the clock and is not taken.
pub(crate) fn boot_id() -> Option<u64> {
    let file = open(c"/proc/sys/kernel/random/boot_id")?;
    if fstat(&file).ok()?.st_dev != stat(c"/proc/sys/kernel/random").ok()?.st_dev {
        return None;
    }
    let mut buffer = [0; 40];
    let mut digits = read(&file, &mut buffer)?.iter().filter_map(|&byte| char::from(byte).to_digit(16));
    (0..16).try_fold(0, |id, _| Some(id << 4 | u64::from(digits.next()?)))
}

/// By how many nanoseconds a time namespace's CLOCK_BOOTTIME is ahead of the host's.
pub(crate) enum Offset {
    Own(i64),
    /// The process has made a new namespace that only its children enter, and /proc describes that one.
    OfChildren(i64),
    Unknown,
}

pub(crate) fn boot_clock_offset() -> Offset {
    /// The kernel's `PROC_TIME_INIT_INO`.
    const HOST: u64 = 0xEFFF_FFFA;
    let own = inode(c"/proc/self/ns/time");
    if own == Some(HOST) {
        return Offset::Own(0);
    }
    let listed = || {
        let mut buffer = [0; 128];
        let table = str::from_utf8(read(&open(c"/proc/self/timens_offsets")?, &mut buffer)?).ok()?;
        let line = table.lines().find_map(|line| line.strip_prefix("boottime"))?;
        let mut numbers = line.split_ascii_whitespace().map(|number| number.parse::<i64>().ok());
        numbers.next()??.checked_mul(1_000_000_000)?.checked_add(numbers.next()??)
    };
    match listed() {
        Some(offset) if own == inode(c"/proc/self/ns/time_for_children") => Offset::Own(offset),
        Some(offset) => Offset::OfChildren(offset),
        None => Offset::Unknown,
    }
}

/// The inode of this process's pid namespace. The kernel gives it to another once the namespace is empty.
pub(crate) fn pid_namespace() -> Option<u64> {
    inode(c"/proc/self/ns/pid")
}

pub(crate) struct Process {
    /// All of its threads have exited, and its parent has not waited for it yet.
    pub(crate) is_zombie: bool,
    /// Its first thread has begun to exit.
    pub(crate) is_exiting: bool,
    /// A zombie's status as `waitpid` will give it, if this process may see that.
    pub(crate) wait_status: Option<i32>,
    /// In hundredths of a second on the reader's own boot clock.
    pub(crate) started_at: u64,
}

/// Describes the process that has `pid` in this process's namespace.
pub(crate) fn process(pid: u32) -> Option<Process> {
    let mut buffer = [0_u8; 1024];
    // SAFETY: the kernel writes no more than the length given.
    let len = unsafe { libc::readlink(c"/proc/self".as_ptr(), buffer.as_mut_ptr().cast(), buffer.len()) };
    // The /proc of another namespace has other processes under the same numbers.
    if str::from_utf8(&buffer[..usize::try_from(len).ok()?]).ok()?.parse() != Ok(std::process::id()) {
        return None;
    }
    write!(&mut buffer[..], "/proc/{pid}/stat\0").ok()?;
    let file = open(CStr::from_bytes_until_nul(&buffer).ok()?)?;
    // The second field is the name in parentheses, and may hold any byte. proc(5) counts from 1.
    let after_name = read(&file, &mut buffer)?.rsplit(|&byte| byte == b')').next()?;
    let field = |number: usize| str::from_utf8(after_name).ok()?.split_ascii_whitespace().nth(number - 3);
    /// The kernel's `PF_EXITING`.
    const EXITING: u32 = 4;
    let is_zombie = field(3)? == "Z" && field(20)? == "1";
    // The status reads as 0 for whoever may not trace the process. So does field 35, which is otherwise 1 in a zombie.
    let wait_status = || field(52)?.parse().ok().filter(|&status| status != 0 || field(35) == Some("1"));
    Some(Process {
        is_zombie,
        is_exiting: field(9)?.parse::<u32>().ok()? & EXITING != 0,
        wait_status: is_zombie.then(wait_status).flatten(),
        started_at: field(22)?.parse().ok()?,
    })
}
