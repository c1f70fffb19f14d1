//! One timed run of one contender.

pub mod backlog;
pub mod burst;
pub mod flow;
pub mod paced;
pub mod rally;
pub mod requests;
pub mod stream;
pub mod window;
