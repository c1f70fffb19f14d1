//! Giving a new buffer the write that its sink could not finish.
//!
//! Only the batch of that write can tell how far it got. So the relay is made with the rest of that batch,
//! pinned at the sink's position, before it gets its name. The inlet then finds it there.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use shmq_core::internal::Relay;
use shmq_core::{Consumer, Limit};

use crate::config::SinkConfig;
use crate::queue::View;
use crate::queue::checkpoint::{self, Fingerprint, Progress, is_in_buffer};
use crate::transform::{Sieve, Versions};

/// Fills the empty relay at `path` if `queue` has an interrupted write of `sink`. Tells whether it has.
pub(super) fn hand_over(
    queue: &mut Consumer,
    sink: &SinkConfig,
    versions: &Arc<Versions>,
    path: &Path,
) -> Result<bool, String> {
    let (fingerprint, saved) = checkpoint::decode(queue.checkpoint()).unwrap_or_default();
    let is_interrupted = |progress: &Progress| progress.position.is_some_and(|position| !is_in_buffer(position));
    let Some(progress) = saved.into_iter().find(|progress| progress.sink == sink.id()).filter(is_interrupted) else {
        return Ok(false);
    };
    let batch = queue.take(Limit::default()).map_err(|error| error.to_string())?;
    if !batch.is_replay() || Fingerprint::of(&batch, 0) != fingerprint {
        return Ok(false);
    }
    let (relay, mut consumer) = Relay::open(path).map_err(|error| error.to_string())?;
    let mut view = View::through(versions);
    let sieve = Sieve::new(&sink.filter);
    let mut rest = sieve.select(progress.unsettled(view.of(&batch, progress.version)), 0);
    let too_small = |_| "it has no room for the write that was interrupted".to_owned();
    while relay.append(&mut rest, Duration::ZERO).map_err(too_small)? > 0 {}

    let mut pinned = consumer.take(Limit::default()).map_err(|error| error.to_string())?;
    let progress = Progress { settled: 0, version: 0, ..progress };
    let checkpoint = checkpoint::encode(Fingerprint::of(&pinned, 0), [progress].into_iter());
    pinned.set_checkpoint(&checkpoint).map_err(|error| error.to_string())?;
    pinned.pin();
    relay.close();
    Ok(true)
}
