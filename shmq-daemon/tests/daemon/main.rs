//! shmqd as a real process, with real signals and files.

mod command;
mod configuration;
mod crash;
mod delivery;
mod file;
mod queue_file;
mod reload;
mod workers;

pub mod site;
