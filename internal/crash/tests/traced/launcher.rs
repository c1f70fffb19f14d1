//! The tracer's end of the actor that forks its subjects.

use std::io::Write;
use std::ops::Range;
use std::os::unix::process::CommandExt;
use std::path::Path;

use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;
use shmq_crash::journal::Journal;
use shmq_crash::process::{Process, actor};
use shmq_crash::scene::private_folder;
use shmq_crash::stretch::Stretch;
use tempfile::TempDir;

use crate::tracee::Tracee;

/// Starts subjects one at a time. Dropping it kills whatever is left of them.
pub struct Launcher {
    process: std::cell::RefCell<Process>,
    pub journal: Journal,
    /// The address that a subject passes at each end of its stretch.
    pub mark: u64,
    pub vdso: Range<u64>,
    /// The launcher's mappings, and so every subject's, each with its file's name.
    mappings: Vec<(Range<u64>, String)>,
    _folder: TempDir,
}

fn mappings_of(pid: Pid) -> Vec<(Range<u64>, String)> {
    let parse = |line: &str| {
        let mut bounds = line.split([' ', '-']).map(|number| u64::from_str_radix(number, 16).unwrap());
        (bounds.next().unwrap()..bounds.next().unwrap(), line.rsplit([' ', '/']).next().unwrap().to_owned())
    };
    std::fs::read_to_string(format!("/proc/{pid}/maps")).unwrap().lines().map(parse).collect()
}

impl Launcher {
    pub fn start() -> Self {
        if cfg!(debug_assertions) {
            panic!("run this test with --release");
        }
        let folder = private_folder();
        let path = folder.path().join("appends.journal");
        let journal = Journal::open(&path);
        let mut command = actor("launch", &path, &[]);
        // A `rep movsb` would take a step for each byte, and looking up a symbol takes thousands.
        let tunables = "glibc.cpu.x86_rep_movsb_threshold=0x100000:glibc.cpu.x86_rep_stosb_threshold=0x100000";
        command.env("GLIBC_TUNABLES", tunables).env("LD_BIND_NOW", "1").process_group(0);
        let mut process = Process::start(&mut command);
        let mark = process.read_line().parse().unwrap();
        let mappings = mappings_of(process.pid());
        let vdso = mappings.iter().find(|(_, name)| name == "[vdso]").map_or(0..0, |(range, _)| range.clone());
        Self { process: process.into(), journal, mark, vdso, mappings, _folder: folder }
    }

    /// Starts a subject on `queue`, and stops it before the first instruction of `stretch`.
    pub fn launch(&self, stretch: Stretch, queue: &Path) -> Tracee {
        let line = self.process.borrow_mut().ask(&format!("{stretch:?} {}", queue.display()));
        let ids = line.strip_prefix("ready ").and_then(|ids| ids.split_once(' '));
        let (pid, tid) = ids.unwrap_or_else(|| panic!("the subject did not get to its stretch: {line}"));
        let tracee = Tracee::seize(Pid::from_raw(pid.parse().unwrap()), Pid::from_raw(tid.parse().unwrap()));
        tracee.break_at(&[self.mark]);
        self.answer();
        assert_eq!(tracee.run(), Some(self.mark));
        tracee.break_at(&[]);
        if stretch.begins_at_birth() { tracee.follow_fork() } else { tracee }
    }

    /// The next line of the subject's, or the launcher's once the subject has ended.
    pub fn read_line(&self) -> String {
        self.process.borrow_mut().read_line()
    }

    /// Lets the subject go on after a line.
    pub fn answer(&self) {
        self.process.borrow_mut().0.stdin.as_mut().unwrap().write_all(b"\n").unwrap();
    }

    /// `address` as a file and an offset, for addr2line or a disassembler.
    pub fn locate(&self, address: u64) -> String {
        let name = self.mappings.iter().find(|(range, _)| range.contains(&address)).map(|(_, name)| name);
        match self.mappings.iter().find(|(_, other)| Some(other) == name) {
            Some((first, name)) => format!("{name}+{:#x}", address - first.start),
            None => format!("{address:#x}"),
        }
    }
}

impl Drop for Launcher {
    fn drop(&mut self) {
        let _ = killpg(self.process.get_mut().pid(), Signal::SIGKILL);
    }
}
