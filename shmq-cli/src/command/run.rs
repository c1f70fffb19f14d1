//! `shmq run`.

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::{Command, ExitCode};
use std::sync::mpsc;
use std::time::Duration;

use anyhow::Result;
use clap::{Args, ValueHint};
use shmq_command::capture::{Capture, CaptureOptions};
use shmq_command::child::die_of;

use super::options::{Creation, Labelling};
use crate::screen::note;

/// A signal after the command's end leaves this long for appending or counting the last lines.
const LAST_LINES: Duration = Duration::from_secs(5);

/// Run a command, and append each line of its output as a record
///
/// The records carry the command's name and process id. Signals are forwarded to it. A full queue
/// holds it up, until INT, QUIT or TERM tells it to stop. The exit status is the command's, 128 plus
/// the signal that killed it, 127 if it was not found, or 126 if it could not be started.
#[derive(Args)]
#[command(after_help = "Example:\n  shmq run app --tag backup -- rsync -a /srv /mnt/backup")]
pub struct Run {
    /// The queue's name, or its path
    pub queue: PathBuf,

    /// The command and its arguments
    #[arg(value_name = "CMD", required = true, trailing_var_arg = true, value_hint = ValueHint::CommandWithArguments)]
    command: Vec<OsString>,

    /// If the command is killed or fails, append a record that says so
    #[arg(long)]
    report_exits: bool,

    #[command(flatten)]
    creation: Creation,

    #[command(flatten)]
    labelling: Labelling,

    #[command(flatten)]
    capture: CaptureOptions,
}

impl Run {
    pub fn run(&self) -> Result<ExitCode> {
        let mut command = Command::new(&self.command[0]);
        command.args(&self.command[1..]);
        let (report, late_signals) = mpsc::channel();
        let on_late_signal = move |signal| {
            let _ = report.send(signal);
            // The main thread ends the process before this sleep does, unless it is stuck in a write.
            std::thread::sleep(LAST_LINES);
            die_of(signal)
        };
        let queue = self.creation.of(&self.queue);
        let mut options = self.capture.clone();
        options.fields.clone_from(&self.labelling.fields);
        let started = Capture::start(command, queue, &options, self.report_exits, |text| note(text), on_late_signal);
        let status = match started? {
            Ok(capture) => capture.finish(),
            Err(error) => {
                note(&error);
                error.status
            }
        };
        if let Ok(signal) = late_signals.try_recv() {
            die_of(signal);
        }
        Ok(status.into())
    }
}
