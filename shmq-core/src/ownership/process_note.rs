//! The word that names a lane's process: for sharing the queue, as a witness beside a lock, and for reports of its end.

use nix::errno::Errno;

use crate::file::open::{FileId, QueueFile};
use crate::layout::tenure::Exit;
use crate::sys::clock::Clock;
use crate::sys::procfs;

/// Bits 0 to 21: the pid. 22 to 41: the low bits of its namespace's inode, or 0 if unknown.
/// Bit 42: a shared producer took the lane. 51 to 62: the process's start on the host's boot clock, as
/// 1 + hundredths of a second modulo 4,095, or 0 if unknown. With bit 63 it is a witness, and has in
/// bits 43 to 50 a hash of the file that it speaks of.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct ProcessNote(pub(super) u64);

const PID_AND_NAMESPACE: u64 = (1 << 42) - 1;
const START: u64 = 0xfff << 51;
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
        Self(self.0 & (PID_AND_NAMESPACE | START))
    }

    pub(super) fn for_shared_producer(self) -> Self {
        Self(self.0 | SHARED)
    }

    pub(super) fn is_for_shared_producer(self) -> bool {
        self.0 & SHARED != 0
    }

    pub(super) fn is_same_process(self, other: Self) -> bool {
        (self.0 ^ other.0) & PID_AND_NAMESPACE == 0
    }
}

/// Tells one process from others, also from most that have its pid later.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ProcessId(u64);

impl ProcessId {
    pub(crate) fn of_note(note: u64) -> Self {
        Self(ProcessNote(note).without_witness().0)
    }

    /// Its pid, in its own namespace.
    pub fn pid(self) -> u32 {
        ProcessNote(self.0).pid()
    }

    /// Whether it is `other`, or differs only in that its start is unknown, as for a producer of release 0.2.0.
    pub fn may_be(self, other: Self) -> bool {
        self == other || self.0 == other.0 & !START
    }

    /// Whether both are in one pid namespace, as far as they know.
    pub fn is_beside(self, other: Self) -> bool {
        ProcessNote(self.0).namespace() == ProcessNote(other.0).namespace()
    }
}

/// What the kernel shows of a process.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sighting {
    /// It is in another pid namespace, or one of the two has no /proc.
    OutOfSight,
    /// No process has its pid, or another one does.
    Gone,
    /// Some process has its pid, and nothing shows which.
    Unverified,
    /// It runs, though it may have called exec.
    Running,
    /// It is ending or has not been reaped, with its status if that can be read.
    Ending(Option<Exit>),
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

    /// The process that has `pid` in this namespace now.
    pub(crate) fn identify(&self, pid: u32) -> ProcessId {
        let start = procfs::process(pid).map_or(0, |process| self.start_of(&process));
        ProcessId(u64::from(pid) | self.namespace << 22 | start << 51)
    }

    /// A witness has its start even if that is not wanted.
    pub(super) fn own_note(&self, is_witness: bool, wants_start: bool) -> ProcessNote {
        let pid = std::process::id();
        let id = if is_witness || wants_start { self.identify(pid).0 } else { u64::from(pid) | self.namespace << 22 };
        ProcessNote(id | if is_witness { self.file << 43 | WITNESS } else { 0 })
    }

    pub(crate) fn is_in_sight(&self, id: ProcessId) -> bool {
        self.namespace != 0 && ProcessNote(id.0).namespace() == self.namespace && id.pid() != 0
    }

    /// Whether `process` has another start than `note` says, and so has reused the pid. Two time namespaces round one
    /// start differently, so a caller that `is_lenient` takes starts within two ticks of each other for the same.
    fn is_pid_reused(&self, note: ProcessNote, process: &procfs::Process, is_lenient: bool) -> bool {
        let slack = if is_lenient { 2 } else { 0 };
        note.start() != 0 && (self.start_of(process) + STARTS + slack - note.start()) % STARTS > 2 * slack
    }

    /// A process that `has_lease` is most likely the one that has its pid. Of any other, that needs proof.
    pub(crate) fn sight(&self, id: ProcessId, has_lease: bool) -> Sighting {
        let note = ProcessNote(id.0);
        if !self.is_in_sight(id) {
            return Sighting::OutOfSight;
        }
        match procfs::process(id.pid()) {
            None if is_gone(id.pid()) => Sighting::Gone,
            Some(process) if self.is_pid_reused(note, &process, has_lease) => Sighting::Gone,
            Some(process) if note.start() != 0 && process.is_exiting => {
                Sighting::Ending(process.wait_status.map(Exit::of_wait_status))
            }
            Some(_) if note.start() != 0 => Sighting::Running,
            _ => Sighting::Unverified,
        }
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
        let is_pid_reused = |process: &procfs::Process| self.is_pid_reused(note, process, true);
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
