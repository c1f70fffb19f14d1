//! Other programs: finding them, running them, and reading what they use.

use super::cores::pin;
use super::{Missing, proc_bytes, proc_field};
use anyhow::{Context, Result, bail, ensure};
use nix::sched::CpuSet;
use nix::sys::prctl::set_pdeathsig;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use std::fs::File;
use std::io::Seek;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::PathBuf;
use std::process::{Child, ChildStdin, ChildStdout, Command};
use std::thread::sleep;
use std::time::{Duration, Instant};
use std::{env, fs, io};

const PATIENCE: Duration = Duration::from_secs(20);

/// Looks in `PATH` and in the folders of daemons, which an ordinary user's `PATH` lacks.
pub fn find(name: &str, package: &str) -> Result<PathBuf> {
    env::split_paths(&env::var_os("PATH").unwrap_or_default())
        .chain(["/usr/sbin", "/usr/lib/systemd"].map(PathBuf::from))
        .map(|folder| folder.join(name))
        .find(|path| path.is_file())
        .ok_or_else(|| Missing::error(format!("{name} is missing; install the Debian package {package}")))
}

/// Runs a command to its end; a failure carries what it printed.
pub fn run(command: &mut Command) -> Result<()> {
    let output = command.output().with_context(|| format!("cannot run {command:?}"))?;
    let said = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "{command:?} ended with {}: {}", output.status, said.trim());
    Ok(())
}

/// What a process's threads have used so far.
pub struct Usage {
    pub cpu: Duration,
    pub wake_ups: u64,
    pub threads: usize,
}

/// A program that runs until this is dropped. Its stderr is shown only if it ends badly.
pub struct Program {
    name: String,
    child: Child,
    stderr: File,
}

impl Program {
    pub fn start(command: &mut Command, cores: CpuSet) -> Result<Self> {
        let name = command.get_program().to_string_lossy().into_owned();
        // SAFETY: the benchmark's main process starts no thread, so its child may do anything.
        unsafe {
            command.pre_exec(move || {
                set_pdeathsig(Signal::SIGTERM)?;
                pin(&cores).map_err(io::Error::other)
            })
        };
        let stderr = tempfile::tempfile()?;
        let child = command.stderr(stderr.try_clone()?).spawn().with_context(|| format!("cannot start {name}"))?;
        Ok(Self { name, child, stderr })
    }

    pub fn pipes(&mut self) -> Option<(ChildStdin, ChildStdout)> {
        self.child.stdin.take().zip(self.child.stdout.take())
    }

    /// Polls `done` every millisecond, and fails if the program ends first.
    pub fn wait_for(&mut self, what: &str, mut done: impl FnMut(&Self) -> Result<bool>) -> Result<()> {
        let start = Instant::now();
        loop {
            if let Some(status) = self.child.try_wait()? {
                bail!("{} ended with {status} before {what}", self.name);
            }
            if done(self)? {
                return Ok(());
            }
            ensure!(start.elapsed() < PATIENCE, "{}: gave up waiting for {what}", self.name);
            sleep(Duration::from_millis(1));
        }
    }

    /// Stops it until `resume`, or until it is dropped.
    pub fn suspend(&self) -> Result<()> {
        Ok(kill(self.pid(), Signal::SIGSTOP)?)
    }

    pub fn resume(&self) -> Result<()> {
        Ok(kill(self.pid(), Signal::SIGCONT)?)
    }

    pub fn usage(&self) -> Result<Usage> {
        let clock = nix::time::clock_getcpuclockid(self.pid())?;
        let mut wake_ups = 0;
        let mut threads = 0;
        for thread in fs::read_dir(format!("/proc/{}/task", self.pid()))? {
            let status = fs::read_to_string(thread?.path().join("status"))?;
            threads += 1;
            let switches = proc_field(&status, "voluntary_ctxt_switches");
            wake_ups += switches.context("a thread's status has no count of switches")?.parse::<u64>()?;
        }
        Ok(Usage { cpu: clock.now()?.into(), wake_ups, threads })
    }

    /// Resident bytes, code included, apart from shared memory.
    pub fn resident_bytes(&self) -> Result<u64> {
        self.sum_of(&["RssAnon", "RssFile"])
    }

    /// Resident bytes that no file backs, so that the kernel cannot take them back.
    pub fn own_bytes(&self) -> Result<u64> {
        self.sum_of(&["RssAnon"])
    }

    fn sum_of(&self, keys: &[&str]) -> Result<u64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.pid()))?;
        let parts = keys.iter().map(|key| proc_bytes(&status, key));
        parts.sum::<Option<u64>>().context("a process's status has no resident size")
    }

    fn pid(&self) -> Pid {
        Pid::from_raw(self.child.id() as i32)
    }
}

impl Drop for Program {
    fn drop(&mut self) {
        if matches!(self.child.try_wait(), Ok(None)) {
            let _ = kill(self.pid(), Signal::SIGTERM);
            let _ = self.resume();
            // This ends with an error either way: the program has gone, or it will not go.
            let _ = self.wait_for("its exit", |_| Ok(false));
            let _ = self.child.kill();
        }
        if !self.child.wait().is_ok_and(|status| status.success() || status.signal() == Some(libc::SIGTERM)) {
            let _ = self.stderr.rewind().and_then(|()| io::copy(&mut self.stderr, &mut io::stderr()));
        }
    }
}
