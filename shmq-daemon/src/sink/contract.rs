//! What a sink promises to the daemon, and what it may count on.

use std::fmt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::syslog::Address;
use crate::transform::Events;

/// One `[[queue.NAME.sink]]` table, without the keys that all types have.
pub trait Settings: fmt::Debug + Send + Sync {
    /// The type and the destination, such as `file /var/log/app.log`. It names the sink in messages
    /// and across restarts, and must hold no secret.
    fn name(&self) -> String;

    /// Finds the faults that no single value shows, and takes relative paths as from `folder`.
    fn finish(&mut self, _folder: &Path) -> Result<(), String> {
        Ok(())
    }

    /// The socket that it sends to, if an input could hear of that.
    fn destination(&self) -> Option<Address> {
        None
    }

    /// The path that it writes for the queue named `queue`, which may hold `{tag}` and `{level}`.
    fn files(&self, _queue: &str) -> Option<PathBuf> {
        None
    }

    /// Whether it writes to a descriptor that the daemon was started with, so that its name says nothing of where.
    fn is_inherited(&self) -> bool {
        false
    }

    /// Whether it writes to a file system, and so is about as fast as a spool.
    fn is_on_disk(&self) -> bool {
        false
    }

    /// Whether it uses [`Events::with_ids`]. Its entries then have the same ids and times on every try.
    fn needs_ids(&self) -> bool {
        false
    }

    /// Makes the sink for the queue named `queue`. It must neither block nor need its destination
    /// to be there: it connects in [`Sink::send`]. An error keeps the configuration from being used.
    fn open(&self, queue: &str) -> Result<Box<dyn Sink>, String>;
}

/// Somewhere for entries to go. The daemon does the retrying, the backing off and the reporting.
pub trait Sink: Send {
    /// Sends `entries`, of which there is one at least, and settles each in `receipt`, in order.
    ///
    /// What is not settled comes again: at once after `Ok`, so one request a call is enough, and
    /// after a pause after `Err`. `Ok` with nothing settled means that the destination is busy, and
    /// must have waited a moment for it. Every wait needs a timeout, and one that may last more than
    /// a few seconds must end soon once [`is_interrupted`](super::is_interrupted).
    fn send(&mut self, entries: Events<'_>, receipt: &mut Receipt) -> Result<(), Failure>;

    /// The entries that were not settled will not come again.
    fn give_up(&mut self) {}

    /// Does what is due with the passing of time, and tells when to call again.
    fn tend(&mut self) -> Option<Duration> {
        None
    }

    /// The last call before the sink is dropped, for whatever may block.
    fn close(&mut self) {}

    /// Its other half, if it delivers exactly once.
    fn exactly_once(&mut self) -> Option<&mut dyn ExactlyOnce> {
        None
    }
}

/// A sink that can tell, after a crash, how far an interrupted [`Sink::send`] got.
pub trait ExactlyOnce {
    /// Where the next `send` will write, if that can be read back. It is committed to the queue before the `send`.
    fn begin(&mut self) -> Result<Option<Position>, Failure>;

    /// The receipt of the last `send` is now committed.
    fn end(&mut self);

    /// An earlier sink of this name may have written some of the coming entries beyond `position`.
    fn resume(&mut self, position: Position);

    /// Whether its last `send` settled nothing because the destination is busy.
    fn is_busy(&self) -> bool {
        false
    }

    /// The coming entries are not quite those that the position was about: another consumer has taken some.
    fn batch_changed(&mut self) {}
}

/// A place in a sink's output, which only that sink can read.
pub type Position = [u64; 4];

/// How far one [`Sink::send`] got.
#[derive(Debug, Default)]
pub struct Receipt {
    /// The entries that are done with, rejected ones included.
    pub settled: usize,
    /// The entries that the destination will never take.
    pub rejected: usize,
    /// Why the last of those was rejected.
    pub reason: String,
    /// The position beyond which part of the other entries has been written, if any has.
    pub unfinished: Option<Position>,
}

impl Receipt {
    /// The destination has the next `entries` entries.
    pub fn accept(&mut self, entries: usize) {
        self.settled += entries;
    }

    /// The destination will never take the next `entries` entries. They are counted and reported.
    pub fn reject(&mut self, entries: usize, reason: impl fmt::Display) {
        self.settled += entries;
        self.rejected += entries;
        self.reason = reason.to_string();
    }
}

/// Why a sink cannot go on just now.
#[derive(Clone, Debug)]
pub struct Failure {
    /// The cause and the way out. The daemon adds the sink's name.
    pub cause: String,
    /// How long the destination has asked to be left alone.
    pub retry_after: Option<Duration>,
    /// Whether no retry can ever succeed, as on a closed stdout. That ends the daemon.
    pub is_final: bool,
}

impl Failure {
    /// A failure that is retried with the usual back-off.
    pub fn new(cause: impl fmt::Display) -> Self {
        Self { cause: cause.to_string(), retry_after: None, is_final: false }
    }
}

impl From<std::io::Error> for Failure {
    fn from(error: std::io::Error) -> Self {
        Self::new(error)
    }
}
