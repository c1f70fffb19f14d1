//! A daemon that writes one log file, and the clients that send it lines.

use crate::machine::cores::Cores;
use crate::machine::program::{Program, find};
use crate::machine::scratch::Scratch;
use crate::transport::connect_datagram;
use anyhow::Result;
use shmq_core::{Options, Producer, Queue};
use std::fs;
use std::io::Write;
use std::os::unix::net::UnixDatagram;
use std::path::{Path, PathBuf};
use std::process::Command;

/// The ways for a line to reach a file.
#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Route {
    ShmqdText,
    ShmqdJson,
    Rsyslog,
    /// No daemon: the bytes of shmqd's text, handed straight to the kernel.
    PlainWrite,
}

/// The tag of a producer's lines, before its number.
pub const TAG: &str = "bench";

/// What rsyslog is set up for.
#[derive(Clone, Copy)]
pub enum Tuning {
    /// Its manual's example "Receiving massive amounts of messages with high performance".
    Rate,
    /// Its defaults, which write each batch at once.
    Delay,
}

/// Where a daemon takes lines.
#[derive(Clone)]
pub enum Inlet {
    Queue(PathBuf),
    Socket(PathBuf),
}

pub enum Client {
    Queue(Box<Producer>),
    /// A datagram is built in the buffer, after a header of that length.
    Socket(UnixDatagram, Vec<u8>, usize),
}

impl Inlet {
    pub fn create_queue(scratch: &Scratch, options: &Options) -> Result<Self> {
        let path = scratch.join("queue");
        Queue::create(&path, options)?;
        Ok(Self::Queue(path))
    }

    pub fn connect(&self, producer: usize) -> Result<Client> {
        match self {
            Self::Queue(path) => Ok(Client::Queue(Box::new(Queue::open(path)?.producer(format!("{TAG}{producer}"))?))),
            Self::Socket(path) => {
                // What libc sends, but formatted only once: rsyslog takes the time from the socket.
                let mut header = Vec::new();
                write!(header, "<14>Jan  1 00:00:00 {TAG}{producer}[{}]: ", std::process::id())?;
                let len = header.len();
                Ok(Client::Socket(connect_datagram(path)?, header, len))
            }
        }
    }
}

impl Client {
    /// Sends one line, waiting for room if need be.
    #[inline]
    pub fn send(&mut self, line: &str) -> Result<()> {
        match self {
            Self::Queue(producer) => producer.append_wait(line.as_bytes(), None)?,
            Self::Socket(socket, datagram, header) => {
                datagram.truncate(*header);
                datagram.extend_from_slice(line.as_bytes());
                socket.send(datagram)?;
            }
        }
        Ok(())
    }
}

/// Starts shmqd on the queue that [`Inlet::create_queue`] made in `scratch`.
pub fn start_shmqd(shmqd: &Path, scratch: &Scratch, output: &Path, format: &str, cores: Cores) -> Result<Program> {
    start_shmqd_with(shmqd, scratch, output, &["--format", format], cores)
}

/// The same with any further options.
pub fn start_shmqd_with(
    shmqd: &Path,
    scratch: &Scratch,
    output: &Path,
    options: &[&str],
    cores: Cores,
) -> Result<Program> {
    let mut command = Command::new(shmqd);
    command.arg("--queue").arg(scratch.join("queue")).arg("--output").arg(output).args(options);
    let mut program = Program::start(command.env_remove("NOTIFY_SOCKET"), cores.consumer)?;
    program.wait_for("its file", |_| Ok(output.exists()))?;
    Ok(program)
}

/// The same with these sinks, each given by its keys. Spools go to `state_dir`.
pub fn start_configured_shmqd(
    shmqd: &Path,
    scratch: &Scratch,
    state_dir: &Path,
    sinks: &[String],
    cores: Cores,
) -> Result<Program> {
    let queue = scratch.join("queue");
    let tables: String = sinks.iter().map(|keys| format!("[[queue.bench.sink]]\n{keys}\n")).collect();
    let configuration =
        format!("state_dir = {state_dir:?}\n[queue.bench]\npath = {queue:?}\nworker = 'thread'\n{tables}");
    let mut program = launch_shmqd(shmqd, scratch, &configuration, cores)?;
    // The sink table is added to the file once every sink and spool is open.
    let size = Queue::open(&queue)?.size();
    program.wait_for("its sinks", |_| Ok(queue.metadata()?.len() > size))?;
    Ok(program)
}

/// Starts shmqd with this configuration, and waits for nothing.
pub fn launch_shmqd(shmqd: &Path, scratch: &Scratch, configuration: &str, cores: Cores) -> Result<Program> {
    let path = scratch.join("shmqd.toml");
    fs::write(&path, configuration)?;
    Program::start(Command::new(shmqd).arg("--config").arg(path).env_remove("NOTIFY_SOCKET"), cores.consumer)
}

/// Starts rsyslogd with one input, a private socket with no rate limit, and one output.
pub fn start_rsyslog(scratch: &Scratch, output: &Path, tuning: Tuning, cores: Cores) -> Result<(Program, Inlet)> {
    start_rsyslog_with(scratch, &rsyslog_ruleset(output, tuning), cores)
}

/// The ruleset `lines`, which writes to `output`.
pub fn rsyslog_ruleset(output: &Path, tuning: Tuning) -> String {
    // The example's further workers are left out, since they would reorder a producer's lines.
    let (queue, file) = match tuning {
        Tuning::Rate => (
            r#"queue.size="250000" queue.dequeueBatchSize="4096""#,
            r#"ioBufferSize="64k" flushOnTXEnd="off" asyncWriting="on""#,
        ),
        Tuning::Delay => ("", ""),
    };
    format!(
        r#"ruleset(name="lines" queue.type="FixedArray" queue.workerThreads="1" {queue}) {{
            action(type="omfile" file={output:?} {file})
        }}"#
    )
}

/// Starts rsyslogd on a private socket, with any definition of the ruleset `lines`.
pub fn start_rsyslog_with(scratch: &Scratch, ruleset: &str, cores: Cores) -> Result<(Program, Inlet)> {
    let socket = scratch.join("socket");
    let rules = format!(
        r#"module(load="imuxsock" SysSock.Use="off")
        input(type="imuxsock" Socket={socket:?} RateLimit.Interval="0" FlowControl="on" ruleset="lines")
        {ruleset}"#
    );
    let mut program = launch_rsyslog(scratch, &rules, cores)?;
    program.wait_for("its socket", |_| Ok(socket.exists()))?;
    Ok((program, Inlet::Socket(socket)))
}

/// Starts rsyslogd with these inputs and rulesets alone, and waits for nothing.
pub fn launch_rsyslog(scratch: &Scratch, rules: &str, cores: Cores) -> Result<Program> {
    let configuration = scratch.join("rsyslog.conf");
    let text = format!(
        r#"global(maxMessageSize="64k" net.enableDNS="off")
        {rules}
        *.* stop
        "#
    );
    fs::write(&configuration, text)?;
    let mut command = Command::new(find("rsyslogd", "rsyslog")?);
    command.args(["-n", "-iNONE", "-f"]).arg(configuration).env_remove("NOTIFY_SOCKET");
    Program::start(&mut command, cores.consumer)
}
