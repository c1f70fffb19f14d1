//! Who wrote a record.

use std::fmt;
use std::hash::{Hash, Hasher};

/// The process and thread behind a record, as the producer stated them.
#[derive(Clone, Copy, Eq)]
pub struct Origin(pub(crate) [u8; Origin::SIZE]);

impl PartialEq for Origin {
    /// Sinks compare origins for every record, and comparing the arrays would call `memcmp`.
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        let chunk = |origin: &Self, index: usize| u128::from_ne_bytes(origin.field(16 * index));
        (0..Self::SIZE / 16).fold(0, |differences, index| differences | (chunk(self, index) ^ chunk(other, index))) == 0
    }
}

const _: () = assert!(Origin::SIZE.is_multiple_of(16));

impl Hash for Origin {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.hash(state);
    }
}

const PID: usize = 0;
const TID: usize = 4;
const UID: usize = 8;
const TAG_LEN: usize = 12;
const BOOT: usize = 16;
const WALL_OFFSET: usize = 24;
const TAG: usize = 32;

impl Origin {
    /// The longest tag, in bytes.
    pub const MAX_TAG: usize = 64;
    pub(crate) const SIZE: usize = TAG + Self::MAX_TAG;
    /// The boot id in a relay. With a wall offset of 0 it has any reader take stamps as times of day.
    pub(crate) const RELAYED: u64 = 1;
    pub(crate) const UNKNOWN: Self = Self([0; Self::SIZE]);

    #[inline]
    fn field<const N: usize>(&self, at: usize) -> [u8; N] {
        self.0[at..].first_chunk().copied().unwrap_or([0; N])
    }

    fn set(&mut self, at: usize, bytes: &[u8]) {
        self.0[at..at + bytes.len()].copy_from_slice(bytes);
    }

    /// The process id in the producer's own pid namespace, or 0 if unknown.
    #[inline]
    pub fn pid(&self) -> u32 {
        u32::from_ne_bytes(self.field(PID))
    }

    /// The id of the thread that took the lane.
    #[inline]
    pub fn tid(&self) -> u32 {
        u32::from_ne_bytes(self.field(TID))
    }

    /// The effective user id when the lane was taken.
    pub fn uid(&self) -> u32 {
        u32::from_ne_bytes(self.field(UID))
    }

    /// The tag: any bytes, usually the program's name.
    #[inline]
    pub fn tag(&self) -> &[u8] {
        let len = u32::from_ne_bytes(self.field(TAG_LEN)) as usize;
        &self.0[TAG..TAG + len.min(Self::MAX_TAG)]
    }

    pub(crate) fn boot(&self) -> u64 {
        u64::from_ne_bytes(self.field(BOOT))
    }

    pub(crate) fn wall_offset(&self) -> u64 {
        u64::from_ne_bytes(self.field(WALL_OFFSET))
    }

    pub(crate) fn set_ids(&mut self, pid: u32, tid: u32, uid: u32) {
        self.set(PID, &pid.to_ne_bytes());
        self.set(TID, &tid.to_ne_bytes());
        self.set(UID, &uid.to_ne_bytes());
    }

    pub(crate) fn set_clock(&mut self, boot: u64, wall_offset: u64) {
        self.set(BOOT, &boot.to_ne_bytes());
        self.set(WALL_OFFSET, &wall_offset.to_ne_bytes());
    }

    /// `tag` has `MAX_TAG` bytes at most.
    pub(crate) fn set_tag(&mut self, tag: &[u8]) {
        self.0[TAG..].fill(0);
        self.set(TAG_LEN, &(tag.len() as u32).to_ne_bytes());
        self.set(TAG, tag);
    }
}

impl fmt::Debug for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}[{}/{}]", self.tag().escape_ascii(), self.pid(), self.tid())
    }
}
