//! What every way of serving a consumer shares: its handler's answers, and who clears up for it.

use std::sync::Arc;
use std::time::Duration;

use crate::consumer::{Consumer, Janitor};
use crate::dispatch::queue::DaemonQueue;
use crate::dispatch::release::release_worker;
use crate::dispatch::unwind::contain;
use crate::error::Error;

/// When a handler wants its next call. [`Served::wake`](super::Served::wake) brings any of these forward.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Flow {
    /// When there are entries.
    Continue,
    /// When there are entries, and after this long at the latest.
    Within(Duration),
    /// After this long, and no sooner whatever arrives: for backing off.
    Pause(Duration),
    /// Never.
    Stop,
}

pub(crate) type Handler = Box<dyn FnMut(&mut Consumer) -> Flow + Send>;

/// One call of `handler`. A panic counts as [`Flow::Stop`].
pub(super) fn call(handler: &mut Handler, consumer: &mut Consumer) -> Flow {
    contain(|| handler(consumer)).unwrap_or(Flow::Stop)
}

/// Has the consumer's sweeps leave dead producers to the release worker, so that no batch waits for that.
pub(super) fn delegate_janitor(consumer: &mut Consumer) -> Result<(), Error> {
    let janitors = DaemonQueue::new(&release_worker()?, |janitor: Arc<Janitor>| janitor.round());
    consumer.delegate = Some(Box::new(move |janitor| janitors.enqueue(janitor).is_ok()));
    Ok(())
}
