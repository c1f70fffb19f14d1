//! From one queue to its sinks: each gets every entry once, and then the batch is acknowledged.

mod checkpoint;
mod fan_out;
mod health;
mod history;
mod loss_log;
mod meter;
mod sink_feed;
mod status_board;

pub use fan_out::{FanOut, Step, progress};
pub use health::subject;
pub use history::{HistoryFeed, Recorder};
pub use loss_log::LossLog;
pub use meter::{Meter, RelayFault, publish_meters, sink_id};
pub use sink_feed::SinkFeed;

use crate::mutex::lock;
