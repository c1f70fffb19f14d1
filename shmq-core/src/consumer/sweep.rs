//! The *sweep*: a slow look at the whole queue, every second or two. It finds the lanes that the ready list
//! did not tell of, and starts the clearing up after dead processes.

use std::sync::Arc;

use super::janitor::Janitor;
use super::repair;
use super::state::Consumer;
use crate::error::Error;

/// A sleeping consumer sweeps this often, in nanoseconds, and a waking one up to twice as often.
pub(crate) const SWEEP: u64 = 2_000_000_000;

impl Consumer {
    #[inline]
    pub(super) fn is_sweep_due(&self) -> bool {
        self.times.now.wrapping_sub(self.swept_at) >= SWEEP / 2
    }

    #[cold]
    pub(super) fn sweep(&mut self) {
        self.sweep_with(|consumer| {
            let janitor = &consumer.janitor;
            let is_delegated = consumer.delegate.as_ref().is_some_and(|delegate| delegate(Arc::clone(janitor)));
            if !is_delegated {
                janitor.round();
            }
        });
    }

    /// Sweeps now, and returns the janitor if it has work to do.
    pub(crate) fn sweep_without_janitor(&mut self) -> Option<Arc<Janitor>> {
        self.check().ok()?;
        self.times.tick();
        let mut janitor = None;
        self.sweep_with(|consumer| janitor = Some(Arc::clone(&consumer.janitor)));
        janitor
    }

    fn sweep_with(&mut self, start_janitor: impl FnOnce(&Self)) {
        let region = self.attachment.region();
        self.swept_at = self.times.now;
        // The sweep may add tracks, which the last round's heap does not know.
        self.round.resumable_before = None;
        let file_len = self.janitor.with_file(|file| file.metadata().ok().map(|status| status.len())).flatten();
        self.is_truncated |= file_len.is_some_and(|len| len < region.geometry.size);
        if self.is_truncated {
            return;
        }
        self.removal().look();
        // Tidying a lane needs a lease. Without one the sweep only leaves that out.
        let _ = self.attachment.lease();
        region.header().record_boot(self.attachment.clock().boot, self.times.wall_offset);
        if Janitor::has_work(region) {
            start_janitor(self);
        }
        repair::free_strays(&self.attachment, self.ledger.epoch());
        repair::mend(&self.attachment, &mut self.ledger);
        self.roster.scan(region, self.ledger.epoch(), self.times.now);
        region.pool().recount();
    }

    /// Takes back the lanes and blocks of every producer that has gone, now. The consumer does so
    /// by itself every few seconds, a little at a time.
    pub fn reclaim(&mut self) -> Result<(), Error> {
        self.check()?;
        self.janitor.full_round();
        self.sweep();
        self.check()
    }
}
