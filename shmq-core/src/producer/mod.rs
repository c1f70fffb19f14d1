//! Appending.

mod draft;
mod reserve;
mod seats;
mod shared;
mod single;
mod stream;
mod writer;

pub use draft::{Draft, Log};
pub use reserve::Reservation;
pub use shared::SharedProducer;
pub use single::{Producer, WhenFull};
