//! One queue in a private folder, and a shmqd that drains it to one sink.

use std::fs::{self, File};
use std::net::{TcpListener, TcpStream};
use std::os::unix::net::UnixDatagram;
use std::path::PathBuf;
use std::process::{Child, Command};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use shmq_core::{Draft, Level, Options, Producer, Queue, WhenFull};
use tempfile::TempDir;

pub const PATIENCE: Duration = Duration::from_secs(60);

pub type Fields = Vec<(Vec<u8>, Vec<u8>)>;

pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < PATIENCE, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

pub fn accept(listener: &TcpListener) -> TcpStream {
    listener.set_nonblocking(true).unwrap();
    let mut accepted = None;
    eventually("shmqd connects", || listener.accept().map(|(stream, _)| accepted = Some(stream)).is_ok());
    let stream = accepted.unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream
}

/// A record in which even the keys are any bytes.
#[derive(Clone, Debug, Default)]
pub struct Sample {
    pub tag: Vec<u8>,
    pub message: Vec<u8>,
    pub fields: Fields,
}

impl Sample {
    pub fn new(message: &[u8], fields: &[(&str, &[u8])]) -> Self {
        let fields = fields.iter().map(|&(key, value)| (key.into(), value.into())).collect();
        Self { tag: "web".into(), message: message.into(), fields }
    }

    /// Seeded records made of the pieces that mean something in one of the protocols.
    pub fn awkward(count: usize) -> Vec<Self> {
        const PIECES: &[u8] =
            b"\n|\n\n|\r|\0|\x1b[2J|\xff|\xe2\x82|\xe2\x82\xac|\"|\\|]|[|=| |:|_|7|a|MESSAGE|_PID|<0>1 |12 ";
        let pieces: Vec<_> = PIECES.split(|&byte| byte == b'|').collect();
        let mut random = fastrand::Rng::with_seed(6);
        let mut text = |most: usize| -> Vec<u8> {
            (0..random.usize(..=most)).flat_map(|_| pieces[random.usize(..pieces.len())].to_vec()).collect()
        };
        let sample = |at: usize| {
            let most = [8, 300][at % 2];
            Self { tag: text(9), message: text(most), fields: (0..at % 7).map(|_| (text(20), text(most))).collect() }
        };
        (0..count).map(sample).collect()
    }
}

impl Draft for &Sample {
    fn message(&self, mut put: impl FnMut(&[u8])) {
        put(&self.message);
    }

    fn fields(&self, mut put: impl FnMut(&[u8], &[u8])) {
        self.fields.iter().for_each(|(key, value)| put(key, value));
    }

    fn level(&self) -> Level {
        Level::Error
    }
}

pub struct Rig {
    pub producer: Producer,
    daemon: Option<Child>,
    folder: TempDir,
}

impl Rig {
    pub fn new() -> Self {
        Self::with(&Options::new())
    }

    pub fn with(options: &Options) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let producer = Queue::create(folder.path().join("app"), options).unwrap().producer("web").unwrap();
        Self { producer, daemon: None, folder }
    }

    /// A small queue that has taken some records and refused three.
    pub fn overflowed() -> Self {
        let mut rig = Self::with(&Options::new().size(1 << 20));
        while rig.producer.dropped() < 3 {
            let _ = rig.producer.append(&[b'x'; 4000]);
        }
        rig
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Binds `socket` in the folder, in place of any that is there.
    pub fn listen(&self) -> UnixDatagram {
        let _ = fs::remove_file(self.path("socket"));
        let socket = UnixDatagram::bind(self.path("socket")).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket
    }

    pub fn append(&mut self, sample: &Sample) {
        self.producer.set_tag(&sample.tag).unwrap();
        self.producer.append_all([sample], WhenFull::Drop).unwrap();
    }

    pub fn append_numbers(&mut self, numbers: std::ops::Range<usize>) {
        numbers.for_each(|number| self.producer.append(number.to_string().as_bytes()).unwrap());
    }

    /// shmqd, with `sink` from line 3 of its configuration.
    pub fn command(&self, sink: &str) -> Command {
        fs::write(self.path("shmqd.toml"), format!("[queue.app]\n[[queue.app.sink]]\n{sink}\n")).unwrap();
        let mut command = Command::new(env!("CARGO_BIN_EXE_shmqd"));
        command.env_clear().env("SHMQ_DIR", self.folder.path()).arg("--config").arg(self.path("shmqd.toml"));
        command
    }

    pub fn start(&mut self, sink: &str) {
        self.spawn(&mut self.command(sink));
    }

    pub fn spawn(&mut self, shmqd: &mut Command) {
        self.daemon = Some(shmqd.stderr(File::create(self.path("stderr")).unwrap()).spawn().unwrap());
    }

    pub fn stderr(&self) -> String {
        fs::read_to_string(self.path("stderr")).unwrap()
    }

    pub fn wait_for_message(&self, text: &str) {
        eventually(&format!("shmqd says {text:?}"), || self.stderr().contains(text));
    }

    pub fn wait_until_acknowledged(&mut self) {
        assert!(self.producer.flush(Some(PATIENCE)), "{}", self.stderr());
    }

    pub fn kill(&mut self) {
        let mut daemon = self.daemon.take().unwrap();
        daemon.kill().and_then(|()| daemon.wait()).unwrap();
    }

    pub fn terminate(&mut self) {
        let daemon = self.daemon.as_mut().unwrap();
        kill(Pid::from_raw(daemon.id() as i32), Signal::SIGTERM).unwrap();
        eventually("shmqd ends", || daemon.try_wait().unwrap().is_some());
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        if let Some(daemon) = &mut self.daemon {
            let _ = daemon.kill().and_then(|()| daemon.wait());
        }
    }
}
