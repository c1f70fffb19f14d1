//! How long the consumer naps, and how long it watches a silent lane before it parks it.
//!
//! The append that finds its lane parked wakes the consumer, which costs it as much as a `write`. A consumer that
//! *lingers* therefore goes on watching a silent lane for some seconds, in naps that grow to its `max_delay`.
//! During those longer naps its bell is armed, and whoever cannot wait rings it: a flush, a wait for room, a lane that
//! was parked, and producers that are filling blocks. Producers up to release 0.2.0 do not ring for blocks, so beside
//! one of them no nap is longer than it takes to fill the queue.

use std::time::Duration;

use crate::layout::lane::UNOWNED;
use crate::layout::region::Region;
use crate::reader::track::Track;
use crate::sys::atomic::Relaxed;

// Times are in nanoseconds.
const SHORTEST_NAP: u64 = 50_000;
/// The longest nap that nobody can cut short with an ordinary ring.
const LONGEST_PLAIN_NAP: u64 = 1_000_000;
/// However long the `max_delay`, so that sweeps keep their times.
const LONGEST_NAP: Duration = Duration::from_secs(1);
/// A lane is parked after this long without news, or after `LINGER` if the consumer lingers on it.
pub(super) const IDLE: u64 = 5_000_000;
const LINGER: u64 = 5_000_000_000;
/// Each lane that is not parked adds to the cost of every round, so no more silent ones are watched.
pub(super) const MOST_LINGERING_LANES: usize = 256;
/// More than producers can append.
const TOP_BYTES_PER_NANO: u64 = 16;

fn time_to_fill(region: &Region) -> u64 {
    region.geometry.capacity() / TOP_BYTES_PER_NANO
}

/// A nap's length, and whether the bell must be armed for it.
pub(super) struct Nap {
    pub(super) duration: Duration,
    pub(super) is_armed: bool,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Pace {
    /// `None` for a consumer that does not linger.
    longest_nap: Option<u64>,
}

impl Pace {
    pub(super) fn with_max_delay(max_delay: Duration) -> Self {
        // A fifth of the delay is left for waking up and for delivering.
        let longest_nap = (max_delay / 5 * 4).min(LONGEST_NAP).as_nanos() as u64;
        Self { longest_nap: (!max_delay.is_zero()).then_some(longest_nap.max(SHORTEST_NAP)) }
    }

    /// Whether a lane that has had no news for `silence`, which is `IDLE` or more, is still to be watched.
    pub(super) fn lingers_on(self, region: &Region, lane: u32, silence: u64) -> bool {
        self.longest_nap.is_some()
            && silence < LINGER
            && region.owners()[lane as usize].load(Relaxed) != UNOWNED
            // Otherwise the naps would have to be so short that they kept a core busy.
            && (region.lane(lane).owner_rings_for_blocks() || time_to_fill(region) >= LONGEST_PLAIN_NAP)
    }

    /// Naps grow with the `silence` since the last acknowledgement: each is twice as long as that.
    pub(super) fn nap(self, region: &Region, tracks: &[Track], now: u64, silence: u64) -> Nap {
        let wanted = silence.saturating_mul(2).max(SHORTEST_NAP);
        let longest_plain = time_to_fill(region).clamp(SHORTEST_NAP, LONGEST_PLAIN_NAP);
        let mut longest = self.longest_nap.unwrap_or(longest_plain);
        let all_ring = || tracks.iter().all(|track| region.lane(track.lane).owner_rings_for_blocks());
        if wanted.min(longest) > longest_plain && !all_ring() {
            longest = longest.min(time_to_fill(region).max(longest_plain));
        }
        let is_armed = wanted.min(longest) > longest_plain;
        // The longest naps end at multiples of their length, so that those of many queues cost one wake-up together.
        let nanos = if is_armed && wanted >= longest { longest - now % longest } else { wanted.min(longest) };
        Nap { duration: Duration::from_nanos(nanos), is_armed }
    }
}
