//! The journald, syslog and otlp sinks of a real shmqd, against receivers that the tests play.

mod journald;
mod lookup;
mod otlp;
mod otlp_collector;
mod otlp_refusals;
mod rig;
mod settings;
mod syslog;
