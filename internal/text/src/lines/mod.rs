//! From text as people have it to records: decoding, splitting into lines, and appending.

mod decode;
mod feed;
mod input;
mod outlet;
mod split;
mod tail;

pub use decode::Decoder;
pub use feed::{Feed, OnFull};
pub use input::{Input, hold_until, poll_timeout};
pub use outlet::Destination;
pub use tail::{Offsets, Tail};
