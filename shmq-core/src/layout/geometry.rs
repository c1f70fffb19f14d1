//! The sizes of a region's parts: chosen at creation, checked at every open.

use crate::error::{Error, ErrorKind};

/// Where a queue's stamps come from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Order {
    /// CLOCK_BOOTTIME. A record's time is when it was appended, and producers share nothing.
    #[default]
    Clock,
    /// One shared counter: exact on any clock, and faster. A record's time is when it was drained.
    Ticket,
    /// CLOCK_BOOTTIME, mostly worked out from the processor's counter, which is faster. Each thread's order is exact,
    /// and between threads that of appends at least 5 µs apart.
    Quick,
}

impl Order {
    /// `clock`, `ticket` or `quick`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Clock => "clock",
            Self::Ticket => "ticket",
            Self::Quick => "quick",
        }
    }

    /// Whether a stamp is a time on the boot clock.
    #[inline]
    pub(crate) fn is_timed(self) -> bool {
        self != Self::Ticket
    }
}

pub(crate) const HEADER_SIZE: u64 = 4096;
pub(crate) const LANE_SIZE: u64 = 512;
const BLOCK_ENTRY_SIZE: u64 = 16;
const MAX_LANES: u32 = 65_535;
const MAX_SIZE: u64 = 1 << 40;
const MAX_RECORD: u64 = 1 << 30;
const MIN_RECORD: u64 = 1 << 10;
const BLOCK_SHIFTS: std::ops::RangeInclusive<u32> = 10..=16;

/// The bytes whose locks are producers' leases. They need not lie within the file.
pub(crate) const LEASES: std::ops::Range<u32> = 1..1 << 24;

/// A process may hold this many times the blocks that are free beyond the reserve.
pub(crate) const SHARE: u64 = 8;

/// The blocks that only a process with next to no backlog may take.
pub(crate) fn reserve(blocks: u64) -> u64 {
    blocks / 16
}

/// The private, checked copy of the header's fixed part.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Geometry {
    pub(crate) order: Order,
    pub(crate) size: u64,
    pub(crate) block_shift: u32,
    pub(crate) blocks: u32,
    pub(crate) lanes: u32,
    pub(crate) max_record: u32,
    pub(crate) is_relay: bool,
}

pub(crate) const MAGIC: [u8; 8] = *b"SHMQUEUE";
pub(crate) const VERSION: u32 = 1;
/// The bits among the optional features that mark a relay, and a queue in clock order that allows quick stamps.
const RELAY: u64 = 1;
const QUICK: u64 = 2;

impl Geometry {
    /// The bytes of the header's fixed part.
    pub(crate) const ENCODED: usize = 64;

    pub(crate) fn plan(order: Order, size: u64, lanes: Option<u32>, max_record: u64) -> Result<Self, Error> {
        let invalid = |cause: String| Err(Error::new(ErrorKind::InvalidInput, cause));
        let lanes = lanes.unwrap_or((size >> 14).clamp(16, 1024) as u32);
        if !(1..=MAX_LANES).contains(&lanes) {
            return invalid(format!("{lanes} producers is out of range; give 1 to {MAX_LANES}"));
        }
        if size > MAX_SIZE {
            return invalid(format!("a size of {size} bytes is too large; the limit is 1 TiB"));
        }
        if !(MIN_RECORD..=MAX_RECORD).contains(&max_record) {
            return invalid(format!("a record limit of {max_record} bytes is out of range; give 1 KiB to 1 GiB"));
        }
        // The largest block with which a fair-sized record fits though every lane holds a block.
        let wanted = max_record.min(size / 4).max(MIN_RECORD);
        let mut plan = Self { order, size, block_shift: 0, blocks: 0, lanes, max_record: 0, is_relay: false };
        for shift in BLOCK_SHIFTS.rev() {
            let room = size.saturating_sub(plan.block_table() + HEADER_SIZE);
            plan.block_shift = shift;
            plan.blocks = (room / (plan.block_size() + BLOCK_ENTRY_SIZE)) as u32;
            plan.max_record = max_record.min(plan.max_batch().saturating_sub(32)) as u32;
            if u64::from(plan.max_record) >= wanted && u64::from(lanes) << (shift + 1) <= size {
                return Ok(plan);
            }
        }
        if u64::from(plan.max_record) >= MIN_RECORD {
            return Ok(plan);
        }
        let enough = (16 + 2 * lanes).max(64);
        invalid(format!("a size of {size} is too small for {lanes} producers; give {enough} KiB or more"))
    }

    pub(crate) fn encode(&self) -> [u8; Self::ENCODED] {
        let mut bytes = [0; Self::ENCODED];
        let order = u32::from(self.order == Order::Ticket);
        bytes[..8].copy_from_slice(&MAGIC);
        let features = u64::from(self.is_relay) * RELAY + u64::from(self.order == Order::Quick) * QUICK;
        bytes[24..32].copy_from_slice(&features.to_ne_bytes());
        bytes[32..40].copy_from_slice(&self.size.to_ne_bytes());
        let sizes = [(40, 1 << self.block_shift), (44, self.blocks), (48, self.lanes), (52, self.max_record)];
        for (at, value) in [(8, VERSION), (12, order)].into_iter().chain(sizes) {
            bytes[at..at + 4].copy_from_slice(&value.to_ne_bytes());
        }
        bytes
    }

    /// Whether `bytes` begin a relay, with no check of its sizes.
    pub(crate) fn says_relay(bytes: &[u8; Self::ENCODED]) -> bool {
        let optional_features = u64::from_ne_bytes(std::array::from_fn(|index| bytes[24 + index]));
        bytes.starts_with(&MAGIC) && optional_features & RELAY != 0
    }

    /// Reads the start of a file that is `file_len` bytes long.
    pub(crate) fn decode(bytes: &[u8], file_len: u64) -> Result<Self, Error> {
        let foreign = |cause: &str| Err(Error::new(ErrorKind::NotAQueue, cause));
        let newer = |cause: String| Err(Error::new(ErrorKind::NewerFormat, cause).hint("upgrade shmq"));
        if bytes.is_empty() {
            return foreign("the file is empty, not a queue; remove it or choose another name");
        }
        if !bytes.starts_with(&MAGIC) {
            return foreign("the file is not a shmq queue; choose another name");
        }
        if bytes.len() < Self::ENCODED {
            return Err(truncated(file_len, HEADER_SIZE));
        }
        let u32_at = |at: usize| u32::from_ne_bytes(std::array::from_fn(|i| bytes[at + i]));
        let u64_at = |at: usize| u64::from_ne_bytes(std::array::from_fn(|i| bytes[at + i]));
        let version = u32_at(8);
        let required_features = u64_at(16);
        if version > VERSION {
            return newer(format!("it has format version {version}, and this release reads up to {VERSION}"));
        }
        if required_features != 0 {
            return newer(format!("it needs features ({required_features:#x}) that this release lacks"));
        }
        let found = Self {
            order: match (u32_at(12), u64_at(24) & (QUICK | RELAY)) {
                (1, _) => Order::Ticket,
                (_, QUICK) => Order::Quick,
                _ => Order::Clock,
            },
            size: u64_at(32),
            block_shift: u32_at(40).trailing_zeros(),
            blocks: u32_at(44),
            lanes: u32_at(48),
            max_record: u32_at(52),
            is_relay: u64_at(24) & RELAY != 0 && u32_at(48) == 1 && u32_at(12) == 0,
        };
        let is_sound = version == VERSION
            && u32_at(12) <= 1
            && u32_at(40).is_power_of_two()
            && BLOCK_SHIFTS.contains(&found.block_shift)
            && (1..=MAX_LANES).contains(&found.lanes)
            && found.size <= MAX_SIZE
            && found.first_block() + found.capacity() <= found.size
            && (MIN_RECORD..=MAX_RECORD.min(found.capacity())).contains(&found.max_record.into());
        if !is_sound {
            return foreign("the queue's header is damaged; move the file away and create the queue again");
        }
        if file_len < found.size {
            return Err(truncated(file_len, found.size));
        }
        Ok(found)
    }

    #[inline]
    pub(crate) fn block_size(&self) -> u64 {
        1 << self.block_shift
    }

    pub(crate) fn capacity(&self) -> u64 {
        u64::from(self.blocks) << self.block_shift
    }

    /// The bytes of frames that one append can always place in a drained queue.
    pub(crate) fn max_batch(&self) -> u64 {
        let blocks = u64::from(self.blocks);
        let spare = blocks.saturating_sub(u64::from(self.lanes) + reserve(blocks));
        (spare * SHARE / (SHARE + 1)).saturating_sub(2) << self.block_shift
    }

    pub(crate) fn lane_table(&self) -> u64 {
        HEADER_SIZE + (4 * u64::from(self.lanes)).next_multiple_of(LANE_SIZE)
    }

    pub(crate) fn block_table(&self) -> u64 {
        self.lane_table() + LANE_SIZE * u64::from(self.lanes)
    }

    pub(crate) fn first_block(&self) -> u64 {
        (self.block_table() + BLOCK_ENTRY_SIZE * u64::from(self.blocks)).next_multiple_of(HEADER_SIZE)
    }
}

pub(crate) fn truncated(len: u64, size: u64) -> Error {
    Error::new(ErrorKind::Truncated, format!("the file was truncated to {len} of its {size} bytes"))
        .hint("move it away and create the queue again")
}
