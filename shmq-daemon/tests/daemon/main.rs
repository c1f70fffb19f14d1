//! shmqd as a real process, with real signals and files.

mod capture;
mod command;
mod configuration;
mod crash;
mod delivery;
mod descriptors;
mod dumps;
mod file;
mod following;
mod history;
mod idle;
mod input;
mod input_refusals;
mod levels;
mod metrics;
mod queue_file;
mod relays;
mod reload;
mod routing;
mod traffic;
mod workers;

pub mod site;
