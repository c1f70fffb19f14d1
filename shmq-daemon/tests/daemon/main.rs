//! shmqd as a real process, with real signals and files.

mod backlogs;
mod capture;
mod command;
mod configuration;
mod crash;
mod delivery;
mod descriptors;
mod drop_ins;
mod dumps;
mod exits;
mod expansion;
mod expansion_syntax;
mod file;
mod file_input;
mod file_rotation;
mod following;
mod history;
mod idle;
mod input;
mod input_keys;
mod input_refusals;
mod levels;
mod lingering;
mod metrics;
mod power_cut;
mod private;
mod queue_file;
mod relays;
mod reload;
mod removed_files;
mod replacement;
mod routing;
mod secrets;
mod stops;
mod traffic;
mod transforms;
mod visibility;
mod workers;

mod mortal;
#[path = "../../../shmq-core/tests/toolkit/seccomp.rs"]
mod seccomp;
pub mod site;
