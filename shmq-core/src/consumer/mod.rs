//! Draining. `round` looks at the lanes, `take` merges them into a `Batch`, and `acknowledge` commits it
//! through the `ledger`. `pin` fixes a batch, `wait` rests between rounds, and `sweep` looks after the rest.

mod acknowledge;
mod batch;
mod discard;
mod janitor;
mod ledger;
mod pace;
mod pin;
mod removal;
mod repair;
mod role;
mod roster;
mod round;
mod state;
mod sweep;
mod take;
mod wait;

pub use batch::Batch;
pub(crate) use janitor::Janitor;
pub use removal::Removal;
pub use state::Consumer;
pub(crate) use sweep::SWEEP;
pub(crate) use wait::Rest;
pub use wait::Waker;
