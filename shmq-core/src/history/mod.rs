//! A queue's history: a relay beside it that shmqd fills with every entry, discarding the oldest.
//!
//! shmqd pins each batch of the queue, and the history takes it before any sink does. Its `checkpoint` says
//! which batch that was and whether all of it is there. So a restarted daemon adds each entry once, and a
//! reader can tell where the history ends and the pending entries begin.

mod access;
mod append;
mod bookmarks;
mod checkpoint;
mod cut;
mod file;
mod find;
mod page;
mod pending;
mod reader;
mod shown;
mod starts;
mod stored;
mod stretch;
mod tail;
mod tally;
mod writer;

pub use page::Page;
pub use reader::LogReader;
pub use shown::fingerprint;
pub use stored::Extent;
pub use stretch::Stretch;
pub use writer::HistoryWriter;
