//! Showing entries on stdout.

mod options;
mod pretty;
mod printer;
mod wrap;

pub use options::{DisplayOptions, format};
pub use printer::{Printer, RECHECK};
