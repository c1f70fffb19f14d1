//! Being the only consumer.

use std::mem::ManuallyDrop;
use std::sync::Arc;
use std::time::Duration;

use crate::error::{Error, ErrorKind};
use crate::lease::{Attachment, CONSUMER};
use crate::sys::atomic::Relaxed;
use crate::sys::clock::Deadline;
use crate::sys::fork::Incarnation;
use crate::sys::lock::{self, Anchor};

/// A consumer that is dying, or a child of its that is about to exec, holds the lock a moment more.
const PATIENCE: Duration = Duration::from_millis(250);

/// The consumer's lease. Forked children do not get it, so it ends with this process.
pub(super) struct Role {
    anchor: ManuallyDrop<Option<Anchor>>,
    incarnation: Incarnation,
    attachment: Arc<Attachment>,
}

impl Role {
    pub(super) fn take(attachment: &Arc<Attachment>) -> Result<Self, Error> {
        let (header, deadline) = (attachment.region().header(), Deadline::after(Some(PATIENCE)));
        let file = attachment.file.reopen().map_err(Error::system)?;
        while !lock::try_lock(&file, CONSUMER).map_err(|error| Error::system(error).hint("it needs file locks"))? {
            let Some(pause) = deadline.slice(Duration::from_millis(2)) else {
                let cause = format!("process {} is its consumer", header.consumer_pid.load(Relaxed));
                return Err(Error::new(ErrorKind::Busy, cause).hint("stop it, or look on with `shmq peek`"));
            };
            std::thread::sleep(pause);
        }
        let anchor = Anchor::new(&file).map_err(Error::system)?;
        anchor.withhold_from_children();
        header.consumer_pid.store(std::process::id(), Relaxed);
        let anchor = ManuallyDrop::new(Some(anchor));
        Ok(Self { anchor, incarnation: Incarnation::current(), attachment: Arc::clone(attachment) })
    }

    /// False in a forked child.
    #[inline]
    pub(super) fn is_ours(&self) -> bool {
        self.incarnation.is_current()
    }
}

impl Drop for Role {
    fn drop(&mut self) {
        if self.is_ours() {
            self.attachment.region().header().consumer_pid.store(0, Relaxed);
            self.anchor.take();
        }
    }
}
