//! Becoming the only consumer.

use std::sync::Arc;
use std::time::Duration;

use crate::error::{Error, ErrorKind};
use crate::ownership::{Attachment, ConsumerLock};
use crate::sys::atomic::Relaxed;
use crate::sys::clock::Deadline;

/// A consumer that is dying, or a child of its that is about to exec, holds the lock a moment more.
const PATIENCE: Duration = Duration::from_millis(250);

pub(super) fn take(attachment: &Arc<Attachment>) -> Result<Arc<ConsumerLock>, Error> {
    let deadline = Deadline::after(Some(PATIENCE));
    loop {
        match ConsumerLock::try_take(attachment) {
            Ok(Some(role)) => return Ok(role),
            Ok(None) => {}
            Err(error) => return Err(Error::system(error).hint("a consumer must be able to open and lock the file")),
        }
        let Some(pause) = deadline.slice(Duration::from_millis(2)) else {
            let pid = attachment.region().header().consumer_pid.load(Relaxed);
            let cause = format!("process {pid} is its consumer");
            return Err(Error::new(ErrorKind::Busy, cause).hint("stop it, or look on with `shmq peek`"));
        };
        std::thread::sleep(pause);
    }
}
