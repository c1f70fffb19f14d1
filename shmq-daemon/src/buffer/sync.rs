//! Getting spools onto the disk, off the threads that fill and drain them.

use std::fs::File;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use shmq_core::dispatch::{DaemonQueue, Target};

use super::file::RelayFile;
use crate::sink::Fault;

/// A sync begins this long after a change, so that it serves many.
const DELAY: Duration = Duration::from_millis(200);

/// Syncs one spool after another, in the order in which they fall due.
#[derive(Clone)]
pub struct Syncer(Arc<DaemonQueue<(Weak<RelayFile>, Instant)>>);

impl Syncer {
    pub fn on(target: &Target) -> Self {
        Self(Arc::new(DaemonQueue::new(target, |(file, due_at): (Weak<RelayFile>, Instant)| {
            std::thread::sleep(due_at.saturating_duration_since(Instant::now()));
            file.upgrade().iter().for_each(RelayFile::sync_or_retry);
        })))
    }
}

pub(super) struct SyncState {
    syncer: Syncer,
    is_due: AtomicBool,
    is_name_synced: AtomicBool,
    /// The entries that it had taken when a sync last failed. Linux does not write those pages again.
    doubtful: AtomicU64,
}

impl SyncState {
    pub(super) fn new(syncer: &Syncer) -> Self {
        Self { syncer: syncer.clone(), is_due: false.into(), is_name_synced: false.into(), doubtful: 0.into() }
    }
}

impl RelayFile {
    pub(super) fn sync_soon(self: &Arc<Self>) {
        if let Some(sync) = self.sync.as_ref().filter(|sync| !sync.is_due.swap(true, SeqCst)) {
            let _ = sync.syncer.0.enqueue((Arc::downgrade(self), Instant::now() + DELAY));
        }
    }

    pub(super) fn sync_or_retry(self: &Arc<Self>) {
        if !self.sync_now() {
            self.sync_soon();
        }
    }

    /// Tells whether it succeeded. A failure shows until the entries that it was about have been delivered.
    fn sync_now(&self) -> bool {
        let Some(sync) = &self.sync else { return true };
        sync.is_due.store(false, SeqCst);
        let cause = self.relay.sync().err().map(|error| format!("its spool cannot be synced: {error}"));
        let totals = self.totals().unwrap_or_default();
        if let Some(cause) = &cause {
            sync.doubtful.store(totals.appended, SeqCst);
            if self.meter.set_fault(Fault::Unsynced, Some(cause)) {
                tracing::error!("{}: {cause}", self.subject);
            }
        } else if totals.appended.saturating_sub(totals.pending) >= sync.doubtful.load(SeqCst) {
            self.meter.set_fault(Fault::Unsynced, None);
        }
        if !sync.is_name_synced.load(SeqCst) {
            // A folder may be closed to reading.
            let folder = self.path().parent().and_then(|folder| File::open(folder).ok());
            sync.is_name_synced.store(folder.is_some_and(|folder| folder.sync_all().is_ok()), SeqCst);
        }
        cause.is_none()
    }

    /// For a file that stays. Its records reach the disk first, and then the mark that it is closed.
    pub(super) fn close(&self) {
        if self.sync.as_ref().is_none_or(|sync| !sync.is_due.load(SeqCst) && self.last_pending() == 0)
            || self.sync_now()
        {
            self.relay.close();
            self.sync_now();
        }
    }
}
