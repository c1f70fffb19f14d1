//! Keeping the plans of formats, so that each is parsed once.
//!
//! A plan is found by its format's address, and counts only while the text there equals the copy that it has.
//! Nothing less will do: a static at a call site may be shared by calls with different formats, and a reloaded plug-in
//! may have another text at the same address.
//!
//! A plan is written once and never replaced. Nobody waits for whoever is writing one, since that may be the thread
//! which this signal handler interrupted, or one that a fork left behind.

use std::cell::UnsafeCell;
use std::ffi::{CStr, c_char};
use std::mem::MaybeUninit;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicPtr, AtomicUsize};

use shmq_core::internal::printf::{Argument, MAX_ARGUMENTS, Plan};

/// The function that was called, by the number of its named parameters. The last is the format.
#[derive(Clone, Copy)]
#[cfg_attr(any(test, not(target_arch = "x86_64")), expect(dead_code, reason = "only `usual` tells them apart"))]
pub(super) enum Entry {
    Logf = 3,
    LogSite = 4,
}

/// `usual` has a call's arguments in an array of words: the six integer registers, the eight vector registers of two
/// words each, padding and the return address, and then those that the caller has put on the stack.
pub(super) const VECTORS: usize = 6;
pub(super) const STACK: usize = VECTORS + 2 * 8 + 2;
pub(super) const WORDS: usize = 64;
const _: () = assert!(STACK + MAX_ARGUMENTS <= WORDS);

/// A *step* says what to copy for an argument: it is one of these, plus the index of its word.
pub(super) const INT: usize = 0;
pub(super) const WORD: usize = WORDS;
pub(super) const STRING: usize = 2 * WORDS;
pub(super) const END: usize = 3 * WORDS;

/// In the store, the copy of its format follows it.
#[repr(C)]
pub(super) struct Kept {
    key: usize,
    /// One for each argument, and then `END`.
    pub(super) steps: [u8; MAX_ARGUMENTS + 1],
    /// The bytes that a message takes without the text of its strings. If an argument has no step, as a `*` has
    /// not, it is more than any block has room for.
    pub(super) fixed_len: u32,
    pub(super) plan: Plan,
}

impl Kept {
    fn new(format: *const c_char, plan: Plan, entry: Entry) -> Self {
        let (mut integers, mut doubles, mut stack) = (entry as usize..VECTORS, (VECTORS..).step_by(2).take(8), STACK..);
        let mut steps = [END as u8; MAX_ARGUMENTS + 1];
        let mut fixed_len = u32::from(plan.format_len) + 1 + 8 * plan.arguments().len() as u32;
        for (step, &argument) in steps.iter_mut().zip(plan.arguments()) {
            let kind = match argument {
                Argument::INT => INT,
                Argument::LONG_LONG | Argument::DOUBLE | Argument::POINTER => WORD,
                Argument::WHOLE_STRING => STRING,
                _ => {
                    fixed_len = u32::MAX;
                    break;
                }
            };
            let register = if argument == Argument::DOUBLE { doubles.next() } else { integers.next() };
            *step = (kind + register.or_else(|| stack.next()).unwrap_or(0)) as u8;
        }
        Self { key: key(format, entry), steps, fixed_len, plan }
    }
}

const HOME_BITS: u32 = 12;
const PROBES: usize = 4;
static SLOTS: [AtomicPtr<Kept>; (1 << HOME_BITS) + PROBES] = [const { AtomicPtr::new(std::ptr::null_mut()) }; _];

/// Room for about 3,000 plans. Its pages take no memory until they are used.
struct Store {
    words: UnsafeCell<[u64; Self::WORDS]>,
    used: AtomicUsize,
}

// SAFETY: `used` gives each word to one writer, and nobody reads it until that has put its plan in a slot.
unsafe impl Sync for Store {}

static STORE: Store = Store { words: UnsafeCell::new([0; _]), used: AtomicUsize::new(0) };

impl Store {
    const WORDS: usize = 64 << 10;

    fn add(&self, kept: Kept, format: &[u8]) -> Option<*mut Kept> {
        let start = self.used.load(Relaxed);
        let end = Some(start + (size_of::<Kept>() + format.len()).div_ceil(8)).filter(|&end| end <= Self::WORDS)?;
        self.used.compare_exchange(start, end, Relaxed, Relaxed).ok()?;
        // SAFETY: the words from `start` to `end` are ours now, and have room for both.
        unsafe {
            let place = self.words.get().cast::<u64>().add(start).cast::<Kept>();
            place.write(kept);
            place.add(1).cast::<u8>().copy_from_nonoverlapping(format.as_ptr(), format.len());
            Some(place)
        }
    }
}

/// `None` if `format` must be formatted at once, or if there is no room to keep its plan.
///
/// # Safety
/// `format` is a C string.
#[inline(always)]
pub(super) unsafe fn find(format: *const c_char, entry: Entry) -> Option<&'static Kept> {
    // SAFETY: the caller's promise.
    unsafe { matching(&SLOTS[home(format)], format, entry).or_else(|| search_or_keep(format, entry)) }
}

#[inline(always)]
fn home(format: *const c_char) -> usize {
    ((format.addr() as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - HOME_BITS)) as usize
}

#[inline(always)]
fn key(format: *const c_char, entry: Entry) -> usize {
    format.addr() << 1 | entry as usize & 1
}

/// # Safety
/// As for `find`.
#[inline(always)]
unsafe fn matching(slot: &AtomicPtr<Kept>, format: *const c_char, entry: Entry) -> Option<&'static Kept> {
    // Acquire pairs with the store below: the plan and its copy are whole, and stay as they are.
    let place = slot.load(Acquire);
    // SAFETY: so a slot is null, or leads to those two.
    unsafe {
        place.as_ref().filter(|kept| kept.key == key(format, entry) && libc::strcmp(format, place.add(1).cast()) == 0)
    }
}

/// # Safety
/// As for `find`.
#[cold]
#[inline(never)]
unsafe fn search_or_keep(format: *const c_char, entry: Entry) -> Option<&'static Kept> {
    for slot in SLOTS.iter().skip(home(format)).take(PROBES) {
        if slot.load(Relaxed).is_null() {
            // SAFETY: the caller's promise.
            let text = unsafe { CStr::from_ptr(format) };
            let kept = Kept::new(format, *Plan::parse(text.to_bytes(), &mut MaybeUninit::uninit())?, entry);
            slot.store(STORE.add(kept, text.to_bytes_with_nul())?, Release);
        }
        // SAFETY: the caller's promise.
        if let Some(kept) = unsafe { matching(slot, format, entry) } {
            return Some(kept);
        }
    }
    None
}
