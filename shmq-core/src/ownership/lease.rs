//! Leases: taking one, and freeing the lanes of those that nobody holds. Nothing here allocates.

use std::fs::File;
use std::io;

use super::kept_lock::{Hold, KeptBy, pseudo_random};
use super::process_note::WitnessChecker;
use crate::layout::geometry::LEASES;
use crate::layout::lane::{CHANGING_HANDS, TIDYING, UNOWNED};
use crate::layout::region::Region;
use crate::sys::atomic::{Acquire, Relaxed, Release};
use crate::sys::clock::Clock;
use crate::sys::{fault, lock};

/// The lease under which a lane with this entry is written, unless there is none to probe.
fn lease_of(owner: u32) -> Option<u32> {
    (owner != UNOWNED && owner != CHANGING_HANDS).then_some(owner & !TIDYING)
}

/// Whether any lane is written by a process that has lost its lock and is not known to be gone.
pub(crate) fn has_witnessed_owner(region: &Region, checker: &WitnessChecker) -> bool {
    let mut lanes = region.owners().iter().zip(region.lanes());
    lanes.any(|(owner, lane)| {
        owner.load(Acquire) != UNOWNED && checker.liveness(lane.process.load(Relaxed)).forbids_release()
    })
}

/// Probes leases through one description of the file.
pub(crate) struct Prober<'a> {
    pub(super) region: &'a Region,
    pub(super) file: &'a File,
    pub(super) kept_by: KeptBy,
    pub(super) checker: WitnessChecker,
}

impl Prober<'_> {
    /// The lanes under `lease`, each with its entry in the owner table.
    fn lanes_of(&self, lease: u32) -> impl Iterator<Item = (usize, u32)> {
        // Acquire pairs with `Attachment::try_claim`: the note of an owner that has no lock is visible.
        let owners = self.region.owners().iter().map(|owner| owner.load(Acquire)).enumerate();
        owners.filter(move |&(_, owner)| lease_of(owner) == Some(lease))
    }

    /// The caller holds a lock on `lease` and has no lane under it. Tells whether it freed any.
    fn release_lanes(&self, lease: u32) -> bool {
        let mut has_freed = false;
        for (lane, owner) in self.lanes_of(lease) {
            if self.checker.liveness(self.region.lanes()[lane].process.load(Relaxed)).forbids_release() {
                continue;
            }
            fault::point("reclaim-release");
            // Release pairs with the next owner's claim. The kernel's lock ordered the dead owner's
            // writes before ours. Another who shares the lock may have been quicker.
            let _ = self.region.owners()[lane].compare_exchange(owner, UNOWNED, Release, Relaxed);
            has_freed = true;
        }
        has_freed
    }

    /// Frees the lanes of `lease` if nobody holds it. `None` if somebody may.
    fn release_if_free(&self, lease: u32) -> Option<bool> {
        // No process takes a lease out of range, so lanes under one are like a dead one's.
        let needs_lock = LEASES.contains(&lease);
        let lock = || match self.kept_by {
            // The lock is shared, so a prober that is stopped here keeps no other from freeing those lanes.
            KeptBy::Mapping => lock::try_share(self.file, lease),
            // The lock is exclusive, or a second prober could free a lane that a process without
            // a lock then takes under the same lease.
            KeptBy::Descriptor => lock::try_lock(self.file, lease).unwrap_or(false),
        };
        if needs_lock && !lock() {
            return None;
        }
        fault::point("reclaim-locked");
        let has_freed = self.release_lanes(lease);
        if needs_lock {
            lock::unlock(self.file, lease);
        }
        Some(has_freed)
    }

    /// Frees dead processes' lanes, from lane `from` round, until `most` leases have been probed. It
    /// passes over each lane and lease that is not `suspect`, which a lease of `file`'s own must not be.
    /// Returns the lane to go on from, and whether it freed any.
    pub(crate) fn reap(&self, from: u32, most: u32, suspect: impl Fn(u32, u32) -> bool) -> (u32, bool) {
        let lanes = self.region.geometry.lanes;
        let from = from % lanes;
        let mut probes = 0;
        let mut last_probed = None;
        let mut has_freed = false;
        for lane in (from..lanes).chain(0..from) {
            let Some(lease) = lease_of(self.region.owners()[lane as usize].load(Relaxed)) else { continue };
            if Some(lease) == last_probed || !suspect(lane, lease) || fault::skipped("skip-reap") {
                continue;
            }
            if probes == most {
                return (lane, has_freed);
            }
            probes += 1;
            last_probed = Some(lease);
            has_freed |= self.release_if_free(lease) == Some(true);
        }
        (from, has_freed)
    }

    /// Locks a lease that nobody holds, and clears up after a few of the dead.
    fn lock_new_lease(&self) -> io::Result<u32> {
        let header = self.region.header();
        let last = header.last_lease.load(Relaxed);
        let now = Clock::LOCAL.now();
        // Programs that run one after another share one lease. Others pick theirs at random.
        let at_random = (1..=16).map(|attempt| pseudo_random(now.wrapping_add(attempt)) % (LEASES.end - 1));
        for lease in [last].into_iter().chain(at_random).filter(|lease| LEASES.contains(lease)) {
            if self.lanes_of(lease).next().is_some() && self.release_if_free(lease).is_none() {
                continue;
            }
            // Where a descriptor keeps the lock, the last lease's holder may be alive and have lost it.
            if lease == last && self.kept_by == KeptBy::Descriptor || !lock::try_lock(self.file, lease)? {
                continue;
            }
            fault::point("attach-locked");
            self.release_lanes(lease);
            header.last_lease.store(lease, Relaxed);
            // Two probes for each arrival keep the dead from piling up with no consumer.
            let (next, _) = self.reap(header.probe.load(Relaxed), 2, |_, other| other != lease);
            header.probe.store(next, Relaxed);
            return Ok(lease);
        }
        Err(io::Error::from_raw_os_error(libc::ENOLCK))
    }
}

/// Takes a lease through `file`, a description that nobody else has.
pub(super) fn take(region: &Region, file: File, kept_by: KeptBy, checker: WitnessChecker) -> io::Result<(u32, Hold)> {
    let lease = Prober { region, file: &file, kept_by, checker }.lock_new_lease()?;
    Ok((lease, Hold::new(file, kept_by)?))
}
