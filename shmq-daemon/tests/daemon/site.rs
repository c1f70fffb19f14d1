//! A private folder with queues, logs and daemons in it.

use std::fs::{self, File};
use std::io::Read;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Once};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use shmq_command::child::not_ignored;
use shmq_core::{Inspector, Level, Log, Options, Producer, Queue, Status, WhenFull};
use signal_hook::consts::{SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2};
use tempfile::TempDir;

/// The longest that a test waits for anything.
pub const PATIENCE: Duration = Duration::from_secs(60);
/// The program under test.
pub const SHMQD: &str = env!("CARGO_BIN_EXE_shmqd");

/// Waits until `holds`.
#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < PATIENCE, "gave up waiting until {what}");
        thread::sleep(Duration::from_millis(2));
    }
}

/// A line for each number.
pub fn numbers(range: Range<usize>) -> String {
    range.map(|number| format!("{number}\n")).collect()
}

/// Appends a record for each number.
pub fn append(producer: &mut Producer, range: Range<usize>) {
    range.for_each(|number| producer.append_wait(number.to_string().as_bytes(), Some(PATIENCE)).unwrap());
}

/// Appends a record for each number, and waits until all are acknowledged.
#[track_caller]
pub fn deliver(producer: &mut Producer, range: Range<usize>) {
    append(producer, range);
    assert!(producer.flush(Some(PATIENCE)), "the records were not acknowledged");
}

/// Like `assert_eq`, but shows only the first line that differs.
#[track_caller]
pub fn assert_same(found: &str, expected: &str) {
    let lines = found.split_inclusive('\n').zip(expected.split_inclusive('\n'));
    let difference = lines.enumerate().find(|(_, (found, expected))| found != expected);
    assert!(found == expected, "{} bytes, not {}; first difference: {difference:?}", found.len(), expected.len());
}

/// The table of a raw file sink, with `more` keys.
pub fn file_sink(queue: &str, path: &str, more: &str) -> String {
    format!("[[queue.{queue}.sink]]\ntype = 'file'\npath = '{path}'\nformat = 'raw'\n{more}\n")
}

/// A file's text, unpacked if its name ends in `.gz`. Empty if there is no such file.
pub fn read(path: &Path) -> String {
    let mut bytes = fs::read(path).unwrap_or_default();
    if path.extension().is_some_and(|extension| extension == "gz") {
        flate2::read::GzDecoder::new(&std::mem::take(&mut bytes)[..]).read_to_end(&mut bytes).unwrap();
    }
    String::from_utf8_lossy(&bytes).into_owned()
}

/// `nohup` and a shell's `&` start the tests with signals ignored, which shmqd would inherit and then
/// not forward. A handler that does nothing protects this process as well, and ends at `exec`.
fn keep_ignored_signals_from_children() {
    static ONCE: Once = Once::new();
    ONCE.call_once(|| {
        let signals = [SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2];
        let heeded = not_ignored(&signals);
        for signal in signals.into_iter().filter(|signal| !heeded.contains(signal)) {
            signal_hook::flag::register(signal, Arc::default()).unwrap();
        }
    });
}

/// The folder, which is also `SHMQ_DIR` and the daemons' working directory.
pub struct Site(TempDir);

impl Default for Site {
    fn default() -> Self {
        keep_ignored_signals_from_children();
        Self(tempfile::tempdir().unwrap())
    }
}

impl Site {
    /// The path of `name` in the folder.
    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// See [`read`].
    pub fn read(&self, name: &str) -> String {
        read(&self.path(name))
    }

    /// The names that begin with `prefix`, sorted.
    pub fn names(&self, prefix: &str) -> Vec<String> {
        let names = fs::read_dir(self.0.path()).unwrap().map(|file| file.unwrap().file_name().into_string().unwrap());
        let mut names: Vec<_> = names.filter(|name| name.starts_with(prefix)).collect();
        names.sort();
        names
    }

    /// The files that the daemon has rotated `name` to, oldest first, and then `name`.
    pub fn read_rotated(&self, name: &str) -> String {
        self.names(&format!("{name}.")).iter().map(|old| self.read(old)).chain([self.read(name)]).collect()
    }

    /// Opens a queue, or creates it with 1 MiB.
    pub fn queue(&self, name: &str) -> Queue {
        Queue::open_or_create(self.path(name), &Options::new().size(1 << 20)).unwrap()
    }

    /// A producer of that queue.
    pub fn producer(&self, queue: &str) -> Producer {
        self.queue(queue).producer("test").unwrap()
    }

    /// What `shmq stat` would show.
    pub fn status(&self, queue: &str) -> Status {
        Inspector::open(self.path(queue)).unwrap().status().unwrap()
    }

    /// Any program, to be run in the folder.
    pub fn command(&self, program: &str) -> Command {
        let mut command = Command::new(program);
        command.env_clear().env("PATH", std::env::var_os("PATH").unwrap()).env("SHMQ_DIR", self.0.path());
        command.current_dir(self.0.path()).stdin(Stdio::null()).stdout(Stdio::null());
        command
    }

    /// shmqd with these words as its arguments.
    pub fn shmqd(&self, arguments: &str) -> Command {
        let mut command = self.command(SHMQD);
        command.args(arguments.split_whitespace());
        command
    }

    /// Writes the configuration, and returns shmqd with it.
    pub fn configure(&self, text: impl AsRef<[u8]>) -> Command {
        fs::write(self.path("shmqd.toml"), text).unwrap();
        self.shmqd("--config shmqd.toml")
    }

    /// Starts a daemon.
    pub fn spawn(&self, command: &mut Command) -> Daemon {
        let stderr = self.path("stderr");
        Daemon { process: command.stderr(File::create(&stderr).unwrap()).spawn().unwrap(), stderr }
    }

    /// Starts a daemon, and waits until it serves.
    #[track_caller]
    pub fn start(&self, command: &mut Command) -> Daemon {
        let daemon = self.spawn(command);
        daemon.wait_for("serving");
        daemon
    }

    /// Runs a daemon to its end. Returns its exit code and its messages.
    #[track_caller]
    pub fn run(&self, command: &mut Command) -> (Option<i32>, String) {
        let mut daemon = self.spawn(command);
        (daemon.wait().code(), daemon.messages())
    }
}

/// A running shmqd, which is killed when this is dropped.
pub struct Daemon {
    /// For its pipes.
    pub process: Child,
    stderr: PathBuf,
}

impl Daemon {
    /// Its stderr so far.
    pub fn messages(&self) -> String {
        read(&self.stderr)
    }

    /// Waits until it has said `text`.
    #[track_caller]
    pub fn wait_for(&self, text: &str) {
        eventually(&format!("shmqd says {text:?}"), || self.messages().contains(text));
    }

    /// Sends it a signal.
    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.process.id() as i32), signal).unwrap();
    }

    /// Sends SIGHUP, and waits until it has put the configuration in force or refused it.
    #[track_caller]
    pub fn reload(&self) {
        let count = || self.messages().matches(" configuration").count();
        let before = count();
        self.signal(Signal::SIGHUP);
        eventually("shmqd has reloaded", || count() > before);
    }

    /// Waits for its end.
    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        eventually("shmqd ends", || self.process.try_wait().unwrap().is_some());
        self.process.wait().unwrap()
    }

    /// Ends it with SIGTERM, expects success, and returns its messages.
    #[track_caller]
    pub fn stop(mut self) -> String {
        self.signal(Signal::SIGTERM);
        assert_eq!(self.wait().code(), Some(0), "{}", self.messages());
        self.messages()
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        let _ = self.process.kill().and_then(|()| self.process.wait());
        if thread::panicking() {
            eprintln!("shmqd said:\n{}", self.messages());
        }
    }
}

/// A thread that appends a prefix and 0, 1, 2 and so on.
pub struct Load {
    is_over: Arc<AtomicBool>,
    thread: Option<JoinHandle<usize>>,
}

impl Load {
    /// A steady stream.
    pub fn on(producer: Producer, prefix: &str) -> Self {
        Self::start(producer, prefix.into(), 128)
    }

    /// As many as the queue takes, with no prefix.
    pub fn flood(producer: Producer) -> Self {
        Self::start(producer, String::new(), usize::MAX)
    }

    fn start(mut producer: Producer, prefix: String, burst: usize) -> Self {
        let is_over = Arc::new(AtomicBool::new(false));
        let seen = Arc::clone(&is_over);
        let thread = thread::spawn(move || {
            let mut next = 0;
            while !seen.load(Relaxed) {
                let (record, when_full) = (format!("{prefix}{next}"), WhenFull::KeepAfter(Duration::from_millis(50)));
                next += usize::from(producer.append_all([Log::new(Level::Info, &record)], when_full).is_ok());
                if next % burst == 0 {
                    thread::sleep(Duration::from_millis(1));
                }
            }
            next
        });
        Self { is_over, thread: Some(thread) }
    }

    /// Stops it, and returns how many records were accepted.
    pub fn finish(mut self) -> usize {
        self.is_over.store(true, Relaxed);
        self.thread.take().unwrap().join().unwrap()
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        self.is_over.store(true, Relaxed);
    }
}
