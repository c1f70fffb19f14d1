//! Where the threads of a shared producer keep their own producers.
//!
//! Each thread has a seat in an open-addressed table, under its thread pointer. That needs no
//! thread-local storage, which a library loaded by `dlopen` would have to allocate. An append that
//! interrupts another, from a signal handler, finds the seat busy and takes the next level's.

use std::cell::UnsafeCell;
use std::mem::MaybeUninit;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, compiler_fence};
use std::sync::{Arc, OnceLock};

use memmap2::{MmapOptions, MmapRaw};
use nix::sys::signal::{SigSet, SigmaskHow};

use super::single::Producer;
use super::writer::Writer;
use crate::error::Error;
use crate::layout::lane::Lane;
use crate::lease::{Attachment, Effort};
use crate::sys::cpu::this_thread;
use crate::sys::fork::Incarnation;
use crate::sys::guest::unnoticed;
use crate::sys::registry::Registry;

/// How deeply one thread's appends may nest. A thread pointer is aligned, so its low bits are free.
const LEVELS: usize = 4;
const NEVER_USED: usize = 0;
const BUSY: usize = 1;
const VACATED: usize = usize::MAX;

/// All zeros is an empty seat.
#[repr(C, align(128))]
struct Seat {
    /// `BUSY` while its thread is in it, that thread's pointer while it is filled and idle, or 0.
    /// Written by the seat's thread only, so plain stores do.
    state: AtomicUsize,
    filled: AtomicBool,
    /// For other threads: the producer's incarnation in the high half and its lane in the low.
    lane: AtomicU64,
    producer: UnsafeCell<MaybeUninit<Producer>>,
}

pub(super) struct Table {
    /// The seats, their keys, and `left_at`. Pages that no thread uses are never touched.
    map: MmapRaw,
    len: usize,
    shift: u32,
    pub(super) attachment: Arc<Attachment>,
    pub(super) tag: Box<[u8]>,
    /// Bits 0 to 47: drops that no seated producer accounts for. Above: whose they are, by incarnation.
    other_drops: AtomicU64,
}

static TABLES: Registry<Table> = Registry::new();

/// Where the search for `key` starts, in a table of `1 << (64 - shift)` seats.
#[inline(always)]
fn home(key: usize, shift: u32) -> usize {
    ((key as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> shift) as usize
}

/// The key whose destructor tells us of a thread's exit.
fn exit_key() -> Option<libc::pthread_key_t> {
    extern "C" fn on_exit(_: *mut libc::c_void) {
        // A signal handler could otherwise fill a seat that is being given away.
        let before = SigSet::all().thread_swap_mask(SigmaskHow::SIG_BLOCK);
        TABLES.for_each(Table::vacate_own);
        let _ = before.and_then(|before| before.thread_set_mask());
    }
    extern "C" fn before_fork() {
        TABLES.lock();
    }
    extern "C" fn after_fork() {
        // SAFETY: `before_fork` locked it.
        unsafe { TABLES.unlock() };
    }
    static KEY: OnceLock<Option<libc::pthread_key_t>> = OnceLock::new();
    *KEY.get_or_init(|| {
        let mut key = 0;
        // SAFETY: `key` is writable, and the handlers suit the places that they are called from.
        unsafe {
            libc::pthread_atfork(Some(before_fork), Some(after_fork), Some(after_fork));
            (libc::pthread_key_create(&mut key, Some(on_exit)) == 0).then_some(key)
        }
    })
}

impl Table {
    #[inline]
    fn seats(&self) -> &[Seat] {
        // SAFETY: the mapping starts with `len` seats, for which zeros are valid.
        unsafe { std::slice::from_raw_parts(self.map.as_ptr().cast(), self.len) }
    }

    #[inline]
    fn keys(&self) -> &[AtomicUsize] {
        // SAFETY: `len` keys follow the seats.
        unsafe { std::slice::from_raw_parts(self.seats().as_ptr_range().end.cast(), self.len) }
    }

    /// For each lane, the position at which a thread of ours last left it.
    pub(super) fn left_at(&self) -> &[AtomicU64] {
        // SAFETY: one word for each lane follows the keys, whose number keeps it aligned.
        unsafe {
            std::slice::from_raw_parts(self.keys().as_ptr_range().end.cast(), self.attachment.region().lanes().len())
        }
    }

    /// This thread's first idle seat, taken if need be.
    #[inline(never)]
    fn find_seat(&self) -> Option<&Seat> {
        let seat_for = |key: usize| {
            let probe = (home(key, self.shift)..self.len).chain(0..home(key, self.shift));
            let mut used = probe
                .clone()
                .map(|at| (at, self.keys()[at].load(Relaxed)))
                .take_while(|&(_, found)| found != NEVER_USED);
            // Acquire pairs with `vacate_own`: the last thread has finished with the seat.
            let take = |&at: &usize| {
                let found = self.keys()[at].load(Relaxed);
                matches!(found, NEVER_USED | VACATED)
                    && self.keys()[at].compare_exchange(found, key, Acquire, Relaxed).is_ok()
            };
            used.find(|&(_, found)| found == key).map(|(at, _)| at).or_else(|| probe.clone().find(take))
        };
        let seats = (0..LEVELS).map_while(|level| seat_for(this_thread() + level));
        seats.map(|at| &self.seats()[at]).find(|seat| seat.state.load(Relaxed) != BUSY)
    }

    /// Gives a busy seat of this thread's a producer of this incarnation.
    #[cold]
    fn fill(&self, seat: &Seat) -> std::io::Result<()> {
        let writer = Writer::claim(&self.attachment, &self.tag, Effort::Sparing)?;
        if let Some(key) = exit_key() {
            // SAFETY: the key exists, and its value only has to differ from null.
            unnoticed(|| unsafe { libc::pthread_setspecific(key, std::ptr::dangling()) });
        }
        // SAFETY: the seat is this thread's, and busy keeps a signal handler out of it.
        unsafe {
            self.empty(seat);
            seat.lane.store(u64::from(writer.incarnation.id()) << 32 | u64::from(writer.index), Release);
            (*seat.producer.get()).write(Producer { writer, staging: None });
        }
        seat.filled.store(true, Relaxed);
        Ok(())
    }

    /// # Safety
    /// Nothing else uses the seat.
    unsafe fn empty(&self, seat: &Seat) {
        if seat.filled.swap(false, Relaxed) {
            // SAFETY: `filled` said that there is a producer, and now says that there is none.
            let producer = unsafe { (*seat.producer.get()).assume_init_read() };
            if let Some(end) =
                self.left_at().get(producer.writer.index as usize).filter(|_| producer.writer.has_appended())
            {
                end.store(producer.writer.position(), Relaxed);
            }
            // Release pairs with `lanes`: a flush that finds the seat empty finds `left_at`.
            seat.lane.store(0, Release);
            self.count_other_drops(producer.dropped());
        }
    }

    fn vacate_own(&self) {
        for (key, seat) in self.keys().iter().zip(self.seats()) {
            if key.load(Relaxed) & !(LEVELS - 1) == this_thread() {
                // SAFETY: the seat is this thread's, which is exiting and so not inside an append.
                unsafe { self.empty(seat) };
                seat.state.store(0, Relaxed);
                key.store(VACATED, Release);
            }
        }
    }

    /// Adds to the drops that no seated producer accounts for, and returns their number.
    pub(super) fn count_other_drops(&self, records: u64) -> u64 {
        let (none, seen) = (u64::from(Incarnation::current().id()) << 48, self.other_drops.load(Relaxed));
        if seen >> 48 != none >> 48 {
            let _ = self.other_drops.compare_exchange(seen, none, Relaxed, Relaxed);
        }
        (self.other_drops.fetch_add(records, Relaxed) + records) % (1 << 48)
    }

    fn used_seats(&self) -> impl Iterator<Item = &Seat> {
        self.keys().iter().zip(self.seats()).filter(|(key, _)| key.load(Relaxed) != NEVER_USED).map(|(_, seat)| seat)
    }

    /// The lanes that this process's threads have now.
    pub(super) fn lanes(&self) -> impl Iterator<Item = &Lane> {
        let incarnation = u64::from(Incarnation::current().id());
        let words = self.used_seats().map(|seat| seat.lane.load(Acquire));
        words.filter(move |word| word >> 32 == incarnation).map(|word| self.attachment.region().lane(word as u32))
    }
}

impl Drop for Table {
    fn drop(&mut self) {
        // SAFETY: the last handle is gone, so no thread is in a seat.
        self.used_seats().for_each(|seat| unsafe { self.empty(seat) });
    }
}

/// Marks a seat of this thread's as busy, and leaves `after` as its state when it is dropped.
/// Only this module has one whose seat is not filled.
pub(super) struct Sitting<'a> {
    seat: &'a Seat,
    after: usize,
}

impl<'a> Sitting<'a> {
    #[inline(always)]
    fn new(seat: &'a Seat, after: usize) -> Self {
        seat.state.store(BUSY, Relaxed);
        compiler_fence(SeqCst);
        Self { seat, after }
    }

    #[inline(always)]
    pub(super) fn producer(&mut self) -> &mut Producer {
        // SAFETY: the seat is filled and this thread's, and being busy keeps a signal handler out of it.
        unsafe { (*self.seat.producer.get()).assume_init_mut() }
    }
}

impl Drop for Sitting<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        compiler_fence(SeqCst);
        self.seat.state.store(self.after, Relaxed);
    }
}

/// A handle on a table of seats.
#[derive(Clone)]
pub(super) struct Seating {
    pub(super) table: Arc<Table>,
    /// Copies of the table's, which save an append a load that everything else would wait for.
    seats: usize,
    shift: u32,
}

impl Seating {
    pub(super) fn new(attachment: &Arc<Attachment>, tag: &[u8]) -> Result<Self, Error> {
        let lanes = attachment.region().lanes().len();
        let len = (4 * lanes).next_power_of_two().max(256);
        let bytes = len * (size_of::<Seat>() + size_of::<AtomicUsize>()) + lanes * size_of::<AtomicU64>();
        let map = MmapOptions::new().len(bytes).no_reserve_swap().map_anon();
        let map = map.map_err(|error| Error::system(error).during("map a producer's thread table"))?;
        let _ = map.advise(memmap2::Advice::NoHugePage);
        let table = Arc::new(Table {
            map: map.into(),
            len,
            shift: 64 - len.ilog2(),
            attachment: Arc::clone(attachment),
            tag: tag.into(),
            other_drops: 0.into(),
        });
        exit_key();
        TABLES.add(&table);
        Ok(Self { seats: table.map.as_ptr().expose_provenance(), shift: table.shift, table })
    }

    /// A filled and idle seat of this thread's, where it is found at the first look.
    #[inline(always)]
    fn usual_seat(&self) -> Option<&Seat> {
        let key = this_thread();
        // SAFETY: `home` is below the number of seats, which `table` keeps mapped.
        let seat = unsafe { &*std::ptr::with_exposed_provenance::<Seat>(self.seats).add(home(key, self.shift)) };
        (seat.state.load(Relaxed) == key).then_some(seat)
    }

    /// The quick way. In a forked child the producer may still be the parent's.
    #[inline(always)]
    pub(super) fn sit_as_usual(&self) -> Option<Sitting<'_>> {
        let seat = self.usual_seat()?;
        Some(Sitting::new(seat, this_thread()))
    }

    /// A seat with a producer of this incarnation, unless no lane is to be had.
    #[inline]
    pub(super) fn sit(&self) -> Option<Sitting<'_>> {
        let seat = self.usual_seat().or_else(|| self.table.find_seat())?;
        let mut sitting = Sitting::new(seat, 0);
        if !(seat.filled.load(Relaxed) && sitting.producer().writer.incarnation.is_current()) {
            self.table.fill(seat).ok()?;
        }
        sitting.after = this_thread();
        Some(sitting)
    }
}
