//! Log lines, the daemons that record them, and the check of what those write.

pub mod audit;
pub mod corpus;
pub mod journal;
pub mod logger;
pub mod lttng;
#[cfg(feature = "rust-loggers")]
pub mod rust_peers;
