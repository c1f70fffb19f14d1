//! The file sink, which writes each record exactly once and only ever appends.
//!
//! Before each write the end of the file is committed to the queue, and after it the number of
//! entries written. A daemon that finds the first without the second reads what lies beyond that
//! end, and goes on where the write stopped.
//!
//! A `Writer` does that for one file. If the path holds `{tag}` or `{level}`, a `Router` sorts each
//! batch by file and has a `Writer` for each.

mod access;
mod calendar;
mod descriptors;
mod failure;
mod folder;
mod log;
mod open;
mod recover;
mod rotate;
mod rotated;
mod round;
mod router;
mod schedule;
mod settings;
mod tag_files;
mod template;
mod tidy;
mod writer;

pub(super) use access::set_group;
pub(super) use failure::explain;
pub use failure::is_shortage;
pub(super) use folder::make_folders;
pub use settings::FileSettings;
pub use tidy::finish_tidying;
