//! The deferred-release worker.

use std::convert::Infallible;
use std::sync::Mutex;

use super::queue::DaemonQueue;
use super::target::Target;
use super::thread::{ThreadOptions, lock};
use crate::error::Error;

/// The process's one worker for slow clean-up, started at the first call. A subsystem registers by
/// making a daemon queue of its own with this target.
///
/// ```
/// use shmq_core::dispatch::{DaemonQueue, release_worker};
///
/// let unmapper = DaemonQueue::new(&release_worker()?, drop::<memmap2::MmapMut>);
/// unmapper.enqueue(memmap2::MmapMut::map_anon(1 << 20)?)?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub fn release_worker() -> Result<Target, Error> {
    static WORKER: Mutex<Option<Target>> = Mutex::new(None);
    let mut worker = lock(&WORKER);
    if let Some(target) = &*worker {
        return Ok(target.clone());
    }
    let thread = Target::thread(&ThreadOptions::named("shmq-release"))?;
    // This queue has no items of its own, and only serves those that target it.
    let host = DaemonQueue::new(&thread, |never: Infallible| match never {});
    Ok(worker.insert(host.as_target()).clone())
}
