//! When a buffer's files change: for those that the configuration asks for, or to take a backlog at a stop.

use std::time::Duration;

use super::Pipeline;
use crate::supervisor::decide::plan::{Action, Part, Time};
use crate::supervisor::decide::task::{Phase, Retry, Task};
use crate::supervisor::decide::{Circumstances, Rule};

/// How long a queue rests for a buffer that has just been empty to be so again.
const TIME_TO_EMPTY: Duration = Duration::from_millis(100);

/// The first may find less room on the disk than the backlog needs.
const MAX_SPILLS: u8 = 2;

/// A change of a buffer's files, for which its queue rests.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Change {
    /// With the time at which it is put off, once the queue rests.
    Renew(Option<Time>),
    Spill,
}

#[derive(Default)]
pub(super) struct Changes {
    pub(super) wanted: Option<Change>,
    pub(super) retry: Retry,
    spills: u8,
}

impl Changes {
    pub(super) fn count_spill(&mut self) {
        *self = Self { spills: self.spills + 1, ..Self::default() };
    }
}

fn must_keep_files(buffer: &Task, all: &Circumstances) -> bool {
    buffer.facts.has_file && buffer.facts.is_mid_write && all.keeps(Rule::KeepForCheckpoint)
}

impl Pipeline {
    fn is_at_rest(&self) -> bool {
        self.queues().all(|(_, task)| !task.has_thread())
    }

    /// Decides whether the queue is to rest for a change of this sink's buffer.
    pub(super) fn plan_change(&mut self, sink: u64, all: &Circumstances) {
        let Some(buffer) = self.tasks.get(&Part::Buffer(sink)) else { return };
        let (facts, must_keep_files) = (buffer.facts, must_keep_files(buffer, all));
        let is_wanted = self.is_wanted(all);
        let is_at_rest = self.is_at_rest();
        let is_held = |(part, task): &(&Part, &Task)| {
            task.phase != Phase::Closed && !task.is_finished && self.broken != Some(**part)
        };
        let has_current = self.queues().filter(is_held).any(|(&part, _)| !self.is_old(part));
        // With one sink and no disk, a backlog is as safe in its queue as anywhere.
        let gains = |part| self.plan.has_state_dir || self.plan.sinks.len() > 1 || self.is_old(part);
        let may_be_slow = facts.may_be_slow && all.keeps(Rule::SpillWhenSlow);
        let waits_for_sink =
            |queue: &Task| queue.facts.is_stuck && facts.is_stuck || queue.is_slow_to_close(all) && may_be_slow;
        let is_held_up = self.queues().filter(is_held).any(|(&part, task)| waits_for_sink(task) && gains(part));
        let has_held = self.queues().any(|queue| is_held(&queue));

        let changes = self.changes.entry(sink).or_default();
        if !is_wanted {
            let is_called_for = changes.wanted == Some(Change::Spill) && has_held || is_held_up;
            if is_called_for && is_at_rest && must_keep_files {
                changes.spills = MAX_SPILLS;
            }
            let is_allowed = changes.spills < MAX_SPILLS && all.abort.is_none() && all.keeps(Rule::Spill);
            changes.wanted = (is_called_for && is_allowed).then_some(Change::Spill);
            return;
        }
        changes.spills = 0;
        if !facts.is_outdated {
            *changes = Changes::default();
            return;
        }
        changes.wanted = match changes.wanted {
            _ if !has_current || !facts.is_prepared => None,
            Some(Change::Renew(until)) if is_at_rest => {
                let until = until.unwrap_or(all.now + TIME_TO_EMPTY);
                let is_off = must_keep_files || !facts.can_be_renewed && all.now >= until;
                if is_off {
                    changes.retry.put_off(all, false);
                }
                (!is_off).then_some(Change::Renew(Some(until)))
            }
            Some(Change::Renew(_)) => Some(Change::Renew(None)),
            _ => (facts.can_be_renewed && changes.retry.is_due(all)).then_some(Change::Renew(None)),
        };
    }

    pub(super) fn is_changing(&self) -> bool {
        self.changes.values().any(|changes| changes.wanted.is_some())
    }

    /// The step in changing a buffer's files that can be taken now, or once its own thread has ended.
    pub(super) fn change(&self, sink: u64, task: &Task, all: &Circumstances) -> Option<Action> {
        let changes = self.changes.get(&sink)?;
        let may_change = (self.is_at_rest() || !all.keeps(Rule::RestBeforeChange)) && !must_keep_files(task, all);
        let can_be_renewed = task.facts.can_be_renewed || !all.keeps(Rule::DeleteOnlyEmpty);
        match changes.wanted {
            Some(Change::Spill) => may_change.then_some(Action::Spill { is_retry: changes.spills > 0 }),
            Some(Change::Renew(_)) => (may_change && can_be_renewed).then_some(Action::Renew),
            None => {
                let is_called_for = task.facts.is_outdated && task.facts.can_be_renewed && !task.facts.is_prepared;
                let is_due = is_called_for && self.is_wanted(all) && changes.retry.is_due(all);
                is_due.then_some(Action::Prepare { is_retry: changes.retry.at.is_some() })
            }
        }
    }
}
