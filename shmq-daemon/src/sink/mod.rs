//! The sinks. Each type has its [`Settings`] and its [`Sink`], and a line in `config::sink::TYPES`.

mod contract;
pub mod file;
pub mod stdout;
mod stream;

pub use contract::{Failure, Position, Receipt, Selection, Settings, Sink};
