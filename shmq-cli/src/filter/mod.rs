//! Choosing entries, as `peek` and `logs` do.

mod field;
mod matcher;
mod moment;
mod options;
mod pattern;

pub use matcher::Matcher;
pub use options::FilterOptions;
