//! What the environment asks of a run. An empty variable counts as unset.
//!
//! | Variable | Default | Meaning |
//! |---|---|---|
//! | `CHAOS_RELOADS`, `CHAOS_KILLS` | 150 | Episodes are started until the run has this many of each. |
//! | `CHAOS_SEED` | 1 | The first episode's seed. Without those two, that episode is the only one. |
//! | `CHAOS_SHMQD` | This build's | The daemon's absolute path |
//! | `CHAOS_JOBS` | 32 | How many episodes run at once |
//! | `CHAOS_PATIENCE` | 60 | The seconds after which a daemon that gets nowhere is stuck |
//! | `CHAOS_WITHOUT` | | Faults to leave out, such as `Kill,Answer400`. A seed then gives other steps. |

use std::process::Stdio;
use std::time::Duration;

use crate::site::{PATIENCE, SHMQD, Site};
use crate::swarm::Fault;

/// The reloads and the kills of the short run.
pub const SHORT_GOAL: u64 = 150;

pub struct Settings {
    pub reloads: u64,
    pub kills: u64,
    pub first_seed: u64,
    pub shmqd: String,
    pub jobs: u64,
    pub patience: Duration,
    pub without: Vec<Fault>,
    /// Whether the daemon is 0.2.0 or older, which has no `stop_timeout`, transforms or file input, and
    /// tells no destination of its gaps.
    pub is_legacy: bool,
}

fn text(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

fn number(name: &str) -> Option<u64> {
    text(name).map(|value| value.parse().unwrap_or_else(|_| panic!("{name} is {value:?}; expected a number")))
}

fn knows_stop_timeout(shmqd: &str) -> bool {
    let site = Site::default();
    std::fs::write(site.path("shmqd.toml"), "stop_timeout = '1s'\n[queue.q]\nhistory = '1MiB'\n").unwrap();
    let status = site.command(shmqd).args(["--check", "--config", "shmqd.toml"]).stderr(Stdio::null()).status();
    status.unwrap_or_else(|error| panic!("cannot run {shmqd}: {error}")).success()
}

impl Settings {
    pub fn from_environment() -> Self {
        let seed = number("CHAOS_SEED");
        let goal = if seed.is_some() { 0 } else { SHORT_GOAL };
        let shmqd = text("CHAOS_SHMQD").unwrap_or_else(|| SHMQD.into());
        let mut settings = Self {
            reloads: number("CHAOS_RELOADS").unwrap_or(goal),
            kills: number("CHAOS_KILLS").unwrap_or(goal),
            first_seed: seed.unwrap_or(1),
            jobs: number("CHAOS_JOBS").unwrap_or(32).max(1),
            patience: number("CHAOS_PATIENCE").map_or(PATIENCE, Duration::from_secs),
            without: text("CHAOS_WITHOUT").iter().flat_map(|names| names.split(',')).map(Fault::named).collect(),
            is_legacy: !knows_stop_timeout(&shmqd),
            shmqd,
        };
        if settings.is_legacy {
            settings.without.extend([Fault::Transforms, Fault::FileInput]);
        }
        for (fault, goal) in [(Fault::Reload, settings.reloads), (Fault::Kill, settings.kills)] {
            assert!(goal == 0 || !settings.without.contains(&fault), "without {fault:?}, ask for 0 of them");
        }
        settings
    }
}
