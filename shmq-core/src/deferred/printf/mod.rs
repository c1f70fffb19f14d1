//! C's `printf`, byte for byte as glibc has it, for the conversions that do not depend on the caller's state.
//!
//! A message is the format, a zero byte, and then each argument in turn: 8 bytes for a number, a
//! pointer, a character or a `*`, and for a string its length in 8 bytes and as much of it as is printed.

mod bare;
mod float;
mod plan;
mod render;
mod spec;

pub(super) use float::{write_exponent, write_fixed, write_general, write_mantissa};
pub use plan::{Argument, MAX_ARGUMENTS, Plan, floats_print_by_default};
pub(super) use render::render;
