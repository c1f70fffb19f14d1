//! Steal time: how long the host kept this virtual machine's cores from running.

use nix::sched::{CpuSet, sched_getaffinity};
use nix::unistd::Pid;
use std::fs;
use std::time::{Duration, Instant};

/// The unit of `/proc/stat`.
const TICK: Duration = Duration::from_millis(10);
/// A trial counts as disturbed beyond this share.
const TOLERATED: f64 = 0.05;

/// What was stolen over some time.
#[derive(Clone, Copy, Default)]
pub struct Steal {
    /// From the core that lost most, since either side of a trial holds up the other.
    stolen: Duration,
    pub elapsed: Duration,
}

impl Steal {
    /// Runs `work`, and watches the cores that this process may use.
    pub fn during<T>(work: impl FnOnce() -> T) -> (T, Self) {
        let cores = sched_getaffinity(Pid::from_raw(0)).unwrap_or_else(|_| CpuSet::new());
        let read = || stolen_ticks(&fs::read_to_string("/proc/stat").unwrap_or_default(), &cores);
        let start = Instant::now();
        let before = read();
        let outcome = work();
        let ticks = read().into_iter().zip(before).map(|(after, before)| after.saturating_sub(before)).max();
        (outcome, Self { stolen: TICK * ticks.unwrap_or(0) as u32, elapsed: start.elapsed() })
    }

    pub fn share(&self) -> f64 {
        self.stolen.as_secs_f64() / self.elapsed.max(TICK).as_secs_f64()
    }

    /// One tick proves nothing: the least amount can carry the count over.
    pub fn is_disturbing(&self) -> bool {
        self.stolen > TICK && self.share() > TOLERATED
    }
}

/// Whether the host has ever told this machine of steal time. Some never do, and hardware has none.
pub fn is_reported() -> bool {
    let stat = fs::read_to_string("/proc/stat").unwrap_or_default();
    stat.lines().next().and_then(steal_column).is_some_and(|ticks| ticks > 0)
}

fn steal_column(line: &str) -> Option<u64> {
    line.split_whitespace().nth(8)?.parse().ok()
}

fn stolen_ticks(stat: &str, cores: &CpuSet) -> Vec<u64> {
    let of_core = |line: &str| {
        let core = line.strip_prefix("cpu")?.split(' ').next()?.parse().ok()?;
        steal_column(line).filter(|_| cores.is_set(core) == Ok(true))
    };
    stat.lines().filter_map(of_core).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_cores_in_use_count() {
        let stat =
            "cpu  9 9 9 9 9 9 9 12 9 9\ncpu0 1 1 1 1 1 1 1 5 1 1\ncpu1 2 2 2 2 2 2 2 7 2 2\nintr 1 2 3 4 5 6 7 8 9\n";
        let mut cores = CpuSet::new();
        cores.set(1).unwrap();
        assert_eq!(stolen_ticks(stat, &cores), [7]);
    }

    #[test]
    fn a_trial_is_disturbed_by_more_than_a_tick_and_a_twentieth() {
        let disturbs = |(stolen, elapsed)| Steal { stolen: TICK * stolen, elapsed: TICK * elapsed }.is_disturbing();
        assert_eq!([(1, 2), (2, 50), (3, 50)].map(disturbs), [false, false, true]);
    }
}
