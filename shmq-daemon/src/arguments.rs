//! The command line.

use std::ffi::OsString;
use std::io::{self, Write};
use std::path::PathBuf;
use std::time::Duration;

use clap::{CommandFactory, Parser, ValueEnum, ValueHint};
use clap_complete::Shell;
use shmq_command::capture::CaptureOptions;
use shmq_core::{Level, Order};
use shmq_text::format::Format;
use shmq_text::options::GivenOptions;
use shmq_text::value;

use crate::config::{
    Config, DEFAULT_MAX_DELAY, DEFAULT_STOP_TIMEOUT, Inputs, QueueConfig, SinkConfig, SyslogInput, Worker,
};
use crate::sink::file::FileSettings;
use crate::sink::stdout::StdoutSettings;

const CREATION: &str = "If the queue has to be created";
const CAPTURE: &str = "With --capture";
/// The arguments that a configuration replaces.
const WITHOUT_CONFIG: [&str; 9] =
    ["queue", "output", "format", "history", "size", "order", "producers", "mode", "group"];
const EXAMPLES: &str = "\
Examples:
  shmqd --queue app --output app.log --format json
  shmqd --queue app --output app.log --listen /run/app/syslog
  shmqd --queue app --output app.log --history 64MiB
  shmqd --output test.log -- ./run-tests
  shmqd --capture --format json -- ./server
  shmqd --config /etc/shmq/shmqd.toml --check";

/// Drain shmq queues into files and log collectors
///
/// SIGTERM and SIGINT deliver what was appended before them, and end the daemon. SIGHUP reloads the
/// configuration, and SIGUSR1 reopens the sinks. What cannot be delivered stays in the queue for the next start.
#[derive(Debug, Parser)]
#[command(name = "shmqd", version, arg_required_else_help = true)]
#[command(override_usage = "shmqd --queue QUEUE [--output FILE] [--format FORMAT]\n       \
    shmqd [--queue QUEUE] [--output FILE] [--format FORMAT] [--capture] -- CMD...\n       \
    shmqd --config FILE [--check]\n       \
    shmqd --config FILE [--capture] -- CMD...")]
#[command(after_help = EXAMPLES)]
#[command(mut_args = |arg| if arg.get_help_heading() == Some(CAPTURE) { arg.requires("capture") } else { arg })]
pub struct Arguments {
    /// The queue to drain: a name, or a path if it holds a '/'. It is created if it is missing
    #[arg(short, long, required_unless_present_any = ["command", "config", "check", "generate"])]
    queue: Option<PathBuf>,

    /// The file to append to, or '-' for stdout. {tag}, {level} and {queue} in it are filled in
    #[arg(short, long, value_name = "FILE", default_value = "-", value_hint = ValueHint::FilePath)]
    output: PathBuf,

    /// What a record becomes: text, json or raw
    #[arg(short, long, default_value = "text")]
    format: Format,

    /// Keep this much of the newest records in memory, for `shmq logs`
    #[arg(long, value_name = "SIZE", value_parser = crate::values::history_size)]
    history: Option<u64>,

    /// Serve the queues of this TOML file instead
    #[arg(short, long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    #[arg(conflicts_with_all = WITHOUT_CONFIG)]
    pub config: Option<PathBuf>,

    /// Check the configuration, change nothing, and exit
    #[arg(long, requires = "config", conflicts_with_all = WITHOUT_CONFIG, conflicts_with = "command")]
    pub check: bool,

    /// Take syslog datagrams into the queue: at a socket's path, or at udp://IP:PORT. It may be repeated
    #[arg(long, value_name = "ADDRESS", value_parser = SyslogInput::from_argument)]
    #[arg(conflicts_with_all = ["config", "check"])]
    listen: Vec<SyslogInput>,

    /// Serve /metrics, /healthz and /livez here, whatever the configuration says
    #[arg(long, value_name = "HOST:PORT", value_parser = value::listen_address)]
    pub metrics: Option<String>,

    /// How long a stop goes on trying a failing sink, whatever the configuration says [default: 3s]
    #[arg(long, value_name = "DURATION", value_parser = crate::values::stop_timeout)]
    pub stop_timeout: Option<Duration>,

    /// How long a record may wait, so that its producer need not wake the daemon, whatever the configuration
    /// says. With 0s an append after a pause does wake it [default: 10ms]
    #[arg(long, value_name = "DURATION", value_parser = value::duration)]
    pub max_delay: Option<Duration>,

    /// Append a record for each producer that is killed or fails, and for the command, whatever the configuration says
    #[arg(long)]
    pub report_exits: bool,

    /// Add this field to every record of every queue, whatever the configuration says. It may be repeated
    #[arg(long = "field", value_name = "KEY=VALUE", value_parser = value::field)]
    pub fields: Vec<(String, String)>,

    /// The size of its file [default: 32MiB]
    #[arg(long, value_parser = value::size, help_heading = CREATION)]
    size: Option<u64>,

    /// Where its stamps come from: clock, ticket or quick [default: clock]
    #[arg(long, value_parser = value::order, help_heading = CREATION)]
    order: Option<Order>,

    /// How many threads may append at once [default: 1024, fewer in a small queue]
    #[arg(long, value_name = "N", help_heading = CREATION)]
    producers: Option<u32>,

    /// Its permission bits [default: 0660, or 0600 for a private queue]
    #[arg(long, value_parser = value::mode, help_heading = CREATION)]
    mode: Option<u32>,

    /// Its group
    #[arg(long, value_parser = value::group, help_heading = CREATION)]
    group: Option<u32>,

    /// Print the manual page or a shell's completions
    #[arg(long, value_name = "WHAT", hide = true, exclusive = true)]
    pub generate: Option<Document>,

    /// Run this command with SHMQ_QUEUE set, drain until it ends, and exit with its status. Without
    /// --queue it gets a private queue, or the configuration's first
    #[arg(last = true, value_name = "CMD")]
    pub command: Vec<OsString>,

    /// Append each line of the command's stdout and stderr as a record
    #[arg(long, requires = "command", conflicts_with = "check")]
    capture: bool,

    #[command(flatten, next_help_heading = CAPTURE)]
    capture_options: CaptureOptions,
}

#[derive(Clone, Copy, Debug, ValueEnum)]
pub enum Document {
    Man,
    Bash,
    Fish,
    Zsh,
}

impl Document {
    pub fn print(self) -> io::Result<()> {
        let mut text = Vec::new();
        let mut complete = |shell: Shell| clap_complete::generate(shell, &mut Arguments::command(), "shmqd", &mut text);
        match self {
            Self::Man => {
                // The generator would run the lines of the examples together.
                clap_mangen::Man::new(Arguments::command().after_help(None)).section("8").render(&mut text)?;
                let examples: Vec<_> = EXAMPLES.lines().skip(1).map(|line| line.trim().replace('-', "\\-")).collect();
                writeln!(text, ".SH EXAMPLES\n.nf\n{}\n.fi\n.SH \"SEE ALSO\"\n.BR shmq (1)", examples.join("\n"))?;
            }
            Self::Bash => complete(Shell::Bash),
            Self::Fish => complete(Shell::Fish),
            Self::Zsh => complete(Shell::Zsh),
        }
        io::stdout().write_all(&text)
    }
}

impl Arguments {
    /// How the command's output is read, if it is.
    pub fn capture_options(&self) -> Option<CaptureOptions> {
        self.capture.then(|| self.capture_options.clone())
    }

    /// Whether the queue is made for the command alone.
    pub fn is_private(&self) -> bool {
        self.queue.is_none() && self.config.is_none()
    }

    /// The configuration that the options stand for. Exits if they make no queue.
    pub fn to_config(&self) -> io::Result<Config> {
        let given = GivenOptions {
            size: self.size,
            order: self.order,
            producers: self.producers,
            max_record: None,
            mode: self.mode.or(self.is_private().then_some(0o600)),
            group: self.group,
        };
        let options = given.to_options();
        let expects_geometry = self.size.is_some() || self.order.is_some() || self.producers.is_some();
        if let Err(error) = options.check() {
            Self::command().error(clap::error::ErrorKind::ValueValidation, error).exit();
        }
        let queue = self.queue.clone().unwrap_or_else(crate::queue::private::new_name);
        let sink = match self.output.to_str() {
            Some("-") => SinkConfig::of(StdoutSettings { format: self.format }),
            _ => SinkConfig::of(FileSettings::output(&self.output, self.format)?),
        };
        let name = queue.to_string_lossy().into_owned();
        let queue = QueueConfig {
            name,
            queue,
            options,
            expects_geometry,
            min_level: None,
            max_delay: DEFAULT_MAX_DELAY,
            reports_exits: false,
            worker: Worker::Thread,
            inputs: Inputs { syslog: self.listen.clone(), files: Vec::new() },
            transforms: Default::default(),
            sinks: vec![sink.into()],
            history: self.history,
            dumps: Vec::new(),
        };
        // A command's stderr is its own, unless something is wrong.
        let log_level = if self.command.is_empty() { Level::Info } else { Level::Warning };
        Ok(Config {
            log_level,
            metrics: None,
            state_dir: None,
            stop_timeout: DEFAULT_STOP_TIMEOUT,
            queues: vec![queue],
        })
    }
}
