//! What `shmqd`, `shmq`, libshmq and the macros need of the core beyond its interface. It may change in any release.

mod annex;
mod attempt;
mod consumed;
mod identity;
mod relay;
mod tenancies;

pub use annex::{Annex, read_annex, read_annex_start};
pub use attempt::{Attempt, is_acknowledged};
pub use consumed::Consumed;
pub use identity::{id_of_last, identity_of, identity_of_consumed};
pub use relay::{Relay, RelayTotals};
#[cfg(feature = "macros")]
pub use shmq_macros::expand_log;
pub use tenancies::{Tenancies, Tenancy, report_exit};

pub use crate::consumer::Removal;
pub use crate::deferred::{ALLOWANCE, Dialect, printf, render_within};
pub use crate::dispatch::readiness::Readiness;
use crate::dispatch::{Flow, Place, Served, Target, ThreadOptions};
pub use crate::file::beside::{history_beside, is_history, is_relay_beside};
pub use crate::history::{Extent, HistoryWriter, LogReader, Page, Stretch, fingerprint};
pub use crate::layout::tenure::{Exit, Reporting, SignalName, Tenure};
pub use crate::ownership::{ProcessId, Sighting, set_up_threads_with};
#[cfg(feature = "macros")]
pub use crate::producer::{DefaultTarget, formatted as macros};
pub use crate::producer::{Filled, Proxy, Sender};
pub use crate::reader::census::{Census, Usage, Volume};
pub use crate::reader::edited::{Edit, Edited, FieldList};
pub use crate::reader::provenance::{EntryId, Provenance};
pub use crate::sys::bytes::copy;
pub use crate::sys::cpu::seldom;
use crate::{Consumer, Error, Queue, Record, deferred};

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

/// The bytes that hold a record's fields. Where they are equal, so are the fields and their types.
#[inline]
pub fn encoded_fields<'a>(record: &Record<'a>) -> &'a [u8] {
    record.parts().1
}

/// Appends the text of a stored message to `out`.
pub fn render(dialect: Dialect, stored: &[u8], out: &mut Vec<u8>) {
    render_within(dialect, stored, stored.len() + ALLOWANCE, out);
}

/// Counts records that somebody who has no lane in `queue` has given up. They are reported under pid 0.
pub fn count_drops_without_lane(queue: &Queue, records: u64) {
    crate::producer::drop_unplaced(queue.attachment(), records);
}

/// The handle through which another thread marks the file of `consumer`.
pub fn removal_of(consumer: &Consumer) -> std::sync::Arc<Removal> {
    consumer.removal().clone()
}

/// Whether a waker has ended the latest wait of `consumer`, and not its timeout.
pub fn was_woken(consumer: &Consumer) -> bool {
    consumer.was_woken
}

/// [`Served::on`], or without a `target` [`Served::on_thread`]. After a failure the consumer is still in `slot`,
/// since a file that has been removed can get no other.
pub fn serve(
    target: Option<&Target>,
    options: &ThreadOptions,
    slot: &mut Option<Consumer>,
    handler: impl FnMut(&mut Consumer) -> Flow + Send + 'static,
) -> Result<Served, Error> {
    Served::start(target.map_or(Place::Thread(options), Place::Target), slot, Box::new(handler))
}

/// A target on which no queue waits for another: it starts a thread whenever none is idle, and
/// keeps one while there is no work.
pub fn thread_on_demand(options: &ThreadOptions) -> Result<Target, Error> {
    Target::on_demand(options)
}
