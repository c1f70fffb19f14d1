//! Leases: how a process proves that it is alive, and how a dead one's lanes come back.
//!
//! Lease N is an open-file-description lock on byte N, kept alive by an [`Anchor`]. A lane's entry
//! in the owner table names the lease that it is written under. Whoever gets a lease's lock knows
//! that nobody can write under it any more, and releases its lanes. A lock that cannot be had, for
//! whatever reason, means alive.

use std::fs::File;
use std::io;
use std::sync::{Arc, Once};

use crate::family::Family;
use crate::file::open::QueueFile;
use crate::layout::lane::{TIDYING, UNOWNED};
use crate::layout::region::Region;
use crate::sys::atomic::{Acquire, Relaxed, Release};
use crate::sys::clock::Clock;
use crate::sys::fault;
use crate::sys::fork::Incarnation;
use crate::sys::lock::{self, Anchor, AnchorCell};
use crate::sys::registry::Registry;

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
}

static ATTACHMENTS: Registry<Attachment> = Registry::new();

/// A child takes its own leases as it is born, while it still has its parent's privileges.
fn watch_forks() {
    extern "C" fn before() {
        let errno = nix::errno::Errno::last_raw();
        ATTACHMENTS.for_each(|attachment| _ = attachment.lease().inspect(|_| attachment.family.expect_child()));
        nix::errno::Errno::set_raw(errno);
        ATTACHMENTS.lock();
    }
    extern "C" fn in_parent() {
        // SAFETY: `before` locked it.
        unsafe { ATTACHMENTS.unlock() };
    }
    extern "C" fn in_child() {
        in_parent();
        let errno = nix::errno::Errno::last_raw();
        ATTACHMENTS.for_each(|attachment| {
            let inherited = attachment.held_lease();
            attachment.family.greet_child(attachment.lease().is_ok_and(|lease| lease == inherited));
        });
        nix::errno::Errno::set_raw(errno);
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
        let this = Arc::new(Self { file, clock: Clock::new(), lease: 0.into(), anchor: AnchorCell::default(), family });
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
        let (header, leases) = (region.header(), region.geometry.leases());
        // Programs that run one after another share one lease. Others find one in two tries on
        // average, since half are spare, and only then try them all.
        let seed = self.clock.now();
        let scattered = (1..=16_u64)
            .map(|attempt| (seed.wrapping_add(attempt).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as u32 % leases.end);
        let candidates = [header.last_lease.load(Relaxed)].into_iter().chain(scattered).chain(leases.clone());
        for lease in candidates.filter(|lease| leases.contains(lease)) {
            if lock::try_lock(&file, lease)? {
                fault::point("attach-locked");
                let anchor = Anchor::new(&file)?;
                release_lanes(region, lease);
                header.last_lease.store(lease, Relaxed);
                // Two probes for each arrival keep the dead from piling up with no consumer.
                for _ in 0..2 {
                    let from = header.probe.load(Relaxed);
                    header.probe.store(reap(region, &file, lease, from, 1), Relaxed);
                }
                return Ok((lease, anchor));
            }
        }
        Err(io::Error::from_raw_os_error(libc::EUSERS))
    }
}

/// The caller holds the lock of `lease` and has no lane under it.
fn release_lanes(region: &Region, lease: u32) {
    for owner in region.owners().iter().filter(|owner| owner.load(Relaxed) & !TIDYING == lease) {
        fault::point("reclaim-release");
        // Release pairs with the next owner's claim. The kernel's lock ordered the dead owner's
        // writes before ours.
        owner.store(UNOWNED, Release);
    }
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
    let (from, mut probes, mut last, mut found_dead) = (from % lanes, 0, UNOWNED, false);
    for lane in (from..lanes).chain(0..from) {
        let owner = region.owners()[lane as usize].load(Relaxed);
        let lease = owner & !TIDYING;
        if owner == UNOWNED || lease == last || !suspect(lane, lease) || fault::skipped("skip-reap") {
            continue;
        }
        if probes == most {
            return (lane, found_dead);
        }
        (probes, last) = (probes + 1, lease);
        // No process takes a lease out of range, so its lock is free like a dead one's.
        if lease != CONSUMER && lock::try_lock(file, lease).unwrap_or(false) {
            fault::point("reclaim-locked");
            release_lanes(region, lease);
            lock::unlock(file, lease);
            found_dead = true;
        }
    }
    (from, found_dead)
}
