//! The sinks. Each type has its [`Settings`] and its [`Sink`], and a line in `config::sink::TYPES`.

mod contract;
mod datagram;
mod descriptor;
pub mod dump;
mod event;
pub mod file;
pub mod file_lock;
mod interrupt;
pub mod journald;
mod lines;
pub mod otlp;
pub mod stdout;
mod stream;
pub mod syslog;
mod tls;

pub use contract::{ExactlyOnce, Failure, Position, Receipt, Settings, Sink};
pub use datagram::resolve as resolve_socket;
pub use descriptor::real_path;
pub use interrupt::{Interrupt, is_interrupted};
pub use stream::is_writable_by;
