//! Swarm testing: each episode has a random subset of the faults, with random weights.
//!
//! One fault can hide another, as a kill mends a stuck thread. With few kinds at a time, long chains of the same
//! few become likely.

use std::fmt;

use fastrand::Rng;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    Reload,
    Restart,
    Kill,
    ToggleSink,
    Retarget,
    Spool,
    BestEffort,
    History,
    ToggleQueue,
    QueueKeys,
    StateDir,
    Transforms,
    /// The queues have logs, and their file inputs come and go.
    FileInput,
    Rename,
    CopyTruncate,
    Gzip,
    Slow,
    Hang,
    HangUp,
    Answer400,
    Answer500,
    Answer503,
    Descriptors,
    Memory,
    Threads,
}

use Fault::*;

/// Ways to put a configuration in force.
pub const SIGNALS: &[Fault] = &[Reload, Restart, Kill];
pub const EDITS: &[Fault] =
    &[ToggleSink, Retarget, Spool, BestEffort, History, ToggleQueue, QueueKeys, StateDir, Transforms, FileInput];
/// They take effect only together with `FileInput`.
pub const ROTATIONS: &[Fault] = &[Rename, CopyTruncate, Gzip];
pub const OUTAGES: &[Fault] = &[Slow, Hang, HangUp, Answer400, Answer500, Answer503];
pub const LIMITS: &[Fault] = &[Descriptors, Memory, Threads];

impl Fault {
    fn all() -> impl Iterator<Item = Self> {
        [SIGNALS, EDITS, ROTATIONS, OUTAGES, LIMITS].concat().into_iter()
    }

    pub fn named(name: &str) -> Self {
        let found = Self::all().find(|fault| format!("{fault:?}") == name);
        found.unwrap_or_else(|| panic!("{name:?} is no fault; expected one of {:?}", Self::all().collect::<Vec<_>>()))
    }

    /// The weights that an episode chooses from.
    fn weights(self) -> &'static [u32] {
        match self {
            Reload => &[2, 4, 8],
            Kill => &[0, 0, 8, 24],
            Restart => &[0, 0, 1, 2],
            ToggleSink | Spool | Hang => &[0, 1, 4, 8],
            Transforms => &[0, 0, 4, 12],
            FileInput => &[0, 0, 0, 1, 2],
            Rename | CopyTruncate | Gzip => &[0, 1, 2],
            _ => &[0, 0, 0, 0, 1, 4],
        }
    }
}

/// The faults of one episode, each with its weight.
pub struct Swarm(Vec<(Fault, u32)>);

/// One of `choices`, each as likely as its weight. `None` if all weigh nothing.
pub fn weighted<T: Copy>(rng: &mut Rng, choices: &[(T, u32)]) -> Option<T> {
    let tickets: Vec<T> = choices.iter().flat_map(|&(choice, weight)| (0..weight).map(move |_| choice)).collect();
    rng.choice(tickets)
}

impl Swarm {
    pub fn new(rng: &mut Rng, without: &[Fault]) -> Self {
        let drawn = Fault::all().map(|fault| (fault, *rng.choice(fault.weights()).unwrap()));
        Self(drawn.filter(|(fault, weight)| *weight > 0 && !without.contains(fault)).collect())
    }

    fn among(&self, family: &[Fault]) -> Vec<(Fault, u32)> {
        self.0.iter().copied().filter(|(fault, _)| family.contains(fault)).collect()
    }

    pub fn has_any(&self, family: &[Fault]) -> bool {
        !self.among(family).is_empty()
    }

    pub fn pick(&self, rng: &mut Rng, family: &[Fault]) -> Option<Fault> {
        weighted(rng, &self.among(family))
    }
}

impl fmt::Display for Swarm {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|(fault, weight)| write!(f, "{fault:?}:{weight} "))
    }
}
