//! What lies between a queue's batch and a sink. It works on borrowed entries, and copies none.

mod filter;

pub use filter::{Events, Filter, Sieve, count_records, time_of};
