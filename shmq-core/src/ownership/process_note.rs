//! The word that names a lane's process: for sharing the queue, and as a witness beside a lock.

use nix::errno::Errno;

use crate::file::open::{FileId, QueueFile};
use crate::sys::clock::Clock;
use crate::sys::procfs;

/// Bits 0 to 21: the pid. 22 to 41: the low bits of its namespace's inode, or 0 if unknown.
/// Bit 42: a shared producer took the lane. With bit 63 it is a witness, and has in bits 43 to 50 a
/// hash of the file that it speaks of, and in 51 to 62 the process's start on the host's boot clock:
/// 1 + hundredths of a second modulo 4,095, or 0 if unknown.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct ProcessNote(pub(super) u64);

const SHARED: u64 = 1 << 42;
const WITNESS: u64 = 1 << 63;
const STARTS: u64 = 4095;

/// Differs in a copy of the file, and mostly under a later mount of an overlay.
pub(super) fn file_hash((device, inode): FileId) -> u64 {
    (device.rotate_left(32) ^ inode).wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

impl ProcessNote {
    pub(super) fn pid(self) -> u32 {
        self.0 as u32 & 0x3f_ffff
    }

    fn namespace(self) -> u64 {
        self.0 >> 22 & 0xf_ffff
    }

    fn file(self) -> u64 {
        self.0 >> 43 & 0xff
    }

    fn start(self) -> u64 {
        self.0 >> 51 & 0xfff
    }

    /// It still says whose backlog a lane has, but no longer that the process writes there.
    pub(super) fn without_witness(self) -> Self {
        Self(self.0 & ((1 << 42) - 1))
    }

    pub(super) fn for_shared_producer(self) -> Self {
        Self(self.0 | SHARED)
    }

    pub(super) fn is_for_shared_producer(self) -> bool {
        self.0 & SHARED != 0
    }

    pub(super) fn is_same_process(self, other: Self) -> bool {
        self.without_witness() == other.without_witness()
    }
}

/// What a note proves of its process.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Liveness {
    /// It is no witness, or not for this file, so the lock alone decides.
    NoWitness,
    Gone,
    /// It has not ended, though it may have called exec.
    Alive,
    /// It is in another pid namespace, or one of the two has no /proc.
    OutOfSight,
}

/// What this process needs to write its own note and to check those of others. It does not allocate.
#[derive(Clone, Copy)]
pub(crate) struct WitnessChecker {
    namespace: u64,
    file: u64,
    clock: Clock,
}

impl WitnessChecker {
    pub(crate) fn new(file: &QueueFile, clock: Clock) -> Self {
        Self::in_namespace(procfs::pid_namespace().unwrap_or(0) & 0xf_ffff, file, clock)
    }

    /// For a process that is known to be in the namespace of `note`.
    pub(super) fn beside(note: ProcessNote, file: &QueueFile, clock: Clock) -> Self {
        Self::in_namespace(note.namespace(), file, clock)
    }

    fn in_namespace(namespace: u64, file: &QueueFile, clock: Clock) -> Self {
        Self { namespace, file: file_hash(file.id) >> 56, clock }
    }

    fn start_of(&self, process: &procfs::Process) -> u64 {
        1 + process.started_at.wrapping_add_signed(-(self.clock.namespace_offset() / 10_000_000)) % STARTS
    }

    pub(super) fn own_note(&self, is_witness: bool) -> ProcessNote {
        let pid = std::process::id();
        let plain = u64::from(pid) | self.namespace << 22;
        if !is_witness {
            return ProcessNote(plain);
        }
        let start = procfs::process(pid).map_or(0, |process| self.start_of(&process));
        ProcessNote(plain | self.file << 43 | start << 51 | WITNESS)
    }

    /// What `note`, a word from the file, proves of the process that it names.
    pub(crate) fn liveness(&self, note: u64) -> Liveness {
        let note = ProcessNote(note);
        if note.0 & WITNESS == 0 || note.file() != self.file {
            return Liveness::NoWitness;
        }
        if self.namespace == 0 || note.namespace() != self.namespace {
            return Liveness::OutOfSight;
        }
        // Another start time means that the pid was reused. Two time namespaces round one start differently,
        // so starts within two ticks of each other count as the same.
        let is_pid_reused = |process: &procfs::Process| {
            note.start() != 0 && (self.start_of(process) + STARTS + 2 - note.start()) % STARTS > 4
        };
        let has_ended = is_gone(note.pid())
            || procfs::process(note.pid()).is_some_and(|process| process.is_zombie || is_pid_reused(&process));
        if has_ended { Liveness::Gone } else { Liveness::Alive }
    }
}

impl Liveness {
    /// Whether the process may still write, though its lock is free.
    pub(crate) fn forbids_release(self) -> bool {
        matches!(self, Self::Alive | Self::OutOfSight)
    }
}

/// Whether the kernel says that there is no such process. That orders its writes before ours.
pub(super) fn is_gone(pid: u32) -> bool {
    // SAFETY: signal 0 is not sent.
    unsafe { libc::kill(pid as i32, 0) != 0 && Errno::last() == Errno::ESRCH }
}
