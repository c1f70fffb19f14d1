//! Draining.

mod batch;
mod discard;
mod janitor;
mod ledger;
mod repair;
mod role;
mod roster;
mod state;
mod take;
mod wait;

pub use batch::Batch;
pub(crate) use janitor::Janitor;
pub use state::Consumer;
pub(crate) use state::SWEEP;
pub(crate) use wait::Rest;
pub use wait::Waker;
