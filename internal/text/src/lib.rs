//! Text in and out: formats, values, parsers and lines. It is no public interface, and may change.

pub mod escape;
pub mod format;
pub mod json;
pub mod lines;
pub mod options;
pub mod reading;
pub mod syslog;
pub mod time;
pub mod utf8;
pub mod value;
pub mod wording;
