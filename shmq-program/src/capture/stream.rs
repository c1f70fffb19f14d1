//! Reading a command's outputs until it has ended.

use std::fs::File;
use std::io::{self, PipeReader, Read, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::time::{Duration, Instant};

use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use shmq_core::Level;

use crate::text::{Decoder, Feed, Lines};

/// Tells the user something, in the program's own way.
pub type Note = fn(std::fmt::Arguments);

/// How long the processes that a command leaves behind may go on writing.
const GRACE: Duration = Duration::from_secs(1);

/// One of the command's two outputs.
pub struct Stream {
    pipe: OwnedFd,
    decoder: Decoder<File>,
    lines: Lines,
    level: Level,
    /// Where the text goes if the queue fails.
    fallback: Box<dyn Write + Send>,
    note: Note,
}

impl Stream {
    pub fn new(
        pipe: OwnedFd,
        limit: usize,
        level: Level,
        fallback: Box<dyn Write + Send>,
        note: Note,
    ) -> io::Result<Self> {
        fcntl(&pipe, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
        Ok(Self {
            decoder: Decoder::new(pipe.try_clone()?.into()),
            pipe,
            lines: Lines::new(limit),
            level,
            fallback,
            note,
        })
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
            (self.note)(format_args!("{error:#}; the command's further output is passed through"));
            // Some of it may be in the queue too, but nobody may ever read that.
            let _ = self.fallback.write_all(self.lines.last_read());
            *feed = None;
        }
    }
}

/// Relays until both outputs are closed, or for a little longer than the command lives.
pub fn collect(mut streams: Vec<Stream>, ended: &PipeReader, feed: &mut Option<Feed>) {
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
    if let Some(stream) = streams.first() {
        (stream.note)(format_args!(
            "the command has ended; what the processes that it left behind write from now on is not collected"
        ));
    }
}
