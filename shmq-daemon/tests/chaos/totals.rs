//! How much was done to the daemon.

use std::fmt;
use std::ops::{AddAssign, SubAssign};

#[derive(Clone, Copy, Default)]
pub struct Totals {
    pub reloads: u64,
    pub kills: u64,
    /// Those of them that came right upon a write to a file.
    pub kills_at_writes: u64,
    /// Stops by TERM that a start followed.
    pub restarts: u64,
    /// Exits and failed starts under a limit.
    pub aborts: u64,
    pub records: u64,
    /// The records in logs.
    pub lines: u64,
    pub rotations: u64,
    pub rotations_while_down: u64,
    /// Arrivals that had to be masked, labelled or dated, and were.
    pub masked: u64,
    pub labelled: u64,
    pub dated: u64,
}

impl Totals {
    fn combine(&mut self, other: Self, operation: fn(u64, u64) -> u64) {
        self.reloads = operation(self.reloads, other.reloads);
        self.kills = operation(self.kills, other.kills);
        self.kills_at_writes = operation(self.kills_at_writes, other.kills_at_writes);
        self.restarts = operation(self.restarts, other.restarts);
        self.aborts = operation(self.aborts, other.aborts);
        self.records = operation(self.records, other.records);
        self.lines = operation(self.lines, other.lines);
        self.rotations = operation(self.rotations, other.rotations);
        self.rotations_while_down = operation(self.rotations_while_down, other.rotations_while_down);
        self.masked = operation(self.masked, other.masked);
        self.labelled = operation(self.labelled, other.labelled);
        self.dated = operation(self.dated, other.dated);
    }
}

impl AddAssign for Totals {
    fn add_assign(&mut self, other: Self) {
        self.combine(other, u64::saturating_add);
    }
}

impl SubAssign for Totals {
    fn sub_assign(&mut self, other: Self) {
        self.combine(other, u64::saturating_sub);
    }
}

impl fmt::Display for Totals {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            reloads,
            kills,
            kills_at_writes,
            restarts,
            aborts,
            records,
            lines,
            rotations,
            rotations_while_down,
            masked,
            labelled,
            dated,
        } = self;
        write!(
            f,
            "{reloads} reloads, {kills} kills ({kills_at_writes} at a write), {restarts} restarts, \
             {aborts} exits under a limit, {records} records; \
             {lines} lines in logs, with {rotations} rotations while it ran and {rotations_while_down} while it was down; \
             {masked} masks, {labelled} labels and {dated} dates"
        )
    }
}
