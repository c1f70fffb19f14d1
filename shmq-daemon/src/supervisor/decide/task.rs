//! The life of a task, which is the same for an input, a queue, a buffer and a dump.
//!
//! ```text
//!            Open           Start             Drain
//!   Closed -------> Open ---------> Running --------> Draining
//!      ^             | ^               |  Pause          |
//!      |    Close    | |    Ended      v                 |
//!      +-------------+ +----------- Pausing <------------+
//! ```

use std::time::Duration;

use super::plan::{Action, Routes, Time};
use super::{Circumstances, Rule};
use crate::back_off::BackOff;
use crate::task::{Ending, Facts};

/// A last drain that gets nowhere for this long is blocked, and one that does not even end is abandoned.
pub(super) const STALL_LIMIT: Duration = Duration::from_secs(3);
/// A last drain that takes longer than this after a signal may not end before the service manager kills.
const PROMPT_DRAIN: Duration = Duration::from_secs(1);
/// A task that has run this long starts its back-off anew.
const STEADY: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) enum Phase {
    #[default]
    Closed,
    /// It holds its files, and has no thread.
    Open,
    Running,
    Draining,
    /// It has been asked to end, and has not yet.
    Pausing,
}

/// What a task should be doing.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Goal {
    Run,
    Drain,
    /// Hold its files, and do nothing.
    Rest,
    /// The same, without waiting for a destination.
    GiveUp,
    Close,
}

/// When something that has failed is tried again.
#[derive(Clone, Copy, Default)]
pub(super) struct Retry {
    back_off: BackOff,
    pub(super) at: Option<Time>,
}

impl Retry {
    pub(super) fn is_due(&self, all: &Circumstances) -> bool {
        self.at.is_none_or(|at| at <= all.now && all.keeps(Rule::Retry))
    }

    pub(super) fn put_off(&mut self, all: &Circumstances, is_hurried: bool) {
        self.at = Some(all.now + self.back_off.next_pause(is_hurried));
    }
}

/// The end of a task that is no longer wanted.
#[derive(Clone, Copy)]
pub(super) struct Closing {
    since: Time,
    /// Whether its last drain has been asked for, or has failed to start.
    pub(super) has_tried: bool,
}

#[derive(Default)]
pub(super) struct Task {
    pub(super) phase: Phase,
    pub(super) facts: Facts,
    /// What it was last started with, and when.
    pub(super) revision: u64,
    pub(super) routes: Routes,
    started_at: Time,
    progressed_at: Time,
    interrupted_at: Option<Time>,
    pub(super) retry: Retry,
    /// Why it does not run, and what has been said of that.
    pub(super) complaint: Option<String>,
    shown: Option<String>,
    pub(super) closing: Option<Closing>,
    /// A queue's file has lost its path, and has not been drained once since.
    pub(super) is_owed_drain: bool,
    /// It is not to run again.
    pub(super) is_finished: bool,
    pub(super) left: Option<&'static str>,
}

impl Task {
    pub(super) fn has_thread(&self) -> bool {
        matches!(self.phase, Phase::Running | Phase::Draining | Phase::Pausing)
    }

    pub(super) fn set_wanted(&mut self, is_wanted: bool, all: &Circumstances) {
        if is_wanted && self.closing.take().is_some() {
            self.is_finished = false;
            self.left = None;
        } else if !is_wanted && self.closing.is_none() {
            self.closing = Some(Closing { since: all.now, has_tried: false });
            self.progressed_at = all.now;
            self.retry = Retry::default();
        }
    }

    pub(super) fn finish(&mut self, left: Option<&'static str>) {
        if !self.is_finished {
            self.is_finished = true;
            self.left = left;
        }
    }

    pub(super) fn set_tried(&mut self, has_tried: bool) {
        if let Some(closing) = &mut self.closing {
            closing.has_tried = has_tried;
        }
    }

    pub(super) fn see(&mut self, facts: Facts, all: &Circumstances) {
        if facts.progress != self.facts.progress {
            self.progressed_at = all.now;
        }
        self.facts = facts;
    }

    /// Why its last drain has had its time, if it has. One that gets on has all the time that it needs.
    pub(super) fn is_overdue(&self, all: &Circumstances) -> Option<&'static str> {
        // One that is still ending its last run cannot be asked for more.
        let has_had_chance = |closing: &Closing| closing.has_tried || self.phase == Phase::Pausing;
        let closing = self.closing.filter(|closing| has_had_chance(closing) && all.keeps(Rule::GiveUp))?;
        if all.now < closing.since + all.stop_timeout {
            None
        } else if self.facts.is_failing || self.complaint.is_some() && !self.has_thread() {
            Some("a sink is failing")
        } else {
            self.is_stalled(all).then_some("a sink is blocked")
        }
    }

    /// Whether it has got nowhere for too long to be waited for.
    pub(super) fn is_stalled(&self, all: &Circumstances) -> bool {
        let may_linger = all.is_stopping && !all.is_hurried;
        !may_linger && all.now >= self.progressed_at + STALL_LIMIT
    }

    pub(super) fn is_slow_to_close(&self, all: &Circumstances) -> bool {
        all.is_hurried && self.closing.is_some_and(|closing| all.now >= closing.since + PROMPT_DRAIN)
    }

    /// Whether the daemon is to end without waiting for its thread.
    pub(super) fn is_beyond_reach(&self, all: &Circumstances) -> bool {
        let is_deaf = all.is_hurried && self.interrupted_at.is_some_and(|at| all.now >= at + STALL_LIMIT);
        self.has_thread() && (is_deaf || all.abort.is_some())
    }

    pub(super) fn fail(&mut self, cause: String, all: &Circumstances) {
        self.complaint = Some(cause);
        self.retry.put_off(all, self.closing.is_some());
        self.set_tried(true);
    }

    pub(super) fn end(&mut self, ending: &Ending, all: &Circumstances) {
        self.phase = Phase::Open;
        self.interrupted_at = None;
        let cause = if let Ending::Failed(cause) | Ending::Broken(cause) = ending { Some(cause) } else { None };
        if cause.is_none() || all.now >= self.started_at + STEADY {
            self.retry = Retry::default();
        }
        match cause {
            Some(cause) => self.fail(cause.clone(), all),
            None => self.complaint = None,
        }
    }

    /// The next step towards `goal`, but for closing. A task that `is_stale` runs on what no longer holds.
    pub(super) fn step(&self, goal: Goal, is_stale: bool, routes: Routes, all: &Circumstances) -> Option<Action> {
        if self.complaint != self.shown && all.keeps(Rule::ShowFailure) {
            return Some(Action::Show(self.complaint.clone()));
        }
        let is_due = self.retry.is_due(all);
        match (self.phase, goal) {
            (Phase::Closed, Goal::Run | Goal::Drain) if is_due => Some(Action::Open),
            (Phase::Open, Goal::Run | Goal::Drain) if is_due => Some(Action::Start(routes)),
            (Phase::Closed | Phase::Open, _) => None,
            (_, Goal::GiveUp | Goal::Close) => self.interrupted_at.is_none().then_some(Action::Interrupt),
            (Phase::Pausing, _) => None,
            // A drain that began before the task was closing is not its last.
            (Phase::Draining, _) if self.closing.is_some_and(|closing| !closing.has_tried) => Some(Action::Pause),
            (Phase::Running, Goal::Run) | (Phase::Draining, Goal::Drain) if !is_stale => None,
            (Phase::Running, Goal::Drain) if !is_stale => Some(Action::Drain),
            _ => Some(Action::Pause),
        }
    }

    /// Takes `action` for done.
    pub(super) fn assume(&mut self, action: &Action, all: &Circumstances) {
        match action {
            Action::Open => self.phase = Phase::Open,
            Action::Start(routes) => {
                self.phase = Phase::Running;
                self.routes.clone_from(routes);
                self.revision = all.revision;
                self.started_at = all.now;
                self.progressed_at = all.now;
            }
            Action::Drain => {
                self.phase = Phase::Draining;
                self.progressed_at = all.now;
                self.set_tried(true);
            }
            Action::Pause => self.phase = Phase::Pausing,
            Action::Interrupt => {
                self.phase = Phase::Pausing;
                self.interrupted_at = Some(all.now);
            }
            Action::Show(complaint) => self.shown.clone_from(complaint),
            Action::Close { .. } => self.phase = Phase::Closed,
            Action::Prepare { .. } | Action::Renew | Action::Spill { .. } => {}
        }
    }
}
