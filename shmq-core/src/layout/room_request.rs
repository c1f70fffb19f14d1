//! The word in which the producer that has waited longest asks the others to leave it room.
//!
//! It takes nothing: the others only reckon their shares as if those blocks were in use, so they go on with shorter
//! backlogs. It lapses unless the waiter renews it, so nobody has to find out that a waiter is dead or stopped.

/// Times are in ticks of about 17 ms, which wrap after about five hours.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Tick(u64);

const TICK_BITS: u32 = 20;
const BLOCK_BITS: u32 = 23;
/// About 0.6 s. A waiter looks for room more than twice as often.
pub(crate) const LIFETIME: u64 = 36;

impl Tick {
    pub(crate) fn at(nanoseconds: u64) -> Self {
        Self::of_bits(nanoseconds >> 24)
    }

    fn of_bits(bits: u64) -> Self {
        Self(bits % (1 << TICK_BITS))
    }

    pub(crate) fn since(self, earlier: Self) -> u64 {
        Self::of_bits(self.0.wrapping_sub(earlier.0)).0
    }
}

/// Bits 0 to 22: the blocks. 23 to 42: when it was renewed. 43 to 62: when the wait began. 0 is no request.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) struct RoomRequest(pub(crate) u64);

impl RoomRequest {
    /// What is asked for beyond a record's whole blocks: for its two ends, and for rounding.
    pub(crate) const SLACK: u64 = 3;

    pub(crate) fn new(blocks: u64, now: Tick, began: Tick) -> Self {
        let times = now.0 | began.0 << TICK_BITS;
        Self(blocks.min((1 << BLOCK_BITS) - 1) | times << BLOCK_BITS)
    }

    pub(crate) fn blocks(self) -> u64 {
        self.0 % (1 << BLOCK_BITS)
    }

    /// How long its producer has waited, unless it has lapsed. `now` was read after the word.
    pub(crate) fn age(self, now: Tick) -> Option<u64> {
        let is_in_force = self.0 != 0 && now.since(Tick::of_bits(self.0 >> BLOCK_BITS)) <= LIFETIME;
        is_in_force.then(|| now.since(Tick::of_bits(self.0 >> (BLOCK_BITS + TICK_BITS))))
    }
}
