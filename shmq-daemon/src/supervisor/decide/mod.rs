//! The supervisor's decisions: a pure function of its state, the events and the time, which gives actions.
//!
//! Nothing here has a thread, a file or a clock, so `simulation` runs the very same code. `plan` is what
//! it is told and what it answers, `task` is the life that every task has, and `pipeline` says what each
//! task of a queue should be doing.

mod pipeline;
mod plan;
#[cfg(test)]
mod simulation;
mod task;

use std::collections::BTreeMap;
use std::time::Duration;

use pipeline::Pipeline;
pub use plan::{Action, Event, News, Part, Plan, QueuePlan, Route, Routes, TaskId, Time};

/// A rule that keeps records safe. The simulation takes each out in turn, to show that it would notice.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Rule {
    /// No task starts while others still have to claim their files.
    StartTogether,
    /// A queue whose buffer holds records and cannot be filled waits.
    NeverOvertake,
    /// A queue's new file waits until the old one has delivered what it had.
    OldFileFirst,
    /// A buffer is closed only when nothing can fill it.
    CloseAfterFillers,
    /// A buffer's files change only while its queue rests.
    RestBeforeChange,
    /// A file is deleted only when it is empty.
    DeleteOnlyEmpty,
    /// Nor while a checkpoint counts on it.
    KeepForCheckpoint,
    /// A task that has failed is tried again.
    Retry,
    /// And it shows meanwhile.
    ShowFailure,
    /// A queue's last drain begins when its inputs are closed.
    InputsFirst,
    /// At a stop, a sink that holds its queue up gets a buffer.
    Spill,
    /// So does every sink that may be the reason, if the queue is merely slow.
    SpillWhenSlow,
    /// A stop waits only so long.
    GiveUp,
}

/// What holds for all tasks.
#[derive(Default)]
struct Circumstances {
    now: Time,
    stop_timeout: Duration,
    /// One more for each reload, and each request to reopen the sinks.
    revision: u64,
    is_stopping: bool,
    /// Without a signal there is no hurry: a pager may read a command's log at its leisure.
    is_hurried: bool,
    /// Why everything is to end at once.
    abort: Option<&'static str>,
    #[cfg(test)]
    dropped_rule: Option<Rule>,
}

impl Circumstances {
    fn keeps(&self, _rule: Rule) -> bool {
        #[cfg(test)]
        return self.dropped_rule != Some(_rule);
        #[cfg(not(test))]
        true
    }
}

#[derive(Default)]
pub struct Supervisor {
    pipelines: BTreeMap<u64, Pipeline>,
    circumstances: Circumstances,
}

impl Supervisor {
    pub fn observe(&mut self, event: Event, now: Time) {
        let all = &mut self.circumstances;
        all.now = now;
        match event {
            Event::Configured(Plan { mut queues, stop_timeout }) => {
                all.stop_timeout = stop_timeout;
                all.revision += 1;
                for (key, pipeline) in &mut self.pipelines {
                    pipeline.configure(queues.remove(key));
                }
                self.pipelines.extend(queues.into_iter().map(|(key, plan)| (key, Pipeline::new(plan))));
            }
            Event::Reopen => {
                all.revision += 1;
                self.pipelines.values_mut().for_each(Pipeline::retry_now);
            }
            Event::Stop { is_hurried } => {
                all.is_stopping = true;
                all.is_hurried |= is_hurried;
            }
            Event::Abort(why) => {
                all.is_stopping = true;
                all.abort = Some(why);
            }
            Event::Of(id, news) => {
                if let Some(pipeline) = self.pipelines.get_mut(&id.queue) {
                    pipeline.observe(id.part, news, all);
                }
            }
        }
    }

    /// What is to be done now. The caller does all of it, reports failures and fresh facts, and asks again
    /// until there is nothing.
    pub fn decide(&mut self, now: Time) -> Vec<(TaskId, Action)> {
        self.circumstances.now = now;
        let all = &self.circumstances;
        let mut actions = Vec::new();
        for (&queue, pipeline) in &mut self.pipelines {
            actions.extend(pipeline.decide(all).into_iter().map(|(part, action)| (TaskId { queue, part }, action)));
        }
        // Several queues may write one file. None does until all have claimed the lines that they left unfinished.
        let is_start = |(_, action): &(TaskId, Action)| matches!(action, Action::Start(_));
        if !actions.iter().all(is_start) && all.keeps(Rule::StartTogether) {
            actions.retain(|action| !is_start(action));
        }
        for (id, action) in &actions {
            if let Some(pipeline) = self.pipelines.get_mut(&id.queue) {
                pipeline.assume(id.part, action, all);
            }
        }
        self.pipelines.retain(|_, pipeline| !pipeline.is_gone());
        actions
    }

    /// When to decide again even if nothing happens.
    pub fn next_decision(&self) -> Option<Time> {
        self.pipelines.values().filter_map(|pipeline| pipeline.next_decision(&self.circumstances)).min()
    }

    pub fn has_pipeline(&self, queue: u64) -> bool {
        self.pipelines.contains_key(&queue)
    }

    /// Whether the file at this queue's path is being drained, or is about to be again.
    pub fn is_serving(&self, queue: u64) -> bool {
        self.pipelines.get(&queue).is_some_and(Pipeline::is_serving)
    }

    /// Whether some queue still runs on the configuration before.
    pub fn is_reconfiguring(&self) -> bool {
        self.pipelines.values().any(|pipeline| pipeline.is_reconfiguring(&self.circumstances))
    }

    pub fn has_stopped(&self) -> bool {
        self.circumstances.is_stopping && self.pipelines.is_empty()
    }
}
