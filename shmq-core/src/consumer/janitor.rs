//! Taking back the lanes and blocks of producers that have gone.
//!
//! The janitor acts as any producer could, through locks and the owner table, so it may run on
//! another thread beside the consumer.

use std::sync::Arc;

use crate::error::Error;
use crate::file::kept::KeptFile;
use crate::layout::geometry::LEASES;
use crate::layout::lane::{GROWING, NO_BLOCK, UNOWNED};
use crate::layout::region::Region;
use crate::ownership::{Attachment, lanes, lease};
use crate::sys::atomic::{Acquire, AtomicU32, Relaxed, Release};
use crate::sys::{fault, lock};

/// A probe costs time in proportion to the leases held, so a round makes only so many.
const PROBES: u32 = 64;

pub(crate) struct Janitor {
    attachment: Arc<Attachment>,
    /// A description that holds no lock of its own. It also reaches a file that has been removed.
    file: KeptFile,
    next_lane: AtomicU32,
    /// One round at a time: two on the one description would not exclude each other's locks.
    turn: std::sync::Mutex<()>,
}

impl Janitor {
    pub(super) fn new(attachment: &Arc<Attachment>) -> Result<Self, Error> {
        let file = KeptFile::empty(attachment.file.id);
        attachment.file.reopen().and_then(|reopened| file.keep(&reopened)).map_err(Error::system)?;
        Ok(Self { attachment: Arc::clone(attachment), file, next_lane: AtomicU32::new(0), turn: Default::default() })
    }

    /// Lends `work` a description of the queue's file, if there is one to be had.
    pub(super) fn with_file<T>(&self, work: impl FnOnce(&std::fs::File) -> T) -> Option<T> {
        match self.file.get() {
            Some(file) => Some(work(&file)),
            None => self.attachment.file.reopen().ok().map(|file| work(&file)),
        }
    }

    /// Whether a round could find anything to do.
    pub(super) fn has_work(region: &Region) -> bool {
        let mut lanes = region.owners().iter().zip(region.lanes());
        lanes.any(|(owner, lane)| owner.load(Relaxed) != UNOWNED || lane.tail.load(Relaxed) != NO_BLOCK)
    }

    /// Probes the owners of a few idle lanes, and more while it finds dead ones.
    pub(crate) fn round(&self) {
        let region = self.attachment.region();
        let is_idle = |lane, _| {
            let lane = region.lane(lane);
            let word = lane.published();
            // A consumer that lingers leaves a drained lane unparked for seconds.
            word.is_parked() || word.position() == lane.acked.load(Relaxed) || lane.aside.load(Relaxed) != 0
        };
        self.clean(|file| {
            for _ in 0..region.geometry.lanes.div_ceil(PROBES) {
                let (next, found_dead) =
                    self.attachment.prober(file).reap(self.next_lane.load(Relaxed), PROBES, is_idle);
                self.next_lane.store(next, Relaxed);
                if !found_dead {
                    break;
                }
            }
        });
    }

    /// Probes every owner.
    pub(super) fn full_round(&self) {
        self.clean(|file| _ = self.attachment.prober(file).reap(0, u32::MAX, |_, _| true));
    }

    fn clean(&self, reap: impl FnOnce(&std::fs::File)) {
        let _turn = self.turn.lock();
        self.with_file(reap);
        let region = self.attachment.region();
        for (index, lane) in (0..).zip(region.lanes()) {
            let is_drained = || lane.acked.load(Acquire) == lane.published().position();
            let tail = lane.tail.load(Relaxed);
            let is_due = tail == GROWING || tail != NO_BLOCK && is_drained();
            let trim = || {
                let tail = lanes::recover(region, index);
                let end = lane.published().position();
                if tail != NO_BLOCK && is_drained() && region.cursor(index).position == end {
                    lane.tail.store(GROWING, Relaxed);
                    fault::point("trim");
                    region.pool().discard(tail, region.name(index, end));
                    fault::point("trimmed");
                    lane.tail.store(NO_BLOCK, Release);
                }
            };
            if is_due {
                self.attachment.tidy(index, trim);
            }
        }
    }

    /// Whether another process has the queue open for writing, or this one has a lane.
    pub(super) fn sees_producers(&self) -> bool {
        let region = self.attachment.region();
        let own = self.attachment.held_lease();
        let is_held = |file: &_, leases| lock::is_held(file, leases).unwrap_or(true);
        let others = |file: &_| is_held(file, LEASES.start..own) || is_held(file, own + 1..LEASES.end);
        own != 0 && region.owners().iter().any(|owner| owner.load(Relaxed) == own)
            || self.with_file(others).unwrap_or(true)
            || lease::has_witnessed_owner(region, &self.attachment.witness_checker())
    }
}
