//! A shared producer's answer to whether a level is appended, in two loads.

use std::ptr::NonNull;
use std::sync::Arc;

use crate::layout::frame::Level;
use crate::ownership::Attachment;
use crate::sys::atomic::{AtomicU64, Relaxed};

/// `shmq.h` reads the first two fields as `admits` does, so they stay as they are.
#[repr(C)]
pub(super) struct CachedLevel {
    generation: NonNull<AtomicU64>,
    /// The generation at which the level was looked up, shifted by 8, and below it that level.
    cached: AtomicU64,
    tag: Box<[u8]>,
    attachment: Arc<Attachment>,
}

// SAFETY: the pointer leads to an atomic in the region that `attachment` keeps mapped.
unsafe impl Send for CachedLevel {}
// SAFETY: as for Send.
unsafe impl Sync for CachedLevel {}

impl CachedLevel {
    pub(super) fn new(attachment: &Arc<Attachment>, tag: &[u8]) -> Self {
        let generation = (&attachment.region().header().queue_level.generation).into();
        let this = Self { generation, cached: AtomicU64::new(0), tag: tag.into(), attachment: Arc::clone(attachment) };
        this.look_up(Level::Debug);
        this
    }

    #[inline(always)]
    pub(super) fn admits(&self, level: Level) -> bool {
        // SAFETY: `attachment` keeps the header mapped.
        let generation = unsafe { self.generation.as_ref() }.load(Relaxed);
        // While the generation is the cached one it cancels out, and the level is left.
        match self.cached.load(Relaxed) ^ generation << 8 {
            min_level @ 0..=7 => level as u64 <= min_level,
            _ => self.look_up(level),
        }
    }

    /// The same for another tag, with no cache. Generation 0 means that no level was ever set.
    #[inline]
    pub(super) fn admits_for<'a>(&self, tag: impl FnOnce() -> &'a [u8], level: Level) -> bool {
        let header = self.attachment.region().header();
        header.queue_level.generation.load(Relaxed) == 0 || level <= header.levels().look_up(tag()).1
    }

    #[cold]
    #[inline(never)]
    fn look_up(&self, level: Level) -> bool {
        let (generation, min_level) = self.attachment.region().header().levels().look_up(&self.tag);
        self.cached.store(generation << 8 | min_level as u64, Relaxed);
        level <= min_level
    }
}

impl Clone for CachedLevel {
    fn clone(&self) -> Self {
        Self::new(&self.attachment, &self.tag)
    }
}
