//! Rust's `format!`, for the types and specs whose text depends on nothing but the value.
//!
//! A message is the format, a zero byte, and then a [`Value`] for each placeholder in turn.
//! `docs/format.md` has the bytes. `shmq.hpp` stores its messages in the same way, to be read by `fmt_rules`.

#[cfg(feature = "macros")]
pub mod capture;
mod fmt_rules;
mod render;
mod spec;
mod value;

pub(super) use render::render;
#[cfg(feature = "macros")]
pub use spec::Spec;
