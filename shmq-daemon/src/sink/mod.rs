//! The sinks. Each type has its [`Settings`] and its [`Sink`], and a line in `config::sink::TYPES`.

mod contract;
mod datagram;
mod descriptor;
mod event;
pub mod file;
pub mod file_lock;
pub mod journald;
mod lines;
pub mod otlp;
pub mod stdout;
mod stream;
pub mod syslog;
mod tls;

pub use contract::{Failure, Position, Receipt, Selection, Settings, Sink};
pub use stream::is_writable_by;
