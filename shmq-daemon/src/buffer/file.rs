//! An open relay, as both of its ends share it.

use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::SystemTime;

use shmq_core::internal::{Relay, RelayTotals};
use shmq_core::{Consumer, Error};
use shmq_figures::sink_table::Figure;
use tracing::error;

use super::paths::is_spool;
use super::sync::{SyncState, Syncer};
use crate::sink::file_lock::FileLock;
use crate::sink::{Backlog, Fault, Meter};

/// Follows the number in the status of a relay that was closed without room for the report of a gap.
const GAP_STATUS: &str = " later records were missed";

pub struct RelayFile {
    pub(super) relay: Relay,
    pub(super) meter: Arc<Meter>,
    /// The queue and the sink, for messages.
    pub(super) subject: String,
    /// A removed queue and its successor fill the same relay, one at a time.
    pub(super) lock: Arc<FileLock>,
    /// Tells this file from an earlier one of its name.
    pub(super) identity: u64,
    /// `None` in memory.
    pub(super) sync: Option<SyncState>,
    /// Its part of the meter's backlog, in entries and in bytes. They change under the meter's lock.
    shown: [AtomicU64; 2],
    /// The entries passed over because of damage that have been counted.
    damaged: AtomicU64,
    is_broken: AtomicBool,
}

impl RelayFile {
    pub(super) fn open(
        path: &Path,
        subject: &str,
        meter: &Arc<Meter>,
        syncer: &Syncer,
    ) -> Result<(Arc<Self>, Consumer), Error> {
        let (relay, consumer) = Relay::open(path)?;
        let identity_of = |found: std::fs::Metadata| {
            let created = found.created().ok().and_then(|time| time.duration_since(SystemTime::UNIX_EPOCH).ok());
            found.ino() ^ created.unwrap_or_default().as_nanos() as u64
        };
        let file = Arc::new(Self {
            meter: Arc::clone(meter),
            subject: subject.into(),
            lock: Arc::default(),
            identity: path.metadata().map_or(0, identity_of),
            sync: is_spool(path).then(|| SyncState::new(syncer)),
            shown: Default::default(),
            damaged: relay.totals().unwrap_or_default().damaged.into(),
            is_broken: false.into(),
            relay,
        });
        // The disk must know that it is open before it takes a record, so that a power cut is noticed.
        file.sync_or_retry();
        Ok((file, consumer))
    }

    pub(super) fn path(&self) -> &Path {
        self.relay.queue().path()
    }

    /// `spool` or `relay`.
    pub(super) fn noun(&self) -> &'static str {
        if self.sync.is_some() { "spool" } else { "relay" }
    }

    /// `None` once it cannot be read.
    pub(super) fn totals(&self) -> Option<RelayTotals> {
        self.relay.totals().filter(|_| !self.is_broken.load(Relaxed))
    }

    pub(super) fn mark_broken(&self) {
        self.is_broken.store(true, Relaxed);
    }

    /// The entries that it held when it could last be read.
    pub(super) fn last_pending(&self) -> u64 {
        self.totals().map_or(self.shown[0].load(Relaxed), |totals| totals.pending)
    }

    /// Adds its part to a `backlog` that has none of it.
    pub(super) fn add_to(&self, backlog: &mut Backlog) {
        backlog.entries += self.shown[0].load(Relaxed);
        backlog.bytes += self.shown[1].load(Relaxed);
        backlog.capacity += self.relay.totals().unwrap_or_default().capacity_bytes;
        backlog.identity = self.identity;
        self.refresh(backlog);
    }

    fn refresh(&self, backlog: &mut Backlog) {
        let Some(totals) = self.totals() else { return };
        let parts = [(&mut backlog.entries, totals.pending), (&mut backlog.bytes, totals.pending_bytes)];
        for ((sum, now), shown) in parts.into_iter().zip(&self.shown) {
            *sum = sum.saturating_sub(shown.swap(now, Relaxed)) + now;
        }
        if backlog.identity == self.identity {
            backlog.appended = totals.appended;
        }
        if backlog.entries == 0 {
            backlog.oldest_at = 0;
        }
    }

    /// After entries were appended, of which the first has the time `first_at`.
    pub(super) fn note_appended(self: &Arc<Self>, first_at: u64) {
        self.meter.update_backlog(|backlog| {
            if backlog.oldest_at == 0 {
                backlog.oldest_at = first_at;
            }
            self.refresh(backlog);
        });
        self.note_change();
    }

    /// Before a batch that begins at the time `first_at` goes to the sink, and with `None` after any batch.
    pub(super) fn note_read(self: &Arc<Self>, first_at: Option<u64>) {
        if let Some(time) = first_at {
            return self.meter.update_backlog(|backlog| backlog.oldest_at = time);
        }
        let Some(totals) = self.totals() else { return };
        if totals.pending != self.shown[0].load(Relaxed) {
            self.meter.update_backlog(|backlog| self.refresh(backlog));
            self.note_change();
        }
        let damaged = totals.damaged.saturating_sub(self.damaged.swap(totals.damaged, Relaxed));
        if damaged > 0 {
            self.meter.count_lost(Figure::Missed, damaged);
            let (noun, path) = (self.noun(), self.path().display());
            error!("{}: its {noun} {path} is damaged, and has lost {damaged} of its records", self.subject);
        }
        if totals.pending == 0 {
            self.meter.set_fault(Fault::BufferFull, None);
        }
    }

    fn note_change(self: &Arc<Self>) {
        if self.sync.is_some() {
            self.relay.trim_mapping();
            self.sync_soon();
        }
    }

    /// Keeps the gap that the sink has not been told of, since the queue's note of it ends with a reboot.
    pub(super) fn note_gap(&self) {
        if let Some(records) = self.meter.gap() {
            self.relay.set_status(&format!("{records}{GAP_STATUS}"));
        }
    }

    /// Takes up the gap that was noted when it was closed, unless the meter still has that.
    pub(super) fn resume_gap(&self) {
        let noted = self.relay.last_status().strip_suffix(GAP_STATUS).and_then(|records| records.parse().ok());
        if let (Some(records), None) = (noted, self.meter.gap()) {
            self.meter.open_gap(records);
        }
    }

    /// Reports what a power cut has taken. `last` is what the queue's file says of the buffer, if that has
    /// outlived the last daemon.
    pub(super) fn report_power_cut(&self, last: Option<&Backlog>) {
        let Some(totals) = self.totals().filter(|_| self.sync.is_some()) else { return };
        let of_this_file = last.filter(|last| last.identity == self.identity);
        let lost = of_this_file.map_or(0, |last| last.appended.saturating_sub(totals.appended));
        let was_merely_killed = last.is_some() && !self.relay.is_of_earlier_boot();
        if lost > 0 || self.relay.was_left_open() && !was_merely_killed {
            let what = if lost > 0 { format!("its last {lost} records are") } else { "its last second may be".into() };
            let path = self.path().display();
            error!("{}: its spool {path} was not closed, as after a power cut, and {what} lost", self.subject);
            self.meter.open_gap(lost);
        }
    }
}
