//! Timing a steady state from outside the processes that do the work.

use crate::machine::cores::Punctual;
use crate::machine::shared::Gauge;
use anyhow::Result;
use std::thread::sleep;
use std::time::{Duration, Instant};

/// The stages of a trial, as values of a [`Gauge`] that starts at zero while workers attach.
pub mod stage {
    pub const CONNECT: u32 = 1;
    pub const WARM_UP: u32 = 2;
    pub const MEASURE: u32 = 3;
    pub const STOP: u32 = 4;
}

/// Two readings of a count, and the time between them.
pub struct Window {
    pub from: u64,
    pub to: u64,
    pub seconds: f64,
}

impl Window {
    /// Takes `stage` from [`stage::CONNECT`] to [`stage::STOP`]: a warm-up of a third of `length`,
    /// and then the window.
    pub fn measure(stage: &Gauge, length: Duration, count: impl Fn() -> Result<u64>) -> Result<Self> {
        let _punctual = Punctual::begin();
        stage.advance();
        sleep(length / 3);
        stage.advance();
        let start = Instant::now();
        let from = count()?;
        sleep(length);
        let to = count()?;
        let seconds = start.elapsed().as_secs_f64();
        stage.advance();
        Ok(Self { from, to, seconds })
    }

    pub fn rate(&self) -> f64 {
        (self.to - self.from) as f64 / self.seconds
    }
}
