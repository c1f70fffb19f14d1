//! The journald, syslog and otlp sinks of a real shmqd, against receivers that the tests play.

mod journald;
mod otlp;
mod rig;
mod settings;
mod syslog;
