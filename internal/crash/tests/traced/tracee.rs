//! One thread under ptrace, on x86-64.
//!
//! The breakpoints are the processor's: they belong to one thread and change no code, so other
//! threads and forked children run freely.

use std::ops::Range;

use nix::errno::Errno;
use nix::sys::ptrace::{self, AddressType, Options};
use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::Pid;

/// The debug register whose bit `2 * N` turns on the breakpoint in register N.
const DEBUG_CONTROL: usize = 7;

/// A thread that is stopped whenever no method runs.
pub struct Tracee {
    pid: Pid,
    tid: Pid,
}

impl Tracee {
    /// Stops the thread `tid` of the process `pid`, a descendant of this one.
    pub fn seize(pid: Pid, tid: Pid) -> Self {
        ptrace::seize(tid, Options::PTRACE_O_EXITKILL).unwrap();
        ptrace::interrupt(tid).unwrap();
        let tracee = Self { pid, tid };
        assert!(matches!(tracee.wait(), WaitStatus::PtraceEvent(..)));
        tracee
    }

    fn wait(&self) -> WaitStatus {
        waitpid(self.tid, Some(WaitPidFlag::__WALL)).unwrap()
    }

    /// Resumes it until a trap or an event, and returns its next instruction's address. `None` if
    /// the thread has ended.
    fn resume(&self, how: fn(Pid, Option<Signal>) -> nix::Result<()>) -> Option<u64> {
        loop {
            how(self.tid, None).unwrap();
            match self.wait() {
                WaitStatus::Stopped(_, Signal::SIGTRAP) | WaitStatus::PtraceEvent(..) => return Some(self.address()),
                // The subject ignores this one, but a tracer is told all the same.
                WaitStatus::Stopped(_, Signal::SIGCHLD) => {}
                WaitStatus::Exited(_, 0) => return None,
                status => panic!("the subject failed: {status:?}"),
            }
        }
    }

    /// The address of its next instruction.
    pub fn address(&self) -> u64 {
        ptrace::getregs(self.tid).unwrap().rip
    }

    fn set_debug_register(&self, number: usize, value: u64) {
        let offset = std::mem::offset_of!(libc::user, u_debugreg) + 8 * number;
        ptrace::write_user(self.tid, offset as AddressType, value as _).expect("no hardware breakpoint to be had");
    }

    /// Replaces its breakpoints.
    pub fn break_at(&self, addresses: &[u64]) {
        let mut control = 0;
        for (number, &address) in addresses.iter().enumerate() {
            self.set_debug_register(number, address);
            control |= 1 << (2 * number);
        }
        self.set_debug_register(DEBUG_CONTROL, control);
    }

    /// Runs it to a breakpoint, and tells which. `None` if the thread has ended.
    pub fn run(&self) -> Option<u64> {
        self.resume(ptrace::cont)
    }

    /// Runs one instruction, and returns the address of the next. `None` if the thread has ended.
    ///
    /// A call into `vdso` counts as one instruction. The kernel's code there starts again whenever
    /// the clock has ticked meanwhile, so slow steps would never get through it.
    pub fn step(&self, vdso: &Range<u64>) -> Option<u64> {
        let address = self.resume(ptrace::step)?;
        if !vdso.contains(&address) {
            return Some(address);
        }
        let stack = ptrace::getregs(self.tid).unwrap().rsp;
        self.break_at(&[ptrace::read(self.tid, stack as AddressType).unwrap() as u64]);
        let caller = self.run();
        self.break_at(&[]);
        caller
    }

    /// Runs it to its next `fork` and lets it go. Returns the child, before its first instruction.
    pub fn follow_fork(self) -> Self {
        ptrace::setoptions(self.tid, Options::PTRACE_O_EXITKILL | Options::PTRACE_O_TRACEFORK).unwrap();
        self.run().expect("the subject did not fork");
        let pid = Pid::from_raw(ptrace::getevent(self.tid).unwrap() as i32);
        let child = Self { pid, tid: pid };
        assert!(matches!(child.wait(), WaitStatus::PtraceEvent(..)));
        self.release();
        child
    }

    /// Whether it has SIGUSR1 blocked.
    pub fn blocks_signal(&self) -> bool {
        let mut mask = 0_u64;
        // SAFETY: the kernel writes as many bytes as it is told that `mask` has.
        let outcome = unsafe { libc::ptrace(libc::PTRACE_GETSIGMASK, self.tid.as_raw(), size_of::<u64>(), &mut mask) };
        Errno::result(outcome).unwrap();
        mask >> (libc::SIGUSR1 - 1) & 1 == 1
    }

    /// Sends it SIGUSR1. Unless that is blocked, the handler runs before its next instruction.
    pub fn signal(&self) {
        // SAFETY: the call touches no memory.
        let outcome = unsafe { libc::syscall(libc::SYS_tgkill, self.pid.as_raw(), self.tid.as_raw(), libc::SIGUSR1) };
        Errno::result(outcome).unwrap();
    }

    /// Lets it run on, untraced.
    pub fn release(self) {
        self.break_at(&[]);
        ptrace::detach(self.tid, None).unwrap();
    }

    /// Kills its process.
    pub fn kill(self) {
        kill(self.pid, Signal::SIGKILL).unwrap();
        assert!(matches!(self.wait(), WaitStatus::Signaled(_, Signal::SIGKILL, _)));
    }
}
