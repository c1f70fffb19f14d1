//! What each task of one queue should be doing.
//!
//! It goes by the state alone, and not by what has led to it. So reloads, failures and a stop may come in any
//! order, however long a task takes to answer. A stop is a configuration without queues.

mod changes;

use std::collections::BTreeMap;
use std::time::Duration;

use super::plan::{Action, News, Part, QueuePlan, Route, Routes, Time};
use super::task::{Goal, Phase, Retry, Task};
use super::{Circumstances, Rule};
use crate::task::Ending;
use changes::Changes;

/// How often facts are looked at while something waits for them to change.
const POLL: Duration = Duration::from_millis(10);

pub(super) struct Pipeline {
    /// The latest that it has had.
    pub(super) plan: QueuePlan,
    is_configured: bool,
    tasks: BTreeMap<Part, Task>,
    /// By sink.
    changes: BTreeMap<u64, Changes>,
    /// The number of the file at the queue's path. Those with lower ones have been removed or replaced.
    current: u32,
    /// A file that cannot be read, until it has been closed.
    broken: Option<Part>,
    /// A queue's thread was left running, and may still fill the buffers.
    has_stray_thread: bool,
}

impl Pipeline {
    pub(super) fn new(plan: QueuePlan) -> Self {
        let (tasks, changes) = Default::default();
        Self { plan, is_configured: true, tasks, changes, current: 0, broken: None, has_stray_thread: false }
    }

    pub(super) fn configure(&mut self, plan: Option<QueuePlan>) {
        self.is_configured = plan.is_some();
        if let Some(plan) = plan {
            self.plan = plan;
        }
        self.retry_now();
    }

    pub(super) fn retry_now(&mut self) {
        self.tasks.values_mut().for_each(|task| task.retry = Retry::default());
        self.changes.values_mut().for_each(|changes| changes.retry = Retry::default());
    }

    fn is_wanted(&self, all: &Circumstances) -> bool {
        self.is_configured && !all.is_stopping
    }

    fn queues(&self) -> impl Iterator<Item = (&Part, &Task)> {
        self.tasks.range(Part::Queue(0)..=Part::Queue(u32::MAX))
    }

    fn queues_mut(&mut self) -> impl Iterator<Item = &mut Task> {
        self.tasks.range_mut(Part::Queue(0)..=Part::Queue(u32::MAX)).map(|(_, task)| task)
    }

    fn is_old(&self, part: Part) -> bool {
        matches!(part, Part::Queue(number) if number != self.current)
    }

    pub(super) fn observe(&mut self, part: Part, news: News, all: &Circumstances) {
        match news {
            News::Seen(facts) if !matches!(part, Part::Queue(_)) || self.tasks.contains_key(&part) => {
                self.tasks.entry(part).or_default().see(facts, all);
            }
            News::Replaced if part == Part::Queue(self.current) => {
                self.tasks.entry(part).and_modify(|task| task.is_owed_drain = true);
                self.current += 1;
                self.tasks.insert(Part::Queue(self.current), Task::default());
            }
            News::Failed(action, cause) => self.failed(part, &action, cause, all),
            News::Ended(ending) => self.ended(part, &ending, all),
            News::Seen(_) | News::Replaced => {}
        }
    }

    fn failed(&mut self, part: Part, action: &Action, cause: String, all: &Circumstances) {
        let Some(task) = self.tasks.get_mut(&part) else { return };
        match (part, action) {
            (_, Action::Open | Action::Start(_)) => {
                task.phase = if *action == Action::Open { Phase::Closed } else { Phase::Open };
                task.fail(cause, all);
                // A stop does not wait for a queue that is somebody else's, or is none.
                if let (Part::Queue(_), Action::Open, Some(_)) = (part, action, task.closing) {
                    task.finish(Some("it cannot be opened"));
                }
            }
            (Part::Buffer(sink), _) => self.changes.entry(sink).or_default().retry.put_off(all, false),
            _ => {}
        }
    }

    fn ended(&mut self, part: Part, ending: &Ending, all: &Circumstances) {
        let is_old = self.is_old(part);
        let Some(task) = self.tasks.get_mut(&part) else { return };
        task.end(ending, all);
        // A buffer and a dump are finished by their facts.
        let Part::Queue(_) = part else { return };
        task.is_owed_drain &= *ending != Ending::Drained;
        match ending {
            Ending::Drained if task.closing.is_some_and(|closing| closing.has_tried) => task.finish(None),
            Ending::Exhausted | Ending::OutputClosed => task.finish(None),
            Ending::Broken(_) if is_old || task.closing.is_some() => task.finish(Some("it cannot be read")),
            Ending::Broken(_) => self.broken = Some(part),
            _ => {}
        }
    }

    /// The next action of each task that has one.
    pub(super) fn decide(&mut self, all: &Circumstances) -> Vec<(Part, Action)> {
        self.follow_plan(all);
        for sink in self.plan.sinks.clone() {
            self.plan_change(sink, all);
        }
        self.finish_tasks(all);
        self.tasks.iter().filter_map(|(&part, task)| Some((part, self.next_action(part, task, all)?))).collect()
    }

    /// Gives all that is wanted a task, and has the others close.
    fn follow_plan(&mut self, all: &Circumstances) {
        let is_wanted = self.is_wanted(all);
        let QueuePlan { inputs, sinks, .. } = &self.plan;
        if is_wanted {
            let parts = inputs.iter().copied().map(Part::Input).chain(sinks.iter().copied().map(Part::Buffer));
            for part in parts.chain([Part::Queue(self.current)]) {
                self.tasks.entry(part).or_default();
            }
        }
        for (part, task) in &mut self.tasks {
            let is_wanted = match part {
                Part::Input(socket) => is_wanted && inputs.contains(socket),
                Part::Queue(_) => is_wanted,
                Part::Buffer(sink) => is_wanted && sinks.contains(sink),
                Part::Dump(_) => !task.facts.is_retired,
            };
            task.set_wanted(is_wanted, all);
            // A dump's thread may run and fail again, so only its end tells.
            let has_nothing_to_run = matches!(part, Part::Buffer(_)) && !task.facts.has_file;
            if task.has_thread() && !matches!(part, Part::Dump(_)) || has_nothing_to_run {
                task.complaint = None;
            }
        }
        self.changes.retain(|sink, _| sinks.contains(sink));
        // A queue learns only at its next try that its sink has recovered, or that a buffer has room again.
        let is_stuck = |&sink| self.tasks.get(&Part::Buffer(sink)).is_some_and(|task| task.facts.is_stuck);
        if !sinks.is_empty() && !sinks.iter().any(is_stuck) {
            self.queues_mut().for_each(|task| task.facts.is_failing = false);
        }
    }

    /// Whether a queue fills this sink's buffer, or may yet.
    fn is_filled(&self, sink: u64, all: &Circumstances) -> bool {
        let fills = |task: &Task| task.has_thread() && task.routes.contains(&(sink, Route::Buffered));
        let may_yet = |task: &Task| !task.is_finished && self.plan.sinks.contains(&sink);
        self.queues().any(|(_, task)| fills(task) || may_yet(task)) && all.keeps(Rule::CloseAfterFillers)
    }

    /// Finishes the closing tasks that have nothing left to do, or no time left to do it in.
    fn finish_tasks(&mut self, all: &Circumstances) {
        let closing: Vec<_> =
            self.tasks.iter().filter(|(_, task)| task.closing.is_some()).map(|(&part, _)| part).collect();
        for part in closing {
            let (must_wait, is_done) = match part {
                Part::Input(_) => (false, true),
                Part::Queue(_) => (self.is_changing() && !self.tasks[&part].is_beyond_reach(all), false),
                Part::Buffer(sink) => {
                    let facts = self.tasks[&part].facts;
                    (self.is_filled(sink, all), facts.is_empty || !facts.has_file)
                }
                Part::Dump(_) => (false, self.tasks[&part].facts.is_empty),
            };
            let Some(task) = self.tasks.get_mut(&part) else { continue };
            let is_settled = !task.has_thread() || task.is_beyond_reach(all);
            if must_wait {
                // A later plan may have given a finished buffer its sink back.
                task.is_finished &= !matches!(part, Part::Buffer(_));
            } else if is_done {
                task.finish(None);
            } else if let Some(why) = all.abort.or(task.is_overdue(all).filter(|_| is_settled)) {
                task.finish(Some(why));
            }
        }
    }

    fn goal(&self, part: Part, task: &Task, all: &Circumstances) -> Goal {
        let last_drain = if task.is_overdue(all).is_some() { Goal::GiveUp } else { Goal::Drain };
        let has_inputs =
            || self.tasks.keys().any(|part| matches!(part, Part::Input(_))) && all.keeps(Rule::InputsFirst);
        let is_behind_old_file =
            || self.queues().any(|(&other, task)| other < part && task.is_owed_drain) && all.keeps(Rule::OldFileFirst);
        let is_closing = task.closing.is_some();
        match part {
            _ if self.broken == Some(part) || task.is_finished && (is_closing || self.is_old(part)) => Goal::Close,
            _ if task.is_finished => Goal::Rest,
            Part::Input(_) => Goal::Run,
            // Its checkpoint tells what a new buffer is to begin with, so it is opened even while the others rest.
            Part::Queue(_) if task.phase == Phase::Closed => Goal::Run,
            // The other sinks do not wait out `stop_timeout` for a call that hangs.
            Part::Queue(_) if is_closing && self.is_changing() && task.is_stalled(all) => Goal::GiveUp,
            Part::Queue(_) if (self.is_changing() || is_behind_old_file()) && last_drain != Goal::GiveUp => Goal::Rest,
            Part::Queue(_) if is_closing && !has_inputs() => last_drain,
            Part::Queue(_) if task.is_owed_drain && !is_closing => Goal::Drain,
            Part::Queue(_) => Goal::Run,
            Part::Buffer(_) if !task.facts.has_file => Goal::Rest,
            Part::Buffer(sink) if is_closing && !self.is_filled(sink, all) => last_drain,
            Part::Buffer(sink) if self.change(sink, task, all) == Some(Action::Renew) => Goal::Rest,
            Part::Buffer(_) => Goal::Run,
            Part::Dump(_) if is_closing => last_drain,
            Part::Dump(_) if task.facts.is_empty && !task.has_thread() => Goal::Rest,
            Part::Dump(_) => Goal::Run,
        }
    }

    fn routes(&self, all: &Circumstances) -> Routes {
        let route = |sink| match self.tasks.get(&Part::Buffer(sink)).map(|task| task.facts) {
            Some(facts) if facts.can_be_filled => Route::Buffered,
            Some(facts) if facts.has_file && all.keeps(Rule::NeverOvertake) => Route::Held,
            _ => Route::Direct,
        };
        self.plan.sinks.iter().map(|&sink| (sink, route(sink))).collect()
    }

    fn next_action(&self, part: Part, task: &Task, all: &Circumstances) -> Option<Action> {
        if let Part::Buffer(sink) = part
            && let Some(action) = self.change(sink, task, all)
            && (action != Action::Renew || !task.has_thread())
        {
            return Some(action);
        }
        let goal = self.goal(part, task, all);
        let routes = if let Part::Queue(_) = part { self.routes(all) } else { Routes::new() };
        let has_sinks = matches!(part, Part::Queue(_) | Part::Buffer(_));
        let is_stale = has_sinks && task.closing.is_none() && task.revision != all.revision || task.routes != routes;
        let step = task.step(goal, is_stale, routes, all);
        // An input's thread ends when it is told to, so it is never left running.
        let is_left = task.is_beyond_reach(all) && !matches!(part, Part::Input(_));
        if goal != Goal::Close || matches!(step, Some(Action::Show(_))) || task.has_thread() && !is_left {
            return step;
        }
        let is_ours = !task.has_thread() && !self.has_stray_thread && all.abort.is_none();
        let is_free = is_ours && !(task.facts.is_mid_write && all.keeps(Rule::KeepForCheckpoint));
        let is_empty = task.facts.is_empty || !all.keeps(Rule::DeleteOnlyEmpty);
        Some(Action::Close { left: task.left, may_delete: is_free && is_empty, may_move: is_free })
    }

    /// Takes `action` for done.
    pub(super) fn assume(&mut self, part: Part, action: &Action, all: &Circumstances) {
        let is_to_be_reopened = self.broken == Some(part) && !self.is_old(part);
        let Some(task) = self.tasks.get_mut(&part) else { return };
        let had_thread = task.has_thread();
        task.assume(action, all);
        match (part, action) {
            (_, Action::Close { .. }) if is_to_be_reopened => self.broken = None,
            (_, Action::Close { .. }) => {
                self.has_stray_thread |= had_thread && matches!(part, Part::Queue(_));
                self.tasks.remove(&part);
            }
            (Part::Buffer(sink), Action::Renew) => {
                task.phase = Phase::Closed;
                task.retry = Retry::default();
                self.changes.entry(sink).or_default().wanted = None;
            }
            (Part::Buffer(sink), Action::Spill { .. }) => {
                self.changes.entry(sink).or_default().count_spill();
                self.queues_mut().for_each(|task| task.set_tried(false));
            }
            _ => {}
        }
    }

    pub(super) fn next_decision(&self, all: &Circumstances) -> Option<Time> {
        let is_waiting = self.is_changing() || self.tasks.values().any(|task| task.closing.is_some());
        let retries =
            self.tasks.values().map(|task| task.retry).chain(self.changes.values().map(|changes| changes.retry));
        let retries = retries.filter_map(|retry| retry.at).filter(|&at| at > all.now);
        retries.chain(is_waiting.then_some(all.now + POLL)).min()
    }

    pub(super) fn is_serving(&self) -> bool {
        let task = self.tasks.get(&Part::Queue(self.current));
        task.is_some_and(|task| task.phase != Phase::Closed && task.complaint.is_none())
    }

    pub(super) fn is_reconfiguring(&self, all: &Circumstances) -> bool {
        let is_behind = |task: &Task| task.has_thread() && task.revision != all.revision;
        self.is_configured && (self.is_changing() || self.queues().any(|(_, task)| is_behind(task)))
    }

    pub(super) fn is_gone(&self) -> bool {
        self.tasks.is_empty()
    }
}
