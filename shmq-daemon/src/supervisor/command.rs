//! The command of `shmqd -- CMD`.

use std::ffi::OsString;
use std::path::Path;
use std::process::Command;
use std::thread;

use nix::sys::resource::{Resource, getrlimit};
use shmq_command::capture::{Capture, CaptureOptions};
use shmq_command::child::{Child, SpawnError, limit_open_files, status_of};
use shmq_command::report::ExitReport;
use shmq_core::Queue;
use shmq_text::lines::Destination;
use shmq_text::options::tag_of;
use tracing::{error, warn};

use super::notify;

/// A command for whose life the daemon serves.
pub struct CommandJob {
    line: Vec<OsString>,
    capture: Option<CaptureOptions>,
    /// The limits on open files that the daemon was started with.
    open_files: Option<(libc::rlim_t, libc::rlim_t)>,
}

/// Waits until the command has ended and its output is in the queue, and gives its status.
type Wait = Box<dyn FnOnce() -> u8 + Send>;

impl CommandJob {
    /// `None` if `line` is empty.
    pub fn new(line: Vec<OsString>, capture: Option<CaptureOptions>) -> Option<Self> {
        (!line.is_empty()).then(|| Self { line, capture, open_files: getrlimit(Resource::RLIMIT_NOFILE).ok() })
    }

    /// Starts the command. One that cannot be started has a status too.
    pub(super) fn start(&self, queue: &Path, reports_exit: bool) -> Wait {
        let mut command = self.command(queue);
        let Some(options) = &self.capture else {
            let mut report = reports_exit.then(|| self.exit_report(queue)).flatten();
            return Child::spawn(&mut command).map_or_else(not_started, |child| {
                report.iter_mut().for_each(|report| report.set_command(child.id()));
                Box::new(move || wait_for(child, report))
            });
        };
        // The main loop hears of late signals itself.
        let queue = Destination { queue, creates: false };
        match Capture::start(command, queue, options, reports_exit, |text| warn!("{text}"), drop) {
            Ok(started) => started.map_or_else(not_started, |capture| Box::new(move || capture.finish())),
            Err(cause) => {
                error!("{cause:#}");
                Box::new(|| 1)
            }
        }
    }

    fn exit_report(&self, queue: &Path) -> Option<ExitReport> {
        let report = Queue::open(queue)
            .map_err(Into::into)
            .and_then(|queue| ExitReport::new(&queue, tag_of(self.line[0].as_ref())));
        report.inspect_err(|cause| error!("the command's end will not be reported: {cause:#}")).ok()
    }

    fn command(&self, queue: &Path) -> Command {
        let mut command = Command::new(&self.line[0]);
        command.args(&self.line[1..]).env("SHMQ_QUEUE", queue);
        for name in notify::VARIABLES {
            command.env_remove(name);
        }
        // The daemon may have raised its limit, and a program that uses `select` breaks under a high one.
        if let Some((soft, hard)) = self.open_files
            && getrlimit(Resource::RLIMIT_NOFILE) != Ok((soft, hard))
        {
            limit_open_files(&mut command, soft, hard);
        }
        command
    }
}

fn wait_for(mut child: Child, report: Option<ExitReport>) -> u8 {
    let exit = child.wait();
    // During the last drain, too, orphans are reaped and Ctrl-Z suspends the daemon.
    let _ = thread::Builder::new().name("child".into()).spawn(move || {
        loop {
            child.wait_for_late_signal();
        }
    });
    report.into_iter().for_each(|mut report| report.send(exit, |text| warn!("{text}")));
    status_of(exit)
}

fn not_started(cause: SpawnError) -> Wait {
    error!("{cause}");
    Box::new(move || cause.status)
}
