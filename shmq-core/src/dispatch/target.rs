//! What serves a daemon queue.

use std::fmt;
use std::sync::Arc;

use super::pool::{Growth, Pool};
use super::thread::ThreadOptions;
use super::turn::Turn;
use crate::error::Error;

/// A daemon queue as the queues that target it see it.
pub(super) trait Host: Send + Sync {
    /// Lines up a nested queue's turn, or refuses it if this queue is cancelled.
    fn admit(self: Arc<Self>, turn: Turn);
    fn target(&self) -> Target;
}

/// Where a daemon queue's callback runs: a thread, a pool, or [another daemon
/// queue](super::DaemonQueue::as_target). Its threads end when the last clone and the last queue
/// that targets it are gone.
#[derive(Clone)]
pub struct Target(pub(super) Kind);

#[derive(Clone)]
pub(super) enum Kind {
    Pool(Arc<Pool>),
    Queue(Arc<dyn Host>),
}

impl Target {
    /// One thread, ordinary or [critical](ThreadOptions::critical). Queues that share it run one
    /// at a time.
    pub fn thread(options: &ThreadOptions) -> Result<Self, Error> {
        Ok(Self(Kind::Pool(Arc::new(Pool::start(options, 1, Growth::Never)?))))
    }

    /// A pool of `threads` threads, one at least. A queue never runs on two at once. While every
    /// thread is blocked in a callback the pool adds more, so no queue can stall the others.
    pub fn pool(options: &ThreadOptions, threads: usize) -> Result<Self, Error> {
        Ok(Self(Kind::Pool(Arc::new(Pool::start(options, threads, Growth::WhenStalled)?))))
    }

    /// One thread, and another at once whenever work finds none idle.
    pub(crate) fn on_demand(options: &ThreadOptions) -> Result<Self, Error> {
        Ok(Self(Kind::Pool(Arc::new(Pool::start(options, 1, Growth::AtOnce)?))))
    }

    pub(super) fn schedule(&self, turn: Turn) {
        match &self.0 {
            Kind::Pool(pool) => pool.schedule(turn),
            Kind::Queue(host) => Arc::clone(host).admit(turn),
        }
    }

    /// This target, its own, and so on down to the threads.
    pub(super) fn chain(&self) -> impl Iterator<Item = Self> {
        std::iter::successors(Some(self.clone()), |target| match &target.0 {
            Kind::Pool(_) => None,
            Kind::Queue(host) => Some(host.target()),
        })
    }

    /// The threads at the end of the chain.
    pub(super) fn pool_beneath(&self) -> Arc<Pool> {
        let pool = self.chain().find_map(|target| match target.0 {
            Kind::Pool(pool) => Some(pool),
            Kind::Queue(_) => None,
        });
        pool.expect("every chain of targets ends in threads")
    }
}

impl fmt::Debug for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Target").field(self.pool_beneath().options()).finish()
    }
}
