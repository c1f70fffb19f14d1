//! Running a command whose lines of output become records: `shmq run` and `shmqd --capture`.

mod stream;

use std::io::{self, PipeReader, Write};
use std::process::Command;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, mpsc};
use std::thread;

use anyhow::{Context, Result};
use clap::Args;
use shmq_core::Level;
use shmq_core::internal::Exit;

use crate::child::{Child, SpawnError, status_of};
use crate::report::ExitReport;
use shmq_text::lines::{Destination, Feed, Input};
use shmq_text::options::{self, Appending};
use shmq_text::reading::{Labels, Reading};
use stream::{Note, Stream, collect};

// A doc comment here would replace the description of the command that has these.
#[allow(missing_docs)]
#[derive(Args, Clone, Debug)]
pub struct CaptureOptions {
    /// The level of the lines on standard output
    #[arg(short, long, default_value = "info", value_parser = options::level())]
    level: Level,

    /// The level of the lines on standard error
    #[arg(long, value_name = "LEVEL", default_value = "warning", value_parser = options::level())]
    stderr_level: Level,

    /// Give both outputs one pipe, which keeps their order; all lines then have --level
    #[arg(long, conflicts_with = "stderr_level")]
    merge: bool,

    #[command(flatten)]
    appending: Appending,

    #[command(flatten)]
    reading: Reading,

    /// Those of `shmq run --field`.
    #[arg(skip)]
    pub fields: Vec<(String, String)>,
}

/// A command that has been started.
pub struct Capture {
    feed: Feed,
    streams: Vec<Stream>,
    /// Closed at the other end once the command has ended.
    ended: PipeReader,
    exit: mpsc::Receiver<Exit>,
    report: Option<Arc<Mutex<ExitReport>>>,
    note: Note,
}

impl Capture {
    /// Starts `command`. A signal that would end a process, and comes after the command's end, ends
    /// the waiting for room and goes to `on_late_signal`.
    pub fn start(
        mut command: Command,
        queue: Destination<'_>,
        options: &CaptureOptions,
        reports_exit: bool,
        note: Note,
        mut on_late_signal: impl FnMut(i32) + Send + 'static,
    ) -> Result<Result<Self, SpawnError>> {
        let tag = options.appending.tag_for(command.get_program().as_ref());
        let mut feed = Feed::open(queue, &tag, options.appending.on_full(None), note)?;
        let mut report = reports_exit.then(|| ExitReport::new(feed.queue(), &tag)).transpose()?;
        let labels = Labels::within(&options.fields, feed.max_record())?;
        let streams =
            connect(&mut command, options, &labels, &feed, note).context("cannot make the command's pipes")?;
        let (ended, ending) = io::pipe().context("cannot make a pipe")?;
        let mut child = match Child::spawn(&mut command) {
            Ok(child) => child,
            Err(error) => return Ok(Err(error)),
        };
        feed.set_pid(child.id());
        report.iter_mut().for_each(|report| report.set_command(child.id()));
        let report = report.map(|report| Arc::new(Mutex::new(report)));
        if let Some(report) = report.clone() {
            feed.on_move(move |queue| report.lock().into_iter().for_each(|mut report| report.move_to(queue)));
        }
        feed.stop_waiting_on(child.stop_flag());
        let (tell, exit) = mpsc::channel();
        let watch = move || {
            let _ = tell.send(child.wait());
            drop(ending);
            loop {
                let signal = child.wait_for_late_signal();
                child.stop_flag().store(true, Relaxed);
                on_late_signal(signal);
            }
        };
        thread::Builder::new().name("child".into()).spawn(watch).context("cannot start a thread")?;
        Ok(Ok(Self { feed, streams, ended, exit, report, note }))
    }

    /// Returns the command's status once it has ended and its last line is appended or counted as
    /// dropped. If the queue has failed, 0 becomes 1.
    pub fn finish(self) -> u8 {
        let mut feed = Some(self.feed);
        collect(self.streams, &self.ended, &mut feed);
        if let Some(feed) = &mut feed {
            feed.report();
        }
        let least_status = if feed.is_none() { 1 } else { 0 };
        let exit = self.exit.recv().unwrap_or(Exit::Unknown);
        if let Some(report) = self.report.filter(|_| feed.is_some()) {
            report.lock().into_iter().for_each(|mut report| report.send(exit, self.note));
        }
        status_of(exit).max(least_status)
    }
}

/// Gives `command` pipes for its outputs, and returns their other ends.
fn connect(
    command: &mut Command,
    options: &CaptureOptions,
    labels: &Labels,
    feed: &Feed,
    note: Note,
) -> io::Result<Vec<Stream>> {
    let stream = |pipe: PipeReader, level, fallback: Box<dyn Write + Send>| {
        let input = Input::new(&options.reading, labels, feed.max_record(), level);
        Stream::new(pipe.into(), options.reading.encoding, input, fallback, note)
    };
    let (reader, writer) = io::pipe()?;
    let mut streams = vec![stream(reader, options.level, Box::new(io::stdout()))?];
    if options.merge {
        command.stderr(writer.try_clone()?);
    } else {
        let (reader, writer) = io::pipe()?;
        streams.push(stream(reader, options.stderr_level, Box::new(io::stderr()))?);
        command.stderr(writer);
    }
    command.stdout(writer);
    Ok(streams)
}
