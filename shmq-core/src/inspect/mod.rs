//! Looking into a queue without locking or writing anything.

mod inspector;
mod peek;
mod status;

pub use inspector::Inspector;
pub use peek::Peek;
pub use status::{ProducerStatus, Status};
