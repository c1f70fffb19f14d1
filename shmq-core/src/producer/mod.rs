//! Appending.

mod cached_level;
#[cfg(feature = "macros")]
mod default;
mod draft;
#[cfg(feature = "macros")]
mod field_value;
mod follower;
#[cfg(feature = "macros")]
pub mod formatted;
mod lender;
mod panics;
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

#[cfg(feature = "macros")]
pub use default::{DefaultTarget, default_producer, set_default_producer};
pub use draft::{Draft, Log};
pub use panics::catch_panics;
pub use proxy::{Proxy, Sender};
pub(crate) use refusals::{check_tag, drop_unplaced};
pub(crate) use relay::RelayWriter;
pub use reserve::Reservation;
pub use shared::SharedProducer;
pub use single::Producer;
pub use waiting::WhenFull;
pub use writer::Filled;
