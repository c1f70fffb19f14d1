//! Stopping in good order on a signal.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use anyhow::{Context, Result};
use shmq_command::child::not_ignored;
use signal_hook::flag;

/// Set by the first of some signals. A second one has its usual effect.
#[derive(Clone, Default)]
pub struct Stop(Arc<AtomicBool>);

impl Stop {
    pub fn on(signals: &[i32]) -> Result<Self> {
        let stop = Self::default();
        for signal in not_ignored(signals) {
            flag::register_conditional_default(signal, Arc::clone(&stop.0))
                .and_then(|_| flag::register(signal, Arc::clone(&stop.0)))
                .context("cannot handle signals")?;
        }
        Ok(stop)
    }

    pub fn is_set(&self) -> bool {
        self.0.load(Relaxed)
    }
}
