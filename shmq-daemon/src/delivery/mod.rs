//! From one queue to its sinks: each gets every entry once, and then the batch is acknowledged.

mod checkpoint;
mod health;
mod outlet;
mod route;

pub use outlet::Outlet;
pub use route::{Route, Step, progress};
