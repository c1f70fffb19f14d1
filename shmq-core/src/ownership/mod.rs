//! Who may write a lane, and how it comes back: across threads, forks, signals and deaths.
//!
//! # The guarantee
//!
//! A lane has one writer at a time, and is taken from its owner only on proof that the owner can
//! never write again. Whatever is unknown counts as alive.
//!
//! # A lane's states
//!
//! Its entry in the owner table is the truth, and one compare-exchange on it takes the lane.
//!
//! | Entry | Meaning | Who may change it |
//! |---|---|---|
//! | `UNOWNED` | Free, though it may have a backlog | Anybody |
//! | A lease | A process that holds this lease appends | That process, or whoever proves it gone |
//! | A lease and `TIDYING` | That process only frees blocks | The same |
//! | `CHANGING_HANDS` | A process without a lock is writing or erasing its note | That process alone |
//!
//! # Proof of death
//!
//! 1. A **lease** is a lock on one byte of the file. Whoever gets that lock knows that its holders
//!    have died or called exec, and keeps others from taking the lease while it frees their lanes.
//! 2. Most file systems keep the lock for as long as a mapping lasts. On the others only a
//!    descriptor keeps it, which the host program may close. There the lane's **note** names its
//!    process as a *witness*, and the lane is freed only if that process is gone too. Between the
//!    owner entry and the note, a lane is covered by the lock, or else is `CHANGING_HANDS`.
//! 3. A forked child that cannot open the file shares its parent's lease. Such a **family** frees
//!    the lanes of its dead by their pids, and only while its lock keeps everybody else from doing so.
//!
//! # A process's states
//!
//! All private state is marked with the [`Incarnation`] that made it. A forked child finds marks
//! that are not its own, so it knows that it is *inherited*: it writes no lane, frees none, and
//! drops nothing that another thread was in the middle of. `Attachment::lease` makes the state its own,
//! in one step that reads the clock's offset, takes a lease and decides on the family. The child's
//! fork handler calls that, while the child still has its parent's privileges, but so does any append
//! that comes earlier or follows a raw `clone`. The order of fork handlers therefore does not matter.
//!
//! # A thread's states
//!
//! A thread has a **slot** in each shared producer that it has used, from its first append until
//! it exits. The slot is *busy* during an append and *idle* otherwise. A thread without a lane of
//! its own, and a signal handler that finds its thread's slot busy, borrow a **spare** for one
//! append. Signals are held back while a slot is taken or given up, and from the first fork handler
//! to the last, so a handler finds every slot whole and never waits for the registry's lock.

mod attachment;
mod consumer_lock;
mod drainer;
mod family;
mod handlers;
mod incarnation;
mod kept_lock;
pub(crate) mod lanes;
pub(crate) mod lease;
mod process_note;
mod share;
mod slots;
mod spares;
mod thread_table;

pub(crate) use attachment::{Attachment, Effort};
pub(crate) use consumer_lock::{ConsumerLock, find_consumer};
pub(crate) use drainer::Drainer;
pub use handlers::set_up_threads_with;
pub(crate) use handlers::{Listener, exit_tenure, listen};
pub(crate) use incarnation::Incarnation;
pub(crate) use process_note::{Liveness, WitnessChecker};
pub use process_note::{ProcessId, Sighting};
pub(crate) use share::{Purpose, RelatedBacklog};
pub(crate) use slots::SlotGuard;
pub(crate) use spares::Spares;
pub(crate) use thread_table::{HomeSlots, ThreadIds, ThreadTable};
