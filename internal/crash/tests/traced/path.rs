//! The instructions that a stretch runs, and a quick way back to each.
//!
//! One subject is single-stepped. A later one gets to the same place by a breakpoint: the Nth time
//! that it comes to that address.

use std::collections::HashMap;

use crate::launcher::Launcher;
use crate::tracee::Tracee;

/// The place before one instruction of a stretch.
#[derive(Clone, Copy)]
pub struct Point {
    /// How many instructions of the stretch have run.
    pub index: usize,
    pub address: u64,
    /// How many times the subject has come to `address` since the stretch began.
    pub arrivals: usize,
    pub blocks_signal: bool,
}

/// Single-steps `tracee` and calls `stop_at` at each point, until that answers true. If the stretch
/// ends first, the tracee is let go.
fn step_until(launcher: &Launcher, tracee: Tracee, mut stop_at: impl FnMut(Point) -> bool) -> Option<Tracee> {
    let mut arrivals = HashMap::new();
    let mut point = Point { index: 0, address: tracee.address(), arrivals: 0, blocks_signal: tracee.blocks_signal() };
    while !stop_at(point) {
        if point.index != 0 && point.address == launcher.mark {
            tracee.release();
            return None;
        }
        let mut address = point.address;
        // An instruction with a `rep` prefix takes many steps, but meets a breakpoint once.
        while address == point.address {
            address = tracee.step(&launcher.vdso)?;
        }
        let arrivals = arrivals.entry(address).or_insert(0);
        *arrivals += 1;
        point = Point { index: point.index + 1, address, arrivals: *arrivals, blocks_signal: tracee.blocks_signal() };
    }
    Some(tracee)
}

/// Single-steps `tracee` to the end of its stretch and lets it go. Calls `visit` at each point.
pub fn walk(launcher: &Launcher, tracee: Tracee, mut visit: impl FnMut(Point)) {
    step_until(launcher, tracee, |point| {
        visit(point);
        false
    });
}

/// Like `run_to`, by single steps. It is slow, and so takes the branches that only a slow subject does.
pub fn step_to(launcher: &Launcher, tracee: Tracee, point: Point) -> Option<Tracee> {
    step_until(launcher, tracee, |here| (here.address, here.arrivals) == (point.address, point.arrivals))
}

/// Runs `tracee` from the start of its stretch to `point`. If it goes another way, as it may where
/// a branch depends on the clock, it is let go.
pub fn run_to(launcher: &Launcher, tracee: Tracee, point: Point) -> Option<Tracee> {
    tracee.break_at(&[point.address, launcher.mark]);
    for _ in 0..point.arrivals {
        if tracee.run()? != point.address {
            tracee.release();
            return None;
        }
    }
    Some(tracee)
}
