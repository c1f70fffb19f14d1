//! End-to-end tests: each runs the `shmq` binary on queues in a folder of its own.

mod rig;
mod sinks;
mod terminal;

mod backlog;
mod check;
mod damage;
mod display;
mod drain;
mod filters;
mod flooder;
mod inspect;
mod level;
mod lifecycle;
mod logs;
mod peek;
mod reading;
mod replacement;
mod run;
mod send;
mod top;
