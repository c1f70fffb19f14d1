//! A queue's records by tag and by level.
//!
//! The consumer's [`Counter`] adds what it acknowledges to a table in the queue's annex, so the figures
//! outlive producers and consumers. A reader adds what still waits in the queue, and gets the [`Traffic`].

mod counter;
mod figures;
mod table;

pub use counter::Counter;
pub use figures::{LevelFigures, TagFigures, Traffic};
pub use table::{MAX_TAGS, TABLE_SIZE};
