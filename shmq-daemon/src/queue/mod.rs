//! Draining a queue: each of its sinks gets every entry once, and then the batch is acknowledged.
//!
//! A buffer is a queue too, with one sink, and is drained by the same code.

pub mod checkpoint;
mod fan_out;
mod feed;
mod file;
mod health;
mod history;
pub mod private;
mod reader;
mod view;

pub use fan_out::FanOut;
pub use feed::Feed;
pub use file::QueueFile;
pub use health::Leg;
pub use history::{Dump, HistoryFeed, Recorder};
pub use reader::{Reader, Sinks};
pub use view::View;
