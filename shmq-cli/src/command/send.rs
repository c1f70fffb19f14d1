//! `shmq send`.

use std::fs::File;
use std::io::{self, IsTerminal};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use clap::Args;
use nix::poll::{PollFd, PollFlags, poll};
use nix::unistd::{AccessFlags, eaccess};
use shmq_core::Level;
use shmq_text::lines::{Decoder, Feed, Input, poll_timeout};
use shmq_text::options::{self, Appending};
use shmq_text::reading::{Labels, Reading};
use shmq_text::value::{self, show_size};

use super::options::{Creation, Labelling};
use crate::screen::{Count, clear_progress_note, note, progress_note, shown};

const EXAMPLES: &str = "\
Examples:
  shmq send app access.log error.log
  echo 'disk is full' | shmq send app --level error --tag backup
  node server.js 2>&1 | shmq send app --parse auto --multiline";

/// Append each line of files or standard input as a record
///
/// Lines may end in LF, CRLF or CR. A byte-order mark is dropped, and UTF-16 or UTF-32 that has one
/// becomes UTF-8. Unless an option says otherwise, all other bytes are kept exactly. A line over the
/// queue's record limit is split into records with the field part=N, all but the last also with
/// continued=true.
#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub struct Send {
    /// The queue's name, or its path
    pub queue: PathBuf,

    /// The files to read in turn; - is standard input, whose tag is shmq
    #[arg(value_name = "FILE", default_value = "-")]
    files: Vec<PathBuf>,

    /// The level of the lines that name none
    #[arg(short, long, default_value = "info", value_parser = options::level())]
    level: Level,

    #[command(flatten)]
    creation: Creation,

    #[command(flatten)]
    appending: Appending,

    #[command(flatten)]
    reading: Reading,

    #[command(flatten)]
    labelling: Labelling,

    /// Fail after waiting this long for room, such as 30s [default: wait for ever]
    #[arg(long, value_name = "DURATION", value_parser = value::duration)]
    timeout: Option<Duration>,
}

fn is_stdin(path: &Path) -> bool {
    path.as_os_str() == "-"
}

fn name_of(path: &Path) -> String {
    if is_stdin(path) { "standard input".into() } else { shown(path).to_string() }
}

fn cannot_read(path: &Path) -> String {
    format!("cannot read {}", name_of(path))
}

impl Send {
    pub fn run(&self) -> Result<()> {
        // All files are checked before any is sent, so that the corrected command sends nothing twice.
        for path in self.files.iter().filter(|path| !is_stdin(path)) {
            let readable = if path.is_dir() { Err(nix::Error::EISDIR) } else { eaccess(path, AccessFlags::R_OK) };
            readable.map_err(io::Error::from).with_context(|| format!("nothing was sent: {}", cannot_read(path)))?;
        }
        let tag = |path: &Path| self.appending.tag_for(if is_stdin(path) { "shmq".as_ref() } else { path });
        let mut feed = Feed::open(
            self.creation.of(&self.queue),
            &tag(&self.files[0]),
            self.appending.on_full(self.timeout),
            |text| note(text),
        )?;
        let mut has_advised_encoding = false;
        let outcome = self.files.iter().try_for_each(|path| {
            feed.set_tag(&tag(path))?;
            self.send(path, &mut feed, &mut has_advised_encoding)
        });
        clear_progress_note();
        feed.report();
        outcome
    }

    fn send(&self, path: &Path, feed: &mut Feed, has_advised_encoding: &mut bool) -> Result<()> {
        let file =
            if is_stdin(path) { io::stdin().as_fd().try_clone_to_owned().map(File::from) } else { File::open(path) };
        let file = file.with_context(|| cannot_read(path))?;
        let mut progress = Progress::of(&file);
        let mut decoder = Decoder::new(&file, self.reading.encoding);
        let labels = Labels::within(&self.labelling.fields, feed.max_record())?;
        let mut input = Input::new(&self.reading, &labels, feed.max_record(), self.level);
        let mut has_ended = false;
        while !has_ended {
            let read = if input.due().is_none_or(|due| wait_for_text(&file, Some(due))) {
                input.fill(&mut decoder)
            } else {
                input.found_nothing();
                Err(io::ErrorKind::WouldBlock.into())
            };
            match read {
                Ok(len) => {
                    feed.append(&mut input)?;
                    has_ended = len == 0;
                }
                // The quiet time is over, or whoever shares the descriptor has made it non-blocking.
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                    feed.append(&mut input)?;
                    wait_for_text(&file, input.due());
                }
                Err(error) => {
                    input.finish();
                    feed.append(&mut input)?;
                    return Err(error).context(format!("{} after {}", cannot_read(path), Count(feed.sent, "record")));
                }
            }
            if let Some(line) = input.first_not_utf8
                && !*has_advised_encoding
                && self.reading.encoding.is_none()
            {
                *has_advised_encoding = true;
                let advice =
                    "its bytes are kept as they are; to convert them, give --encoding NAME, such as latin1 or utf-16le";
                note(format_args!("line {line} of {} is not UTF-8, and {advice}", name_of(path)));
            }
            if let Some(progress) = &mut progress {
                progress.show(path, decoder.consumed, feed.sent);
            }
        }
        if decoder.replaced != 0 {
            let sequences = Count(decoder.replaced, "sequence");
            let kind = if self.reading.encoding.is_some() { "text for that --encoding" } else { "UTF-16 or UTF-32" };
            note(format_args!("{}: {sequences} of invalid {kind} became U+FFFD", shown(path)));
        }
        Ok(())
    }
}

/// False if `deadline` comes before `file` can be read.
fn wait_for_text(file: &File, deadline: Option<Instant>) -> bool {
    poll(&mut [PollFd::new(file.as_fd(), PollFlags::POLLIN)], poll_timeout(deadline)).is_ok_and(|ready| ready != 0)
}

/// How far a large file has come: one changing line on a terminal, and elsewhere a line now and then.
struct Progress {
    size: u64,
    is_terminal: bool,
    due: Instant,
}

impl Progress {
    const LARGE: u64 = 8 << 20;
    const ON_TERMINAL: Duration = Duration::from_millis(100);
    const ELSEWHERE: Duration = Duration::from_secs(5);

    fn of(file: &File) -> Option<Self> {
        let size = file.metadata().ok().filter(|file| file.is_file() && file.len() >= Self::LARGE)?.len();
        let is_terminal = io::stderr().is_terminal();
        Some(Self {
            size,
            is_terminal,
            due: Instant::now() + if is_terminal { Duration::ZERO } else { Self::ELSEWHERE },
        })
    }

    fn show(&mut self, path: &Path, done: u64, records: u64) {
        if Instant::now() < self.due {
            return;
        }
        let percent = done * 100 / self.size.max(done);
        let records = Count(records, "record");
        let line = format!("{percent}% of {}, {records} sent: {}", show_size(self.size), shown(path));
        self.due = Instant::now() + if self.is_terminal { Self::ON_TERMINAL } else { Self::ELSEWHERE };
        if self.is_terminal { progress_note(line) } else { note(line) }
    }
}
