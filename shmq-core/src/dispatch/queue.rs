//! The daemon queue, as its users hold it.

use std::fmt;
use std::sync::{Arc, Mutex};

use super::queue_core::{Callback, Core, ItemSize};
use super::target::{Kind, Target};
use super::thread::lock;
use crate::error::{Error, ErrorKind};

/// The item that a cancelled queue refused.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Cancelled<T>(pub T);

impl<T> fmt::Debug for Cancelled<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Cancelled(..)")
    }
}

impl<T> fmt::Display for Cancelled<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the daemon queue has been cancelled")
    }
}

impl<T> std::error::Error for Cancelled<T> {}

/// A queue that runs a callback for each item, in order and one at a time. Clones are the same
/// queue. Dropping the last one lets the items that wait run.
pub struct DaemonQueue<T>(Arc<Core<T>>);

impl<T: Send + 'static> DaemonQueue<T> {
    /// A queue whose `callback` runs on `target`. If the callback panics, that item is lost, the
    /// panic is [counted](Self::panics), and the queue goes on with the next.
    pub fn new(target: &Target, callback: impl FnMut(T) + Send + 'static) -> Self {
        Self::with_item_size(target, ItemSize::Small, Box::new(callback))
    }

    pub(super) fn with_item_size(target: &Target, item_size: ItemSize, callback: Callback<T>) -> Self {
        Self(Arc::new(Core::new(target, item_size, callback)))
    }

    /// Appends an item. Only an enqueue that finds the queue idle wakes anybody. An item that is
    /// accepted is either run or returned by [`cancel_and_wait`](Self::cancel_and_wait).
    pub fn enqueue(&self, item: T) -> Result<(), Cancelled<T>> {
        self.0.enqueue(item).map_err(Cancelled)
    }

    /// This queue as the target of others, whose callbacks then never run beside its own or each
    /// other's. Each drain has a budget and then goes to the back. If this queue is cancelled, they
    /// are too, as soon as they have work.
    pub fn as_target(&self) -> Target {
        Target(Kind::Queue(self.0.clone()))
    }

    /// Has later drains run on `target`. A drain in progress finishes on the old target, and a
    /// queue that waits for its turn moves at once. It refuses, with [`ErrorKind::InvalidInput`], a
    /// target that leads back to this queue.
    pub fn set_target(&self, target: &Target) -> Result<(), Error> {
        // Two calls at once could each close one half of a cycle, so there is one at a time.
        static TOPOLOGY: Mutex<()> = Mutex::new(());
        let topology = lock(&TOPOLOGY);
        let is_this = |link: Target| matches!(&link.0, Kind::Queue(host) if std::ptr::addr_eq(&**host, &*self.0));
        if target.chain().any(is_this) {
            let cause = "cannot set the target: it leads back to this daemon queue; targets must end in a thread";
            return Err(Error::new(ErrorKind::InvalidInput, cause));
        }
        let old_target = self.0.move_to(target, topology);
        // With no lock held, since the last reference to a queue drops its callback's state.
        drop(old_target);
        Ok(())
    }

    /// Cancels the queue, and returns once no callback of its own, or of a queue that targets it,
    /// is running or will run. It gives back the items that did not run; a second call finds none.
    ///
    /// Called from one of those callbacks it would wait for itself, so there it fails with
    /// [`ErrorKind::InvalidInput`] and changes nothing.
    pub fn cancel_and_wait(&self) -> Result<Vec<T>, Error> {
        if self.0.is_drained_by_this_thread() {
            let cause = "cannot cancel a daemon queue from its own callback; cancel it from another thread";
            return Err(Error::new(ErrorKind::InvalidInput, cause));
        }
        Ok(self.0.cancel_and_wait())
    }

    pub(super) fn is_cancelled(&self) -> bool {
        self.0.is_cancelled()
    }

    /// How many times the callback has panicked, in a call or when its state was dropped.
    pub fn panics(&self) -> u64 {
        self.0.panics()
    }
}

impl<T> Clone for DaemonQueue<T> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<T> fmt::Debug for DaemonQueue<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("DaemonQueue").field("cancelled", &self.0.is_cancelled()).finish()
    }
}
