//! One handle for every thread.
//!
//! Each thread has a seat in an open-addressed table, under its thread pointer. That needs no
//! thread-local storage, which a library loaded by `dlopen` would have to allocate. An append that
//! interrupts another, from a signal handler, finds the seat busy and takes the next level's.

use std::cell::UnsafeCell;
use std::fmt;
use std::mem::MaybeUninit;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, compiler_fence};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use memmap2::{MmapOptions, MmapRaw};
use nix::sys::signal::{SigSet, SigmaskHow};

use super::draft::Draft;
use super::single::{Producer, WhenFull, attach_error, check_tag, drop_unplaced, wait_on};
use super::writer::Writer;
use crate::error::{AppendError, Error};
use crate::layout::frame::Level;
use crate::layout::lane::Lane;
use crate::lease::{Attachment, Effort};
use crate::sys::clock::Deadline;
use crate::sys::cpu::this_thread;
use crate::sys::fork::Incarnation;
use crate::sys::guest::unnoticed;
use crate::sys::registry::Registry;

/// How deeply one thread's appends may nest. A thread pointer is aligned, so its low bits are free.
const LEVELS: usize = 4;
const NEVER_USED: usize = 0;
const VACATED: usize = usize::MAX;

/// All zeros is an empty seat.
#[repr(C, align(128))]
struct Seat {
    /// Written by the seat's thread only, so plain stores do.
    busy: AtomicBool,
    filled: AtomicBool,
    /// For other threads: the producer's incarnation in the high half and its lane in the low.
    lane: AtomicU64,
    producer: UnsafeCell<MaybeUninit<Producer>>,
}

struct Table {
    /// The seats, their keys, and `left_at`. Pages that no thread uses are never touched.
    map: MmapRaw,
    len: usize,
    shift: u32,
    attachment: Arc<Attachment>,
    tag: Box<[u8]>,
    /// Bits 0 to 47: drops that no seated producer accounts for. Above: whose they are, by incarnation.
    other_drops: AtomicU64,
}

static TABLES: Registry<Table> = Registry::new();

/// A producer that any number of threads use at once, each through a lane of its own.
///
/// A thread takes its lane at its first append and gives it back when it exits. It also serves a
/// forked child, and a signal handler on a thread that has appended before. Clones share the lanes.
///
/// ```
/// use shmq_core::{Options, Queue, WhenFull};
/// # let folder = tempfile::tempdir()?;
/// # let queue = Queue::create(folder.path().join("app"), &Options::new())?;
/// let producer = queue.shared_producer("web")?;
/// std::thread::scope(|threads| {
///     threads.spawn(|| producer.append(b"from one thread"));
///     threads.spawn(|| producer.append_all(["from", "another"], WhenFull::Drop));
/// });
/// # assert_eq!(queue.consumer()?.take(Default::default())?.len(), 3);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct SharedProducer(Arc<Table>);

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
    fn left_at(&self) -> &[AtomicU64] {
        // SAFETY: one word for each lane follows the keys, whose number keeps it aligned.
        unsafe {
            std::slice::from_raw_parts(self.keys().as_ptr_range().end.cast(), self.attachment.region().lanes().len())
        }
    }

    #[inline]
    fn home(&self, key: usize) -> usize {
        ((key as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> self.shift) as usize
    }

    /// This thread's idle seat, where it is found at the first look.
    #[inline]
    fn usual_seat(&self) -> Option<&Seat> {
        let key = this_thread();
        let home = self.home(key);
        let seat = self.seats().get(home)?;
        (self.keys()[home].load(Relaxed) == key && !seat.busy.load(Relaxed)).then_some(seat)
    }

    /// This thread's first idle seat, taken if need be.
    #[inline(never)]
    fn find_seat(&self) -> Option<&Seat> {
        let seat_for = |key: usize| {
            let probe = (self.home(key)..self.len).chain(0..self.home(key));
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
        seats.map(|at| &self.seats()[at]).find(|seat| !seat.busy.load(Relaxed))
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
                seat.busy.store(true, Relaxed);
                compiler_fence(SeqCst);
                // SAFETY: the seat is this thread's, which is exiting and so not inside an append.
                unsafe { self.empty(seat) };
                compiler_fence(SeqCst);
                seat.busy.store(false, Relaxed);
                key.store(VACATED, Release);
            }
        }
    }

    /// Adds to the drops that no seated producer accounts for, and returns their number.
    fn count_other_drops(&self, records: u64) -> u64 {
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
    fn lanes(&self) -> impl Iterator<Item = &Lane> {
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

/// Marks a seat busy until it is dropped.
struct Sitting<'a>(&'a Seat);

impl Drop for Sitting<'_> {
    #[inline]
    fn drop(&mut self) {
        compiler_fence(SeqCst);
        self.0.busy.store(false, Relaxed);
    }
}

impl SharedProducer {
    pub(crate) fn new(attachment: &Arc<Attachment>, tag: &[u8]) -> Result<Self, Error> {
        check_tag(tag)?;
        attachment.lease().map_err(|error| attach_error(attachment, error))?;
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
        Ok(Self(table))
    }

    /// Lends `work` this thread's own [`Producer`]. If the thread cannot get a lane, `work` does
    /// not run, and one record is counted as dropped. `work` must not put another producer in its
    /// place, or `flush` and `dropped` go wrong.
    #[inline]
    pub fn with<T>(&self, work: impl FnOnce(&mut Producer) -> Result<T, AppendError>) -> Result<T, AppendError> {
        self.lend(work, || 1)
    }

    #[inline]
    fn lend<T>(
        &self,
        work: impl FnOnce(&mut Producer) -> Result<T, AppendError>,
        drops: impl FnOnce() -> u64,
    ) -> Result<T, AppendError> {
        let table = &*self.0;
        let Some(seat) = table.usual_seat().or_else(|| table.find_seat()) else { return Err(self.no_lane(drops())) };
        seat.busy.store(true, Relaxed);
        compiler_fence(SeqCst);
        let _sitting = Sitting(seat);
        // SAFETY: the seat is this thread's, busy keeps a signal handler out of it, and it is
        // filled whenever this is called.
        let producer = || unsafe { (*seat.producer.get()).assume_init_mut() };
        let is_ready = seat.filled.load(Relaxed) && producer().writer.incarnation.is_current();
        if !is_ready && table.fill(seat).is_err() {
            return Err(self.no_lane(drops()));
        }
        work(producer())
    }

    #[cold]
    fn no_lane(&self, records: u64) -> AppendError {
        self.0.count_other_drops(records);
        drop_unplaced(&self.0.attachment, records)
    }

    /// See [`Producer::append_all`].
    #[inline]
    pub fn append_all<I>(&self, drafts: I, when_full: WhenFull) -> Result<(), AppendError>
    where
        I: IntoIterator<Item: Draft, IntoIter: Clone>,
    {
        let drafts = drafts.into_iter();
        let drops = || when_full.counted(drafts.clone().count() as u64);
        self.lend(|producer| producer.append_all(drafts.clone(), when_full), drops)
    }

    /// See [`Producer::append`].
    #[inline]
    pub fn append(&self, message: &[u8]) -> Result<(), AppendError> {
        self.with(|producer| producer.append(message))
    }

    /// See [`Producer::log`].
    #[inline]
    pub fn log(&self, level: Level, message: impl AsRef<[u8]>, fields: &[(&str, &[u8])]) -> Result<(), AppendError> {
        self.with(|producer| producer.log(level, message, fields))
    }

    /// Waits until the consumer has acknowledged all that this process's threads, running or
    /// exited, have appended through this handle so far. Returns false if `timeout` passes first.
    pub fn flush(&self, timeout: Option<Duration>) -> bool {
        let (deadline, region) = (Deadline::after(timeout), self.0.attachment.region());
        let exited = region.lanes().iter().zip(self.0.left_at()).map(|(lane, end)| (lane, end.load(Relaxed)));
        let running = self.0.lanes().map(|lane| (lane, lane.published().position()));
        running.chain(exited).all(|(lane, end)| {
            end == 0 || wait_on(region, &region.header().progress, deadline, || lane.acked.load(Acquire) >= end)
        })
    }

    /// How many records of this process's threads have been dropped.
    pub fn dropped(&self) -> u64 {
        let own_drops = |lane: &Lane| Some(lane.dropped.load(Relaxed).saturating_sub(lane.tenant()?.dropped_before));
        self.0.lanes().filter_map(own_drops).fold(self.0.count_other_drops(0), u64::saturating_add)
    }
}

impl fmt::Debug for SharedProducer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "SharedProducer({})", self.0.tag.escape_ascii())
    }
}
