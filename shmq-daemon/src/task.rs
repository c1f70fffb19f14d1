//! What any task tells the supervisor: how it is doing, and why it has ended.

use std::sync::Arc;

/// Why a task's thread has ended.
#[derive(Clone, Debug, PartialEq)]
pub enum Ending {
    /// It was asked to.
    Paused,
    /// It has done all that there was when it was asked to drain.
    Drained,
    /// It has done all that there will be.
    Exhausted,
    /// A sink will never take anything again.
    OutputClosed,
    Failed(String),
    /// Its file cannot be read.
    Broken(String),
}

/// Where a task's thread reports its ending.
pub type Report = Arc<dyn Fn(Ending) + Send + Sync>;

/// Has the supervisor look at its tasks.
pub type Wake = Arc<dyn Fn() + Send + Sync>;

/// A task at one moment. What does not apply to its kind is false.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Facts {
    /// A number that changes whenever it gets something done.
    pub progress: u64,
    /// Its last attempt to deliver has failed.
    pub is_failing: bool,
    /// A queue is held up by a sink; a buffer's sink may be the one.
    pub is_stuck: bool,
    /// A buffer's sink is fed from the queue, and may be far slower than a buffer.
    pub may_be_slow: bool,
    /// A buffer has no entry that can be read; a dump has nothing to write.
    pub is_empty: bool,
    /// A buffer has a file, open or not.
    pub has_file: bool,
    /// A buffer's last file is open and sound.
    pub can_be_filled: bool,
    /// A buffer's files are not what the configuration asks for.
    pub is_outdated: bool,
    /// They are empty, or have been removed and so need not go.
    pub can_be_renewed: bool,
    /// What is to take their place has been made.
    pub is_prepared: bool,
    /// A queue's checkpoint counts on a buffer's last file to tell how far an interrupted write got.
    pub is_mid_write: bool,
    /// A dump will get no more to write.
    pub is_retired: bool,
}
