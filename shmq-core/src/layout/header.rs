//! The region's first page. Words that different parties write lie 128 bytes apart.

use super::bell::Bell;
use super::levels::{Levels, QueueLevel, TAG_LEVELS, TagLevel};
use super::pool::Counters;
use super::ticket;
use crate::sys::atomic::{AtomicU32, AtomicU64, Relaxed, Release, load_bytes, store_bytes};

/// The most that a consumer's checkpoint may hold, in bytes.
pub(crate) const MAX_CHECKPOINT: usize = 1024;
pub(crate) const MAX_STATUS: usize = 512;

#[repr(C)]
pub(crate) struct Header {
    /// The geometry, which is read with `pread` before the file is mapped.
    _fixed: [AtomicU64; 8],
    pub(crate) queue_level: QueueLevel,
    _gap_0: [AtomicU64; 5],
    pub(crate) ticket: ticket::Counter,
    _gap_1: [AtomicU64; 15],
    /// An `MpscList` of the lanes that have left the parked state.
    pub(crate) ready: [AtomicU64; 16],
    /// The consumer sleeps on this.
    pub(crate) bell: Bell,
    /// Hint: the blocks that lanes have grown by during a nap with that bell armed.
    pub(crate) blocks_since_arming: AtomicU32,
    /// Records dropped by producers that had no lane to count them in.
    pub(crate) unplaced: AtomicU64,
    _gap_3: [AtomicU64; 14],
    pub(crate) pool: Counters,
    /// A `Commit`: the word whose store acknowledges a batch.
    pub(crate) commit: AtomicU64,
    /// Producers that wait for an acknowledgement sleep on this.
    pub(crate) progress: Bell,
    pub(crate) consumer_pid: AtomicU32,
    /// The last number given to a pin.
    pub(crate) pins: AtomicU64,
    /// Producers that wait for room sleep on this.
    pub(crate) room: Bell,
    /// One more whenever a consumer starts.
    pub(crate) consumer_term: AtomicU32,
    /// The consumer's `ProcessNote` if it needs a witness, and a hash of the file that it consumes.
    pub(crate) consumer_process: AtomicU64,
    pub(crate) consumer_file: AtomicU64,
    _gap_4: [AtomicU32; 20],
    /// The lease taken last, which a newcomer tries first.
    pub(crate) last_lease: AtomicU32,
    /// The lane whose lease a newcomer probes next.
    pub(crate) probe: AtomicU32,
    /// The latest boot in which the queue was created or consumed, and the one before.
    pub(crate) boots: [Boot; 2],
    /// A random number that tells the file from every other, or 0 until somebody has needed it.
    pub(crate) identity: AtomicU64,
    _gap_5: [AtomicU64; 2],
    pub(crate) exits: Exits,
    _gap_6: [AtomicU32; 13],
    /// The consumer's own words on its state, padded with zeros.
    pub(crate) status: [AtomicU64; MAX_STATUS / 8],
    pub(crate) notes: [Note; 2],
    tag_levels: [TagLevel; TAG_LEVELS],
}

#[repr(C)]
pub(crate) struct Boot {
    pub(crate) id: AtomicU64,
    /// Added to a clock stamp of that boot, it gives nanoseconds since 1970.
    pub(crate) wall_offset: AtomicU64,
}

/// What producers share with a consumer that reports how they end.
#[repr(C)]
pub(crate) struct Exits {
    /// Not 0 if the latest shmqd did.
    pub(crate) is_watched: AtomicU32,
    /// One more whenever a lane is taken meanwhile.
    pub(crate) arrivals: AtomicU32,
    /// Ends that get no report of their own: there were too many, or a newcomer needed the lane.
    pub(crate) unreported: AtomicU32,
}

impl Exits {
    pub(crate) fn is_watched(&self) -> bool {
        self.is_watched.load(Relaxed) != 0
    }
}

/// What the consumer commits besides lane cursors.
#[repr(C)]
pub(crate) struct Note {
    pub(crate) unplaced_reported: AtomicU64,
    pub(crate) pin_id: AtomicU64,
    pub(crate) pin_unplaced: AtomicU64,
    pub(crate) pin_time: AtomicU64,
    pub(crate) pin_wall_offset: AtomicU64,
    pub(crate) checkpoint_len: AtomicU64,
    _gap: [AtomicU64; 2],
    pub(crate) checkpoint: [AtomicU64; MAX_CHECKPOINT / 8],
}

/// Bit 0: which note is current. The other bits: the epoch, one more at each commit.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Commit(pub(crate) u64);

impl Commit {
    pub(crate) fn epoch(self) -> u64 {
        self.0 >> 1
    }

    pub(crate) fn note(self) -> usize {
        (self.0 & 1) as usize
    }

    pub(crate) fn with_epoch(self, epoch: u64) -> Self {
        Self(epoch << 1 | self.0 & 1)
    }

    pub(crate) fn next(self, other_note: bool) -> Self {
        Self(self.0.wrapping_add(2) ^ u64::from(other_note))
    }
}

impl Header {
    pub(crate) fn levels(&self) -> Levels<'_> {
        Levels { queue: &self.queue_level, tags: &self.tag_levels }
    }

    pub(crate) fn status(&self) -> String {
        let mut padded = [0; MAX_STATUS];
        load_bytes(&self.status, &mut padded);
        String::from_utf8_lossy(&padded).trim_end_matches('\0').into()
    }

    /// Keeps as much of `status` as fits.
    pub(crate) fn set_status(&self, status: &str) {
        let mut padded = [0; MAX_STATUS];
        let len = (0..=status.len().min(MAX_STATUS)).rfind(|&len| status.is_char_boundary(len)).unwrap_or(0);
        padded[..len].copy_from_slice(&status.as_bytes()[..len]);
        store_bytes(&self.status, &padded);
    }

    /// The last wall-clock offset recorded for `boot`.
    pub(crate) fn wall_offset(&self, boot: u64) -> Option<u64> {
        let known = self.boots.iter().find(|known| known.id.load(Relaxed) == boot)?;
        Some(known.wall_offset.load(Relaxed)).filter(|&offset| offset != 0)
    }

    /// For the creator and the consumer only. An entry is without an id while it is rewritten.
    pub(crate) fn record_boot(&self, boot: u64, wall_offset: u64) {
        let write = |entry: &Boot, id: u64, wall_offset: u64| {
            if entry.id.load(Relaxed) != id {
                entry.id.store(0, Release);
            }
            entry.wall_offset.store(wall_offset, Release);
            entry.id.store(id, Release);
        };
        let [latest, before] = &self.boots;
        let latest_id = latest.id.load(Relaxed);
        let latest_offset = latest.wall_offset.load(Relaxed);
        // An entry without an id still tells that there was another boot, but a known one tells more.
        if latest_id != boot && latest_offset != 0 && (latest_id != 0 || before.id.load(Relaxed) == 0) {
            write(before, latest_id, latest_offset);
        }
        write(latest, boot, wall_offset);
    }

    /// Whether the queue was created in `boot`, so that it cannot hold records of another.
    pub(crate) fn knows_only(&self, boot: u64) -> bool {
        let [latest, before] = &self.boots;
        boot != 0 && latest.id.load(Relaxed) == boot && before.wall_offset.load(Relaxed) == 0
    }
}

#[cfg(not(shmq_loom))]
const _: () = {
    use std::mem::offset_of;
    assert!(offset_of!(Header, ticket) == 128 && offset_of!(Header, ready) == 256);
    assert!(offset_of!(Header, bell) == 384 && offset_of!(Header, pool) == 512);
    assert!(offset_of!(Header, commit) == 768 && offset_of!(Header, last_lease) == 896);
    assert!(offset_of!(Header, status) == 1024 && offset_of!(Header, notes) == 1536);
    assert!(offset_of!(Header, queue_level) == 64 && offset_of!(Header, tag_levels) == 3712);
    assert!(offset_of!(Header, identity) == 936);
    assert!(offset_of!(Header, exits) == 960 && size_of::<Header>() == 4096);
};
