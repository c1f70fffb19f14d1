//! The promises, tested on separate processes with real signals.

mod clocks;
mod creation;
mod lists;
mod points;
mod producers;
mod quick;
mod shim;
