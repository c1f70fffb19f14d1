//! What lies between a queue's batch and a sink.
//!
//! A sink's filter works on borrowed entries. A queue's transforms make one edited copy of each batch, which all of its
//! sinks and buffers get. A queue without them makes none.

mod editor;
mod filter;
mod redact;
mod rules;
mod time_field;
mod versions;

pub use editor::Editor;
pub use filter::{Events, Filter, Sieve, append_time_of, count_records, time_of};
pub use rules::{Label, MOST_GROWTH, Rules, Transforms};
pub use versions::Versions;
