//! Appending.

mod draft;
#[cfg(feature = "macros")]
pub mod formatted;
mod known_level;
mod lender;
mod proxy;
mod relay;
mod reserve;
mod shared;
mod single;
mod stream;
mod tally;
mod writer;

pub use draft::{Draft, Log};
pub use proxy::{Proxy, Sender};
pub use relay::RelayWriter;
pub use reserve::Reservation;
pub use shared::SharedProducer;
pub(crate) use single::check_tag;
pub use single::{Producer, WhenFull};
