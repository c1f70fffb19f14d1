//! Looking into a queue without locking or writing anything.

mod inspector;
mod peek;
mod scan;
mod seek;
mod status;
mod tail;

pub use inspector::Inspector;
pub use peek::Peek;
pub(crate) use scan::Scan;
pub use status::{ProducerStatus, Status};
pub(crate) use tail::Skipped;
