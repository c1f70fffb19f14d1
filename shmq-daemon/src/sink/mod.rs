//! The sinks. Each type has its [`Settings`] and its [`Sink`], and a line in `config::sink::TYPES`.

mod contract;
mod datagram;
mod descriptor;
pub mod dump;
mod event;
pub mod file;
pub mod file_lock;
mod http;
mod interrupt;
pub mod journald;
mod lines;
mod loss_log;
mod meter;
mod meters;
pub mod opensearch;
pub mod otlp;
mod server;
mod status_board;
pub mod stdout;
mod stream;
pub mod syslog;
mod tls;
mod warnings;

pub use contract::{ExactlyOnce, Failure, Position, Receipt, Settings, Sink};
pub use datagram::resolve as resolve_socket;
pub use descriptor::real_path;
pub use interrupt::{Interrupt, is_interrupted};
pub use loss_log::LossLog;
pub use meter::{Backlog, Fault, Meter, Trouble, sink_id, subject};
pub use meters::Meters;
pub use server::Server;
pub use stream::is_writable_by;
