//! Leases: how a process proves that it is alive, and how a dead one's lanes come back.
//!
//! Lease N is an open-file-description lock on byte N, kept alive by an [`Anchor`]. A lane's entry
//! in the owner table names the lease that it is written under. Whoever gets a lock on it knows
//! that nobody can write under it any more, and releases its lanes. A lock that cannot be had, for
//! whatever reason, means alive.

use std::fs::File;
use std::io;
use std::sync::{Arc, Once};

use crate::family::Family;
use crate::file::open::QueueFile;
use crate::layout::geometry::LEASES;
use crate::layout::lane::{TIDYING, UNOWNED};
use crate::layout::region::Region;
use crate::sys::atomic::{Acquire, AtomicU32, Relaxed, Release};
use crate::sys::clock::Clock;
use crate::sys::fault;
use crate::sys::fork::Incarnation;
use crate::sys::guest::unnoticed;
use crate::sys::lock::{self, Anchor, AnchorCell};
use crate::sys::registry::Registry;
use crate::tenancy;

/// The byte that the consumer locks.
pub(crate) const CONSUMER: u32 = 0;

/// A process's hold on a queue, shared by all its producers.
pub(crate) struct Attachment {
    pub(crate) file: QueueFile,
    pub(crate) clock: Clock,
    /// Bits 0 to 31: the lease, or 0 for none. Bits 32 to 63: the incarnation that it is for.
    lease: std::sync::atomic::AtomicU64,
    anchor: AnchorCell,
    pub(crate) family: Family,
    /// Until when an append does not look for dead owners, because the last look found no lane.
    barren_until: std::sync::atomic::AtomicU64,
}

/// How hard to look for a lane.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Effort {
    Full,
    /// For an append: after a failure, no system call for a second.
    Sparing,
}

static ATTACHMENTS: Registry<Attachment> = Registry::new();

/// A child takes its own leases as it is born, while it still has its parent's privileges.
fn watch_forks() {
    extern "C" fn before() {
        unnoticed(|| {
            ATTACHMENTS.for_each(|attachment| _ = attachment.lease().inspect(|_| attachment.family.expect_child()))
        });
        ATTACHMENTS.lock();
    }
    extern "C" fn in_parent() {
        // SAFETY: `before` locked it.
        unsafe { ATTACHMENTS.unlock() };
    }
    extern "C" fn in_child() {
        in_parent();
        unnoticed(|| {
            ATTACHMENTS.for_each(|attachment| {
                let inherited = attachment.held_lease();
                attachment.family.greet_child(attachment.lease().is_ok_and(|lease| lease == inherited));
            })
        });
    }
    static ONCE: Once = Once::new();
    ONCE.call_once(|| {
        // Child handlers run in the order of registration, and this one's comes first.
        Incarnation::current();
        // SAFETY: the child's handler makes only async-signal-safe calls.
        unsafe { libc::pthread_atfork(Some(before), Some(in_parent), Some(in_child)) };
    });
}

impl Attachment {
    pub(crate) fn new(file: QueueFile) -> Arc<Self> {
        watch_forks();
        let family = Family::new(&file.region);
        let this = Arc::new(Self {
            file,
            clock: Clock::new(),
            lease: 0.into(),
            anchor: AnchorCell::default(),
            family,
            barren_until: 0.into(),
        });
        ATTACHMENTS.add(&this);
        // Now, in case privileges go later. A consumer needs none, and a producer asks again.
        let _ = this.lease();
        this
    }

    #[inline]
    pub(crate) fn region(&self) -> &Region {
        &self.file.region
    }

    /// The lease that this process holds already, or 0.
    pub(crate) fn held_lease(&self) -> u32 {
        self.lease.load(Acquire) as u32
    }

    /// This process's lease, taken if need be. A forked child that cannot open the file again goes
    /// on under its parent's, whose anchor it has inherited. It does not allocate.
    pub(crate) fn lease(&self) -> io::Result<u32> {
        let incarnation = u64::from(Incarnation::current().id()) << 32;
        let before = self.lease.load(Acquire);
        let inherited = before as u32;
        if inherited != 0 && before == incarnation | u64::from(inherited) {
            return Ok(inherited);
        }
        let (lease, anchor) = match self.take_lease() {
            Ok((lease, anchor)) => (lease, Some(anchor)),
            Err(_) if inherited != 0 => (inherited, None),
            Err(error) => return Err(error),
        };
        if let Err(another_threads) =
            self.lease.compare_exchange(before, incarnation | u64::from(lease), Release, Acquire)
        {
            return Ok(another_threads as u32);
        }
        if anchor.is_some() {
            // This drops the parent's anchor, so that its lease ends with it.
            self.anchor.set(anchor);
        }
        Ok(lease)
    }

    fn take_lease(&self) -> io::Result<(u32, Anchor)> {
        let (region, file) = (self.region(), self.file.reopen()?);
        let header = region.header();
        // Programs that run one after another share one lease. Others pick theirs at random.
        let seed = self.clock.now() ^ u64::from(std::process::id()) << 32;
        let scatter =
            |attempt| (seed.wrapping_add(attempt).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as u32 % LEASES.end;
        let candidates = [header.last_lease.load(Relaxed)].into_iter().chain((1..=16).map(scatter));
        for lease in candidates.filter(|lease| LEASES.contains(lease)) {
            // First under a shared lock, so that being stopped here keeps nobody from those lanes.
            if lanes_of(region, lease).next().is_some() && !release_if_dead(region, &file, lease) {
                continue;
            }
            if lock::try_lock(&file, lease)? {
                fault::point("attach-locked");
                let anchor = Anchor::new(&file)?;
                release_lanes(region, lease);
                header.last_lease.store(lease, Relaxed);
                // Two probes for each arrival keep the dead from piling up with no consumer.
                header.probe.store(reap(region, &file, lease, header.probe.load(Relaxed), 2), Relaxed);
                return Ok((lease, anchor));
            }
        }
        Err(io::Error::from_raw_os_error(libc::ENOLCK))
    }

    /// Claims a lane under this process's lease. It does not allocate.
    pub(crate) fn claim_lane(&self, effort: Effort) -> io::Result<u32> {
        let (region, lease, now) = (self.region(), self.lease()?, self.clock.now());
        let may_probe = effort == Effort::Full || now >= self.barren_until.load(Relaxed);
        // A few probes for each arrival keep a family's dead from piling up.
        self.family.reap(region, if may_probe { 4 } else { 0 });
        let mut lane = tenancy::claim_best(region, lease);
        if lane.is_none() && may_probe {
            self.family.reap(region, usize::MAX);
            if let Ok(file) = self.file.reopen() {
                reap(region, &file, lease, 0, u32::MAX);
            }
            lane = tenancy::claim_best(region, lease);
            self.barren_until.store(if lane.is_none() { now + 1_000_000_000 } else { 0 }, Relaxed);
        }
        lane.inspect(|&lane| self.family.note(lane)).ok_or_else(|| io::Error::from_raw_os_error(libc::EUSERS))
    }
}

/// The entries of the owner table that name `lease`, each with its value.
fn lanes_of(region: &Region, lease: u32) -> impl Iterator<Item = (&AtomicU32, u32)> {
    let owners = region.owners().iter().map(|owner| (owner, owner.load(Relaxed)));
    owners.filter(move |&(_, value)| value != UNOWNED && value & !TIDYING == lease)
}

/// The caller holds a lock on `lease`, shared or not, and has no lane under it.
fn release_lanes(region: &Region, lease: u32) {
    for (owner, value) in lanes_of(region, lease) {
        fault::point("reclaim-release");
        // Release pairs with the next owner's claim. The kernel's lock ordered the dead owner's
        // writes before ours. Another who shares the lock may have been quicker.
        let _ = owner.compare_exchange(value, UNOWNED, Release, Relaxed);
    }
}

/// Releases the lanes of `lease` if nobody holds it, and tells whether that was so. Any number of
/// processes may do this at once, and their shared locks keep the lease from being taken meanwhile.
fn release_if_dead(region: &Region, file: &File, lease: u32) -> bool {
    // No process takes a lease out of range, so lanes under one are like a dead one's.
    let needs_lock = LEASES.contains(&lease);
    if needs_lock && !lock::try_share(file, lease) {
        return false;
    }
    fault::point("reclaim-locked");
    release_lanes(region, lease);
    if needs_lock {
        lock::unlock(file, lease);
    }
    true
}

/// Releases dead processes' lanes, from lane `from` round, until `most` leases have been probed.
/// Returns the lane to go on from. `own` is a lease that `file` may hold itself.
pub(crate) fn reap(region: &Region, file: &File, own: u32, from: u32, most: u32) -> u32 {
    reap_where(region, file, from, most, |_, lease| lease != own).0
}

/// Like `reap`, for the lanes and leases that are `suspect`. Also tells whether any was dead.
pub(crate) fn reap_where(
    region: &Region,
    file: &File,
    from: u32,
    most: u32,
    suspect: impl Fn(u32, u32) -> bool,
) -> (u32, bool) {
    let lanes = region.geometry.lanes;
    let (from, mut probes, mut last, mut found_dead) = (from % lanes, 0, None, false);
    for lane in (from..lanes).chain(0..from) {
        let owner = region.owners()[lane as usize].load(Relaxed);
        let lease = owner & !TIDYING;
        if owner == UNOWNED || Some(lease) == last || !suspect(lane, lease) || fault::skipped("skip-reap") {
            continue;
        }
        if probes == most {
            return (lane, found_dead);
        }
        (probes, last) = (probes + 1, Some(lease));
        found_dead |= release_if_dead(region, file, lease);
    }
    (from, found_dead)
}
