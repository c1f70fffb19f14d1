//! The file sink, which writes each record exactly once and only ever appends.
//!
//! Before each write the end of the file is committed to the queue, and after it the number of
//! entries written. A daemon that finds the first without the second reads what lies beyond that
//! end, and goes on where the write stopped.

mod folder;
mod log;
mod recover;
mod rotate;
mod settings;
mod writer;

pub use rotate::finish_tidying;
pub use settings::FileSettings;
