//! Keeping each sink's relay open, drained, and in step with the configuration.
//!
//! A relay outlives reloads and its queue's file. One that is not as the configuration asks serves on
//! until it is found empty, and is then replaced, so no record changes its place in the order.
//!
//! A *stand-in* is a relay in memory that serves while the spool that is asked for cannot be made.

mod connect;
mod notices;
mod opener;
mod relay;
mod set;

pub(super) use set::Relays;
