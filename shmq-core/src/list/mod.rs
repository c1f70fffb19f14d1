//! Intrusive lists with offset links, for nodes in any shared region.
//!
//! [`MpscList`] is first in, first out with a wait-free append, after XNU's `mpsc_queue` and
//! io_uring's `mpscq`. [`Stack`] is Linux's `llist`. A queue's ready list and the
//! [daemon queues](crate::dispatch) run on this code.
//!
//! Lists and nodes are named by their offset in an [`Arena`], so every process may map the region
//! at its own address. Zeroed memory is an empty list or an idle node. Where they lie, and what
//! lies beside a node, is the caller's choice. Every offset is checked before use.
//!
//! ```
//! use shmq_core::list::{Arena, MpscList, Next};
//!
//! let mut map = memmap2::MmapMut::map_anon(4096)?;
//! let list = MpscList::at(Arena::from_mmap(&mut map), 0)?;
//! assert!(list.append(128)?, "the list was empty");
//! assert!(!list.append(192)?);
//!
//! let mut receiver = list.receiver()?;
//! assert_eq!(receiver.pop()?, Next::Item(128));
//! assert_eq!(receiver.pop()?, Next::Item(192));
//! assert_eq!(receiver.pop()?, Next::Empty);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod arena;
mod consumer_claim;
mod mpsc;
mod node;
mod receiver;
mod stack;
mod walk;

pub use arena::{Arena, ListError};
pub use mpsc::{Appending, MpscList};
pub use node::{Chain, NODE_SIZE};
pub use receiver::{Next, Receiver, Taken};
pub use stack::{SharedTaker, SoleTaker, Stack, Stacked};
