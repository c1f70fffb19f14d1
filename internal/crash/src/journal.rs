//! Who began which append and when it returned, in a shared file that outlives the writers.
//!
//! Unlike the tally it has an entry for each append, so it can tell a record's pid and tid, and the
//! order between writers. Nothing here locks or allocates: signal handlers use it.

use std::fs::OpenOptions;
use std::path::Path;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicU32, AtomicU64};

use memmap2::MmapRaw;
use shmq_core::AppendError;

/// The length of a record that usually fits in its lane's block.
pub const SHORT: usize = 70;
/// The length of a record that spans blocks, and the most that a record may have.
pub const LONG: usize = 7000;

const APPENDS: usize = 1 << 20;
/// A record starts with its append's number and its place in that append, as two `u32`.
pub(crate) const LABEL: usize = 8;
/// The rest is cut from this pattern, at an offset that the label determines. It has no zero, so a C caller can pass it.
static PATTERN: [u8; LONG + 251] = {
    let mut pattern = [0; LONG + 251];
    let mut at = 0;
    while at < pattern.len() {
        pattern[at] = (1 + at % 251) as u8;
        at += 1;
    }
    pattern
};

/// One append, of one record or a batch.
#[repr(C)]
pub struct Append {
    pid: AtomicU32,
    tid: AtomicU32,
    records: AtomicU32,
    len: AtomicU32,
    /// Ticks of the journal's clock, or 0 for not yet.
    begun_at: AtomicU64,
    returned_at: AtomicU64,
}

impl Append {
    /// The pid and the tid of its caller.
    pub fn caller(&self) -> (u32, u32) {
        (self.pid.load(SeqCst), self.tid.load(SeqCst))
    }

    /// How many records it has.
    pub fn records(&self) -> u32 {
        self.records.load(SeqCst)
    }

    /// A tick before it began.
    pub fn begun_at(&self) -> u64 {
        self.begun_at.load(SeqCst)
    }

    /// A tick after it returned success, if it has.
    pub fn returned_at(&self) -> Option<u64> {
        Some(self.returned_at.load(SeqCst)).filter(|&tick| tick != 0)
    }
}

#[repr(C)]
struct Contents {
    clock: AtomicU64,
    begun: AtomicU32,
    signals: AtomicU32,
    appends: [Append; APPENDS],
}

/// The journal of one queue at a time.
pub struct Journal(MmapRaw);

impl Journal {
    /// Maps the journal at `path`, which is created if need be.
    pub fn open(path: &Path) -> Self {
        let file = OpenOptions::new().read(true).write(true).create(true).truncate(false).open(path).unwrap();
        file.set_len(size_of::<Contents>() as u64).unwrap();
        Self(MmapRaw::map_raw(&file).unwrap())
    }

    fn contents(&self) -> &Contents {
        // SAFETY: the mapping is aligned and as large as `Contents`, which holds only atomics.
        unsafe { &*self.0.as_ptr().cast() }
    }

    /// Forgets everything. No writer may be running.
    pub fn clear(&self) {
        for append in self.appends().iter() {
            append.returned_at.store(0, SeqCst);
        }
        self.contents().begun.store(0, SeqCst);
        self.contents().signals.store(0, SeqCst);
    }

    /// A number above that of every earlier call, in any process.
    #[inline]
    pub fn tick(&self) -> u64 {
        self.contents().clock.fetch_add(1, SeqCst) + 1
    }

    /// The appends that have begun, by number.
    pub fn appends(&self) -> &[Append] {
        &self.contents().appends[..self.contents().begun.load(SeqCst) as usize]
    }

    /// Notes that a signal handler has run.
    pub fn count_signal(&self) {
        self.contents().signals.fetch_add(1, SeqCst);
    }

    /// How many signal handlers have run.
    pub fn signals(&self) -> u32 {
        self.contents().signals.load(SeqCst)
    }

    /// Notes that this thread is about to append `records` records of `len` bytes, and writes them
    /// one after another into `buffer`.
    pub fn begin(&self, records: usize, len: usize, buffer: &mut [u8]) -> &Append {
        let number = self.contents().begun.fetch_add(1, SeqCst);
        for (place, record) in (0_u32..).zip(buffer[..records * len].chunks_mut(len)) {
            record[..4].copy_from_slice(&number.to_le_bytes());
            record[4..LABEL].copy_from_slice(&place.to_le_bytes());
            record[LABEL..].copy_from_slice(filler(number, place, len));
        }
        let append = &self.contents().appends[number as usize];
        append.pid.store(std::process::id(), SeqCst);
        append.tid.store(nix::unistd::gettid().as_raw() as u32, SeqCst);
        append.records.store(records as u32, SeqCst);
        append.len.store(len as u32, SeqCst);
        append.begun_at.store(self.tick(), SeqCst);
        append
    }

    /// Notes that `append` has returned. The queue always has room, so a refusal is a failure.
    #[inline]
    pub fn end(&self, append: &Append, outcome: Result<(), AppendError>) {
        outcome.expect("an append was refused by a queue with room");
        append.returned_at.store(self.tick(), SeqCst);
    }

    /// Has `append` append one record of `len` bytes.
    pub fn record(&self, len: usize, append: impl FnOnce(&[u8]) -> Result<(), AppendError>) {
        let mut buffer = [0; LONG];
        let begun = self.begin(1, len, &mut buffer);
        self.end(begun, append(&buffer[..len]));
    }

    /// The number of the append that `message` is from, and its place in it. `None` if it is torn.
    pub fn identify(&self, message: &[u8]) -> Option<(usize, u32)> {
        let (number, rest) = message.split_first_chunk()?;
        let (place, rest) = rest.split_first_chunk()?;
        let number = u32::from_le_bytes(*number);
        let place = u32::from_le_bytes(*place);
        let append = self.appends().get(number as usize)?;
        let is_whole = place < append.records() && rest == filler(number, place, append.len.load(SeqCst) as usize);
        is_whole.then_some((number as usize, place))
    }
}

fn filler(number: u32, place: u32, len: usize) -> &'static [u8] {
    &PATTERN[(number + 100 * place) as usize % 251..][..len - LABEL]
}
