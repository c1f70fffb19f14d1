//! The read-only view of a queue.

use std::fmt;
use std::fs::File;
use std::path::Path;

use super::peek::Peek;
use super::status::{self, Status};
use crate::error::Error;
use crate::file::name::Location;
use crate::file::open::QueueFile;
use crate::layout::geometry::LEASES;
use crate::layout::lane::{TIDYING, UNOWNED};
use crate::ownership::{WitnessChecker, lease};
use crate::reader::entry::{Cause, Entry};
use crate::reader::limit::Limit;
use crate::sys::atomic::Relaxed;
use crate::sys::clock::Clock;
use crate::sys::lock;

/// A queue, mapped read-only. It needs read permission alone, takes no lock, writes nothing, and
/// works on a copy of a queue's file too.
///
/// ```
/// use shmq_core::{Inspector, Limit, Options, Queue};
/// # let folder = tempfile::tempdir()?;
/// # let path = folder.path().join("app");
/// Queue::create(&path, &Options::new())?.producer("web")?.append(b"hello")?;
///
/// let inspector = Inspector::open(&path)?;
/// assert_eq!(inspector.peek().next_entries(Limit::default())?.count(), 1);
/// assert_eq!(inspector.status()?.pending, 1);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Inspector {
    file: QueueFile,
    descriptor: File,
    clock: Clock,
    /// The process that read `clock`. A forked child may be in another time namespace.
    pid: u32,
}

impl Inspector {
    /// Opens a queue by its name or path.
    pub fn open(queue: impl AsRef<Path>) -> Result<Self, Error> {
        let (file, descriptor) = QueueFile::open(Location::of(queue.as_ref())?, false)?;
        Ok(Self { clock: file.region.clock(), pid: std::process::id(), file, descriptor })
    }

    pub(crate) fn clock(&self) -> Clock {
        if self.pid == std::process::id() { self.clock } else { self.file.region.clock() }
    }

    fn witness_checker(&self) -> WitnessChecker {
        WitnessChecker::new(&self.file, self.clock())
    }

    /// The absolute path at which it was opened.
    pub fn path(&self) -> &Path {
        &self.file.location.path
    }

    /// False once the file has been removed or replaced.
    pub fn is_at_path(&self) -> bool {
        self.file.is_at_path()
    }

    pub(crate) fn file(&self) -> &QueueFile {
        &self.file
    }

    pub(crate) fn descriptor(&self) -> &File {
        &self.descriptor
    }

    pub(crate) fn size(&self) -> u64 {
        self.file.region.geometry.size
    }

    pub(crate) fn location(&self) -> &Location {
        &self.file.location
    }

    /// Whether any process has the queue open for writing. Unknown means yes.
    pub(crate) fn is_attached(&self) -> bool {
        lock::is_held(&self.descriptor, LEASES).unwrap_or(true)
            || lease::has_witnessed_owner(&self.file.region, &self.witness_checker())
    }

    /// The queue's totals, its consumer and its producers.
    pub fn status(&self) -> Result<Status, Error> {
        let mut status = status::read(&self.file, &self.descriptor, &self.witness_checker());
        status.oldest = self.peek().oldest()?;
        Ok(status)
    }

    /// A reader that starts at the oldest record that is not acknowledged.
    pub fn peek(&self) -> Peek<'_> {
        Peek::new(&self.file, self.clock())
    }

    /// Verifies the tables and every pending record, and describes each fault in a sentence. What
    /// a crash leaves behind is no fault, and neither is anything that a running process does.
    pub fn check(&self) -> Result<Vec<String>, Error> {
        let region = &self.file.region;
        let mut faults = Vec::new();
        for (index, (lane, owner)) in region.lanes().iter().zip(region.owners()).enumerate() {
            let owner = owner.load(Relaxed);
            if owner != UNOWNED && !LEASES.contains(&(owner & !TIDYING)) {
                faults.push(format!("lane {index} names lease {owner}, which cannot exist"));
            }
            if lane.aside.load(Relaxed) != 0 {
                faults.push(format!("lane {index} is damaged and has been set aside"));
            }
        }
        match region.pool().held().filter(|(_, name)| name.lane >= region.geometry.lanes).count() {
            0 => {}
            strays => faults.push(format!("{strays} blocks are held by lanes that do not exist")),
        }
        let mut peek = self.peek();
        let limit = Limit::default().before(peek.mark());
        loop {
            let mut entries = peek.next_entries(limit)?.peekable();
            if entries.peek().is_none() {
                return Ok(faults);
            }
            faults.extend(entries.filter_map(|entry| match entry {
                Entry::Loss(loss) if loss.cause() == Cause::Damaged => {
                    let origin = loss.origin();
                    let count = loss.count();
                    let tag = origin.tag().escape_ascii();
                    let pid = origin.pid();
                    Some(format!("the lane of {tag}[{pid}] is damaged; about {count} of its records cannot be read"))
                }
                _ => None,
            }));
        }
    }
}

impl fmt::Debug for Inspector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Inspector").field(&self.path()).finish()
    }
}
