//! A queue's figures at one moment.

use std::collections::HashMap;
use std::fs::File;
use std::time::SystemTime;

use crate::error::Error;
use crate::file::open::QueueFile;
use crate::layout::frame::Level;
use crate::layout::geometry::{Order, VERSION};
use crate::layout::lane::{TIDYING, UNOWNED};
use crate::layout::origin::Origin;
use crate::layout::tenure::{Exit, Tenure};
use crate::ownership::{Liveness, WitnessChecker, find_consumer};
use crate::sys::atomic::{Acquire, Relaxed};
use crate::sys::lock;

/// What [`Inspector::status`](crate::Inspector::status) finds. The totals count from the queue's
/// creation. Lanes are read one after another, so beside running processes it is no snapshot.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Status {
    /// The version of the file's format.
    pub format: u32,
    /// Where stamps come from.
    pub order: Order,
    /// The size of the file.
    pub size_bytes: u64,
    /// The bytes of all blocks.
    pub capacity_bytes: u64,
    /// The bytes of the blocks that lanes hold. An idle producer holds one.
    pub used_bytes: u64,
    /// The largest record in bytes.
    pub max_record: usize,
    /// How many lanes it has.
    pub max_producers: u32,
    /// Lanes that have an owner, alive or not yet found dead.
    pub lanes_in_use: u32,
    /// Records accepted.
    pub appended: u64,
    /// Records acknowledged.
    pub delivered: u64,
    /// Records that wait.
    pub pending: u64,
    /// The bytes that they take.
    pub pending_bytes: u64,
    /// Records refused for want of room.
    pub dropped: u64,
    /// Records passed over because their lane was overwritten.
    pub damaged: u64,
    /// When the oldest pending record was appended. Ticket order does not know.
    pub oldest: Option<SystemTime>,
    /// The consumer's process id, in its own pid namespace, while there is one.
    pub consumer: Option<u32>,
    /// What the consumer last gave to [`set_status`](crate::Consumer::set_status): any text.
    pub consumer_status: String,
    /// The latest owner of each lane that has had one.
    pub producers: Vec<ProducerStatus>,
    /// Why it is unknown who is alive, if the file's locks could not be queried. `consumer` and each
    /// producer's `alive` then say only that the file names them.
    pub lock_error: Option<Error>,
    /// Lanes whose owner has no lock and is in another pid namespace, so that it cannot be proved dead
    /// from here. That happens only on overlayfs. They count as alive.
    pub lanes_out_of_sight: u32,
    /// The least severe level that is appended.
    pub min_level: Level,
    /// The tags that have a level of their own. One of more than 16 bytes is cut, and ends in `…`.
    pub tag_levels: Vec<(Vec<u8>, Level)>,
}

/// One thread that appends, or did. Its figures count from when it took its lane.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ProducerStatus {
    /// Its lane, which tells producers apart where pids do not.
    pub lane: u32,
    /// Who it is.
    pub origin: Origin,
    /// Whether it can still append.
    pub alive: bool,
    /// Records accepted.
    pub appended: u64,
    /// Records refused for want of room.
    pub dropped: u64,
    /// Its records that wait.
    pub pending: u64,
    /// The bytes that wait in its lane, earlier owners' included.
    pub pending_bytes: u64,
    /// How its process ended, if that was found out for a report. It may change in any release.
    #[doc(hidden)]
    pub exit: Option<Exit>,
}

/// Everything but `oldest`.
pub(super) fn read(file: &QueueFile, descriptor: &File, checker: &WitnessChecker) -> Status {
    let region = &file.region;
    let geometry = &region.geometry;
    let header = region.header();
    let mut lock_error = None;
    let mut or_alive = |answer: std::io::Result<bool>| {
        answer.unwrap_or_else(|error| {
            lock_error = Some(Error::system(error).during("query the file's locks"));
            true
        })
    };
    let has_consumer = or_alive(find_consumer(file, descriptor, checker));
    let mut status = Status {
        format: VERSION,
        order: geometry.order,
        size_bytes: geometry.size,
        capacity_bytes: geometry.capacity(),
        used_bytes: region.pool().held().count() as u64 * geometry.block_size(),
        max_record: geometry.max_record as usize,
        max_producers: geometry.lanes,
        lanes_in_use: 0,
        appended: 0,
        delivered: 0,
        pending: 0,
        pending_bytes: 0,
        dropped: header.unplaced.load(Relaxed),
        damaged: 0,
        oldest: None,
        consumer: has_consumer.then(|| header.consumer_pid.load(Relaxed)),
        consumer_status: header.status(),
        producers: Vec::new(),
        lock_error: None,
        lanes_out_of_sight: 0,
        min_level: header.levels().of_queue(),
        tag_levels: header.levels().of_tags(),
    };
    let mut is_held = HashMap::new();
    for (index, (lane, owner)) in (0..).zip(region.lanes().iter().zip(region.owners())) {
        // In this order, so that no difference comes out below zero.
        let tenant = lane.tenant();
        let cursor = region.cursor(index);
        let word = lane.published();
        let appended = lane.appended(word);
        let dropped = lane.dropped.load(Relaxed);
        let owner = owner.load(Acquire);
        let pending_bytes = word.position().saturating_sub(cursor.position).min(geometry.capacity());
        let pending = if pending_bytes == 0 { 0 } else { cursor.unread(appended, geometry.capacity()) };
        for (total, part) in [
            (&mut status.appended, appended),
            (&mut status.delivered, cursor.delivered),
            (&mut status.pending, pending),
            (&mut status.pending_bytes, pending_bytes),
            (&mut status.dropped, dropped),
            (&mut status.damaged, cursor.skipped),
        ] {
            *total = total.saturating_add(part);
        }
        status.lanes_in_use += u32::from(owner != UNOWNED);
        let Some(tenant) = tenant else { continue };
        let may_append = owner != UNOWNED && owner & TIDYING == 0;
        let mut is_locked = || or_alive(lock::is_held(descriptor, owner..owner + 1));
        let mut alive = may_append && *is_held.entry(owner).or_insert_with(&mut is_locked);
        if may_append && !alive {
            let liveness = checker.liveness(lane.process.load(Relaxed));
            alive = liveness.forbids_release();
            status.lanes_out_of_sight += u32::from(liveness == Liveness::OutOfSight);
        }
        let appended = appended.saturating_sub(tenant.appended_before);
        status.producers.push(ProducerStatus {
            lane: index,
            origin: tenant.origin,
            alive,
            appended,
            dropped: dropped.saturating_sub(tenant.dropped_before),
            pending: pending.min(appended),
            pending_bytes,
            exit: match lane.tenant_word().tenure() {
                Tenure::Ended(exit, _) if !alive => Some(exit),
                _ => None,
            },
        });
    }
    Status { lock_error, ..status }
}
