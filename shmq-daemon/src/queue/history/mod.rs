//! Keeping a queue's history, and the dumps that are taken from it.
//!
//! The queue's own thread adds each batch, watches for the records that call for a dump, and copies the
//! end of the stretch before one while the history still has it. A thread of the dump's writes the file.

mod dump;
mod excerpt;
mod feed;
mod pace;
mod pending_search;
mod recorder;
mod watch;

pub use dump::Dump;
pub use feed::HistoryFeed;
pub use recorder::Recorder;
