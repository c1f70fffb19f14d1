//! A shared producer's answer to whether a level is appended, in two loads.

use std::ptr::NonNull;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::layout::frame::Level;
use crate::layout::levels::Levels;

/// Matches no generation.
const UNKNOWN: u64 = 0xff;

/// `shmq.h` reads the fields as `admits` does, so they stay as they are.
#[repr(C)]
pub(super) struct CachedLevel {
    generation: NonNull<AtomicU64>,
    /// The generation at which the level was looked up, shifted by 8, and below it that level.
    cached: AtomicU64,
}

// SAFETY: the pointer leads to an atomic.
unsafe impl Send for CachedLevel {}
// SAFETY: as for Send.
unsafe impl Sync for CachedLevel {}

impl CachedLevel {
    /// # Safety
    /// The region of `levels` stays mapped for as long as the result is used.
    pub(super) unsafe fn new(levels: Levels<'_>) -> Self {
        Self { generation: NonNull::from(&levels.queue.generation).cast(), cached: UNKNOWN.into() }
    }

    /// One that never knows the level.
    pub(super) fn empty() -> Self {
        static NEVER_CHANGED: AtomicU64 = AtomicU64::new(0);
        Self { generation: (&NEVER_CHANGED).into(), cached: UNKNOWN.into() }
    }

    /// Whether `level` is appended, unless any level has been changed since `look_up`.
    #[inline(always)]
    pub(super) fn admits(&self, level: Level) -> Option<bool> {
        // SAFETY: the promise of `new`'s caller.
        let generation = unsafe { self.generation.as_ref() }.load(Relaxed);
        // While the generation is the cached one it cancels out, and the level is left.
        match self.cached.load(Relaxed) ^ generation << 8 {
            min_level @ 0..=7 => Some(level as u64 <= min_level),
            _ => None,
        }
    }

    /// `levels` are those that it was made with.
    #[cold]
    pub(super) fn look_up(&self, levels: Levels<'_>, tag: &[u8]) -> Level {
        let (generation, min_level) = levels.look_up(tag);
        self.cached.store(generation << 8 | min_level as u64, Relaxed);
        min_level
    }
}

impl Clone for CachedLevel {
    fn clone(&self) -> Self {
        Self { generation: self.generation, cached: self.cached.load(Relaxed).into() }
    }
}
