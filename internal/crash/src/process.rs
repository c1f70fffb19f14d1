//! Child processes that are never left behind.

use std::ffi::OsStr;
use std::io::{Read, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{Id, WaitPidFlag, WaitStatus, waitid};
use nix::unistd::Pid;

/// Calls `done` until it answers true, and fails if that takes absurdly long.
pub fn until(what: &str, mut done: impl FnMut() -> bool) {
    let start = Instant::now();
    while !done() {
        assert!(start.elapsed() < Duration::from_secs(120), "gave up waiting for {what}");
        std::thread::sleep(Duration::from_micros(200));
    }
}

/// A program that was built beside the running test or program.
pub fn sibling(name: &str) -> PathBuf {
    let own = std::env::current_exe().unwrap();
    let found = own.ancestors().skip(1).take(2).map(|folder| folder.join(name)).find(|path| path.exists());
    found.unwrap_or_else(|| panic!("{name} has not been built beside {}", own.display()))
}

/// The command that plays `role` on `queue`.
pub fn actor(role: &str, queue: &Path, arguments: &[&str]) -> Command {
    let mut command = Command::new(sibling("actor"));
    command.arg(role).arg(queue).args(arguments).env_remove("SHMQ_FAULT");
    command
}

/// A child with piped input and output. Dropping it kills it.
pub struct Process(pub Child);

impl Process {
    /// Starts `command`. No `pre_exec` here: it would fork, and a forked child takes a lease and
    /// clears up after dead producers, which the tests want to do themselves.
    pub fn start(command: &mut Command) -> Self {
        Self(command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap())
    }

    /// Starts `command` with a fault such as `link:stop:2` planned.
    pub fn with_fault(command: &mut Command, fault: impl AsRef<OsStr>) -> Self {
        Self::start(command.env("SHMQ_FAULT", fault))
    }

    /// Its process id.
    pub fn pid(&self) -> Pid {
        Pid::from_raw(self.0.id() as i32)
    }

    /// Sends it a signal.
    pub fn signal(&self, signal: Signal) {
        kill(self.pid(), signal).unwrap();
    }

    /// Whether it has been stopped or killed. Ending in any other way is a failure.
    pub fn is_stopped_or_killed(&self) -> bool {
        let flags = WaitPidFlag::WEXITED | WaitPidFlag::WSTOPPED | WaitPidFlag::WNOHANG | WaitPidFlag::WNOWAIT;
        match waitid(Id::Pid(self.pid()), flags).unwrap() {
            WaitStatus::StillAlive => false,
            WaitStatus::Stopped(..) | WaitStatus::Signaled(_, Signal::SIGKILL, _) => true,
            status => panic!("a process ended by itself: {status:?}"),
        }
    }

    /// Waits until it has been stopped or killed.
    pub fn wait_for_fault(self) -> Self {
        until("the fault", || self.is_stopped_or_killed());
        self
    }

    /// Lets it go on, and closes its input, which tells it to finish.
    pub fn dismiss(&mut self) {
        self.0.stdin.take();
        self.signal(Signal::SIGCONT);
    }

    /// Whether it has ended.
    pub fn has_ended(&mut self) -> bool {
        self.0.try_wait().unwrap().is_some()
    }

    /// Waits for a line of its output.
    pub fn read_line(&mut self) -> String {
        let output = self.0.stdout.as_mut().unwrap();
        let mut line = Vec::new();
        let mut byte = [0];
        loop {
            output.read_exact(&mut byte).expect("the process ended without a word");
            if byte == *b"\n" {
                break;
            }
            line.push(byte[0]);
        }
        String::from_utf8(line).unwrap()
    }

    /// Gives it a line of input, and waits for a line of its output.
    pub fn ask(&mut self, line: &str) -> String {
        writeln!(self.0.stdin.as_mut().unwrap(), "{line}").unwrap();
        self.read_line()
    }

    /// Kills it, and waits for its children too: for all that have its output open.
    pub fn kill_and_wait_for_children(mut self) {
        self.0.kill().unwrap();
        self.0.stdout.take().unwrap().read_to_end(&mut Vec::new()).unwrap();
    }

    /// Waits for its successful end, and returns its output.
    pub fn output(mut self) -> String {
        let mut output = String::new();
        self.0.stdin.take();
        self.0.stdout.take().unwrap().read_to_string(&mut output).unwrap();
        let status = self.0.wait().unwrap();
        assert!(status.success(), "a process failed: {status}");
        output
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
