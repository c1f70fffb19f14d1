//! The figures that shmqd keeps in a queue's file, and their metrics. It is no public interface, and may change.

pub mod earlier_drops;
pub mod metrics;
pub mod sink_table;
pub mod traffic;
