//! File inputs: following log files through their rotations, so that each line is appended exactly once.
//!
//! One thread reads all of a queue's files. It keeps a *track* for each: which file it is, how far it has become
//! records, and a *print* of its text, by which a truncated file, a reused inode and a copy are told apart. `scan` keeps
//! the tracks on their files, a `visit` turns what is new in one into records, and the `journal` in `state_dir` hears of
//! each append beforehand. After a kill, the queue tells whether the last one took place.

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
mod task;
mod track;
mod visit;

pub use own_output::check;
pub use task::{FileInput, FileSetup, catch_up};
