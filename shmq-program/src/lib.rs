//! What the `shmq` and `shmqd` programs share. It is no public interface, and may change.

pub mod capture;
pub mod child;
pub mod datagrams;
pub mod escape;
pub mod format;
pub mod json;
pub mod metrics;
pub mod options;
pub mod reading;
pub mod sink_table;
pub mod syslog;
pub mod text;
pub mod time;
pub mod traffic;
pub mod utf8;
pub mod value;
pub mod wording;
