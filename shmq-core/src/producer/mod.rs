//! Appending.

mod cached_level;
mod draft;
#[cfg(feature = "macros")]
pub mod formatted;
mod lender;
mod proxy;
mod refusals;
mod relay;
mod reserve;
mod shared;
mod single;
mod stream;
mod totals;
mod waiting;
mod writer;

pub use draft::{Draft, Log};
pub use proxy::{Proxy, Sender};
pub(crate) use refusals::{check_tag, drop_unplaced};
pub(crate) use relay::RelayWriter;
pub use reserve::Reservation;
pub use shared::SharedProducer;
pub use single::Producer;
pub use waiting::WhenFull;
pub(crate) use writer::Filled;
