//! Lines into something that cannot be read back: stdout, a pipe, a terminal, a device.
//!
//! Others may share the descriptor, so it cannot be made non-blocking. A pipe that polls as writable
//! takes `PIPE_BUF` bytes at once and in one piece, so a write is that large at most, and holds
//! whole lines wherever they are short enough.

use std::fs::File;
use std::io::{self, ErrorKind, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use shmq_text::format::Format;

use super::lines::{Lines, Source};
use super::{Failure, Receipt, Sink};
use crate::mutex::lock;
use crate::transform::Events;

/// How long one `send` goes on.
const SEND_TIME: Duration = Duration::from_millis(500);

/// Waits until a write would not block, and returns true; or until `deadline`.
pub fn is_writable_by(descriptor: BorrowedFd<'_>, deadline: Instant) -> bool {
    loop {
        let left =
            PollTimeout::try_from(deadline.saturating_duration_since(Instant::now())).unwrap_or(PollTimeout::MAX);
        match poll(&mut [PollFd::new(descriptor, PollFlags::POLLOUT)], left) {
            Err(nix::errno::Errno::EINTR) => {}
            ready => return ready != Ok(0),
        }
    }
}

/// An open stream, which several sinks may share.
pub struct Output {
    file: File,
    /// The most that one write takes.
    max_write: usize,
    /// The rest of an entry that has been begun. It goes out before anything else.
    rest: Vec<u8>,
}

impl Output {
    pub fn new(file: File) -> Arc<Mutex<Self>> {
        let is_regular = file.metadata().is_ok_and(|found| found.is_file());
        let max_write = if is_regular { 256 << 10 } else { libc::PIPE_BUF };
        Arc::new(Mutex::new(Self { file, max_write, rest: Vec::new() }))
    }

    /// Writes one piece of `bytes`. Returns how much, or `None` if nothing could go by `deadline`.
    fn write(&self, bytes: &[u8], deadline: Instant) -> io::Result<Option<usize>> {
        while is_writable_by(self.file.as_fd(), deadline) {
            match (&self.file).write(&bytes[..bytes.len().min(self.max_write)]) {
                Err(error) if matches!(error.kind(), ErrorKind::Interrupted | ErrorKind::WouldBlock) => {}
                Ok(0) if !bytes.is_empty() => return Err(ErrorKind::WriteZero.into()),
                written => return written.map(Some),
            }
            if Instant::now() >= deadline {
                break;
            }
        }
        Ok(None)
    }

    /// Tells whether the entry that was begun is now whole.
    fn finish_entry(&mut self, deadline: Instant) -> io::Result<bool> {
        while !self.rest.is_empty() {
            let Some(written) = self.write(&self.rest, deadline)? else { return Ok(false) };
            self.rest.drain(..written);
        }
        Ok(true)
    }
}

pub struct Stream {
    queue: String,
    format: Format,
    output: Arc<Mutex<Output>>,
    /// Whether the first unsettled entry has been begun.
    has_begun: bool,
}

impl Stream {
    pub fn new(queue: &str, format: Format, output: Arc<Mutex<Output>>) -> Self {
        Self { queue: queue.into(), format, output, has_begun: false }
    }

    /// Whether it has stopped in the middle of an entry.
    pub fn has_begun(&self) -> bool {
        self.has_begun
    }

    fn write_lines(&mut self, lines: &mut Lines, mut entries: impl Source, receipt: &mut Receipt) -> io::Result<()> {
        let mut output = lock(&self.output);
        let deadline = Instant::now() + SEND_TIME;
        while output.finish_entry(deadline)? {
            lines.fill(&mut entries, output.max_write);
            if std::mem::take(&mut self.has_begun) {
                lines.settle(1, &self.queue, receipt);
                continue;
            }
            if lines.len() == 0 || Instant::now() >= deadline {
                break;
            }
            let size = lines.size_of(lines.within(output.max_write).max(1));
            let Some(written) = output.write(&lines.bytes()[..size], deadline)? else { break };
            let whole = lines.within(written);
            if written > lines.size_of(whole) {
                output.rest = lines.bytes()[written..lines.size_of(whole + 1)].to_vec();
                self.has_begun = true;
            }
            lines.settle(whole, &self.queue, receipt);
        }
        Ok(())
    }

    /// [`Sink::send`], for lines from any source.
    pub fn send_lines(&mut self, entries: impl Source, receipt: &mut Receipt) -> Result<(), Failure> {
        Lines::with(self.format, |lines| self.write_lines(lines, entries, receipt)).map_err(|error| {
            match error.kind() {
                ErrorKind::BrokenPipe => Failure { is_final: true, ..Failure::new("its reader has closed the pipe") },
                _ => error.into(),
            }
        })
    }
}

impl Sink for Stream {
    fn send(&mut self, entries: Events<'_>, receipt: &mut Receipt) -> Result<(), Failure> {
        self.send_lines(entries, receipt)
    }

    fn give_up(&mut self) {
        self.has_begun = false;
    }
}
