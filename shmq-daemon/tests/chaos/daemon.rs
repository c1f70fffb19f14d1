//! The shmqd of an episode, through all its lives, and the journal of what it was told and has said.

use std::fmt::Display;
use std::fs::{self, File};
use std::io::{Read, Seek, SeekFrom, Write};
use std::os::unix::process::ExitStatusExt;
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus};
use std::thread;
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::limits::{LARGE_STACK, Limit, Limits};
use crate::settings::Settings;
use crate::site::{self, Site};
use crate::totals::Totals;

const POLL: Duration = Duration::from_millis(4);
const SERVING: &str = "shmqd: serving ";
const RELOADED: &str = "reloaded the configuration";
const REFUSED: &str = "the old configuration stays in force";
/// shmqd announces a reload after 1.5 s even if a queue is still on the old configuration.
const PROMPT: Duration = Duration::from_millis(1400);

/// What came of a start or a reload.
#[derive(Clone, Copy, PartialEq)]
pub enum Answer {
    InForce,
    /// It is accepted, but a queue may still be stuck on the configuration before.
    Late,
    Refused,
    Exited,
}

/// Its methods fail when the daemon does what no limit excuses.
pub struct Daemon {
    command: Command,
    process: Option<Child>,
    limits: Limits,
    /// Whether this process has ever been under a limit.
    was_limited: bool,
    journal_path: PathBuf,
    journal: File,
    /// The journal from the latest start or signal on.
    unread: File,
    began: Instant,
    patience: Duration,
    pub totals: Totals,
}

impl Daemon {
    pub fn new(site: &Site, settings: &Settings, has_large_stacks: bool) -> Self {
        let journal_path = site.path("journal");
        let journal = File::options().create(true).append(true).open(&journal_path).unwrap();
        let mut command = site.command(&settings.shmqd);
        command.arg("--config").arg(site.path("shmqd.toml")).stderr(journal.try_clone().unwrap());
        // Each further arena reserves 64 MiB, in which the heap would grow whatever the limit.
        command.env("MALLOC_ARENA_MAX", "1");
        command.envs(has_large_stacks.then(|| ("RUST_MIN_STACK", LARGE_STACK.to_string())));
        Self {
            command,
            process: None,
            limits: Limits::default(),
            was_limited: false,
            unread: File::open(&journal_path).unwrap(),
            journal_path,
            journal,
            began: Instant::now(),
            patience: settings.patience,
            totals: Totals::default(),
        }
    }

    /// Writes a line among the daemon's messages.
    pub fn note(&self, line: impl Display) {
        let line = format!("> {:.3} {line}\n", self.began.elapsed().as_secs_f64());
        (&self.journal).write_all(line.as_bytes()).unwrap();
    }

    pub fn journal(&self) -> String {
        site::read(&self.journal_path)
    }

    /// Replaces the configuration's file in one step.
    pub fn configure(&self, text: &str) {
        let draft = self.journal_path.with_file_name("shmqd.draft");
        fs::write(&draft, text).unwrap();
        fs::rename(&draft, draft.with_extension("toml")).unwrap();
    }

    pub fn is_running(&mut self) -> Result<bool, String> {
        let Some(status) = self.reap() else { return Ok(self.process.is_some()) };
        self.excuse(status).map(|()| false)
    }

    /// The status of a process that has just been found to have ended.
    fn reap(&mut self) -> Option<ExitStatus> {
        let status = self.process.as_mut()?.try_wait().unwrap()?;
        self.process = None;
        Some(status)
    }

    fn excuse(&mut self, status: ExitStatus) -> Result<(), String> {
        self.note(format_args!("shmqd has ended with {status}"));
        self.totals.aborts += 1;
        if self.was_limited { Ok(()) } else { Err(format!("shmqd has ended with {status}, under no limit")) }
    }

    pub fn signal(&mut self, signal: Signal) {
        self.unread.seek(SeekFrom::End(0)).unwrap();
        if let Some(process) = &self.process {
            kill(Pid::from_raw(process.id() as i32), signal).unwrap();
        }
    }

    /// Starts it, and does not wait.
    pub fn spawn(&mut self) {
        assert!(self.process.is_none());
        self.unread.seek(SeekFrom::End(0)).unwrap();
        self.process = Some(self.command.spawn().unwrap());
        self.was_limited = false;
        self.impose_limits();
    }

    pub fn start(&mut self) -> Result<Answer, String> {
        self.spawn();
        self.wait_for_answer("start", &[(SERVING, Answer::InForce)])
    }

    pub fn reload(&mut self) -> Result<Answer, String> {
        let start = Instant::now();
        self.signal(Signal::SIGHUP);
        self.totals.reloads += 1;
        match self.wait_for_answer("reload", &[(RELOADED, Answer::InForce), (REFUSED, Answer::Refused)])? {
            Answer::InForce if start.elapsed() > PROMPT => Ok(Answer::Late),
            Answer::Refused if !self.limits.are_lowered() => Err("shmqd has refused a reload, under no limit".into()),
            answer => Ok(answer),
        }
    }

    fn wait_for_answer(&mut self, what: &str, answers: &[(&str, Answer)]) -> Result<Answer, String> {
        let start = Instant::now();
        let mut said = Vec::new();
        while self.is_running()? {
            let is_overdue = start.elapsed() > self.patience;
            self.unread.read_to_end(&mut said).unwrap();
            // shmqd raises its limit on descriptors as it starts.
            if self.limits.are_lowered() {
                self.impose_limits();
            }
            let said = String::from_utf8_lossy(&said);
            if let Some(&(_, answer)) = answers.iter().find(|(words, _)| said.contains(words)) {
                return Ok(answer);
            }
            if is_overdue {
                return Err(format!("shmqd does not {what}"));
            }
            thread::sleep(POLL);
        }
        Ok(Answer::Exited)
    }

    /// Ends it with TERM, if it runs.
    pub fn stop(&mut self) -> Result<(), String> {
        let start = Instant::now();
        self.signal(Signal::SIGTERM);
        while self.process.is_some() {
            let is_overdue = start.elapsed() > self.patience;
            match self.reap() {
                Some(status) if !status.success() => self.excuse(status)?,
                Some(_) => {}
                None if is_overdue => return Err("shmqd does not stop".into()),
                None => thread::sleep(POLL),
            }
        }
        Ok(())
    }

    /// Ends it with KILL, if it runs. Only a daemon that was told to stop may have ended well before that.
    pub fn kill(&mut self, is_stopping: bool) -> Result<(), String> {
        self.signal(Signal::SIGKILL);
        let Some(mut process) = self.process.take() else { return Ok(()) };
        match process.wait().unwrap() {
            status if status.signal() == Some(libc::SIGKILL) => self.totals.kills += 1,
            status if status.success() && is_stopping => self.totals.restarts += 1,
            status => self.excuse(status)?,
        }
        Ok(())
    }

    pub fn lower(&mut self, limit: Limit) {
        if let Some(process) = &self.process {
            self.limits.lower(process.id(), limit);
            self.impose_limits();
        }
    }

    pub fn lift_limits(&mut self) {
        self.limits = Limits::default();
        self.impose_limits();
    }

    fn impose_limits(&mut self) {
        if let Some(process) = &self.process {
            self.was_limited |= self.limits.are_lowered();
            self.limits.impose(process.id());
        }
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        if let Some(process) = &mut self.process {
            let _ = process.kill().and_then(|()| process.wait());
        }
    }
}
