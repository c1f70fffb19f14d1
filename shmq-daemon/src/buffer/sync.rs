//! Getting spools onto the disk, off the threads that fill and drain them.

use std::fs::File;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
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
            // After a failure the changes are still not on the disk.
            if let Some(file) = file.upgrade().filter(|file| !file.sync_now()) {
                file.sync_soon();
            }
        })))
    }
}

pub(super) struct SyncState {
    syncer: Syncer,
    is_due: AtomicBool,
    is_name_synced: AtomicBool,
}

impl SyncState {
    pub(super) fn new(syncer: &Syncer) -> Self {
        Self { syncer: syncer.clone(), is_due: false.into(), is_name_synced: false.into() }
    }
}

impl RelayFile {
    pub(super) fn sync_soon(self: &Arc<Self>) {
        if let Some(sync) = self.sync.as_ref().filter(|sync| !sync.is_due.swap(true, SeqCst)) {
            let _ = sync.syncer.0.enqueue((Arc::downgrade(self), Instant::now() + DELAY));
        }
    }

    /// Tells whether it succeeded.
    fn sync_now(&self) -> bool {
        let Some(sync) = &self.sync else { return true };
        sync.is_due.store(false, SeqCst);
        let cause = self.relay.sync().err().map(|error| format!("its spool cannot be synced: {error}"));
        if self.meter.set_fault(Fault::Unsynced, cause.as_deref())
            && let Some(cause) = &cause
        {
            tracing::error!("{}: {cause}", self.subject);
        }
        if !sync.is_name_synced.load(SeqCst) {
            // A folder may be closed to reading.
            let folder = self.path().parent().and_then(|folder| File::open(folder).ok());
            sync.is_name_synced.store(folder.is_some_and(|folder| folder.sync_all().is_ok()), SeqCst);
        }
        cause.is_none()
    }

    /// For a file that stays. Its records reach the disk ahead of the mark that it is closed.
    pub(super) fn close(&self) {
        if self.sync.as_ref().is_none_or(|sync| !sync.is_due.load(SeqCst) && self.last_pending() == 0)
            || self.sync_now()
        {
            self.relay.close();
        }
    }
}
