//! From one queue to its sinks: each gets every entry once, and then the batch is acknowledged.

mod checkpoint;
mod fan_out;
mod health;
mod sink_feed;

pub use fan_out::{FanOut, Step, progress};
pub use sink_feed::SinkFeed;
