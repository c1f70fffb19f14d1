//! A relay's file, as both of its ends share it.

use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex};
use std::time::SystemTime;

use shmq_core::internal::{RelayWriter, create_relay, relay_totals, trim_relay_mapping};
use shmq_core::{Consumer, Error, Queue};
use shmq_figures::sink_table::Figure;

use super::paths::{RelaySpec, is_spool};
use crate::delivery::{Meter, RelayFault};
use crate::sink::file_lock::FileLock;

pub struct RelayFile {
    pub queue: Queue,
    pub meter: Arc<Meter>,
    /// The queue and the sink, for messages.
    pub subject: String,
    pub(super) writer: Mutex<RelayWriter>,
    /// A removed queue and its successor fill the same relay, one at a time.
    pub(super) lock: Arc<FileLock>,
    /// Tells this file from an earlier one of its name.
    pub(super) identity: u64,
    /// The entries passed over because of damage that have been counted.
    damaged: AtomicU64,
    is_broken: AtomicBool,
    trimmed_at: AtomicU64,
}

/// A relay that nobody drains yet.
pub struct OpenRelay {
    pub file: Arc<RelayFile>,
    pub consumer: Consumer,
}

impl RelayFile {
    pub fn open(path: &Path, subject: &str, meter: &Arc<Meter>) -> Result<OpenRelay, Error> {
        Self::attach(Queue::open(path)?, subject, meter)
    }

    pub fn create(spec: &RelaySpec, subject: &str, meter: &Arc<Meter>) -> Result<OpenRelay, Error> {
        if let Some(folder) = spec.path.parent() {
            // If this fails, so does the next step, which says why.
            let _ = std::fs::DirBuilder::new().recursive(true).mode(0o700).create(folder);
        }
        Self::attach(create_relay(&spec.path, &spec.options)?, subject, meter)
    }

    fn attach(queue: Queue, subject: &str, meter: &Arc<Meter>) -> Result<OpenRelay, Error> {
        let consumer = queue.consumer()?;
        let identity_of = |found: std::fs::Metadata| {
            let created = found.created().ok().and_then(|time| time.duration_since(SystemTime::UNIX_EPOCH).ok());
            found.ino() ^ created.unwrap_or_default().as_nanos() as u64
        };
        let file = Self {
            writer: Mutex::new(RelayWriter::new(&consumer)?),
            meter: Arc::clone(meter),
            subject: subject.into(),
            lock: Arc::default(),
            identity: queue.path().metadata().map_or(0, identity_of),
            damaged: relay_totals(&queue).unwrap_or_default().damaged.into(),
            is_broken: false.into(),
            trimmed_at: 0.into(),
            queue,
        };
        Ok(OpenRelay { file: Arc::new(file), consumer })
    }

    pub fn is_spool(&self) -> bool {
        is_spool(self.queue.path())
    }

    /// `spool` or `relay`.
    pub fn noun(&self) -> &'static str {
        if self.is_spool() { "spool" } else { "relay" }
    }

    /// The entries that wait, unless it can no longer be read.
    pub fn pending(&self) -> Option<u64> {
        relay_totals(&self.queue).filter(|_| !self.is_broken()).map(|totals| totals.pending)
    }

    pub fn is_broken(&self) -> bool {
        self.is_broken.load(Relaxed)
    }

    pub fn mark_broken(&self) {
        self.is_broken.store(true, Relaxed);
    }

    pub fn show_backlog(&self) {
        self.meter.set_relayed(|| self.pending());
    }

    /// After entries were appended or taken: updates the meter, and limits how much of a spool stays mapped.
    pub(super) fn note_movement(&self) {
        self.show_backlog();
        if self.is_spool() {
            trim_relay_mapping(&self.queue, &self.trimmed_at);
        }
    }

    /// After each batch that the sink has had: updates the meter, and reports entries lost to damage.
    pub fn show_progress(&self) {
        self.note_movement();
        let Some(totals) = relay_totals(&self.queue) else { return };
        let damaged = totals.damaged.saturating_sub(self.damaged.swap(totals.damaged, Relaxed));
        if damaged > 0 {
            self.meter.count_lost(Figure::Missed, damaged);
            let noun = self.noun();
            let path = self.queue.path().display();
            tracing::error!("{}: its {noun} {path} is damaged, and has lost {damaged} of its records", self.subject);
        }
        if totals.pending == 0 {
            self.meter.set_relay_fault(RelayFault::Full, None);
        }
    }
}
