//! An open queue: where producers and the consumer come from.

use std::fmt;
use std::path::Path;
use std::sync::Arc;

use crate::consumer::Consumer;
use crate::error::{Error, ErrorKind};
use crate::file::beside::{history_beside, is_history, relays_beside};
use crate::file::create::create;
use crate::file::creators::wait_for_turn;
use crate::file::denial::explain_denial;
use crate::file::name::Location;
use crate::file::open::QueueFile;
use crate::file::options::Options;
use crate::inspect::Inspector;
use crate::layout::frame::Level;
use crate::layout::geometry::Order;
use crate::layout::levels::TAG_LEVELS;
use crate::ownership::{Attachment, WitnessChecker, find_consumer};
use crate::producer::{Producer, SharedProducer, check_tag};

/// A queue, mapped for writing. It keeps no file descriptor, except on overlayfs, and clones share the mapping.
///
/// A queue is named by a path if the name holds a `/`, and is otherwise looked up in the
/// [`search_folders`](crate::search_folders).
#[derive(Clone)]
pub struct Queue(Arc<Attachment>);

impl Queue {
    /// Creates a queue and opens it. It appears whole or not at all, and replaces nothing.
    pub fn create(queue: impl AsRef<Path>, options: &Options) -> Result<Self, Error> {
        let location = Location::of(queue.as_ref())?;
        create(&location, options)?;
        Attachment::open(location).map(Self)
    }

    /// Opens a queue that exists. No consumer has to be running.
    pub fn open(queue: impl AsRef<Path>) -> Result<Self, Error> {
        Attachment::open(Location::of(queue.as_ref())?).map(Self)
    }

    /// Opens a queue as it is, or creates it with `options`. Racing callers get the same queue.
    pub fn open_or_create(queue: impl AsRef<Path>, options: &Options) -> Result<Self, Error> {
        let queue = queue.as_ref();
        match Self::open(queue) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                let _turn = wait_for_turn(&Location::of(queue)?, options);
                // A racing creator may have won. It may even have taken the room, so any error is worth an open.
                Self::create(queue, options).or_else(|error| Self::open(queue).map_err(|_| error))
            }
            opened => opened,
        }
    }

    /// Removes a queue that no process has open and that holds no records. Its history goes with it.
    pub fn remove(queue: impl AsRef<Path>) -> Result<(), Error> {
        let inspector = Inspector::open(queue)?;
        let status = inspector.status()?;
        let location = inspector.location();
        let cause = if let Some(error) = &status.lock_error {
            format!("whether it is in use is unknown ({error}); remove it by force")
        } else if let Some(pid) = status.consumer {
            format!("process {pid} consumes it; stop that process, or remove the queue by force")
        } else if inspector.is_attached() {
            "producers have it open; stop them, or remove the queue by force".into()
        } else if status.pending != 0 {
            let records = if status.pending == 1 { "record" } else { "records" };
            format!("it holds {} {records}; drain it, or remove it by force", status.pending)
        } else if let Some(relay) = relays_beside(&location.path).iter().find(|relay| holds_records(relay)) {
            format!("records wait for a sink in {}; drain that, or remove the queue by force", relay.display())
        } else {
            return unlink(location);
        };
        Err(Error::new(ErrorKind::Busy, cause).during(format_args!("remove {location}")))
    }

    /// Removes a queue, even one that is in use, holds records or is damaged, but no other file.
    /// Producers that have it open go on while its consumer does, and then get
    /// [`AppendError::Removed`](crate::AppendError::Removed).
    pub fn remove_by_force(queue: impl AsRef<Path>) -> Result<(), Error> {
        let location = Location::of(queue.as_ref())?;
        match QueueFile::open(location.clone(), false) {
            Err(error) if !QueueFile::has_magic(&location) => Err(error),
            _ => unlink(&location),
        }
    }

    /// A producer for one thread, whose records carry `tag`: 64 bytes at most.
    pub fn producer(&self, tag: impl AsRef<[u8]>) -> Result<Producer, Error> {
        Producer::new(&self.0, tag.as_ref())
    }

    /// A producer for any number of threads, whose records carry `tag`: 64 bytes at most.
    pub fn shared_producer(&self, tag: impl AsRef<[u8]>) -> Result<SharedProducer, Error> {
        SharedProducer::new(&self.0, tag.as_ref())
    }

    /// Becomes the queue's one consumer, or fails with [`ErrorKind::Busy`] and says who is.
    pub fn consumer(&self) -> Result<Consumer, Error> {
        Consumer::new(&self.0)
    }

    /// Sets the least severe level that is appended, at once and in every producer, but for tags that have
    /// their own. A queue starts with `Debug`, which passes everything. Producers of release 0.1.0 ignore it.
    pub fn set_min_level(&self, level: Level) {
        self.0.region().header().levels().set_for_queue(level);
    }

    /// Gives one tag a level of its own, or with `None` the queue's again. 16 tags can have one.
    pub fn set_min_level_of(&self, tag: impl AsRef<[u8]>, level: Option<Level>) -> Result<(), Error> {
        check_tag(tag.as_ref())?;
        if self.0.region().header().levels().set_for_tag(tag.as_ref(), level) {
            return Ok(());
        }
        let cause = format!("{TAG_LEVELS} tags have a level of their own already; take one's away first");
        Err(Error::new(ErrorKind::InvalidInput, cause).during(format_args!("set a level in {}", self.0.file.location)))
    }

    pub(crate) fn attachment(&self) -> &Attachment {
        &self.0
    }

    /// The absolute path at which it was opened.
    pub fn path(&self) -> &Path {
        &self.0.file.location.path
    }

    /// False once the file has been removed or replaced.
    pub fn is_at_path(&self) -> bool {
        self.0.file.is_at_path()
    }

    /// Where its stamps come from.
    pub fn order(&self) -> Order {
        self.0.region().geometry.order
    }

    /// The size of the file in bytes.
    pub fn size(&self) -> u64 {
        self.0.region().geometry.size
    }

    /// How many lanes it has: one for each [`Producer`], and for each append that is in progress.
    pub fn max_producers(&self) -> u32 {
        self.0.region().geometry.lanes
    }

    /// The largest record in bytes.
    pub fn max_record(&self) -> usize {
        self.0.region().geometry.max_record as usize
    }

    /// Whether `options` give the size, order and limits that this queue has.
    pub fn matches(&self, options: &Options) -> bool {
        options.geometry().is_ok_and(|planned| planned.encode() == self.0.region().geometry.encode())
    }
}

fn holds_records(relay: &Path) -> bool {
    Inspector::open(relay).and_then(|relay| relay.status()).is_ok_and(|status| status.pending != 0)
}

/// Removes a queue's file, and the relays and the history beside it. Its producers are told, if it can be written.
fn unlink(location: &Location) -> Result<(), Error> {
    let history = Some(history_beside(&location.path)).filter(|path| is_history(path));
    for path in relays_beside(&location.path).into_iter().chain(history) {
        let _ = std::fs::remove_file(path);
    }
    let opened = QueueFile::open(location.clone(), true);
    std::fs::remove_file(&location.path).map_err(|error| {
        explain_denial(Error::system(error), location.folder()).during(format_args!("remove {location}"))
    })?;
    if let Ok((file, descriptor)) = opened {
        file.region.header().queue_level.mark_superseded();
        let checker = WitnessChecker::new(&file, file.region.clock());
        if file.is_unreachable(&descriptor) && !find_consumer(&file, &descriptor, &checker).unwrap_or(true) {
            file.region.abandon();
        }
    }
    Ok(())
}

impl fmt::Debug for Queue {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Queue").field(&self.path()).finish()
    }
}
