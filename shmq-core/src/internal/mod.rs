//! What `shmqd`, `shmq`, libshmq and the macros need of the core beyond its interface. It may change in any release.

mod annex;
mod consumed;

use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

pub use annex::{Annex, read_annex, read_annex_start};
pub use consumed::Consumed;
#[cfg(feature = "macros")]
pub use shmq_macros::expand_log;

pub use crate::deferred::{ALLOWANCE, Dialect, printf};
use crate::dispatch::{Target, ThreadOptions};
pub use crate::file::beside::{history_beside, is_history, is_relay_beside, relay_beside, relays_beside};
pub use crate::history::{BOOKMARKS, Extent, HistoryWriter, LogReader, Page, fingerprint};
use crate::layout::frame::{self, Head, Level};
#[cfg(feature = "macros")]
pub use crate::producer::formatted as macros;
pub use crate::producer::{Proxy, RelayWriter, Sender};
pub use crate::reader::census::{Census, Usage, Volume};
use crate::{Error, Options, Queue, Record, deferred};

/// [`Record::message`], for a caller that wants each message once: a deferred one is rendered by itself, into `scratch`.
#[inline]
pub fn message_via<'a>(record: &Record<'a>, scratch: &'a mut Vec<u8>) -> &'a [u8] {
    if !deferred::is_deferred(record.head) {
        return record.stored_message();
    }
    scratch.clear();
    deferred::render(record.head, record.stored_message(), scratch);
    scratch
}

/// Appends the text of a stored message to `out`.
pub fn render(dialect: Dialect, stored: &[u8], out: &mut Vec<u8>) {
    deferred::render(Head::new(0, 0, 0, frame::PLAIN, Level::Info).with_flag(dialect as u8), stored, out);
}

/// Creates a relay: a queue of one lane, whose records keep the origins and times of another's.
pub fn create_relay(path: &Path, options: &Options) -> Result<Queue, Error> {
    Queue::create(path, &options.clone().for_relay())
}

/// How many entries have gone through a relay.
#[derive(Clone, Copy, Default)]
pub struct RelayTotals {
    /// Those that wait.
    pub pending: u64,
    /// Those that were passed over because of damage.
    pub damaged: u64,
}

/// `None` once the file has been truncated.
pub fn relay_totals(relay: &Queue) -> Option<RelayTotals> {
    let region = relay.attachment().region();
    let cursor = region.cursor(0);
    let lane = region.lane(0);
    let word = lane.published();
    let unread = cursor.unread(lane.appended(word), region.geometry.capacity());
    let pending = if word.position() == cursor.position { 0 } else { unread.max(1) };
    (!region.was_truncated()).then_some(RelayTotals { pending, damaged: cursor.skipped })
}

/// Keeps a relay's backlog from adding to this process's resident memory. `trimmed_at` is the caller's
/// to keep between calls, and starts at 0.
pub fn trim_relay_mapping(relay: &Queue, trimmed_at: &AtomicU64) {
    const STEP: u64 = 2 << 20;
    let region = relay.attachment().region();
    let acked = region.lane(0).acked.load(Relaxed);
    let published = region.lane(0).published().position();
    let moved = published.wrapping_add(acked);
    // With a small backlog the same few blocks are used again and again.
    if published.saturating_sub(acked) >= STEP && moved.wrapping_sub(trimmed_at.load(Relaxed)) >= STEP {
        trimmed_at.store(moved, Relaxed);
        region.unmap_block_pages();
    }
}

/// [`Consumer::set_status`](crate::Consumer::set_status), for another thread of the consumer's process.
pub fn set_consumer_status(queue: &Queue, status: &str) {
    queue.attachment().region().header().set_status(status);
}

/// The time of a record or of a report of loss, in nanoseconds since 1970.
#[inline]
pub fn time_of(entry: &crate::Entry<'_>) -> u64 {
    entry.unix_nanos()
}

/// A target on which no queue waits for another: it starts a thread whenever none is idle, and
/// keeps one while there is no work.
pub fn thread_on_demand(options: &ThreadOptions) -> Result<Target, Error> {
    Target::on_demand(options)
}
