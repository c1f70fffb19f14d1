//! File inputs: following log files through their rotations, so that each line is appended exactly once.
//!
//! One thread, the `follower`, reads all of a queue's files. For each *segment* of a log it knows the file, how far that
//! has become records, and a *print* of its text, by which a truncated file, a reused inode and a copy are told apart.
//!
//! A `scan` has three steps: `locate` finds each segment's file, the `homeless` move to copies or end, and `adoption`
//! makes segments of new files. A `visit` turns what is new in one segment into records. The `journal` in `state_dir`
//! hears of each append beforehand, and after a kill the queue tells whether the last one took place.

mod adoption;
mod content;
mod follower;
mod homeless;
mod journal;
mod locate;
mod naming;
mod own_output;
mod rotated_names;
mod rotation;
mod scan;
mod segment;
mod task;
mod visit;

pub use own_output::check;
pub use task::{FileInput, FileSetup, catch_up};
