//! `shmq run`.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, PipeReader, Read, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::path::PathBuf;
use std::process::{Command, ExitCode, Stdio};
use std::time::{Duration, Instant};

use anyhow::Result;
use clap::{Args, ValueHint};
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use shmq_core::Level;
use shmq_program::child::{Child, die_of_signals};
use shmq_program::text::{Decoder, Feed, Lines};

use super::options::{self, Appending};
use crate::screen::note;

/// How long the processes that a command leaves behind may go on writing.
const GRACE: Duration = Duration::from_secs(1);

/// Run a command, and append each line of its output as a record
///
/// The records carry the command's name and process id. HUP, INT, QUIT, TERM, USR1 and USR2 are
/// forwarded to it. The exit status is the command's, 128 plus the signal that killed it, 127 if it
/// was not found, or 126 if it could not be started.
#[derive(Args)]
#[command(after_help = "Example:\n  shmq run app --tag backup -- rsync -a /srv /mnt/backup")]
pub struct Run {
    /// The queue's name, or its path
    pub queue: PathBuf,

    /// The command and its arguments
    #[arg(value_name = "CMD", required = true, trailing_var_arg = true, value_hint = ValueHint::CommandWithArguments)]
    command: Vec<OsString>,

    /// The level of the lines on standard output
    #[arg(short, long, default_value = "info", value_parser = options::level())]
    level: Level,

    /// The level of the lines on standard error
    #[arg(long, value_name = "LEVEL", default_value = "warning", value_parser = options::level())]
    stderr_level: Level,

    #[command(flatten)]
    appending: Appending,
}

/// One of the command's two outputs.
struct Stream {
    pipe: OwnedFd,
    decoder: Decoder<File>,
    lines: Lines,
    level: Level,
    /// Where the text goes if the queue fails.
    fallback: Box<dyn Write>,
}

impl Stream {
    fn new(pipe: OwnedFd, limit: usize, level: Level, fallback: Box<dyn Write>) -> io::Result<Self> {
        fcntl(&pipe, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
        Ok(Self { decoder: Decoder::new(pipe.try_clone()?.into()), pipe, lines: Lines::new(limit), level, fallback })
    }

    /// Reads once, and passes on what is complete. Tells how much it read, or `None` at the end.
    fn relay(&mut self, feed: &mut Option<Feed>) -> Option<usize> {
        let read = if feed.is_some() {
            self.lines.fill(&mut self.decoder)
        } else {
            let mut text = [0; 128 << 10];
            self.decoder.read(&mut text).and_then(|len| self.fallback.write_all(&text[..len]).map(|()| len))
        };
        self.append(feed);
        match read {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Some(0),
            read => read.ok().filter(|&len| len != 0),
        }
    }

    fn append(&mut self, feed: &mut Option<Feed>) {
        if let Some(Err(error)) = feed.as_mut().map(|feed| feed.append(&mut self.lines, self.level)) {
            note(format_args!("{error:#}; the command's further output is passed through"));
            // Some of it may be in the queue too, but nobody may ever read that.
            let _ = self.fallback.write_all(self.lines.last_read());
            *feed = None;
        }
    }
}

impl Run {
    pub fn run(&self) -> Result<ExitCode> {
        let (program, arguments) = (&self.command[0], &self.command[1..]);
        let mut feed = Feed::open(
            &self.queue,
            &self.appending.tag_for(program.as_ref()),
            self.appending.patience(None),
            |text| note(text),
        )?;
        let (ended, ending) = io::pipe()?;
        let mut child =
            match Child::spawn(Command::new(program).args(arguments).stdout(Stdio::piped()).stderr(Stdio::piped())) {
                Ok(child) => child,
                Err(error) => {
                    note(&error);
                    return Ok(error.status.into());
                }
            };
        feed.producer.set_pid(child.id());
        let ((stdout, stderr), limit) = (child.take_pipes(), feed.producer.max_record());
        let streams = [
            stdout.map(|pipe| Stream::new(pipe.into(), limit, self.level, Box::new(io::stdout()))),
            stderr.map(|pipe| Stream::new(pipe.into(), limit, self.stderr_level, Box::new(io::stderr()))),
        ];
        let waiter = std::thread::spawn(move || {
            let status = child.wait();
            die_of_signals();
            drop(ending);
            status
        });
        let mut feed = Some(feed);
        collect(streams.into_iter().flatten().collect::<io::Result<_>>()?, &ended, &mut feed);
        feed.iter().for_each(Feed::report);
        Ok(waiter.join().unwrap_or(1).max(feed.is_none().into()).into())
    }
}

/// Relays until both outputs are closed, or for a little longer than the command lives.
fn collect(mut streams: Vec<Stream>, ended: &PipeReader, feed: &mut Option<Feed>) {
    let mut deadline = None;
    while !streams.is_empty() {
        let left = deadline.map(|deadline: Instant| deadline.saturating_duration_since(Instant::now()));
        if left == Some(Duration::ZERO) {
            break;
        }
        let pipes = streams.iter().map(|stream| stream.pipe.as_fd()).chain(left.is_none().then(|| ended.as_fd()));
        let mut watched: Vec<_> = pipes.map(|pipe| PollFd::new(pipe, PollFlags::POLLIN)).collect();
        let _ = poll(&mut watched, left.and_then(|left| left.try_into().ok()).unwrap_or(PollTimeout::NONE));
        if watched.get(streams.len()).is_some_and(|ended| ended.any() == Some(true)) {
            deadline = Some(Instant::now() + GRACE);
        }
        streams.retain_mut(|stream| stream.relay(feed).is_some());
    }
    // A slow queue may have used up the grace. What the command wrote is one pipe's worth at most.
    streams.retain_mut(|stream| {
        let end = stream.decoder.consumed + fcntl(&stream.pipe, FcntlArg::F_GETPIPE_SZ).unwrap_or(0) as u64;
        while let Some(len) = stream.relay(feed) {
            if len == 0 || stream.decoder.consumed > end {
                stream.lines.finish();
                stream.append(feed);
                return true;
            }
        }
        false
    });
    if !streams.is_empty() {
        note("the command has ended; what the processes that it left behind write from now on is not collected");
    }
}
