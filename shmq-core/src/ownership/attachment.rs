//! A process's hold on a queue: its lease, and taking and giving back lanes under it.

use std::fs::File;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64};

use super::family::Family;
use super::handlers::{self, Listener};
use super::incarnation::{Incarnation, is_forking};
use super::kept_lock::{KeptBy, KeptLock};
use super::lanes;
use super::lease::{self, Prober};
use super::process_note::{ProcessId, ProcessNote, WitnessChecker};
use super::share::Purpose;
use crate::error::Error;
use crate::file::name::Location;
use crate::file::open::QueueFile;
use crate::layout::geometry::Order;
use crate::layout::lane::{CHANGING_HANDS, TIDYING, UNOWNED};
use crate::layout::region::Region;
use crate::layout::tenure::Tenure;
use crate::sys::atomic::{AcqRel, Acquire, Relaxed, Release};
use crate::sys::clock::{Clock, ForkedClock, is_driven_by_counter};
use crate::sys::guest::{HeldSignals, unnoticed};

/// Shared by all of one `Queue`'s producers. Only its constructors allocate.
pub(crate) struct Attachment {
    pub(crate) file: QueueFile,
    clock: ForkedClock,
    /// Whether the queue allows them, and this host can give them.
    pub(crate) has_quick_stamps: bool,
    /// Bits 0 to 31: the lease, or 0 for none. Bits 32 to 63: the incarnation that it is for.
    lease: AtomicU64,
    lock: KeptLock,
    /// This process's `ProcessNote`.
    note: AtomicU64,
    family: Family,
    /// The fewest blocks that this process has seen in use. No more can be left from before it came.
    pub(super) least_used: AtomicU64,
    /// An append does not look for dead owners before this time, because the last look found no lane.
    next_probe_at: AtomicU64,
    /// Until then, the process's exit does not touch the region.
    has_had_lane: AtomicBool,
    /// This process's records that were dropped because nobody drains the file.
    pub(crate) refused_as_abandoned: AtomicU64,
}

/// How hard to look for dead owners when a lane is wanted.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Effort {
    Full,
    /// For an append: after a failure, no probe for a second.
    Sparing,
    /// No probe, and so no system call.
    None,
}

impl Listener for Attachment {
    fn before_fork(&self) {
        if self.lease().is_ok() {
            self.family.prepare_for_fork();
        }
        self.clock.before_fork();
    }

    fn in_child(&self) {
        let _ = self.lease();
    }

    fn at_process_exit(&self, tenure: Tenure) {
        let (region, lease) = (self.region(), self.held_lease());
        // The child of `vfork` or of a raw `clone` finds its parent's note.
        if !self.has_had_lane.load(Relaxed) || self.note().pid() != std::process::id() || !region.has_tables() {
            return;
        }
        for (owner, lane) in region.owners().iter().zip(region.lanes()) {
            if owner.load(Relaxed) == lease && ProcessNote(lane.process.load(Relaxed)).is_same_process(self.note()) {
                lane.end_tenure(tenure);
            }
        }
    }
}

impl Attachment {
    pub(crate) fn open(location: Location) -> Result<Arc<Self>, Error> {
        let (file, descriptor) = QueueFile::open(location, true)?;
        file.region.prefault_start();
        Ok(Self::new(file, descriptor))
    }

    /// `descriptor` is the one through which `file` was mapped.
    pub(crate) fn new(file: QueueFile, descriptor: File) -> Arc<Self> {
        handlers::install();
        let kept_by = KeptBy::detect(&file, &descriptor);
        drop(descriptor);
        let this = Arc::new(Self {
            clock: ForkedClock::new(file.region.clock()),
            has_quick_stamps: file.region.geometry.order == Order::Quick && is_driven_by_counter(),
            lease: 0.into(),
            lock: KeptLock::empty(&file, kept_by),
            note: 0.into(),
            family: Family::new(&file.region),
            least_used: 0.into(),
            next_probe_at: 0.into(),
            has_had_lane: false.into(),
            refused_as_abandoned: 0.into(),
            file,
        });
        // The lease is taken now, while the process can still open the file. A failure is no error yet:
        // a consumer needs no lease, and a producer asks again.
        let _ = this.lease();
        handlers::listen(&this);
        this
    }

    #[inline]
    pub(crate) fn region(&self) -> &Region {
        &self.file.region
    }

    /// In a forked child it is right once `lease` has been called.
    pub(crate) fn clock(&self) -> Clock {
        self.clock.get()
    }

    pub(super) fn kept_by(&self) -> KeptBy {
        self.lock.kept_by
    }

    pub(super) fn note(&self) -> ProcessNote {
        ProcessNote(self.note.load(Relaxed))
    }

    /// Whether this process has appended to a queue whose consumer reports how producers end.
    pub(crate) fn is_watched(&self) -> bool {
        self.has_had_lane.load(Relaxed) && self.region().header().exits.is_watched()
    }

    pub(crate) fn process_id(&self) -> ProcessId {
        ProcessId::of_note(self.note().0)
    }

    pub(crate) fn witness_checker(&self) -> WitnessChecker {
        WitnessChecker::beside(self.note(), &self.file, self.clock())
    }

    /// `file` is a description that holds no lock.
    pub(crate) fn prober<'a>(&'a self, file: &'a File) -> Prober<'a> {
        Prober { region: self.region(), file, kept_by: self.kept_by(), checker: self.witness_checker() }
    }

    /// The lease that this process holds already, or 0.
    pub(crate) fn held_lease(&self) -> u32 {
        self.lease.load(Acquire) as u32
    }

    /// This process's lease, taken if need be.
    pub(crate) fn lease(&self) -> io::Result<u32> {
        let incarnation = u64::from(Incarnation::current().id()) << 32;
        match self.lease.load(Acquire) {
            word if word as u32 != 0 && word >> 32 << 32 == incarnation => Ok(word as u32),
            word => self.set_up_for_process(word, incarnation),
        }
    }

    /// Makes this the process's own attachment. `before` is what `lease` holds: nothing, or the parent's.
    #[cold]
    fn set_up_for_process(&self, before: u64, incarnation: u64) -> io::Result<u32> {
        let _signals = HeldSignals::new();
        let inherited = before as u32;
        let is_just_forked = inherited != 0 && is_forking();
        // The parent's pid reads as 0 from another namespace.
        let is_beside_parent = is_just_forked && nix::unistd::getppid().as_raw() > 0;
        self.clock.in_child(is_just_forked);
        let checker =
            if is_beside_parent { self.witness_checker() } else { WitnessChecker::new(&self.file, self.clock()) };
        // Reading its start from /proc slows every fork down, so a child does so only for a report of its end.
        let wants_start = inherited == 0 || self.region().header().exits.is_watched();
        self.note.store(checker.own_note(self.kept_by() == KeptBy::Descriptor, wants_start).0, Relaxed);
        self.least_used.store(self.region().pool().estimate_used(), Relaxed);
        self.refused_as_abandoned.store(0, Relaxed);

        let taken = self.file.reopen().and_then(|file| lease::take(self.region(), file, self.kept_by(), checker));
        let (lease, hold) = match taken {
            Ok((lease, hold)) => (lease, Some(hold)),
            // A child that cannot open the file goes on under its parent's lease, whose lock it has inherited.
            Err(_) if inherited != 0 => (inherited, None),
            Err(error) => return Err(error),
        };
        // Release pairs with the load in `lease`: the clock and the note are this process's.
        if let Err(another_threads) =
            self.lease.compare_exchange(before, incarnation | u64::from(lease), AcqRel, Acquire)
        {
            return Ok(another_threads as u32);
        }
        match hold {
            // This lets go of the parent's lock, so that its lease ends with it.
            Some(hold) => self.lock.keep(hold),
            None if is_beside_parent => self.family.join(),
            None => {}
        }
        Ok(lease)
    }

    /// Makes `owner` the entry of a lane that has none, and leaves `note` there.
    fn try_claim(&self, lane: u32, owner: u32, note: ProcessNote) -> bool {
        let entry = &self.region().owners()[lane as usize];
        if entry.load(Relaxed) != UNOWNED {
            return false;
        }
        let first = if self.lock.is_intact() { owner } else { CHANGING_HANDS };
        // Acquire pairs with `lanes::release`: all that the last owner wrote is visible.
        if entry.compare_exchange(UNOWNED, first, Acquire, Relaxed).is_err() {
            return false;
        }
        // Tidying changes nothing about whose backlog it is, so it leaves a note only as a witness.
        if owner & TIDYING == 0 || self.kept_by() == KeptBy::Descriptor {
            self.region().lane(lane).process.store(note.0, Relaxed);
        }
        if first != owner {
            // Release pairs with `Prober::lanes_of`.
            entry.store(owner, Release);
        }
        true
    }

    /// Takes a lane that has no owner while `work` frees blocks of its, and leaves it with the note that it had.
    /// False if it has an owner.
    pub(crate) fn tidy(&self, lane: u32, work: impl FnOnce()) -> bool {
        let note = ProcessNote(self.region().lane(lane).process.load(Relaxed));
        let lease = self.held_lease();
        let is_claimed = lease != 0 && self.try_claim(lane, lease | TIDYING, self.note());
        if is_claimed {
            work();
            self.release_lane_with(lane, note);
        }
        is_claimed
    }

    pub(crate) fn release_lane(&self, lane: u32) {
        self.release_lane_with(lane, self.note());
    }

    fn release_lane_with(&self, lane: u32, note: ProcessNote) {
        let region = self.region();
        self.family.forget(lane);
        if self.kept_by() == KeptBy::Descriptor {
            if !unnoticed(|| self.lock.is_intact()) {
                region.owners()[lane as usize].store(CHANGING_HANDS, Relaxed);
            }
            // The witness is erased, or this process would pass for a later owner that leaves no note.
            region.lane(lane).process.store(note.without_witness().0, Release);
        }
        lanes::release(region, lane);
    }

    /// Claims a lane to append to, if one is free and this process may have another for `purpose`.
    pub(crate) fn claim_lane(&self, purpose: Purpose, effort: Effort) -> io::Result<u32> {
        let lease = self.lease()?;
        let now = self.clock().now();
        let may_probe = effort == Effort::Full || effort == Effort::Sparing && now >= self.next_probe_at.load(Relaxed);
        if may_probe {
            // A few probes for each arrival keep a family's dead from piling up.
            self.reap_family(4);
        }
        let mut lane = self.claim_within_share(lease, purpose);
        // A thread that gets no lane to keep borrows one, and only that is worth a search.
        if lane.is_none() && may_probe && purpose != Purpose::ForThread {
            self.reap_family(usize::MAX);
            if let Ok(file) = self.file.reopen() {
                self.prober(&file).reap(0, u32::MAX, |_, other| other != lease);
            }
            lane = self.claim_within_share(lease, purpose);
            self.next_probe_at.store(if lane.is_none() { now + 1_000_000_000 } else { 0 }, Relaxed);
        }
        lane.ok_or_else(|| io::Error::from_raw_os_error(libc::EUSERS))
    }

    fn claim_within_share(&self, lease: u32, purpose: Purpose) -> Option<u32> {
        if !self.may_take_lane(purpose, None) {
            return None;
        }
        let note = if purpose == Purpose::Producer { self.note() } else { self.note().for_shared_producer() };
        let region = self.region();
        let mut predecessor = 0;
        let lane = lanes::claim_best(region, |lane| {
            predecessor = region.lane(lane).process.load(Relaxed);
            self.try_claim(lane, lease, note)
        })?;
        self.family.record_owner(lane, self.note().pid());
        // Other threads may have taken theirs since the first look.
        if !self.may_take_lane(purpose, Some(lane)) {
            // Where the note is a witness, the release puts it back.
            if self.kept_by() == KeptBy::Mapping {
                region.lane(lane).process.store(predecessor, Relaxed);
            }
            self.release_lane_with(lane, ProcessNote(predecessor));
            return None;
        }
        if ProcessId::of_note(predecessor) != self.process_id() {
            lanes::count_displaced_end(region, lane, ProcessId::of_note(predecessor));
        }
        self.has_had_lane.store(true, Relaxed);
        Some(lane)
    }

    fn reap_family(&self, most: usize) {
        // Once the lock is lost, others free the dead members' lanes, and the family's table goes stale.
        if self.family.has_members() && self.lock.is_intact() {
            self.family.reap(self.region(), most);
        }
    }
}
