//! End-to-end tests: each runs the `shmq` binary on queues in a folder of its own.

mod rig;
mod sinks;
mod terminal;

mod check;
mod damage;
mod drain;
mod inspect;
mod level;
mod lifecycle;
mod peek;
mod reading;
mod run;
mod send;
mod top;
