//! A private folder of queues, and `shmq` processes that end with the test.

use std::fs::{self, File};
use std::io::Write;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;
use shmq_core::{Limit, Options, Order, Queue};
use tempfile::{NamedTempFile, TempDir};

pub const SHMQ: &str = env!("CARGO_BIN_EXE_shmq");
/// Sets a terminal's title, clears it in 7-bit and 8-bit form, and forges a line.
pub const HOSTILE: &str = "\x1b]0;owned\x07\x1b[2J\u{9b}2J\x7f\"\\\nforged";

#[track_caller]
pub fn wait_until(what: &str, mut is_so: impl FnMut() -> bool) {
    let start = Instant::now();
    while !is_so() {
        assert!(start.elapsed() < Duration::from_secs(60), "timed out waiting until {what}");
        std::thread::sleep(Duration::from_millis(2));
    }
}

#[track_caller]
pub fn assert_has(text: &str, wanted: &str) {
    assert!(text.contains(wanted), "{wanted:?} is not in:\n{text}");
}

#[track_caller]
pub fn assert_harmless(text: &str) {
    assert!(!text.contains(|c: char| c.is_control() && c != '\n'), "a control character is in {text:?}");
}

/// The words of the first line that has `key`, one space apart.
#[track_caller]
pub fn line_with(text: &str, key: &str) -> String {
    assert_has(text, key);
    text.lines().find(|line| line.contains(key)).unwrap().split_whitespace().collect::<Vec<_>>().join(" ")
}

pub fn numbered(prefix: &str, count: usize) -> String {
    (0..count).map(|number| format!("{prefix} {number:08} {}\n", "x".repeat(number % 50))).collect()
}

/// Appends until the queue refuses, and tells how many records it took.
pub fn flood(producer: &mut shmq_core::Producer) -> usize {
    (0..).take_while(|_| producer.append(&[b'f'; 100]).is_ok()).count()
}

/// Takes every message out of `queue`.
pub fn messages(queue: &Queue) -> Vec<Vec<u8>> {
    let mut consumer = queue.consumer().unwrap();
    let batch = consumer.take(Limit::entries(usize::MAX)).unwrap();
    let messages = batch.records().map(|record| record.message().to_vec()).collect();
    batch.ack();
    messages
}

pub struct Rig(TempDir);

impl Rig {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    /// With a queue named `app`.
    pub fn with_queue(kibibytes: u64) -> (Self, Queue) {
        let rig = Self::new();
        let queue = rig.queue("app", kibibytes, Order::Clock);
        (rig, queue)
    }

    pub fn queue(&self, name: &str, kibibytes: u64, order: Order) -> Queue {
        Queue::create(self.path(name), &Options::new().size(kibibytes << 10).order(order)).unwrap()
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        fs::write(self.path(name), contents).unwrap();
    }

    /// `words` are split at spaces. The folder is also the working directory.
    pub fn command(&self, words: &str) -> Command {
        let mut command = Command::new(SHMQ);
        command.args(words.split_terminator(' ')).env("SHMQ_DIR", self.0.path()).current_dir(self.0.path());
        command.stdin(Stdio::piped());
        command
    }

    pub fn start(&self, words: &str) -> Process {
        Process::start(&mut self.command(words), None)
    }

    pub fn run(&self, words: &str) -> Ended {
        self.start(words).finish()
    }

    /// Its stdout, after a success with nothing on stderr.
    #[track_caller]
    pub fn ok(&self, words: &str) -> String {
        let ended = self.run(words);
        assert_eq!((ended.status, &*ended.stderr), (Some(0), ""), "shmq {words}: {}", ended.stdout);
        ended.stdout
    }

    /// Its stderr, after it has exited with `status`.
    #[track_caller]
    pub fn fails(&self, words: &str, status: i32) -> String {
        let ended = self.run(words);
        assert_eq!(ended.status, Some(status), "shmq {words}: {}{}", ended.stdout, ended.stderr);
        ended.stderr
    }

    /// Drains `app` until each of `senders` has succeeded. Gives the messages and their stderr.
    #[track_caller]
    pub fn drain_beside(&self, senders: impl IntoIterator<Item = Process>) -> (String, String) {
        let (drain, mut said) = (self.start("drain app --follow --format raw"), String::new());
        for ended in senders.into_iter().map(Process::finish) {
            assert_eq!(ended.status, Some(0), "{}", ended.stderr);
            said += &ended.stderr;
        }
        wait_until("all is drained", || self.stat()["pending"] == 0);
        (drain.terminate().stdout, said)
    }

    #[track_caller]
    pub fn stat(&self) -> Value {
        serde_json::from_str(&self.ok("stat app --json")).unwrap()
    }
}

pub struct Ended {
    /// `None` after a signal.
    pub status: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Ended {
    pub fn json_lines(&self) -> Vec<Value> {
        self.stdout.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }
}

/// Killed when dropped.
pub struct Running(pub Child);

impl Running {
    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.0.id() as i32), signal).unwrap();
    }

    #[track_caller]
    pub fn wait(&mut self) -> Option<i32> {
        wait_until("shmq ends", || self.0.try_wait().unwrap().is_some());
        self.0.wait().unwrap().code()
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// A process whose output goes to files.
pub struct Process {
    pub running: Running,
    files: [NamedTempFile; 2],
}

impl Process {
    pub fn start(command: &mut Command, stdout: Option<Stdio>) -> Self {
        let files = [(); 2].map(|()| NamedTempFile::new().unwrap());
        let [out, err] = files.each_ref().map(|file| File::create(file).unwrap());
        let child = command.stdout(stdout.unwrap_or(out.into())).stderr(err).spawn().unwrap();
        Self { running: Running(child), files }
    }

    pub fn feed(&mut self, bytes: impl AsRef<[u8]>) {
        self.running.0.stdin.as_mut().unwrap().write_all(bytes.as_ref()).unwrap();
    }

    pub fn stdout(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.files[0]).unwrap()).into()
    }

    pub fn stderr(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.files[1]).unwrap()).into()
    }

    /// Closes its input and waits for its end.
    #[track_caller]
    pub fn finish(mut self) -> Ended {
        drop(self.running.0.stdin.take());
        Ended { status: self.running.wait(), stdout: self.stdout(), stderr: self.stderr() }
    }

    #[track_caller]
    pub fn terminate(self) -> Ended {
        self.running.signal(Signal::SIGTERM);
        self.finish()
    }
}
