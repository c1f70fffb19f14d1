//! The memory that lists live in, and the one place where an offset becomes a reference.

use std::fmt;
use std::marker::PhantomData;

use crate::sys::atomic::AtomicU64;

/// Why a list operation was refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ListError {
    /// The offset is not a multiple of 8, or what lies there would end outside the arena.
    BadOffset(u64),
    /// The node at this offset is on a list or in a chain already.
    AlreadyQueued(u64),
    /// The node at this offset was overwritten or appended anew while a list still led to it.
    Stale(u64),
    /// This process already has a consumer of the list that excludes the one asked for.
    ConsumerExists,
    /// A walk cannot get past the node at this offset, because the append behind it is in flight.
    InFlight(u64),
}

impl fmt::Display for ListError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::BadOffset(at) => write!(f, "offset {at} is outside the arena or not a multiple of 8"),
            Self::AlreadyQueued(at) => write!(f, "the node at offset {at} is already queued; take it off first"),
            Self::Stale(at) => write!(f, "the node at offset {at} was changed while it was queued"),
            Self::ConsumerExists => f.write_str("the list already has its consumer; drop that one first"),
            Self::InFlight(at) => write!(f, "the append after the node at offset {at} is in flight; walk again later"),
        }
    }
}

impl std::error::Error for ListError {}

/// A view of shared memory as aligned 64-bit atomic words.
#[derive(Clone, Copy, Debug)]
pub struct Arena<'a> {
    base: usize,
    len: u64,
    memory: PhantomData<&'a [AtomicU64]>,
}

impl<'a> Arena<'a> {
    /// A link has 45 bits for an offset divided by 8, and one value means none.
    const MAX_LEN: u64 = (1 << 48) - 8;

    /// The arena of a writable mapping.
    pub fn from_mmap(map: &'a mut memmap2::MmapMut) -> Self {
        // SAFETY: the mapping is writable, and the borrow keeps it alive and free of other use.
        unsafe { Self::from_raw(map.as_mut_ptr(), map.len()) }
    }

    /// The arena of a `Shmem`. Needs the `shared_memory` feature.
    #[cfg(feature = "shared_memory")]
    pub fn from_shmem(shmem: &'a shared_memory::Shmem) -> Self {
        // SAFETY: a Shmem is writable while it lives, and gives no safe access to its bytes.
        unsafe { Self::from_raw(shmem.as_ptr(), shmem.len()) }
    }

    /// The arena of `len` bytes at `base`. If `base` is not aligned to 8, every offset is refused.
    ///
    /// # Safety
    /// The bytes stay readable and writable for `'a`, and this process reaches the words that it
    /// names through the arena by 64-bit atomics only.
    pub unsafe fn from_raw(base: *mut u8, len: usize) -> Self {
        let base = base.expose_provenance();
        let len = if base.is_multiple_of(8) { (len as u64).min(Self::MAX_LEN) } else { 0 };
        Self { base, len, memory: PhantomData }
    }

    /// The arena in which an offset is an address, for nodes on the heap.
    ///
    /// # Safety
    /// Every offset used is the exposed address of live atomic words.
    pub(crate) const unsafe fn address_space() -> Self {
        Self { base: 0, len: Self::MAX_LEN, memory: PhantomData }
    }

    /// The word at `offset`, for the data that goes with a node. What is stored before the node
    /// is appended is visible to whoever takes it, even with relaxed ordering.
    pub fn word(&self, offset: u64) -> Result<&'a AtomicU64, ListError> {
        self.words::<1>(offset).map(|[word]| word)
    }

    #[inline]
    pub(super) fn words<const N: usize>(&self, offset: u64) -> Result<&'a [AtomicU64; N], ListError> {
        if !offset.is_multiple_of(8) || offset.saturating_add(8 * N as u64) > self.len {
            return Err(ListError::BadOffset(offset));
        }
        // SAFETY: the words are aligned and inside the memory that the constructor vouched for.
        Ok(unsafe { &*std::ptr::with_exposed_provenance(self.base + offset as usize) })
    }

    pub(super) fn len(&self) -> u64 {
        self.len
    }
}
