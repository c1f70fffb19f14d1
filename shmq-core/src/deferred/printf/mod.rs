//! C's `printf`, byte for byte as glibc has it, for the conversions that do not depend on the caller's state.
//!
//! A message is the format, a zero byte, and then each argument in turn: 8 bytes for a number, a
//! pointer, a character or a `*`, and for a string its length in 8 bytes and as much of it as is printed.

mod argument;
mod bare;
mod capture;
mod float;
mod plan;
mod render;
mod spec;
mod steps;
mod usual;

pub use argument::Argument;
pub use capture::Captured;
pub(super) use float::write_fixed;
pub use plan::{MAX_ARGUMENTS, Plan};
pub(super) use render::render;
pub use usual::Call;
