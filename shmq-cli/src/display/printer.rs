//! Writing entries to stdout, and knowing how many of them got there.

use std::io;
use std::os::fd::AsFd;
use std::time::Duration;

use anyhow::{Context, Result};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use shmq_core::Entry;
use shmq_text::format::{Format, Formatter, describe_loss};
use shmq_text::time::Rfc3339;

use super::pretty::Pretty;
use crate::screen::note;
use crate::stop::Stop;

/// A wait looks this often for a signal and for a reader that has left.
pub const RECHECK: Duration = Duration::from_millis(200);

pub struct Printer {
    format: Format,
    formatter: Formatter,
    /// Takes the formatter's place.
    pretty: Option<Pretty>,
    bytes: Vec<u8>,
    /// Where each entry ends in `bytes`.
    ends: Vec<usize>,
    written: usize,
    stop: Stop,
}

impl Printer {
    pub fn new(format: Format, stop: Stop) -> Self {
        Self::styled(format, Rfc3339::default(), None, stop)
    }

    pub(super) fn styled(format: Format, time: Rfc3339, pretty: Option<Pretty>, stop: Stop) -> Self {
        let formatter = Formatter::new(format).with_time(time);
        Self { format, formatter, pretty, bytes: Vec::new(), ends: Vec::new(), written: 0, stop }
    }

    /// Writes `entries` with no buffer between, unless a signal comes first.
    pub fn print<'a>(&mut self, entries: impl Iterator<Item = Entry<'a>>) -> Result<()> {
        self.bytes.clear();
        self.ends.clear();
        self.written = 0;
        if let Some(pretty) = &mut self.pretty {
            pretty.measure_terminal();
        }
        for entry in entries {
            match (entry, &mut self.pretty) {
                (_, Some(pretty)) => pretty.write(&entry, &mut self.bytes),
                (Entry::Loss(loss), _) if self.format == Format::Raw => note(describe_loss(&loss)),
                _ => self.formatter.write(&entry, &mut self.bytes),
            }
            self.ends.push(self.bytes.len());
        }
        while self.written < self.bytes.len() && !self.stop.is_set() {
            // A signal ends a write that has made some headway, but restarts one that has not.
            if stdout_events(PollFlags::POLLOUT, RECHECK).is_empty() {
                continue;
            }
            match nix::unistd::write(io::stdout(), &self.bytes[self.written..]) {
                Ok(len) => self.written += len,
                Err(Errno::EINTR | Errno::EAGAIN) => {}
                Err(errno) => return Err(io::Error::from(errno)).context("cannot write to standard output"),
            }
        }
        Ok(())
    }

    /// How many entries the last [`print`](Self::print) wrote whole.
    pub fn printed(&self) -> usize {
        self.ends.partition_point(|&end| end <= self.written)
    }

    /// False after a signal, and once the reader has closed the pipe.
    pub fn is_wanted(&self) -> bool {
        !self.stop.is_set() && stdout_events(PollFlags::empty(), Duration::ZERO).is_empty()
    }
}

/// Which of `events`, or of the errors, come about within `timeout`.
fn stdout_events(events: PollFlags, timeout: Duration) -> PollFlags {
    let stdout = io::stdout();
    let mut watched = [PollFd::new(stdout.as_fd(), events)];
    let _ = poll(&mut watched, PollTimeout::try_from(timeout).unwrap_or(PollTimeout::MAX));
    watched[0].revents().unwrap_or(events)
}
