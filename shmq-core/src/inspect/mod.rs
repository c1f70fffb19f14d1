//! Looking into a queue without locking or writing anything.

mod inspector;
mod peek;
mod scan;
mod status;

pub use inspector::Inspector;
pub use peek::Peek;
pub(crate) use scan::Scan;
pub use status::{ProducerStatus, Status};
