//! Reading a command's outputs until it has ended.

use std::fs::File;
use std::io::{self, PipeReader, Read, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::time::{Duration, Instant};

use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::poll::{PollFd, PollFlags, poll};

use shmq_text::lines::{Decoder, Feed, Input, poll_timeout};
use shmq_text::reading::Encoding;

/// Tells the user something, in the program's own way.
pub type Note = fn(std::fmt::Arguments);

/// How long the processes that a command leaves behind may go on writing.
const GRACE: Duration = Duration::from_secs(1);

/// What lies in a pipe dies with this process, so it is small. At 4 KiB a fast writer would lose half of its speed.
const PIPE_SIZE: i32 = 16 << 10;
/// While the queue stays full it has Linux's usual size, with which more commands can finish their work.
const PIPE_SIZE_IN_OUTAGE: i32 = 64 << 10;

/// One of the command's two outputs.
pub struct Stream {
    pipe: OwnedFd,
    is_enlarged: bool,
    decoder: Decoder<File>,
    /// `None` once the queue has failed.
    input: Option<Input>,
    /// Where the text goes if the queue fails.
    fallback: Box<dyn Write + Send>,
    note: Note,
}

impl Stream {
    pub fn new(
        pipe: OwnedFd,
        encoding: Option<Encoding>,
        input: Input,
        fallback: Box<dyn Write + Send>,
        note: Note,
    ) -> io::Result<Self> {
        fcntl(&pipe, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
        resize(&pipe, PIPE_SIZE);
        Ok(Self {
            decoder: Decoder::new(pipe.try_clone()?.into(), encoding),
            pipe,
            is_enlarged: false,
            input: Some(input),
            fallback,
            note,
        })
    }

    /// Reads once, and passes on what is complete. Tells how much it read, or `None` at the end.
    fn forward(&mut self, feed: &mut Option<Feed>) -> Option<usize> {
        // The queue has failed during the other output's append.
        if feed.is_none()
            && let Some(input) = self.input.take()
        {
            let _ = self.fallback.write_all(&input.into_waiting());
        }
        let read = if let Some(input) = &mut self.input {
            input.fill(&mut self.decoder)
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
        let Some((open_feed, input)) = feed.as_mut().zip(self.input.as_mut()) else { return };
        self.is_enlarged = self.is_enlarged && !resize(&self.pipe, PIPE_SIZE);
        let mut enlarge = || self.is_enlarged = resize(&self.pipe, PIPE_SIZE_IN_OUTAGE);
        if let Err(error) = open_feed.append_noting_waits(input, &mut enlarge) {
            (self.note)(format_args!("{error:#}; the command's further output is passed through"));
            // Some of it may be in the queue too, but nobody may ever read that.
            let _ = self.fallback.write_all(&input.take_unsent());
            self.input = None;
            *feed = None;
        }
    }
}

/// False if the pipe holds more than that, or a sandbox or the user's limit forbids it.
fn resize(pipe: &OwnedFd, size: i32) -> bool {
    fcntl(pipe, FcntlArg::F_SETPIPE_SZ(size)).is_ok()
}

/// Forwards until both outputs are closed, or for a little longer than the command lives.
pub fn collect(mut streams: Vec<Stream>, ended: &PipeReader, feed: &mut Option<Feed>) {
    let mut deadline = None;
    while !streams.is_empty() {
        let left = deadline.map(|deadline: Instant| deadline.saturating_duration_since(Instant::now()));
        if left == Some(Duration::ZERO) {
            break;
        }
        let pipes = streams.iter().map(|stream| stream.pipe.as_fd()).chain(left.is_none().then(|| ended.as_fd()));
        let mut watched: Vec<_> = pipes.map(|pipe| PollFd::new(pipe, PollFlags::POLLIN)).collect();
        let due = streams.iter().filter_map(|stream| stream.input.as_ref()?.due());
        let _ = poll(&mut watched, poll_timeout(due.chain(deadline).min()));
        if watched.get(streams.len()).is_some_and(|ended| ended.any() == Some(true)) {
            deadline = Some(Instant::now() + GRACE);
        }
        streams.retain_mut(|stream| stream.forward(feed).is_some());
    }
    // A slow queue may have used up the grace. What the command wrote is one pipe's worth at most.
    streams.retain_mut(|stream| {
        let end = stream.decoder.consumed + fcntl(&stream.pipe, FcntlArg::F_GETPIPE_SZ).unwrap_or(0) as u64;
        while let Some(len) = stream.forward(feed) {
            if len == 0 || stream.decoder.consumed > end {
                if let Some(input) = &mut stream.input {
                    input.finish();
                }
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
