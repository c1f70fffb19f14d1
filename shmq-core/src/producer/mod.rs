//! Appending.

mod draft;
mod lender;
mod reserve;
mod shared;
mod single;
mod stream;
mod tally;
mod writer;

pub use draft::{Draft, Log};
pub use reserve::Reservation;
pub use shared::SharedProducer;
pub use single::{Producer, WhenFull};
