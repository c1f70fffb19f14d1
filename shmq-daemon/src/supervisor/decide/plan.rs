//! What the decisions are told, and what they answer.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::task::{Ending, Facts};

/// Since the daemon's start.
pub type Time = Duration;

/// One of a queue's tasks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Part {
    /// Reading the socket with this id, or the queue's input files.
    Input(u64),
    /// Draining one file. Each that takes the queue's path gets the next number.
    Queue(u32),
    /// Draining the buffer of the sink with this id. A sink without one has the task all the same.
    Buffer(u64),
    Dump(u64),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct TaskId {
    pub queue: u64,
    pub part: Part,
}

/// As much of the configuration as the decisions need.
#[derive(Clone, Debug)]
pub struct Plan {
    pub queues: BTreeMap<u64, QueuePlan>,
    pub stop_timeout: Duration,
}

#[derive(Clone, Debug)]
pub struct QueuePlan {
    pub inputs: Vec<u64>,
    pub sinks: Vec<u64>,
    pub has_state_dir: bool,
}

#[derive(Clone, Debug)]
pub enum Event {
    Configured(Plan),
    /// Every sink is to be closed and opened again.
    Reopen,
    Stop {
        is_hurried: bool,
    },
    /// Everything is to end at once, for this reason.
    Abort(&'static str),
    Of(TaskId, News),
}

#[derive(Clone, Debug)]
pub enum News {
    /// How it is now. A dump is first heard of in this way.
    Seen(Facts),
    /// A queue's file has lost its path.
    Replaced,
    /// This action, which the decisions have taken for done, has failed.
    Failed(Action, String),
    Ended(Ending),
}

/// How a queue's records get to one sink.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    Direct,
    Buffered,
    /// They do not: its buffer holds earlier ones, and cannot be filled.
    Held,
}

/// One for each of the plan's sinks.
pub type Routes = Vec<(u64, Route)>;

#[derive(Clone, Debug, PartialEq)]
pub enum Action {
    /// Take hold of its files.
    Open,
    /// Open its sinks, and give it a thread. Only a queue has routes.
    Start(Routes),
    /// Have it end once it has done what there is now.
    Drain,
    /// Have it end after the batch in hand.
    Pause,
    /// Have it end now, even in a wait for a destination.
    Interrupt,
    /// Make the file that a buffer is to have, under another name.
    Prepare { is_retry: bool },
    /// Delete a buffer's empty files, and put the prepared one in their place.
    Renew,
    /// Add a file to a buffer, for the queue's backlog. It `is_retry` if the first has failed or proved too small.
    Spill { is_retry: bool },
    /// Say and show why it does not run, or with `None` that it does again.
    Show(Option<String>),
    /// Let go of its files. One whose thread has not ended is left to the end of the process.
    Close {
        /// Why it leaves work undone, if it does.
        left: Option<&'static str>,
        /// Whether a buffer's files are empty and can be deleted.
        may_delete: bool,
        /// Whether they can be moved.
        may_move: bool,
    },
}
